//! A thread for each port tends it. A driver may take seconds to answer, and key replies must not wait for that.

use std::sync::mpsc::{self, RecvTimeoutError};
use std::sync::{Arc, Mutex, PoisonError};
use std::thread;
use std::time::{Duration, Instant};

use dpdk::{Condition, Device, Monitor};
use serde_json::{Value, json};
use sheath_wire::l2tp::ETHERNET_LEN;

use crate::failure::Failure;
use crate::nics;

const INTERVAL: Duration = Duration::from_millis(100);
/// How long a driver may be silent, or fail to start a device that is there, before only a restart is left to try.
const PATIENCE: Duration = Duration::from_secs(60);
const DIAGNOSIS_TURNS: u64 = 10;
/// A port that hangs this often in a row is not ready, and once more is beyond its own recovery.
const HANGS: u32 = 2;
const CLOSING_PATIENCE: Duration = Duration::from_secs(5);

pub(crate) struct PortHealth {
    pub(crate) name: String,
    pub(crate) condition: Condition,
    pub(crate) link_losses: u64,
    heard_at: Instant,
    latest: Arc<Mutex<(Instant, Condition)>>,
    /// Dropping it ends the thread.
    running: Option<mpsc::Sender<()>>,
    ended: mpsc::Receiver<()>,
}

impl PortHealth {
    pub(crate) fn watch(name: String, monitor: Monitor) -> Result<Self, Failure> {
        let (condition, heard_at) = (monitor.tend(), Instant::now());
        let latest = Arc::new(Mutex::new((heard_at, condition.clone())));
        let (shared, (running, stop), (ending, ended)) = (latest.clone(), mpsc::channel(), mpsc::channel());
        let tend = move || {
            let (device, mut diagnosis) = (monitor.device(), None);
            for turn in
                (0_u64..).take_while(|_| stop.recv_timeout(INTERVAL) == Err(RecvTimeoutError::Timeout))
            {
                let mut condition = monitor.tend();
                diagnose(&device, &mut condition, &mut diagnosis, turn % DIAGNOSIS_TURNS == 0);
                *shared.lock().unwrap_or_else(PoisonError::into_inner) = (Instant::now(), condition);
            }
            drop((monitor, ending));
        };
        thread::Builder::new()
            .name("port".into())
            .spawn(tend)
            .map_err(|cause| Failure::Failed(format!("cannot start a thread for {name}: {cause}")))?;
        Ok(Self { name, condition, link_losses: 0, heard_at, latest, running: Some(running), ended })
    }

    pub(crate) fn refresh(&mut self) {
        let (heard_at, new) = self.latest.lock().unwrap_or_else(PoisonError::into_inner).clone();
        let old = std::mem::replace(&mut self.condition, new);
        self.heard_at = heard_at;
        self.link_losses += u64::from(old.is_up && !self.condition.is_up);
        if steering(&old) != steering(&self.condition) && steering(&self.condition) == Some("partial") {
            tracing::warn!(
                "{} took the steering rules, but does not follow them. Workers pass its packets on",
                self.name
            );
        }
    }

    /// What a restart might cure.
    pub(crate) fn fault(&self, now: Instant) -> Option<String> {
        let (name, is_long_ago) = (&self.name, |then: Instant| now > then + PATIENCE);
        if is_long_ago(self.heard_at) {
            return Some(format!("the driver of {name} does not answer"));
        }
        if self.condition.hangs > HANGS {
            return Some(format!("{name} hangs again each time that it is started"));
        }
        let outage =
            self.condition.outage.as_ref().filter(|outage| outage.failing_since.is_some_and(is_long_ago))?;
        Some(format!("{name} does not start again: {}", outage.cause))
    }

    /// Why it passes no traffic.
    pub(crate) fn wait(&self) -> Option<String> {
        let (name, Condition { outage, is_up, is_stuck, hangs, .. }) = (&self.name, &self.condition);
        match outage {
            Some(outage) => Some(format!("the link of {name} is down: {}", outage.cause)),
            None if !is_up => Some(format!("the link of {name} is down")),
            None => (*is_stuck || *hangs >= HANGS)
                .then(|| format!("{name} takes no packets, although its link is up")),
        }
    }

    pub(crate) fn to_json(&self) -> Value {
        let condition = &self.condition;
        json!({
            "name": self.name,
            "link_up": condition.is_up,
            "link_losses": self.link_losses,
            "losses": condition.losses.by_name().into_iter().collect::<Value>(),
            "mbps": condition.mbps,
            "mtu": mtu(condition),
            "recoveries": condition.recoveries,
            "steering": steering(condition),
            "strays": condition.strays,
        })
    }
}

impl Drop for PortHealth {
    /// The thread closes the port, which removes its socket and stops its DMA.
    fn drop(&mut self) {
        self.running = None;
        let _ = self.ended.recv_timeout(CLOSING_PATIENCE);
    }
}

/// Adds what the machine says of an outage. Finding that out is slow, so `diagnosis` is kept until it `is_due` again.
fn diagnose(device: &Device, condition: &mut Condition, diagnosis: &mut Option<String>, is_due: bool) {
    // While the port waits for a first caller, the one that listens is Sheath itself.
    let outage = condition.outage.as_mut().filter(|_| !device.waits_for_caller());
    if outage.is_none() || is_due {
        *diagnosis = outage.as_ref().and_then(|_| nics::cause(device, &[]));
    }
    if let (Some(outage), Some(diagnosis)) = (outage, diagnosis) {
        let known = outage.failing_since.is_none().then(|| format!("{}, and ", outage.cause));
        outage.cause = known.unwrap_or_default() + diagnosis;
    }
}

pub(crate) fn mtu(condition: &Condition) -> usize {
    condition.longest_frame.saturating_sub(ETHERNET_LEN)
}

/// Who sorts a shared port's packets, by where they have arrived. A device may accept a rule and ignore it.
fn steering(condition: &Condition) -> Option<&'static str> {
    match (condition.receive_queues, condition.own, condition.strays) {
        (1, _, 0) | (_, 0, 0) => None,
        (1, ..) => Some("software"),
        // A few may come before the rules are in place.
        (_, own, strays) if strays <= own / 100 => Some("device"),
        _ => Some("partial"),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn steering_is_judged_by_arrivals_and_not_by_queues() {
        let verdicts =
            [(1, 9, 0), (1, 9, 9), (4, 0, 0), (4, 900, 2), (4, 900, 900), (4, 0, 5)].map(|counts| {
                let mut condition = Condition::default();
                (condition.receive_queues, condition.own, condition.strays) = counts;
                steering(&condition)
            });
        assert_eq!(
            verdicts,
            [None, Some("software"), None, Some("device"), Some("partial"), Some("partial")]
        );
    }
}
