//! The counters of one direction of one domain. One worker writes them, and any thread may read them.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use sheath_wire::{MacAddr, Sid};

use crate::DropReason;

const REASONS: usize = DropReason::ALL.len();

/// The parts of a pipeline, as they are timed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Stage {
    /// The driver, and sorting by domain on a shared port.
    Receive,
    /// Upstream only: UEPI, bursts and MAC headers.
    Deframe,
    /// Finding the modem. Upstream, also its key.
    Lookup,
    /// The CRC, CPE control and the filters. Downstream, also finding the key.
    Filter,
    Cipher,
    /// The driver. Downstream, also the MAC and DEPI headers.
    Transmit,
}

impl Stage {
    pub const ALL: [Self; 6] =
        [Self::Receive, Self::Deframe, Self::Lookup, Self::Filter, Self::Cipher, Self::Transmit];

    pub fn name(self) -> &'static str {
        ["receive", "deframe", "lookup", "filter", "cipher", "transmit"][self as usize]
    }
}

/// A counter with a single writer, which therefore needs no locked instruction.
#[derive(Debug, Default)]
pub(crate) struct Counter(AtomicU64);

impl Counter {
    #[inline]
    pub(crate) fn add(&self, amount: u64) {
        self.0.store(self.value().wrapping_add(amount), Relaxed);
    }

    #[inline]
    pub(crate) fn value(&self) -> u64 {
        self.0.load(Relaxed)
    }
}

/// Adds to each counter when it is given the next, or is dropped. A store whose address ends a long chain of work would hold
/// up the next packet's loads.
#[derive(Default)]
pub(crate) struct LateCount<'a>(Option<&'a Counter>);

impl<'a> LateCount<'a> {
    #[inline(always)]
    pub(crate) fn add_one_to(&mut self, counter: &'a Counter) {
        drop(std::mem::replace(self, Self(Some(counter))));
    }
}

impl Drop for LateCount<'_> {
    #[inline(always)]
    fn drop(&mut self) {
        self.0.inspect(|counter| counter.add(1));
    }
}

#[derive(Default)]
#[repr(align(32))]
pub(crate) struct ModemCounters {
    frames: Counter,
    bytes: Counter,
    drops: Counter,
    last_drop: AtomicU64,
}

#[repr(align(128))]
pub(crate) struct Counters {
    pub(crate) received: Counter,
    pub(crate) relayed: Counter,
    pub(crate) polls: Counter,
    pub(crate) batches: Counter,
    pub(crate) cycles: [Counter; Stage::ALL.len()],
    frames: Counter,
    bytes: Counter,
    /// Multicast, then broadcast.
    group_frames: [Counter; 2],
    drops: [Counter; REASONS],
    /// Downstream by channel ID, and upstream by the session's place: how many, and their bytes.
    channels: Box<[[Counter; 2]; 256]>,
    modems: Box<[ModemCounters]>,
}

impl Counters {
    pub(crate) fn new() -> Self {
        Self {
            received: Counter::default(),
            relayed: Counter::default(),
            channels: Box::new(std::array::from_fn(|_| Default::default())),
            polls: Counter::default(),
            batches: Counter::default(),
            cycles: Default::default(),
            frames: Counter::default(),
            bytes: Counter::default(),
            group_frames: Default::default(),
            drops: std::array::from_fn(|_| Counter::default()),
            modems: (0..=Sid::MAX.index()).map(|_| ModemCounters::default()).collect(),
        }
    }

    #[inline]
    pub(crate) fn of(&self, modem: Sid) -> &ModemCounters {
        &self.modems[modem.index()]
    }

    #[inline]
    pub(crate) fn forwarded(&self, modem: Option<Sid>, destination: MacAddr, len: usize) {
        self.frames.add(1);
        if destination.is_group() {
            self.group_frames[usize::from(destination == MacAddr::BROADCAST)].add(1);
        }
        self.bytes.add(len as u64);
        if let Some(counters) = modem.map(|sid| self.of(sid)) {
            counters.frames.add(1);
            counters.bytes.add(len as u64);
        }
    }

    #[inline]
    pub(crate) fn carried(&self, channel: u8, len: usize) {
        let [count, bytes] = &self.channels[usize::from(channel)];
        count.add(1);
        bytes.add(len as u64);
    }

    pub(crate) fn channel_totals(&self, channel: u8) -> [u64; 2] {
        self.channels[usize::from(channel)].each_ref().map(Counter::value)
    }

    #[cold]
    pub(crate) fn dropped(&self, modem: Option<Sid>, reason: DropReason) {
        self.dropped_many(reason, 1);
        if let Some(counters) = modem.map(|sid| self.of(sid)) {
            counters.drops.add(1);
            counters.last_drop.store(reason as u64, Relaxed);
        }
    }

    /// Counts packets that never reach the pipeline.
    #[inline]
    pub(crate) fn refuse(&self, reason: DropReason, count: usize) {
        if count > 0 {
            self.received.add(count as u64);
            self.dropped_many(reason, count as u64);
        }
    }

    pub(crate) fn dropped_many(&self, reason: DropReason, count: u64) {
        self.drops[reason as usize].add(count);
    }

    pub(crate) fn totals(&self) -> Totals {
        let drops = std::array::from_fn(|reason| self.drops[reason].value());
        Totals {
            received: self.received.value(),
            relayed: self.relayed.value(),
            polls: self.polls.value(),
            batches: self.batches.value(),
            cycles: self.cycles.each_ref().map(Counter::value),
            frames: self.frames.value(),
            bytes: self.bytes.value(),
            multicast: self.group_frames[0].value(),
            broadcast: self.group_frames[1].value(),
            drops,
        }
    }

    pub(crate) fn modem_totals(&self, modem: Sid) -> ModemTotals {
        let counters = self.of(modem);
        let drops = counters.drops.value();
        let last_drop =
            DropReason::ALL.get(counters.last_drop.load(Relaxed) as usize).copied().filter(|_| drops > 0);
        ModemTotals { frames: counters.frames.value(), bytes: counters.bytes.value(), drops, last_drop }
    }
}

/// A reading of one direction's counters.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Totals {
    /// Packets from the input port.
    pub received: u64,
    /// Packets that passed between the cable port and the MAC software.
    pub relayed: u64,
    /// The worker's turns, and those of them that found packets.
    pub polls: u64,
    pub batches: u64,
    cycles: [u64; Stage::ALL.len()],
    /// Subscriber frames handed to the output port, which may yet drop them as `transmit-full`.
    pub frames: u64,
    /// The bytes of those frames, without CRCs.
    pub bytes: u64,
    /// Those of the frames that were to a multicast group, and to everyone.
    pub multicast: u64,
    pub broadcast: u64,
    drops: [u64; REASONS],
}

impl Totals {
    /// Ticks of the time-stamp counter, in turns that found packets.
    pub fn cycles(&self, stage: Stage) -> u64 {
        self.cycles[stage as usize]
    }

    pub fn dropped(&self, reason: DropReason) -> u64 {
        self.drops[reason as usize]
    }

    /// The reasons that have dropped something, with their counts.
    pub fn drops(&self) -> impl Iterator<Item = (DropReason, u64)> {
        DropReason::ALL.iter().copied().zip(self.drops).filter(|&(_, count)| count > 0)
    }
}

impl std::iter::Sum for Totals {
    fn sum<I: Iterator<Item = Self>>(all: I) -> Self {
        all.fold(
            Self {
                received: 0,
                relayed: 0,
                polls: 0,
                batches: 0,
                cycles: [0; _],
                frames: 0,
                bytes: 0,
                multicast: 0,
                broadcast: 0,
                drops: [0; REASONS],
            },
            |sum, next| Self {
                received: sum.received + next.received,
                relayed: sum.relayed + next.relayed,
                polls: sum.polls + next.polls,
                batches: sum.batches + next.batches,
                cycles: std::array::from_fn(|stage| sum.cycles[stage] + next.cycles[stage]),
                frames: sum.frames + next.frames,
                bytes: sum.bytes + next.bytes,
                multicast: sum.multicast + next.multicast,
                broadcast: sum.broadcast + next.broadcast,
                drops: std::array::from_fn(|reason| sum.drops[reason] + next.drops[reason]),
            },
        )
    }
}

/// A reading of one direction's counters for the modems that have had one primary SID.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct ModemTotals {
    pub frames: u64,
    pub bytes: u64,
    pub drops: u64,
    pub last_drop: Option<DropReason>,
}

impl ModemTotals {
    /// What has been counted since an earlier reading.
    #[must_use]
    pub fn since(self, earlier: Self) -> Self {
        let drops = self.drops - earlier.drops;
        let last_drop = self.last_drop.filter(|_| drops > 0);
        Self { frames: self.frames - earlier.frames, bytes: self.bytes - earlier.bytes, drops, last_drop }
    }
}
