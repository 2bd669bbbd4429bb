//! Cuts the power of one modem after another, and keeps its traffic out of the way meanwhile.

use sheath_modem::traffic::Stream;
use sheath_modem::{Millis, Plant};

/// Frames that are still on their way after this long are lost, and no longer waited for.
const DRAIN_PATIENCE: Millis = 1000;

#[derive(Default)]
pub(crate) struct Reboots {
    interval: Option<Millis>,
    due: Option<Millis>,
    /// It counts down, so the first modem, which examples use, is the last.
    turn: usize,
    current: Option<(usize, Phase)>,
    /// Modems that have come back, and the longest that any took.
    pub(crate) count: u64,
    pub(crate) slowest: Millis,
}

#[derive(Clone, Copy)]
enum Phase {
    /// Until this time at most, so that no frame is lost with the power.
    Draining(Millis),
    Booting,
    /// The CMTS has forgotten the host, until an upstream frame after this one arrives.
    Unheard(u32),
}

impl Reboots {
    pub(crate) fn new(interval: Option<Millis>) -> Self {
        Self { interval, ..Self::default() }
    }

    pub(crate) fn is_under_way(&self) -> bool {
        self.current.is_some()
    }

    pub(crate) fn is_booting(&self) -> bool {
        matches!(self.current, Some((_, Phase::Booting)))
    }

    pub(crate) fn may_send_up(&self, modem: usize) -> bool {
        !matches!(self.current, Some((resting, Phase::Draining(_))) if resting == modem)
    }

    pub(crate) fn may_send_down(&self, modem: usize) -> bool {
        self.current.is_none_or(|(resting, _)| resting != modem)
    }

    /// One step among the first `modems`. Only while `running` does it begin another. Returns a modem that is back.
    pub(crate) fn poll(
        &mut self,
        now: Millis,
        running: bool,
        (plant, modems): (&mut Plant, usize),
        traffic: Option<[&Stream; 2]>,
    ) -> Option<usize> {
        let Some((modem, phase)) = self.current else {
            let interval = self.interval.filter(|_| running && modems > 0)?;
            if now >= *self.due.get_or_insert(now + interval / 2) {
                (self.due, self.turn) = (Some(now + interval), (self.turn + modems - 1) % modems);
                self.current = plant
                    .modem(self.turn)
                    .is_online()
                    .then_some((self.turn, Phase::Draining(now + DRAIN_PATIENCE)));
            }
            return None;
        };
        let last_heard = traffic.map(|[upstream, _]| upstream.progress(modem).0);
        match phase {
            Phase::Draining(_) if !running => self.current = None,
            Phase::Draining(until)
                if now < until && traffic.iter().flatten().any(|it| it.progress(modem).1) => {}
            Phase::Draining(_) => {
                plant.with_modem(modem, now, |modem| modem.restart(now));
                self.current = Some((modem, Phase::Booting));
            }
            Phase::Booting => {
                let took = plant.modem(modem).boot_record()?.boot_time?;
                (self.count, self.slowest) = (self.count + 1, self.slowest.max(took));
                self.current = last_heard.map(|number| (modem, Phase::Unheard(number)));
                return Some(modem);
            }
            Phase::Unheard(number) if last_heard == Some(number) => {}
            Phase::Unheard(_) => self.current = None,
        }
        None
    }
}
