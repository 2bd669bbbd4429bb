//! A modem's own IPv4 stack: DHCP, ARP, the time of day and TFTP, in that order (MULPI 10.2.5).

use std::net::Ipv4Addr;

use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};
use sheath_wire::arp::Arp;
use sheath_wire::bootp::{self, Message, option};
use sheath_wire::packet::{Content, Datagram, Transport};
use sheath_wire::{MacAddr, tftp};

use super::record::{BootRecord, Setback};
use crate::{Millis, SECOND};

const TIME_PORT: u16 = 37;
/// Far more than the 16,000 bytes that a registration may need.
const MAX_FILE: usize = 60_000;
const MAX_NAKS: u8 = 64;
/// The subnet mask, the time offset, and the router, time server and log server.
const WANTED: [u8; 5] = [option::SUBNET_MASK, 2, option::ROUTER, option::TIME_SERVER, 7];

/// The file, or why there will be none.
type Outcome = Result<Vec<u8>, Setback>;

enum Step {
    Discover,
    /// With the offer.
    Request(Message),
    Time(Ipv4Addr),
    /// With the server's port once it is known, and the blocks so far.
    File(Option<u16>, Vec<u8>),
    Bound,
    Renew,
}

pub(crate) struct Stack {
    mac: MacAddr,
    vendor_class: Vec<u8>,
    transaction: u32,
    port: u16,
    step: Step,
    /// How often this step's message has gone unanswered.
    timeouts: u32,
    naks: u8,
    timer: Millis,
    /// The acknowledgement, and when it came.
    lease: Option<(Message, Millis)>,
    /// The last next hop, with its address once ARP has found it.
    neighbour: Option<(Ipv4Addr, Option<MacAddr>)>,
    /// Ethernet frames to send.
    pub(crate) frames: Vec<Vec<u8>>,
}

impl Stack {
    /// Starts DHCP. Two devices with one MAC address need different seeds.
    pub(crate) fn start(now: Millis, mac: MacAddr, vendor_class: Vec<u8>, seed: u64) -> Self {
        let mut rng = SmallRng::seed_from_u64(mac.to_bits() << 16 ^ seed);
        let mut stack = Self {
            mac,
            vendor_class,
            transaction: rng.random(),
            port: rng.random_range(49_152..=u16::MAX),
            step: Step::Discover,
            timeouts: 0,
            naks: 0,
            timer: now,
            lease: None,
            neighbour: None,
            frames: Vec::new(),
        };
        stack.enter(now, Step::Discover);
        stack
    }

    pub(crate) fn address(&self) -> Option<Ipv4Addr> {
        self.lease.as_ref().map(|(ack, _)| ack.your_ip)
    }

    pub(crate) fn deadline(&self) -> Millis {
        self.timer
    }

    pub(crate) fn handle_timeout(&mut self, now: Millis) -> Option<Outcome> {
        self.timeouts += 1;
        match (&self.step, self.timeouts) {
            (Step::Discover | Step::Request(_), 5..) => return Some(Err(Setback::NoLease)),
            (Step::File(..), 5..) => return Some(Err(Setback::NoFile)),
            // A modem goes on without the time.
            (Step::Time(_), 2..) => self.enter(now, Step::File(None, Vec::new())),
            (Step::Bound, _) => self.enter(now, Step::Renew),
            (Step::Renew, _) if now >= self.lease_time(8) => return Some(Err(Setback::NoLease)),
            _ => self.ask(now),
        }
        None
    }

    pub(crate) fn handle_frame(
        &mut self,
        now: Millis,
        frame: &[u8],
        record: &mut BootRecord,
    ) -> Option<Outcome> {
        let ip = match Content::parse(frame).ok()? {
            Content::Ip(ip) => ip,
            Content::Arp(arp) => {
                self.handle_arp(now, &arp);
                return None;
            }
            Content::Other => return None,
        };
        let (from, to, payload) = ip.udp()?;
        if (from, to) == (bootp::SERVER_PORT, bootp::CLIENT_PORT) {
            return self.handle_dhcp(now, Message::parse(payload)?);
        }
        let (ack, _) =
            self.lease.as_ref().filter(|(ack, _)| ip.destination() == ack.your_ip && to == self.port)?;
        match self.step {
            Step::Time(server) if ip.source() == server && from == TIME_PORT => {
                record.time_of_day = Some(u32::from_be_bytes(payload.try_into().ok()?));
                self.enter(now, Step::File(None, Vec::new()));
                None
            }
            Step::File(..) if ip.source() == ack.next_server => {
                self.handle_tftp(now, from, tftp::Packet::parse(payload)?)
            }
            _ => None,
        }
    }

    fn handle_arp(&mut self, now: Millis, arp: &Arp) {
        if Some(arp.target_ip) != self.address() {
            return;
        }
        if !arp.is_reply {
            self.frames.push(arp.reply(self.mac).to_frame().into());
        } else if self.neighbour == Some((arp.sender_ip, None)) {
            self.neighbour = Some((arp.sender_ip, Some(arp.sender_mac)));
            self.ask(now);
        }
    }

    fn handle_dhcp(&mut self, now: Millis, reply: Message) -> Option<Outcome> {
        (reply.transaction == self.transaction && reply.client == self.mac).then_some(())?;
        match (&self.step, reply.kind) {
            (Step::Discover, bootp::OFFER) => self.enter(now, Step::Request(reply)),
            (Step::Request(_), bootp::ACK) if reply.next_server.is_unspecified() || reply.file.is_empty() => {
                return Some(Err(Setback::NoFileNamed));
            }
            (Step::Request(_), bootp::ACK) => {
                let time_server = reply.word(option::TIME_SERVER);
                self.lease = Some((reply, now));
                self.enter(now, time_server.map_or(Step::File(None, Vec::new()), |ip| Step::Time(ip.into())));
            }
            (Step::Renew, bootp::ACK) if Some(reply.your_ip) == self.address() => {
                self.lease = Some((reply, now));
                self.enter(now, Step::Bound);
            }
            // A server may offer one address to several clients at once (RFC 2131, 3.1).
            (Step::Request(_), bootp::NAK) if self.naks < MAX_NAKS => {
                self.naks += 1;
                self.enter(now, Step::Discover);
            }
            (Step::Request(_) | Step::Renew, bootp::NAK) => return Some(Err(Setback::NoLease)),
            _ => {}
        }
        None
    }

    fn handle_tftp(&mut self, now: Millis, from: u16, packet: tftp::Packet<'_>) -> Option<Outcome> {
        let Step::File(port, file) = &mut self.step else { return None };
        port.is_none_or(|port| port == from).then_some(())?;
        match packet {
            tftp::Packet::Error(..) => Some(Err(Setback::NoFile)),
            tftp::Packet::Data(..) if file.len() > MAX_FILE => Some(Err(Setback::BadFile)),
            tftp::Packet::Data(block, data) if usize::from(block) == file.len() / tftp::BLOCK_LEN + 1 => {
                let file = [file, data].concat();
                if data.len() == tftp::BLOCK_LEN {
                    self.enter(now, Step::File(Some(from), file));
                    return None;
                }
                self.send_to_server(from, &tftp::Packet::Ack(block).emit());
                self.enter(now, Step::Bound);
                Some(Ok(file))
            }
            _ => None,
        }
    }

    fn enter(&mut self, now: Millis, step: Step) {
        (self.step, self.timeouts) = (step, 0);
        self.ask(now);
    }

    /// Sends this step's message, and waits twice as long as the last time.
    fn ask(&mut self, now: Millis) {
        let backoff = SECOND << self.timeouts.min(4);
        self.timer = now + backoff;
        match &self.step {
            Step::Discover | Step::Request(_) | Step::Renew => {
                self.timer = now + 4 * backoff;
                self.send_dhcp();
            }
            &Step::Time(server) => self.send(server, TIME_PORT, &[]),
            Step::File(None, _) => {
                let name = self.lease.as_ref().map_or(&[][..], |(ack, _)| &ack.file);
                self.send_to_server(tftp::PORT, &tftp::Packet::Read(name).emit());
            }
            &Step::File(Some(port), ref file) => {
                self.send_to_server(port, &tftp::Packet::Ack((file.len() / tftp::BLOCK_LEN) as u16).emit());
            }
            Step::Bound => self.timer = self.timer.max(self.lease_time(4)),
        }
    }

    /// When so many eighths of the lease will have passed.
    fn lease_time(&self, eighths: Millis) -> Millis {
        self.lease.as_ref().map_or(0, |(ack, since)| {
            let seconds = ack.word(option::LEASE_TIME).map_or(u32::MAX, u32::from_be_bytes);
            since + Millis::from(seconds) * SECOND * eighths / 8
        })
    }

    /// Always as a broadcast, which any server may also answer for a renewal.
    fn send_dhcp(&mut self) {
        let kind = if matches!(self.step, Step::Discover) { bootp::DISCOVER } else { bootp::REQUEST };
        let mut message = Message::new(kind, self.transaction, self.mac);
        message.client_ip = self.address().unwrap_or(Ipv4Addr::UNSPECIFIED);
        if let Step::Request(offer) = &self.step {
            message.options.push((option::REQUESTED_ADDRESS, offer.your_ip.octets().into()));
            message.options.extend(offer.word(option::SERVER_ID).map(|id| (option::SERVER_ID, id.into())));
        }
        message.options.push((option::PARAMETERS, WANTED.into()));
        message.options.push((option::VENDOR_CLASS, self.vendor_class.clone()));
        let ports = Transport::Udp(bootp::CLIENT_PORT, bootp::SERVER_PORT);
        self.push((MacAddr::BROADCAST, Ipv4Addr::BROADCAST), ports, &message.emit());
    }

    fn send_to_server(&mut self, port: u16, payload: &[u8]) {
        if let Some((ack, _)) = &self.lease {
            self.send(ack.next_server, port, payload);
        }
    }

    /// If the next hop is not known, asks for it instead. Its answer repeats the step.
    fn send(&mut self, to: Ipv4Addr, port: u16, payload: &[u8]) {
        let Some((ack, _)) = &self.lease else { return };
        let mask = ack.word(option::SUBNET_MASK).map_or(0, u32::from_be_bytes);
        let is_remote = (to.to_bits() ^ ack.your_ip.to_bits()) & mask != 0;
        let hop = ack.word(option::ROUTER).filter(|_| is_remote).map_or(to, Ipv4Addr::from);
        match self.neighbour {
            Some((known, Some(mac))) if known == hop => {
                self.push((mac, to), Transport::Udp(self.port, port), payload)
            }
            _ => {
                self.neighbour = Some((hop, None));
                self.frames.push(Arp::request(self.mac, ack.your_ip, hop).to_frame().into());
            }
        }
    }

    fn push(&mut self, (mac, ip): (MacAddr, Ipv4Addr), transport: Transport, payload: &[u8]) {
        let source = (self.mac, self.address().unwrap_or(Ipv4Addr::UNSPECIFIED).into());
        let mut frame =
            Datagram { source, destination: (mac, ip.into()), tos: 0, transport }.to_frame(payload);
        frame.resize(frame.len().max(sheath_wire::arp::FRAME_LEN), 0);
        self.frames.push(frame);
    }
}
