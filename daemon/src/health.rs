//! Whether the daemon is alive and ready. The control thread judges; any thread can ask, even while that one is stalled.

use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::{SocketAddr, UnixDatagram};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use serde::Serialize;
use sheath_control::Cmts;
use sheath_dataplane::Direction;

use crate::port_health::PortHealth;

const INTERVAL: Duration = Duration::from_millis(100);
/// A lane that has had no turn in this many checks is stalled.
const STALL_CHECKS: u32 = 10;
const CONTROL_PATIENCE: Duration = Duration::from_secs(5);

#[derive(Clone)]
struct Verdict {
    at: Instant,
    /// What a restart might cure, and what it would not.
    faults: Vec<String>,
    waits: Vec<String>,
}

impl Verdict {
    fn waiting(why: &str) -> Self {
        Self { at: Instant::now(), faults: Vec::new(), waits: vec![why.into()] }
    }
}

#[derive(Clone)]
pub(crate) struct Vitals(Arc<Mutex<Verdict>>);

impl Vitals {
    pub(crate) fn new() -> Self {
        Self(Arc::new(Mutex::new(Verdict::waiting("it is starting"))))
    }

    /// A standby is healthy, and not ready.
    pub(crate) fn stand_by(&self) {
        notify("WATCHDOG=1");
        self.set(Verdict::waiting("it is a standby"));
    }

    /// Why the daemon is not healthy.
    pub(crate) fn faults(&self) -> Vec<String> {
        let Verdict { at, faults, .. } = self.verdict();
        faults
            .into_iter()
            .chain((at.elapsed() > CONTROL_PATIENCE).then(|| "the control thread is stalled".into()))
            .collect()
    }

    /// Why it cannot pass traffic.
    pub(crate) fn waits(&self) -> Vec<String> {
        [self.faults(), self.verdict().waits].concat()
    }

    fn set(&self, verdict: Verdict) {
        *self.0.lock().unwrap_or_else(|poisoned| poisoned.into_inner()) = verdict;
    }

    fn verdict(&self) -> Verdict {
        self.0.lock().unwrap_or_else(|poisoned| poisoned.into_inner()).clone()
    }
}

pub(crate) struct LaneHealth {
    pub(crate) domain: usize,
    pub(crate) direction: Direction,
    pub(crate) core: usize,
    polls: u64,
    idle_checks: u32,
}

impl LaneHealth {
    pub(crate) fn is_stalled(&self) -> bool {
        self.idle_checks >= STALL_CHECKS
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
pub(crate) struct LinkState {
    pub(crate) is_up: bool,
    /// 0 if it is down, or the driver cannot tell.
    pub(crate) mbps: u32,
}

pub(crate) struct Health {
    pub(crate) vitals: Vitals,
    pub(crate) lanes: Vec<LaneHealth>,
    pub(crate) ports: Vec<PortHealth>,
    /// The names of each domain's network and cable devices.
    sides: Vec<[String; 2]>,
    next_check: Instant,
}

impl Health {
    pub(crate) fn new(
        vitals: Vitals,
        lanes: impl Iterator<Item = (usize, Direction, usize)>,
        ports: Vec<PortHealth>,
        sides: Vec<[String; 2]>,
    ) -> Self {
        Self {
            vitals,
            lanes: lanes
                .map(|(domain, direction, core)| LaneHealth {
                    domain,
                    direction,
                    core,
                    polls: 0,
                    idle_checks: 0,
                })
                .collect(),
            ports,
            sides,
            next_check: Instant::now(),
        }
    }

    pub(crate) fn core_of(&self, domain: usize, direction: Direction) -> Option<usize> {
        self.lanes
            .iter()
            .find(|lane| (lane.domain, lane.direction) == (domain, direction))
            .map(|lane| lane.core)
    }

    /// The network and cable links of the domain at this place. An in-process port is always up.
    pub(crate) fn links(&self, domain: usize) -> [LinkState; 2] {
        [0, 1].map(|side| {
            let port = self
                .sides
                .get(domain)
                .and_then(|names| self.ports.iter().find(|port| port.name == names[side]));
            let (is_up, mbps) = port.map_or((true, 0), |port| (port.condition.is_up, port.condition.mbps));
            LinkState { is_up, mbps }
        })
    }

    /// Judges, if it is time to, and feeds systemd's watchdog only while all is well.
    pub(crate) fn check(&mut self, cmts: &Cmts) {
        let at = Instant::now();
        if at < self.next_check {
            return;
        }
        self.next_check = at + INTERVAL;
        let (domains, mut faults): (Vec<_>, Vec<String>) = (cmts.domains().collect(), Vec::new());
        for lane in &mut self.lanes {
            let polls = domains[lane.domain].totals(lane.direction).polls;
            lane.idle_checks = if std::mem::replace(&mut lane.polls, polls) == polls {
                lane.idle_checks.saturating_add(1)
            } else {
                0
            };
            faults.extend(lane.is_stalled().then(|| format!("the worker on core {} is stalled", lane.core)));
        }
        faults.dedup();
        self.ports.iter_mut().for_each(PortHealth::refresh);
        faults.extend(self.ports.iter().filter_map(|port| port.fault(at)));
        let links = self.ports.iter().filter_map(PortHealth::wait);
        let unreachable = domains.iter().filter(|domain| domain.next_hop.is_none());
        let hops = unreachable.map(|domain| format!("domain {} has not found its next hop", domain.if_index));
        let (old, new) = (self.vitals.verdict(), Verdict { at, faults, waits: links.chain(hops).collect() });
        let [was, is] = [&old, &new].map(|verdict| [&verdict.faults[..], &verdict.waits].concat());
        is.iter().filter(|trouble| !was.contains(trouble)).for_each(|trouble| tracing::warn!("{trouble}"));
        if is.is_empty() && !was.is_empty() {
            tracing::info!("every worker is polling, every link is up, and every next hop is known");
        }
        if new.faults.is_empty() {
            notify("WATCHDOG=1");
        }
        self.vitals.set(new);
    }
}

/// Does nothing unless systemd started the daemon. It never waits, or a busy systemd would hold up key replies.
pub(crate) fn notify(state: &str) {
    let Ok(name) = std::env::var("NOTIFY_SOCKET") else { return };
    let address = name
        .strip_prefix('@')
        .map_or_else(|| SocketAddr::from_pathname(&name), SocketAddr::from_abstract_name);
    let _ = UnixDatagram::unbound().and_then(|socket| {
        socket.set_nonblocking(true)?;
        socket.send_to_addr(state.as_bytes(), &address?)
    });
}
