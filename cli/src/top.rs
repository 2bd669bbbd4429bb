//! `sheath top`: the daemon's rates, load, drops and modem states, once a second.

use std::collections::BTreeMap;
use std::io::{self, IsTerminal};
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use ratatui::crossterm::event::{self, Event, KeyCode, KeyModifiers};
use ratatui::layout::{Constraint, Layout};
use ratatui::style::Stylize;
use ratatui::text::Line;
use ratatui::widgets::Paragraph;
use ratatui::{DefaultTerminal, Frame};
use serde_json::Value;
use sheath_daemon::Failure;
use sheath_daemon::files::plain;
use sheath_daemon::host;
use sheath_daemon::socket::Request;

use crate::address::Address;
use crate::table::{align, cell, items};

const INTERVAL: Duration = Duration::from_secs(1);
const KEY_WAIT: Duration = Duration::from_millis(100);
const BAR: f64 = 30.0;

struct Sample {
    taken: Instant,
    runtime: Value,
    errors: Value,
    states: Value,
}

impl Sample {
    fn take(address: &Address) -> Result<Self, Failure> {
        let mut client = address.connect()?;
        let (runtime, taken) = (client.call(&Request::Runtime)?, Instant::now());
        Ok(Self {
            taken,
            runtime,
            errors: client.call(&Request::Errors)?,
            states: client.call(&Request::States)?,
        })
    }
}

pub(crate) fn run(address: &Address) -> Result<(), Failure> {
    if !io::stdout().is_terminal() {
        return Err(Failure::usage("top needs a terminal. In a script, use `sheath show runtime --json`"));
    }
    let (first, stop) = (Sample::take(address)?, host::stop_signal()?);
    let outcome = ratatui::try_init().and_then(|mut terminal| watch(&mut terminal, address, first, &stop));
    ratatui::restore();
    outcome.map_err(|cause| Failure::Failed(format!("cannot use the terminal: {cause}")))
}

/// It outlasts a restart of the daemon.
fn watch(
    terminal: &mut DefaultTerminal,
    address: &Address,
    mut last: Sample,
    stop: &AtomicBool,
) -> io::Result<()> {
    let (mut sections, mut due) = (describe(&last, &last), Instant::now() + INTERVAL);
    while !stop.load(Ordering::Relaxed) {
        terminal.draw(|frame| draw(frame, &sections))?;
        if event::poll(KEY_WAIT)?
            && let Event::Key(key) = event::read()?
            && (matches!(key.code, KeyCode::Char('q') | KeyCode::Esc)
                || key.code == KeyCode::Char('c') && key.modifiers == KeyModifiers::CONTROL)
        {
            break;
        }
        if Instant::now() >= due {
            due = Instant::now() + INTERVAL;
            match Sample::take(address) {
                Ok(next) => (sections, last) = (describe(&last, &next), next),
                Err(cause) => sections = vec![format!("Waiting; q quits\n{}", plain(&cause.to_string()))],
            }
        }
    }
    Ok(())
}

/// Each section's first line is its heading. On a short screen the long sections give way.
fn draw(frame: &mut Frame<'_>, sections: &[String]) {
    let heights = sections.iter().map(|section| section.lines().count() as u16 + 1);
    let constraints =
        heights.map(|height| if height <= 4 { Constraint::Length(height) } else { Constraint::Fill(height) });
    let needed = sections.iter().map(|section| section.lines().count() as u16 + 1).sum::<u16>();
    let area = ratatui::layout::Rect { height: frame.area().height.min(needed), ..frame.area() };
    for (section, &area) in sections.iter().zip(Layout::vertical(constraints).split(area).iter()) {
        let mut lines: Vec<Line<'_>> = section.lines().map(Line::from).collect();
        lines[0] = lines[0].clone().bold();
        frame.render_widget(Paragraph::new(lines), area);
    }
}

fn describe(old: &Sample, new: &Sample) -> Vec<String> {
    let seconds = (new.taken - old.taken).as_secs_f64().max(1e-3);
    let number = |value: Option<&Value>| value.and_then(Value::as_u64).unwrap_or_default();
    // A counter that has gone back belongs to a new daemon.
    let rise = |pointer: &str| {
        number(new.runtime.pointer(pointer)).saturating_sub(number(old.runtime.pointer(pointer))) as f64
    };
    let text = |value: &Value| cell(value).unwrap_or_else(|| "none".into());
    let row = |cells: &[&str]| cells.iter().map(|&cell| cell.to_owned()).collect::<Vec<_>>();

    let mut traffic =
        vec![row(&["Domain", "Direction", "Core", "Frames/s", "Mb/s", "Drops/s", "Cycles/packet"])];
    let mut busy = BTreeMap::<u64, f64>::new();
    for (place, domain) in items(&new.runtime["domains"]).iter().enumerate() {
        for (direction, lane) in domain["traffic"].as_object().into_iter().flatten() {
            let rise = |field: &str| rise(&format!("/domains/{place}/traffic/{direction}/{field}"));
            let stages = lane["cycles"].as_object().into_iter().flatten();
            let cycles: f64 = stages.map(|(stage, _)| rise(&format!("cycles/{stage}"))).sum();
            *busy.entry(number(lane.get("core"))).or_default() += cycles;
            traffic.push(vec![
                text(&domain["if_index"]),
                plain(direction),
                text(&lane["core"]),
                format!("{:.0}", rise("frames") / seconds),
                format!("{:.1}", rise("bytes") * 8e-6 / seconds),
                format!("{:.0}", rise("drops") / seconds),
                format!("{:.0}", cycles / rise("received").max(1.0)),
            ]);
        }
    }

    let worker = |(core, cycles): (u64, f64)| {
        let load = (cycles / rise("/cycles").max(1.0)).min(1.0);
        vec![core.to_string(), format!("{:3.0}%", 100.0 * load), "#".repeat((BAR * load) as usize)]
    };
    let workers: Vec<_> =
        [row(&["Worker core", "Load", ""])].into_iter().chain(busy.into_iter().map(worker)).collect();

    let [before, after] = [old, new].map(|sample| {
        let mut by_reason = BTreeMap::<String, u64>::new();
        items(&sample.errors["drops"]).iter().for_each(|drop| {
            *by_reason.entry(text(&drop["reason"])).or_default() += number(drop.get("count"))
        });
        by_reason
    });
    let rise = |(reason, total): (String, u64)| {
        (total.saturating_sub(before.get(&reason).copied().unwrap_or_default()), total, reason)
    };
    let mut drops: Vec<_> = after.into_iter().map(rise).collect();
    drops.sort_by(|one, other| other.cmp(one));
    let drops = drops.into_iter().map(|(rise, total, reason)| {
        vec![reason, format!("{:.0}", rise as f64 / seconds), total.to_string()]
    });
    let drops: Vec<_> = [row(&["Drop reason", "Drops/s", "Total"])].into_iter().chain(drops).collect();

    let [version, kernel, uptime] =
        ["version", "kernel", "uptime_seconds"].map(|field| text(&new.runtime[field]));
    let faults = cell(&new.runtime["faults"]).unwrap_or_else(|| "healthy".into());
    let title = format!(
        "Sheath {version}, kernel {kernel}, up {uptime} s, {faults}. q quits\nModems: {}",
        text(&new.states["totals"])
    );
    vec![title, align(&workers), align(&traffic), align(&drops)]
}
