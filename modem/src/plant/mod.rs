//! Many modems behind one Remote PHY device: the far end of a MAC domain's pseudowires.

mod hearing;

use std::collections::{BTreeMap, BTreeSet, HashMap};

use serde::Serialize;
use sheath_wire::checksum::crc;
use sheath_wire::mac::{self, Kind};
use sheath_wire::management::{B_INIT_RNG_REQ, BPKM_REQ, BPKM_RSP, Management, REG_REQ_MP, RNG_REQ};
use sheath_wire::{MacAddr, Said, Sid};

use crate::impairment::Fate;
use crate::phy::{Downstream, Link, Received, Upstream};
use crate::uplink::Uplink;
use crate::{
    Bonding, Channel, Config, Generation, Impairment, Millis, Modem, ResequencingCounters, Topology, Wiring,
};

/// A frame that a modem passes to its hosts.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Delivery<'a> {
    pub modem: usize,
    pub frame: &'a [u8],
    pub encrypted: bool,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize)]
pub struct PlantCounters {
    /// Downstream packets or frames that broke a format, or had a bad HCS or CRC in the clear.
    pub malformed: u64,
    /// Data frames that no modem could decrypt, or whose host no modem has.
    pub undeliverable: u64,
    /// BPKM messages that were lost, duplicated or delayed on purpose.
    pub impaired: u64,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct ChannelCounters {
    /// The frames on each downstream channel.
    pub frames: BTreeMap<u8, u64>,
    /// Breaks in the packet sequence of a session's flow.
    pub packet_gaps: u64,
    /// Breaks in a channel's sequence where no packet was missing.
    pub channel_gaps: u64,
    /// Each time that a modem dropped a frame for an unknown DSID, or multicast for having none.
    pub unknown_dsid: u64,
    pub resequencing: ResequencingCounters,
}

struct Station {
    modem: Modem,
    scheduled: Option<Millis>,
    segment_sequences: HashMap<Sid, u16>,
    /// Its entry in the plant's index of booting modems' SAIDs.
    said: Option<Said>,
    /// Its entries in the index of resequencing DSIDs.
    dsids: Vec<u32>,
}

/// A management message between the CMTS and one modem.
struct InFlight {
    modem: usize,
    is_upstream: bool,
    message_type: u8,
    body: Vec<u8>,
}

/// Modems are named by the order in which they were added, from 0.
pub struct Plant {
    topology: Topology,
    link: Link,
    downstream: Downstream,
    upstream: Upstream,
    /// The latest time that it has been told.
    now: Millis,
    stations: Vec<Station>,
    by_mac: HashMap<MacAddr, Vec<usize>>,
    by_sid: HashMap<Sid, usize>,
    by_said: HashMap<Said, usize>,
    by_host: HashMap<MacAddr, usize>,
    by_dsid: BTreeSet<(u32, usize)>,
    /// The body of the last MDD. Only a modem that ranges needs it.
    descriptor: Option<Vec<u8>>,
    timers: BTreeSet<(Millis, usize)>,
    /// When each modem and DSID stops waiting for a missing packet.
    waits: BTreeSet<(Millis, usize, u32)>,
    fate: Fate,
    /// By time of arrival, and then by order of sending.
    delayed: BTreeMap<(Millis, u64), InFlight>,
    counters: PlantCounters,
    unknown_dsid: u64,
    resequencing: ResequencingCounters,
}

impl Plant {
    /// With one channel each way. The downstream one takes segments with any tag and profile.
    pub fn new(wiring: Wiring, impairment: Impairment) -> Self {
        let mut plant = Self::with_topology(wiring.into(), impairment);
        plant.downstream.ignores_tags = true;
        plant
    }

    /// A plant whose channels have delays, or whose modems resequence, also needs [`Self::deliver_due`].
    pub fn with_topology(topology: Topology, impairment: Impairment) -> Self {
        let link = Link::new(&topology);
        Self {
            link,
            downstream: Downstream::new(&topology.downstream),
            upstream: Upstream::new(link, &topology.upstream),
            topology,
            now: 0,
            stations: Vec::new(),
            by_mac: HashMap::new(),
            by_sid: HashMap::new(),
            by_said: HashMap::new(),
            by_host: HashMap::new(),
            by_dsid: BTreeSet::new(),
            descriptor: None,
            timers: BTreeSet::new(),
            waits: BTreeSet::new(),
            fate: Fate::new(impairment),
            delayed: BTreeMap::new(),
            counters: PlantCounters::default(),
            unknown_dsid: 0,
            resequencing: ResequencingCounters::default(),
        }
    }

    /// Adds a modem that is switched off, on the first channel each way, and returns its number.
    pub fn add(&mut self, config: Config) -> usize {
        let index = self.stations.len();
        self.by_sid.extend(config.sids.iter().map(|&sid| (sid, index)));
        self.connect(Modem::new(config), (0, 0))
    }

    /// The same for a [booting](Modem::booting) modem. These range on each primary-capable channel in turn, but
    /// those of DOCSIS 1.1 keep to the first upstream one, since their request cannot name it.
    pub fn add_booting(&mut self, config: Config, generation: Generation) -> usize {
        let turn = self.stations.len();
        let upstream = if generation == Generation::Docsis11 { 0 } else { turn };
        self.connect(Modem::booting(config, generation), (turn, upstream))
    }

    /// Gives channels and DSIDs to a modem that does not boot. The CMTS must be told the same.
    pub fn bond(&mut self, index: usize, bonding: &Bonding) {
        self.with_modem(index, self.now, |modem| {
            modem.receiver.bond(bonding);
            modem.lanes = bonding.flows.clone();
        });
    }

    /// Whether MAC software has described the domain yet, with an MDD.
    pub fn is_described(&self) -> bool {
        self.descriptor.is_some()
    }

    pub fn modems(&self) -> impl ExactSizeIterator<Item = &Modem> {
        self.stations.iter().map(|station| &station.modem)
    }

    pub fn modem(&self, index: usize) -> &Modem {
        &self.stations[index].modem
    }

    /// The first modem with a MAC address.
    pub(crate) fn find(&self, mac: MacAddr) -> Option<usize> {
        self.by_mac.get(&mac)?.first().copied()
    }

    pub fn counters(&self) -> PlantCounters {
        self.counters
    }

    pub fn channel_counters(&self) -> ChannelCounters {
        ChannelCounters {
            frames: self.downstream.loads().collect(),
            packet_gaps: self.downstream.packet_gaps,
            channel_gaps: self.downstream.channel_gaps,
            unknown_dsid: self.unknown_dsid,
            resequencing: self.resequencing,
        }
    }

    /// Acts on one modem, and sends whatever that makes it say.
    pub fn with_modem<R>(&mut self, index: usize, now: Millis, act: impl FnOnce(&mut Modem) -> R) -> R {
        self.now = self.now.max(now);
        let station = &mut self.stations[index];
        let result = act(&mut station.modem);
        let deadline = station.modem.deadline();
        if deadline != station.scheduled {
            std::mem::replace(&mut station.scheduled, deadline).map(|old| self.timers.remove(&(old, index)));
            self.timers.extend(deadline.map(|at| (at, index)));
        }
        let modem = &mut station.modem;
        // A clone may overhear the modem's SAID, but never has its keys.
        let said = modem.generation().and_then(|_| modem.upstream_key(modem.sid())).map(|_| modem.said());
        if said != station.said {
            let old = std::mem::replace(&mut station.said, said);
            old.filter(|old| self.by_said.get(old) == Some(&index)).map(|old| self.by_said.remove(&old));
            self.by_said.extend(said.map(|said| (said, index)));
        }
        if !modem.receiver.contexts.keys().eq(&station.dsids) {
            let old =
                std::mem::replace(&mut station.dsids, modem.receiver.contexts.keys().copied().collect());
            old.into_iter().for_each(|dsid| _ = self.by_dsid.remove(&(dsid, index)));
            self.by_dsid.extend(station.dsids.iter().map(|&dsid| (dsid, index)));
        }
        let (sid, frames) = (modem.sid(), modem.take_frames());
        self.transmit_frames(index, sid, &frames);
        while let Some((message_type, body)) = self.stations[index].modem.poll_message() {
            self.convey(now, InFlight { modem: index, is_upstream: true, message_type, body });
        }
        result
    }

    /// Sends hosts' Ethernet frames on one of a modem's SIDs. Returns false if the modem cannot yet.
    pub fn send(&mut self, index: usize, sid: Sid, frames: &[Vec<u8>]) -> bool {
        let modem = self.modem(index);
        if !modem.is_online() || modem.config().privacy && modem.upstream_key(sid).is_none() {
            return false;
        }
        self.by_host
            .extend(frames.iter().filter_map(|frame| MacAddr::at(frame, 6)).map(|host| (host, index)));
        self.transmit_frames(index, sid, frames);
        true
    }

    /// Sends any bytes as one burst, on the first channel.
    pub fn send_burst(&mut self, sid: Sid, payload: &[u8]) {
        self.upstream.send(self.now, (Channel::primary(&self.topology.upstream, 0), sid), payload);
    }

    /// The next Ethernet frame for the CMTS's cable port.
    pub fn poll_transmit(&mut self) -> Option<Vec<u8>> {
        self.upstream.ready.pop_front()
    }

    pub fn deadline(&self) -> Option<Millis> {
        let delayed = self.delayed.first_key_value().map(|((at, _), _)| *at);
        let (timer, wait) = (self.timers.first().map(|it| it.0), self.waits.first().map(|it| it.0));
        [timer, delayed, wait, self.downstream.deadline(), self.upstream.deadline()]
            .into_iter()
            .flatten()
            .min()
    }

    pub fn handle_timeout(&mut self, now: Millis) {
        self.now = self.now.max(now);
        self.upstream.release(now);
        while let Some(entry) = self.delayed.first_entry().filter(|entry| entry.key().0 <= now) {
            let message = entry.remove();
            self.arrive(now, &message);
        }
        while let Some(&(_, index)) = self.timers.first().filter(|&&(at, _)| at <= now) {
            self.with_modem(index, now, |modem| modem.handle_timeout(now));
        }
    }

    /// Takes an Ethernet frame from the CMTS's cable port. Other traffic on the link is ignored.
    pub fn handle_packet(&mut self, now: Millis, packet: &[u8], deliver: &mut impl FnMut(Delivery<'_>)) {
        self.now = self.now.max(now);
        let mut is_sound = true;
        match self.link.receive(packet) {
            Received::Data { session, sublayer, fits } if self.downstream.has(session) => {
                is_sound = self.downstream.take(now, session, &sublayer).is_some() && fits;
            }
            Received::Question(answer) => self.upstream.ready.push_back(answer),
            Received::Damaged => is_sound = false,
            Received::Data { .. } | Received::Other => {}
        }
        let bad_frames = self.hear_until(now, deliver);
        self.counters.malformed += bad_frames.max(u64::from(!is_sound));
    }

    /// Delivers the frames whose delay on their channel is over, and those that have waited long enough for others.
    pub fn deliver_due(&mut self, now: Millis, deliver: &mut impl FnMut(Delivery<'_>)) {
        self.counters.malformed += self.hear_until(now, deliver);
    }

    /// `turns` choose its downstream and its upstream channel.
    fn connect(&mut self, mut modem: Modem, turns: (usize, usize)) -> usize {
        let (index, Topology { downstream, upstream, .. }) = (self.stations.len(), &self.topology);
        modem.tune((Channel::primary(downstream, turns.0), Channel::primary(upstream, turns.1)));
        self.by_mac.entry(modem.mac()).or_default().push(index);
        let (segment_sequences, dsids) = Default::default();
        self.stations.push(Station { modem, scheduled: None, segment_sequences, said: None, dsids });
        index
    }

    fn convey(&mut self, now: Millis, message: InFlight) {
        let copies =
            if matches!(message.message_type, BPKM_REQ | BPKM_RSP) { self.fate.copies() } else { vec![0] };
        self.counters.impaired += u64::from(copies != [0]);
        if copies.contains(&0) {
            self.arrive(now, &message);
        }
        if let Some(delay) = copies.into_iter().find(|&delay| delay > 0) {
            self.delayed.insert((now + delay, self.counters.impaired), message);
        }
    }

    fn arrive(&mut self, now: Millis, &InFlight { modem, is_upstream, message_type, ref body }: &InFlight) {
        if !is_upstream {
            return self.with_modem(modem, now, |modem| modem.handle_message(now, message_type, body));
        }
        let (source, sid) = (self.modem(modem).mac(), self.modem(modem).sid());
        let pdu = Management { destination: self.link.cmts_mac, source, message_type, body }.to_pdu();
        if matches!(message_type, RNG_REQ | B_INIT_RNG_REQ) {
            // It has no SID yet, and uses a grant that is open to all.
            self.stations[modem].segment_sequences.clear();
            let lane = (self.modem(modem).upstream_channel(), Sid::MAX);
            return self.upstream.send(self.now, lane, &mac::frame(Kind::Timing, None, &pdu));
        }
        self.transmit(modem, sid, Kind::Management, message_type == REG_REQ_MP, &[pdu]);
    }

    fn transmit_frames(&mut self, index: usize, sid: Sid, frames: &[Vec<u8>]) {
        if !frames.is_empty() {
            let pdus: Vec<Vec<u8>> = frames.iter().map(|frame| [frame, &crc(frame)[..]].concat()).collect();
            self.transmit(index, sid, Kind::Packet, true, &pdus);
        }
    }

    fn transmit(&mut self, index: usize, sid: Sid, kind: Kind, encrypt: bool, pdus: &[Vec<u8>]) {
        let Station { modem, segment_sequences, .. } = &mut self.stations[index];
        let uplink = Uplink { sid, kind, key: modem.upstream_key(sid).filter(|_| encrypt) };
        let (lanes, sequence) = (modem.lanes(sid), segment_sequences.entry(sid).or_default());
        // A flow's segments take its channels in turn.
        let turns = lanes.iter().cycle().skip(usize::from(*sequence) % lanes.len());
        for (payload, &lane) in uplink.bursts(modem.framing(), pdus, sequence).iter().zip(turns) {
            self.upstream.send(self.now, lane, payload);
        }
    }
}
