//! One run of simulated modems and checked traffic.

use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use sheath_daemon::Failure;
use sheath_modem::{Millis, ModemMib};
use sheath_snmp::Contexts;

use crate::control_socket::ControlSocket;
use crate::outcome::Outcome;
use crate::progress::Progress;
use crate::site::Site;
use crate::stall::Stall;

/// Traffic starts when no further modem has come online for this long: three retransmissions and a little.
const ONLINE_PATIENCE: Millis = 35_000;
/// The last frames are given up when none has arrived for this long.
const DRAIN_PATIENCE: Millis = 1000;
const SURVEY_INTERVAL: Millis = 100;

/// What work that shares the thread may do between two turns of the sites.
pub struct Turn<'a> {
    sites: &'a mut [Site],
    mib: &'a ModemMib,
    now: Millis,
}

impl Turn<'_> {
    /// The modems' SNMP contexts.
    pub fn contexts(&mut self) -> impl Contexts {
        self.mib.contexts(self.sites.iter_mut().map(Site::plant).collect(), self.now)
    }

    pub fn run_mac_software(&mut self, socket: &mut dyn ControlSocket) -> Result<(), Failure> {
        let events = socket.events()?;
        self.sites.iter_mut().try_for_each(|site| site.run_mac_software(self.now, socket, &events))
    }
}

/// Brings the modems online, runs traffic for `seconds`, and waits for the last frames.
///
/// `beside` runs between turns.
pub fn exercise(
    sites: &mut [Site],
    seconds: f64,
    stop: &AtomicBool,
    mut beside: impl FnMut(Turn<'_>) -> Result<(), Failure>,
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
            beside(Turn { sites, mib: &mib, now })?;
            let now = origin.elapsed().as_millis() as Millis;
            if now >= next_survey {
                let outcome = Outcome::survey(sites, (origin.elapsed() - start).as_secs_f64());
                // Among tens of thousands of modems a survey is slow, and must leave them most of the time.
                next_survey = now + SURVEY_INTERVAL.max(10 * (origin.elapsed().as_millis() as Millis - now));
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
        let patience = if is_stopped() { DRAIN_PATIENCE } else { ONLINE_PATIENCE };
        let is_drained =
            seen.lost == 0 && seen.seconds > 0.05 || draining.exceeds(now, seen.lost, DRAIN_PATIENCE);
        is_drained && (!seen.is_changing || seen.seconds * 1000.0 > patience as f64)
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
