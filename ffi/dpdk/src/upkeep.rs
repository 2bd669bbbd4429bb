//! Notices that a port has failed, and brings it back.

use std::os::unix::net::UnixListener;
use std::sync::Arc;
use std::time::{Duration, Instant};

use dpdk_sys as sys;

use crate::alarms::{self, Alarm};
use crate::condition::{Condition, Losses, Outage};
use crate::gate::Gate;
use crate::probe::{probe, release};
use crate::setup::{Setup, Shape};
use crate::stall::{Hangs, Stall};
use crate::{Device, Eal, Error, Pool, Request, unmapping};

const RETRY: Duration = Duration::from_secs(1);
/// How long a client may be without its link. Its driver connects and disconnects on another thread, and must finish.
const HANDSHAKE: Duration = Duration::from_millis(1500);
/// Reading a NIC's counters may be an exchange with its physical function.
const NIC_READING: Duration = Duration::from_secs(1);

#[derive(Clone, Debug)]
pub(crate) struct Gates {
    pub(crate) receive: Vec<Arc<Gate>>,
    pub(crate) transmit: Vec<Arc<Gate>>,
}

impl Gates {
    fn all(&self) -> impl Iterator<Item = &Arc<Gate>> {
        self.receive.iter().chain(&self.transmit)
    }
}

#[derive(Debug)]
pub(crate) struct Upkeep {
    eal: Eal,
    pub(crate) device: Device,
    request: Request,
    pub(crate) pool: Pool,
    pub(crate) shape: Shape,
    pub(crate) gates: Gates,
    /// Where a driver that would block hears its peer's first call. The peer calls again, and the driver answers that.
    pub(crate) lobby: Option<UnixListener>,
    /// What it stood on before its last probe. The kernel may begin to take a device away while it starts.
    footing: Option<String>,
    state: State,
    recoveries: u64,
    hangs: Hangs,
    /// A driver counts from zero again when its device returns.
    earlier_losses: Losses,
    losses: Losses,
}

#[derive(Debug)]
enum State {
    /// The gates are open.
    Running(Run),
    /// They have just been closed. The outage is reported before the driver, which may be slow, is called.
    Stopping {
        id: u16,
        trouble: Trouble,
    },
    Out {
        outage: Outage,
        next_try: Instant,
    },
}

/// Why a running port must start again.
#[derive(Clone, Copy, Debug)]
enum Trouble {
    Removed,
    Reset,
    LinkReturned,
    PeerGone,
    Hung,
}

impl Trouble {
    fn cause(self) -> &'static str {
        match self {
            Self::Removed => "the device was removed",
            Self::Reset => "the device was reset",
            Self::LinkReturned => "its link went and came back, as after a reset of its physical function",
            Self::PeerGone => "its peer has gone",
            Self::Hung => "a queue has hung",
        }
    }

    /// Otherwise the device is probed anew.
    fn yields_to_a_reset(self) -> bool {
        matches!(self, Self::Reset | Self::LinkReturned)
    }
}

#[derive(Debug)]
struct Run {
    id: u16,
    /// When the link was last up, or the port started.
    last_up: Instant,
    next_reading: Instant,
    is_virtual_function: bool,
    /// How often the link has changed, counting from down.
    link_changes: u32,
    /// One for each transmit queue, and the last for reception.
    stalls: Vec<Stall>,
}

impl Upkeep {
    /// `id` is a port that has started, or `None` to wait for a peer.
    pub(crate) fn new(
        eal: Eal,
        device: Device,
        request: Request,
        (pool, shape): (Pool, Shape),
        id: Option<u16>,
    ) -> Self {
        let gates = |count| (0..count).map(|_| Arc::new(Gate::closed())).collect();
        let outage = Outage { cause: "it has no peer yet".into(), failing_since: None };
        let mut upkeep = Self {
            eal,
            footing: device.footing(),
            device,
            request,
            pool,
            shape,
            gates: Gates { receive: gates(shape.receivers), transmit: gates(shape.transmitters) },
            lobby: None,
            state: State::Out { outage, next_try: Instant::now() },
            recoveries: 0,
            hangs: Hangs::default(),
            earlier_losses: Losses::default(),
            losses: Losses::default(),
        };
        if upkeep.device.virtual_driver() == Some("memif") {
            unmapping::guard(upkeep.gates.all());
        }
        id.inspect(|&id| upkeep.resume(id));
        upkeep
    }

    pub(crate) fn node(&self) -> Option<usize> {
        // SAFETY: the port is open.
        usize::try_from(unsafe { sys::rte_eth_dev_socket_id(self.id()?) }).ok()
    }

    /// The speed in Mb/s, or 0 if that is unknown. `None` while the link is down.
    pub(crate) fn link(&self) -> Option<u32> {
        // SAFETY: the port is open.
        let speed = u32::try_from(unsafe { sys::rte_eth_link_mbps(self.id()?) }).ok()?;
        // That driver never asks the kernel.
        self.device.packet_interface().is_none_or(|interface| interface.is_running()).then_some(speed)
    }

    /// If the driver fails to answer, the last values stand.
    pub(crate) fn losses(&mut self) -> Losses {
        self.read_counters();
        self.earlier_losses.plus(self.losses)
    }

    pub(crate) fn tend(&mut self) -> Condition {
        match self.state {
            State::Running(_) => self.trouble().into_iter().for_each(|trouble| self.suspend(trouble)),
            State::Stopping { id, trouble } => self.reset_or_release(id, trouble),
            State::Out { .. } => self.retry(),
        }
        let (link, sorted) = (self.link(), self.gates.receive.iter().map(|gate| gate.counts()));
        let [own, strays] = sorted.fold([0, 0], |sum, counts| [sum[0] + counts[0], sum[1] + counts[1]]);
        let (outage, is_stuck) = match &self.state {
            State::Running(run) => (None, run.stalls.iter().any(Stall::is_stuck)),
            State::Stopping { trouble, .. } => {
                (Some(Outage { cause: trouble.cause().into(), failing_since: None }), false)
            }
            State::Out { outage, .. } => (Some(outage.clone()), false),
        };
        Condition {
            is_up: link.is_some(),
            mbps: link.unwrap_or(0),
            longest_frame: self.shape.longest,
            receive_queues: self.shape.receivers,
            own,
            strays,
            outage,
            is_stuck,
            hangs: self.hangs.count(),
            recoveries: self.recoveries,
            losses: self.earlier_losses.plus(self.losses),
        }
    }

    fn id(&self) -> Option<u16> {
        if let State::Running(run) = &self.state { Some(run.id) } else { None }
    }

    /// Returns how many packets the device has handed over.
    fn read_counters(&mut self) -> Option<u64> {
        let mut stats = sys::rte_eth_stats::default();
        // SAFETY: the port is open, and `stats` is writable.
        (unsafe { sys::rte_eth_stats_get(self.id()?, &mut stats) } == 0).then(|| {
            self.losses = Losses([stats.imissed, stats.rx_nombuf, stats.ierrors, stats.oerrors]);
            stats.ipackets
        })
    }

    fn trouble(&mut self) -> Option<Trouble> {
        match alarms::take(self.id()?) {
            // The kernel waits for us to let go of a device, but has already removed the link to its driver.
            _ if self.device.footing() != self.footing => return Some(Trouble::Removed),
            Some(Alarm::Removal) => return Some(Trouble::Removed),
            Some(Alarm::Reset) => return Some(Trouble::Reset),
            None => {}
        }
        let (now, is_up, is_nic) = (Instant::now(), self.link().is_some(), self.device.is_pci());
        let is_due = matches!(&self.state, State::Running(run) if now >= run.next_reading);
        let received = is_due.then(|| self.read_counters()).flatten();
        let State::Running(run) = &mut self.state else { return None };
        if is_due && is_nic {
            run.next_reading = now + NIC_READING;
        }
        let reception = received.map(|received| [received, self.losses.0[0] + self.losses.0[1]]);
        let counts = self.gates.transmit.iter().map(|gate| gate.counts()).chain(reception);
        run.stalls.iter_mut().zip(counts).for_each(|(stall, counts)| stall.observe(now, is_up, counts));
        run.last_up = if is_up { now } else { run.last_up };
        run.link_changes += u32::from(is_up != (run.link_changes % 2 == 1));
        // Reading the link can swallow the message that should have raised the alarm.
        if run.is_virtual_function && run.link_changes >= 3 {
            return Some(Trouble::LinkReturned);
        }
        if !is_up && self.device.calls_once().is_some() && now > run.last_up + HANDSHAKE {
            return Some(Trouble::PeerGone);
        }
        (is_nic && self.hangs.observe(&run.stalls)).then_some(Trouble::Hung)
    }

    fn suspend(&mut self, trouble: Trouble) {
        let Some(id) = self.id() else { return };
        tracing::warn!("{} is stopped, because {}", self.device.name(), trouble.cause());
        self.gates.all().for_each(|gate| gate.close());
        self.earlier_losses = self.earlier_losses.plus(std::mem::take(&mut self.losses));
        self.state = State::Stopping { id, trouble };
    }

    fn reset_or_release(&mut self, id: u16, trouble: Trouble) {
        self.state = State::Out {
            outage: Outage { cause: trouble.cause().into(), failing_since: None },
            next_try: Instant::now(),
        };
        // SAFETY: the gates are closed. A driver that cannot reset its device says so.
        let is_fresh = trouble.yields_to_a_reset() && unsafe { sys::rte_eth_dev_reset(id) } == 0;
        if is_fresh {
            // If that fails, the next try probes it anew.
            let _ = self.start_or_release(id);
        } else {
            // SAFETY: the gates are closed, and the state no longer has the ID.
            unsafe { release(id) };
        }
    }

    fn retry(&mut self) {
        let now = Instant::now();
        if !matches!(&self.state, State::Out { next_try, .. } if now >= *next_try) {
            return;
        }
        let attempt = self.is_at_hand().then(|| {
            let open = || probe(self.eal, &self.device, self.request.longest);
            let id = self.device.blocks_for_caller().map_or_else(open, |socket| socket.within_patience(open));
            id.and_then(|id| self.start_or_release(id))
        });
        if let (Some(Err(_)), Some(socket)) = (&attempt, self.device.blocks_for_caller()) {
            self.lobby = socket.stand_in().ok();
        }
        let State::Out { outage, next_try } = &mut self.state else { return };
        *next_try = now + RETRY;
        match attempt {
            Some(Err(error)) => {
                outage.cause = error.to_string();
                outage.failing_since.get_or_insert(now);
            }
            _ => outage.failing_since = None,
        }
    }

    /// Whether there is anything to probe.
    fn is_at_hand(&mut self) -> bool {
        if self.lobby.is_some() {
            return self.lobby.take_if(|lobby| lobby.accept().is_ok()).is_some();
        }
        match self.device.calls_once() {
            Some(socket) => socket.has_listener(),
            None if self.device.packet_interface().is_some() => {
                self.footing = self.device.footing();
                self.footing.is_some()
            }
            None => self.device.footing() == self.footing,
        }
    }

    fn start_or_release(&mut self, id: u16) -> Result<(), Error> {
        self.device.packet_interface().map(|interface| interface.widen(self.shape.longest));
        let started = Setup::new(id, &self.device, &self.request, self.pool)
            .and_then(|setup| setup.start_again(self.shape));
        // SAFETY: the gates are closed, and the ID is not kept.
        started.inspect_err(|_| unsafe { release(id) })?;
        // SAFETY: the port is open.
        unsafe { sys::rte_eth_stats_reset(id) };
        self.recoveries += 1;
        self.resume(id);
        tracing::info!("{} has started again", self.device.name());
        Ok(())
    }

    fn resume(&mut self, id: u16) {
        let is_virtual_function = Setup::new(id, &self.device, &self.request, self.pool)
            .is_ok_and(|setup| setup.is_virtual_function());
        let now = Instant::now();
        let stalls =
            self.gates.transmit.iter().map(|gate| gate.counts()).chain([[0, 0]]).map(Stall::new).collect();
        self.state = State::Running(Run {
            id,
            last_up: now,
            next_reading: now,
            is_virtual_function,
            link_changes: 0,
            stalls,
        });
        self.gates.all().for_each(|gate| gate.open(id));
    }
}

impl Drop for Upkeep {
    fn drop(&mut self) {
        let (State::Running(Run { id, .. }) | State::Stopping { id, .. }) = self.state else { return };
        // SAFETY: all queues have been dropped, so no burst is in progress.
        unsafe {
            sys::rte_eth_dev_stop(id);
            sys::rte_eth_dev_close(id);
        }
    }
}
