//! Spreads packets of any lengths over a kernel's lanes, so that all lanes finish together.
//!
//! Packets are laid end to end and the line is cut into equal lanes (McNaughton's rule). A packet that is cut
//! runs its head at the start of one lane and its tail at the end of another. No lane is shorter than the
//! longest packet, so the head has finished by the time that the tail needs its last block as an IV.
#![allow(unsafe_code)]

use std::arch::x86_64::*;

use super::{Direction, Schedule};
use crate::tables::prefetch;

/// The bytes that each lane ciphers in one step.
pub(super) const CHUNK: usize = 64;
/// Marks a lane that has run out of work.
const IDLE: u32 = u32::MAX;

/// A packet, or a run of whole chunks from one.
#[derive(Clone, Copy)]
pub(super) struct Task {
    pub(super) key: *const Schedule,
    pub(super) iv: *const u8,
    pub(super) data: *mut u8,
    pub(super) len: usize,
}

/// CBC on `N` lanes. Both methods need the AVX-512 kernel's processor features.
pub(super) trait LaneCipher<const N: usize> {
    const BLOCK: usize;
    const DIRECTION: Direction;

    /// Gives a lane a new key and chain value.
    ///
    /// # Safety
    /// `iv` must have a block to read, and `key` must stay valid through every later step.
    unsafe fn start(&mut self, lane: usize, key: *const Schedule, iv: *const u8);

    /// Ciphers at least the first `blocks` blocks of each lane's chunk, and may spoil the rest of it.
    ///
    /// # Safety
    /// Each cursor must have a whole chunk to read and write.
    unsafe fn step(&mut self, cursors: &[*mut u8; N], blocks: usize);
}

#[derive(Clone, Copy)]
#[repr(align(64))]
struct Chunk([u8; CHUNK]);

/// The work of `N` lanes.
pub(super) struct Lanes<const N: usize> {
    /// Every lane's pieces, lane after lane.
    pieces: Vec<Task>,
    /// Where each lane's next piece is, and where its pieces end.
    next: [usize; N],
    end: [usize; N],
    /// Chain values that decryption in place would overwrite before they are used.
    saved_ivs: [[u8; 16]; N],
    cursors: [*mut u8; N],
    strides: [usize; N],
    steps_left: [u32; N],
    blocks: [u8; N],
    /// The piece's last, partial chunk. It is ciphered in `scratch`, so that steps need no masks.
    tails: [(*mut u8, usize); N],
    scratch: [Chunk; N],
}

impl<const N: usize> Lanes<N> {
    pub(super) fn new(max_tasks: usize) -> Self {
        Self {
            pieces: Vec::with_capacity(max_tasks + N),
            next: [0; N],
            end: [0; N],
            saved_ivs: [[0; 16]; N],
            cursors: [std::ptr::null_mut(); N],
            strides: [0; N],
            steps_left: [0; N],
            blocks: [0; N],
            tails: [(std::ptr::null_mut(), 0); N],
            scratch: [Chunk([0; CHUNK]); N],
        }
    }

    /// Ciphers every task.
    ///
    /// # Safety
    /// The tasks must be valid, not empty and apart from each other; whole blocks if they are decrypted.
    #[target_feature(enable = "avx512f,avx512bw,avx512vl,avx512vbmi,gfni,vaes,aes,bmi2")]
    pub(super) unsafe fn run<C: LaneCipher<N>>(&mut self, cipher: &mut C, tasks: &[Task]) {
        // SAFETY: the caller's promise covers the pieces, which only divide the tasks.
        unsafe { self.plan::<C>(tasks) };
        self.tails.fill((std::ptr::null_mut(), 0));
        self.strides.fill(CHUNK);
        let mut due = u64::MAX >> (64 - N);
        loop {
            while due != 0 {
                // SAFETY: as above.
                unsafe { self.refill(cipher, due.trailing_zeros() as usize % N) };
                due &= due - 1;
            }
            let steps = self.steps_left.iter().fold(IDLE, |least, &left| least.min(left));
            let blocks = self.blocks.iter().fold(0, |most, &blocks| most.max(blocks));
            if blocks == 0 {
                return;
            }
            for _ in 0..steps {
                // The processor cannot follow this many streams by itself.
                self.cursors.iter().for_each(|cursor| prefetch(cursor.wrapping_add(2 * CHUNK - 1)));

                // SAFETY: each cursor is in scratch, or has `steps` or more whole chunks of its piece ahead.
                unsafe { cipher.step(&self.cursors, blocks.into()) };
                for (cursor, stride) in self.cursors.iter_mut().zip(self.strides) {
                    *cursor = cursor.wrapping_add(stride);
                }
            }
            for (group, lanes) in self.steps_left.as_chunks_mut::<16>().0.iter_mut().enumerate() {
                lanes.iter_mut().for_each(|left| *left -= steps);
                // SAFETY: sixteen 32-bit counts are one vector.
                let left = unsafe { _mm512_loadu_si512(lanes.as_ptr().cast()) };
                due |= u64::from(_mm512_testn_epi32_mask(left, left)) << (16 * group);
            }
        }
    }

    #[inline(always)]
    unsafe fn plan<C: LaneCipher<N>>(&mut self, tasks: &[Task]) {
        let chunks = |task: &Task| task.len.div_ceil(CHUNK);
        let mut capacity = tasks.iter().map(chunks).sum::<usize>().div_ceil(N);
        if C::DIRECTION == Direction::Encrypt {
            capacity = tasks.iter().map(chunks).fold(capacity, usize::max);
        }
        self.pieces.clear();
        let (mut lane, mut room) = (0, capacity);
        for mut task in tasks.iter().copied() {
            while chunks(&task) > room {
                if room > 0 {
                    let head_len = (chunks(&task) - room) * CHUNK;
                    let data = task.data.wrapping_add(head_len);
                    let mut iv = data.wrapping_sub(C::BLOCK).cast_const();
                    if C::DIRECTION == Direction::Decrypt {
                        // SAFETY: the block before the cut is inside the task.
                        unsafe { iv.copy_to_nonoverlapping(self.saved_ivs[lane].as_mut_ptr(), C::BLOCK) };
                        iv = (&raw const self.saved_ivs[lane]).cast();
                    }
                    self.pieces.push(Task { key: task.key, iv, data, len: task.len - head_len });
                    task.len = head_len;
                }
                self.end[lane] = self.pieces.len();
                (lane, room) = (lane + 1, capacity);
            }
            room -= chunks(&task);
            self.pieces.push(task);
        }
        self.end[lane..].fill(self.pieces.len());
        self.next[0] = 0;
        self.next[1..].copy_from_slice(&self.end[..N - 1]);
    }

    /// Moves a lane on: from whole chunks to its tail, from there to its next piece, and at last to idle.
    #[inline(always)]
    unsafe fn refill<C: LaneCipher<N>>(&mut self, cipher: &mut C, lane: usize) {
        let scratch = (&raw mut self.scratch[lane].0).cast::<u8>();
        let masks = |len: usize| ((1_u64 << len) - 1, (1_u64 << (len - len % C::BLOCK)) - 1);
        if self.strides[lane] == 0 {
            let (tail, len) = std::mem::replace(&mut self.tails[lane], (std::ptr::null_mut(), 0));
            let (all, whole) = masks(len);
            // SAFETY: the masks keep to the tail's own bytes.
            unsafe {
                // The residual went in as zeros, so it came out as the pad.
                let residual = _mm512_maskz_loadu_epi8(all & !whole, tail.cast());
                _mm512_mask_storeu_epi8(tail.cast(), all, _mm512_xor_si512(residual, *scratch.cast()));
            }
        }
        if self.tails[lane].1 == 0 {
            if self.next[lane] == self.end[lane] {
                (self.cursors[lane], self.strides[lane]) = (scratch, 0);
                (self.steps_left[lane], self.blocks[lane]) = (IDLE, 0);
                return;
            }
            let piece = self.pieces[self.next[lane]];
            self.next[lane] += 1;
            // SAFETY: the piece is valid for the whole run.
            unsafe { cipher.start(lane, piece.key, piece.iv) };
            self.tails[lane] = (piece.data.wrapping_add(piece.len / CHUNK * CHUNK), piece.len % CHUNK);
            if piece.len >= CHUNK {
                (self.cursors[lane], self.strides[lane]) = (piece.data, CHUNK);
                (self.steps_left[lane], self.blocks[lane]) =
                    ((piece.len / CHUNK) as u32, (CHUNK / C::BLOCK) as u8);
                return;
            }
        }
        let (tail, len) = self.tails[lane];
        // SAFETY: the mask keeps to the tail's own bytes, and scratch is an aligned chunk.
        unsafe { *scratch.cast() = _mm512_maskz_loadu_epi8(masks(len).1, tail.cast()) };
        (self.cursors[lane], self.strides[lane]) = (scratch, 0);
        (self.steps_left[lane], self.blocks[lane]) = (1, len.div_ceil(C::BLOCK) as u8);
    }
}

/// Sixteen bytes from each of four places, side by side.
///
/// # Safety
/// Each place must have sixteen bytes at `offset`.
#[inline]
#[target_feature(enable = "avx512f")]
pub(super) unsafe fn gather(places: [*const u8; 4], offset: usize) -> __m512i {
    // SAFETY: the caller's promise.
    let load = |which: usize| unsafe { _mm_loadu_si128(places[which].add(offset).cast()) };
    let two = _mm512_inserti32x4::<1>(_mm512_castsi128_si512(load(0)), load(1));
    _mm512_inserti32x4::<3>(_mm512_inserti32x4::<2>(two, load(2)), load(3))
}

/// The inverse of [`gather`].
///
/// # Safety
/// Each place must have sixteen writable bytes at `offset`.
#[inline]
#[target_feature(enable = "avx512f")]
pub(super) unsafe fn scatter(places: [*mut u8; 4], offset: usize, bytes: __m512i) {
    // SAFETY: the caller's promise.
    let store = |which: usize, part| unsafe { _mm_storeu_si128(places[which].add(offset).cast(), part) };
    store(0, _mm512_castsi512_si128(bytes));
    store(1, _mm512_extracti32x4_epi32::<1>(bytes));
    store(2, _mm512_extracti32x4_epi32::<2>(bytes));
    store(3, _mm512_extracti32x4_epi32::<3>(bytes));
}
