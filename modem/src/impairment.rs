//! Loss, duplication and reordering of BPKM messages.

use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};

use crate::{Millis, SECOND};

/// Longer than a modem waits before it retransmits, so that a late message can follow its own copy.
const MAX_DELAY: Millis = 15 * SECOND;

/// The share of BPKM messages, in each direction, that meets each fate.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Impairment {
    pub lost: f64,
    pub duplicated: f64,
    pub delayed: f64,
    pub seed: u64,
}

pub(crate) struct Fate {
    impairment: Impairment,
    rng: SmallRng,
}

impl Fate {
    pub(crate) fn new(impairment: Impairment) -> Self {
        Self { impairment, rng: SmallRng::seed_from_u64(impairment.seed) }
    }

    /// The delay of each copy of a message that arrives.
    pub(crate) fn copies(&mut self) -> Vec<Millis> {
        let Impairment { lost, duplicated, delayed, .. } = self.impairment;
        let (draw, delay): (f64, Millis) = (self.rng.random(), self.rng.random_range(1..MAX_DELAY));
        match draw {
            _ if draw < lost => vec![],
            _ if draw < lost + duplicated => vec![0, delay],
            _ if draw < lost + duplicated + delayed => vec![delay],
            _ => vec![0],
        }
    }
}
