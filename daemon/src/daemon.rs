//! The running daemon: workers on their cores, and the control thread's loop.

use std::net::SocketAddr;
use std::path::Path;
use std::sync::Arc;
use std::sync::mpsc::{self, Receiver, SyncSender};
use std::time::{Duration, Instant};

use dpdk::Eal;
use rand::rand_core::UnwrapErr;
use rand::rngs::SysRng;
use serde_json::{Value, json};
use sheath_control::Cmts;
use sheath_control::certs::TrustStore;
use sheath_control::provisioning::{Manager, Store};
use sheath_control::restart::{self, Run};
use sheath_control::status::PortState;
use sheath_dataplane::tables::{self, Layout};
use sheath_dataplane::worker::Lane;
use sheath_snmp::{Contexts, Mib};

use crate::config::{Fixed, Settings};
use crate::core::Core;
use crate::events::EventLog;
use crate::failure::Failure;
use crate::fetcher::Fetcher;
use crate::health::Health;
use crate::host::{self, Cores};
use crate::http;
use crate::jobs::{Job, Jobs};
use crate::lease_query::Querier;
use crate::port_health::PortHealth;
use crate::ports::Ports;
use crate::snmp::{self, Endpoint, Response};
use crate::socket::{self, Request, Server};
use crate::syslog::Syslog;
use crate::workers::{self, Workers};

const QUEUED_JOBS: usize = 64;
/// How often the control plane is told of the links.
const LINK_INTERVAL: Duration = Duration::from_millis(50);

/// The CMTS as the default context, with any others beside it.
struct Served<'a>(&'a mut Manager, Option<&'a mut dyn Contexts>);

impl Contexts for Served<'_> {
    fn open(&mut self, name: &[u8]) -> Option<Box<dyn Mib + '_>> {
        if name.is_empty() { Some(Box::new(&mut *self.0)) } else { self.1.as_mut()?.open(name) }
    }
}

pub struct Daemon {
    _server: Option<Server>,
    /// `None` if there is nobody to read them.
    events: Option<Arc<EventLog>>,
    /// The next for [`Self::take_events`].
    next_event: u64,
    workers: Workers,
    pub(crate) querier: Querier,
    fetcher: Fetcher,
    pub(crate) syslog: Syslog,
    /// By the domain's place.
    if_indexes: Vec<u32>,
    next_link_reading: Instant,
    jobs: (SyncSender<Job>, Receiver<Job>),
    pub(crate) snmp: Option<Endpoint<Job>>,
    pub(crate) metrics: Option<SocketAddr>,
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
        let Settings {
            fixed: Fixed { kernel, max_hosts, control_socket, metrics, state_dir, key_state_dir, devices, .. },
            provisions,
            admission,
            sources,
            extras,
            syslog,
            snmp,
            reeder_targets,
            ..
        } = settings;
        host::pin(cores.control);
        tracing::info!("ciphers and classifier use the {kernel} kernel");
        let layout = Layout { domains: ports.len(), workers: cores.workers.len(), max_hosts, kernel };
        let (writer, readers) = tables::create(layout).map_err(Failure::usage)?;
        // Before this run is counted, so that a start with another kernel is still warm.
        kernel.self_test().map_err(|cause| {
            Failure::Failed(format!(
                "{cause}. The processor or this binary is faulty. To go on, choose another kernel with dpdk.kernel"
            ))
        })?;
        let (mut lanes, mut monitors) = (Vec::new(), Vec::new());
        for (index, (domain, ports)) in provisions.config.domains.iter().zip(ports).enumerate() {
            monitors.extend(ports.monitors);
            lanes.extend(
                Lane::pair(index, domain.link, kernel, [ports.network, ports.cable], ports.mac_port)
                    .map_err(Failure::usage)?,
            );
        }

        let (origin, boot) = (Instant::now(), host::boot());
        let cmts = Cmts::new(
            provisions.config.clone(),
            TrustStore::default(),
            writer,
            UnwrapErr(SysRng),
            host::now(origin),
        );
        let mut manager = Manager::new(cmts, store);
        let sides =
            devices.iter().map(|own| [&own.network, &own.cable].map(|device| device.name().into())).collect();
        let if_indexes = provisions.config.domains.iter().map(|domain| domain.if_index).collect();
        let mut querier = Querier::default();
        querier.follow(&sources, || Ok(()))?;
        for (domain, devices) in provisions.config.domains.iter().zip(devices) {
            manager.cmts.set_service_group(domain.if_index, devices.group).map_err(Failure::usage)?;
        }
        manager.load_all(provisions, admission, sources, extras).map_err(|cause| {
            Failure::Failed(format!(
                "the configuration and the stored changes cannot be put into force: {cause}"
            ))
        })?;

        let jobs = mpsc::sync_channel(QUEUED_JOBS);
        let events = Arc::new(EventLog::new());
        let server = control_socket
            .map(|path| Server::start(&path, Jobs(jobs.0.clone()), events.clone()))
            .transpose()?;
        let engine = manager.store().next_boot().map_err(Failure::failed)?;
        let real = |folder: &Path| folder.canonicalize().ok();
        state_dir
            .filter(|folder| real(folder) != key_state_dir.as_deref().and_then(real))
            .inspect(|folder| restart::discard(folder));
        if let Some(folder) = key_state_dir {
            let (boot, since_boot) = boot?;
            manager.cmts.poll(host::now(origin));
            manager.resume(
                &folder,
                Run { boot, origin: since_boot, store: engine.id.clone(), number: engine.boots },
            );
        }
        let mut snmp = snmp.map(|snmp| Endpoint::start(snmp, engine, origin, jobs.0.clone())).transpose()?;
        snmp.iter_mut().for_each(|snmp| snmp.agent.set_reeder_targets(&reeder_targets));
        let hands = workers::deal(&cores.workers, lanes);
        let places = hands
            .iter()
            .flat_map(|(core, lanes)| lanes.iter().map(|lane| (lane.domain(), lane.direction(), *core)));
        let monitors = monitors.into_iter().map(|(name, monitor)| PortHealth::watch(name, monitor));
        let health = Health::new(places, monitors.collect::<Result<_, _>>()?, sides);
        let metrics = metrics
            .map(|settings| http::start(settings, Jobs(jobs.0.clone()), health.vitals.clone()))
            .transpose()?;
        if server.is_some() {
            // Events are kept from the first call on.
            manager.cmts.take_events();
        }
        let workers = Workers::start(eal, readers, hands, origin)?;
        Ok(Self {
            events: server.is_some().then_some(events),
            next_event: 0,
            _server: server,
            workers,
            querier,
            fetcher: Fetcher::new(),
            syslog: Syslog::new(&syslog),
            if_indexes,
            next_link_reading: origin,
            jobs,
            snmp,
            metrics,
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
        let log = self.events.get_or_insert_with(|| Arc::new(EventLog::new()));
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
        if let Some(log) = &self.events {
            log.append(self.core.manager.cmts.take_events());
        }
        self.announce();
        let job = if busy || patience.is_zero() {
            self.jobs.1.try_recv().ok()
        } else {
            self.jobs.1.recv_timeout(patience).ok()
        };
        match (job, &mut self.snmp) {
            (Some(Job::Run(job)), _) => job(&mut self.core),
            (Some(Job::Snmp(datagram)), Some(snmp)) => {
                let sets = self.core.manager.sets();
                let response = snmp.handle(
                    datagram,
                    &mut Served(&mut self.core.manager, contexts.map(|contexts| contexts as _)),
                );
                if self.core.manager.sets() != sets {
                    self.core.wait_for_workers();
                }
                response.into_iter().for_each(Response::send);
            }
            _ => {}
        }
        self.core.health.check(&self.core.manager.cmts);
        self.follow_links()?;
        self.workers.check()
    }

    /// Passes the DOCSIS events on to syslog and SNMP.
    fn announce(&mut self) {
        let (manager, clock) = (&mut self.core.manager, snmp::clock(self.core.origin));
        let notices = manager.cmts.take_notices();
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
        self.next_link_reading = now + LINK_INTERVAL;
        for (place, &if_index) in self.if_indexes.iter().enumerate() {
            let [network, cable] = self.core.health.links(place);
            let ports =
                PortState { cable_is_up: cable.is_up, network_is_up: network.is_up, mbps: cable.mbps };
            self.core.manager.cmts.set_ports(if_index, ports).map_err(Failure::failed)?;
        }
        Ok(())
    }
}
