//! Simulated modems and checked traffic on DPDK ports: what `demo` and `sim` share.

pub(crate) mod demo;
pub(crate) mod pki;
pub(crate) mod sim;
mod site;

use std::io::IsTerminal;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use indicatif::{ProgressBar, ProgressStyle};
use serde::Serialize;
use sheath_control::config::DomainConfig;
use sheath_modem::traffic::Tally;
use sheath_modem::{Framing, Millis, ModemMib, Wiring};
use sheath_snmp::Contexts;
use sheath_wire::MacAddr;
use sheath_wire::settings::{Settings, Timer, Timers};
use site::Site;

use crate::failure::Failure;

/// The Remote PHY device's address, unless the configuration states one.
const PLANT_MAC: MacAddr = MacAddr([2, 0xdd, 0, 0, 0, 1]);
/// Traffic starts when no further modem has come online for this long: three retransmissions and a little.
const ONLINE_PATIENCE: Millis = 35_000;
/// The last frames are given up when none has arrived for this long.
const DRAIN_PATIENCE: Millis = 1000;
const SURVEY_INTERVAL: Millis = 100;
const FRAMINGS: [Framing; 4] =
    [Framing::Frames, Framing::Concatenations, Framing::Fragments, Framing::Segments];

/// What the simulated side saw.
#[derive(Clone, Debug, Default, Serialize)]
struct Outcome {
    modems: usize,
    modems_online: usize,
    seconds_to_online: f64,
    seconds: f64,
    downstream_frames: u64,
    upstream_frames: u64,
    downstream_mbps: f64,
    upstream_mbps: f64,
    /// Frames sent for a filter to drop.
    sent_to_block: u64,
    lost: u64,
    mismatches: u64,
    /// Key Replies after each modem's first.
    rekeys: u64,
    /// The fewest of any modem that is online.
    least_rekeys: u64,
    misbehaving: usize,
    /// Those that got traffic keys.
    misbehaving_online: usize,
    interrupted: bool,
}

impl Outcome {
    fn survey(sites: &[Site], seconds: f64) -> Self {
        let total = |tally: fn(&Site) -> Tally, field: fn(Tally) -> u64| {
            sites.iter().map(tally).map(field).sum::<u64>()
        };
        let both = |field: fn(Tally) -> u64| total(Site::downstream, field) + total(Site::upstream, field);
        let mbps = |tally| {
            if seconds > 0.0 { total(tally, |tally| tally.bytes) as f64 * 8e-6 / seconds } else { 0.0 }
        };
        let online = || sites.iter().flat_map(Site::honest).filter(|modem| modem.is_online());
        let rekeys = || {
            online()
                .filter_map(|modem| modem.tek_counters(modem.sid().into()))
                .map(|teks| teks.replies.saturating_sub(1))
        };
        Self {
            modems: sites.iter().flat_map(Site::honest).count(),
            modems_online: online().count(),
            seconds,
            downstream_frames: total(Site::downstream, |tally| tally.arrived),
            upstream_frames: total(Site::upstream, |tally| tally.arrived),
            downstream_mbps: mbps(Site::downstream),
            upstream_mbps: mbps(Site::upstream),
            sent_to_block: both(|tally| tally.sent_to_block),
            lost: both(|tally| tally.sent - tally.arrived),
            mismatches: both(|tally| tally.mismatches)
                + sites.iter().map(Site::other_mismatches).sum::<u64>(),
            rekeys: rekeys().sum(),
            least_rekeys: rekeys().min().unwrap_or(0),
            misbehaving: sites.iter().flat_map(Site::misbehaving).count(),
            misbehaving_online: sites
                .iter()
                .flat_map(Site::misbehaving)
                .filter(|modem| modem.is_online())
                .count(),
            ..Self::default()
        }
    }

    /// Lines for a summary: a label and its text.
    fn rows(&self) -> Vec<Vec<String>> {
        let direction = |frames, mbps| format!("{frames} frames, each checked; {mbps:.0} Mb/s");
        let mut rows = vec![
            (
                "Modems online",
                format!("{} of {}, in {:.1} s", self.modems_online, self.modems, self.seconds_to_online),
            ),
            ("Downstream", direction(self.downstream_frames, self.downstream_mbps)),
            ("Upstream", direction(self.upstream_frames, self.upstream_mbps)),
            ("Key renewals", self.rekeys.to_string()),
            ("Sent to be filtered", self.sent_to_block.to_string()),
            ("Lost", self.lost.to_string()),
            ("Mismatches", self.mismatches.to_string()),
        ];
        if self.misbehaving > 0 {
            rows.push((
                "Misbehaving modems",
                format!("{}, of which {} have keys", self.misbehaving, self.misbehaving_online),
            ));
        }
        rows.into_iter().map(|(label, text)| vec![label.to_owned(), text]).collect()
    }

    fn verdict(&self) -> Result<(), Failure> {
        match (self.mismatches, self.modems - self.modems_online) {
            (1.., _) => {
                Err(Failure::Failed(format!("{} frames did not arrive as they should", self.mismatches)))
            }
            (_, offline @ 1..) if !self.interrupted => {
                Err(Failure::Failed(format!("{offline} modems are not online")))
            }
            _ => Ok(()),
        }
    }
}

/// Brings the modems online, runs traffic for `seconds`, and waits for the last frames.
///
/// `beside` runs between turns, for work that shares the thread. It is given the modems' SNMP contexts.
fn exercise(
    sites: &mut [Site],
    seconds: f64,
    stop: &AtomicBool,
    mut beside: impl FnMut(&mut dyn Contexts) -> Result<(), Failure>,
) -> Result<Outcome, Failure> {
    let (origin, mut progress, mib) = (Instant::now(), Progress::new(), ModemMib::default());
    let is_stopped = || stop.load(Ordering::Relaxed);
    let mut phase = |sending: bool, is_done: &mut dyn FnMut(Millis, &Outcome) -> bool| {
        let (start, mut next_survey) = (origin.elapsed(), 0);
        loop {
            let now = origin.elapsed().as_millis() as Millis;
            if !sites.iter_mut().fold(false, |busy, site| site.poll(now, sending) | busy) {
                std::thread::sleep(Duration::from_micros(50));
            }
            beside(&mut mib.contexts(sites.iter_mut().map(Site::plant).collect(), now))?;
            if now >= next_survey {
                next_survey = now + SURVEY_INTERVAL;
                let outcome = Outcome::survey(sites, (origin.elapsed() - start).as_secs_f64());
                if is_done(now, &outcome) {
                    return Ok::<_, Failure>(outcome);
                }
                progress.show(now, &outcome, sending);
            }
        }
    };
    let mut joining = Stall::default();
    let joined = phase(false, &mut |now, seen| {
        seen.modems_online == seen.modems
            || joining.exceeds(now, seen.modems_online as u64, ONLINE_PATIENCE)
            || is_stopped()
    })?;
    let busy = phase(true, &mut |_, seen| seen.seconds >= seconds || is_stopped())?;
    let mut draining = Stall::default();
    let last = phase(false, &mut |now, seen| {
        seen.lost == 0 && seen.seconds > 0.05 || draining.exceeds(now, seen.lost, DRAIN_PATIENCE)
    })?;
    let Outcome { seconds, downstream_mbps, upstream_mbps, .. } = busy;
    Ok(Outcome {
        seconds_to_online: joined.seconds,
        seconds,
        downstream_mbps,
        upstream_mbps,
        interrupted: is_stopped(),
        ..last
    })
}

/// Notices when a count has stopped changing.
#[derive(Default)]
struct Stall(Option<(u64, Millis)>);

impl Stall {
    fn exceeds(&mut self, now: Millis, count: u64, patience: Millis) -> bool {
        let (_, since) = *self.0.insert(self.0.filter(|&(last, _)| last == count).unwrap_or((count, now)));
        now >= since + patience
    }
}

/// One line that is redrawn on a terminal, and otherwise printed every second.
struct Progress {
    bar: Option<ProgressBar>,
    next_line: Millis,
}

impl Progress {
    fn new() -> Self {
        Self { bar: std::io::stderr().is_terminal().then(ProgressBar::new_spinner), next_line: 1000 }
    }

    fn show(&mut self, now: Millis, seen: &Outcome, sending: bool) {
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

fn certificate_bar(count: usize) -> ProgressBar {
    let style = ProgressStyle::with_template("certificates {wide_bar} {pos}/{len}, {eta} left");
    ProgressBar::new(count as u64).with_style(style.expect("the template is valid"))
}

fn wiring(domain: &DomainConfig) -> Wiring {
    let link = domain.link;
    let (downstream, upstream) = (link.downstream_session(), link.upstream_session());
    Wiring {
        mac: domain.remote_mac.unwrap_or(PLANT_MAC),
        cmts_mac: link.mac,
        downstream,
        upstream,
        mtu: link.mtu,
    }
}

/// A modem file whose grace times suit the domain's key lifetimes, and whose retries suit short ones.
fn modem_settings(domain: &DomainConfig, framing: Framing) -> Settings {
    let (auth, tek) = (domain.privacy.auth_lifetime, domain.privacy.tek_lifetime);
    let timers = Timers::default()
        .with(Timer::AuthGrace, (auth / 4).clamp(1, 600))
        .with(Timer::ReauthWait, (auth / 16).clamp(1, 10))
        .with(Timer::RekeyWait, (tek / 16).clamp(1, 10));
    // Under three seconds no grace time is valid, so the modem is left to renew at half-life.
    let timers = if tek >= 3 { timers.with(Timer::TekGrace, (tek / 3).min(3600)) } else { timers };
    Settings { timers, segment_headers: framing == Framing::Segments, ..Settings::default() }
}

/// A number of seconds from 0 to a year.
pub(crate) fn parse_seconds(text: &str) -> Result<f64, String> {
    text.parse()
        .ok()
        .filter(|seconds| (0.0..=31_536_000.0).contains(seconds))
        .ok_or_else(|| "it must be from 0 to 31536000".into())
}
