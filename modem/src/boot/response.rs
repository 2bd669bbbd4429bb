//! What a modem takes from the TLVs of a registration response, a DSA-REQ or a DSC-REQ.

use sheath_wire::Sid;
use sheath_wire::registration::Part;
use sheath_wire::tlv::{self, Tlv};

const CAPABILITIES: u8 = 5;
const UPSTREAM_FLOW: u8 = 24;
const DOWNSTREAM_FLOW: u8 = 25;
const TRANSMIT_CHANNELS: u8 = 46;
const SID_CLUSTER: u8 = 47;
/// As many as its capabilities state.
const MAX_FLOWS: usize = 16;

/// A modem's upstream service flows, each with its ID and SID. The primary one is first.
#[derive(Default)]
pub(crate) struct Flows(Vec<(u32, Sid)>);

impl Flows {
    pub(crate) fn sids(&self) -> impl Iterator<Item = Sid> {
        self.0.iter().map(|flow| flow.1)
    }

    /// Adds or changes each flow that `tlvs` give a SID: in its own encoding, or else in a SID cluster.
    pub(crate) fn learn(&mut self, tlvs: &[Tlv<'_>]) {
        let of_kind = |kind| tlvs.iter().filter(move |tlv| tlv.kind == kind).map(|tlv| tlv.value);
        for flow in of_kind(UPSTREAM_FLOW) {
            let id = nested(flow, &[2]);
            let cluster = of_kind(SID_CLUSTER).find(|cluster| nested(cluster, &[1]) == id);
            let sid = nested(flow, &[3]).or_else(|| nested(cluster?, &[2, 2, 2]));
            let sid = sid.and_then(|sid| Sid::new(u16::from_be_bytes(sid.try_into().ok()?)));
            let id = id.and_then(|id| id.try_into().ok()).map(u32::from_be_bytes);
            let Some(flow) = id.zip(sid.filter(|sid| sid.is_unicast())) else { continue };
            match self.0.iter().position(|old| old.0 == flow.0) {
                Some(place) => self.0[place] = flow,
                None if self.0.len() < MAX_FLOWS => self.0.push(flow),
                None => {}
            }
        }
    }

    /// The primary flow stays.
    pub(crate) fn delete(&mut self, id: u32) {
        let primary = self.0.first().copied();
        self.0.retain(|&flow| flow.0 != id || Some(flow) == primary);
    }
}

/// What a registration response allows.
pub(crate) struct Grant {
    pub(crate) flows: Flows,
    pub(crate) has_flows: bool,
    /// Multiple transmit channel mode is on, with channels to use it on.
    pub(crate) segments: bool,
}

impl Grant {
    pub(crate) fn read(tlvs: &[u8]) -> Option<Self> {
        let (parsed, mut flows) = (tlv::parse(tlvs).ok()?, Flows::default());
        flows.learn(&parsed);
        let has = |kind| parsed.iter().any(|tlv| tlv.kind == kind);
        let is_confirmed = nested(tlvs, &[CAPABILITIES, 24]).is_some_and(|channels| channels != [0]);
        Some(Self {
            flows,
            has_flows: has(UPSTREAM_FLOW) || has(DOWNSTREAM_FLOW),
            segments: is_confirmed && has(TRANSMIT_CHANNELS),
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

/// The value at a path of types, such as 47.2.2.2.
fn nested<'a>(tlvs: &'a [u8], path: &[u8]) -> Option<&'a [u8]> {
    path.iter()
        .try_fold(tlvs, |tlvs, &kind| Some(tlv::parse(tlvs).ok()?.iter().find(|tlv| tlv.kind == kind)?.value))
}
