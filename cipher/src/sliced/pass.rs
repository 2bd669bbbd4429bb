//! One pass of CBC over up to 256 pieces of packets, each in a lane of its own from start to end.
//!
//! Every lane moves 16 bytes in a step. A piece's last bytes go through a staging place, and then its lane idles.
#![allow(unsafe_code)]

use zeroize::Zeroize;

use super::plane::Plane;
use super::rounds::{self, Block, Half, Keys};
use super::transpose::{self, GROUP, GROUPS, Halfway};
use crate::des_standard::ROTATIONS;
use crate::prefetch::prefetch_far;
use crate::tasks::Task;

pub(crate) const LANES: usize = GROUPS * GROUP;
pub(super) const BLOCK: usize = 8;
pub(super) const STEP: usize = 2 * BLOCK;
/// The most bytes in a piece.
pub(super) const LONGEST: usize = 2048;
const NO_LANE: u16 = u16::MAX;

#[repr(C, align(64))]
pub(super) struct Pass<P> {
    keys: Keys<P>,
    /// Steps take the first two by turns, so that the last step's blocks are still there to chain from.
    blocks: [[Block<P>; 2]; 3],
    halfway: Halfway<P>,
    /// First each lane's IV and key, and later its last bytes.
    staged: [[u8; STEP]; LANES],
    /// What idle lanes read and write.
    idle: [u8; LONGEST],
    /// Where each lane's bytes would be at the first step.
    places: [*mut u8; LANES],
    /// For each step, a list of the lanes that have less than 16 bytes left.
    ending: [u16; LONGEST / STEP + 1],
    next_ending: [u16; LANES],
    /// Each group's longest piece.
    longest: [usize; GROUPS],
}

impl<P: Plane> Pass<P> {
    pub(super) fn new() -> Box<Self> {
        // SAFETY: any bytes are a plane, and the rest is numbers and raw pointers.
        unsafe { Box::new_zeroed().assume_init() }
    }

    /// Ciphers each piece. A residual is XORed with the encryption of the chain value.
    ///
    /// # Safety
    /// There must be 1 to [`LANES`] valid pieces, apart from each other, of 1 to [`LONGEST`] bytes; whole blocks if they are
    /// decrypted. Every IV is read before anything is written. The processor must have `P`'s features.
    #[inline(always)]
    pub(super) unsafe fn run(&mut self, encrypts: bool, pieces: &[Task]) {
        // SAFETY: the caller's promise. A lane's place leads to its piece while 16 bytes are left, and then to memory here.
        unsafe {
            let longest = self.begin(pieces);
            for step in 0..longest.div_ceil(STEP) {
                let offset = step * STEP;
                self.stage(pieces, step);
                self.load(offset);
                transpose::to_planes(&self.halfway, &mut self.blocks[step % 2]);
                let output = self.cipher(encrypts, step, if longest - offset > BLOCK { 2 } else { 1 });
                transpose::from_planes(&mut self.halfway, &self.blocks[output]);
                for (group, places) in self.places.as_chunks().0.iter().enumerate() {
                    if offset < self.longest[group] {
                        transpose::store(&self.halfway, group, places, offset);
                    }
                }
                self.finish(pieces, step);
            }
        }
    }

    /// The other planes that held keys have since held data.
    pub(super) fn wipe(&mut self) {
        // SAFETY: any bytes are a plane, and these fields are whole vectors, suitably aligned.
        let fields = unsafe { [self.keys.align_to_mut().1, self.staged.align_to_mut().1] };
        fields.into_iter().flatten().for_each(<std::arch::x86_64::__m128i>::zeroize);
    }

    #[cfg(test)]
    pub(super) fn is_wiped(&self) -> bool {
        // SAFETY: a plane is plain bytes.
        let keys: &[u8] = unsafe { self.keys.align_to().1 };
        keys.iter().chain(self.staged.as_flattened()).all(|&byte| byte == 0)
    }

    /// Takes the keys and IVs, and returns the longest piece's length.
    #[inline(always)]
    unsafe fn begin(&mut self, pieces: &[Task]) -> usize {
        self.ending.fill(NO_LANE);
        self.longest.fill(0);
        for (lane, piece) in pieces.iter().enumerate().take(LANES) {
            prefetch_far(piece.data);
            // SAFETY: a valid piece has an IV and a key.
            let start = unsafe { [piece.iv.cast::<[u8; BLOCK]>().read(), (*piece.key).des_key] };
            self.staged[lane].copy_from_slice(start.as_flattened());
            self.next_ending[lane] = std::mem::replace(&mut self.ending[piece.len / STEP], lane as u16);
        }
        for (longest, group) in self.longest.iter_mut().zip(pieces.chunks(GROUP)) {
            *longest = group.iter().fold(0, |most, piece| most.max(piece.len));
        }
        self.places.iter_mut().zip(&mut self.staged).for_each(|(place, staged)| *place = staged.as_mut_ptr());
        // SAFETY: each place is a staging place.
        unsafe {
            self.load(0);
            transpose::to_planes(&self.halfway, &mut self.blocks[0]);
        }
        let [[ivs, keys], before, _] = &mut self.blocks;
        rounds::arrange(&mut self.keys, keys);
        before[1] = *ivs;
        self.places[pieces.len()..].fill(self.idle.as_mut_ptr());
        self.places.iter_mut().zip(pieces).for_each(|(place, piece)| *place = piece.data);
        self.longest.iter().fold(0, |most, &len| most.max(len))
    }

    #[inline(always)]
    unsafe fn load(&mut self, offset: usize) {
        for (group, places) in self.places.as_chunks().0.iter().enumerate() {
            if offset < self.longest[group] {
                // SAFETY: the caller's promise that each place has 16 bytes there.
                unsafe { transpose::load(&mut self.halfway, group, places, offset) };
            }
        }
    }

    /// A residual goes in as zeros, so that in CBC it comes out as its pad.
    #[inline(always)]
    unsafe fn stage(&mut self, pieces: &[Task], step: usize) {
        let mut lane = usize::from(self.ending[step]);
        while let Some(piece) = pieces.get(lane) {
            let staged = &mut self.staged[lane];
            *staged = [0; STEP];
            if piece.len & BLOCK != 0 {
                // SAFETY: the piece has one more whole block.
                unsafe { piece.data.add(step * STEP).copy_to_nonoverlapping(staged.as_mut_ptr(), BLOCK) };
            }
            self.places[lane] = staged.as_mut_ptr().wrapping_sub(step * STEP);
            lane = self.next_ending[lane].into();
        }
    }

    /// Writes back what [`Self::stage`] took.
    #[inline(always)]
    unsafe fn finish(&mut self, pieces: &[Task], step: usize) {
        let mut lane = usize::from(self.ending[step]);
        while let Some(piece) = pieces.get(lane) {
            // SAFETY: these are the piece's last bytes.
            let mut rest =
                unsafe { std::slice::from_raw_parts_mut(piece.data.add(step * STEP), piece.len % STEP) };
            let mut staged = &self.staged[lane][..];
            if let Some(block) = rest.split_off_mut(..BLOCK) {
                block.copy_from_slice(staged.split_off(..BLOCK).unwrap_or_default());
            }
            eight!(SHIFT => if let Some((bytes, pad)) = rest.split_off_mut(..4 >> SHIFT).and_then(|bytes| Some((bytes, staged.split_off(..4 >> SHIFT)?))) {
                bytes.iter_mut().zip(pad).for_each(|(byte, pad)| *byte ^= pad);
            }; 0 1 2);
            self.places[lane] = self.idle.as_mut_ptr();
            lane = self.next_ending[lane].into();
        }
    }

    /// Returns which pair of blocks has the result, with its halves swapped.
    #[inline(always)]
    unsafe fn cipher(&mut self, encrypts: bool, step: usize, count: usize) -> usize {
        let (blocks, output) =
            (self.blocks.as_mut_ptr().cast::<Block<P>>(), if encrypts { step % 2 } else { 2 });
        for block in 0..count {
            let place = 2 * (step % 2) + block;
            // SAFETY: all three are among the six blocks, and `chain` is neither of the others.
            unsafe {
                let (input, result) =
                    (blocks.add(place).cast::<Half<P>>(), blocks.add(2 * output + block).cast::<Half<P>>());
                let chain = &*blocks.add((place + 3) % 4);
                if encrypts {
                    // Only the IV does not have its halves swapped.
                    mix(&mut *input.cast(), chain, usize::from(step + block > 0));
                }
                // Hidden from the optimizer, which would otherwise make several copies of the round.
                for round in 0..std::hint::black_box(16) {
                    // The processor cannot follow this many streams. In four steps, every lane gets its turn.
                    let lanes =
                        &self.places.as_chunks::<2>().0[(32 * step + 16 * block + round) % (LANES / 2)];
                    lanes.iter().for_each(|place| prefetch_far(place.wrapping_add(step * STEP + 112)));
                    let key = self.keys.as_ptr().add(ROTATIONS[if encrypts { round } else { 15 - round }]);
                    let (old, other) =
                        (if round < 2 { input } else { result }, if round < 1 { input } else { result });
                    rounds::round(result.add(round % 2), old.add(round % 2), other.add(1 - round % 2), key);
                }
                if !encrypts {
                    mix(&mut *result.cast(), chain, 1);
                }
            }
        }
        output
    }
}

/// XORs in `chain`, whose halves are swapped if `swap` is 1.
#[inline(always)]
unsafe fn mix<P: Plane>(block: &mut Block<P>, chain: &Block<P>, swap: usize) {
    for (half, planes) in block.iter_mut().enumerate() {
        for (plane, &other) in planes.iter_mut().zip(&chain[half ^ swap]) {
            // SAFETY: the caller's promise of `P`'s features.
            *plane = unsafe { plane.xor(other) };
        }
    }
}
