//! Joins the parts of each REG-REQ-MP.

use std::collections::BTreeMap;

use sheath_dataplane::Millis;
use sheath_wire::registration::Part;
use sheath_wire::{MacAddr, Sid};

use crate::SECOND;
use crate::timers::Timers;

pub(super) const MAX_PARTS: u8 = 16;
/// Unfinished messages in a domain. Past this, the oldest is forgotten.
const MAX_UNFINISHED: usize = 512;
const LIFETIME: Millis = 10 * SECOND;

pub(super) struct Reassembly {
    unfinished: BTreeMap<Sid, Unfinished>,
    ends: Timers<Sid>,
}

struct Unfinished {
    mac: MacAddr,
    all_authentic: bool,
    tlvs: Vec<Option<Vec<u8>>>,
}

impl Reassembly {
    pub(super) fn new() -> Self {
        Self { unfinished: BTreeMap::new(), ends: Timers::new() }
    }

    /// Returns all the TLVs once they have come, and whether every part was authentic.
    pub(super) fn add(
        &mut self,
        now: Millis,
        mac: MacAddr,
        sid: Sid,
        part: Part,
        tlvs: &[u8],
        authentic: bool,
    ) -> Option<(Vec<u8>, bool)> {
        let earlier = self
            .unfinished
            .remove(&sid)
            .filter(|old| old.mac == mac && old.tlvs.len() == usize::from(part.count));
        let end = self.ends.due(sid).filter(|_| earlier.is_some()).unwrap_or(now + LIFETIME);
        self.ends.cancel(sid);
        let mut message = earlier.unwrap_or_else(|| Unfinished {
            mac,
            all_authentic: true,
            tlvs: vec![None; part.count.into()],
        });
        message.all_authentic &= authentic;
        message.tlvs[usize::from(part.number) - 1] = Some(tlvs.to_vec());
        if message.tlvs.iter().all(Option::is_some) {
            return Some((message.tlvs.into_iter().flatten().flatten().collect(), message.all_authentic));
        }
        if self.unfinished.len() >= MAX_UNFINISHED {
            self.forget_oldest(Millis::MAX);
        }
        self.ends.set(sid, end);
        self.unfinished.insert(sid, message);
        None
    }

    pub(super) fn deadline(&self) -> Option<Millis> {
        self.ends.next()
    }

    /// Does nothing unless its time has run out by `now`.
    pub(super) fn forget_oldest(&mut self, now: Millis) {
        self.ends.pop_due(now).and_then(|sid| self.unfinished.remove(&sid));
    }
}
