//! Times the bitsliced DES kernel against a lane kernel, where their order is not known beforehand.

use std::time::{Duration, Instant};

use sheath_wire::{Suite, TrafficKey};

use super::batch::{Batch, Kernels};
use super::sliced::LANES;
use super::{Direction, Schedule};

const PACKET: usize = 512;
/// An odd number of cache lines, as between DPDK's buffers.
const STRIDE: usize = 37 * 64;
/// The best counts, so that an interruption does not.
const HEATS: usize = 6;
/// Unequal lengths cost the bitsliced kernel more than they cost its rival.
const HANDICAP: f64 = 1.15;

/// The lane kernel's [pace](super::sliced::Rival::pace). The first of `runners` must leave it nothing, and the second everything.
pub(super) fn pace<K: Kernels>(mut runners: [Box<Batch<K>>; 2]) -> usize {
    let key = Schedule::new(&TrafficKey::generate(Suite::Des56, |bytes| bytes.fill(0x5a)));
    let (mut buffers, mut best) = (vec![0; LANES * STRIDE], [Duration::MAX; 2]);
    for heat in 0..2 * HEATS {
        let (packets, start) =
            (buffers.chunks_mut(STRIDE).map(|buffer| (&key, &mut buffer[..PACKET])), Instant::now());
        runners[heat % 2].run(Direction::Encrypt, packets);
        best[heat % 2] = best[heat % 2].min(start.elapsed());
    }
    pace_of(best)
}

fn pace_of([sliced, lanes]: [Duration; 2]) -> usize {
    // With a clock too coarse to tell, the ratio is no number, and the lane kernel keeps the work.
    (LANES as f64 * HANDICAP * sliced.div_duration_f64(lanes)).min(LANES as f64).max(LANES as f64 / 4.0)
        as usize
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_clear_win_takes_work_from_the_lane_kernel() {
        let times = [[50, 100], [90, 100], [300, 100], [0, 0], [1, 0]];
        assert_eq!(times.map(|pair| pace_of(pair.map(Duration::from_micros))), [147, 256, 256, 256, 256]);
    }
}
