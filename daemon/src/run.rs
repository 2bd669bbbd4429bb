//! The daemon's process: its start, its loop, and reading the configuration again on SIGHUP.

use std::net::SocketAddr;
use std::path::Path;
use std::sync::atomic::Ordering;
use std::time::Duration;

use sheath_dataplane::pipeline::Link;
use sheath_wire::MacAddr;

use crate::cluster::Order;
use crate::config::{Fixed, Settings};
use crate::daemon::{Daemon, open_store};
use crate::failure::Failure;
use crate::files::print;
use crate::host::{self, Cores};
use crate::syslog::Syslog;
use crate::takeover::Standby;
use crate::{health, ports};

/// Workers make no system call, so they cannot wake the control thread. It looks this often.
const IDLE_WAIT: Duration = Duration::from_millis(1);
/// The time for a client that waits on a node that has been replaced to get its answer.
const LAST_WORDS: Duration = Duration::from_millis(200);

/// Runs until SIGINT or SIGTERM.
pub fn run(path: &Path) -> Result<(), Failure> {
    host::forbid_core_dumps()?;
    // Started in any other way, OpenSSL would tear itself down at exit, under the threads that still use it.
    openssl::init();
    let (stop, hangup, mut settings) = (host::stop_signal()?, host::reload_signal()?, Settings::load(path)?);
    let cores = Cores::choose(&settings.fixed.worker_cores)?;
    settings.warnings.iter().for_each(|warning| tracing::warn!("{warning}"));
    let store = open_store(&settings)?;
    let running;
    let mut daemon = if let Some(cluster) = settings.fixed.cluster.clone() {
        let mut standby = Standby::start(cluster, &settings.fixed, cores.clone(), store)?;
        let Some(mandate) = standby.wait(path, &mut settings, [&stop, &hangup])? else { return Ok(()) };
        running = Unchangeable::of(&settings);
        standby.take_over(mandate, settings)?
    } else {
        running = Unchangeable::of(&settings);
        let (eal, ports) = ports::start(&settings.fixed, &settings.provisions.config.domains, &cores)?;
        Daemon::start(eal, &cores, settings, store, ports)?
    };
    say_ready(&daemon, &running.fixed, &cores)?;
    while !stop.load(Ordering::Relaxed) {
        match daemon.order() {
            Order::Serve => daemon.turn(IDLE_WAIT, None)?,
            Order::HandOver => daemon.hand_over(|| stop.load(Ordering::Relaxed)),
            Order::FallSilent(reason) => {
                tracing::warn!("this node falls silent and starts again as a standby, because {reason}");
                drop(daemon);
                std::thread::sleep(LAST_WORDS);
                return if stop.load(Ordering::Relaxed) { Ok(()) } else { Err(host::start_again()) };
            }
        }
        if hangup.swap(false, Ordering::Relaxed) {
            reload(&mut daemon, path, &running);
        }
    }
    health::notify("STOPPING=1");
    tracing::info!("stopping");
    daemon.stop();
    Ok(())
}

fn say_ready(daemon: &Daemon, fixed: &Fixed, cores: &Cores) -> Result<(), Failure> {
    let (domains, workers, kernel) = (fixed.devices.len(), &cores.workers, fixed.kernel);
    let agent = daemon.snmp_addresses().iter().map(|address| format!(", SNMP {address}"));
    let addresses: String =
        agent.chain(daemon.front.metrics.map(|address| format!(", metrics {address}"))).collect();
    print(&format!("ready: MAC domains {domains}, worker cores {workers:?}, kernel {kernel}{addresses}\n"))?;
    health::notify("READY=1");
    Ok(())
}

/// Everything in a configuration that a reload cannot change.
#[derive(PartialEq, Eq)]
struct Unchangeable {
    fixed: Fixed,
    links: Vec<(u32, Link, Option<MacAddr>)>,
    snmp_addresses: Option<Vec<SocketAddr>>,
}

impl Unchangeable {
    fn of(settings: &Settings) -> Self {
        let links = settings
            .provisions
            .config
            .domains
            .iter()
            .map(|domain| (domain.if_index, domain.link, domain.remote_mac));
        Self {
            fixed: settings.fixed.clone(),
            links: links.collect(),
            snmp_addresses: settings.snmp.as_ref().map(|snmp| snmp.listen.clone()),
        }
    }
}

fn reload(daemon: &mut Daemon, path: &Path, running: &Unchangeable) {
    match Settings::load(path).and_then(|settings| apply(daemon, settings, running)) {
        Ok(()) => tracing::info!("reloaded {}", path.display()),
        Err(cause) => tracing::error!("the old configuration stays in force: {cause}"),
    }
}

fn apply(daemon: &mut Daemon, settings: Settings, running: &Unchangeable) -> Result<(), Failure> {
    let needs_restart = Unchangeable::of(&settings) != *running;
    daemon.querier.follow(&settings.sources, || {
        daemon
            .core
            .manager
            .load_all(settings.provisions, settings.admission, settings.sources.clone(), settings.extras)
            .map_err(Failure::failed)
    })?;
    daemon.syslog = Syslog::new(&settings.syslog);
    if let Some(snmp) = &mut daemon.snmp {
        // With the table gone, the sockets stay open and nobody is answered.
        snmp.agent
            .reconfigure(settings.snmp.map(|snmp| snmp.config).unwrap_or_default())
            .map_err(Failure::usage)?;
        snmp.agent.set_reeder_targets(&settings.reeder_targets);
    }
    settings.warnings.iter().for_each(|warning| tracing::warn!("{warning}"));
    if needs_restart {
        tracing::warn!(
            "changes to paths, [dpdk], [metrics], [cluster], max_hosts, snmp.listen, and the domains' ports, addresses and channels wait for a restart"
        );
    }
    Ok(())
}
