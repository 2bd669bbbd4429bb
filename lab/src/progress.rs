//! Progress on standard error.

use std::io::IsTerminal;

use indicatif::{ProgressBar, ProgressStyle};
use sheath_modem::Millis;

use crate::outcome::Outcome;

/// One line that is redrawn on a terminal, and otherwise printed every second.
pub(crate) struct Progress {
    bar: Option<ProgressBar>,
    next_line: Millis,
}

impl Progress {
    pub(crate) fn new() -> Self {
        Self { bar: std::io::stderr().is_terminal().then(ProgressBar::new_spinner), next_line: 1000 }
    }

    pub(crate) fn show(&mut self, now: Millis, seen: &Outcome, sending: bool) {
        let mut line = format!("{} of {} online", seen.modems_online, seen.modems);
        if sending {
            let Outcome { seconds, downstream_frames: down, upstream_frames: up, rekeys, mismatches, .. } =
                seen;
            line +=
                &format!("; {seconds:.0} s: {down} down, {up} up, {rekeys} rekeys, {mismatches} mismatches");
        }
        if let Some(bar) = &self.bar {
            bar.set_message(line);
            bar.tick();
        } else if now >= self.next_line {
            self.next_line = now + 1000;
            eprintln!("{line}");
        }
    }
}

impl Drop for Progress {
    fn drop(&mut self) {
        self.bar.iter().for_each(ProgressBar::finish_and_clear);
    }
}

pub(crate) fn certificate_bar(count: usize) -> ProgressBar {
    let style = ProgressStyle::with_template("certificates {wide_bar} {pos}/{len}, {eta} left");
    ProgressBar::new(count as u64).with_style(style.expect("the template is valid"))
}
