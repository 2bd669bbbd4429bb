//! A modem's state without its lists. SNMP reads one cell at a time, and a whole `ModemStatus` for each took most of a walk.

use std::net::IpAddr;

use sheath_dataplane::Millis;
use sheath_dataplane::tables::OwnAddresses;
use sheath_wire::settings::Timers;
use sheath_wire::{GroupId, KeySeq, MacAddr, Said, Suite};

use crate::status::State;

/// A field that [`crate::status::ModemStatus`] also has is explained there.
#[derive(Clone, Copy)]
pub(crate) struct ModemSummary {
    pub(crate) if_index: u32,
    pub(crate) mac: MacAddr,
    pub(crate) index: u32,
    pub(crate) said: Said,
    pub(crate) state: State,
    pub(crate) ip: Option<IpAddr>,
    pub(crate) own_addresses: OwnAddresses,
    pub(crate) privacy: bool,
    pub(crate) network_access: bool,
    pub(crate) suite: Option<Suite>,
    pub(crate) ca: Option<u32>,
    pub(crate) active: bool,
    pub(crate) learnable: bool,
    pub(crate) max_cpe_ip: u16,
    pub(crate) max_cpe_ipv6: Option<u16>,
    pub(crate) filter_groups: [GroupId; 10],
    pub(crate) is_shut: bool,
    pub(crate) source_discards: u64,
    pub(crate) has_auth_key: bool,
    pub(crate) auth_lifetime: u32,
    pub(crate) auth_sequence: KeySeq,
    /// Of its older and its newer AK.
    pub(crate) auth_expiries: Option<[Millis; 2]>,
    pub(crate) timers: Timers,
    pub(crate) docsis_1_0: bool,
    pub(crate) is_registered: bool,
    pub(crate) registered_at: Option<Millis>,
    /// When its learned addresses were last reset.
    pub(crate) last_reset: Millis,
}
