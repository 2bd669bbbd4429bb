//! What the MAC software says of a modem.

use serde::{Deserialize, Serialize};
use sheath_wire::reservation::Reservation;
use sheath_wire::settings::Settings;
use sheath_wire::{MacAddr, Said, Sid};

use crate::channels::Downstream;

/// A modem that has ranged or registered. [`Placement`] can say more.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct NewModem {
    pub mac: MacAddr,
    /// The primary SID first.
    pub sids: Vec<Sid>,
    /// `None` if it has only ranged, and needs its own DHCP and TFTP traffic to pass.
    pub settings: Option<Settings>,
}

/// The `modem` of the control socket's `add-modem`. What is `None` stays as it is.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct Placement {
    pub mac: MacAddr,
    /// The primary SID first.
    pub sids: Vec<Sid>,
    pub settings: Option<Settings>,
    /// Any SID that the device has now. With it, this changes that device, and is no new ranging.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub previous_sid: Option<Sid>,
    /// The primary SAID.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub said: Option<Said>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub ranging: Option<Ranging>,
    /// The longest PDU that the modem takes, with its CRC.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub max_frame: Option<u16>,
    /// What TLV 43.7 would say. It counts only beside `settings`.
    #[serde(default, skip_serializing_if = "Reservation::is_empty")]
    pub reserved: Reservation,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub downstream: Option<Downstream>,
    /// Each is the SIDs that carry one upstream flow, and so share its segments' sequence. Any other SID is a flow by itself.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub flows: Option<Vec<Vec<Sid>>>,
}

/// How a modem first ranged, which decides whether it must authenticate early.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Ranging {
    /// With INIT-RNG-REQ or RNG-REQ, as modems before DOCSIS 3.0 do.
    #[default]
    Init,
    /// With B-INIT-RNG-REQ, or its OFDMA counterpart.
    Bonded,
    /// The same, with the flag that says it can authenticate early.
    BondedEae,
}

impl From<NewModem> for Placement {
    fn from(NewModem { mac, sids, settings }: NewModem) -> Self {
        Self {
            mac,
            sids,
            settings,
            previous_sid: None,
            said: None,
            ranging: None,
            max_frame: None,
            reserved: Reservation::default(),
            downstream: None,
            flows: None,
        }
    }
}
