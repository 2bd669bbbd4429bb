//! Cycles a packet in each stage, from the worker's own counters.

use serde_json::{Value, json};
use sheath_bench::Sizes;
use sheath_dataplane::{Direction, Stage};
use sheath_wire::Suite;

use crate::measure::Report;
use crate::pipeline::{SMALL, SitePass, downstream_pass, upstream_pass};
use crate::site::Site;

pub(crate) const REPORT: Report = Report {
    name: "stages",
    key: "cycles",
    columns: &["pipeline", "receive", "deframe", "lookup", "filter", "cipher", "transmit", "total"],
    measure: || {
        let pipelines = [
            ("downstream-des/mix", Direction::Downstream, Suite::Des56, Sizes::Mix),
            ("downstream-des/64", Direction::Downstream, Suite::Des56, Sizes::Fixed(64)),
            ("downstream-aes/mix", Direction::Downstream, Suite::Aes128, Sizes::Mix),
            ("upstream-des/mix", Direction::Upstream, Suite::Des56, Sizes::Mix),
            ("upstream-aes/mix", Direction::Upstream, Suite::Aes128, Sizes::Mix),
        ];
        pipelines.map(|(name, direction, suite, sizes)| cycles(name, direction, suite, sizes)).into()
    },
};

const PASSES: usize = 301;

/// Of the pass with the median total.
fn cycles(name: &str, direction: Direction, suite: Suite, sizes: Sizes) -> Vec<Value> {
    let mut site = Site::online(suite, SMALL);
    let mut pass: SitePass = match direction {
        Direction::Downstream => downstream_pass(&mut site, sizes),
        Direction::Upstream => upstream_pass(&mut site, sizes),
    };
    let read = |site: &Site| {
        let domain = site.cmts.domains().next().expect("the site has a domain");
        if direction == Direction::Downstream { domain.downstream } else { domain.upstream }
    };
    let one = |_| {
        let before = read(&site);
        pass(&mut site.workers[0], &mut site.domains);
        let after = read(&site);
        Stage::ALL
            .map(|stage| (after.cycles(stage) - before.cycles(stage)) / (after.received - before.received))
    };
    let mut passes: Vec<_> = (0..PASSES).map(one).collect();
    passes.sort_by_key(|stages| stages.iter().sum::<u64>());
    let median = passes[PASSES / 2];
    [json!(name)]
        .into_iter()
        .chain(median.into_iter().chain([median.iter().sum()]).map(Value::from))
        .collect()
}
