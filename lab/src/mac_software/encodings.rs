//! The TLVs that give a modem its flows, channels and DSIDs (MULPI Annex C).

use sheath_wire::Sid;
use sheath_wire::label::Dsid;
use sheath_wire::management::{REG_RSP, REG_RSP_MP};
use sheath_wire::ranging::frequency;
use sheath_wire::registration::{OKAY, Request};
use sheath_wire::tlv::{self, Tlv};

use super::assignment::{Abilities, Assignment, Flow};

const CAPABILITIES: u8 = 5;
const UPSTREAM_FLOW: u8 = 24;
const DOWNSTREAM_FLOW: u8 = 25;
const TRANSMIT_CHANNELS: u8 = 46;
const SID_CLUSTER: u8 = 47;
const RECEIVE_PROFILE: u8 = 48;
const RECEIVE_CHANNELS: u8 = 49;
const DSID: u8 = 50;
/// Among the capabilities.
const CAN_TRANSMIT: u8 = 24;
const CAN_RECEIVE: u8 = 29;
const DSID_FORWARDING: u8 = 33;
/// The mode of DSID forwarding in which a modem needs no list of group addresses.
const PROMISCUOUS: u8 = 2;
/// The modem's own stack, and every port for hosts.
const INTERFACES: [u8; 2] = [0xc7, 0xff];
/// The most flows each way.
const MAX_FLOWS: usize = 16;
/// What fits in one TLV: the channels of a SID cluster or of a receive channel profile, and those given by their IDs.
const MAX_LISTED: usize = 16;
const MAX_NUMBERED: usize = 64;
/// Leaves room in a TLV for a flow's ID and SID.
const MAX_FLOW_LEN: usize = 245;
const PART_LEN: usize = 1400;

/// What a modem asks for. It gets every flow, and every capability that the domain has a use for.
pub(super) struct Application<'a> {
    tlvs: Vec<Tlv<'a>>,
}

impl<'a> Application<'a> {
    /// `None` if it has no upstream flow, or cannot be served.
    pub(super) fn read(bytes: &'a [u8]) -> Option<Self> {
        let this = Self { tlvs: tlv::parse(bytes).ok()? };
        let fits =
            this.of(UPSTREAM_FLOW).chain(this.of(DOWNSTREAM_FLOW)).all(|flow| flow.len() <= MAX_FLOW_LEN)
                && this.of(DOWNSTREAM_FLOW).count() <= MAX_FLOWS;
        (fits && (1..=MAX_FLOWS).contains(&this.upstream_flows())).then_some(this)
    }

    pub(super) fn upstream_flows(&self) -> usize {
        self.of(UPSTREAM_FLOW).count()
    }

    pub(super) fn abilities(&self) -> Abilities {
        let stated =
            |kind| self.capabilities().find(|it| it.kind == kind).and_then(|it| it.value.first().copied());
        let profile = self.of(RECEIVE_PROFILE).next().and_then(|profile| profile.first_chunk().copied());
        Abilities {
            transmit: stated(CAN_TRANSMIT).map_or(0, usize::from).min(MAX_LISTED),
            receive: stated(CAN_RECEIVE)
                .map_or(0, usize::from)
                .min(profile.map_or(MAX_NUMBERED, |_| MAX_LISTED)),
            forwards_by_dsid: stated(DSID_FORWARDING) == Some(PROMISCUOUS),
            profile,
        }
    }

    /// A REG-RSP, or the parts of a REG-RSP-MP.
    pub(super) fn answer(&self, request: &Request<'_>, given: &Assignment) -> Vec<(u8, Vec<u8>)> {
        let (abilities, primary) = (self.abilities(), given.primary_sid().map_or(0, Sid::get));
        let confirm = |capability: Tlv<'_>| match (capability.kind, capability.value) {
            (DSID_FORWARDING, [_]) if given.multicast_dsid.is_none() => vec![DSID_FORWARDING, 1, 0],
            _ => capability.whole.to_vec(),
        };
        let mut tlvs =
            vec![encode(CAPABILITIES, &[&self.capabilities().flat_map(confirm).collect::<Vec<_>>()])];
        let flows = self.of(UPSTREAM_FLOW).zip(&given.flows);
        tlvs.extend(flows.map(|(parameters, flow)| upstream_flow(parameters, flow, &abilities)));
        tlvs.extend(self.of(DOWNSTREAM_FLOW).zip(1_u32..).map(|(flow, place)| {
            let id = place << 16 | u32::from(primary);
            encode(DOWNSTREAM_FLOW, &[flow, &[2, 4], &id.to_be_bytes()])
        }));
        // It stays on the channel that it ranged on, with a new ranging SID.
        let lanes = given.flows.iter().take(1).flatten().filter(|_| abilities.transmit > 0).enumerate();
        tlvs.extend(lanes.map(|(place, lane)| {
            transmit_channel(if place == 0 { Action::Change } else { Action::Add }, lane)
        }));
        tlvs.extend((abilities.receive > 0).then(|| receive_channels(&abilities, &given.channels)));
        tlvs.extend(given.dsid.map(|dsid| resequencing_dsid(dsid, Action::Add, &given.channels)));
        tlvs.extend(
            given
                .multicast_dsid
                .map(|it| dsid(it.get(), Action::Add, &encode(4, &[&encode(2, &[&INTERFACES])]))),
        );
        let [high, low] = request.sid.to_be_bytes();
        match request.part {
            None => vec![(REG_RSP, [vec![high, low, OKAY], tlvs.concat()].concat())],
            Some(_) => parts(&[high, low, OKAY], tlvs).into_iter().map(|body| (REG_RSP_MP, body)).collect(),
        }
    }

    fn capabilities(&self) -> impl Iterator<Item = Tlv<'a>> {
        self.of(CAPABILITIES).take(1).flat_map(|list| tlv::parse(list).unwrap_or_default())
    }

    fn of(&self, kind: u8) -> impl Iterator<Item = &'a [u8]> {
        self.tlvs.iter().filter(move |tlv| tlv.kind == kind).map(|tlv| tlv.value)
    }
}

/// Each kind of TLV has its own numbers for these.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Action {
    Add,
    Change,
    Delete,
}

/// The bodies of a REG-RSP-MP or a DBC-REQ. Each has `fixed`, how many there are, its number, and whole TLVs.
pub(super) fn parts(fixed: &[u8], tlvs: Vec<Vec<u8>>) -> Vec<Vec<u8>> {
    let mut parts: Vec<Vec<u8>> = Vec::new();
    for tlv in tlvs {
        match parts.last_mut().filter(|part| part.len() + tlv.len() <= PART_LEN) {
            Some(part) => part.extend(tlv),
            None => parts.push(tlv),
        }
    }
    (1..).zip(&parts).map(|(number, part)| [fixed, &[parts.len() as u8, number], part].concat()).collect()
}

/// For a DSA-REQ: a best-effort flow that is admitted and active.
pub(super) fn new_flow(flow: &Flow, abilities: &Abilities) -> Vec<u8> {
    upstream_flow(&[6, 1, 6], flow, abilities)
}

/// For a DBC-REQ.
pub(super) fn new_dsid(number: u32) -> Vec<u8> {
    dsid(number, Action::Add, &[])
}

/// For a DBC-REQ that moves a modem between channels. It keeps its flows and its DSID.
pub(super) fn change(abilities: &Abilities, from: &Assignment, to: &Assignment) -> Vec<Vec<u8>> {
    let mut tlvs = Vec::new();
    if from.channels != to.channels {
        tlvs.push(receive_channels(abilities, &to.channels));
        tlvs.extend(to.dsid.map(|dsid| resequencing_dsid(dsid, Action::Change, &to.channels)));
    }
    for (place, (old, new)) in
        from.flows.iter().zip(&to.flows).enumerate().filter(|(_, (old, new))| old != new)
    {
        let gone = old.iter().filter(|lane| !new.contains(lane)).map(|lane| (Action::Delete, lane));
        let lanes = gone.chain(new.iter().filter(|lane| !old.contains(lane)).map(|lane| (Action::Add, lane)));
        tlvs.extend(
            lanes.clone().filter(|_| place == 0).map(|(action, lane)| transmit_channel(action, lane)),
        );
        tlvs.push(sid_cluster(old, lanes));
    }
    tlvs
}

fn upstream_flow(parameters: &[u8], flow: &Flow, abilities: &Abilities) -> Vec<u8> {
    let id = flow_id(flow);
    if abilities.transmit == 0 {
        return encode(UPSTREAM_FLOW, &[parameters, &[2, 4], &id, &[3, 2], &id[2..]]);
    }
    let cluster = sid_cluster(flow, flow.iter().map(|lane| (Action::Add, lane)));
    [encode(UPSTREAM_FLOW, &[parameters, &[2, 4], &id]), cluster].concat()
}

/// Its first SID is also its ID.
fn flow_id(flow: &Flow) -> [u8; 4] {
    flow.first().map_or(0, |lane| u32::from(lane.1.get())).to_be_bytes()
}

fn sid_cluster<'a>(flow: &Flow, lanes: impl Iterator<Item = (Action, &'a (u8, Sid))>) -> Vec<u8> {
    let mapping = |(action, &(channel, sid)): (Action, &(u8, Sid))| {
        let action = if action == Action::Delete { 2 } else { 1 };
        encode(2, &[&[1, 1, channel, 2, 2], &sid.get().to_be_bytes(), &[3, 1, action]])
    };
    let mappings: Vec<u8> = lanes.flat_map(mapping).collect();
    encode(SID_CLUSTER, &[&[1, 4], &flow_id(flow), &encode(2, &[&[1, 1, 0], &mappings])])
}

/// The channel's ID is also the reference of the TLV, and the primary flow's SID is the one for ranging.
fn transmit_channel(action: Action, &(channel, sid): &(u8, Sid)) -> Vec<u8> {
    let ranging = encode(6, &[&sid.get().to_be_bytes()]);
    let ranging: &[u8] = if action == Action::Delete { &[] } else { &ranging };
    encode(TRANSMIT_CHANNELS, &[&[1, 1, channel, 2, 1, action as u8 + 1, 3, 1, channel], ranging])
}

fn receive_channels(abilities: &Abilities, channels: &[u8]) -> Vec<u8> {
    let Some(profile) = abilities.profile else {
        let (primary, others) = channels.split_at(channels.len().min(1));
        let others = if others.is_empty() { Vec::new() } else { encode(2, &[others]) };
        return encode(RECEIVE_CHANNELS, &[&encode(7, &[&encode(1, &[primary]), &others])]);
    };
    let channel = |(index, &id): (u8, &u8)| {
        encode(5, &[&[1, 1, index, 4, 4], &frequency(id).to_be_bytes(), &[5, 1, (index == 1).into()]])
    };
    encode(RECEIVE_CHANNELS, &[&profile, &(1..).zip(channels).flat_map(channel).collect::<Vec<_>>()])
}

/// It has no wait time, so the modem waits as long as it may.
fn resequencing_dsid(number: Dsid, action: Action, channels: &[u8]) -> Vec<u8> {
    dsid(number.get(), action, &encode(3, &[&[1, 1, 1], &encode(2, &[channels])]))
}

fn dsid(number: u32, action: Action, uses: &[u8]) -> Vec<u8> {
    encode(DSID, &[&[1, 3], &number.to_be_bytes()[1..], &[2, 1, action as u8], uses])
}

fn encode(kind: u8, pieces: &[&[u8]]) -> Vec<u8> {
    let mut bytes = Vec::new();
    tlv::put(&mut bytes, kind, &pieces.concat());
    bytes
}
