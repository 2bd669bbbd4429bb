//! A device on the cable, as every part of a domain sees it.

use sheath_dataplane::tables::ModemId;
use sheath_wire::settings::Settings;
use sheath_wire::{MacAddr, Sid};

use crate::services::Services;
use crate::status::Refused;

/// One attachment of a device, from its first message until another takes its place.
pub(super) struct Device {
    pub(super) id: ModemId,
    pub(super) mac: MacAddr,
    /// The primary SID first.
    pub(super) sids: Vec<Sid>,
    pub(super) stage: Stage,
    pub(super) settings: Settings,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) enum Stage {
    /// Not registered yet. Only the modem's own traffic passes.
    Ranged,
    Registered,
    Refused(Refused),
}

impl Device {
    pub(super) fn new(
        services: &mut Services,
        mac: MacAddr,
        sids: Vec<Sid>,
        stage: Stage,
        settings: Settings,
    ) -> Self {
        Self { id: services.tables.new_modem_id(), mac, sids, stage, settings }
    }

    pub(super) fn sid(&self) -> Sid {
        self.sids[0]
    }

    pub(super) fn is_refused(&self) -> bool {
        matches!(self.stage, Stage::Refused(_))
    }

    /// Whether a message in this grant could be from this device.
    pub(super) fn could_have_sent(&self, grant: Option<Sid>) -> bool {
        grant.is_none_or(|sid| self.sids.contains(&sid))
    }
}
