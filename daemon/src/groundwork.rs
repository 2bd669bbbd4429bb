//! The part of a start that needs no port: the tables, the settings, and the modems of an earlier run or another node.

use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::time::Instant;

use rand::rand_core::UnwrapErr;
use rand::rngs::SysRng;
use sheath_control::Cmts;
use sheath_control::certs::TrustStore;
use sheath_control::config::DomainConfig;
use sheath_control::provisioning::{Manager, Store};
use sheath_control::restart::{self, Run};
use sheath_control::sharing::Freshness;
use sheath_control::sources::SourcePolicy;
use sheath_dataplane::tables::{self, Layout, Reader};
use sheath_snmp::Engine;

use crate::cluster::{Estate, Mandate};
use crate::config::{Fixed, Settings, Snmp};
use crate::failure::Failure;
use crate::host;
use crate::lease_query::Querier;

pub(crate) struct Groundwork {
    pub(crate) manager: Manager,
    pub(crate) readers: Vec<Reader>,
    /// It has no socket until [`Self::listen`].
    pub(crate) querier: Querier,
    sources: SourcePolicy,
    pub(crate) origin: Instant,
    pub(crate) fixed: Fixed,
    pub(crate) domains: Vec<DomainConfig>,
    pub(crate) syslog: Vec<SocketAddr>,
    pub(crate) snmp: Option<Snmp>,
    pub(crate) reeder_targets: Vec<SocketAddr>,
}

/// It must pass before a run is counted, so that a start with another kernel is still warm.
pub(crate) fn test_kernel(fixed: &Fixed) -> Result<(), Failure> {
    tracing::info!("ciphers and classifier use the {} kernel", fixed.kernel);
    fixed.kernel.check().map_err(Failure::usage)?.self_test().map_err(|cause| {
        Failure::Failed(format!(
            "{cause}. The processor or this binary is faulty. To go on, choose another kernel with dpdk.kernel"
        ))
    })
}

impl Groundwork {
    pub(crate) fn lay(
        settings: Settings,
        workers: usize,
        store: Store,
        origin: Instant,
    ) -> Result<Self, Failure> {
        let Settings { fixed, provisions, admission, sources, extras, syslog, snmp, reeder_targets, .. } =
            settings;
        let domains = provisions.config.domains.clone();
        let layout =
            Layout { domains: domains.len(), workers, max_hosts: fixed.max_hosts, kernel: fixed.kernel };
        let (writer, readers) = tables::create(layout).map_err(Failure::usage)?;
        let cmts = Cmts::new(
            provisions.config.clone(),
            TrustStore::default(),
            writer,
            UnwrapErr(SysRng),
            host::now(origin),
        );
        let (mut manager, querier) = (Manager::new(cmts, store), Querier::default());
        for (domain, devices) in domains.iter().zip(&fixed.devices) {
            manager.cmts.set_service_group(domain.if_index, devices.group.clone()).map_err(Failure::usage)?;
        }
        manager.load_all(provisions, admission, sources.clone(), extras).map_err(|cause| {
            Failure::Failed(format!(
                "the configuration and the stored changes cannot be put into force: {cause}"
            ))
        })?;
        Ok(Self { manager, readers, querier, sources, origin, fixed, domains, syslog, snmp, reeder_targets })
    }

    /// Not before an election, since another group's daemon on this machine may be elected and need the same port.
    fn listen(&mut self) -> Result<(), Failure> {
        self.querier.follow(&self.sources, || Ok(()))
    }

    /// Counts this run, and takes up the key state of the one before.
    pub(crate) fn resume(&mut self) -> Result<Engine, Failure> {
        self.listen()?;
        let engine = self.manager.store().next_boot().map_err(Failure::failed)?;
        if let Some((folder, run)) = self.key_state(&engine)? {
            self.manager.cmts.poll(host::now(self.origin));
            self.manager.resume(&folder, run);
        }
        Ok(engine)
    }

    /// As [`Self::lay`] and [`Self::resume`], for a node that has been elected.
    pub(crate) fn inherit(
        settings: Settings,
        workers: usize,
        mut store: Store,
        mandate: &Mandate,
    ) -> Result<Self, Failure> {
        let (legacy, Mandate { engine, freshness, estate, .. }) = (mandate.estate.legacy(), mandate);
        if !mandate.keeps_own_settings {
            store.inherit(&legacy, engine).map_err(Failure::failed)?;
        }
        store.set_boot(engine).map_err(Failure::failed)?;
        let mut own = Self::lay(settings, workers, store, estate.origin)?;
        own.listen()?;
        own.manager.cmts.poll(host::now(own.origin));
        // If the last active node was this machine, its file is never behind.
        let own_keys = own.key_state(engine)?.filter(|(folder, run)| {
            *freshness == Freshness::Doubtful
                && mandate.may_use_own_keys
                && restart::is_from_last_run(folder, run)
        });
        let Some((folder, run)) = own_keys else {
            let count = own.manager.inherit(&legacy, *freshness, estate.time).map_err(Failure::failed)?;
            return own.assume(count, mandate);
        };
        own.manager.resume(&folder, run);
        own.manager.start_sharing(estate.time);
        Ok(own)
    }

    /// The slow part of [`Self::inherit`], before the election. It writes no file and opens no socket.
    pub(crate) fn foresee(
        settings: Settings,
        workers: usize,
        estate: &Estate,
    ) -> Result<(Self, usize), Failure> {
        let (legacy, mut store) = (estate.legacy(), Store::in_memory().map_err(Failure::failed)?);
        store.inherit(&legacy, &Engine::random()).map_err(Failure::failed)?;
        let mut own = Self::lay(settings, workers, store, estate.origin)?;
        own.manager.cmts.poll(host::now(own.origin));
        let count = own.manager.inherit(&legacy, Freshness::Recent, estate.time).map_err(Failure::failed)?;
        Ok((own, count))
    }

    /// The rest of it, once the election has confirmed what was foreseen.
    pub(crate) fn confirm(
        mut self,
        count: usize,
        mut store: Store,
        mandate: &Mandate,
    ) -> Result<Self, Failure> {
        self.listen()?;
        store
            .replace_with(self.manager.store(), &mandate.engine)
            .and_then(|()| store.set_boot(&mandate.engine))
            .map_err(Failure::failed)?;
        *self.manager.store() = store;
        self.assume(count, mandate)
    }

    /// Begins to save and share, once `count` modems have come from etcd.
    fn assume(mut self, count: usize, mandate: &Mandate) -> Result<Self, Failure> {
        match mandate.freshness {
            _ if mandate.estate.is_empty() => tracing::info!("cold start: etcd has no modems of this group"),
            Freshness::Doubtful => tracing::warn!(
                "the last node may have gone on without etcd, so {count} modems are taken over without their keys and must authorize again"
            ),
            _ => tracing::info!("warm start: {count} modems are taken over from etcd"),
        }
        if let Some((folder, run)) = self.key_state(&mandate.engine)? {
            self.manager.keep_afresh(&folder, run);
        }
        self.manager.start_sharing(mandate.estate.time);
        Ok(self)
    }

    /// Where this run keeps its keys, if anywhere. Any that were kept elsewhere are removed.
    fn key_state(&self, engine: &Engine) -> Result<Option<(PathBuf, Run)>, Failure> {
        let Fixed { state_dir, key_state_dir, .. } = &self.fixed;
        let real = |folder: &Path| folder.canonicalize().ok();
        state_dir
            .iter()
            .filter(|folder| real(folder) != key_state_dir.as_deref().and_then(real))
            .for_each(|folder| restart::discard(folder));
        let Some(folder) = key_state_dir else { return Ok(None) };
        let ((boot, since_boot), now) = (host::boot()?, host::now(self.origin));
        let origin = since_boot.saturating_sub(now.millis);
        Ok(Some((folder.clone(), Run { boot, origin, store: engine.id.clone(), number: engine.boots })))
    }
}
