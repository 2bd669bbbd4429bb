//! The daemon and simulated modems in one process, joined by DPDK ring ports.

use std::net::{Ipv4Addr, SocketAddr, UdpSocket};
use std::path::PathBuf;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::mpsc::{self, Receiver};
use std::time::Duration;

use dpdk::{Device, Port};
use openssl::pkey::Private;
use openssl::rsa::Rsa;
use sheath_control::config::{Admission, Config, EaePolicy};
use sheath_daemon::config::{Devices, Fixed, Metrics, Settings, Snmp};
use sheath_daemon::host::{self, Cores};
use sheath_daemon::{Daemon, Failure, open_store};
use sheath_dataplane::cipher::Kernel;
use sheath_modem::pki::{self, QuickKeys, TestPki};
use sheath_modem::{Framing, Generation, Millis};
use sheath_snmp::{Access, Community};
use sheath_wire::mic::{Algorithm, Method};
use sheath_wire::packet::TCP;
use sheath_wire::{GroupId, MAX_FRAME, Sid, Suite};

use crate::channels::{SKEW, topology};
use crate::exercise::exercise;
use crate::file::modem_file;
use crate::fleet::{FRAMINGS, modem_settings};
use crate::generation::generation;
use crate::head_end::HeadEnd;
use crate::mac_software::MacSoftware;
use crate::outcome::Outcome;
use crate::progress::certificate_bar;
use crate::server::Server;
use crate::site::{Booting, Load, Ports, Site};

const MODEMS_PER_DOMAIN: usize = 8000;
/// Below the longest frames, so that splitting and reassembly are exercised.
const MTU: usize = 1900;
const SIZES: &str = "64:5,84:10,256:10,1280:60,1518:10,2004:5";
const BLOCK_EVERY: u32 = 20;
const CHANNELS: (u8, u8) = (8, 4);
/// The modems share their thread with the control plane, so a segment can be far later than any channel makes it.
const REORDER_MS: u16 = 1000;
const SNMP_PORT: u16 = 1161;

/// The options of `sheath demo`.
pub struct Demo {
    pub modems: usize,
    pub seconds: f64,
    pub kernel: Kernel,
    pub tek_lifetime: Option<u32>,
    /// How often one more modem of each domain loses power.
    pub reboot_interval: Option<Millis>,
    pub socket: Option<PathBuf>,
    pub metrics: Option<SocketAddr>,
}

impl Demo {
    /// Its SNMP community, which may write.
    pub const COMMUNITY: &str = "demo";

    /// `started` is called once the daemon answers.
    pub fn run(&self, started: impl FnOnce(&Daemon)) -> Result<(Daemon, Outcome), Failure> {
        let (stop, cores) = (host::stop_signal()?, Cores::choose(&[])?);
        let (sender, long_keys) = mpsc::sync_channel(self.modems.div_ceil(8));
        // They take as long as everything else, so they are made meanwhile, and before this thread is pinned.
        let count = (0..self.modems).filter(|number| is_docsis_3_1(number / self.domains())).count();
        std::thread::spawn(move || {
            let mut keys = QuickKeys::new(2048);
            (0..count).all(|_| sender.send(keys.key()).is_ok())
        });
        let pki = TestPki::generate().map_err(Failure::failed)?;
        let settings = self.settings(&pki)?;
        let eal = host::start_dpdk(&settings.fixed.eal_args, cores.control, std::iter::empty())?;
        let _registration = eal.register_thread();
        let load = Load {
            sizes: SIZES.parse().map_err(Failure::failed)?,
            rate: None,
            block_every: Some(BLOCK_EVERY),
        };
        let (control, mut sites, mut ports, mut first_host) =
            (&settings.provisions.config, Vec::new(), Vec::new(), 0);
        for ((domain, Devices { group, .. }), (modems, server)) in control
            .domains
            .iter()
            .zip(&settings.fixed.devices)
            .zip(modems(self.modems, control, &pki, &long_keys, &stop)?)
        {
            let pairs = |side, queues| {
                Port::ring_pairs(eal, &format!("{side}{}", domain.if_index), MAX_FRAME, queues)
                    .map_err(Failure::failed)
            };
            // DPDK has room for 32 devices, so the mac port is a second queue of the network's.
            let (mut inland, count) = (pairs("nsi", 2)?, modems.len());
            let ((network, router), (mac_port, far_mac_port), (cable, plant)) =
                (inland.remove(0), inland.remove(0), pairs("rf", 1)?.remove(0));
            ports.push(sheath_daemon::Ports {
                network: network.into(),
                cable: cable.into(),
                mac_port: Some(mac_port),
                monitors: Vec::new(),
            });
            let far_ports = Ports { cable: plant, network: Some(router), vlan: None, lans: Vec::new() };
            let software = MacSoftware::new(domain.if_index, domain.link.mac, group.clone(), true);
            let booting = Booting {
                mac_software: Some((software, far_mac_port)),
                server: Some(server),
                reboot_interval: self.reboot_interval,
                regroup_interval: None,
            };
            sites.push(Site::new(
                (topology(domain, group, SKEW), Default::default()),
                modems,
                far_ports,
                first_host,
                &load,
                Some(booting),
            ));
            first_host += count;
        }
        let store = open_store(&settings)?;
        let mut daemon = Daemon::start(eal, &cores, settings, store, ports)?;
        started(&daemon);
        let outcome = exercise(&mut sites, self.seconds, &stop, |mut turn| {
            turn.run_mac_software(&mut daemon)?;
            daemon.turn(Duration::ZERO, Some(&mut turn.contexts()))
        })?;
        Ok((daemon, outcome))
    }

    fn domains(&self) -> usize {
        self.modems.div_ceil(MODEMS_PER_DOMAIN).max(2).min(self.modems)
    }

    fn settings(&self, pki: &TestPki) -> Result<Settings, Failure> {
        let mut head_end = HeadEnd {
            domains: self.domains() as u8,
            mtu: MTU,
            channels: CHANNELS,
            frames_per_packet: 4,
            reorder_ms: REORDER_MS,
            asks_for_next_hop: true,
            has_mac_software: true,
            shared_secret: Some(rand::random::<[u8; 16]>().into()),
            ..HeadEnd::default()
        };
        head_end.privacy.tek_lifetime = self.tek_lifetime.unwrap_or(6.max(self.modems as u32 / 250));
        head_end.subscribers.max_cpe_ip = 4;
        head_end.filters.0 = GroupId::try_from(10).map_err(Failure::failed)?;
        head_end.filters.1.values_mut().for_each(|rule| rule.protocol = Some(TCP));
        let memory = (128 + 96 * usize::from(head_end.domains)).to_string();
        // Its ports are made in this process, so these devices are never opened.
        let devices = |domain| {
            let (ring, group) = (Device::new("net_ring"), head_end.group(domain));
            Devices {
                network: ring.clone(),
                vlan: None,
                network_mtu: None,
                cable: ring,
                mac_port: None,
                mac_port_mtu: None,
                group,
            }
        };
        let fixed = Fixed {
            state_dir: None,
            key_state_dir: None,
            control_socket: self.socket.clone(),
            eal_args: ["--no-huge", "-m", &memory, "--no-pci", "--no-shconf"].map(String::from).into(),
            worker_cores: Vec::new(),
            kernel: self.kernel,
            max_hosts: head_end.max_hosts,
            devices: head_end.domain_configs().iter().map(devices).collect(),
            metrics: self.metrics.map(|listen| Metrics { listen, per_modem: false }),
            cluster: None,
        };
        let mut provisions = head_end.provisions(pki)?;
        provisions.system[1] = "sheath-demo".into();
        let mut admission = Admission::default();
        admission.eae = EaePolicy::Ranging;
        Ok(Settings { admission, snmp: Some(agent()), ..Settings::new(fixed, provisions) })
    }
}

/// On loopback, at the usual port for trials if that is free.
fn agent() -> Snmp {
    let port = UdpSocket::bind((Ipv4Addr::LOCALHOST, SNMP_PORT)).map_or(0, |_| SNMP_PORT);
    let community =
        Community { name: Demo::COMMUNITY.into(), access: Access { writable: true, ..Access::default() } };
    Snmp {
        listen: vec![(Ipv4Addr::LOCALHOST, port).into()],
        config: sheath_snmp::Config { communities: vec![community], ..Default::default() },
    }
}

/// Every 16 modems of a domain cover each pairing of a suite and an upstream framing.
fn build(place: usize) -> (Suite, Framing) {
    (Suite::ALL[place % 4], FRAMINGS[(place + place / 4) % 4])
}

fn is_docsis_3_1(place: usize) -> bool {
    matches!(build(place), (Suite::Aes128 | Suite::Aes256, Framing::Segments))
}

/// Each domain's modems, and the server that has their files.
fn modems(
    count: usize,
    control: &Config,
    pki: &TestPki,
    long_keys: &Receiver<Result<Rsa<Private>, pki::Error>>,
    stop: &AtomicBool,
) -> Result<Vec<(Vec<sheath_modem::Config>, Server)>, Failure> {
    let (mut keys, secret) = (QuickKeys::new(1024), control.shared_secret.as_deref().unwrap_or_default());
    let mut all: Vec<_> =
        control.domains.iter().map(|domain| (Vec::new(), Server::new(domain.if_index as u8))).collect();
    let bar = certificate_bar(count);
    for number in bar.wrap_iter(0..count).take_while(|_| !stop.load(Ordering::Relaxed)) {
        let (domain, place) = (number % all.len(), number / all.len());
        let key = if is_docsis_3_1(place) { long_keys.recv().map_err(Failure::failed)? } else { keys.key() };
        let identity = key.and_then(|key| pki.identity(number, key)).map_err(Failure::failed)?;
        let (suite, framing) = build(place);
        let settings = modem_settings(&control.domains[domain], framing);
        let config = sheath_modem::Config {
            suites: vec![suite],
            framing,
            ..sheath_modem::Config::new(identity, Sid::MIN, &settings, secret)
        };
        let method = match generation(&config) {
            Generation::Docsis11 => Method::Legacy,
            Generation::Docsis30 => Method::Explicit(Algorithm::Md5),
            _ => Method::Implicit(Algorithm::Mmh),
        };
        let (modems, server) = &mut all[domain];
        server.provision(config.identity.mac, modem_file(&settings, &[], secret, method));
        modems.push(config);
    }
    bar.finish_and_clear();
    Ok(all)
}
