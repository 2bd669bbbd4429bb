//! CBC decryption. No block waits for another, so packets are cut into slots of 64 bytes, and any 64 slots fill the lanes.
//!
//! A packet is taken from its end, so that the block before each slot is still ciphertext.
#![allow(unsafe_code)]

use super::plane::Plane;
use super::state::{self, State};
use super::transpose::{self, GROUPS};
use super::{BLOCK, rounds};
use crate::Direction;
use crate::tasks::Task;

/// The bytes of one vector, and so the shortest task.
const UNIT: usize = 32;
/// The bytes under one key.
const SLOT: usize = 2 * UNIT;
const SLOTS: usize = 4 * GROUPS;

#[repr(C, align(64))]
pub(super) struct Decryption {
    keys: [[[u8; BLOCK]; 4]; GROUPS],
    /// Each unit of ciphertext, after the block that comes before it.
    units: [[[u8; BLOCK + UNIT]; 8]; GROUPS],
    places: [[*mut u8; 8]; GROUPS],
    /// What idle slots write.
    idle: [u8; UNIT],
}

impl Decryption {
    /// Empties every task that has a unit. Even for one slot, a step is no slower than a lane kernel's eight blocks in a row.
    ///
    /// # Safety
    /// The tasks must be valid, apart from each other, and whole blocks. The processor must have `P`'s features.
    #[inline(always)]
    pub(super) unsafe fn run<P: Plane>(&mut self, state: &mut State<P>, mut tasks: &mut [Task]) {
        let slots_of = |task: &Task| if task.len < UNIT { 0 } else { task.len.div_ceil(SLOT) };
        let mut left: usize = tasks.iter().map(slots_of).sum();
        while left > 0 {
            let mut filled = 0;
            while let [task, ..] = tasks {
                let slots = slots_of(task);
                let taken = slots.min(SLOTS - filled);
                // A short last slot overlaps the one before it, so neither may be written until both have been read.
                if taken < slots.min(2) {
                    break;
                }
                // SAFETY: the caller's promise, and there is room.
                unsafe { self.fill(filled, task, slots - taken..slots) };
                filled += taken;
                if taken > 0 {
                    task.len = (slots - taken) * SLOT;
                }
                if taken < slots {
                    break;
                }
                tasks.split_off_first_mut();
            }
            self.places.as_flattened_mut()[2 * filled..].fill(self.idle.as_mut_ptr());
            // SAFETY: the caller's promise, and every place has a unit.
            unsafe { self.step(state) };
            left -= filled;
        }
    }

    pub(super) fn wipe(&mut self) {
        // SAFETY: they are bytes.
        unsafe { state::wipe(&mut self.keys) }
    }

    #[cfg(test)]
    pub(super) fn is_wiped(&self) -> bool {
        state::is_wiped(&self.keys)
    }

    /// Copies some of a task's slots to ours, from `first` on. A unit that would pass the task's end is moved back.
    #[inline(always)]
    unsafe fn fill(&mut self, first: usize, task: &Task, slots: std::ops::Range<usize>) {
        let Task { key, iv, data, len } = *task;
        let keys = &mut self.keys.as_flattened_mut()[first..][..slots.len()];
        let units = self.units.as_flattened_mut().as_chunks_mut::<2>().0[first..].iter_mut();
        let places = self.places.as_flattened_mut().as_chunks_mut::<2>().0[first..].iter_mut();
        // SAFETY: a valid task has a key and an IV, and one with any slots has a unit.
        unsafe {
            keys.fill((*key).des_key);
            for ((units, places), slot) in units.zip(places).zip(slots) {
                eight!(U => {
                    let offset = (SLOT * slot + UNIT * U).min(len - UNIT);
                    places[U] = data.add(offset);
                    let before = if offset == 0 { iv } else { places[U].sub(BLOCK) };
                    before.copy_to_nonoverlapping(units[U].as_mut_ptr(), BLOCK);
                    places[U].copy_to_nonoverlapping(units[U][BLOCK..].as_mut_ptr(), UNIT);
                }; 0 1);
            }
        }
    }

    #[inline(always)]
    unsafe fn step<P: Plane>(&mut self, state: &mut State<P>) {
        let State { keys, blocks, spare, halfway } = state;
        // SAFETY: the caller's promise.
        unsafe {
            transpose::spread(&self.keys, halfway, &mut blocks[0]);
            rounds::arrange(keys, &blocks[0]);
            for (group, units) in self.units.iter().enumerate() {
                transpose::put(halfway, group, eight!(U => P::load(units[U][BLOCK..].as_ptr())));
            }
            transpose::to_planes::<P, false>(halfway, blocks);
            for (block, places) in blocks.iter_mut().zip(self.places.as_flattened().as_chunks().0) {
                rounds::cipher(Direction::Decrypt, (block, spare), keys, (places, 0));
            }
            transpose::from_planes(halfway, blocks);
            for (group, (units, places)) in self.units.iter().zip(&self.places).enumerate() {
                let lanes = transpose::take(halfway, group);
                eight!(U => lanes[U].xor(P::load(units[U].as_ptr())).store(places[U]));
            }
        }
    }
}
