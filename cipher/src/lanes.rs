//! Spreads packets of any lengths over a kernel's lanes, so that all lanes finish together.
//!
//! Packets of one length go in rows, since lanes that start together load their keys together. The rest are laid
//! end to end and the line is cut into equal lanes (McNaughton's rule). A packet that is cut runs its head at the
//! start of one lane and its tail at the end of another. No lane is shorter than the longest packet, so the head
//! has finished by the time that the tail needs its last block as an IV.
#![allow(unsafe_code)]

use super::tasks::{CHUNK, MAX_TASKS, Task};
use super::{Direction, Schedule};
use crate::prefetch::prefetch;

/// CBC on `N` lanes, of which there are at most 64. Both methods need their kernel's processor features.
pub(super) trait LaneCipher<const N: usize> {
    const BLOCK: usize;
    const DIRECTION: Direction;

    /// Gives a lane a new key and chain value.
    ///
    /// # Safety
    /// `iv` must have a block to read, and `key` must stay valid through every later step.
    unsafe fn start(&mut self, lane: usize, key: *const Schedule, iv: *const u8);

    /// Ciphers up to a chunk at each cursor. A residual is XORed with the encryption of the chain value.
    ///
    /// # Safety
    /// Each cursor must have its length to read and write.
    unsafe fn step(&mut self, chunks: &Chunks<N>);
}

/// What each lane ciphers in one step.
pub(super) struct Chunks<const N: usize> {
    pub(super) cursors: [*mut u8; N],
    pub(super) lens: [u8; N],
    pub(super) longest: usize,
}

/// The work of `N` lanes.
pub(super) struct Lanes<const N: usize> {
    /// Every lane's pieces, lane after lane.
    pieces: Vec<Task>,
    /// Where each lane's next piece is, and where its pieces end.
    next: [usize; N],
    end: [usize; N],
    /// Chain values that decryption in place would overwrite before they are used.
    saved_ivs: [[u8; 16]; N],
    bytes_left: [usize; N],
    chunks: Chunks<N>,
}

impl<const N: usize> Lanes<N> {
    pub(super) fn new() -> Self {
        Self {
            pieces: Vec::with_capacity(MAX_TASKS + N),
            next: [0; N],
            end: [0; N],
            saved_ivs: [[0; 16]; N],
            bytes_left: [0; N],
            chunks: Chunks { cursors: [std::ptr::null_mut(); N], lens: [0; N], longest: 0 },
        }
    }

    /// Ciphers every task. It is fastest if the longest come first.
    ///
    /// # Safety
    /// The tasks must be valid, not empty and apart from each other; whole blocks if they are decrypted.
    #[inline(always)]
    pub(super) unsafe fn run<C: LaneCipher<N>>(&mut self, cipher: &mut C, mut tasks: &[Task]) {
        let mut total: usize = tasks.iter().map(Task::chunks).sum();
        while let Some((row, rest)) = tasks.split_first_chunk::<N>() {
            let left = total - row.iter().map(Task::chunks).sum::<usize>();
            let shortest_lane =
                rest.first().filter(|_| C::DIRECTION == Direction::Encrypt).map_or(0, Task::chunks);
            // A row must not leave too little to fill the lanes.
            if row[0].chunks() != row[N - 1].chunks() || shortest_lane > left.div_ceil(N) {
                break;
            }
            // SAFETY: the caller's promise.
            unsafe { self.run_row(cipher, row) };
            (tasks, total) = (rest, left);
        }
        let Some(first) = tasks.first() else { return };
        // A masked access to an unmapped page is slow, so idle lanes point at something.
        self.chunks.cursors.fill(first.data);
        // SAFETY: the caller's promise covers the pieces, which only divide the tasks.
        unsafe {
            if C::DIRECTION == Direction::Encrypt && tasks.len() <= N {
                // The longest sets the time anyway, and with a lane each the keys are loaded only once.
                return self.run_row(cipher, tasks);
            }
            self.plan::<C>(tasks, total);
            let mut due = Some(u64::MAX >> (64 - N));
            while let Some(mut lanes) = due {
                while lanes != 0 {
                    let lane = lanes.trailing_zeros() as usize % N;
                    if self.next[lane] < self.end[lane] {
                        let piece = self.pieces[self.next[lane]];
                        self.next[lane] += 1;
                        self.start(cipher, lane, &piece);
                    }
                    lanes &= lanes - 1;
                }
                due = self.step(cipher);
            }
        }
    }

    #[inline(always)]
    unsafe fn run_row<C: LaneCipher<N>>(&mut self, cipher: &mut C, row: &[Task]) {
        // SAFETY: the caller's promise, and there is a lane for each task.
        unsafe {
            row.iter().enumerate().for_each(|(lane, task)| self.start(cipher, lane, task));
            while self.step(cipher).is_some() {}
        }
    }

    #[inline(always)]
    unsafe fn start<C: LaneCipher<N>>(&mut self, cipher: &mut C, lane: usize, piece: &Task) {
        (self.chunks.cursors[lane], self.bytes_left[lane]) = (piece.data, piece.len);
        // SAFETY: the piece is valid for the whole run.
        unsafe { cipher.start(lane, piece.key, piece.iv) };
    }

    /// Returns one bit for each lane that has just finished its piece, or `None` if all were idle.
    #[inline(always)]
    unsafe fn step<C: LaneCipher<N>>(&mut self, cipher: &mut C) -> Option<u64> {
        let (chunks, mut due) = (&mut self.chunks, 0);
        for lane in 0..N {
            chunks.lens[lane] = self.bytes_left[lane].min(CHUNK) as u8;
            due |= u64::from((1..=CHUNK).contains(&self.bytes_left[lane])) << lane;
        }
        chunks.longest = chunks.lens.iter().fold(0, |most, &len| most.max(len)).into();
        if chunks.longest == 0 {
            return None;
        }
        if chunks.longest == CHUNK {
            // The processor cannot follow this many streams by itself.
            chunks.cursors.iter().for_each(|cursor| prefetch(cursor.wrapping_add(2 * CHUNK - 1)));
        }
        // SAFETY: each cursor has `bytes_left` of its piece ahead.
        unsafe { cipher.step(chunks) };
        for lane in 0..N {
            chunks.cursors[lane] = chunks.cursors[lane].wrapping_add(chunks.lens[lane].into());
            self.bytes_left[lane] -= usize::from(chunks.lens[lane]);
        }
        Some(due)
    }

    #[inline(always)]
    unsafe fn plan<C: LaneCipher<N>>(&mut self, tasks: &[Task], total: usize) {
        let mut capacity = total.div_ceil(N);
        if C::DIRECTION == Direction::Encrypt {
            capacity = tasks.iter().map(Task::chunks).fold(capacity, usize::max);
        }
        self.pieces.clear();
        let (mut lane, mut room) = (0, capacity);
        for &Task { key, iv, data, mut len } in tasks {
            while len.div_ceil(CHUNK) > room {
                if room > 0 {
                    let head_len = (len.div_ceil(CHUNK) - room) * CHUNK;
                    let data = data.wrapping_add(head_len);
                    let mut iv = data.wrapping_sub(C::BLOCK).cast_const();
                    if C::DIRECTION == Direction::Decrypt {
                        // SAFETY: the block before the cut is inside the task.
                        unsafe { iv.copy_to_nonoverlapping(self.saved_ivs[lane].as_mut_ptr(), C::BLOCK) };
                        iv = (&raw const self.saved_ivs[lane]).cast();
                    }
                    self.pieces.push(Task { key, iv, data, len: len - head_len });
                    len = head_len;
                }
                self.end[lane] = self.pieces.len();
                (lane, room) = (lane + 1, capacity);
            }
            room -= len.div_ceil(CHUNK);
            self.pieces.push(Task { key, iv, data, len });
        }
        self.end[lane..].fill(self.pieces.len());
        self.next[0] = 0;
        self.next[1..].copy_from_slice(&self.end[..N - 1]);
    }
}
