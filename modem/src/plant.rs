//! Many modems behind one Remote PHY device: the far end of a MAC domain's pseudowires.

use std::collections::{BTreeMap, BTreeSet, HashMap, VecDeque};

use serde::Serialize;
use sheath_wire::checksum::{crc, strip_crc};
use sheath_wire::l2tp::{self, Session, Template};
use sheath_wire::mac::{Header, Kind, MAX_MAC_FRAME, Privacy};
use sheath_wire::management::{BPKM_REQ, BPKM_RSP, Management, REG_ACK, REG_REQ, REG_REQ_MP};
use sheath_wire::packet::Content;
use sheath_wire::{MacAddr, Said, Sid, psp, uepi};

use crate::impairment::Fate;
use crate::uplink::Uplink;
use crate::{Config, Framing, Impairment, Millis, Modem, TekState};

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
}

/// A management message between the CMTS and one modem.
struct InFlight {
    modem: usize,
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
    by_host: HashMap<MacAddr, usize>,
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
            by_host: HashMap::new(),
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
        self.by_mac.entry(config.identity.mac).or_default().push(index);
        self.by_sid.extend(config.sids.iter().map(|&sid| (sid, index)));
        self.stations.push(Station {
            modem: Modem::new(config),
            scheduled: None,
            segment_sequences: HashMap::new(),
        });
        index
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
        while let Some((message_type, body)) = self.stations[index].modem.poll_message() {
            self.convey(now, InFlight { modem: index, message_type, body });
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
        let pdus: Vec<Vec<u8>> = frames.iter().map(|frame| [frame, &crc(frame)[..]].concat()).collect();
        self.transmit(index, sid, Kind::Packet, true, &pdus);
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
            for modem in self.by_mac.get(&destination).cloned().unwrap_or_default() {
                self.convey(now, InFlight { modem, message_type, body: body.to_vec() });
            }
            return Some(());
        }
        let mut deliveries = 0;
        if let Some(Privacy { key: Some(sequence), id, .. }) = header.privacy {
            let said = Said::new(id)?;
            for modem in self.audience(self.by_sid.get(&said.into()).copied(), true) {
                if self.modem(modem).tek_state(said) != TekState::Start
                    && let Some(frame) =
                        self.with_modem(modem, now, |modem| modem.decrypt(now, said, sequence, pdu))
                {
                    deliver(Delivery { modem, frame: &frame, encrypted: true });
                    deliveries += 1;
                }
            }
        } else {
            let (frame, destination) = (strip_crc(pdu)?, MacAddr::at(pdu, 0)?);
            let own = self.by_mac.get(&destination).and_then(|modems| modems.first());
            for modem in
                self.audience(own.or(self.by_host.get(&destination)).copied(), destination.is_group())
            {
                deliver(Delivery { modem, frame, encrypted: false });
                deliveries += 1;
            }
        }
        self.counters.undeliverable += u64::from(deliveries == 0);
        Some(())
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

    fn arrive(&mut self, now: Millis, &InFlight { modem, message_type, ref body }: &InFlight) {
        if !matches!(message_type, BPKM_REQ | REG_REQ | REG_REQ_MP | REG_ACK) {
            return self.with_modem(modem, now, |modem| modem.handle_message(now, message_type, body));
        }
        let (source, sid) = (self.modem(modem).mac(), self.modem(modem).sid());
        let pdu = Management { destination: self.wiring.cmts_mac, source, message_type, body }.to_pdu();
        self.transmit(modem, sid, Kind::Management, message_type == REG_REQ_MP, &[pdu]);
    }

    fn transmit(&mut self, index: usize, sid: Sid, kind: Kind, encrypt: bool, pdus: &[Vec<u8>]) {
        let Station { modem, segment_sequences, .. } = &mut self.stations[index];
        let framing = if modem.is_registered() { modem.config().framing } else { Framing::Frames };
        let uplink = Uplink { sid, kind, key: modem.upstream_key(sid).filter(|_| encrypt) };
        for payload in uplink.bursts(framing, pdus, segment_sequences.entry(sid).or_default()) {
            self.send_burst(sid, &payload);
        }
    }
}
