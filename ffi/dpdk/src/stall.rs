//! Tells a queue that has hung from one that is idle or overloaded.

use std::time::{Duration, Instant};

/// Far longer than any pause frame lasts.
const PATIENCE: Duration = Duration::from_secs(5);

#[derive(Debug)]
pub(crate) struct Stall {
    /// The packets that have passed, and those that were turned away.
    counts: [u64; 2],
    first_refusal: Option<Instant>,
    is_stuck: bool,
}

impl Stall {
    pub(crate) fn new(counts: [u64; 2]) -> Self {
        Self { counts, first_refusal: None, is_stuck: false }
    }

    pub(crate) fn observe(&mut self, now: Instant, link_is_up: bool, counts: [u64; 2]) {
        let [passed, refused] = std::mem::replace(&mut self.counts, counts);
        if counts[0] != passed || !link_is_up {
            (self.first_refusal, self.is_stuck) = (None, false);
        } else if counts[1] != refused {
            self.is_stuck = now >= *self.first_refusal.get_or_insert(now) + PATIENCE;
        }
    }

    /// Whether it has passed nothing between two refusals that are far apart, with its link up.
    pub(crate) fn is_stuck(&self) -> bool {
        self.is_stuck
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_lasting_refusals_on_a_live_link_are_a_hang() {
        let ends_stuck = |link_is_up, counts: fn(u64) -> [u64; 2]| {
            let (start, mut stall) = (Instant::now(), Stall::new([0, 0]));
            (1..=20).for_each(|second| {
                stall.observe(start + Duration::from_secs(second), link_is_up, counts(second))
            });
            stall.is_stuck()
        };
        assert!(ends_stuck(true, |second| [second.min(10), second]));
        assert!(!ends_stuck(false, |second| [0, second]), "the link is down");
        assert!(!ends_stuck(true, |second| [second, 9 * second]), "it is overloaded");
        assert!(!ends_stuck(true, |second| [0, second.min(2)]), "it went idle");
        assert!(!ends_stuck(true, |second| [second / 20, second]), "it came back");
    }
}
