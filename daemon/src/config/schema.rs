//! The keys of the configuration file. `docs/configuration.md` explains each.

use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::path::PathBuf;

use ipnet::IpNet;
use serde::Deserialize;
use sheath_control::config::EaePolicy;
use sheath_dataplane::cipher::Kernel;
use sheath_wire::bpkm::SaType;
use sheath_wire::label::Dsid;
use sheath_wire::{GroupId, MacAddr, Said, Suite};

use super::filter::Filter;
use super::secret::Secrets;

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(super) struct File {
    pub(super) state_dir: Option<PathBuf>,
    pub(super) key_state_dir: Option<KeyStateDir>,
    pub(super) control_socket: Option<PathBuf>,
    pub(super) dpdk: Dpdk,
    pub(super) domain: Vec<Domain>,
    pub(super) registration: Registration,
    pub(super) privacy: Privacy,
    pub(super) submgt: Submgt,
    pub(super) snmp: Option<super::snmp::Table>,
    pub(super) metrics: Option<Metrics>,
    pub(super) syslog: Syslog,
    pub(super) cluster: Option<super::cluster::Table>,
}

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(super) struct Syslog {
    pub(super) servers: Vec<SocketAddr>,
}

#[derive(Deserialize)]
#[serde(untagged, expecting = "a folder in quotes, or false")]
pub(super) enum KeyStateDir {
    Folder(PathBuf),
    Kept(bool),
}

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(super) struct Dpdk {
    pub(super) eal_args: Vec<String>,
    pub(super) worker_cores: Option<WorkerCores>,
    pub(super) kernel: KernelChoice,
}

#[derive(Deserialize)]
#[serde(untagged, expecting = "a list of core numbers, or \"allowed\"")]
pub(super) enum WorkerCores {
    Listed(Vec<usize>),
    Named(CoreSet),
}

#[derive(Deserialize)]
#[serde(rename_all = "lowercase")]
pub(super) enum CoreSet {
    /// All that the process was given, but the first.
    Allowed,
}

#[derive(Clone, Copy, PartialEq, Eq, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Metrics {
    pub listen: SocketAddr,
    pub per_modem: bool,
}

impl Default for Metrics {
    fn default() -> Self {
        Self { listen: (Ipv4Addr::LOCALHOST, 9184).into(), per_modem: false }
    }
}

#[derive(Clone, Copy, Default, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum KernelChoice {
    #[default]
    Auto,
    Avx512,
    Avx2,
    Portable,
}

impl KernelChoice {
    pub fn kernel(self) -> Kernel {
        match self {
            Self::Auto => Kernel::best(),
            Self::Avx512 => Kernel::Avx512,
            Self::Avx2 => Kernel::Avx2,
            Self::Portable => Kernel::Portable,
        }
    }
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Domain {
    pub(super) if_index: i64,
    pub(super) mac: MacAddr,
    #[serde(default)]
    pub(super) alias: String,
    pub(super) network: Network,
    pub(super) cable: Cable,
    pub(super) mac_port: Option<Port>,
    pub(super) multicast_dsid: Option<Dsid>,
    #[serde(default)]
    pub(super) multicast: Vec<Multicast>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Port {
    pub(super) device: String,
    pub(super) mtu: Option<i64>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Network {
    pub(super) device: String,
    pub(super) mtu: Option<i64>,
    pub(super) vlan: Option<i64>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Cable {
    pub(super) device: String,
    pub(super) mtu: Option<i64>,
    pub(super) vlan: Option<i64>,
    pub(super) local_ip: IpAddr,
    pub(super) remote_ip: IpAddr,
    pub(super) remote_mac: Option<MacAddr>,
    pub(super) depi_id: Option<i64>,
    pub(super) downstream: Option<Vec<Channel>>,
    pub(super) uepi_id: SessionIds,
    pub(super) frames_per_packet: Option<i64>,
    pub(super) dscp: Option<i64>,
    pub(super) management_flow: Option<i64>,
    pub(super) management_dscp: Option<i64>,
    pub(super) reorder_ms: Option<i64>,
}

#[derive(Deserialize)]
#[serde(untagged, expecting = "it must be a session ID, or a list of them")]
pub(super) enum SessionIds {
    One(i64),
    Several(Vec<i64>),
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Channel {
    pub(super) channel: i64,
    pub(super) depi_id: i64,
    pub(super) tag: Option<i64>,
    pub(super) mbps: Option<f64>,
    pub(super) profile: Option<i64>,
    pub(super) multicast_dsid: Option<Dsid>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Multicast {
    pub(super) dsid: Option<Dsid>,
    #[serde(default)]
    pub(super) channels: Vec<u8>,
    pub(super) said: Said,
    pub(super) groups: Vec<IpNet>,
    #[serde(rename = "type")]
    pub(super) kind: Option<SaType>,
    pub(super) suite: Option<Suite>,
    #[serde(default)]
    pub(super) modems: Vec<MacAddr>,
}

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(super) struct Registration {
    pub(super) shared_secret: Option<Secrets>,
    pub(super) timestamp_tolerance: Option<i64>,
}

#[derive(Clone, Copy, Deserialize)]
#[serde(untagged, expecting = "true, false, \"off\", \"ranging\", \"capability\" or \"total\"")]
pub(super) enum Eae {
    Switch(bool),
    Named(EaePolicy),
}

impl Default for Eae {
    fn default() -> Self {
        Self::Switch(false)
    }
}

impl Eae {
    pub(super) fn policy(self) -> EaePolicy {
        match self {
            Self::Switch(false) => EaePolicy::Off,
            Self::Switch(true) => EaePolicy::Total,
            Self::Named(policy) => policy,
        }
    }
}

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(super) struct Privacy {
    pub(super) mandatory: Option<bool>,
    pub(super) suites: Option<Vec<Suite>>,
    pub(super) auth_lifetime: Option<i64>,
    pub(super) tek_lifetime: Option<i64>,
    pub(super) admission_rate: Option<i64>,
    pub(super) allow_bpi_1_0: bool,
    pub(super) trust_self_signed: bool,
    pub(super) check_dates: Option<bool>,
    pub(super) eae: Eae,
    pub(super) eae_exclude: Vec<String>,
    pub(super) root_certs: Vec<PathBuf>,
    pub(super) ca_certs: Vec<PathBuf>,
    pub(super) trusted_certs: Vec<PathBuf>,
    pub(super) untrusted_certs: Vec<PathBuf>,
    pub(super) untrusted_keys: Vec<PathBuf>,
    pub(super) crls: Vec<PathBuf>,
    pub(super) revocation: super::revocation::Table,
    pub(super) hot_list: Vec<MacAddr>,
}

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(super) struct Submgt {
    pub(super) active: bool,
    pub(super) learnable: Option<bool>,
    pub(super) max_cpe_ip: Option<i64>,
    pub(super) max_cpe_ipv6: Option<i64>,
    pub(super) max_cpe_mac: Option<i64>,
    pub(super) max_hosts: Option<i64>,
    pub(super) ageing: Option<i64>,
    pub(super) default_groups: std::collections::BTreeMap<String, GroupId>,
    pub(super) filter: Vec<Filter>,
    pub(super) verify_source: bool,
    pub(super) dhcp_servers: Vec<String>,
    pub(super) source_groups: std::collections::BTreeMap<String, Vec<String>>,
    pub(super) lease_query: Option<LeaseQuery>,
    pub(super) move_after: Option<i64>,
    pub(super) resolution_rate: Option<i64>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct LeaseQuery {
    pub(super) servers: Vec<IpAddr>,
    pub(super) sources: Vec<IpAddr>,
    pub(super) rate: Option<i64>,
}

/// The keys of `default_groups`, in the order of TLV 37.
pub const BINDINGS: [&str; 10] = [
    "sub_downstream",
    "sub_upstream",
    "cm_downstream",
    "cm_upstream",
    "ps_downstream",
    "ps_upstream",
    "mta_downstream",
    "mta_upstream",
    "stb_downstream",
    "stb_upstream",
];
