//! A device on the cable, as every part of a domain sees it.

use std::sync::Arc;

use sheath_dataplane::tables::{ModemId, Newcomer, OwnAddresses};
use sheath_wire::reservation::Reservation;
use sheath_wire::settings::Settings;
use sheath_wire::{MacAddr, Said, Sid};

use crate::Ranging;
use crate::services::Services;
use crate::status::{FileStatus, Refused};

/// One attachment of a device, from its first message until another takes its place.
#[derive(Clone)]
pub(super) struct Device {
    pub(super) id: ModemId,
    pub(super) mac: MacAddr,
    /// The primary SID first.
    pub(super) sids: Vec<Sid>,
    /// SIDs that it has lost, and that still work for the frames on their way.
    pub(super) retired: Vec<Sid>,
    /// The primary SAID, and whether the MAC software chose it.
    pub(super) said: Said,
    pub(super) said_is_named: bool,
    /// `None` if the MAC software has not announced it.
    pub(super) ranging: Option<Ranging>,
    pub(super) stage: Stage,
    pub(super) settings: Settings,
    pub(super) reservation: Reservation,
    pub(super) file: Option<Box<FileStatus>>,
    /// The longest PDU that it takes.
    pub(super) max_frame: Option<u16>,
    /// Each is its lease, or else the first that it used.
    pub(super) addresses: OwnAddresses,
    /// Only a claim that may boot in the clear has one.
    pub(super) newcomer: Option<Arc<Newcomer>>,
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
        said: Said,
        stage: Stage,
        settings: Settings,
    ) -> Self {
        Self {
            id: services.tables.new_modem_id(),
            mac,
            sids,
            retired: Vec::new(),
            said,
            said_is_named: false,
            ranging: None,
            stage,
            settings,
            reservation: Reservation::default(),
            file: None,
            max_frame: None,
            addresses: OwnAddresses::default(),
            newcomer: None,
        }
    }

    /// The same device at its next stage. Under its new ID it inherits no keys and no frames.
    pub(super) fn successor(&self, services: &mut Services) -> Self {
        Self {
            id: services.tables.new_modem_id(),
            addresses: self.own_addresses(),
            retired: Vec::new(),
            newcomer: None,
            ..self.clone()
        }
    }

    pub(super) fn sid(&self) -> Sid {
        self.sids[0]
    }

    pub(super) fn name_said(&mut self, said: Option<Said>) {
        said.inspect(|&said| (self.said, self.said_is_named) = (said, true));
    }

    /// With what the workers have seen a newcomer lease.
    pub(super) fn own_addresses(&self) -> OwnAddresses {
        let mut all = self.addresses;
        all.extend(self.newcomer.iter().flat_map(|newcomer| newcomer.leases()));
        all
    }

    pub(super) fn is_refused(&self) -> bool {
        matches!(self.stage, Stage::Refused(_))
    }

    /// Whether it has only ranged, and has neither authenticated early nor been told to.
    pub(super) fn boots_in_the_clear(&self) -> bool {
        self.stage == Stage::Ranged && !self.settings.privacy
    }

    /// Whether a message in this grant could be from this device.
    pub(super) fn could_have_sent(&self, grant: Option<Sid>) -> bool {
        grant.is_none_or(|sid| self.sids.contains(&sid) || self.retired.contains(&sid))
    }
}
