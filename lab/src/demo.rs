//! The daemon and simulated modems in one process, joined by DPDK ring ports.

use std::net::{Ipv4Addr, SocketAddr, UdpSocket};
use std::path::PathBuf;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use dpdk::Port;
use sheath_control::config::Config;
use sheath_daemon::config::{Fixed, Metrics, Settings, Snmp};
use sheath_daemon::host::{self, Cores};
use sheath_daemon::{Daemon, Failure, open_store};
use sheath_dataplane::cipher::Kernel;
use sheath_modem::pki::{QuickKeys, TestPki};
use sheath_snmp::{Access, Community};
use sheath_wire::packet::TCP;
use sheath_wire::{GroupId, MAX_FRAME, Sid, Suite};

use crate::exercise::exercise;
use crate::fleet::{FRAMINGS, modem_settings};
use crate::head_end::{HeadEnd, wiring};
use crate::outcome::Outcome;
use crate::progress::certificate_bar;
use crate::site::{Load, Ports, Site};

const MODEMS_PER_DOMAIN: usize = 8000;
/// Below the longest frames, so that splitting and reassembly are exercised.
const MTU: usize = 1900;
const SIZES: &str = "64:5,84:10,256:10,1280:60,1518:10,2004:5";
const BLOCK_EVERY: u32 = 20;
const SNMP_PORT: u16 = 1161;

/// The options of `sheath demo`.
pub struct Demo {
    pub modems: usize,
    pub seconds: f64,
    pub kernel: Kernel,
    pub tek_lifetime: Option<u32>,
    pub socket: Option<PathBuf>,
    pub metrics: Option<SocketAddr>,
}

impl Demo {
    /// Its SNMP community, which may write.
    pub const COMMUNITY: &str = "demo";

    /// `started` is called once the daemon answers.
    pub fn run(&self, started: impl FnOnce(&Daemon)) -> Result<(Daemon, Outcome), Failure> {
        let (stop, cores) = (host::stop_signal()?, Cores::choose(&[])?);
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
        for (domain, modems) in control.domains.iter().zip(modems(self.modems, control, &pki, &stop)?) {
            let pair = |side| {
                Port::ring_pair(eal, &format!("{side}{}", domain.if_index), MAX_FRAME)
                    .map_err(Failure::failed)
            };
            let ((network, router), (cable, plant), count) = (pair("nsi")?, pair("rf")?, modems.len());
            ports.push(sheath_daemon::Ports {
                network: network.into(),
                cable: cable.into(),
                mac_port: None,
                monitors: Vec::new(),
            });
            let far_ports = Ports { cable: plant, network: Some(router), vlan: None, lan: None };
            sites.push(Site::new((wiring(domain), Default::default()), modems, far_ports, first_host, &load));
            first_host += count;
        }
        let store = open_store(&settings)?;
        let mut daemon = Daemon::start(eal, &cores, settings, store, ports)?;
        started(&daemon);
        let outcome =
            exercise(&mut sites, self.seconds, &stop, |modems| daemon.turn(Duration::ZERO, Some(modems)))?;
        Ok((daemon, outcome))
    }

    fn settings(&self, pki: &TestPki) -> Result<Settings, Failure> {
        let mut head_end = HeadEnd {
            domains: self.modems.div_ceil(MODEMS_PER_DOMAIN).max(2).min(self.modems) as u8,
            mtu: MTU,
            asks_for_next_hop: true,
            shared_secret: Some(rand::random::<[u8; 16]>().into()),
            ..HeadEnd::default()
        };
        head_end.privacy.tek_lifetime = self.tek_lifetime.unwrap_or(6.max(self.modems as u32 / 250));
        head_end.subscribers.max_cpe_ip = 4;
        head_end.filters.0 = GroupId::try_from(10).map_err(Failure::failed)?;
        head_end.filters.1.values_mut().for_each(|rule| rule.protocol = Some(TCP));
        let memory = (128 + 96 * usize::from(head_end.domains)).to_string();
        let fixed = Fixed {
            state_dir: None,
            key_state_dir: None,
            control_socket: self.socket.clone(),
            eal_args: ["--no-huge", "-m", &memory, "--no-pci", "--no-shconf"].map(String::from).into(),
            worker_cores: Vec::new(),
            kernel: self.kernel,
            max_hosts: head_end.max_hosts,
            devices: Vec::new(),
            metrics: self.metrics.map(|listen| Metrics { listen, per_modem: false }),
        };
        let mut provisions = head_end.provisions(pki)?;
        provisions.system[1] = "sheath-demo".into();
        Ok(Settings {
            fixed,
            provisions,
            admission: Default::default(),
            sources: Default::default(),
            snmp: Some(agent()),
            warnings: Vec::new(),
        })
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

/// Each domain's modems. They cover every pairing of a suite and an upstream framing.
fn modems(
    count: usize,
    control: &Config,
    pki: &TestPki,
    stop: &AtomicBool,
) -> Result<Vec<Vec<sheath_modem::Config>>, Failure> {
    let (mut keys, mut all) = (QuickKeys::new(1024), vec![Vec::new(); control.domains.len()]);
    let bar = certificate_bar(count);
    for number in bar.wrap_iter(0..count).take_while(|_| !stop.load(Ordering::Relaxed)) {
        let (domain, place) = (number % all.len(), number / all.len());
        let identity = keys.key().and_then(|key| pki.identity(number, key)).map_err(Failure::failed)?;
        let (sid, framing) =
            (Sid::try_from(place as i64 + 1).map_err(Failure::failed)?, FRAMINGS[place / 4 % 4]);
        let file = modem_settings(&control.domains[domain], framing);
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
