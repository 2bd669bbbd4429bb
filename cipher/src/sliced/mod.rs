//! DES-CBC on 256 packets at once, one bit of every vector each. It takes what it does faster than a lane kernel, and leaves the rest.
#![allow(unsafe_code)]

mod circuits;
mod decrypt;
mod encrypt;
mod plane;
mod rounds;
mod state;
mod transpose;

use decrypt::Decryption;
use encrypt::{Encryption, LONGEST};
pub(crate) use plane::Plane;
pub(crate) use plane::Ymm;
use state::State;
use transpose::{GROUP, GROUPS};

use crate::tasks::{CHUNK, MAX_TASKS, Task};

pub(crate) const LANES: usize = GROUPS * GROUP;
const BLOCK: usize = 8;

/// The lane kernel beside this one.
#[derive(Clone, Copy)]
pub(crate) struct Rival {
    pub(crate) lanes: usize,
    /// How many blocks it encrypts in the time that this one takes for a block in every lane. From [`LANES`] on, it gets everything.
    pub(crate) pace: usize,
}

pub(crate) struct Sliced<P> {
    state: Box<State<P>>,
    encryption: Box<Encryption>,
    decryption: Box<Decryption>,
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
        // SAFETY: any bytes are a plane, and the rest is numbers and raw pointers.
        let (state, encryption, decryption) = unsafe {
            (
                Box::new_zeroed().assume_init(),
                Box::new_zeroed().assume_init(),
                Box::new_zeroed().assume_init(),
            )
        };
        Self {
            state,
            encryption,
            decryption,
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
        if encrypts && tasks.len() <= self.rival.pace || self.rival.pace >= LANES {
            return tasks;
        }
        self.left.clear();
        // SAFETY: the caller's promise covers the pieces, which only divide the tasks. Zeros are a plane.
        unsafe {
            if encrypts {
                for row in tasks.chunks(LANES) {
                    if let Some(heads) = take_heads(row, self.rival, &mut self.pieces, &mut self.left) {
                        self.encryption.run(&mut self.state, heads);
                    }
                }
                self.encryption.wipe();
            } else {
                self.left.extend_from_slice(tasks);
                self.decryption.run(&mut self.state, &mut self.left);
                self.left.retain(|task| task.len > 0);
                self.decryption.wipe();
            }
            // The other planes that held keys have since held data.
            state::wipe(&mut self.state.keys);
        }
        &self.left
    }
}

/// Encryption goes on while enough lanes are busy to beat the rival. Returns those heads, unless the row is better left whole.
#[inline(always)]
fn take_heads<'a>(
    row: &'a [Task],
    rival: Rival,
    heads: &'a mut Vec<Task>,
    left: &mut Vec<Task>,
) -> Option<&'a [Task]> {
    let cut = row.get(rival.pace).map_or(0, |task| (task.chunks() * CHUNK).min(LONGEST));
    let (longest, total) = row.iter().fold((0, 0), |(longest, total), task| {
        (task.len.max(longest), total + task.len.next_multiple_of(BLOCK))
    });
    let beyond = if longest > cut { row.iter().map(|task| task.len.saturating_sub(cut)).sum() } else { 0 };
    // In the bytes that the rival would cipher meanwhile. Its time is that of its longest lane.
    let rivals = |longest: usize, total: usize| total.max(longest * rival.lanes);
    let own = longest.min(cut).next_multiple_of(BLOCK) * rival.pace;
    if own + rivals(longest.saturating_sub(cut), beyond) >= rivals(longest, total) || cut == 0 {
        left.extend_from_slice(row);
        return None;
    }
    if beyond == 0 {
        return Some(row);
    }
    heads.clear();
    heads.extend(row.iter().map(|&task| Task { len: task.len.min(cut), ..task }));
    left.extend(row.iter().filter(|task| task.len > cut).map(|task| task.from(cut)));
    Some(heads)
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
        state::is_wiped(&self.state.keys) && self.encryption.is_wiped() && self.decryption.is_wiped()
    }
}
