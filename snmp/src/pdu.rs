//! PDUs, and the community-based messages around them.

use crate::ber::{self, Reader, Writer};
use crate::{Value, VarBind};

pub(crate) const GET: u8 = 0xa0;
pub(crate) const GET_NEXT: u8 = 0xa1;
pub(crate) const RESPONSE: u8 = 0xa2;
pub(crate) const SET: u8 = 0xa3;
pub(crate) const TRAP_V1: u8 = 0xa4;
pub(crate) const GET_BULK: u8 = 0xa5;
pub(crate) const INFORM: u8 = 0xa6;
pub(crate) const TRAP: u8 = 0xa7;
pub(crate) const REPORT: u8 = 0xa8;

/// Those before its bindings.
const V1_TRAP_FIELDS: usize = 5;

pub(crate) const V1: i32 = 0;
pub(crate) const V2C: i32 = 1;
pub(crate) const V3: i32 = 3;

/// RFC 3416's error-status.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Status {
    TooBig = 1,
    NoSuchName = 2,
    BadValue = 3,
    General = 5,
    NoAccess = 6,
    WrongType = 7,
    WrongLength = 8,
    WrongValue = 10,
    NoCreation = 11,
    InconsistentValue = 12,
    ResourceUnavailable = 13,
    CommitFailed = 14,
    AuthorizationError = 16,
    NotWritable = 17,
    InconsistentName = 18,
}

impl Status {
    /// RFC 3584, section 4.4.
    pub(crate) fn for_v1(self) -> Self {
        match self {
            Self::WrongType | Self::WrongLength | Self::WrongValue | Self::InconsistentValue => {
                Self::BadValue
            }
            Self::NoAccess
            | Self::NoCreation
            | Self::AuthorizationError
            | Self::NotWritable
            | Self::InconsistentName => Self::NoSuchName,
            Self::ResourceUnavailable | Self::CommitFailed => Self::General,
            same => same,
        }
    }
}

/// An error status, and the binding that caused it, counted from 1.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Failure(pub Status, pub usize);

#[derive(Clone, Debug)]
pub(crate) struct Pdu {
    pub(crate) kind: u8,
    pub(crate) id: i32,
    /// The error status and index, or a GETBULK's non-repeaters and repetitions.
    pub(crate) numbers: [i32; 2],
    pub(crate) bindings: Vec<VarBind>,
}

impl Pdu {
    pub(crate) fn new(kind: u8, id: i32, bindings: Vec<VarBind>) -> Self {
        Self { kind, id, numbers: [0; 2], bindings }
    }

    /// It must be the last thing in `from`.
    pub(crate) fn decode(from: &mut Reader<'_>) -> Option<Self> {
        let (kind, body) =
            from.element().filter(|&(kind, _)| (GET..=REPORT).contains(&kind) && kind != TRAP_V1)?;
        let mut body = Reader(body);
        let (id, numbers, bindings) = (body.integer()?, [body.integer()?, body.integer()?], body.bindings()?);
        (body.is_empty() && from.is_empty()).then_some(Self { kind, id, numbers, bindings })
    }

    /// Of SNMPv1, which has fewer kinds, a trap of its own, and no Counter64 (RFC 3584, section 4.2.2.1).
    pub(crate) fn decode_v1(from: &mut Reader<'_>) -> Option<Self> {
        let pdu = match Reader(from.0).element()? {
            (GET..=SET, _) => Self::decode(from)?,
            (TRAP_V1, body) => {
                let mut body = Reader(body);
                (0..V1_TRAP_FIELDS).try_for_each(|_| body.element().map(drop))?;
                Self::new(TRAP_V1, 0, body.bindings()?)
            }
            _ => return None,
        };
        pdu.fits_v1().then_some(pdu)
    }

    pub(crate) fn fits_v1(&self) -> bool {
        self.bindings.iter().all(|binding| !matches!(binding.value, Value::Counter64(_)))
    }

    /// Whether a command responder serves it.
    pub(crate) fn is_request(&self) -> bool {
        matches!(self.kind, GET | GET_NEXT | GET_BULK | SET)
    }

    /// Whether its sender waits for an answer (RFC 3411, section 2.8).
    pub(crate) fn is_confirmed(&self) -> bool {
        self.is_request() || self.kind == INFORM
    }

    pub(crate) fn encode(&self, out: &mut Writer) -> Option<()> {
        out.nested(self.kind, |out| {
            out.bindings(&self.bindings)?;
            [self.numbers[1], self.numbers[0], self.id].into_iter().for_each(|number| out.integer(number));
            Some(())
        })
    }
}

/// The message that a response will go in, by which its size is known to the byte before it is written.
pub(crate) struct Envelope {
    /// From the inside out, what each enclosing element holds beside the one within.
    pub(crate) layers: Vec<usize>,
    /// The largest message that the sender takes.
    pub(crate) max_size: usize,
}

impl Envelope {
    /// The size of the whole message, where the PDU's bindings take `bindings` bytes.
    pub(crate) fn size(&self, id: i32, numbers: [i32; 2], bindings: usize) -> usize {
        let fields: usize = [id, numbers[0], numbers[1]].into_iter().map(ber::integer_size).sum();
        let pdu = ber::framed(fields + ber::framed(bindings));
        self.layers.iter().fold(pdu, |inner, beside| ber::framed(inner + beside))
    }

    pub(crate) fn holds(&self, id: i32, numbers: [i32; 2], bindings: &[VarBind]) -> bool {
        self.size(id, numbers, bindings.iter().map(ber::size).sum()) <= self.max_size
    }
}

pub(crate) fn community_message(
    version: i32,
    community: &[u8],
    pdu: impl FnOnce(&mut Writer) -> Option<()>,
) -> Option<Vec<u8>> {
    Writer::message(|out| {
        pdu(out)?;
        out.octets(community);
        out.integer(version);
        Some(())
    })
}
