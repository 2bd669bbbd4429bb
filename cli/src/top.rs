//! `sheath top`: the daemon's rates, load, drops and modem states, once a second.

use std::collections::BTreeMap;
use std::fs::File;
use std::io::{self, IsTerminal, Read, Write};
use std::os::fd::AsFd;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use nix::errno::Errno;
use nix::poll::{PollFd, PollFlags, poll};
use nix::sys::termios::{self, InputFlags, LocalFlags, SetArg, SpecialCharacterIndices, Termios};
use serde_json::Value;
use sheath_daemon::Failure;
use sheath_daemon::files::plain;
use sheath_daemon::host;
use sheath_daemon::socket::Request;

use crate::address::Address;
use crate::table::{align, cell, items};

const INTERVAL: Duration = Duration::from_secs(1);
const KEY_WAIT_MILLIS: u8 = 100;
const BAR: f64 = 30.0;
/// A section of up to this many lines, with the blank one after it, is never shortened.
const SHORT_SECTION: usize = 4;

/// To the alternate screen with no cursor, and back.
const ENTER: &str = "\x1b[?1049h\x1b[?25l";
const LEAVE: &str = "\x1b[?25h\x1b[?1049l";
const CLEAR_LINE: &str = "\x1b[2K";
const BOLD: &str = "\x1b[1m";
const REGULAR: &str = "\x1b[m";
const ESCAPE: u8 = 0x1b;
const CONTROL_C: u8 = 3;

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
    let outcome = Terminal::open().and_then(|mut terminal| watch(&mut terminal, address, first, &stop));
    outcome.map_err(|cause| Failure::Failed(format!("cannot use the terminal: {cause}")))
}

/// It outlasts a restart of the daemon.
fn watch(terminal: &mut Terminal, address: &Address, mut last: Sample, stop: &AtomicBool) -> io::Result<()> {
    let (mut sections, mut due) = (describe(&last, &last), Instant::now() + INTERVAL);
    while !stop.load(Ordering::Relaxed) {
        terminal.draw(&sections)?;
        if terminal.is_told_to_quit()? {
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

/// The alternate screen, and keys as they are pressed. Dropping it gives the terminal back.
struct Terminal {
    keys: File,
    found: Termios,
    /// The width and the lines on the screen.
    shown: (u16, Vec<String>),
}

impl Terminal {
    fn open() -> io::Result<Self> {
        let keys = match io::stdin() {
            input if input.is_terminal() => input.as_fd().try_clone_to_owned()?.into(),
            _ => File::open("/dev/tty")?,
        };
        let terminal = Self { found: termios::tcgetattr(&keys)?, keys, shown: Default::default() };
        let mut raw = terminal.found.clone();
        raw.local_flags -= LocalFlags::ICANON | LocalFlags::ECHO | LocalFlags::ISIG | LocalFlags::IEXTEN;
        raw.input_flags -= InputFlags::IXON;
        raw.control_chars[SpecialCharacterIndices::VMIN as usize] = 1;
        termios::tcsetattr(&terminal.keys, SetArg::TCSANOW, &raw)?;
        // A panic's message would vanish with the alternate screen.
        let report = std::panic::take_hook();
        std::panic::set_hook(Box::new(move |panic| {
            let _ = send(LEAVE);
            report(panic);
        }));
        send(ENTER).map(|()| terminal)
    }

    fn draw(&mut self, sections: &[String]) -> io::Result<()> {
        let (height, width) = console::Term::stdout().size();
        let screen = (width, lay_out(sections, height.into(), width.into()));
        if screen == self.shown {
            return Ok(());
        }
        self.shown = screen;
        let placed = (1..).zip(&self.shown.1).map(|(row, line)| format!("\x1b[{row}H{CLEAR_LINE}{line}"));
        send(&placed.collect::<String>())
    }

    /// Waits a moment for keys. A terminal that has hung up counts as told.
    fn is_told_to_quit(&mut self) -> io::Result<bool> {
        match poll(&mut [PollFd::new(self.keys.as_fd(), PollFlags::POLLIN)], KEY_WAIT_MILLIS) {
            Ok(0) | Err(Errno::EINTR) => return Ok(false),
            ready => ready?,
        };
        let mut keys = [0; 1024];
        let count = self.keys.read(&mut keys)?;
        Ok(count == 0 || quits(&keys[..count]))
    }
}

impl Drop for Terminal {
    fn drop(&mut self) {
        let _ = termios::tcsetattr(&self.keys, SetArg::TCSANOW, &self.found);
        if !std::thread::panicking() {
            let _ = send(LEAVE);
        }
    }
}

fn send(text: &str) -> io::Result<()> {
    let mut out = io::stdout().lock();
    out.write_all(text.as_bytes()).and_then(|()| out.flush())
}

/// An escape with more after it is another key, such as an arrow.
fn quits(keys: &[u8]) -> bool {
    keys.contains(&b'q') || keys.contains(&CONTROL_C) || keys.ends_with(&[ESCAPE])
}

/// Every line of the screen. Each section's first line is its heading. On a short screen the long sections give way,
/// in proportion to their lengths.
fn lay_out(sections: &[String], height: usize, width: usize) -> Vec<String> {
    let needs = || sections.iter().map(|section| section.lines().count() + 1);
    let mut wanted: usize = needs().filter(|&need| need > SHORT_SECTION).sum();
    let mut room = height.saturating_sub(needs().sum::<usize>() - wanted).min(wanted);
    let mut screen = Vec::new();
    for (section, need) in sections.iter().zip(needs()) {
        let mut given = need;
        if need > SHORT_SECTION {
            given = (room * need).div_ceil(wanted);
            (room, wanted) = (room - given, wanted - need);
        }
        let mut lines =
            section.lines().chain([""]).take(given).map(|line| console::truncate_str(line, width, ""));
        screen.extend(lines.next().map(|heading| format!("{BOLD}{heading}{REGULAR}")));
        screen.extend(lines.map(String::from));
    }
    screen.resize(height, String::new());
    screen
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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn long_sections_give_way_on_a_small_screen() {
        let sections =
            ["Title\nwide line", "A\n1\n2\n3\n4\n5\n6", "B\n1\n2", "C\n1\n2\n3\n4\n5\n6"].map(String::from);
        let screen = |height, width| {
            lay_out(&sections, height, width).join("|").replace(BOLD, "<").replace(REGULAR, ">")
        };
        assert_eq!(screen(24, 80), "<Title>|wide line||<A>|1|2|3|4|5|6||<B>|1|2||<C>|1|2|3|4|5|6||");
        assert_eq!(screen(13, 4), "<Titl>|wide||<A>|1|2|<B>|1|2||<C>|1|2");
        assert_eq!(screen(4, 80), "<Title>|wide line||<B>");
        assert_eq!(screen(0, 0), "");
    }

    #[test]
    fn an_arrow_is_not_escape() {
        assert_eq!(
            [&b"q"[..], b"\x1b", b"\x03", b"\x1b[A", b"c"].map(quits),
            [true, true, true, false, false]
        );
    }
}
