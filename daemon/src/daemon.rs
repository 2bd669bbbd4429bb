//! The running daemon: workers on their cores, and the control thread's loop.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use dpdk::Eal;
use serde_json::{Value, json};
use sheath_control::Cmts;
use sheath_control::provisioning::{Manager, Store};
use sheath_control::status::PortState;
use sheath_dataplane::worker::Lane;
use sheath_snmp::{Contexts, Engine, Mib};

use crate::cluster::{Duty, Order};
use crate::config::Settings;
use crate::core::Core;
use crate::events::EventLog;
use crate::failure::Failure;
use crate::fetcher::Fetcher;
use crate::front::Front;
use crate::groundwork::{self, Groundwork};
use crate::health::Health;
use crate::host::{self, Cores};
use crate::jobs::Job;
use crate::lease_query::Querier;
use crate::port_health::PortHealth;
use crate::ports::Ports;
use crate::snmp::{self, Datagram, Endpoint};
use crate::socket::{self, Request};
use crate::syslog::Syslog;
use crate::untold::Untold;
use crate::workers::{self, Workers};

/// How often the control plane is told of the links.
const LINK_INTERVAL: Duration = Duration::from_millis(50);
/// How long a node that is told to stop tries to hand over first.
const STOP_PATIENCE: Duration = Duration::from_secs(5);

/// The CMTS as the default context, with any others beside it.
struct Served<'a>(&'a mut Manager, Option<&'a mut dyn Contexts>);

impl Contexts for Served<'_> {
    fn open(&mut self, name: &[u8]) -> Option<Box<dyn Mib + '_>> {
        if name.is_empty() { Some(Box::new(&mut *self.0)) } else { self.1.as_mut()?.open(name) }
    }
}

pub struct Daemon {
    pub(crate) front: Front,
    /// The next for [`Self::take_events`].
    next_event: u64,
    workers: Workers,
    pub(crate) querier: Querier,
    fetcher: Fetcher,
    pub(crate) syslog: Syslog,
    /// By the domain's place.
    if_indexes: Vec<u32>,
    next_link_reading: Instant,
    links_are_up: bool,
    pub(crate) snmp: Option<Endpoint<Job>>,
    /// `None` outside a cluster.
    duty: Option<Duty>,
    untold: Untold,
    pub(crate) core: Core,
}

pub fn open_store(settings: &Settings) -> Result<Store, Failure> {
    settings.fixed.state_dir.as_deref().map_or_else(Store::in_memory, Store::open).map_err(Failure::failed)
}

impl Daemon {
    /// The calling thread becomes the control thread.
    pub fn start(
        eal: Eal,
        cores: &Cores,
        settings: Settings,
        store: Store,
        ports: Vec<Ports>,
    ) -> Result<Self, Failure> {
        host::pin(cores.control);
        groundwork::test_kernel(&settings.fixed)?;
        let mut groundwork = Groundwork::lay(settings, cores.workers.len(), store, Instant::now())?;
        let front = Front::open(&groundwork.fixed, None)?;
        let engine = groundwork.resume()?;
        Self::launch(eal, cores, (groundwork, engine), front, ports, None)
    }

    pub(crate) fn launch(
        eal: Eal,
        cores: &Cores,
        (groundwork, engine): (Groundwork, Engine),
        front: Front,
        ports: Vec<Ports>,
        mut duty: Option<Duty>,
    ) -> Result<Self, Failure> {
        let Groundwork {
            mut manager,
            readers,
            querier,
            origin,
            fixed,
            domains,
            syslog,
            snmp,
            reeder_targets,
            ..
        } = groundwork;
        let (kernel, mut lanes, mut monitors) = (fixed.kernel, Vec::new(), Vec::new());
        for (index, (domain, ports)) in domains.iter().zip(ports).enumerate() {
            monitors.extend(ports.monitors);
            lanes.extend(
                Lane::pair(index, domain.link, kernel, [ports.network, ports.cable], ports.mac_port)
                    .map_err(Failure::usage)?,
            );
        }
        let mut snmp =
            snmp.map(|snmp| Endpoint::start(snmp, engine, origin, front.jobs.queue.clone())).transpose()?;
        snmp.iter_mut().for_each(|snmp| snmp.agent.set_reeder_targets(&reeder_targets));
        let hands = workers::deal(&cores.workers, lanes);
        let places = hands
            .iter()
            .flat_map(|(core, lanes)| lanes.iter().map(|lane| (lane.domain(), lane.direction(), *core)));
        let monitors = monitors.into_iter().map(|(name, monitor)| PortHealth::watch(name, monitor));
        let sides =
            fixed.devices.iter().map(|own| [&own.network, &own.cable].map(|device| device.name().into()));
        let health =
            Health::new(front.vitals.clone(), places, monitors.collect::<Result<_, _>>()?, sides.collect());
        if front.events.is_some() {
            // Events are kept from the first call on.
            manager.cmts.take_events();
        }
        let workers = Workers::start(eal, readers, hands, origin, duty.as_ref().map(|duty| &duty.permit))?;
        duty.iter_mut().for_each(|duty| duty.begin(&mut manager, host::now(origin).millis));
        Ok(Self {
            front,
            next_event: 0,
            workers,
            querier,
            fetcher: Fetcher::new(),
            syslog: Syslog::new(&syslog),
            if_indexes: domains.iter().map(|domain| domain.if_index).collect(),
            next_link_reading: origin,
            links_are_up: false,
            snmp,
            duty,
            untold: Untold::default(),
            core: Core {
                manager,
                kernel,
                worker_cores: cores.workers.clone(),
                health,
                origin,
                cycles_a_second: eal.cycles_a_second(),
            },
        })
    }

    pub fn cmts(&self) -> &Cmts {
        &self.core.manager.cmts
    }

    /// Carries out a request as the control socket would, for a caller that shares the control thread.
    pub fn call(&mut self, request: Request) -> Result<Value, String> {
        let render = socket::carry_out(&mut self.core, request).map_err(|cause| cause.to_string())?;
        Ok(render.map_or(Value::Null, |render| render()))
    }

    /// The next events for such a caller, without their numbers. They are kept from its first call on.
    pub fn take_events(&mut self) -> Vec<Value> {
        let log = self.front.events.get_or_insert_with(|| Arc::new(EventLog::new()));
        log.append(self.core.manager.cmts.take_events());
        if log.end() == self.next_event {
            return Vec::new();
        }
        let (first, events) = log.read(self.next_event, Duration::ZERO);
        let missed =
            (first > self.next_event).then(|| json!({ "event": "missed", "count": first - self.next_event }));
        self.next_event = first + events.len() as u64;
        missed.into_iter().chain(events.iter().map(|event| json!(event))).collect()
    }

    /// Where the SNMP agent listens.
    pub fn snmp_addresses(&self) -> &[SocketAddr] {
        self.snmp.as_ref().map_or(&[], |snmp| &snmp.addresses)
    }

    /// One turn of the control thread: modems first, then at most one job. With nothing to do, it waits up to
    /// `patience` for one. `contexts` are served by SNMP beside the CMTS.
    pub fn turn(&mut self, patience: Duration, contexts: Option<&mut dyn Contexts>) -> Result<(), Failure> {
        let busy = self.core.manager.cmts.poll(host::now(self.core.origin));
        self.querier.turn(&mut self.core.manager.cmts);
        self.fetcher.turn(&mut self.core.manager.cmts);
        self.tell();
        let job = if busy || patience.is_zero() {
            self.front.queued.try_recv().ok()
        } else {
            self.front.queued.recv_timeout(patience).ok()
        };
        match job {
            Some(Job::Run(job)) => job(&mut self.core),
            Some(Job::Snmp(datagram)) => self.answer(datagram, contexts),
            None => {}
        }
        self.core.health.check(&self.core.manager.cmts);
        self.follow_links()?;
        if let Some(duty) = &mut self.duty {
            // Before the next poll, so that no message leaves ahead of the job's change.
            duty.share(&mut self.core.manager);
            duty.signal(&mut self.core.manager, self.links_are_up);
        }
        self.workers.check()
    }

    /// What the cluster wants of this node.
    pub(crate) fn order(&self) -> Order {
        self.duty.as_ref().map_or(Order::Serve, Duty::order)
    }

    /// Whether etcd has this node's whole state, and knows that it serves.
    pub(crate) fn is_settled_in(&self) -> bool {
        self.duty
            .as_ref()
            .is_none_or(|duty| duty.is_announced() && duty.is_protected() || duty.order() != Order::Serve)
    }

    /// Changes nothing more, while the workers forward until another node does or `gives_up`.
    pub(crate) fn hand_over(&mut self, gives_up: impl Fn() -> bool) {
        self.close(false, gives_up);
    }

    /// In a cluster, it first hands over to any standby.
    pub(crate) fn stop(mut self) {
        let since = Instant::now();
        self.close(true, || since.elapsed() >= STOP_PATIENCE);
    }

    fn close(&mut self, is_stopping: bool, gives_up: impl Fn() -> bool) {
        self.tell();
        self.duty.iter().for_each(|duty| duty.close(&mut self.core.manager, is_stopping));
        while self.order() == Order::HandOver && !gives_up() {
            // A job that was queued just before is refused.
            drop(self.front.queued.recv_timeout(Duration::from_millis(1)));
            self.core.health.check(&self.core.manager.cmts);
            self.tell();
        }
    }

    fn answer(&mut self, datagram: Datagram, contexts: Option<&mut dyn Contexts>) {
        let (Some(snmp), manager) = (&mut self.snmp, &mut self.core.manager) else { return };
        let (sets, before) = (manager.sets(), manager.accepted());
        let response = snmp.handle(datagram, &mut Served(manager, contexts.map(|contexts| contexts as _)));
        let (is_set, after) = (manager.sets() != sets, manager.accepted());
        if is_set {
            self.core.wait_for_workers();
        }
        match response {
            Some(response) if after != before && self.duty.is_some() => self.untold.add_response(
                self.core.manager.ticket(),
                response,
                after.settings != before.settings,
            ),
            Some(response) => response.send(),
            None => {}
        }
    }

    /// Passes events on to the control socket, syslog and SNMP, once etcd has what they tell of.
    fn tell(&mut self) {
        let (manager, clock) = (&mut self.core.manager, snmp::clock(self.core.origin));
        let mut events = self.front.events.as_ref().map(|_| manager.cmts.take_events()).unwrap_or_default();
        let mut notices = manager.cmts.take_notices();
        if let Some(duty) = &mut self.duty {
            duty.listen(manager);
            duty.share(manager);
            let (ticket, progress, untold) = (manager.ticket(), duty.progress, &mut self.untold);
            untold.events.add(ticket, events);
            untold.notices.add(ticket, notices);
            untold.send_responses(progress.stored, progress.released);
            (events, notices) =
                (untold.events.take(progress.released), untold.notices.take(progress.released));
        }
        self.front.events.iter().for_each(|log| log.append(std::mem::take(&mut events)));
        notices.iter().for_each(|notice| self.syslog.send(clock, manager.name(), notice));
        if let Some(snmp) = &mut self.snmp {
            manager.notify(&mut snmp.agent, clock, &notices);
            snmp.send_notifications();
        }
    }

    fn follow_links(&mut self) -> Result<(), Failure> {
        let now = Instant::now();
        if now < self.next_link_reading {
            return Ok(());
        }
        (self.next_link_reading, self.links_are_up) = (now + LINK_INTERVAL, true);
        for (place, &if_index) in self.if_indexes.iter().enumerate() {
            let [network, cable] = self.core.health.links(place);
            self.links_are_up &= network.is_up && cable.is_up;
            let ports =
                PortState { cable_is_up: cable.is_up, network_is_up: network.is_up, mbps: cable.mbps };
            self.core.manager.cmts.set_ports(if_index, ports).map_err(Failure::failed)?;
        }
        Ok(())
    }
}
