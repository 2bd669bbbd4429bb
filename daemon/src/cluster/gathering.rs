//! When to close a batch. Each transaction costs every member of etcd a flush, so a busy node makes fewer and larger ones.

use std::time::{Duration, Instant};

/// Shorter than the control thread's idle wait, so that a lone change waits for one turn.
const LULL: Duration = Duration::from_micros(500);
/// The longest that a change waits for others.
const LONGEST: Duration = Duration::from_millis(25);

#[derive(Default)]
pub(super) struct Gathering(Option<Open>);

struct Open {
    since: Instant,
    size: usize,
    grown_at: Instant,
}

impl Gathering {
    /// `size` is that of the next batch, if there is one. Returns whether to take it now.
    pub(super) fn is_due(&mut self, now: Instant, size: Option<usize>) -> bool {
        self.0 = size.map(|size| match self.0.take() {
            Some(open) if open.size == size => open,
            Some(open) => Open { size, grown_at: now, ..open },
            None => Open { since: now, size, grown_at: now },
        });
        self.0.take_if(|open| now >= open.grown_at + LULL || now >= open.since + LONGEST).is_some()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The turns, a millisecond apart, in which a batch is taken.
    fn closings(changes: impl Fn(u64) -> usize) -> Vec<u64> {
        let (mut gathering, start, mut size) = (Gathering::default(), Instant::now(), 0);
        let is_due = |&turn: &u64| {
            size += changes(turn);
            let is_due = gathering.is_due(start + Duration::from_millis(turn), (size > 0).then_some(size));
            size = if is_due { 0 } else { size };
            is_due
        };
        (0..100).filter(is_due).collect()
    }

    #[test]
    fn a_lone_change_waits_one_turn_and_a_storm_leaves_in_few_batches() {
        assert_eq!(closings(|turn| usize::from(turn % 40 == 5)), [6, 46, 86]);
        assert_eq!(closings(|turn| if turn < 60 { 7 } else { 0 }), [25, 51, 60]);
    }
}
