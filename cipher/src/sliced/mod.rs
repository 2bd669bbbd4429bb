//! DES-CBC on 256 packets at once, one bit of every vector each. It takes what it does faster than a lane kernel, and leaves the rest.
#![allow(unsafe_code)]

mod circuits;
mod pass;
mod plane;
mod rounds;
mod transpose;

pub(crate) use pass::LANES;
use pass::{BLOCK, LONGEST, Pass, STEP};
pub(crate) use plane::Plane;
pub(crate) use plane::Ymm;

use crate::tasks::{CHUNK, MAX_TASKS, Task};

/// The lane kernel beside this one.
#[derive(Clone, Copy)]
pub(crate) struct Rival {
    pub(crate) lanes: usize,
    /// How many blocks it ciphers in the time that this one takes for a block in every lane. From [`LANES`] on, it gets everything.
    pub(crate) pace: usize,
}

pub(crate) struct Sliced<P> {
    pass: Box<Pass<P>>,
    rival: Rival,
    pieces: Vec<Task>,
    left: Vec<Task>,
}

impl Sliced<Ymm<false>> {
    /// # Safety
    /// As for [`Self::take_share`].
    #[inline(never)]
    #[target_feature(enable = "avx2")]
    pub(crate) unsafe fn run<'a>(&'a mut self, encrypts: bool, tasks: &'a [Task]) -> &'a [Task] {
        // SAFETY: the caller's promise.
        unsafe { self.take_share(encrypts, tasks) }
    }
}

impl Sliced<Ymm<true>> {
    /// # Safety
    /// As for [`Self::take_share`].
    #[inline(never)]
    #[target_feature(enable = "avx2,avx512f,avx512vl")]
    pub(crate) unsafe fn run<'a>(&'a mut self, encrypts: bool, tasks: &'a [Task]) -> &'a [Task] {
        // SAFETY: the caller's promise.
        unsafe { self.take_share(encrypts, tasks) }
    }
}

impl<P: Plane> Sliced<P> {
    pub(crate) fn new(rival: Rival) -> Self {
        Self {
            pass: Pass::new(),
            rival,
            pieces: Vec::with_capacity(LANES),
            left: Vec::with_capacity(MAX_TASKS),
        }
    }

    /// Returns what is left for the lane kernel. It is fastest if the longest tasks come first.
    ///
    /// # Safety
    /// The tasks must be valid, not empty and apart from each other; whole blocks if they are decrypted. The processor must
    /// have `P`'s features.
    #[inline(always)]
    pub(crate) unsafe fn take_share<'a>(&'a mut self, encrypts: bool, tasks: &'a [Task]) -> &'a [Task] {
        let is_small = if encrypts {
            tasks.len() <= self.rival.pace
        } else {
            tasks.iter().map(|task| task.len).sum::<usize>() < 2 * self.rival.pace * STEP
        };
        if is_small || self.rival.pace >= LANES {
            return tasks;
        }
        self.left.clear();
        self.left.extend_from_slice(if encrypts { &[] } else { tasks });
        let (mut rows, mut steps) = (tasks.chunks(LANES), LONGEST / STEP);
        loop {
            self.pieces.clear();
            if !(if encrypts { rows.any(|row| self.take_heads(row)) } else { self.take_ends(&mut steps) }) {
                self.pass.wipe();
                return &self.left;
            }
            // SAFETY: the caller's promise covers the pieces, which only divide the tasks.
            unsafe { self.pass.run(encrypts, &self.pieces) };
        }
    }

    /// Encryption goes on while enough lanes are busy to beat the rival. Returns false if the row is better left whole.
    #[inline(always)]
    fn take_heads(&mut self, row: &[Task]) -> bool {
        let cut = row.get(self.rival.pace).map_or(0, |task| (task.chunks() * CHUNK).min(LONGEST));
        let (longest, total, beyond) = row.iter().fold((0, 0, 0), |(longest, total, beyond), task| {
            (
                task.len.max(longest),
                total + task.len.next_multiple_of(BLOCK),
                beyond + task.len.saturating_sub(cut),
            )
        });
        // In the bytes that the rival would cipher meanwhile. Its time is that of its longest lane.
        let rivals = |longest: usize, total: usize| total.max(longest * self.rival.lanes);
        let own = longest.min(cut).next_multiple_of(BLOCK) * self.rival.pace;
        if own + rivals(longest.saturating_sub(cut), beyond) >= rivals(longest, total) || cut == 0 {
            self.left.extend_from_slice(row);
            return false;
        }
        self.pieces.extend(row.iter().map(|&task| Task { len: task.len.min(cut), ..task }));
        if beyond > 0 {
            self.left.extend(row.iter().filter(|task| task.len > cut).map(|task| task.from(cut)));
        }
        true
    }

    /// Decryption fills every lane with pieces of one length, as long as can be had, up to `steps`. They come off the tasks'
    /// ends, so that each one's IV is still ciphertext. Returns false once too little is left.
    #[inline(always)]
    fn take_ends(&mut self, steps: &mut usize) -> bool {
        let count = |steps: usize| {
            self.left.iter().map(|task| task.len.div_ceil(STEP) >> steps.ilog2()).sum::<usize>()
        };
        *steps = (*steps).min(1 << (count(1) / LANES).max(1).ilog2());
        while *steps > 1 && count(*steps) < LANES {
            *steps /= 2;
        }
        if *steps == 1 && count(1) <= self.rival.pace {
            return false;
        }
        for task in &mut self.left {
            while self.pieces.len() < LANES && task.len.div_ceil(STEP) >= *steps {
                let start = (task.len.div_ceil(STEP) - *steps) * STEP;
                self.pieces.push(if start == 0 { *task } else { task.from(start) });
                task.len = start;
            }
        }
        self.left.retain(|task| task.len > 0);
        true
    }
}

impl Task {
    /// What follows its first `start` bytes, which are at least a block.
    #[inline(always)]
    fn from(&self, start: usize) -> Self {
        let data = self.data.wrapping_add(start);
        Self { key: self.key, iv: data.wrapping_sub(BLOCK), data, len: self.len - start }
    }
}

#[cfg(test)]
pub(crate) type PlainSliced = Sliced<plane::Plain>;

#[cfg(test)]
impl PlainSliced {
    pub(crate) fn is_wiped(&self) -> bool {
        self.pass.is_wiped()
    }
}
