//! Management frames on their way out. Each waits until the change that it tells of is shared, and then for room.

use std::collections::VecDeque;

use sheath_dataplane::Millis;

use crate::services::Services;

/// The most frames that wait in one place: one for every modem, and some.
const MAX_WAITING: usize = 20_000;
/// With this many frames held back, no more requests are taken.
const MAX_HELD: usize = 4096;
/// The longest that a Key Reply waits for a mere rollover to be shared, as the modem's older key may be running out.
const RENEWAL_PATIENCE: Millis = 500;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Way {
    Cable,
    /// A Key Reply, for the cable.
    Renewal,
    MacSoftware,
}

#[derive(Default)]
pub(super) struct Outgoing {
    /// Since the last flush.
    fresh: VecDeque<(Way, Vec<u8>)>,
    /// Each with the batch that it waits for.
    held: VecDeque<(u64, Way, Vec<u8>)>,
    /// The same, with the time at which each stops waiting.
    renewals: VecDeque<(u64, Millis, Vec<u8>)>,
    for_cable: VecDeque<Vec<u8>>,
    for_mac_software: VecDeque<Vec<u8>>,
    /// How many frames found no room to wait.
    pub(super) unsent: u64,
}

impl Outgoing {
    pub(super) fn push(&mut self, way: Way, frame: Vec<u8>) {
        self.unsent += enqueue(&mut self.fresh, (way, frame));
    }

    /// How many frames count against the taking of more requests.
    pub(super) fn load(&self) -> usize {
        let held = self.held.len() + self.renewals.len();
        self.fresh.len() + self.for_cable.len() + held.saturating_sub(MAX_HELD)
    }

    /// Call it after saving. Returns whether anything went.
    pub(super) fn flush(&mut self, index: usize, services: &mut Services) -> bool {
        let (progress, now) = (services.progress, services.now.millis);
        for (way, frame) in self.fresh.drain(..) {
            self.unsent += match way {
                Way::Renewal if progress.ticket() > progress.released => {
                    enqueue(&mut self.renewals, (progress.ticket(), now + RENEWAL_PATIENCE, frame))
                }
                _ => enqueue(&mut self.held, (progress.ticket(), way, frame)),
            };
        }
        while let Some((_, way, frame)) = self.held.pop_front_if(|held| held.0 <= progress.released) {
            let queue =
                if way == Way::MacSoftware { &mut self.for_mac_software } else { &mut self.for_cable };
            self.unsent += enqueue(queue, frame);
        }
        let may_go = |ticket, due| {
            ticket <= progress.released || now >= due && progress.last_new_keys <= progress.released
        };
        while let Some((.., frame)) = self.renewals.pop_front_if(|held| may_go(held.0, held.1)) {
            self.unsent += enqueue(&mut self.for_cable, frame);
        }
        let waiting = self.for_cable.len() + self.for_mac_software.len();
        while self
            .for_mac_software
            .pop_front_if(|message| services.tables.send_to_mac_software(index, message))
            .is_some()
        {}
        while self.for_cable.pop_front_if(|frame| services.tables.send_frame(index, frame)).is_some() {}
        self.for_cable.len() + self.for_mac_software.len() < waiting
    }
}

/// Returns how many found no room.
fn enqueue<T>(queue: &mut VecDeque<T>, item: T) -> u64 {
    let is_full = queue.len() >= MAX_WAITING;
    queue.extend((!is_full).then_some(item));
    is_full.into()
}
