use std::sync::LazyLock;

use serde_json::Value;
use sheath_control::Now;
use sheath_control::config::{Admission, EaePolicy};
use sheath_daemon::socket::Request;
use sheath_lab::{ControlSocket, HeadEnd, HeapRig, MacSoftware, Server, link, modem_file};
use sheath_modem::pki::{Identity, QuickKeys, TestPki};
use sheath_modem::traffic::Stream;
use sheath_modem::{BootRecord, Config, Delivery, Framing, Generation, Millis, Modem};
use sheath_wire::management::Management;
use sheath_wire::mic::{Algorithm, Method};
use sheath_wire::settings::Settings;
use sheath_wire::{MacAddr, Sid, Suite};

pub(crate) const GENERATIONS: [Generation; 3] =
    [Generation::Docsis11, Generation::Docsis30, Generation::Docsis31];
pub(crate) const SECRET: &[u8] = b"secret";
pub(crate) const UNIX: i64 = 1_800_000_000;
pub(crate) const CMTS: MacAddr = link(1, 0).mac;
const MAX_MODEMS: usize = 4;

/// One identity for each generation.
static PKI: LazyLock<(TestPki, Vec<Identity>)> = LazyLock::new(|| {
    let pki = TestPki::generate().unwrap();
    let identity = |(number, bits)| pki.identity(number, QuickKeys::new(bits).key().unwrap()).unwrap();
    let identities = [768, 1024, 2048].into_iter().enumerate().map(identity).collect();
    (pki, identities)
});

/// The links on which a test may lose or alter packets.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Hop {
    CableUp,
    CableDown,
    ToMac,
    FromMac,
    ToNetwork,
    FromNetwork,
}

/// It returns whether the packet arrives.
type Meddler = Box<dyn FnMut(Hop, &mut Vec<u8>) -> bool>;

pub(crate) struct Lab {
    pub(crate) rig: HeapRig,
    pub(crate) software: MacSoftware,
    pub(crate) server: Server,
    pub(crate) meddler: Meddler,
    /// Every packet that arrived.
    pub(crate) seen: Vec<(Hop, Vec<u8>)>,
    /// Whether the MAC software gets its events.
    pub(crate) follows_events: bool,
    /// Broadcast and multicast frames, each with the modem that passed it to its hosts.
    pub(crate) group_frames: Vec<(usize, Vec<u8>)>,
    /// Upstream, then downstream.
    pub(crate) streams: [Stream; 2],
    pub(crate) from_network: Vec<Vec<u8>>,
    from_mac: Vec<Vec<u8>>,
}

pub(crate) fn config(generation: Generation) -> Config {
    let identity = PKI.1[GENERATIONS.iter().position(|&known| known == generation).unwrap()].clone();
    let (suite, framing) = match generation {
        Generation::Docsis11 => (Suite::Des56, Framing::Fragments),
        _ => (Suite::Aes128, Framing::Segments),
    };
    Config {
        suites: vec![suite],
        framing,
        ..Config::new(identity, Sid::MIN, &Settings::default(), b"unused")
    }
}

pub(crate) fn file(generation: Generation, settings: &Settings, more: &[u8]) -> Vec<u8> {
    let method = match generation {
        Generation::Docsis11 => Method::Legacy,
        Generation::Docsis30 => Method::Explicit(Algorithm::Md5),
        _ => Method::Implicit(Algorithm::Mmh),
    };
    modem_file(settings, more, SECRET, method)
}

/// Further upstream flows with long names, for a file.
pub(crate) fn flows(count: u8) -> Vec<u8> {
    let flow = |reference| {
        [&[24, 87, 1, 2, 1, reference, 6, 1, 7, 43, 78, 8, 3, 2, 0, 0, 1, 71][..], &[b'x'; 71]].concat()
    };
    (0..count).flat_map(flow).collect()
}

/// The type of a message on the mac port.
pub(crate) fn type_of(message: &[u8]) -> u8 {
    Management::parse(message).unwrap().message_type
}

impl Lab {
    pub(crate) fn new(eae: EaePolicy) -> Self {
        Self::with(eae, |_| {})
    }

    pub(crate) fn with(eae: EaePolicy, edit: impl FnOnce(&mut HeadEnd)) -> Self {
        let mut head_end = HeadEnd {
            has_mac_software: true,
            mtu: 9000,
            shared_secret: Some(SECRET.into()),
            ..HeadEnd::default()
        };
        head_end.privacy.check_dates = false;
        edit(&mut head_end);
        let mut rig = HeapRig::start(&head_end, &PKI.0, Now { millis: 0, unix: Some(UNIX) }).unwrap();
        let mut admission = Admission::default();
        admission.eae = eae;
        rig.control.manager().cmts.set_admission(admission);
        let mut lab = Self {
            rig,
            software: MacSoftware::new(
                1,
                CMTS,
                head_end.group(&head_end.domain_configs()[0]),
                eae != EaePolicy::Off,
            ),
            server: Server::new(1),
            meddler: Box::new(|_, _| true),
            seen: Vec::new(),
            follows_events: true,
            group_frames: Vec::new(),
            streams: [true, false].map(|up| Stream::new(up, 0, MAX_MODEMS, "64,1518".parse().unwrap(), None)),
            from_network: Vec::new(),
            from_mac: Vec::new(),
        };
        lab.settle();
        lab
    }

    /// A modem with a plain file, switched off.
    pub(crate) fn add(&mut self, generation: Generation) -> usize {
        self.add_with(generation, file(generation, &Settings::default(), &[]))
    }

    pub(crate) fn add_with(&mut self, generation: Generation, file: Vec<u8>) -> usize {
        let config = config(generation);
        self.server.provision(config.identity.mac, file);
        self.rig.plant.add_booting(config, generation)
    }

    pub(crate) fn modem(&self, modem: usize) -> &Modem {
        self.rig.plant.modem(modem)
    }

    pub(crate) fn record(&self, modem: usize) -> &BootRecord {
        self.modem(modem).boot_record().unwrap()
    }

    /// `show modem`.
    pub(crate) fn status(&mut self, modem: usize) -> Option<Value> {
        let mac = self.modem(modem).mac();
        self.rig.control.call(Request::Modem { mac }).ok()
    }

    /// The reasons of all drops so far.
    pub(crate) fn drops(&mut self) -> Vec<String> {
        let errors = self.rig.control.call(Request::Errors).unwrap();
        errors["drops"].as_array().unwrap().iter().map(|row| row["reason"].as_str().unwrap().into()).collect()
    }

    /// Cuts its power and restores it. No time passes.
    pub(crate) fn boot(&mut self, modem: usize) {
        let now = self.rig.now.millis;
        self.rig.plant.with_modem(modem, now, |modem| modem.restart(now));
        self.settle();
    }

    /// Sends a message by the mac port, past the stand-in.
    pub(crate) fn tell(&mut self, modem: usize, message_type: u8, body: &[u8]) {
        self.queue(modem, message_type, body);
        self.settle();
    }

    pub(crate) fn queue(&mut self, modem: usize, message_type: u8, body: &[u8]) {
        let pdu =
            Management { destination: self.modem(modem).mac(), source: CMTS, message_type, body }.to_pdu();
        self.from_mac.push(pdu);
    }

    pub(crate) fn add_flow(&mut self, modem: usize) -> Option<Sid> {
        let mac = self.modem(modem).mac();
        let sid = self.software.add_flow(self.rig.now.millis, &mut self.rig.control, mac);
        self.settle();
        sid
    }

    pub(crate) fn add_dsid(&mut self, modem: usize) -> Option<()> {
        let mac = self.modem(modem).mac();
        let sent = self.software.add_dsid(self.rig.now.millis, &mut self.rig.control, mac, 0x12345);
        self.settle();
        sent
    }

    /// Whether a host's frame gets through each way, on each of the modem's SIDs, encrypted if it has privacy.
    pub(crate) fn carries_traffic(&mut self, modem: usize) -> bool {
        let sids = self.modem(modem).config().sids.clone();
        let before = self.streams.each_ref().map(Stream::tally);
        for &sid in &sids {
            self.rig.plant.send(modem, sid, &[self.streams[0].next_frame(modem)]);
            self.settle();
            self.from_network.push(self.streams[1].next_frame(modem));
            self.settle();
        }
        self.streams.iter().map(Stream::tally).zip(before).all(|(after, before)| {
            after.arrived == before.arrived + sids.len() as u64 && after.mismatches == before.mismatches
        })
    }

    pub(crate) fn wait(&mut self, time: Millis) {
        self.wait_in_steps(time, (time / 1000).max(100));
    }

    pub(crate) fn wait_in_steps(&mut self, time: Millis, step: Millis) {
        let end = self.rig.now.millis + time;
        while self.rig.now.millis < end {
            let millis = end.min(self.rig.now.millis + step);
            self.rig.now = Now { millis, unix: Some(UNIX + millis as i64 / 1000) };
            self.rig.plant.handle_timeout(millis);
            self.settle();
        }
    }

    /// Moves packets until all is quiet.
    pub(crate) fn settle(&mut self) {
        let mut quiet_turns = 0;
        while quiet_turns < 2 {
            let before = self.seen.len();
            self.turn();
            quiet_turns = if self.seen.len() == before { quiet_turns + 1 } else { 0 };
        }
    }

    fn turn(&mut self) {
        let now = self.rig.now.millis;
        let bursts = std::iter::from_fn(|| self.rig.plant.poll_transmit()).collect();
        let bursts = self.cross(Hop::CableUp, bursts);
        let (frames, messages) = self.rig.run_upstream_with_mac_port(bursts);
        self.rig.run_control();
        for frame in self.cross(Hop::ToNetwork, frames) {
            self.streams[0].check(&frame, None, false);
            self.from_network.extend(self.server.answer(&frame, self.rig.now.unix.unwrap()));
        }
        for event in self.rig.control.events().unwrap().iter().filter(|_| self.follows_events) {
            self.software.handle_event(&mut self.rig.control, event).unwrap();
        }
        self.software.handle_timeout(now, &mut self.rig.control).unwrap();
        for message in self.cross(Hop::ToMac, messages) {
            self.software.handle_message(now, &mut self.rig.control, &message);
        }
        let own = std::iter::from_fn(|| self.software.poll_transmit());
        let messages = self.from_mac.drain(..).chain(own).collect();
        let frames = std::mem::take(&mut self.from_network);
        let (frames, messages) = (self.cross(Hop::FromNetwork, frames), self.cross(Hop::FromMac, messages));
        let packets = self.rig.run_downstream(frames, messages);
        let privacy: Vec<bool> = self.rig.plant.modems().map(|modem| modem.config().privacy).collect();
        let packets = self.cross(Hop::CableDown, packets);
        let mut check = |it: Delivery<'_>| match MacAddr::at(it.frame, 0).is_some_and(MacAddr::is_group) {
            true => self.group_frames.push((it.modem, it.frame.into())),
            false => self.streams[1].check(it.frame, Some(it.modem), it.encrypted != privacy[it.modem]),
        };
        packets.iter().for_each(|packet| self.rig.plant.handle_packet(now, packet, &mut check));
        self.rig.plant.deliver_due(now, &mut check);
    }

    fn cross(&mut self, hop: Hop, mut packets: Vec<Vec<u8>>) -> Vec<Vec<u8>> {
        packets.retain_mut(|packet| (self.meddler)(hop, packet));
        self.seen.extend(packets.iter().map(|packet| (hop, packet.clone())));
        packets
    }
}
