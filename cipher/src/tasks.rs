//! The packets of a batch that share a cipher and a direction.

use super::Schedule;

/// The bytes that each lane ciphers in one step.
pub(super) const CHUNK: usize = 64;
/// A longer batch is ciphered in parts.
pub(super) const MAX_TASKS: usize = 512;
/// Tasks are sorted by their number of chunks, up to this many.
const LENGTHS: usize = 32;

/// A packet, or a run of whole chunks from one.
#[derive(Clone, Copy)]
pub(super) struct Task {
    pub(super) key: *const Schedule,
    pub(super) iv: *const u8,
    pub(super) data: *mut u8,
    pub(super) len: usize,
}

impl Task {
    #[inline(always)]
    pub(super) fn chunks(&self) -> usize {
        self.len.div_ceil(CHUNK)
    }

    #[inline(always)]
    fn rank(&self) -> usize {
        LENGTHS - self.chunks().clamp(1, LENGTHS)
    }
}

pub(super) struct Tasks {
    arrived: Vec<Task>,
    sorted: Vec<Task>,
}

impl Tasks {
    pub(super) fn new() -> Self {
        Self { arrived: Vec::with_capacity(MAX_TASKS), sorted: Vec::with_capacity(MAX_TASKS) }
    }

    pub(super) fn clear(&mut self) {
        self.arrived.clear();
    }

    #[inline(always)]
    pub(super) fn push(&mut self, task: Task) {
        self.arrived.push(task);
    }

    /// Sorted by counting, so that neighbours finish together. `None` if there are none.
    #[inline]
    pub(super) fn longest_first(&mut self) -> Option<&[Task]> {
        let first = *self.arrived.first()?;
        if self.arrived.iter().all(|task| (task.len - 1) ^ (first.len - 1) < CHUNK) {
            return Some(&self.arrived);
        }
        let mut places = [0_u32; LENGTHS];
        self.arrived.iter().for_each(|task| places[task.rank()] += 1);
        places.iter_mut().fold(0, |start, place| start + std::mem::replace(place, start));
        self.sorted.resize(self.arrived.len(), first);
        for task in &self.arrived {
            let place = &mut places[task.rank()];
            self.sorted[*place as usize] = *task;
            *place += 1;
        }
        Some(&self.sorted)
    }
}
