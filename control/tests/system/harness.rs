//! One MAC domain with its plant, joined by heap buffers under a simulated clock.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::sync::{Arc, LazyLock, Mutex};

use openssl::pkey::Private;
use openssl::rsa::Rsa;
use rand::SeedableRng;
use rand::rngs::StdRng;
use sheath_control::certs::{Certificate, Source, Trust, TrustStore};
use sheath_control::channels::ServiceGroup;
use sheath_control::config::{Admission, Config, DomainConfig, PrivacyPolicy, SubscriberDefaults};
use sheath_control::restart::Run;
use sheath_control::sources::SourcePolicy;
use sheath_control::status::{DomainStatus, ModemStatus};
use sheath_control::{Cmts, Error, Now, Placement};
use sheath_dataplane::DropReason;
use sheath_dataplane::cipher::Kernel;
use sheath_dataplane::pipeline::{Downstream, Link, Upstream};
use sheath_dataplane::tables::{self, Layout, Reader};
use sheath_modem::pki::{Identity, QuickKeys, TestPki};
use sheath_modem::{Impairment, Plant, Wiring};
use sheath_wire::mac::Header;
use sheath_wire::packet::{Datagram, Transport};
use sheath_wire::settings::Settings;
use sheath_wire::{MacAddr, Sid, l2tp, psp};

pub(crate) const SECOND: u64 = 1000;
pub(crate) const HOUR: u64 = 3600 * SECOND;
pub(crate) const DAY: u64 = 24 * HOUR;
/// The start of 2027, in seconds since 1970.
pub(crate) const EPOCH: i64 = 1_798_761_600;
pub(crate) const SECRET: &[u8] = b"test secret";
pub(crate) const IF_INDEX: u32 = 7;
pub(crate) const CMTS: MacAddr = MacAddr([2, 0, 0, 0, 0, 1]);
pub(crate) const ROUTER: MacAddr = MacAddr([2, 0, 0, 0, 0, 9]);

pub(crate) static PKI: LazyLock<TestPki> = LazyLock::new(|| TestPki::generate().unwrap());

pub(crate) fn key() -> Rsa<Private> {
    static KEYS: LazyLock<Mutex<QuickKeys>> = LazyLock::new(|| Mutex::new(QuickKeys::new(1024)));
    KEYS.lock().unwrap().key().unwrap()
}

pub(crate) fn identity(number: usize) -> Identity {
    PKI.identity(number, key()).unwrap()
}

pub(crate) fn sid(value: usize) -> Sid {
    Sid::new(value as u16).unwrap()
}

/// Modem `number` has SID `number + 1`.
pub(crate) fn modem(number: usize, settings: &Settings) -> sheath_modem::Config {
    sheath_modem::Config::new(identity(number), sid(number + 1), settings, SECRET)
}

pub(crate) fn host(number: u16) -> MacAddr {
    MacAddr::from_bits(0x0a00_0000_0000 + u64::from(number))
}

fn router_for(address: IpAddr) -> (MacAddr, IpAddr) {
    (ROUTER, if address.is_ipv4() { "203.0.113.1" } else { "2001:db8:ffff::1" }.parse().unwrap())
}

pub(crate) fn from_host(mac: MacAddr, ip: &str, transport: Transport, payload: &[u8]) -> Vec<u8> {
    let ip = ip.parse().unwrap();
    Datagram { source: (mac, ip), destination: router_for(ip), tos: 0, transport }.to_frame(payload)
}

pub(crate) fn to_host(mac: MacAddr, ip: &str, transport: Transport, payload: &[u8]) -> Vec<u8> {
    let ip = ip.parse().unwrap();
    Datagram { source: router_for(ip), destination: (mac, ip), tos: 0, transport }.to_frame(payload)
}

pub(crate) const UDP: Transport = Transport::Udp(4000, 4000);

type Port = Vec<Vec<u8>>;

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Arrival {
    pub(crate) modem: usize,
    pub(crate) frame: Vec<u8>,
    pub(crate) encrypted: bool,
}

/// What to build a [`Lab`] from.
#[derive(Clone)]
pub(crate) struct Setup {
    pub(crate) privacy: PrivacyPolicy,
    pub(crate) admission: Admission,
    pub(crate) sources: SourcePolicy,
    pub(crate) subscribers: SubscriberDefaults,
    pub(crate) impairment: Impairment,
    pub(crate) mtu: usize,
    pub(crate) max_hosts: usize,
    pub(crate) mac_port: bool,
    pub(crate) saves_keys: bool,
    /// Changes the service group, which is one channel each way.
    pub(crate) group: fn(&mut ServiceGroup),
}

impl Default for Setup {
    fn default() -> Self {
        let subscribers = SubscriberDefaults { active: true, ..SubscriberDefaults::default() };
        Self {
            privacy: PrivacyPolicy::default(),
            admission: Admission::default(),
            sources: SourcePolicy::default(),
            subscribers,
            impairment: Impairment::default(),
            mtu: 1500,
            max_hosts: 4000,
            mac_port: false,
            saves_keys: false,
            group: |_| {},
        }
    }
}

#[derive(Clone, Default)]
struct Log(Arc<Mutex<Vec<u8>>>);

impl std::io::Write for Log {
    fn write(&mut self, bytes: &[u8]) -> std::io::Result<usize> {
        self.0.lock().unwrap().write(bytes)
    }

    fn flush(&mut self) -> std::io::Result<()> {
        Ok(())
    }
}

thread_local!(static LOG: Log = Log::default());

pub(crate) struct Lab {
    pub(crate) now: u64,
    /// The time of day at `now == 0`.
    pub(crate) epoch: Option<i64>,
    pub(crate) cmts: Cmts,
    pub(crate) plant: Plant,
    pub(crate) link: Link,
    /// While set, the control thread does not run.
    pub(crate) control_stalled: bool,
    pub(crate) to_network: Vec<Vec<u8>>,
    pub(crate) to_mac_software: Option<Vec<Vec<u8>>>,
    pub(crate) to_hosts: Vec<Arrival>,
    /// The MAC frames that have gone downstream in one piece.
    pub(crate) on_cable: Vec<Vec<u8>>,
    /// The packets that have gone to the cable port since a test last took them.
    pub(crate) to_cable: Vec<Vec<u8>>,
    /// Whether a modem may be sent frames under a key that it has lost track of.
    pub(crate) tolerates_undecryptable: bool,
    pub(crate) run: Run,
    key_state: tempfile::TempDir,
    pub(crate) setup: Setup,
    reader: Reader,
    downstream: Downstream,
    upstream: Upstream<Vec<u8>>,
}

impl Setup {
    fn link(&self) -> Link {
        let (local_ip, remote_ip) = ([192, 0, 2, 1].into(), [192, 0, 2, 2].into());
        Link { mac: CMTS, local_ip, remote_ip, depi_id: 1, uepi_id: 2, mtu: self.mtu }
    }

    pub(crate) fn config(&self) -> Config {
        let (answers_registration, privacy) = (!self.mac_port, self.privacy.clone());
        let domain = DomainConfig {
            if_index: IF_INDEX,
            link: self.link(),
            remote_mac: None,
            answers_registration,
            privacy,
        };
        Config { domains: vec![domain], shared_secret: Some(SECRET.into()), subscribers: self.subscribers }
    }

    pub(crate) fn cmts(&self, seed: u64) -> (Cmts, Reader) {
        let mut trust = TrustStore::default();
        trust
            .add_ca(Certificate::parse(PKI.root.der()).unwrap(), Trust::Root, Source::Configuration)
            .unwrap();
        let layout = Layout { domains: 1, workers: 1, max_hosts: self.max_hosts, kernel: Kernel::best() };
        let (writer, mut readers) = tables::create(layout).unwrap();
        let mut cmts = Cmts::new(self.config(), trust, writer, StdRng::seed_from_u64(seed), Now::default());
        let mut group = ServiceGroup::of(&self.link());
        (self.group)(&mut group);
        cmts.set_service_group(IF_INDEX, group).unwrap();
        cmts.set_admission(self.admission.clone());
        cmts.set_source_policy(self.sources.clone());
        (cmts, readers.remove(0))
    }
}

impl Lab {
    pub(crate) fn new(setup: Setup) -> Self {
        let _ = tracing_subscriber::fmt().with_writer(|| LOG.with(Log::clone)).try_init();
        let (link, (cmts, reader)) = (setup.link(), setup.cmts(7));
        let (downstream, upstream) = (link.downstream_session(), link.upstream_session());
        let wiring =
            Wiring { mac: MacAddr([2, 0, 0, 0, 0, 2]), cmts_mac: CMTS, downstream, upstream, mtu: setup.mtu };
        let mut lab = Self {
            now: 0,
            epoch: Some(EPOCH),
            cmts,
            plant: Plant::new(wiring, setup.impairment),
            link,
            control_stalled: false,
            tolerates_undecryptable: false,
            to_network: Vec::new(),
            to_mac_software: setup.mac_port.then(Vec::new),
            to_hosts: Vec::new(),
            on_cable: Vec::new(),
            to_cable: Vec::new(),
            run: Run { boot: "boot".into(), origin: 0, store: vec![1], number: 1 },
            key_state: tempfile::tempdir().unwrap(),
            reader,
            downstream: Downstream::new(link, Kernel::best()).unwrap(),
            upstream: Upstream::new(link, Kernel::best()).unwrap(),
            setup,
        };
        if lab.setup.saves_keys {
            lab.cmts.resume(lab.key_state.path(), lab.run.clone());
        }
        lab.settle();
        lab
    }

    pub(crate) fn key_file(&self) -> std::path::PathBuf {
        self.key_state.path().join("keys.db")
    }

    /// Leaves a new CMTS that has not resumed, and whose clock starts again.
    pub(crate) fn stop_cmts(&mut self) {
        (self.cmts, self.reader) = self.setup.cmts(100 + u64::from(self.run.number));
        self.downstream = Downstream::new(self.link, Kernel::best()).unwrap();
        self.upstream = Upstream::new(self.link, Kernel::best()).unwrap();
    }

    /// `configure` stands for the operator's settings. Returns how many modems came back.
    pub(crate) fn restart_cmts(&mut self, down_for: u64, configure: impl FnOnce(&mut Cmts)) -> usize {
        self.stop_cmts();
        self.now += down_for;
        (self.run.origin, self.run.number) = (self.now, self.run.number + 1);
        configure(&mut self.cmts);
        let count = self.cmts.resume(self.key_state.path(), self.run.clone());
        self.settle();
        count
    }

    pub(crate) fn forget_what_passed(&mut self) {
        (self.to_network, self.to_hosts, self.on_cable, self.to_cable) = Default::default();
        LOG.with(|log| log.0.lock().unwrap().clear());
    }

    /// The CMTS's own clock.
    fn uptime(&self) -> u64 {
        self.now - self.run.origin
    }

    /// A lab with some ordinary modems online.
    pub(crate) fn with_modems(setup: Setup, count: usize) -> Self {
        let mut lab = Self::new(setup);
        for number in 0..count {
            lab.bring_online(modem(number, &Settings::default()));
        }
        lab
    }

    pub(crate) fn power_on(&mut self, config: sheath_modem::Config) -> usize {
        let index = self.plant.add(config);
        self.restart(index);
        index
    }

    pub(crate) fn bring_online(&mut self, config: sheath_modem::Config) -> usize {
        let index = self.power_on(config);
        assert!(self.plant.modem(index).is_online(), "modem {index} is not online:\n{}", self.log());
        index
    }

    pub(crate) fn restart(&mut self, index: usize) {
        self.act(index, |modem, now| modem.restart(now));
    }

    pub(crate) fn act(&mut self, index: usize, act: impl FnOnce(&mut sheath_modem::Modem, u64)) {
        self.plant.with_modem(index, self.now, |modem| act(modem, self.now));
        self.settle();
    }

    pub(crate) fn place(&mut self, placement: Placement) -> Result<(), Error> {
        self.cmts.place_modem(IF_INDEX, placement)
    }

    pub(crate) fn status(&self, index: usize) -> ModemStatus {
        self.cmts.modem(self.plant.modem(index).mac()).unwrap()
    }

    pub(crate) fn state(&self, index: usize) -> String {
        self.status(index).state.to_string()
    }

    pub(crate) fn addresses(&self, index: usize) -> Vec<String> {
        let shown = |net: ipnet::IpNet| {
            if net.prefix_len() == net.max_prefix_len() { net.addr().to_string() } else { net.to_string() }
        };
        self.status(index).addresses.iter().map(|row| shown(row.address)).collect()
    }

    pub(crate) fn domain(&self) -> DomainStatus {
        self.cmts.domains().next().unwrap()
    }

    /// Both directions' drops together.
    pub(crate) fn drops(&self) -> BTreeMap<DropReason, u64> {
        let domain = self.domain();
        [domain.downstream, domain.upstream].into_iter().sum::<sheath_dataplane::Totals>().drops().collect()
    }

    pub(crate) fn log(&self) -> String {
        LOG.with(|log| String::from_utf8(log.0.lock().unwrap().clone()).unwrap())
    }

    /// Runs until nothing moves, with the clock stopped.
    pub(crate) fn settle(&mut self) {
        loop {
            let packets = self.take_upstream();
            self.inject_upstream(&packets);
            if !self.answer_once() && packets.is_empty() {
                return;
            }
        }
    }

    /// One turn of the control thread, with its frames sent to the plant. Returns whether anything moved.
    pub(crate) fn answer_once(&mut self) -> bool {
        let now =
            Now { millis: self.uptime(), unix: self.epoch.map(|epoch| epoch + (self.now / SECOND) as i64) };
        let control_busy = !self.control_stalled && self.cmts.poll(now);
        self.run_downstream(|pipeline, view, cable| pipeline.send_control(view, cable)) > 0 || control_busy
    }

    /// Lets time pass, stopping at every deadline on the way.
    pub(crate) fn advance(&mut self, millis: u64) {
        let end = self.now + millis;
        while self.now < end {
            let control = (!self.control_stalled).then(|| self.run.origin + self.cmts.deadline());
            self.now = control.into_iter().chain(self.plant.deadline()).fold(end, u64::min).max(self.now);
            self.plant.handle_timeout(self.now);
            self.settle();
        }
    }

    /// The packets that the plant has ready, for a test to tamper with.
    pub(crate) fn take_upstream(&mut self) -> Vec<Vec<u8>> {
        std::iter::from_fn(|| self.plant.poll_transmit()).collect()
    }

    /// One burst from the cable port. The control thread does not run.
    pub(crate) fn inject_upstream(&mut self, packets: &[Vec<u8>]) {
        let (mut network, mut mac_software) =
            (Port::default(), self.to_mac_software.as_ref().map(|_| Port::default()));
        let mut packets = packets.to_vec();
        self.reader.with_view(0, self.now - self.run.origin, |view| {
            self.upstream.forward(view, &mut packets, &mut network, mac_software.as_mut())
        });
        self.to_network.extend(network);
        self.to_mac_software.iter_mut().zip(mac_software).for_each(|(all, port)| all.extend(port));
    }

    /// One burst from the network port.
    pub(crate) fn inject_downstream(&mut self, frames: &[Vec<u8>]) {
        let mut frames = frames.to_vec();
        self.run_downstream(|pipeline, view, cable| pipeline.forward(view, &mut frames, cable));
    }

    pub(crate) fn inject_from_mac_software(&mut self, message: &[u8]) {
        self.run_downstream(|pipeline, view, cable| {
            pipeline.send_management(view, &mut vec![message.to_vec()], cable)
        });
        self.settle();
    }

    /// Sends a host's frame, and checks that it comes out unchanged or is dropped for one reason.
    pub(crate) fn up(&mut self, index: usize, frame: &[u8]) -> Result<(), DropReason> {
        let sid = self.plant.modem(index).sid();
        self.up_with(frame, |lab| {
            assert!(lab.plant.send(index, sid, &[frame.to_vec()]), "modem {index} is not online")
        })
    }

    pub(crate) fn up_with(&mut self, frame: &[u8], send: impl FnOnce(&mut Self)) -> Result<(), DropReason> {
        self.to_network.clear();
        let outcome = self.outcome(send);
        assert_eq!(self.to_network, outcome.iter().map(|()| frame).collect::<Vec<_>>());
        outcome
    }

    /// Sends a frame from the network. Returns the modems that delivered it, and whether it was encrypted.
    pub(crate) fn down(&mut self, frame: &[u8]) -> Result<Vec<(usize, bool)>, DropReason> {
        self.to_hosts.clear();
        let outcome = self.outcome(|lab| lab.inject_downstream(&[frame.to_vec()]));
        // Sheath's own probes may go out meanwhile.
        self.to_hosts.retain(|arrival| arrival.frame[6..12] != CMTS.0);
        assert!(self.to_hosts.iter().all(|arrival| arrival.frame == frame && outcome.is_ok()));
        outcome.map(|()| self.to_hosts.iter().map(|arrival| (arrival.modem, arrival.encrypted)).collect())
    }

    /// Sends a frame from the network. Returns the SAID of each copy on the cable, or `None` for a clear one.
    pub(crate) fn saids_of(&mut self, frame: &[u8]) -> Vec<Option<u16>> {
        self.on_cable.clear();
        self.inject_downstream(&[frame.to_vec()]);
        self.settle();
        let said =
            |copy: &Vec<u8>| Header::parse(copy).unwrap().privacy.filter(|privacy| privacy.key.is_some());
        self.on_cable.iter().map(|copy| said(copy).map(|privacy| privacy.id)).collect()
    }

    /// Whether a modem's usual host can send and then receive, encrypted.
    pub(crate) fn passes_traffic(&mut self, index: usize) -> bool {
        let (mac, ip) = (host(1000 + index as u16), format!("10.9.{}.{}", index / 200, 1 + index % 200));
        self.plant.modem(index).is_online()
            && self.up(index, &from_host(mac, &ip, UDP, b"up")).is_ok()
            && self.down(&to_host(mac, &ip, UDP, b"down")) == Ok(vec![(index, true)])
    }

    fn outcome(&mut self, act: impl FnOnce(&mut Self)) -> Result<(), DropReason> {
        let before = self.drops();
        act(self);
        self.settle();
        let grown: Vec<_> =
            self.drops().into_iter().filter(|(reason, count)| before.get(reason) != Some(count)).collect();
        assert!(grown.len() <= 1, "{grown:?}");
        grown.first().map_or(Ok(()), |&(reason, _)| Err(reason))
    }

    fn run_downstream(&mut self, run: impl FnOnce(&mut Downstream, &tables::View<'_>, &mut Port)) -> usize {
        let mut cable = Port::default();
        self.reader
            .with_view(0, self.now - self.run.origin, |view| run(&mut self.downstream, view, &mut cable));
        for packet in &cable {
            let segments = l2tp::Session::parse(packet)
                .ok()
                .and_then(|(_, bytes)| psp::Packet::parse(bytes, psp::Table::Downstream));
            self.on_cable.extend(
                segments
                    .into_iter()
                    .flatten()
                    .filter(|part| part.begins && part.ends)
                    .map(|part| part.bytes.to_vec()),
            );
            self.plant.handle_packet(self.now, packet, &mut |arrival| {
                self.to_hosts.push(Arrival {
                    modem: arrival.modem,
                    frame: arrival.frame.to_vec(),
                    encrypted: arrival.encrypted,
                });
            });
        }
        assert!(self.tolerates_undecryptable || self.plant.counters().malformed == 0);
        let count = cable.len();
        self.to_cable.extend(cable);
        count
    }
}
