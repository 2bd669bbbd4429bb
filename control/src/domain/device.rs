//! A device on the cable, as every part of a domain sees it.

use std::sync::Arc;

use sheath_dataplane::tables::{ModemId, Newcomer, OwnAddresses};
use sheath_wire::reservation::Reservation;
use sheath_wire::settings::Settings;
use sheath_wire::{MacAddr, Said, Sid};

use crate::Ranging;
use crate::channels::{Downstream, ServiceGroup};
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
    pub(super) downstream: Option<Downstream>,
    /// Changes whenever the modem starts to expect its DSID's sequence from 0.
    pub(super) epoch: ModemId,
    /// It learns multicast SAs from the MAC software alone.
    pub(super) forwards_by_dsid: bool,
    /// Each is the SIDs of one upstream flow.
    pub(super) flows: Vec<Vec<Sid>>,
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
        let id = services.tables.new_modem_id();
        Self {
            id,
            epoch: id,
            downstream: None,
            forwards_by_dsid: false,
            flows: Vec::new(),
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

    /// The first of its channels that exists, or 0 for the domain's first.
    pub(super) fn primary_channel(&self, group: &ServiceGroup) -> u8 {
        let mut own = self.downstream.iter().flat_map(|own| own.channels.iter().copied());
        own.clone().find(|&id| group.channel(id).is_some()).or_else(|| own.next()).unwrap_or(0)
    }

    pub(super) fn has_a_channel(&self, group: &ServiceGroup) -> bool {
        match self.primary_channel(group) {
            0 => !group.downstream.is_empty(),
            id => group.channel(id).is_some(),
        }
    }

    /// The SID that stands for the flow which `sid` carries.
    pub(super) fn flow_of(&self, sid: Sid) -> Sid {
        self.flows.iter().find(|flow| flow.contains(&sid)).map_or(sid, |flow| flow[0])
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
