//! Initial ranging and the MAC domain descriptor, as far as the simulated modems and MAC software need them.
//!
//! They never need a correction (MULPI 6.4.5, 6.4.6, 6.4.28).

use crate::management::{B_INIT_RNG_REQ, INIT_RNG_REQ, MDD, RNG_REQ, RNG_RSP};
use crate::{MacAddr, Sid, tlv, u16_at};

/// Where an MDD is sent.
pub const ALL_MODEMS: MacAddr = MacAddr([0x01, 0xe0, 0x2f, 0, 0, 1]);
/// The ID of the first channel in each direction.
pub const CHANNEL: u8 = 1;

/// The lab's channel plan, in hertz: downstream channel 0, and the step to each next one.
const PLAN: (u32, u32) = (549_000_000, 6_000_000);
const CAN_AUTHENTICATE_EARLY: u8 = 0x40;
const STATUS: u8 = 5;
const SUCCESS: u8 = 3;
const IP_INITIALIZATION: u8 = 5;
const IPV4_ONLY: [u8; 3] = [1, 1, 0];
const EARLY_AUTHENTICATION: u8 = 6;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Message {
    /// RNG-REQ or INIT-RNG-REQ from a modem that has no SID.
    Request,
    /// B-INIT-RNG-REQ, with its flag for early authentication.
    BondedRequest { eae: bool },
    /// A RNG-RSP that says "success", with the modem's temporary SID.
    Success(Sid),
    /// An MDD, with whether modems must authenticate early.
    Descriptor { eae: bool },
}

/// The downstream channel that a ranging request names, and the upstream one if it names that too.
pub fn channels(message_type: u8, body: &[u8]) -> Option<(u8, Option<u8>)> {
    match (message_type, body) {
        (RNG_REQ, &[_, _, downstream, ..]) => Some((downstream, None)),
        (INIT_RNG_REQ | B_INIT_RNG_REQ, &[_, _, downstream, upstream, ..]) => {
            Some((downstream, Some(upstream)))
        }
        _ => None,
    }
}

/// A DOCSIS 3.0 modem is given its downstream channels by their centre frequencies.
pub fn frequency(channel: u8) -> u32 {
    PLAN.0 + PLAN.1 * u32::from(channel)
}

pub fn channel_at(frequency: u32) -> Option<u8> {
    (frequency.checked_sub(PLAN.0)? / PLAN.1).try_into().ok()
}

impl Message {
    pub fn parse(message_type: u8, body: &[u8]) -> Option<Self> {
        let says = |tlvs, kind, value| {
            tlv::parse(tlvs).ok().map(|tlvs| tlvs.iter().any(|tlv| tlv.kind == kind && tlv.value == [value]))
        };
        match (message_type, body) {
            (RNG_REQ | INIT_RNG_REQ, [0, 0, _, _, ..]) => Some(Self::Request),
            (B_INIT_RNG_REQ, [flags, _, _, _, ..]) => {
                Some(Self::BondedRequest { eae: flags & CAN_AUTHENTICATE_EARLY != 0 })
            }
            (RNG_RSP, [_, _, _, tlvs @ ..]) if says(tlvs, STATUS, SUCCESS)? => {
                Sid::new(u16_at(body, 0)?).filter(|sid| sid.is_unicast()).map(Self::Success)
            }
            (MDD, [_, _, _, _, tlvs @ ..]) => {
                Some(Self::Descriptor { eae: says(tlvs, EARLY_AUTHENTICATION, 1)? })
            }
            _ => None,
        }
    }

    /// The management message type and body, on the first channel each way.
    pub fn emit(&self) -> (u8, Vec<u8>) {
        self.emit_on(CHANNEL, CHANNEL)
    }

    pub fn emit_on(&self, downstream: u8, upstream: u8) -> (u8, Vec<u8>) {
        match *self {
            Self::Request => (RNG_REQ, vec![0, 0, downstream, 0]),
            Self::BondedRequest { eae } => {
                (B_INIT_RNG_REQ, vec![if eae { CAN_AUTHENTICATE_EARLY } else { 0 }, 1, downstream, upstream])
            }
            Self::Success(sid) => {
                (RNG_RSP, [&sid.get().to_be_bytes()[..], &[upstream, STATUS, 1, SUCCESS]].concat())
            }
            Self::Descriptor { eae } => {
                // A change count, and fragment 1 of 1.
                let mut body = vec![0, 1, 1, downstream];
                tlv::put(&mut body, IP_INITIALIZATION, &IPV4_ONLY);
                tlv::put(&mut body, EARLY_AUTHENTICATION, &[eae.into()]);
                (MDD, body)
            }
        }
    }
}
