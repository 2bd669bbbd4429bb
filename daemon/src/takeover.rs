//! A daemon in a cluster, from its start as a standby until it forwards.

use std::path::Path;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use sheath_control::provisioning::Store;
use sheath_control::restart;

use crate::cluster::{Estate, Mandate, News, Node, Status};
use crate::config::{Cluster, Fixed, Settings};
use crate::daemon::Daemon;
use crate::failure::Failure;
use crate::files::print;
use crate::front::Front;
use crate::groundwork::{self, Groundwork};
use crate::host::{self, Cores};
use crate::{health, ports};

const TURN: Duration = Duration::from_millis(100);
/// It says that it is a standby by then, even if it is not current.
const QUIET: Duration = Duration::from_secs(3);
/// How long the `ready` line waits for etcd, so that a change to settings right after it is not refused.
const PROTECTION_PATIENCE: Duration = Duration::from_secs(2);

pub(crate) struct Standby {
    node: Node,
    front: Front,
    store: Store,
    cores: Cores,
    /// A forecast that waits for a false alarm to end.
    forecast: Option<Estate>,
    /// Fills the tables for a takeover that looks likely, and counts the modems.
    look_ahead: Option<JoinHandle<Result<(Groundwork, usize), Failure>>>,
    /// One that came to nothing, and may still be running.
    false_alarm: Option<JoinHandle<()>>,
}

impl Standby {
    pub(crate) fn start(
        cluster: Cluster,
        fixed: &Fixed,
        cores: Cores,
        store: Store,
    ) -> Result<Self, Failure> {
        groundwork::test_kernel(fixed)?;
        // The tables are filled on a thread of their own.
        dpdk::map_heaps_whole();
        // Its threads must stay off the workers' cores, which may be in use for another group.
        host::pin(cores.control);
        let node = Node::join(cluster, store.last_boot().map_err(Failure::failed)?)?;
        Ok(Self {
            front: Front::open(fixed, Some(node.board.clone()))?,
            node,
            store,
            cores,
            forecast: None,
            look_ahead: None,
            false_alarm: None,
        })
    }

    /// `None` if it is stopped first. SIGHUP replaces `settings`.
    pub(crate) fn wait(
        &mut self,
        path: &Path,
        settings: &mut Settings,
        [stop, hangup]: [&AtomicBool; 2],
    ) -> Result<Option<Mandate>, Failure> {
        let (since, mut has_spoken) = (Instant::now(), false);
        let mut own_term = self.store.last_boot().map_err(Failure::failed)?.map(|run| run.boots);
        while !stop.load(Ordering::Relaxed) {
            self.front.vitals.stand_by();
            match self.node.await_news(TURN)? {
                Some(News::Elected(mandate)) => return Ok(Some(mandate)),
                Some(News::Forecast(estate)) => self.follow_forecast(estate),
                None => {}
            }
            self.begin_look_ahead(settings);
            let Status { group, node, term, .. } = self.node.board.status();
            if !has_spoken && (self.node.has_looked() || since.elapsed() > QUIET) {
                let metrics =
                    self.front.metrics.map(|address| format!(", metrics {address}")).unwrap_or_default();
                print(&format!("standby: group {group}, node {node}{metrics}\n"))?;
                health::notify("READY=1");
                has_spoken = true;
            }
            // Another node has run since, and may have reset any of these keys.
            if own_term.take_if(|&mut own| term > Some(own) && has_spoken).is_some() {
                settings.fixed.key_state_dir.iter().for_each(|folder| restart::discard(folder));
            }
            if hangup.swap(false, Ordering::Relaxed) {
                reload(path, settings);
                self.follow_forecast(None);
            }
        }
        Ok(None)
    }

    fn follow_forecast(&mut self, estate: Option<Estate>) {
        self.forecast = estate;
        if let Some(old) = self.look_ahead.take() {
            let clear_away = || {
                drop(old.join());
                ports::abandon();
                dpdk::trim_heaps();
            };
            self.false_alarm = std::thread::Builder::new().spawn(clear_away).ok();
        }
    }

    /// At most one runs at a time.
    fn begin_look_ahead(&mut self, settings: &Settings) {
        let is_free = self.false_alarm.as_ref().is_none_or(JoinHandle::is_finished);
        let Some(estate) = self.forecast.take_if(|_| is_free) else { return };
        tracing::info!("the active node is silent, so this one fills its tables in case it is elected");
        let (settings, workers, core) = (settings.clone(), self.cores.workers.len(), self.cores.workers[0]);
        let thread = std::thread::Builder::new().name("look-ahead".into());
        let lay = move || {
            let (fixed, domains) = (settings.fixed.clone(), settings.provisions.config.domains.clone());
            std::thread::scope(|scope| {
                // This one stays on the control core.
                let _ = std::thread::Builder::new().spawn_scoped(scope, || ports::prepare(&fixed, &domains));
                host::pin(core);
                Groundwork::foresee(settings, workers, &estate)
            })
        };
        self.look_ahead = thread.spawn(lay).ok();
    }

    /// Opens the ports while another core puts the modems into the tables.
    pub(crate) fn take_over(self, mandate: Mandate, settings: Settings) -> Result<Daemon, Failure> {
        let cores = &self.cores;
        tracing::info!("elected for term {}", mandate.engine.boots);
        let (fixed, domains) = (settings.fixed.clone(), settings.provisions.config.domains.clone());
        let (opened, groundwork) = std::thread::scope(|scope| {
            let laying = scope.spawn(|| {
                host::pin(cores.workers[0]);
                match self.look_ahead.and_then(|thread| thread.join().ok()?.ok()) {
                    Some((foreseen, count)) => foreseen.confirm(count, self.store, &mandate),
                    None => Groundwork::inherit(settings, cores.workers.len(), self.store, &mandate),
                }
            });
            (ports::start(&fixed, &domains, cores), laying.join())
        });
        let ((eal, ports), groundwork) =
            (opened?, groundwork.unwrap_or_else(|panic| std::panic::resume_unwind(panic))?);
        let Mandate { engine, duty, .. } = mandate;
        let mut daemon = Daemon::launch(eal, cores, (groundwork, engine), self.front, ports, Some(duty))?;
        let since = Instant::now();
        while !daemon.is_settled_in() && since.elapsed() < PROTECTION_PATIENCE {
            daemon.turn(Duration::from_millis(1), None)?;
        }
        Ok(daemon)
    }
}

fn reload(path: &Path, settings: &mut Settings) {
    match Settings::load(path) {
        Ok(mut new) => {
            if new.fixed != settings.fixed {
                return tracing::error!(
                    "the old configuration stays in force: restart this standby to change its paths, ports or cluster"
                );
            }
            new.warnings.drain(..).for_each(|warning| tracing::warn!("{warning}"));
            *settings = new;
            tracing::info!("reloaded {}", path.display());
        }
        Err(cause) => tracing::error!("the old configuration stays in force: {cause}"),
    }
}
