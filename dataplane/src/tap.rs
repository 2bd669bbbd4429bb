//! Traces and captures. A tap takes a set number of packets into a bounded queue, and costs one branch when there is none.

use std::net::IpAddr;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed};
use std::time::SystemTime;

use arrayvec::ArrayVec;
use crossbeam_queue::ArrayQueue;
use sheath_wire::mac::{Header, Kind, MAX_MAC_FRAME};
use sheath_wire::management::Management;
use sheath_wire::packet::Content;
use sheath_wire::{GroupId, KeySeq, MacAddr, Said, Sid};

use crate::classifier::Action;
use crate::{Direction, DropReason};

const QUEUE: usize = 4096;

/// What a tap takes.
#[derive(Clone, Copy, Debug)]
pub struct Selection {
    /// A modem, with its hosts, or any other MAC address. `None` takes every packet.
    pub mac: Option<MacAddr>,
    /// By its place in the tables.
    pub domain: Option<usize>,
    pub count: u64,
    /// Whole MAC frames as they are on the cable, in place of what each stage decided.
    pub captures: bool,
}

pub struct Tap {
    selection: Selection,
    /// How many packets have been claimed, and how many of those have been dealt with.
    claimed: AtomicU64,
    finished: AtomicU64,
    missed: AtomicU64,
    records: ArrayQueue<(Record, Way)>,
}

pub struct Record {
    pub time: SystemTime,
    pub domain: usize,
    pub direction: Direction,
    /// Empty in a trace.
    pub frame: ArrayVec<u8, MAX_MAC_FRAME>,
    /// `None` in a capture.
    pub trace: Option<Trace>,
}

/// The group that a packet met, with the index and action of the rule that decided.
pub type Filtering = (GroupId, Option<(u16, Action)>);

/// What the stages made of one frame. It holds headers only, and no key.
#[derive(Clone, Copy, Debug, Default)]
pub struct Trace {
    /// The SID of an upstream frame's grant.
    pub grant: Option<Sid>,
    pub modem: Option<(MacAddr, Sid)>,
    pub key: Option<(Said, KeySeq)>,
    /// `None` if it was dropped before it could be read.
    pub frame: Option<Summary>,
    pub filter: Option<Filtering>,
    pub dropped: Option<DropReason>,
}

/// How a traced frame crossed the cable side.
#[derive(Clone, Copy, Debug, Default, serde::Serialize)]
#[non_exhaustive]
pub struct Way {
    /// `None` if it went on several.
    pub session: Option<u32>,
    /// Downstream only, as are the rest.
    pub channel: Option<u8>,
    pub dsid: Option<sheath_wire::label::Dsid>,
    pub sequence: Option<u16>,
}

#[derive(Clone, Copy, Debug)]
pub struct Summary {
    pub len: usize,
    /// The source, then the destination.
    pub macs: [MacAddr; 2],
    pub payload: Payload,
}

#[derive(Clone, Copy, Debug)]
pub enum Payload {
    Ip { addresses: [IpAddr; 2], protocol: u8, ports: Option<[u16; 2]> },
    Arp { sender: IpAddr, target: IpAddr },
    Management(u8),
    Other,
}

impl Summary {
    pub(crate) fn of(frame: &[u8], kind: Kind) -> Option<Self> {
        let payload = match Content::parse(frame) {
            _ if kind != Kind::Packet => Management::parse(frame)
                .map_or(Payload::Other, |message| Payload::Management(message.message_type)),
            Ok(Content::Ip(ip)) => Payload::Ip {
                addresses: [ip.source(), ip.destination()],
                protocol: ip.protocol,
                ports: ip.ports().map(|[a, b, c, d]| [[a, b], [c, d]].map(u16::from_be_bytes)),
            },
            Ok(Content::Arp(arp)) => {
                Payload::Arp { sender: arp.sender_ip.into(), target: arp.target_ip.into() }
            }
            Ok(Content::Other) | Err(_) => Payload::Other,
        };
        Some(Self { len: frame.len(), macs: [MacAddr::at(frame, 6)?, MacAddr::at(frame, 0)?], payload })
    }
}

impl Tap {
    pub fn new(selection: Selection) -> Self {
        let records = ArrayQueue::new(selection.count.clamp(1, QUEUE as u64) as usize);
        Self { selection, claimed: 0.into(), finished: 0.into(), missed: 0.into(), records }
    }

    pub fn take(&self) -> Option<Record> {
        self.take_with_way().map(|(record, _)| record)
    }

    pub fn take_with_way(&self) -> Option<(Record, Way)> {
        self.records.pop()
    }

    /// Whether every packet that it will take is in the queue, or has been missed.
    pub fn is_done(&self) -> bool {
        self.finished.load(Acquire) >= self.selection.count
    }

    /// The packets that found the queue full.
    pub fn missed(&self) -> u64 {
        self.missed.load(Relaxed)
    }

    #[inline]
    pub(crate) fn watches(&self, domain: usize) -> bool {
        self.claimed.load(Relaxed) < self.selection.count
            && self.selection.domain.is_none_or(|own| own == domain)
    }

    #[cold]
    pub(crate) fn trace(&self, domain: usize, direction: Direction, trace: Trace, way: Way) {
        let macs = trace.frame.iter().flat_map(|frame| frame.macs).chain(trace.modem.map(|modem| modem.0));
        if !self.selection.captures && self.wants(macs) {
            self.record(domain, direction, &[], Some(trace), way);
        }
    }

    #[cold]
    pub(crate) fn capture(&self, domain: usize, direction: Direction, owner: Option<MacAddr>, frame: &[u8]) {
        let header = Header::parse(frame).ok().filter(|header| header.kind != Kind::Fragment);
        let body = header.and_then(|header| header.body(frame)).unwrap_or_default();
        if self.selection.captures
            && self.wants([MacAddr::at(body, 0), MacAddr::at(body, 6), owner].into_iter().flatten())
        {
            self.record(domain, direction, frame, None, Way::default());
        }
    }

    fn wants(&self, mut macs: impl Iterator<Item = MacAddr>) -> bool {
        self.selection.mac.is_none_or(|wanted| macs.any(|mac| mac == wanted))
    }

    fn record(&self, domain: usize, direction: Direction, frame: &[u8], trace: Option<Trace>, way: Way) {
        if self.claimed.fetch_add(1, Relaxed) >= self.selection.count {
            return;
        }
        let frame = frame[..frame.len().min(MAX_MAC_FRAME)].try_into().unwrap_or_default();
        // The clock is read in the vDSO, not by a system call.
        if self
            .records
            .push((Record { time: SystemTime::now(), domain, direction, frame, trace }, way))
            .is_err()
        {
            self.missed.fetch_add(1, Relaxed);
        }
        self.finished.fetch_add(1, AcqRel);
    }
}
