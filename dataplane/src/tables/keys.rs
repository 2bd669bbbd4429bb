//! The traffic keys of a security association, and the multicast groups that use one.

use std::net::IpAddr;

use sheath_wire::{KeySeq, Said, TrafficKey};

use super::ModemId;
use crate::Millis;
use crate::address::MaskedAddress;
use crate::cipher::Schedule;

/// The two TEKs of one SA, older first. All that choosing between them reads is in the first cache line.
#[repr(C)]
pub struct Keys {
    /// The modem whose primary SA this is, or `None` for a multicast SA.
    pub(super) owner: Option<ModemId>,
    sequences: [KeySeq; 2],
    expiries: [Millis; 2],
    schedules: [Schedule; 2],
}

impl Keys {
    pub fn new(owner: Option<ModemId>, teks: [(KeySeq, Millis, &TrafficKey); 2]) -> Self {
        let (sequences, expiries) = (teks.map(|tek| tek.0), teks.map(|tek| tek.1));
        Self { owner, sequences, expiries, schedules: teks.map(|tek| Schedule::new(tek.2)) }
    }

    /// The older live key. Workers change over on time even if the control thread is late.
    #[inline]
    pub(crate) fn for_downstream(&self, now: Millis) -> Option<(KeySeq, &Schedule)> {
        let which = usize::from(now >= self.expiries[0]);
        (now < self.expiries[which]).then(|| (self.sequences[which], &self.schedules[which]))
    }

    #[inline]
    pub(crate) fn for_upstream(&self, sequence: KeySeq, now: Millis) -> Option<&Schedule> {
        let which = usize::from(sequence == self.sequences[1]);
        (sequence == self.sequences[which] && now < self.expiries[which]).then(|| &self.schedules[which])
    }
}

/// Which SA encrypts which multicast groups. The first match wins.
#[derive(Clone, Debug, Default)]
pub struct MulticastMap(pub Vec<(MaskedAddress, Said)>);

impl MulticastMap {
    pub fn find(&self, group: IpAddr) -> Option<Said> {
        self.0.iter().find(|(groups, _)| groups.matches(group)).map(|&(_, said)| said)
    }
}
