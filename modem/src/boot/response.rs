//! What a modem takes from the TLVs of a registration response, a DSA-REQ or a DSC-REQ.

use sheath_wire::Sid;
use sheath_wire::registration::Part;
use sheath_wire::tlv::{self, Tlv};

const CAPABILITIES: u8 = 5;
const UPSTREAM_FLOW: u8 = 24;
const DOWNSTREAM_FLOW: u8 = 25;
const TRANSMIT_CHANNELS: u8 = 46;
const SID_CLUSTER: u8 = 47;
const DELETE_MAPPING: u8 = 2;
/// As many as its capabilities state.
const MAX_FLOWS: usize = 16;

/// A modem's upstream service flows. The primary one is first.
#[derive(Default)]
pub(crate) struct Flows(Vec<Flow>);

struct Flow {
    id: u32,
    /// Its SID on each channel. One that is not from a SID cluster is for the channel that the modem ranged on.
    sids: Vec<(Option<u8>, Sid)>,
}

impl Flows {
    /// Each flow's channels, with its SID on each.
    pub(crate) fn lanes(&self, home: u8) -> Vec<Vec<(u8, Sid)>> {
        let lanes =
            |flow: &Flow| flow.sids.iter().map(|&(channel, sid)| (channel.unwrap_or(home), sid)).collect();
        self.0.iter().map(lanes).collect()
    }

    /// Adds or changes each flow that `tlvs` give SIDs: in its own encoding, or else in a SID cluster.
    pub(crate) fn learn(&mut self, tlvs: &[Tlv<'_>]) {
        let of_kind = |kind| tlvs.iter().filter(move |tlv| tlv.kind == kind).map(|tlv| tlv.value);
        let id = |tlvs, kind| Some(u32::from_be_bytes(nested(tlvs, &[kind])?.try_into().ok()?));
        for flow in of_kind(UPSTREAM_FLOW) {
            let Some(id) = id(flow, 2) else { continue };
            let sids = Vec::from_iter(sid(flow, 3).map(|sid| (None, sid)));
            match self.0.iter().position(|old| old.id == id) {
                Some(place) if !sids.is_empty() => self.0[place].sids = sids,
                None if self.0.len() < MAX_FLOWS => self.0.push(Flow { id, sids }),
                _ => {}
            }
        }
        for cluster in of_kind(SID_CLUSTER) {
            if let Some(flow) = self.0.iter_mut().find(|flow| Some(flow.id) == id(cluster, 1)) {
                all(nested(cluster, &[2]).unwrap_or_default(), 2).for_each(|mapping| _ = flow.map(mapping));
            }
        }
        self.0.retain(|flow| !flow.sids.is_empty());
    }

    /// The primary flow stays.
    pub(crate) fn delete(&mut self, id: u32) {
        let primary = self.0.first().map(|flow| flow.id);
        self.0.retain(|flow| flow.id != id || Some(id) == primary);
    }
}

impl Flow {
    /// TLV 47.2.2, which adds or deletes the SID of one channel.
    fn map(&mut self, mapping: &[u8]) -> Option<()> {
        let (&[channel], sid) = (nested(mapping, &[1])?, sid(mapping, 2)?) else { return None };
        let place = self.sids.iter().position(|old| old.0.is_none_or(|old| old == channel));
        match (nested(mapping, &[3]) == Some(&[DELETE_MAPPING]), place) {
            (true, _) => _ = self.sids.remove(place?),
            (false, Some(place)) => self.sids[place] = (Some(channel), sid),
            (false, None) => self.sids.push((Some(channel), sid)),
        }
        Some(())
    }
}

fn sid(tlvs: &[u8], kind: u8) -> Option<Sid> {
    Sid::new(u16::from_be_bytes(nested(tlvs, &[kind])?.try_into().ok()?)).filter(|sid| sid.is_unicast())
}

/// What a registration response allows.
pub(crate) struct Grant {
    pub(crate) flows: Flows,
    pub(crate) has_flows: bool,
    /// Multiple transmit channel mode is on, with channels to use it on.
    pub(crate) segments: bool,
    pub(crate) forwards_by_dsid: bool,
}

impl Grant {
    pub(crate) fn read(tlvs: &[u8]) -> Option<Self> {
        let (parsed, mut flows) = (tlv::parse(tlvs).ok()?, Flows::default());
        flows.learn(&parsed);
        let has = |kind| parsed.iter().any(|tlv| tlv.kind == kind);
        let is_confirmed = |kind| nested(tlvs, &[CAPABILITIES, kind]).is_some_and(|value| value != [0]);
        Some(Self {
            flows,
            has_flows: has(UPSTREAM_FLOW) || has(DOWNSTREAM_FLOW),
            segments: is_confirmed(24) && has(TRANSMIT_CHANNELS),
            forwards_by_dsid: is_confirmed(33),
        })
    }
}

/// Joins the parts of a REG-RSP-MP or a DBC-REQ, which come in order. There are at most 255.
#[derive(Default)]
pub(crate) struct Fragments {
    /// The transaction, and the last part.
    last: Option<(u16, Part)>,
    tlvs: Vec<u8>,
}

impl Fragments {
    /// Returns all the TLVs with the last part.
    pub(crate) fn add(&mut self, transaction: u16, part: Part, tlvs: &[u8]) -> Option<Vec<u8>> {
        let before = Part { number: part.number.checked_sub(1)?, ..part };
        if self.last.take() != Some((transaction, before)) {
            self.tlvs.clear();
            (part.number == 1).then_some(())?;
        }
        self.tlvs.extend(tlvs);
        self.last = (part.number < part.count).then_some((transaction, part));
        self.last.is_none().then(|| std::mem::take(&mut self.tlvs))
    }
}

/// The values of one type.
pub(super) fn all(tlvs: &[u8], kind: u8) -> impl Iterator<Item = &[u8]> {
    tlv::parse(tlvs).into_iter().flatten().filter(move |tlv| tlv.kind == kind).map(|tlv| tlv.value)
}

/// The value at a path of types, such as 47.2.2.2.
pub(super) fn nested<'a>(tlvs: &'a [u8], path: &[u8]) -> Option<&'a [u8]> {
    path.iter()
        .try_fold(tlvs, |tlvs, &kind| Some(tlv::parse(tlvs).ok()?.iter().find(|tlv| tlv.kind == kind)?.value))
}
