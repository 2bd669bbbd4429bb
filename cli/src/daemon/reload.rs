//! Reads the configuration again, on SIGHUP.

use std::net::SocketAddr;
use std::path::Path;

use sheath_dataplane::pipeline::Link;
use sheath_wire::MacAddr;

use super::Daemon;
use crate::config::{Fixed, Settings};
use crate::failure::Failure;

/// Everything in a configuration that a reload cannot change.
#[derive(PartialEq, Eq)]
pub(super) struct Unchangeable {
    fixed: Fixed,
    links: Vec<(u32, Link, Option<MacAddr>)>,
    snmp_addresses: Option<Vec<SocketAddr>>,
}

impl Unchangeable {
    pub(super) fn of(settings: &Settings) -> Self {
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

pub(super) fn reload(daemon: &mut Daemon, path: &Path, running: &Unchangeable) {
    match Settings::load(path).and_then(|settings| apply(daemon, settings, running)) {
        Ok(()) => tracing::info!("reloaded {}", path.display()),
        Err(cause) => tracing::error!("the old configuration stays in force: {cause}"),
    }
}

fn apply(daemon: &mut Daemon, settings: Settings, running: &Unchangeable) -> Result<(), Failure> {
    let needs_restart = Unchangeable::of(&settings) != *running;
    daemon.core.manager.load(settings.provisions).map_err(Failure::failed)?;
    if let Some(snmp) = &mut daemon.snmp {
        // With the table gone, the sockets stay open and nobody is answered.
        snmp.agent
            .reconfigure(settings.snmp.map(|snmp| snmp.config).unwrap_or_default())
            .map_err(Failure::usage)?;
    }
    settings.warnings.iter().for_each(|warning| tracing::warn!("{warning}"));
    if needs_restart {
        tracing::warn!(
            "changes to paths, [dpdk], [metrics], max_hosts, snmp.listen, and the domains' ports and addresses wait for a restart"
        );
    }
    Ok(())
}
