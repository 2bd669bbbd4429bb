//! Reads and validates the configuration file. It touches no port.

mod domains;
pub(crate) mod filter;
mod privacy;
mod schema;
mod source;
mod subscribers;

use std::collections::{BTreeMap, HashSet};
use std::path::{Path, PathBuf};

pub(crate) use domains::{Devices, Multicast};
pub(crate) use schema::{BINDINGS, KernelChoice};
use sheath_control::certs::TrustStore;
use sheath_control::config::Config;
use sheath_dataplane::cipher::Kernel;
use sheath_dataplane::classifier::Rules;
use sheath_wire::GroupId;
use source::Source;

use crate::failure::Failure;

pub(crate) const DEFAULT_SOCKET: &str = "/run/sheath/sheath.sock";
pub(crate) const DEFAULT_MAX_HOSTS: usize = 100_000;

/// A valid configuration.
pub(crate) struct Settings {
    pub(crate) control_socket: Option<PathBuf>,
    pub(crate) eal_args: Vec<String>,
    /// Empty to use the last core that the process may run on.
    pub(crate) worker_cores: Vec<usize>,
    pub(crate) kernel: Kernel,
    pub(crate) max_hosts: usize,
    pub(crate) control: Config,
    /// One for each domain, as is `multicast`.
    pub(crate) devices: Vec<Devices>,
    pub(crate) multicast: Vec<Multicast>,
    pub(crate) trust: TrustStore,
    pub(crate) filters: BTreeMap<GroupId, Rules>,
    pub(crate) warnings: Vec<String>,
}

impl Settings {
    pub(crate) fn load(path: &Path) -> Result<Self, Failure> {
        let (source, file) = Source::read::<schema::File>(path)?;
        let mut warnings = Vec::new();
        let (domains, devices, multicast) =
            domains::resolve(&source, &file.domain, &privacy::policy(&source, &file.privacy)?)?;
        let subscribers = subscribers::defaults(&source, &file.submgt)?;
        let filters = subscribers::filters(&source, &file.submgt, &mut warnings)?;
        let max_hosts = source.optional("submgt.max_hosts", file.submgt.max_hosts, 1..=4_000_000)?;
        let kernel =
            file.dpdk.kernel.kernel().check().map_err(|cause| source.mistake("dpdk.kernel", cause))?;
        if let Some(cores) = &file.dpdk.worker_cores {
            let distinct = cores.iter().collect::<HashSet<_>>().len() == cores.len();
            source.require(
                distinct && !cores.is_empty(),
                "dpdk.worker_cores",
                "it needs one or more different cores",
            )?;
            if cores.len() > 2 * domains.len() {
                warnings.push(
                    source.say(
                        "dpdk.worker_cores",
                        "each domain can use two cores, so some will be left alone",
                    ),
                );
            }
        }

        let shared_secret = file.registration.shared_secret.map(|secret| secret.0.into_bytes());
        if shared_secret.is_none() {
            warnings.push(source.say(
                "registration.shared_secret",
                "it is not set, so any modem can register with settings of its own",
            ));
        }
        let trust = privacy::trust(&source, &file.privacy)?;
        if file.privacy.root_certs.is_empty()
            && file.privacy.trusted_certs.is_empty()
            && !file.privacy.trust_self_signed
        {
            warnings.push(
                source.say(
                    "privacy.root_certs",
                    "no certificate is trusted, so every BPI+ modem will be refused",
                ),
            );
        }
        if file.snmp.is_some() {
            warnings.push(source.say("snmp", "this build has no SNMP agent, so the table has no effect"));
        }
        let _ = file.state_dir;
        Ok(Self {
            control_socket: Some(
                source.resolve(file.control_socket.as_deref().unwrap_or(Path::new(DEFAULT_SOCKET))),
            ),
            eal_args: file.dpdk.eal_args,
            worker_cores: file.dpdk.worker_cores.unwrap_or_default(),
            kernel,
            max_hosts: max_hosts.unwrap_or(DEFAULT_MAX_HOSTS),
            control: Config { domains, shared_secret, subscribers },
            devices,
            multicast,
            trust,
            filters,
            warnings,
        })
    }
}
