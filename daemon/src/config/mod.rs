//! Reads and validates the configuration file. It touches no port.

mod cluster;
mod domains;
mod extras;
pub mod filter;
mod group;
mod privacy;
mod registration;
mod revocation;
mod schema;
mod secret;
mod snmp;
mod source;
mod sources;
mod subscribers;

use std::collections::HashSet;
use std::net::SocketAddr;
use std::path::{Path, PathBuf};

pub use cluster::Cluster;
pub use domains::Devices;
pub use schema::{BINDINGS, KernelChoice, Metrics};
use schema::{CoreSet, KeyStateDir, WorkerCores};
use sheath_control::config::{Admission, Config};
use sheath_control::provisioning::{Extras, Provisions};
use sheath_control::sources::SourcePolicy;
use sheath_dataplane::cipher::Kernel;
pub use snmp::Snmp;
use source::Source;

use crate::failure::Failure;
use crate::host::allowed_cores;

pub const DEFAULT_SOCKET: &str = "/run/sheath/sheath.sock";
pub const INSTALLED: &str = "/etc/sheath/sheath.toml";
pub const DEFAULT_MAX_HOSTS: usize = 100_000;

const DEFAULT_STATE_DIR: &str = "/var/lib/sheath";

/// A valid configuration.
#[derive(Clone)]
pub struct Settings {
    pub fixed: Fixed,
    pub provisions: Provisions,
    pub admission: Admission,
    pub sources: SourcePolicy,
    pub extras: Extras,
    pub syslog: Vec<SocketAddr>,
    pub snmp: Option<Snmp>,
    /// The SNMP targets whose AES keys are lengthened in Reeder's way.
    pub reeder_targets: Vec<SocketAddr>,
    pub warnings: Vec<String>,
}

/// What only a restart can change, apart from each domain's link.
#[derive(Clone, PartialEq, Eq)]
pub struct Fixed {
    /// `None` keeps nothing.
    pub state_dir: Option<PathBuf>,
    pub key_state_dir: Option<PathBuf>,
    pub control_socket: Option<PathBuf>,
    pub eal_args: Vec<String>,
    /// Empty to use the last core that the process may run on.
    pub worker_cores: Vec<usize>,
    pub kernel: Kernel,
    pub max_hosts: usize,
    pub metrics: Option<Metrics>,
    /// One for each domain.
    pub devices: Vec<Devices>,
    pub cluster: Option<Cluster>,
}

impl Settings {
    /// With the defaults for the rest.
    pub fn new(fixed: Fixed, provisions: Provisions) -> Self {
        let (admission, sources, extras, syslog, snmp, reeder_targets, warnings) = Default::default();
        Self { fixed, provisions, admission, sources, extras, syslog, snmp, reeder_targets, warnings }
    }

    pub fn load(path: &Path) -> Result<Self, Failure> {
        let (source, file) = Source::read::<schema::File>(path)?;
        let mut warnings = Vec::new();
        let (domains, devices, multicast) =
            domains::resolve(&source, &file.domain, &privacy::policy(&source, &file.privacy)?)?;
        let subscribers = subscribers::defaults(&source, &file.submgt)?;
        let filters = subscribers::filters(&source, &file.submgt, &mut warnings)?;
        let sources = sources::resolve(&source, &file.submgt, &mut warnings)?;
        let max_hosts = source.optional("submgt.max_hosts", file.submgt.max_hosts, 1..=4_000_000)?;
        let kernel =
            file.dpdk.kernel.kernel().check().map_err(|cause| source.mistake("dpdk.kernel", cause))?;
        let (extras, syslog) =
            (extras::resolve(&source, &file, &mut warnings)?, extras::syslog_servers(&source, &file)?);
        let worker_cores = file.dpdk.worker_cores.map(|cores| match cores {
            WorkerCores::Listed(cores) => cores,
            WorkerCores::Named(CoreSet::Allowed) => {
                let mut cores = allowed_cores();
                cores.split_off(usize::from(cores.len() > 1))
            }
        });
        if let Some(cores) = &worker_cores {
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

        let (shared_secret, admission) =
            registration::resolve(&source, &file.registration, file.privacy.eae)?;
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
        let snmp = file.snmp.as_ref().map(|table| table.resolve(&source, &mut warnings)).transpose()?;
        let reeder_targets = file.snmp.as_ref().map(|table| table.reeder_targets()).unwrap_or_default();
        let system = file.snmp.unwrap_or_default().system(&source)?;
        let place = |path: Option<PathBuf>, default: &str| {
            Some(source.resolve(&path.unwrap_or_else(|| default.into())))
        };
        let state_dir = place(file.state_dir, DEFAULT_STATE_DIR);
        let key_state_dir = match file.key_state_dir {
            Some(KeyStateDir::Folder(folder)) => Some(source.resolve(&folder)),
            Some(KeyStateDir::Kept(false)) => None,
            Some(KeyStateDir::Kept(true)) | None => state_dir.clone(),
        };
        let fixed = Fixed {
            state_dir,
            key_state_dir,
            control_socket: place(file.control_socket, DEFAULT_SOCKET),
            eal_args: file.dpdk.eal_args,
            worker_cores: worker_cores.unwrap_or_default(),
            kernel,
            max_hosts: max_hosts.unwrap_or(DEFAULT_MAX_HOSTS),
            devices,
            metrics: file.metrics,
            cluster: file.cluster.map(|table| table.resolve(&source)).transpose()?,
        };
        let config = Config { domains, shared_secret, subscribers };
        Ok(Self {
            fixed,
            provisions: Provisions { config, trust, filters, multicast, system },
            admission,
            sources,
            extras,
            syslog,
            snmp,
            reeder_targets,
            warnings,
        })
    }
}
