//! `sheath sim`: simulated modems and their traffic as a process of their own.

use std::error::Error;
use std::fmt::Display;
use std::fs::File;
use std::io::BufWriter;
use std::net::{IpAddr, SocketAddr};
use std::path::{Path, PathBuf};
use std::sync::mpsc::{self, SyncSender};
use std::time::{Duration, Instant};

use dpdk::{Device, Port};
use pcap_file::Endianness;
use pcap_file::pcap::{PcapHeader, PcapPacket, PcapWriter};
use serde::de::DeserializeOwned;
use sheath_control::config::EaePolicy;
use sheath_daemon::Failure;
use sheath_daemon::config::{Settings, Snmp};
use sheath_daemon::files::print;
use sheath_daemon::host::{self, Cores};
use sheath_daemon::nics;
use sheath_daemon::snmp::{Datagram, Endpoint, Response};
use sheath_lab::{
    Booting, Connection, Fleet, Load, MAX_MODEMS, MacSoftware, Ports, SKEW, Site, exercise, topology,
};
use sheath_modem::traffic::Sizes;
use sheath_modem::{Framing, Impairment, Misbehaviour};
use sheath_snmp::Engine;
use sheath_wire::{MAX_FRAME, Suite, l2tp, vlan};

use crate::table::align;
use crate::values::{interval, parse_seconds};

#[derive(clap::Args)]
pub(crate) struct Options {
    /// The daemon's configuration, for its addresses, channels, sessions, lifetimes and shared secret.
    #[arg(long, value_name = "FILE")]
    config: PathBuf,
    /// The domain to join. By default, the first.
    #[arg(long, value_name = "IF_INDEX")]
    domain: Option<u32>,
    /// A folder made by `sheath pki`.
    #[arg(long, value_name = "FOLDER")]
    pki: PathBuf,
    /// The DPDK device that faces the daemon's cable port.
    #[arg(long, value_name = "DEVICE")]
    cable: String,
    /// The DPDK device that faces its network port. Without it, the modems only keep their keys.
    #[arg(long, value_name = "DEVICE")]
    network: Option<String>,
    /// A DPDK device whose real hosts are bridged through the first modem, in place of generated traffic. Repeat it
    /// for the next modems.
    #[arg(long, value_name = "DEVICE", conflicts_with = "network")]
    lan: Vec<String>,
    /// DPDK's arguments, in one string.
    #[arg(long, allow_hyphen_values = true, default_value = "--no-huge -m 256 --no-shconf")]
    eal_args: String,
    /// How many well-behaved modems. By default, all in the PKI that are left.
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u32).range(1..=MAX_MODEMS))]
    modems: Option<u32>,
    /// How long traffic runs once they are online.
    #[arg(long, default_value_t = 10.0, value_name = "S", value_parser = parse_seconds)]
    seconds: f64,
    /// Suites with weights, such as des56:3,aes128:1. By default, equal shares of those that the daemon allows.
    #[arg(long, value_name = "LIST", value_delimiter = ',', value_parser = weighted::<Suite>)]
    ciphers: Vec<(Suite, usize)>,
    /// Upstream framings with weights: frames, concatenations, fragments, segments.
    #[arg(long, value_name = "LIST", value_delimiter = ',', value_parser = weighted::<Framing>, default_value = "frames")]
    framing: Vec<(Framing, usize)>,
    /// Frame sizes with weights, such as 64:1,1518:3, `mix` or `small`. Sizes count the CRC.
    #[arg(long, value_name = "LIST", default_value = "mix")]
    sizes: Sizes,
    /// Frames a second in each direction. By default, as many as come back.
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u64).range(1..=100_000_000))]
    rate: Option<u64>,
    /// Send one upstream frame in N to TCP port 445, and count it a mismatch if it arrives.
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u32).range(2..))]
    block_every: Option<u32>,
    /// Further modems that misbehave, with counts: bad-certificate, bad-hmac, stale-key, clone.
    #[arg(long, value_name = "LIST", value_delimiter = ',', value_parser = weighted::<Misbehaviour>)]
    misbehave: Vec<(Misbehaviour, usize)>,
    /// The percentage of BPKM messages to lose.
    #[arg(long, value_name = "PERCENT", default_value_t = 0, value_parser = clap::value_parser!(u8).range(0..=100))]
    lose: u8,
    /// Multicast groups that a host behind each modem joins, so that the modem asks for their SAs.
    #[arg(long, value_name = "GROUPS", value_delimiter = ',')]
    join: Vec<IpAddr>,
    /// Run BPI 1.0 in place of BPI+.
    #[arg(long)]
    bpi_1_0: bool,
    /// Boot as real modems do: range, use the DHCP and TFTP servers on the daemon's network, and register with that file.
    #[arg(long, conflicts_with = "bpi_1_0")]
    boot: bool,
    /// The DPDK device that faces the daemon's mac port. A stand-in for MAC software runs on it and on the control socket.
    #[arg(long, value_name = "DEVICE", requires = "boot")]
    mac: Option<String>,
    /// While traffic runs, one more modem loses power and boots again this often.
    #[arg(long, value_name = "S", value_parser = parse_seconds, requires = "boot")]
    reboot_every: Option<f64>,
    /// While traffic runs, the stand-in takes the last channel each way out of service this often, or puts it back.
    #[arg(long, value_name = "S", value_parser = parse_seconds, requires = "mac")]
    regroup_every: Option<f64>,
    /// How much slower the slowest channel is than the fastest, in each direction. Modems wait 18 ms for a late frame.
    #[arg(long, value_name = "MS", default_value_t = SKEW, value_parser = clap::value_parser!(u64).range(0..=63))]
    skew: u64,
    /// Serve each modem's MIBs here, to the configuration's communities and users, as `community@MAC` or v3 context MAC.
    #[arg(long, value_name = "ADDRESS:PORT")]
    snmp: Option<SocketAddr>,
    /// At the end, write downstream.pcap and upstream.pcap here, for a traffic generator to loop.
    #[arg(long, value_name = "FOLDER", requires = "network", conflicts_with_all = ["boot", "misbehave", "lose"])]
    captures: Option<PathBuf>,
    /// How many frames each of those holds. There is at least one for each modem.
    #[arg(long, value_name = "N", default_value_t = 8192, requires = "captures", value_parser = clap::value_parser!(u32).range(1..=1_000_000))]
    capture_frames: u32,
    /// Print the summary as JSON.
    #[arg(long)]
    json: bool,
}

pub(crate) fn run(options: &Options) -> Result<(), Failure> {
    let settings = Settings::load(&options.config)?;
    let control = &settings.provisions.config;
    let mut domains = control.domains.iter().zip(&settings.fixed.devices);
    let domain = domains.find(|(domain, _)| options.domain.is_none_or(|wanted| wanted == domain.if_index));
    let (domain, devices) = domain.ok_or_else(|| {
        Failure::Usage(format!("{} has no domain with that if_index", options.config.display()))
    })?;
    if options.boot && devices.mac_port.is_none() {
        return Err(Failure::usage(
            "--boot needs a domain with a mac_port, since MAC software answers ranging",
        ));
    }
    if let Some(folder) = &options.captures {
        if options.framing.iter().any(|&(framing, _)| framing == Framing::Segments) {
            return Err(Failure::usage("--captures cannot hold segments, since each flow numbers its own"));
        }
        std::fs::create_dir_all(folder).map_err(|cause| unwritable(folder, &cause))?;
    }
    let group = &devices.group;
    if group.downstream.is_empty() || group.upstream.is_empty() {
        return Err(Failure::usage(
            "the domain needs a downstream channel and a uepi_id in the configuration",
        ));
    }
    let fleet = Fleet {
        pki: &options.pki,
        modems: options.modems,
        ciphers: &options.ciphers,
        framing: &options.framing,
        misbehave: &options.misbehave,
        join: &options.join,
        bpi_1_0: options.bpi_1_0,
    };
    let modems = fleet.modems(domain, control.shared_secret.as_deref().unwrap_or_default())?;

    let mut socket = options.mac.as_ref().map(|_| connect(&settings)).transpose()?;
    let (queue, datagrams) = mpsc::sync_channel(16);
    let mut agent = options.snmp.map(|address| agent(&settings, address, queue)).transpose()?;

    let (stop, core) = (host::stop_signal()?, Cores::choose(&[])?.control);
    let (cable, [network, mac]) = (
        Device::new(&options.cable),
        [&options.network, &options.mac].map(|text| text.as_deref().map(Device::new)),
    );
    let lans: Vec<Device> = options.lan.iter().map(|text| Device::new(text)).collect();
    if lans.len() > modems.iter().filter(|config| config.misbehaviour.is_none()).count().max(1) {
        return Err(Failure::usage("--lan is given more often than there are modems"));
    }
    let eal_args: Vec<String> = options.eal_args.split_whitespace().map(String::from).collect();
    let eal = host::start_dpdk(&eal_args, core, network.iter().chain(&lans).chain(&mac).chain([&cable]))?;
    let _registration = eal.register_thread();
    let open = |device, max_frame| {
        Port::open(eal, device, max_frame)
            .map_err(|error| nics::explain(error, &eal_args, [device].into_iter()))
    };
    let [network, mac] = [&network, &mac]
        .map(|device| device.as_ref().map(|device| open(device, MAX_FRAME + vlan::TAG_LEN)).transpose());
    let ports = Ports {
        cable: open(&cable, domain.link.mtu + l2tp::ETHERNET_LEN + group.vlan.map_or(0, |_| vlan::TAG_LEN))?,
        network: network?,
        vlan: devices.vlan,
        lans: lans.iter().map(|device| open(device, MAX_FRAME + vlan::TAG_LEN)).collect::<Result<_, _>>()?,
    };

    let impairment =
        Impairment { lost: f64::from(options.lose) / 100.0, seed: rand::random(), ..Impairment::default() };
    let load = Load { sizes: options.sizes.clone(), rate: options.rate, block_every: options.block_every };
    let eae = domain.privacy.eae || settings.admission.eae != EaePolicy::Off;
    let booting = Booting {
        mac_software: mac?
            .map(|port| (MacSoftware::new(domain.if_index, domain.link.mac, group.clone(), eae), port)),
        server: None,
        reboot_interval: options.reboot_every.and_then(interval),
        regroup_interval: options.regroup_every.and_then(interval),
    };
    let topology = topology(domain, group, options.skew);
    let mut sites =
        [Site::new((topology, impairment), modems, ports, 0, &load, options.boot.then_some(booting))];
    let outcome = exercise(&mut sites, options.seconds, &stop, |mut turn| {
        if let (Some(agent), Ok(datagram)) = (&mut agent, datagrams.try_recv()) {
            agent.handle(datagram, &mut turn.contexts()).into_iter().for_each(Response::send);
        }
        socket.iter_mut().try_for_each(|socket| turn.run_mac_software(socket))
    })?;
    print(&if options.json {
        format!("{:#}\n", serde_json::json!(outcome))
    } else {
        align(&outcome.rows())
    })?;
    outcome.verdict()?;
    let ([site], Some(folder)) = (sites, &options.captures) else { return Ok(()) };
    let loops = site.into_loops(&options.sizes, options.capture_frames as usize)?;
    for (name, frames) in [("downstream.pcap", loops.downstream), ("upstream.pcap", loops.upstream)] {
        let path = folder.join(name);
        write_capture(&path, &frames).map_err(|cause| unwritable(&path, &cause))?;
        tracing::info!("wrote {} packets to {}", frames.len(), path.display());
    }
    Ok(())
}

/// In the old pcap format, which every generator reads. The packets are a microsecond apart.
fn write_capture(path: &Path, frames: &[Vec<u8>]) -> Result<(), Box<dyn Error>> {
    let header = PcapHeader { endianness: Endianness::Little, ..PcapHeader::default() };
    let mut writer = PcapWriter::with_header(BufWriter::new(File::create(path)?), header)?;
    for (frame, micros) in frames.iter().zip(0..) {
        writer.write_packet(&PcapPacket::new(Duration::from_micros(micros), frame.len() as u32, frame)?)?;
    }
    Ok(writer.flush()?)
}

fn unwritable(path: &Path, cause: &dyn Display) -> Failure {
    Failure::Failed(format!("cannot write {}: {cause}", path.display()))
}

fn connect(settings: &Settings) -> Result<Connection, Failure> {
    let path = settings.fixed.control_socket.as_ref();
    Connection::open(path.ok_or_else(|| Failure::usage("--mac needs a control_socket in the configuration"))?)
}

fn agent(
    settings: &Settings,
    address: SocketAddr,
    queue: SyncSender<Datagram>,
) -> Result<Endpoint<Datagram>, Failure> {
    let daemons = settings
        .snmp
        .clone()
        .ok_or_else(|| Failure::usage("--snmp needs an [snmp] table with a community or a user"))?;
    let config = sheath_snmp::Config { targets: Vec::new(), ..daemons.config };
    Endpoint::start(Snmp { listen: vec![address], config }, Engine::random(), Instant::now(), queue)
}

/// `name` or `name:weight`.
fn weighted<T: DeserializeOwned>(text: &str) -> Result<(T, usize), String> {
    let (name, weight) = text.split_once(':').unwrap_or((text, "1"));
    let weight = weight
        .parse()
        .ok()
        .filter(|weight| (1..=10_000).contains(weight))
        .ok_or("a weight must be from 1 to 10000")?;
    Ok((serde_json::from_value(name.into()).map_err(|cause| cause.to_string())?, weight))
}
