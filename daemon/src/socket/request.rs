//! The requests of the control socket's protocol.

use serde::{Deserialize, Serialize};
use serde_json::Value;
use sheath_control::certs::Trust;
use sheath_control::channels::{Channel, MulticastSession};
use sheath_control::{AuthReset, Placement};
use sheath_wire::label::Dsid;
use sheath_wire::{GroupId, MacAddr, Said};

use crate::config::filter::Filter;

pub(super) const VERSION: u32 = 1;

/// Where a domain is optional, it may be left out if there is only one.
#[derive(Debug, Serialize, Deserialize)]
#[serde(tag = "op", rename_all = "kebab-case", deny_unknown_fields)]
pub enum Request {
    Modems,
    Modem { mac: MacAddr },
    States,
    Keys,
    Filters,
    Cpe,
    Certs,
    Errors,
    Runtime,
    Channels,
    ModemCertificate { mac: MacAddr },
    AddModem { domain: Option<u32>, modem: Box<Placement> },
    RemoveModem { mac: MacAddr },
    ResetAuthorization { mac: MacAddr, reset: AuthReset },
    ResetAddresses { mac: MacAddr },
    ResetKeys { domain: Option<u32>, said: Said },
    SetMulticastMember { domain: Option<u32>, said: Said, mac: MacAddr, allowed: bool },
    SetChannel { domain: Option<u32>, channel: Channel },
    RemoveChannel { domain: Option<u32>, channel: u8 },
    AddSession { domain: Option<u32>, uepi_id: u32 },
    RemoveSession { domain: Option<u32>, uepi_id: u32 },
    SetMulticastSession { domain: Option<u32>, session: MulticastSession },
    RemoveMulticastSession { domain: Option<u32>, dsid: Dsid },
    SetFilterGroup { group: GroupId, rules: Vec<Filter> },
    SetCaTrust { index: u32, trust: Trust },
    DistrustKey { index: u32 },
    SetModemTrust { mac: MacAddr, trusted: Option<bool> },
    Trace { mac: MacAddr, domain: Option<u32>, count: u64 },
    Capture { mac: Option<MacAddr>, domain: Option<u32>, count: u64 },
    Read,
    Events { from: Option<u64> },
    SetHotListed { mac: MacAddr, listed: bool },
    Cluster,
    Switchover { to: Option<String> },
}

impl Request {
    pub(crate) fn parse(line: &[u8]) -> Result<Self, String> {
        let malformed = |cause| format!("the request is malformed: {cause}");
        let mut fields: serde_json::Map<String, Value> = serde_json::from_slice(line).map_err(malformed)?;
        match fields.remove("version") {
            Some(version) if version == VERSION => serde_json::from_value(fields.into()).map_err(malformed),
            _ => Err(format!("the request must have \"version\": {VERSION}")),
        }
    }
}
