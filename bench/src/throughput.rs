//! The highest rate with no loss for each frame size, by binary search as in RFC 2544, section 26.1.

use std::time::Duration;

use serde_json::{Value, json};
use sheath_bench::Sizes;

use crate::measure::{Report, rounded};
use crate::tester::with_tester;

pub(crate) const REPORT: Report = Report {
    name: "no-loss/des",
    key: "no_loss",
    columns: &["frame_bytes", "no_loss_mpps", "no_loss_gbps", "overload_mpps", "overload_gbps"],
    measure: || [64, 128, 256, 512, 1024, 1280, 1518].map(search).into(),
};

const TRIAL: Duration = Duration::from_secs(1);
const HALVINGS: usize = 6;

fn search(size: usize) -> Vec<Value> {
    with_tester(Sizes::Fixed(size), |tester| {
        let top_rate = tester.top_rate();
        let (mut passed, mut failed, mut best) = (0.0, 1.1 * top_rate, 0.0_f64);
        for _ in 0..HALVINGS {
            let rate = f64::midpoint(passed, failed);
            match tester.offer(rate, TRIAL, |_, _| {}) {
                trial if trial.lost == 0 => (passed, best) = (rate, best.max(trial.rate)),
                _ => failed = rate,
            }
        }
        let rates = [best, top_rate].into_iter().flat_map(|rate| [rate / 1e6, rate * size as f64 * 8e-9]);
        [json!(size)].into_iter().chain(rates.map(rounded)).collect()
    })
}
