//! The key state's records, as postcard encodes them. Any change to these types is a new format.
//!
//! Format 2 writes [`Record::PlacedModem`] where format 1 wrote [`Record::Modem`], and reads both.
//!
//! Times are milliseconds since the machine's boot, or in a cluster's records on the cluster's clock.

use serde::{Deserialize, Serialize};
use sheath_wire::{MacAddr, Said};

/// What one of a domain's records is about.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Subject {
    Modem(MacAddr),
    Multicast(Said),
    Sessions,
}

#[derive(Serialize, Deserialize)]
pub(crate) enum Record<'a> {
    /// One that a modem presented. The operator's own are in the other store.
    Ca { index: u32, der: &'a [u8], trusted: bool },
    Multicast {
        if_index: u32,
        #[serde(borrow)]
        association: Association<'a>,
        members: Vec<[u8; 6]>,
    },
    Modem {
        if_index: u32,
        #[serde(borrow)]
        modem: Box<Modem<'a>>,
    },
    /// A [`crate::change::Change`] that was begun.
    Unfinished { json: &'a str },
    PlacedModem {
        if_index: u32,
        #[serde(borrow)]
        modem: Box<Modem<'a>>,
        #[serde(borrow)]
        placing: Box<Placing<'a>>,
    },
    /// A domain's channels and sessions, as configured and as they are, where the two differ.
    Sessions { if_index: u32, json: String },
}

/// What format 2 adds to a modem.
#[derive(Serialize, Deserialize)]
pub(crate) struct Placing<'a> {
    pub(crate) said: u16,
    pub(crate) said_is_named: bool,
    /// From 0: init, bonded, bonded with the EAE flag.
    pub(crate) ranging: Option<u8>,
    pub(crate) own_addresses: Vec<std::net::IpAddr>,
    pub(crate) max_frame: Option<u16>,
    #[serde(borrow)]
    pub(crate) file: Option<File<'a>>,
    /// TLV 43.7: the group's name, and each prefix with its length.
    pub(crate) source_group: Option<&'a str>,
    pub(crate) reserved: Vec<(std::net::IpAddr, u8)>,
    pub(crate) tenure: Tenure,
    pub(crate) downstream: Option<Downstream>,
    pub(crate) forwards_by_dsid: bool,
    pub(crate) flows: Vec<Vec<u16>>,
}

#[derive(Serialize, Deserialize)]
pub(crate) struct Downstream {
    pub(crate) channels: Vec<u8>,
    pub(crate) dsid: Option<u32>,
    pub(crate) dsid_forwarding: Option<bool>,
    /// The sequence change count that the next run must use.
    pub(crate) change_count: bool,
}

#[derive(Default, Serialize, Deserialize)]
pub(crate) struct Tenure {
    pub(crate) leases: Vec<Lease>,
    /// Hosts that have had a lease end.
    pub(crate) lapsed_hosts: Vec<[u8; 6]>,
    pub(crate) zero_stops_all: bool,
}

#[derive(Serialize, Deserialize)]
pub(crate) struct Lease {
    /// That of its [`Address`].
    pub(crate) slot: u16,
    /// All ones for never.
    pub(crate) expires: Option<u64>,
    pub(crate) client: Option<u32>,
    pub(crate) server: Option<u32>,
    pub(crate) is_idle: bool,
}

#[derive(Serialize, Deserialize)]
pub(crate) struct File<'a> {
    pub(crate) mic: &'a str,
    pub(crate) secret: u32,
    pub(crate) explicit_digest_wrong: bool,
    pub(crate) ignored_tlvs: &'a [u8],
}

#[derive(Default, Serialize, Deserialize)]
pub(crate) struct Modem<'a> {
    pub(crate) mac: [u8; 6],
    pub(crate) status_index: u32,
    pub(crate) sids: Vec<u16>,
    pub(crate) registered: bool,
    /// As in the control socket's `add-modem`.
    pub(crate) settings_json: String,
    pub(crate) policy: Policy,
    pub(crate) in_service: bool,
    pub(crate) ip: Option<std::net::IpAddr>,
    pub(crate) hosts: Vec<Host>,
    pub(crate) addresses: Vec<Address>,
    pub(crate) certificate: Option<&'a [u8]>,
    pub(crate) credential: Option<Credential<'a>>,
    pub(crate) auth_keys: AuthKeys<'a>,
    pub(crate) auth_lifetime: Option<u32>,
    pub(crate) associations: Vec<Association<'a>>,
    /// When its authorization is next looked at, and when it is forgotten.
    pub(crate) deadlines: [Option<u64>; 2],
}

#[derive(Default, Serialize, Deserialize)]
pub(crate) struct Policy {
    pub(crate) active: bool,
    pub(crate) learnable: bool,
    pub(crate) max_hosts: u16,
    pub(crate) max_addresses: u16,
    pub(crate) max_ipv6: Option<u16>,
    pub(crate) groups: [u16; 10],
}

#[derive(Serialize, Deserialize)]
pub(crate) struct Host {
    pub(crate) mac: [u8; 6],
    /// From 0: CPE, PS, MTA, set-top box.
    pub(crate) host_type: u8,
    pub(crate) provisioned: bool,
}

#[derive(Serialize, Deserialize)]
pub(crate) struct Address {
    pub(crate) slot: u16,
    pub(crate) address: std::net::IpAddr,
    pub(crate) prefix_len: u8,
    /// From 0: learned, leased, provisioned.
    pub(crate) origin: u8,
    pub(crate) host: Option<[u8; 6]>,
}

#[derive(Serialize, Deserialize)]
pub(crate) struct Credential<'a> {
    pub(crate) bpi_plus: bool,
    pub(crate) public_key: &'a [u8],
    pub(crate) suite: u16,
    pub(crate) issue: Option<Issue<'a>>,
}

/// Who issued a certificate that was accepted by its chain.
#[derive(Serialize, Deserialize)]
pub(crate) struct Issue<'a> {
    pub(crate) ca_sha256: [u8; 32],
    pub(crate) serial: &'a [u8],
}

#[derive(Default, Serialize, Deserialize)]
pub(crate) struct AuthKeys<'a> {
    #[serde(borrow)]
    pub(crate) live: Vec<Key<'a>>,
    pub(crate) last_sequence: u8,
    pub(crate) expiries: Option<[u64; 2]>,
    pub(crate) acknowledged: bool,
    pub(crate) last_request: Option<u8>,
}

#[derive(Serialize, Deserialize)]
pub(crate) struct Association<'a> {
    pub(crate) said: u16,
    pub(crate) suite: u16,
    pub(crate) lifetime: Option<u32>,
    #[serde(borrow)]
    pub(crate) teks: [Key<'a>; 2],
}

/// Keys are borrowed, so that a record leaves no copy of one behind.
#[derive(Serialize, Deserialize)]
pub(crate) struct Key<'a> {
    pub(crate) secret: &'a [u8],
    /// Empty for an AK.
    pub(crate) iv: &'a [u8],
    pub(crate) sequence: u8,
    pub(crate) expires: u64,
}

/// How well records match what their writer last told the modems.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Freshness {
    Exact,
    /// It may also have given out the TEKs of a rollover that they lack.
    Recent,
    /// It may have changed anything, so no key or address is believed.
    Doubtful,
}

/// Converts between this run's times and the records'.
#[derive(Clone, Copy)]
pub(crate) struct Clock(pub(crate) u64);

impl Clock {
    pub(crate) fn save(self, millis: u64) -> u64 {
        self.0 + millis
    }

    /// Whatever was before this run becomes its first instant.
    pub(crate) fn load(self, since_boot: u64) -> u64 {
        since_boot.saturating_sub(self.0)
    }
}
