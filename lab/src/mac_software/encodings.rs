//! The TLVs that give a modem its flows and its one channel each way (MULPI Annex C).

use sheath_wire::Sid;
use sheath_wire::management::{REG_RSP, REG_RSP_MP};
use sheath_wire::ranging::CHANNEL;
use sheath_wire::registration::{OKAY, Request};
use sheath_wire::tlv::{self, Tlv};

const CAPABILITIES: u8 = 5;
const UPSTREAM_FLOW: u8 = 24;
const DOWNSTREAM_FLOW: u8 = 25;
const TRANSMIT_CHANNELS: u8 = 46;
const SID_CLUSTER: u8 = 47;
const RECEIVE_PROFILE: u8 = 48;
const RECEIVE_CHANNELS: u8 = 49;
const DSID: u8 = 50;
/// The most SIDs that Sheath takes for a modem.
const MAX_FLOWS: usize = 16;
/// Leaves room in a TLV for a flow's ID and SID.
const MAX_FLOW_LEN: usize = 245;
const PART_LEN: usize = 1400;
const FREQUENCY: u32 = 555_000_000;

/// What a modem asks for. It gets every flow and every capability.
pub(super) struct Application<'a> {
    tlvs: Vec<Tlv<'a>>,
    /// It can use several transmit channels, and so takes its SIDs in clusters.
    pub(super) has_clusters: bool,
}

impl<'a> Application<'a> {
    /// `None` if it has no upstream flow, or cannot be served.
    pub(super) fn read(bytes: &'a [u8]) -> Option<Self> {
        let tlvs = tlv::parse(bytes).ok()?;
        let capabilities = tlvs.iter().filter(|tlv| tlv.kind == CAPABILITIES);
        let mut capabilities = capabilities.flat_map(|tlv| tlv::parse(tlv.value).unwrap_or_default());
        let has_clusters = capabilities.any(|capability| capability.kind == 24 && capability.value != [0]);
        let this = Self { tlvs, has_clusters };
        let fits =
            this.of(UPSTREAM_FLOW).chain(this.of(DOWNSTREAM_FLOW)).all(|flow| flow.len() <= MAX_FLOW_LEN)
                && this.of(DOWNSTREAM_FLOW).count() <= MAX_FLOWS;
        (fits && (1..=MAX_FLOWS).contains(&this.upstream_flows())).then_some(this)
    }

    pub(super) fn upstream_flows(&self) -> usize {
        self.of(UPSTREAM_FLOW).count()
    }

    /// A REG-RSP, or the parts of a REG-RSP-MP. Each upstream flow gets one of `sids`.
    pub(super) fn answer(&self, request: &Request<'_>, sids: &[Sid]) -> Vec<(u8, Vec<u8>)> {
        let mut tlvs: Vec<_> =
            self.of(CAPABILITIES).take(1).map(|list| encode(CAPABILITIES, &[list])).collect();
        tlvs.extend(
            self.of(UPSTREAM_FLOW).zip(sids).map(|(flow, &sid)| upstream_flow(flow, sid, self.has_clusters)),
        );
        tlvs.extend(self.of(DOWNSTREAM_FLOW).zip(1_u32..).map(|(flow, place)| {
            let id = place << 16 | u32::from(sids[0].get());
            encode(DOWNSTREAM_FLOW, &[flow, &[2, 4], &id.to_be_bytes()])
        }));
        if self.has_clusters {
            // It stays on its channel, with a new ranging SID.
            tlvs.push(encode(
                TRANSMIT_CHANNELS,
                &[&[1, 1, 1, 2, 1, 2, 3, 1, CHANNEL, 6, 2], &sids[0].get().to_be_bytes()],
            ));
            tlvs.push(match self.of(RECEIVE_PROFILE).next().and_then(|profile| profile.get(..7)) {
                Some(id) => {
                    let channel = encode(5, &[&[1, 1, 1, 4, 4], &FREQUENCY.to_be_bytes(), &[5, 1, 1]]);
                    encode(RECEIVE_CHANNELS, &[id, &channel])
                }
                None => encode(RECEIVE_CHANNELS, &[&[7, 3, 1, 1, CHANNEL]]),
            });
        }
        let [high, low] = request.sid.to_be_bytes();
        if request.part.is_none() {
            return vec![(REG_RSP, [vec![high, low, OKAY], tlvs.concat()].concat())];
        }
        let mut parts: Vec<Vec<u8>> = Vec::new();
        for tlv in tlvs {
            match parts.last_mut().filter(|part| part.len() + tlv.len() <= PART_LEN) {
                Some(part) => part.extend(tlv),
                None => parts.push(tlv),
            }
        }
        let header = |number| [high, low, OKAY, parts.len() as u8, number];
        (1..).zip(&parts).map(|(number, part)| (REG_RSP_MP, [&header(number)[..], part].concat())).collect()
    }

    fn of(&self, kind: u8) -> impl Iterator<Item = &'a [u8]> {
        self.tlvs.iter().filter(move |tlv| tlv.kind == kind).map(|tlv| tlv.value)
    }
}

/// For a DSA-REQ: a best-effort flow that is admitted and active.
pub(super) fn new_flow(sid: Sid, has_clusters: bool) -> Vec<u8> {
    upstream_flow(&[6, 1, 6], sid, has_clusters)
}

/// For a DBC-REQ.
pub(super) fn new_dsid(dsid: u32) -> Vec<u8> {
    encode(DSID, &[&[1, 3], &dsid.to_be_bytes()[1..], &[2, 1, 0]])
}

/// Its SID is also its ID.
fn upstream_flow(parameters: &[u8], sid: Sid, has_clusters: bool) -> Vec<u8> {
    let (id, sid) = (u32::from(sid.get()).to_be_bytes(), sid.get().to_be_bytes());
    if !has_clusters {
        return encode(UPSTREAM_FLOW, &[parameters, &[2, 4], &id, &[3, 2], &sid]);
    }
    let mapping = encode(2, &[&[1, 1, CHANNEL, 2, 2], &sid, &[3, 1, 1]]);
    let cluster = encode(SID_CLUSTER, &[&[1, 4], &id, &encode(2, &[&[1, 1, 0], &mapping])]);
    [encode(UPSTREAM_FLOW, &[parameters, &[2, 4], &id]), cluster].concat()
}

fn encode(kind: u8, pieces: &[&[u8]]) -> Vec<u8> {
    let mut bytes = Vec::new();
    tlv::put(&mut bytes, kind, &pieces.concat());
    bytes
}
