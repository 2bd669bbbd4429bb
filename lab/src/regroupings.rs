//! Takes the last channel in each direction out of service, and puts it back, by turns.

use sheath_modem::{Millis, Topology};

use crate::mac_software::MacSoftware;

#[derive(Default)]
pub(crate) struct Regroupings {
    interval: Option<Millis>,
    due: Option<Millis>,
    /// Downstream and upstream. A direction with one channel has none to spare.
    spare: [Option<u8>; 2],
    /// Those that have begun.
    pub(crate) count: u64,
}

impl Regroupings {
    /// Keeps modems from ranging on the spare channels.
    pub(crate) fn new(interval: Option<Millis>, topology: &mut Topology) -> Self {
        let spare =
            [&mut topology.downstream, &mut topology.upstream].map(|channels| match &mut channels[..] {
                [_, .., last] if interval.is_some() => {
                    last.is_primary_capable = false;
                    Some(last.id)
                }
                _ => None,
            });
        Self { interval, spare, ..Self::default() }
    }

    /// Only while `running` does it take channels away. Afterwards it puts them back.
    pub(crate) fn poll(&mut self, now: Millis, running: bool, software: &mut MacSoftware) {
        let (Some(interval), is_resting) = (self.interval, self.count % 2 == 1) else { return };
        let is_due = if running { now >= *self.due.get_or_insert(now + interval) } else { is_resting };
        let [downstream, upstream] = self.spare.map(|id| Vec::from_iter(id.filter(|_| !is_resting)));
        if is_due && software.rest_channels(downstream, upstream) {
            (self.due, self.count) = (Some(now + interval), self.count + 1);
        }
    }
}
