//! What an observer of a booting modem would note. It outlives a loss of power.

use std::fmt;

use crate::Millis;

#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct BootRecord {
    /// How often it has come online.
    pub boots: u64,
    /// From the last power-on to service, once it is in service.
    pub boot_time: Option<Millis>,
    /// Time-outs between a power-on and service. Each made it repeat or skip something.
    pub retries: u64,
    /// Why it last started over of its own accord.
    pub setback: Option<Setback>,
    /// From the time server, in seconds since 1900.
    pub time_of_day: Option<u32>,
    /// Key Replies for its primary SA before its last start.
    pub earlier_key_replies: u64,
    /// DSx, DCC and DBC transactions that it carried out to the end.
    pub transactions: u64,
    /// Messages of those whose digest was missing or wrong.
    pub bad_digests: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Setback {
    NoLease,
    NoFileNamed,
    NoFile,
    BadFile,
    NoResponse,
    /// With the code of the REG-RSP.
    Refused(u8),
    BadResponse,
    Forgotten,
}

impl fmt::Display for Setback {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::NoLease => write!(out, "DHCP gave it no lease"),
            Self::NoFileNamed => write!(out, "its lease names no TFTP server or no file"),
            Self::NoFile => write!(out, "TFTP did not give it its file"),
            Self::BadFile => write!(out, "its file is malformed or has a wrong CM MIC"),
            Self::NoResponse => write!(out, "its registration got no answer"),
            Self::Refused(code) => write!(out, "its registration was refused with code {code}"),
            Self::BadResponse => write!(out, "the registration response is malformed or lacks its channels"),
            Self::Forgotten => write!(out, "the CMTS no longer knows it"),
        }
    }
}
