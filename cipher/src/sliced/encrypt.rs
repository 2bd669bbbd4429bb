//! CBC encryption of up to 256 pieces of packets, each in a lane of its own from start to end.
//!
//! Every lane moves 16 bytes in a step. A piece's last bytes go through a staging place, and then its lane idles.
#![allow(unsafe_code)]

use std::arch::x86_64::{
    _mm_cmpeq_epi8, _mm_loadu_si128, _mm_movemask_epi8, _mm_set_epi64x, _mm_set1_epi8, _mm_storeu_si128,
};
use std::hint::select_unpredictable;

use super::plane::Plane;
use super::state::{self, State};
use super::transpose::{self, GROUP, GROUPS, Halfway};
use super::{BLOCK, rounds};
use crate::Direction;
use crate::prefetch::prefetch_far;
use crate::tasks::Task;

const STEP: usize = 2 * BLOCK;
/// The most bytes in a piece.
pub(super) const LONGEST: usize = 2048;
/// How far ahead of a lane its bytes are fetched.
const AHEAD: usize = 112;
/// In place of a last step.
const NEVER: u8 = u8::MAX;

#[repr(C, align(64))]
pub(super) struct Encryption {
    /// First each lane's key and IV, and later its last bytes.
    staged: [[[u8; STEP]; GROUP]; GROUPS],
    /// What idle lanes read and write.
    idle: [u8; LONGEST + STEP],
    /// Where each lane's bytes would be at the first step.
    places: [[*mut u8; GROUP]; GROUPS],
    /// The step at which each lane has less than 16 bytes left.
    last_steps: [[u8; GROUP]; GROUPS],
    /// Each group's longest piece.
    longest: [usize; GROUPS],
}

impl Encryption {
    /// A residual is XORed with the encryption of the chain value.
    ///
    /// # Safety
    /// There must be 1 to 256 valid pieces, apart from each other, of 1 to [`LONGEST`] bytes. The processor must have `P`'s features.
    #[inline(always)]
    pub(super) unsafe fn run<P: Plane>(&mut self, state: &mut State<P>, pieces: &[Task]) {
        // SAFETY: the caller's promise. A lane's place leads to its piece while 16 bytes are left, and then to memory here.
        unsafe {
            let longest = self.begin(state, pieces);
            let State { keys, blocks, spare, halfway } = state;
            for step in 0..longest.div_ceil(STEP) {
                let left = longest - step * STEP;
                if left < BLOCK {
                    // Residuals go in as zeros, which need no transposition.
                    for (places, staged) in self.places.iter_mut().zip(&mut self.staged) {
                        *places = sixteen!(L => staged[L].as_mut_ptr().wrapping_sub(step * STEP));
                    }
                    blocks[0] = blocks[1];
                } else {
                    for group in 0..GROUPS {
                        self.load(halfway, pieces, group, step);
                    }
                    transpose::to_planes::<P, true>(halfway, blocks);
                }
                for block in 0..left.div_ceil(BLOCK).min(2) {
                    if let ([first, second], 1) = (&mut *blocks, block) {
                        let pairs = second.as_flattened_mut().iter_mut().zip(first.as_flattened());
                        for (plane, &chain) in pairs {
                            *plane = plane.xor(chain);
                        }
                    }
                    // The processor cannot follow this many streams. In four steps, every lane gets its turn.
                    let places = &self.places.as_flattened().as_chunks().0[(2 * step + block) % 8];
                    let ahead = (step * STEP + AHEAD).min(longest - 1);
                    rounds::cipher(
                        Direction::Encrypt,
                        (&mut blocks[block % 2], spare),
                        keys,
                        (places, ahead),
                    );
                }
                transpose::from_planes(halfway, blocks);
                for group in 0..GROUPS {
                    self.store(halfway, pieces, group, step);
                }
            }
        }
    }

    pub(super) fn wipe(&mut self) {
        // SAFETY: they are bytes.
        unsafe { state::wipe(&mut self.staged) }
    }

    #[cfg(test)]
    pub(super) fn is_wiped(&self) -> bool {
        state::is_wiped(&self.staged)
    }

    /// Takes the keys, leaves the IVs as the second block, and returns the longest piece's length.
    #[inline(always)]
    unsafe fn begin<P: Plane>(&mut self, state: &mut State<P>, pieces: &[Task]) -> usize {
        self.longest.fill(0);
        self.last_steps.fill([NEVER; GROUP]);
        self.places.as_flattened_mut()[pieces.len()..].fill(self.idle.as_mut_ptr());
        for (group, pieces) in pieces.chunks(GROUP).enumerate().take(GROUPS) {
            let mut longest = 0;
            for (lane, piece) in pieces.iter().enumerate().take(GROUP) {
                prefetch_far(piece.data);
                // SAFETY: a valid piece has a key and an IV.
                let start = unsafe { [(*piece.key).des_key, piece.iv.cast::<[u8; BLOCK]>().read()] };
                self.staged[group][lane].copy_from_slice(start.as_flattened());
                (self.places[group][lane], self.last_steps[group][lane]) =
                    (piece.data, (piece.len / STEP) as u8);
                longest = piece.len.max(longest);
            }
            self.longest[group] = longest;
        }
        // SAFETY: the caller's promise, and each staging place has 16 bytes.
        unsafe {
            for (group, staged) in self.staged.iter().enumerate() {
                let lanes = eight!(L => P::load(staged[2 * L..].as_ptr().cast()));
                transpose::put(&mut state.halfway, group, lanes);
            }
            transpose::to_planes::<P, false>(&state.halfway, &mut state.blocks);
        }
        rounds::arrange(&mut state.keys, &state.blocks[0]);
        self.longest.iter().fold(0, |most, &len| most.max(len))
    }

    /// A residual goes in as zeros, so that in CBC it comes out as its pad.
    #[inline(always)]
    unsafe fn load<P: Plane>(
        &mut self,
        halfway: &mut Halfway<P>,
        pieces: &[Task],
        group: usize,
        step: usize,
    ) {
        let offset = step * STEP;
        if offset >= self.longest[group] {
            return;
        }
        // SAFETY: the caller's promise. A piece's last whole block is read only if it has one.
        unsafe {
            for lane in self.ending(group, step) {
                let (piece, staged) = (&pieces[GROUP * group + lane], self.staged[group][lane].as_mut_ptr());
                let block = select_unpredictable(
                    piece.len & BLOCK != 0,
                    piece.data.wrapping_add(offset).cast_const(),
                    const { &[0; BLOCK] }.as_ptr(),
                );
                // One store, which the load of 16 bytes need not wait for.
                _mm_storeu_si128(staged.cast(), _mm_set_epi64x(0, block.cast::<i64>().read_unaligned()));
                self.places[group][lane] = staged.wrapping_sub(offset);
            }
            let at = |lane: usize| self.places[group][lane].wrapping_add(offset).cast_const();
            transpose::put(halfway, group, eight!(L => P::gather([at(2 * L), at(2 * L + 1)])));
        }
    }

    #[inline(always)]
    unsafe fn store<P: Plane>(&mut self, halfway: &Halfway<P>, pieces: &[Task], group: usize, step: usize) {
        let offset = step * STEP;
        if offset >= self.longest[group] {
            return;
        }
        // SAFETY: the caller's promise, and what a lane has staged is its piece's last bytes.
        unsafe {
            let lanes = transpose::take(halfway, group);
            let at = |lane: usize| self.places[group][lane].wrapping_add(offset);
            eight!(L => lanes[L].scatter([at(2 * L), at(2 * L + 1)]));
            for lane in self.ending(group, step) {
                // By the pointer that wrote them. A read by way of `self` could be moved before that write.
                let staged = self.places[group][lane].wrapping_add(offset);
                finish(&pieces[GROUP * group + lane], &mut *staged.cast());
                self.places[group][lane] = self.idle.as_mut_ptr();
            }
        }
    }

    /// The lanes of a group whose last step this is.
    #[inline(always)]
    fn ending(&self, group: usize, step: usize) -> impl Iterator<Item = usize> + use<> {
        // SAFETY: a group has 16 lanes, and every x86-64 processor has SSE2.
        let mut lanes = unsafe {
            let last_steps = _mm_loadu_si128(self.last_steps[group].as_ptr().cast());
            _mm_movemask_epi8(_mm_cmpeq_epi8(last_steps, _mm_set1_epi8(step as i8)))
        };
        std::iter::from_fn(move || {
            let lane = (lanes != 0).then(|| lanes.trailing_zeros() as usize % GROUP);
            lanes &= lanes - 1;
            lane
        })
    }
}

/// Writes a piece's last whole block, if it was staged, and pads the residual.
///
/// # Safety
/// The piece must be valid.
#[inline(always)]
unsafe fn finish(&Task { data, len, .. }: &Task, staged: &mut [u8; STEP]) {
    let [block, pad] = [0, len & BLOCK].map(|at| u64::from_le_bytes(staged.as_chunks().0[at / BLOCK]));
    // SAFETY: the caller's promise, and each access lies within `len`.
    unsafe {
        if len < BLOCK {
            let (mut at, mut pad) = (data, pad);
            if len & 4 != 0 {
                at.cast::<u32>().write_unaligned(at.cast::<u32>().read_unaligned() ^ pad as u32);
                (at, pad) = (at.add(4), pad >> 32);
            }
            return (0..len % 4).for_each(|byte| *at.add(byte) ^= (pad >> (8 * byte)) as u8);
        }
        let last = data.add(len - BLOCK).cast::<u64>();
        last.write_unaligned(last.read_unaligned() ^ pad << 8 << (56 - 8 * (len % BLOCK)));
        let place = select_unpredictable(len & BLOCK != 0, data.add(len / STEP * STEP), staged.as_mut_ptr());
        place.cast::<u64>().write_unaligned(block);
    }
}
