//! A warm restart of the largest site.

use serde_json::json;
use sheath_bench::Sizes;
use sheath_wire::Suite;

use crate::measure::{Report, rounded};
use crate::pipeline::{script, upstream_pass};
use crate::site::{LARGEST, Site};

pub(crate) const REPORT: Report = Report {
    name: "restart",
    key: "restart",
    columns: &["modems", "state_mib", "seconds"],
    measure: || {
        let (mut site, time) = Site::online(Suite::Des56, LARGEST).restart();
        // Each checks that frames pass intact, and the control thread is never polled.
        site.domains.iter_mut().for_each(|domain| _ = script(&mut site.workers[0], domain, Sizes::Mix));
        upstream_pass(&mut site, Sizes::Mix)(&mut site.workers[0], &mut site.domains);
        vec![vec![
            json!(site.cmts.modems().count()),
            json!(site.key_state_bytes() >> 20),
            rounded(time.as_secs_f64()),
        ]]
    },
};
