//! The time from the network port's ring to the cable port's, at parts of the top rate.

use std::time::Duration;

use hdrhistogram::Histogram;
use serde_json::{Value, json};
use sheath_bench::Sizes;

use crate::measure::Report;
use crate::tester::{Tester, with_tester};

pub(crate) const REPORT: Report = Report {
    name: "latency/mix",
    key: "latency",
    columns: &[
        "load_percent",
        "frames_per_second",
        "median_us",
        "p99_us",
        "p99.9_us",
        "usual_p99_us",
        "lost",
    ],
    measure: || with_tester(Sizes::Mix, |tester| [1, 50, 90].map(|load| at_load(tester, load)).into()),
};

const RUN: Duration = Duration::from_secs(3);
const WINDOW: Duration = Duration::from_millis(20);

/// `usual_p99_us` is the median over short windows. It leaves out the rare pauses of a core that is not isolated.
fn at_load(tester: &mut Tester<'_>, load: u32) -> Vec<Value> {
    let rate = tester.top_rate() * f64::from(load) / 100.0;
    let empty = Histogram::<u32>::new_with_max(10_000_000_000, 2).expect("the bounds are valid");
    let mut windows = vec![empty.clone(); 2 * RUN.div_duration_f64(WINDOW) as usize];
    let trial = tester.offer(rate, RUN, |sent_at, took| {
        let window = (sent_at.as_nanos() as u64 / WINDOW.as_nanos() as u64) as usize % windows.len();
        windows[window].saturating_record(took.as_nanos() as u64);
    });
    let microseconds = |times: &Histogram<u32>, part| times.value_at_quantile(part) / 1000;
    let mut usual: Vec<u64> =
        windows.iter().filter(|window| !window.is_empty()).map(|window| microseconds(window, 0.99)).collect();
    usual.sort_unstable();
    let all = windows.iter().fold(empty, |all, window| all + window);
    let [median, high, highest] = [0.5, 0.99, 0.999].map(|part| microseconds(&all, part));
    let usual = usual.get(usual.len() / 2).copied().unwrap_or_default();
    [load.into(), trial.rate as u64, median, high, highest, usual, trial.lost as u64]
        .map(|cell| json!(cell))
        .into()
}
