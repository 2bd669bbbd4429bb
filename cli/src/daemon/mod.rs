//! The running daemon: workers on their cores, and the control thread's loop.

pub(crate) mod host;
mod workers;

use std::sync::atomic::Ordering;
use std::sync::mpsc::{self, Receiver, SyncSender};
use std::time::{Duration, Instant};

use dpdk::{Eal, Port};
use host::Cores;
use rand::rand_core::UnwrapErr;
use rand::rngs::SysRng;
use sheath_control::Cmts;
use sheath_dataplane::cipher::Kernel;
use sheath_dataplane::tables::{self, Layout};
use sheath_dataplane::worker::Lane;
use sheath_wire::{MAX_FRAME, l2tp};
use workers::Workers;

use crate::config::Settings;
use crate::failure::Failure;
use crate::files::print;
use crate::socket::Server;

/// Workers make no system call, so they cannot wake the control thread. It looks this often.
const IDLE_WAIT: Duration = Duration::from_millis(1);
const QUEUED_JOBS: usize = 64;

/// Work that another thread wants done on the control thread.
pub(crate) type Job = Box<dyn FnOnce(&mut Core) + Send>;

/// The open ports of one domain.
pub(crate) struct Ports {
    pub(crate) network: Port,
    pub(crate) cable: Port,
    pub(crate) mac_port: Option<Port>,
}

/// What the control thread owns.
pub(crate) struct Core {
    pub(crate) cmts: Cmts,
    pub(crate) kernel: Kernel,
    pub(crate) worker_cores: Vec<usize>,
    pub(crate) origin: Instant,
}

pub(crate) struct Daemon {
    _server: Option<Server>,
    workers: Workers,
    jobs: (SyncSender<Job>, Receiver<Job>),
    pub(crate) core: Core,
}

pub(crate) fn run(settings: Settings) -> Result<(), Failure> {
    let (stop, cores) = (host::stop_signal()?, Cores::choose(&settings.worker_cores)?);
    settings.warnings.iter().for_each(|warning| tracing::warn!("{warning}"));
    let devices = settings
        .devices
        .iter()
        .flat_map(|domain| [&domain.network, &domain.cable].into_iter().chain(&domain.mac_port));
    let eal = host::start_dpdk(&settings.eal_args, cores.control, devices)?;
    let open = |device, max_frame| Port::open(eal, device, max_frame).map_err(Failure::failed);
    let ports = settings.devices.iter().zip(&settings.control.domains).map(|(devices, domain)| {
        Ok(Ports {
            network: open(&devices.network, MAX_FRAME)?,
            cable: open(&devices.cable, domain.link.mtu + l2tp::ETHERNET_LEN)?,
            mac_port: devices.mac_port.as_ref().map(|device| open(device, MAX_FRAME)).transpose()?,
        })
    });
    let ports: Vec<Ports> = ports.collect::<Result<_, Failure>>()?;
    let ready = format!(
        "ready: MAC domains {}, worker cores {:?}, kernel {}\n",
        ports.len(),
        cores.workers,
        settings.kernel
    );
    let mut daemon = Daemon::start(eal, &cores, settings, ports)?;
    print(&ready)?;
    while !stop.load(Ordering::Relaxed) {
        daemon.turn(IDLE_WAIT)?;
    }
    tracing::info!("stopping");
    Ok(())
}

impl Daemon {
    /// The calling thread becomes the control thread.
    pub(crate) fn start(
        eal: Eal,
        cores: &Cores,
        settings: Settings,
        ports: Vec<Ports>,
    ) -> Result<Self, Failure> {
        let Settings { kernel, max_hosts, control, .. } = settings;
        host::pin(cores.control);
        tracing::info!("ciphers and classifier use the {kernel} kernel");
        let layout = Layout { domains: ports.len(), workers: cores.workers.len(), max_hosts, kernel };
        let (writer, readers) = tables::create(layout).map_err(Failure::usage)?;
        let mut lanes = Vec::new();
        for (index, (domain, ports)) in control.domains.iter().zip(ports).enumerate() {
            lanes.extend(
                Lane::pair(index, domain.link, kernel, [ports.network, ports.cable], ports.mac_port)
                    .map_err(Failure::usage)?,
            );
        }

        let (origin, if_indices) =
            (Instant::now(), control.domains.iter().map(|domain| domain.if_index).collect::<Vec<_>>());
        let mut cmts = Cmts::new(control, settings.trust, writer, UnwrapErr(SysRng), host::now(origin));
        for (group, rules) in settings.filters {
            cmts.set_filter_group(group, rules).map_err(Failure::usage)?;
        }
        for (if_index, multicast) in if_indices.into_iter().zip(settings.multicast) {
            (1..)
                .zip(multicast.rows)
                .try_for_each(|(index, row)| cmts.set_multicast_row(if_index, index, Some(row)))
                .map_err(Failure::usage)?;
            multicast
                .members
                .into_iter()
                .try_for_each(|(said, mac)| cmts.set_multicast_member(if_index, said, mac, true))
                .map_err(Failure::usage)?;
        }

        let jobs = mpsc::sync_channel(QUEUED_JOBS);
        let server = settings.control_socket.map(|path| Server::start(&path, jobs.0.clone())).transpose()?;
        let workers = Workers::start(eal, &cores.workers, readers, lanes, origin)?;
        Ok(Self {
            _server: server,
            workers,
            jobs,
            core: Core { cmts, kernel, worker_cores: cores.workers.clone(), origin },
        })
    }

    /// One turn of the control thread. With nothing to do, it waits up to `patience` for a job.
    pub(crate) fn turn(&mut self, patience: Duration) -> Result<(), Failure> {
        let busy = self.core.cmts.poll(host::now(self.core.origin));
        let job = if busy || patience.is_zero() {
            self.jobs.1.try_recv().ok()
        } else {
            self.jobs.1.recv_timeout(patience).ok()
        };
        if let Some(job) = job {
            job(&mut self.core);
        }
        self.workers.check()
    }
}
