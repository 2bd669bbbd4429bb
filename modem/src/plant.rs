//! Many modems behind one Remote PHY device: the far end of a MAC domain's pseudowires.

use std::collections::{BTreeMap, BTreeSet, HashMap, VecDeque};

use serde::Serialize;
use sheath_wire::checksum::{crc, strip_crc};
use sheath_wire::l2tp::{self, Session, Template};
use sheath_wire::mac::{self, Header, Kind, MAX_MAC_FRAME, Privacy};
use sheath_wire::management::{
    B_INIT_RNG_REQ, BPKM_REQ, BPKM_RSP, MDD, Management, REG_REQ_MP, RNG_REQ, RNG_RSP,
};
use sheath_wire::packet::Content;
use sheath_wire::{MacAddr, Said, Sid, psp, uepi};

use crate::impairment::Fate;
use crate::uplink::Uplink;
use crate::{Config, Generation, Impairment, Millis, Modem, TekState};

/// How the plant is joined to the CMTS.
#[derive(Clone, Copy, Debug)]
pub struct Wiring {
    /// The Remote PHY device's address.
    pub mac: MacAddr,
    pub cmts_mac: MacAddr,
    pub downstream: Session,
    pub upstream: Session,
    pub mtu: usize,
}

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

struct Station {
    modem: Modem,
    scheduled: Option<Millis>,
    segment_sequences: HashMap<Sid, u16>,
    /// Its entry in the plant's index of booting modems' SAIDs.
    said: Option<Said>,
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
    wiring: Wiring,
    template: Template,
    stations: Vec<Station>,
    by_mac: HashMap<MacAddr, Vec<usize>>,
    by_sid: HashMap<Sid, usize>,
    by_said: HashMap<Said, usize>,
    by_host: HashMap<MacAddr, usize>,
    /// The body of the last MDD. Only a modem that ranges needs it.
    descriptor: Option<Vec<u8>>,
    timers: BTreeSet<(Millis, usize)>,
    fate: Fate,
    /// By time of arrival, and then by order of sending.
    delayed: BTreeMap<(Millis, u64), InFlight>,
    outgoing: VecDeque<Vec<u8>>,
    upstream_sequence: u16,
    /// The start of a split downstream frame, and the sequence number that must continue it.
    partial: Option<(Vec<u8>, Option<u16>)>,
    counters: PlantCounters,
}

impl Plant {
    pub fn new(wiring: Wiring, impairment: Impairment) -> Self {
        Self {
            wiring,
            template: wiring.upstream.template(wiring.mac, wiring.cmts_mac),
            stations: Vec::new(),
            by_mac: HashMap::new(),
            by_sid: HashMap::new(),
            by_said: HashMap::new(),
            by_host: HashMap::new(),
            descriptor: None,
            timers: BTreeSet::new(),
            fate: Fate::new(impairment),
            delayed: BTreeMap::new(),
            outgoing: VecDeque::new(),
            upstream_sequence: 0,
            partial: None,
            counters: PlantCounters::default(),
        }
    }

    /// Adds a modem that is switched off, and returns its number.
    pub fn add(&mut self, config: Config) -> usize {
        let index = self.stations.len();
        self.by_sid.extend(config.sids.iter().map(|&sid| (sid, index)));
        self.connect(Modem::new(config))
    }

    /// The same for a [booting](Modem::booting) modem.
    pub fn add_booting(&mut self, config: Config, generation: Generation) -> usize {
        self.connect(Modem::booting(config, generation))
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

    /// Acts on one modem, and sends whatever that makes it say.
    pub fn with_modem<R>(&mut self, index: usize, now: Millis, act: impl FnOnce(&mut Modem) -> R) -> R {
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

    /// Sends any bytes as one burst.
    pub fn send_burst(&mut self, sid: Sid, payload: &[u8]) {
        let max_len = self.wiring.mtu - (l2tp::HEADER_LEN - l2tp::ETHERNET_LEN);
        let sublayers = uepi::burst(sid, payload, max_len, &mut self.upstream_sequence);
        self.outgoing.extend(sublayers.iter().map(|sublayer| self.template.packet(sublayer)));
    }

    /// The next Ethernet frame for the CMTS's cable port.
    pub fn poll_transmit(&mut self) -> Option<Vec<u8>> {
        self.outgoing.pop_front()
    }

    pub fn deadline(&self) -> Option<Millis> {
        let delayed = self.delayed.first_key_value().map(|((at, _), _)| *at);
        self.timers.first().map(|&(at, _)| at).into_iter().chain(delayed).min()
    }

    pub fn handle_timeout(&mut self, now: Millis) {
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
        let outcome = match (Session::parse(packet), Content::parse(packet)) {
            (Ok((session, sublayer)), _) if session == self.wiring.downstream => {
                let fits = packet.len() <= self.wiring.mtu + l2tp::ETHERNET_LEN;
                self.handle_sublayer(now, sublayer, deliver).filter(|()| fits)
            }
            (Err(l2tp::Error::BadIp), _) => None,
            (_, Ok(Content::Arp(arp))) if !arp.is_reply && arp.target_ip == self.wiring.upstream.source => {
                self.outgoing.push_back(arp.reply(self.wiring.mac).to_frame().into());
                Some(())
            }
            _ => Some(()),
        };
        self.counters.malformed += u64::from(outcome.is_none());
    }

    fn connect(&mut self, modem: Modem) -> usize {
        let index = self.stations.len();
        self.by_mac.entry(modem.mac()).or_default().push(index);
        self.stations.push(Station { modem, scheduled: None, segment_sequences: HashMap::new(), said: None });
        index
    }

    fn handle_sublayer(
        &mut self,
        now: Millis,
        sublayer: &[u8],
        deliver: &mut impl FnMut(Delivery<'_>),
    ) -> Option<()> {
        let packet = psp::Packet::parse(sublayer, psp::Table::Downstream)?;
        let sequence = packet.sequence;
        for segment in packet {
            let earlier = self.partial.take().filter(|(_, next)| *next == sequence).map(|(bytes, _)| bytes);
            let Some(mut frame) = segment.begins.then(Vec::new).or(earlier) else { continue };
            frame.extend(segment.bytes);
            if segment.ends {
                self.handle_frame(now, &frame, deliver)?;
            } else if frame.len() < MAX_MAC_FRAME {
                self.partial = Some((frame, sequence.map(|sequence| sequence.wrapping_add(1))));
            }
        }
        Some(())
    }

    fn handle_frame(
        &mut self,
        now: Millis,
        frame: &[u8],
        deliver: &mut impl FnMut(Delivery<'_>),
    ) -> Option<()> {
        let header = Header::parse(frame).ok().filter(|header| header.frame_len() == frame.len())?;
        let pdu = header.body(frame)?;
        if header.kind != Kind::Packet {
            let Management { destination, message_type, body, .. } = Management::parse(strip_crc(pdu)?)?;
            if message_type == MDD {
                self.descriptor = Some(body.to_vec());
            }
            for modem in self.by_mac.get(&destination).cloned().unwrap_or_default() {
                if let (RNG_RSP, Some(descriptor)) = (message_type, &self.descriptor) {
                    self.stations[modem].modem.handle_message(now, MDD, descriptor);
                }
                self.convey(now, InFlight { modem, is_upstream: false, message_type, body: body.to_vec() });
            }
            return Some(());
        }
        let mut deliveries = 0;
        if let Some(Privacy { key: Some(sequence), id, .. }) = header.privacy {
            let said = Said::new(id)?;
            let owner = self.by_said.get(&said).or(self.by_sid.get(&said.into()));
            for modem in self.audience(owner.copied(), true) {
                if self.modem(modem).tek_state(said) != TekState::Start
                    && let Some(frame) =
                        self.with_modem(modem, now, |modem| modem.decrypt(now, said, sequence, pdu))
                {
                    self.hand_over(now, Delivery { modem, frame: &frame, encrypted: true }, deliver);
                    deliveries += 1;
                }
            }
        } else {
            let (frame, destination) = (strip_crc(pdu)?, MacAddr::at(pdu, 0)?);
            let named = self.by_mac.get(&destination).map_or(&[][..], Vec::as_slice);
            let owner = named.first().or(self.by_host.get(&destination)).copied();
            let clones =
                named.iter().skip(1).copied().filter(|&clone| self.modem(clone).generation().is_some());
            for modem in self.audience(owner, destination.is_group()).chain(clones.collect::<Vec<_>>()) {
                self.hand_over(now, Delivery { modem, frame, encrypted: false }, deliver);
                deliveries += 1;
            }
        }
        self.counters.undeliverable += u64::from(deliveries == 0);
        Some(())
    }

    /// A booting modem keeps the frames to its own address, and listens to those for groups.
    fn hand_over(&mut self, now: Millis, arrival: Delivery<'_>, deliver: &mut impl FnMut(Delivery<'_>)) {
        let (modem, destination) =
            (self.modem(arrival.modem), MacAddr::at(arrival.frame, 0).unwrap_or_default());
        let (has_stack, is_own) = (modem.generation().is_some(), destination == modem.mac());
        if has_stack && (is_own || destination.is_group()) {
            self.with_modem(arrival.modem, now, |modem| {
                modem.handle_frame(now, arrival.frame, arrival.encrypted)
            });
        }
        if !(has_stack && is_own) {
            deliver(arrival);
        }
    }

    fn audience(&self, owner: Option<usize>, else_all: bool) -> std::ops::Range<usize> {
        owner.map_or(0..if else_all { self.stations.len() } else { 0 }, |owner| owner..owner + 1)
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
        let pdu = Management { destination: self.wiring.cmts_mac, source, message_type, body }.to_pdu();
        if matches!(message_type, RNG_REQ | B_INIT_RNG_REQ) {
            // It has no SID yet, and uses a grant that is open to all.
            self.stations[modem].segment_sequences.clear();
            return self.send_burst(Sid::MAX, &mac::frame(Kind::Timing, None, &pdu));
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
        for payload in uplink.bursts(modem.framing(), pdus, segment_sequences.entry(sid).or_default()) {
            self.send_burst(sid, &payload);
        }
    }
}
