//! Puts the packets of one DSID back in order (MULPI 8.2.3.1).

use std::collections::{BTreeMap, VecDeque};

use serde::Serialize;

use crate::{Millis, SECOND};

const WINDOW: u16 = 1 << 15;
/// After a change of the sequence change count, stragglers with the old one are discarded for this long.
const SEQUENCE_HOLD: Millis = SECOND;
/// With no packet in range for this long, and more than this many out of it, the modem finds its place anew.
const ADRIFT: (Millis, u64) = (120 * SECOND, 1000);

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct ResequencingCounters {
    /// Packets that had to wait for an earlier one.
    pub held: u64,
    /// Sequence numbers that were declared lost.
    pub lost: u64,
    /// Packets that were discarded as late, repeated, too far ahead, or of the previous sequence change count.
    pub out_of_range: u64,
    /// Changes of the sequence change count.
    pub changes: u64,
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct Arrival {
    pub(crate) time: Millis,
    pub(crate) channel: u8,
    pub(crate) change_count: bool,
    pub(crate) sequence: u16,
}

pub(crate) struct Resequencer<T> {
    /// The resequencing channel list.
    pub(crate) channels: Vec<u8>,
    pub(crate) wait: Millis,
    /// The next expected sequence number. Here, numbers do not wrap.
    next: u64,
    stored: BTreeMap<u64, T>,
    /// The number of the last packet on each channel.
    latest: BTreeMap<u8, u64>,
    /// Each packet that showed others to be missing: when they are given up, and its number.
    waits: VecDeque<(Millis, u64)>,
    change_count: Option<bool>,
    hold_until: Millis,
    /// When a packet was last in range, and how many have been out of it since.
    adrift: (Millis, u64),
}

impl<T> Resequencer<T> {
    pub(crate) fn new(channels: Vec<u8>, wait: Millis) -> Self {
        Self {
            channels,
            wait,
            next: 0,
            stored: BTreeMap::new(),
            latest: BTreeMap::new(),
            waits: VecDeque::new(),
            change_count: None,
            hold_until: 0,
            adrift: (0, 0),
        }
    }

    /// Returns the packets that may now be forwarded, in order.
    pub(crate) fn take(
        &mut self,
        arrival: Arrival,
        packet: T,
        counters: &mut ResequencingCounters,
    ) -> Vec<T> {
        let (Arrival { time, channel, change_count, sequence }, mut out) = (arrival, Vec::new());
        if *self.change_count.get_or_insert(change_count) != change_count {
            if time < self.hold_until {
                counters.out_of_range += 1;
                return out;
            }
            counters.changes += 1;
            (self.change_count, self.hold_until) = (Some(change_count), time + SEQUENCE_HOLD);
            // The CMTS starts again at 0, and that packet may still be on a slower channel.
            out = self.start_at(if sequence < WINDOW { 0 } else { sequence });
        } else if time > self.adrift.0 + ADRIFT.0 && self.adrift.1 > ADRIFT.1 {
            out = self.start_at(sequence);
        }
        let ahead = sequence.wrapping_sub(self.next as u16);
        let number = self.next + u64::from(ahead);
        if ahead > WINDOW || self.stored.contains_key(&number) {
            counters.out_of_range += 1;
            self.adrift.1 += 1;
            return out;
        }
        self.adrift = (time, 0);
        counters.held += u64::from(ahead > 0);
        if number > self.stored.last_key_value().map_or(self.next, |(highest, _)| highest + 1) {
            self.waits.push_back((time + self.wait, number));
        }
        self.stored.insert(number, packet);
        self.latest.insert(channel, number);
        self.forward(0, &mut out, counters);
        // Rapid loss detection: a channel keeps its order, so nothing earlier can come once each has a later packet.
        let passed = self.channels.iter().map(|channel| self.latest.get(channel).copied()).min().flatten();
        self.forward(passed.unwrap_or(0), &mut out, counters);
        out
    }

    /// The clock counts whole milliseconds, so the wait ends one later, and is never short.
    pub(crate) fn deadline(&self) -> Option<Millis> {
        self.waits.front().map(|wait| wait.0 + 1)
    }

    pub(crate) fn expire(&mut self, now: Millis, counters: &mut ResequencingCounters) -> Vec<T> {
        let mut out = Vec::new();
        while let Some(&(_, number)) = self.waits.front().filter(|wait| wait.0 < now) {
            self.forward(number, &mut out, counters);
        }
        out
    }

    /// Forwards what is in order, once all that is missing below `lost_below` is given up.
    fn forward(&mut self, lost_below: u64, out: &mut Vec<T>, counters: &mut ResequencingCounters) {
        while let Some(entry) = self.stored.first_entry().filter(|it| *it.key() <= self.next.max(lost_below))
        {
            counters.lost += entry.key() - self.next;
            self.next = entry.key() + 1;
            out.push(entry.remove());
        }
        while self.waits.pop_front_if(|wait| wait.1 < self.next).is_some() {}
    }

    /// Returns what it had stored.
    fn start_at(&mut self, sequence: u16) -> Vec<T> {
        self.next = sequence.into();
        self.latest.clear();
        self.waits.clear();
        std::mem::take(&mut self.stored).into_values().collect()
    }
}

#[cfg(test)]
mod tests {
    use rand::rngs::SmallRng;
    use rand::{RngExt, SeedableRng};

    use super::*;

    /// Each packet is its own sequence number.
    struct Rig(Resequencer<u16>, ResequencingCounters);

    impl Rig {
        fn new(channels: u8) -> Self {
            Self(Resequencer::new((0..channels).collect(), 8), ResequencingCounters::default())
        }

        fn take(&mut self, time: Millis, channel: u8, sequence: u16) -> Vec<u16> {
            self.take_with(false, time, channel, sequence)
        }

        fn take_with(&mut self, change_count: bool, time: Millis, channel: u8, sequence: u16) -> Vec<u16> {
            self.0.take(Arrival { time, channel, change_count, sequence }, sequence, &mut self.1)
        }

        fn expire(&mut self, now: Millis) -> Vec<u16> {
            self.0.expire(now, &mut self.1)
        }
    }

    #[test]
    fn each_gap_is_waited_for_from_when_it_showed() {
        let mut rig = Rig::new(2);
        assert_eq!([rig.take(0, 0, 1), rig.take(5, 0, 3), rig.expire(8)].concat(), []);
        assert_eq!((rig.0.deadline(), rig.expire(9), rig.0.deadline()), (Some(9), vec![1], Some(14)));
        assert_eq!([rig.take(10, 1, 0), rig.take(13, 1, 2)], [vec![], vec![2, 3]]);
        assert_eq!((rig.0.deadline(), rig.1.lost, rig.1.out_of_range, rig.1.held), (None, 1, 1, 2));
    }

    #[test]
    fn a_later_packet_on_every_channel_ends_the_wait() {
        let mut rig = Rig::new(3);
        assert_eq!([rig.take(0, 0, 1), rig.take(0, 1, 2), rig.take(0, 1, 5)].concat(), []);
        assert_eq!(rig.take(0, 2, 3), [1, 2, 3]);
        assert_eq!((rig.take(0, 0, 4), rig.1.lost), (vec![4, 5], 1));
    }

    #[test]
    fn the_window_ends_half_way_round() {
        let mut rig = Rig::new(1);
        assert_eq!([rig.take(0, 0, WINDOW + 1), rig.take(0, 0, WINDOW)], [vec![], vec![WINDOW]]);
    }

    #[test]
    fn a_sequence_that_starts_over_unannounced_is_refused_for_two_minutes_and_a_thousand_packets() {
        for (time, refused) in [(1, 3000), (121 * SECOND, 1001)] {
            let mut rig = Rig::new(1);
            rig.take(0, 0, 5000);
            let passed = (0..3000).flat_map(|sequence| rig.take(time, 0, sequence));
            assert!(passed.eq(refused..3000));
        }
    }

    #[test]
    fn a_new_change_count_starts_over_and_shuts_out_the_old_for_a_second() {
        let mut rig = Rig::new(2);
        assert_eq!([rig.take(0, 0, 0), rig.take(0, 0, 2)].concat(), [0]);
        assert_eq!([rig.take_with(true, 1, 0, 1), rig.take_with(true, 2, 1, 0)], [vec![2], vec![0, 1]]);
        assert_eq!([rig.take(1000, 0, 0), rig.take(1001, 0, 0)], [vec![], vec![0]]);
        assert_eq!((rig.1.changes, rig.1.out_of_range), (2, 1));
    }

    /// Each run goes past the wrap of the sequence numbers.
    #[test]
    fn under_any_skew_within_the_wait_all_that_arrives_is_forwarded_in_order() {
        for seed in 0..12 {
            let mut rng = SmallRng::seed_from_u64(seed);
            let delays: Vec<Millis> = (0..rng.random_range(1..33)).map(|_| rng.random_range(0..=8)).collect();
            let (loss, pace) = ([0.0, 0.001, 0.2][seed as usize % 3], rng.random_range(1..200));
            let sent: Vec<u64> = (0..70_000).filter(|_| !rng.random_bool(loss)).collect();
            let route = |&number: &u64| {
                let channel = rng.random_range(0..delays.len());
                (number / pace + delays[channel], number, channel as u8)
            };
            let mut arrivals: Vec<_> = sent.iter().map(route).collect();
            arrivals.sort();
            let (mut rig, mut out) = (Rig::new(delays.len() as u8), Vec::new());
            for (time, number, channel) in arrivals {
                out.extend([rig.expire(time), rig.take(time, channel, number as u16)].concat());
            }
            out.extend(rig.expire(Millis::MAX));
            assert!(out.into_iter().eq(sent.iter().map(|&number| number as u16)), "seed {seed}");
            assert_eq!(rig.1.lost, sent[sent.len() - 1] + 1 - sent.len() as u64, "seed {seed}");
        }
    }
}
