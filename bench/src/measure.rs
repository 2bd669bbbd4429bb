//! Times two contestants in alternation, so that noise falls on both.

use std::time::{Duration, Instant};

use serde::Serialize;
use serde_json::Value;

const TURNS: usize = 31;
const TURN: Duration = Duration::from_millis(20);

/// Does one pass of work. Returns how much, in the row's unit times seconds, and the time that counts.
pub(crate) type Pass = Box<dyn FnMut() -> (f64, Duration)>;

/// A pass of which all the time counts.
pub(crate) fn timed(mut work: impl FnMut() -> f64 + 'static) -> Pass {
    Box::new(move || {
        let start = Instant::now();
        (work(), start.elapsed())
    })
}

/// A row that has not been run yet.
pub(crate) struct Case {
    pub(crate) name: String,
    pub(crate) unit: &'static str,
    pub(crate) against: &'static str,
    /// Checks that both contestants give the same output, and returns ours and then the peer.
    pub(crate) prepare: Box<dyn FnOnce() -> (Pass, Pass)>,
}

/// A table of figures that have no peer.
pub(crate) struct Report {
    pub(crate) name: &'static str,
    /// Its field in the JSON.
    pub(crate) key: &'static str,
    pub(crate) columns: &'static [&'static str],
    pub(crate) measure: fn() -> Vec<Vec<Value>>,
}

pub(crate) fn rounded(figure: f64) -> Value {
    ((figure * 100.0).round() / 100.0).into()
}

/// Medians over the turns.
#[derive(Serialize)]
pub(crate) struct Row {
    pub(crate) name: String,
    pub(crate) unit: &'static str,
    pub(crate) ours: f64,
    pub(crate) peer: f64,
    pub(crate) ratio: f64,
    pub(crate) ratio_quartiles: [f64; 2],
    pub(crate) against: &'static str,
}

impl Case {
    pub(crate) fn run(self) -> Row {
        let Self { name, unit, against, prepare } = self;
        let (mut ours, mut peer) = prepare();
        let turns: Vec<(f64, f64)> = (0..TURNS).map(|_| (rate(&mut ours), rate(&mut peer))).collect();
        let quartiles = |value: fn(&(f64, f64)) -> f64| {
            let mut sorted: Vec<f64> = turns.iter().map(value).collect();
            sorted.sort_by(f64::total_cmp);
            [1, 2, 3].map(|quarter| sorted[quarter * TURNS / 4])
        };
        let [low, ratio, high] = quartiles(|(ours, peer)| ours / peer);
        let (ours, peer) = (quartiles(|turn| turn.0)[1], quartiles(|turn| turn.1)[1]);
        Row { name, unit, ours, peer, ratio, ratio_quartiles: [low, high], against }
    }
}

fn rate(pass: &mut Pass) -> f64 {
    // The other contestant has just had the caches, so the first pass counts only if it fills the turn by itself.
    let (mut work, mut time) = Some(pass()).filter(|first| first.1 >= TURN).unwrap_or_default();
    while time < TURN {
        let done = pass();
        (work, time) = (work + done.0, time + done.1);
    }
    work / time.as_secs_f64()
}
