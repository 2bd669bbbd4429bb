//! A CMTS with no ports, and two modems: one with keys on SID 1, and one in the clear on SID 2.

use std::cell::RefCell;
use std::sync::LazyLock;

use rand::SeedableRng;
use rand::rngs::StdRng;
use sheath::fuzzing::Control;
use sheath_control::certs::{Certificate, Source, Trust, TrustStore};
use sheath_control::config::{Config, DomainConfig, PrivacyPolicy, SubscriberDefaults};
use sheath_control::provisioning::{Manager, Provisions, Store};
use sheath_control::{Cmts, NewModem, Now};
use sheath_dataplane::cipher::Kernel;
use sheath_dataplane::classifier::{Action, Rule};
use sheath_dataplane::pipeline::{Downstream, Link, Upstream};
use sheath_dataplane::tables::{self, Layout, Reader};
use sheath_modem::pki::{Identity, QuickKeys, TestPki};
use sheath_modem::{Framing, Plant, Wiring};
use sheath_snmp::{Access, Agent, Community, Engine};
use sheath_wire::settings::Settings;
use sheath_wire::{GroupId, MAX_FRAME, MacAddr, Sid, Suite};

pub(crate) const CLEAR_MODEM: MacAddr = MacAddr([2, 0, 0, 0, 1, 2]);
const PHY: MacAddr = MacAddr([4; 6]);
pub(crate) const LINK: Link = Link {
    mac: MacAddr([2; 6]),
    local_ip: std::net::Ipv4Addr::new(192, 0, 2, 1),
    remote_ip: std::net::Ipv4Addr::new(192, 0, 2, 2),
    depi_id: 1,
    uepi_id: 2,
    mtu: 1500,
};
/// State builds up over this many inputs, and then starts again.
const LIFETIME: u64 = 2000;
/// Long enough between inputs that no rate limit holds them back.
const STEP: u64 = 50;

pub(crate) static PKI: LazyLock<(TestPki, Identity)> = LazyLock::new(|| {
    let pki = TestPki::generate().expect("OpenSSL makes keys");
    let identity = QuickKeys::new(768).key().and_then(|key| pki.identity(0, key)).expect("OpenSSL signs");
    (pki, identity)
});

pub(crate) struct Rig {
    pub(crate) control: Control,
    pub(crate) agent: Agent,
    pub(crate) plant: Plant,
    /// The packets that brought the first modem online.
    pub(crate) history: Vec<Vec<u8>>,
    pub(crate) now: u64,
    reader: Reader,
    downstream: Downstream,
    upstream: Upstream<Vec<u8>>,
}

pub(crate) fn with_rig<T>(work: impl FnOnce(&mut Rig) -> T) -> T {
    thread_local!(static RIG: RefCell<Option<Rig>> = const { RefCell::new(None) });
    RIG.with_borrow_mut(|kept| {
        let rig =
            kept.take().filter(|rig| rig.now < LIFETIME * STEP).unwrap_or_else(|| Rig::new(Framing::Frames));
        let rig = kept.insert(rig);
        rig.now += STEP;
        work(rig)
    })
}

pub(crate) fn sid(number: u8) -> Sid {
    Sid::new(u16::from(number % 4) + 1).expect("it is from 1 to 4")
}

impl Rig {
    pub(crate) fn new(framing: Framing) -> Self {
        let (kernel, (pki, identity)) = (Kernel::best(), &*PKI);
        let privacy = PrivacyPolicy {
            mandatory: false,
            check_dates: false,
            allow_bpi_1_0: true,
            suites: Suite::ALL.into(),
            ..Default::default()
        };
        let domain = DomainConfig {
            if_index: 1,
            link: LINK,
            remote_mac: Some(PHY),
            answers_registration: true,
            privacy,
        };
        let mut subscribers = SubscriberDefaults { active: true, ageing: Some(5), ..Default::default() };
        subscribers.groups.0.fill(GroupId::MAX);
        let config = Config { domains: vec![domain], shared_secret: None, subscribers };
        let (writer, mut readers) =
            tables::create(Layout { domains: 1, workers: 1, max_hosts: 64, kernel }).expect("it is the best");
        let cmts = Cmts::new(
            config.clone(),
            TrustStore::default(),
            writer,
            StdRng::seed_from_u64(1),
            Now::default(),
        );
        let (mut manager, mut trust) =
            (Manager::new(cmts, Store::in_memory().expect("SQLite works")), TrustStore::default());
        let root = Certificate::parse(pki.root.der()).expect("the root is valid");
        trust.add_ca(root, Trust::Root, Source::Configuration).expect("the store is empty");
        let rule = Rule { destination_port: Some(445), action: Action::Drop, ..Rule::default() };
        let filters = [(GroupId::MAX, [(1.try_into().expect("it is an index"), rule)].into())].into();
        let provisions =
            Provisions { config, trust, filters, multicast: Default::default(), system: Default::default() };
        manager.load(provisions).expect("the settings are valid");
        let clear = NewModem {
            mac: CLEAR_MODEM,
            sids: vec![sid(1)],
            settings: Some(Settings { privacy: false, ..Default::default() }),
        };
        manager.cmts.add_modem(1, clear).expect("privacy is optional");

        let communities =
            vec![Community { name: b"rw".into(), access: Access { writable: true, ..Access::default() } }];
        let (downstream, upstream) = (LINK.downstream_session(), LINK.upstream_session());
        let mut rig = Self {
            control: Control::new(manager),
            agent: Agent::new(sheath_snmp::Config { communities, ..Default::default() }, Engine::random())
                .expect("it is valid"),
            plant: Plant::new(
                Wiring { mac: PHY, cmts_mac: LINK.mac, downstream, upstream, mtu: LINK.mtu },
                Default::default(),
            ),
            history: Vec::new(),
            now: 0,
            reader: readers.remove(0),
            downstream: Downstream::new(LINK, kernel).expect("it is the best"),
            upstream: Upstream::new(LINK, kernel).expect("it is the best"),
        };
        let settings = Settings { segment_headers: framing == Framing::Segments, ..Default::default() };
        rig.plant.add(sheath_modem::Config {
            framing,
            ..sheath_modem::Config::new(identity.clone(), sid(0), &settings, b"-")
        });
        rig.plant.with_modem(0, 0, |modem| modem.restart(0));
        while let Some(packet) = rig.plant.poll_transmit() {
            rig.history.push(packet.clone());
            rig.exchange(vec![packet], Vec::new())[1]
                .iter()
                .for_each(|packet| rig.plant.handle_packet(0, packet, &mut |_| {}));
        }
        assert!(rig.plant.modem(0).is_online());
        rig
    }

    pub(crate) fn tunnel(sublayer: &[u8]) -> Vec<u8> {
        LINK.upstream_session().template(PHY, LINK.mac).packet(sublayer)
    }

    /// Returns what leaves for the network, and for the cable. Frames from the network go to the mac port too.
    pub(crate) fn exchange(
        &mut self,
        mut from_cable: Vec<Vec<u8>>,
        mut from_network: Vec<Vec<u8>>,
    ) -> [Vec<Vec<u8>>; 2] {
        let (mut network, mut cable) = (Vec::new(), Vec::new());
        self.reader
            .with_view(0, self.now, |view| self.upstream.forward(view, &mut from_cable, &mut network, None));
        while self.control.manager().cmts.poll(Now { millis: self.now, unix: None }) {}
        self.reader.with_view(0, self.now, |view| {
            self.downstream.send_management(view, &mut from_network.clone(), &mut Vec::new());
            self.downstream.forward(view, &mut from_network, &mut cable);
            self.downstream.send_control(view, &mut cable);
        });
        assert!(network.iter().all(|frame| (14..=MAX_FRAME).contains(&frame.len())));
        assert!(cable.iter().all(|packet| packet.len() <= 14 + LINK.mtu));
        [network, cable]
    }
}
