//! The counters of one direction of one domain. One worker writes them, and any thread may read them.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use sheath_wire::{MacAddr, Sid};

use crate::DropReason;

const REASONS: usize = DropReason::ALL.len();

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
    frames: Counter,
    bytes: Counter,
    /// Multicast, then broadcast.
    group_frames: [Counter; 2],
    drops: [Counter; REASONS],
    modems: Box<[ModemCounters]>,
}

impl Counters {
    pub(crate) fn new() -> Self {
        Self {
            received: Counter::default(),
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

    pub(crate) fn dropped(&self, modem: Option<Sid>, reason: DropReason) {
        self.dropped_many(reason, 1);
        if let Some(counters) = modem.map(|sid| self.of(sid)) {
            counters.drops.add(1);
            counters.last_drop.store(reason as u64, Relaxed);
        }
    }

    pub(crate) fn dropped_many(&self, reason: DropReason, count: u64) {
        self.drops[reason as usize].add(count);
    }

    pub(crate) fn totals(&self) -> Totals {
        let drops = std::array::from_fn(|reason| self.drops[reason].value());
        Totals {
            received: self.received.value(),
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
            Self { received: 0, frames: 0, bytes: 0, multicast: 0, broadcast: 0, drops: [0; REASONS] },
            |sum, next| Self {
                received: sum.received + next.received,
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
