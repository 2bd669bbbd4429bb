//! The packets and keys that the benchmarks share.

use rand::rngs::StdRng;
use rand::{Rng, RngExt, SeedableRng};
use sheath_wire::{Suite, TrafficKey};

/// The packets in one batch, as in a worker.
pub const BATCH: usize = 256;
/// The modems that the packets belong to, each with its own key.
pub const MODEMS: usize = 300;

/// The spacing of DPDK's default packet buffers.
const STRIDE: usize = 2368;

/// Frame sizes, CRC included.
#[derive(Clone, Copy, Debug)]
pub enum Sizes {
    Fixed(usize),
    /// 15% of 84 bytes, 10% of 256 and 75% of 1,280, in random order.
    Mix,
    /// 65% of 84 bytes, 18% of 256 and 17% of 1,280, as is usual upstream.
    Small,
}

impl Sizes {
    pub fn pick(self, rng: &mut impl Rng) -> usize {
        match (self, rng.random_range(0..100)) {
            (Self::Fixed(size), _) => size,
            (Self::Mix, 0..15) | (Self::Small, 0..65) => 84,
            (Self::Mix, 15..25) | (Self::Small, 65..83) => 256,
            (Self::Mix | Self::Small, _) => 1280,
        }
    }

    pub fn mean(self) -> f64 {
        match self {
            Self::Fixed(size) => size as f64,
            Self::Mix => 0.15 * 84.0 + 0.10 * 256.0 + 0.75 * 1280.0,
            Self::Small => 0.65 * 84.0 + 0.18 * 256.0 + 0.17 * 1280.0,
        }
    }
}

impl std::fmt::Display for Sizes {
    fn fmt(&self, out: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match self {
            Self::Fixed(size) => size.fmt(out),
            Self::Mix => out.pad("mix"),
            Self::Small => out.pad("small"),
        }
    }
}

/// One batch of buffers, and several different batches of lengths and keys to lay over them, so that a
/// branch predictor cannot learn the order.
#[derive(Clone)]
pub struct Workload {
    pub keys: Vec<TrafficKey>,
    pub buffers: Vec<u8>,
    batches: Vec<Vec<(usize, usize)>>,
    turn: usize,
}

impl Workload {
    pub fn new(suite: Suite, sizes: Sizes) -> Self {
        let mut rng = StdRng::seed_from_u64(1);
        let keys = (0..MODEMS).map(|_| TrafficKey::generate(suite, |bytes| rng.fill_bytes(bytes))).collect();
        let mut buffers = vec![0; BATCH * STRIDE];
        rng.fill_bytes(&mut buffers);
        let mut batch = || (0..BATCH).map(|_| (rng.random_range(0..MODEMS), sizes.pick(&mut rng))).collect();
        Self { keys, buffers, batches: (0..64).map(|_| batch()).collect(), turn: 0 }
    }

    /// Moves to the next batch, and returns its size in bytes.
    pub fn advance(&mut self) -> usize {
        self.turn = (self.turn + 1) % self.batches.len();
        self.batches[self.turn].iter().map(|(_, len)| len).sum()
    }

    /// The current batch: each frame with the index of its key.
    pub fn frames(&mut self) -> impl Iterator<Item = (usize, &mut [u8])> {
        let buffers = self.buffers.chunks_exact_mut(STRIDE);
        self.batches[self.turn].iter().zip(buffers).map(|(&(key, len), buffer)| (key, &mut buffer[..len]))
    }
}
