//! Tells a queue that has hung from one that is idle or overloaded.

use std::time::{Duration, Instant};

/// Far longer than any pause frame lasts.
const PATIENCE: Duration = Duration::from_secs(5);
/// More packets than a dead device's ring would take.
const PROOF: u64 = 2048;

#[derive(Debug)]
pub(crate) struct Stall {
    /// The packets that have passed, and those that were turned away.
    counts: [u64; 2],
    passed_before: u64,
    first_refusal: Option<Instant>,
    is_stuck: bool,
}

impl Stall {
    pub(crate) fn new(counts: [u64; 2]) -> Self {
        Self { counts, passed_before: counts[0], first_refusal: None, is_stuck: false }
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

/// How often a port has been started again for a hang, with no proof since that the queue works.
#[derive(Debug, Default)]
pub(crate) struct Hangs {
    count: u32,
    queue: usize,
}

impl Hangs {
    /// Returns whether one of a run's queues has hung.
    pub(crate) fn observe(&mut self, stalls: &[Stall]) -> bool {
        if stalls
            .get(self.queue)
            .is_some_and(|stall| stall.counts[0].wrapping_sub(stall.passed_before) > PROOF)
        {
            self.count = 0;
        }
        let hung = stalls.iter().position(Stall::is_stuck);
        hung.inspect(|&queue| (self.count, self.queue) = (self.count + 1, queue)).is_some()
    }

    pub(crate) fn count(&self) -> u32 {
        self.count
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

    #[test]
    fn hangs_add_up_until_more_than_a_ringful_has_passed() {
        let (start, mut hangs) = (Instant::now(), Hangs::default());
        let counts = [1024, 1024, 1024, 9000].map(|passed| {
            let mut stall = Stall::new([7, 0]);
            (1..9).for_each(|second| {
                stall.observe(start + Duration::from_secs(second), true, [7 + passed, second])
            });
            assert!(hangs.observe(&[Stall::new([0, 0]), stall]));
            hangs.count()
        });
        assert_eq!(counts, [1, 2, 3, 1]);
    }
}
