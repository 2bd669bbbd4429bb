//! One finding of `sheath doctor`.

use serde::Serialize;
use sheath_daemon::files::plain;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
pub(super) enum Status {
    Ok,
    /// It will run, but slower or with more jitter.
    Warn,
    Fail,
}

#[derive(Debug, Serialize)]
pub(super) struct Check {
    name: &'static str,
    pub(super) status: Status,
    finding: String,
    pub(super) remedy: Option<String>,
}

impl Check {
    pub(super) fn ok(name: &'static str, finding: String) -> Self {
        Self { name, status: Status::Ok, finding, remedy: None }
    }

    pub(super) fn bad(name: &'static str, status: Status, finding: String, remedy: String) -> Self {
        Self { name, status, finding, remedy: Some(remedy) }
    }
}

pub(super) fn render(checks: &[Check]) -> String {
    let line = |Check { name, status, finding, remedy }: &Check| {
        let remedy =
            remedy.as_ref().map_or_else(String::new, |remedy| format!("{:22}{}\n", "", plain(remedy)));
        format!("{:6}{name:16}{}\n{remedy}", ["ok", "warn", "FAIL"][*status as usize], plain(finding))
    };
    checks.iter().map(line).collect()
}
