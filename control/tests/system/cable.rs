//! Reads and writes the cable port's packets byte by byte, apart from Sheath's code for them.

use std::collections::BTreeMap;

use sheath_control::Placement;
use sheath_control::channels::{Channel, Downstream, ServiceGroup};
use sheath_wire::label::Dsid;
use sheath_wire::{Sid, l2tp, uepi};

use crate::harness::*;
use crate::peer::Peer;

/// One segment of a downstream packet.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Sent {
    pub(crate) session: u32,
    pub(crate) dscp: u8,
    pub(crate) flow: u8,
    pub(crate) sequence: u16,
    pub(crate) tag: u8,
    pub(crate) channel_sequence: u8,
    pub(crate) profile: u8,
    pub(crate) frame: Vec<u8>,
}

impl Sent {
    /// In [`four_channels`].
    pub(crate) fn channel(&self) -> u8 {
        if self.session == 1 { 1 + self.tag } else { 4 }
    }

    fn element(&self, kind: u8) -> Option<&[u8]> {
        let mut rest = &self.frame[4..][..usize::from((self.frame[0] & 1) * self.frame[1])];
        while let Some((first, after)) = rest.split_first() {
            let (value, after) = after.split_at((first & 15).into());
            if first >> 4 == kind {
                return Some(value);
            }
            rest = after;
        }
        None
    }

    pub(crate) fn said(&self) -> Option<u16> {
        self.element(4).map(|value| u16::from_be_bytes([value[1] & 0x3f, value[2]]))
    }

    pub(crate) fn dsid(&self) -> Option<u32> {
        self.element(8).map(|value| u32::from_be_bytes([0, value[0] & 15, value[1], value[2]]))
    }

    /// The sequence change count and the packet sequence number.
    pub(crate) fn number(&self) -> Option<(u8, u16)> {
        let &[first, _, _, high, low] = self.element(8)? else { return None };
        Some((first >> 4 & 1, u16::from_be_bytes([high, low])))
    }
}

/// The segments of an untagged IPv4 packet.
pub(crate) fn segments(packet: &[u8]) -> Vec<Sent> {
    assert_eq!((&packet[12..15], packet[23]), (&[8, 0, 0x45][..], 115));
    let (table, mut rest) = packet[42..].split_at(4 * usize::from(packet[39]));
    let read = |entry: &[u8]| Sent {
        session: u32::from_be_bytes(packet[34..38].try_into().unwrap()),
        dscp: packet[15] >> 2,
        flow: packet[38] >> 1 & 7,
        sequence: u16::from_be_bytes([packet[40], packet[41]]),
        tag: entry[2],
        channel_sequence: entry[3] >> 4,
        profile: entry[3] & 15,
        frame: rest.split_off(..usize::from(entry[0] & 0x3f) << 8 | usize::from(entry[1])).unwrap().into(),
    };
    let sent = table.chunks(4).map(read).collect();
    assert!(rest.is_empty());
    sent
}

pub(crate) fn dsid(value: u32) -> Dsid {
    Dsid::new(value).unwrap()
}

/// Three SC-QAM channels share session 1, and an OFDM channel five times as fast has session 9. Upstream there are four.
pub(crate) fn four_channels(group: &mut ServiceGroup) {
    let mut ofdm = Channel::new(4, 9, 0, 190);
    ofdm.profile = 3;
    group.downstream = (0..3).map(|tag| Channel::new(1 + tag, 1, tag, 38)).chain([ofdm]).collect();
    group.upstream = vec![2, 11, 12, 13];
}

pub(crate) fn bonded_setup() -> Setup {
    Setup { group: four_channels, mtu: 2100, ..Setup::default() }
}

impl Peer {
    pub(crate) fn restated(&self) -> Placement {
        let mut placement = self.ranged();
        placement.previous_sid = Some(self.sid);
        placement
    }

    pub(crate) fn on(&self, channels: &[u8], label: Option<u32>) -> Placement {
        let mut placement = self.restated();
        placement.downstream = Some(Downstream::new(channels.into(), label.map(dsid)));
        placement
    }
}

impl Lab {
    /// The packets that go to the cable port meanwhile.
    pub(crate) fn packets_of(&mut self, act: impl FnOnce(&mut Self)) -> Vec<Vec<u8>> {
        self.settle();
        self.to_cable.clear();
        act(self);
        self.settle();
        std::mem::take(&mut self.to_cable)
    }

    pub(crate) fn sent_by(&mut self, act: impl FnOnce(&mut Self)) -> Vec<Sent> {
        self.packets_of(act).iter().flat_map(|packet| segments(packet)).collect()
    }

    pub(crate) fn sent_for(&mut self, frames: &[Vec<u8>]) -> Vec<Sent> {
        self.sent_by(|lab| lab.inject_downstream(frames))
    }
}

/// A Remote PHY device's upstream sessions, each with its own sequence.
#[derive(Default)]
pub(crate) struct Receivers(BTreeMap<u32, u16>);

impl Receivers {
    pub(crate) fn burst(&mut self, lab: &Lab, session: u32, sid: Sid, payload: &[u8]) -> Vec<Vec<u8>> {
        let template = l2tp::Session { id: session, ..lab.link.upstream_session() }.template(ROUTER, CMTS);
        let sublayers = uepi::burst(sid, payload, 500, self.0.entry(session).or_insert(session as u16 * 999));
        sublayers.iter().map(|sublayer| template.packet(sublayer)).collect()
    }
}
