//! `sheath demo`: the daemon and simulated modems in one process, joined by DPDK ring ports.

use std::collections::BTreeMap;
use std::net::{Ipv4Addr, SocketAddr, UdpSocket};
use std::path::PathBuf;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use dpdk::Port;
use serde_json::json;
use sheath_control::certs::{Certificate, Source, Trust, TrustStore};
use sheath_control::config::{Config, DomainConfig, PrivacyPolicy, SubscriberDefaults};
use sheath_dataplane::classifier::{Action, Rule, RuleIndex, Rules};
use sheath_dataplane::pipeline::Link;
use sheath_dataplane::{DropReason, Totals};
use sheath_modem::pki::{QuickKeys, TestPki};
use sheath_modem::traffic::BLOCKED_PORT;
use sheath_wire::packet::TCP;
use sheath_wire::{GroupId, MAX_FRAME, MacAddr, Sid, Suite};

use super::site::{self, Load, Site};
use super::{FRAMINGS, Outcome};
use crate::config::{DEFAULT_MAX_HOSTS, Fixed, KernelChoice, Metrics, Settings, Snmp};
use crate::daemon::host::{self, Cores};
use crate::daemon::{self, Daemon, Ports};
use crate::failure::Failure;
use crate::files::print;
use crate::table::align;
use sheath_control::provisioning::Provisions;
use sheath_snmp::{Access, Community};

const MODEMS_PER_DOMAIN: usize = 8000;
/// Below the longest frames, so that splitting and reassembly are exercised.
const MTU: usize = 1900;
const SIZES: &str = "64:5,84:10,256:10,1280:60,1518:10,2004:5";
const BLOCK_EVERY: u32 = 20;
const COMMUNITY: &str = "demo";
const SNMP_PORT: u16 = 1161;

#[derive(clap::Args)]
pub(crate) struct Options {
    /// How many modems to simulate.
    #[arg(long, default_value_t = 300, value_name = "N", value_parser = clap::value_parser!(u32).range(1..=64_000))]
    modems: u32,
    /// How long traffic runs once they are online.
    #[arg(long, default_value_t = 10.0, value_name = "S", value_parser = super::parse_seconds)]
    seconds: f64,
    /// Print the summary as JSON.
    #[arg(long)]
    json: bool,
    /// The cipher and classifier kernel.
    #[arg(long, default_value = "auto")]
    kernel: KernelChoice,
    /// The TEK lifetime in seconds. By default it is short enough to see keys change.
    #[arg(long, value_name = "S", value_parser = clap::value_parser!(u32).range(3..=604_800))]
    tek_lifetime: Option<u32>,
    /// Open a control socket here, for `sheath show`.
    #[arg(long, value_name = "PATH")]
    socket: Option<PathBuf>,
    /// Serve /metrics, /healthz and /readyz here.
    #[arg(long, value_name = "ADDRESS:PORT")]
    metrics: Option<SocketAddr>,
}

pub(crate) fn run(options: &Options) -> Result<(), Failure> {
    let (stop, cores) = (host::stop_signal()?, Cores::choose(&[])?);
    let pki = TestPki::generate().map_err(Failure::failed)?;
    let settings = settings(options, &pki)?;
    let eal = host::start_dpdk(&settings.fixed.eal_args, cores.control, std::iter::empty())?;
    let _registration = eal.register_thread();

    let load =
        Load { sizes: SIZES.parse().map_err(Failure::failed)?, rate: None, block_every: Some(BLOCK_EVERY) };
    let (mut sites, mut ports, mut first_host) = (Vec::new(), Vec::new(), 0);
    for (domain, modems) in settings.provisions.config.domains.iter().zip(modems(
        options,
        &settings.provisions.config,
        &pki,
        &stop,
    )?) {
        let pair = |side| {
            Port::ring_pair(eal, &format!("{side}{}", domain.if_index), MAX_FRAME).map_err(Failure::failed)
        };
        let ((network, router), (cable, plant), count) = (pair("nsi")?, pair("rf")?, modems.len());
        ports.push(Ports {
            network: network.into(),
            cable: cable.into(),
            mac_port: None,
            monitors: Vec::new(),
        });
        sites.push(Site::new(
            (super::wiring(domain), Default::default()),
            modems,
            site::Ports { cable: plant, network: Some(router), vlan: None, lan: None },
            first_host,
            &load,
        ));
        first_host += count;
    }
    let store = daemon::open_store(&settings)?;
    let mut daemon = Daemon::start(eal, &cores, settings, store, ports)?;
    daemon.snmp.iter().flat_map(|snmp| &snmp.addresses).for_each(suggest_commands);
    let outcome = super::exercise(&mut sites, options.seconds, &stop, |modems| {
        daemon.turn(Duration::ZERO, Some(modems))
    })?;
    report(options, &daemon, &outcome)
}

fn settings(options: &Options, pki: &TestPki) -> Result<Settings, Failure> {
    let count =
        (options.modems as usize).div_ceil(MODEMS_PER_DOMAIN).max(2).min(options.modems as usize) as u8;
    let tek_lifetime = options.tek_lifetime.unwrap_or(6.max(options.modems / 250));
    let domain = |number: u8| DomainConfig {
        if_index: number.into(),
        link: Link {
            mac: MacAddr([2, 0, 0, 0, 0, number]),
            local_ip: [192, 0, 2, 2 * number - 1].into(),
            remote_ip: [192, 0, 2, 2 * number].into(),
            depi_id: 4097,
            uepi_id: 4098,
            mtu: MTU,
        },
        remote_mac: None,
        answers_registration: true,
        privacy: PrivacyPolicy { suites: Suite::ALL.into(), tek_lifetime, ..PrivacyPolicy::default() },
    };
    let mut subscribers = SubscriberDefaults { active: true, max_cpe_ip: 4, ..SubscriberDefaults::default() };
    let group = GroupId::try_from(10).map_err(Failure::failed)?;
    subscribers.groups.0[..2].fill(group);
    let rule = Rule {
        protocol: Some(TCP),
        destination_port: Some(BLOCKED_PORT),
        action: Action::Drop,
        ..Rule::default()
    };
    let mut trust = TrustStore::default();
    let root = Certificate::parse(pki.root.der()).map_err(Failure::failed)?;
    trust.add_ca(root, Trust::Root, Source::Configuration).map_err(Failure::failed)?;
    let memory = (128 + 96 * usize::from(count)).to_string();
    let shared_secret = Some(rand::random::<[u8; 16]>().into());
    let fixed = Fixed {
        state_dir: None,
        key_state_dir: None,
        control_socket: options.socket.clone(),
        eal_args: ["--no-huge", "-m", &memory, "--no-pci", "--no-shconf"].map(String::from).into(),
        worker_cores: Vec::new(),
        kernel: options.kernel.kernel().check().map_err(Failure::usage)?,
        max_hosts: DEFAULT_MAX_HOSTS,
        devices: Vec::new(),
        metrics: options.metrics.map(|listen| Metrics { listen, per_modem: false }),
    };
    let provisions = Provisions {
        config: Config { domains: (1..=count).map(domain).collect(), shared_secret, subscribers },
        trust,
        filters: [(group, Rules::from([(RuleIndex::try_from(1).map_err(Failure::failed)?, rule)]))].into(),
        multicast: BTreeMap::new(),
        system: ["", "sheath-demo", ""].map(String::from),
    };
    Ok(Settings { fixed, provisions, snmp: Some(agent()), warnings: Vec::new() })
}

/// On loopback, at the usual port for trials if that is free.
fn agent() -> Snmp {
    let port = UdpSocket::bind((Ipv4Addr::LOCALHOST, SNMP_PORT)).map_or(0, |_| SNMP_PORT);
    let community =
        Community { name: COMMUNITY.into(), access: Access { writable: true, ..Access::default() } };
    Snmp {
        listen: vec![(Ipv4Addr::LOCALHOST, port).into()],
        config: sheath_snmp::Config { communities: vec![community], ..Default::default() },
    }
}

fn suggest_commands(address: &SocketAddr) {
    let modem = TestPki::mac(0);
    eprintln!(
        "While it runs, try these from Debian's snmp package:\n  \
         snmpbulkwalk -v2c -c {COMMUNITY} {address} 1.3.6.1.2.1.10.127.1.3.3.1.9  # every modem's state\n  \
         snmpget -v2c -c {COMMUNITY} {address} 1.3.6.1.3.83.4.1.6.1.11.10.1  # packets filtered\n  \
         snmpset -v2c -c {COMMUNITY}@{modem} {address} 1.3.6.1.2.1.126.1.1.1.1.7.2 i 1  # one modem reauthorizes"
    );
}

/// Each domain's modems. They cover every pairing of a suite and an upstream framing.
fn modems(
    options: &Options,
    control: &Config,
    pki: &TestPki,
    stop: &AtomicBool,
) -> Result<Vec<Vec<sheath_modem::Config>>, Failure> {
    let (mut keys, mut all) = (QuickKeys::new(1024), vec![Vec::new(); control.domains.len()]);
    let bar = super::certificate_bar(options.modems as usize);
    for number in bar.wrap_iter(0..options.modems as usize).take_while(|_| !stop.load(Ordering::Relaxed)) {
        let (domain, place) = (number % all.len(), number / all.len());
        let identity = keys.key().and_then(|key| pki.identity(number, key)).map_err(Failure::failed)?;
        let (sid, framing) =
            (Sid::try_from(place as i64 + 1).map_err(Failure::failed)?, FRAMINGS[place / 4 % 4]);
        let file = super::modem_settings(&control.domains[domain], framing);
        let config = sheath_modem::Config::new(
            identity,
            sid,
            &file,
            control.shared_secret.as_deref().unwrap_or_default(),
        );
        all[domain].push(sheath_modem::Config { suites: vec![Suite::ALL[place % 4]], framing, ..config });
    }
    bar.finish_and_clear();
    Ok(all)
}

fn report(options: &Options, daemon: &Daemon, outcome: &Outcome) -> Result<(), Failure> {
    let totals: Totals =
        daemon.core.manager.cmts.domains().flat_map(|domain| [domain.downstream, domain.upstream]).sum();
    let drops: BTreeMap<_, _> = totals.drops().map(|(reason, count)| (reason.name(), count)).collect();
    let kernel = daemon.core.kernel;
    if options.json {
        let mut summary = json!(outcome);
        (summary["kernel"], summary["filtered"], summary["drops"]) =
            (json!(kernel), json!(totals.dropped(DropReason::Filtered)), json!(drops));
        print(&format!("{summary:#}\n"))?;
    } else {
        let drops: Vec<String> = drops.iter().map(|(reason, count)| format!("{reason} {count}")).collect();
        let mut rows = outcome.rows();
        rows.insert(0, vec!["Kernel".into(), kernel.to_string()]);
        rows.insert(
            rows.len() - 2,
            vec!["Drops by reason".into(), if drops.is_empty() { "none".into() } else { drops.join(", ") }],
        );
        print(
            &(align(&rows)
                + "\nThe simulated modems set these rates. `make bench` measures Sheath itself.\n"),
        )?;
    }
    outcome.verdict()?;
    match outcome.lost {
        0 => Ok(()),
        lost => Err(Failure::Failed(format!("{lost} frames were lost"))),
    }
}
