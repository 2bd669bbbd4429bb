//! A CMTS with no ports, and two modems: one with keys on SID 1, and one in the clear on SID 2.

use std::cell::RefCell;
use std::sync::LazyLock;

use sheath_control::{NewModem, Now};
use sheath_dataplane::pipeline::Link;
use sheath_lab::{HeadEnd, HeapRig, PLANT_MAC};
use sheath_modem::Framing;
use sheath_modem::pki::{Identity, QuickKeys, TestPki};
use sheath_snmp::{Access, Agent, Community, Engine};
use sheath_wire::settings::Settings;
use sheath_wire::{MAX_FRAME, MacAddr, Sid};

pub(crate) const CLEAR_MODEM: MacAddr = MacAddr([2, 0, 0, 0, 1, 2]);
pub(crate) const LINK: Link = sheath_lab::link(1, 1500);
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
    pub(crate) lab: HeapRig,
    pub(crate) agent: Agent,
    /// The packets that brought the first modem online.
    pub(crate) history: Vec<Vec<u8>>,
}

pub(crate) fn with_rig<T>(work: impl FnOnce(&mut Rig) -> T) -> T {
    thread_local!(static RIG: RefCell<Option<Rig>> = const { RefCell::new(None) });
    RIG.with_borrow_mut(|kept| {
        let rig = kept
            .take()
            .filter(|rig| rig.lab.now.millis < LIFETIME * STEP)
            .unwrap_or_else(|| Rig::new(Framing::Frames));
        let rig = kept.insert(rig);
        rig.lab.now.millis += STEP;
        work(rig)
    })
}

pub(crate) fn sid(number: u8) -> Sid {
    Sid::new(u16::from(number % 4) + 1).expect("it is from 1 to 4")
}

impl Rig {
    pub(crate) fn new(framing: Framing) -> Self {
        let (mut head_end, (pki, identity)) =
            (HeadEnd { mtu: LINK.mtu, max_hosts: 64, ..HeadEnd::default() }, &*PKI);
        let privacy = &mut head_end.privacy;
        (privacy.mandatory, privacy.check_dates, privacy.allow_bpi_1_0) = (false, false, true);
        head_end.subscribers.ageing = Some(5);
        head_end.subscribers.groups.0.fill(head_end.filters.0);
        let mut lab = HeapRig::start(&head_end, pki, Now::default()).expect("the settings are valid");
        let clear = NewModem {
            mac: CLEAR_MODEM,
            sids: vec![sid(1)],
            settings: Some(Settings { privacy: false, ..Default::default() }),
        };
        lab.control.manager().cmts.add_modem(1, clear).expect("privacy is optional");

        let communities =
            vec![Community { name: b"rw".into(), access: Access { writable: true, ..Access::default() } }];
        let agent = Agent::new(sheath_snmp::Config { communities, ..Default::default() }, Engine::random());
        let mut rig = Self { lab, agent: agent.expect("it is valid"), history: Vec::new() };
        let settings = Settings { segment_headers: framing == Framing::Segments, ..Default::default() };
        rig.lab.plant.add(sheath_modem::Config {
            framing,
            ..sheath_modem::Config::new(identity.clone(), sid(0), &settings, b"-")
        });
        rig.lab.plant.with_modem(0, 0, |modem| modem.restart(0));
        while let Some(packet) = rig.lab.plant.poll_transmit() {
            rig.history.push(packet.clone());
            rig.exchange(vec![packet], Vec::new())[1]
                .iter()
                .for_each(|packet| rig.lab.plant.handle_packet(0, packet, &mut |_| {}));
        }
        assert!(rig.lab.plant.modem(0).is_online());
        rig
    }

    pub(crate) fn tunnel(sublayer: &[u8]) -> Vec<u8> {
        LINK.upstream_session().template(PLANT_MAC, LINK.mac).packet(sublayer)
    }

    /// Returns what leaves for the network, and for the cable. Frames from the network go to the mac port too.
    pub(crate) fn exchange(
        &mut self,
        from_cable: Vec<Vec<u8>>,
        from_network: Vec<Vec<u8>>,
    ) -> [Vec<Vec<u8>>; 2] {
        let network = self.lab.run_upstream(from_cable);
        self.lab.run_downstream(Vec::new(), from_network.clone());
        self.lab.run_control();
        let cable = self.lab.run_downstream(from_network, Vec::new());
        assert!(network.iter().all(|frame| (14..=MAX_FRAME).contains(&frame.len())));
        assert!(cable.iter().all(|packet| packet.len() <= 14 + LINK.mtu));
        [network, cable]
    }
}
