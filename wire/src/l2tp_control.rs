//! L2TPv3 control messages over IP (RFC 3931), with the attributes that Remote PHY adds. They are only ever read.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use crate::{array_at, u16_at};

pub const SCCRQ: u16 = 1;
pub const SCCRP: u16 = 2;
pub const SCCCN: u16 = 3;
pub const STOP_CCN: u16 = 4;
pub const HELLO: u16 = 6;
pub const ICRQ: u16 = 10;
pub const ICRP: u16 = 11;
pub const ICCN: u16 = 12;
pub const CDN: u16 = 14;
pub const SLI: u16 = 16;
pub const ACK: u16 = 20;

const HEADER_LEN: usize = 12;
/// The control, length and sequence bits and the version, and what they must be.
const FLAGS: (u16, u16) = (0xc80f, 0xc803);
const AVP_HEADER_LEN: usize = 6;
const HIDDEN: u16 = 0x4000;
const CABLELABS: u16 = 4491;

/// Why bytes are not a control message.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    #[error("the message is cut short")]
    Truncated,
    #[error("the header is not that of an L2TPv3 control message")]
    BadHeader,
    #[error("an attribute has an impossible length")]
    BadLength,
    #[error("the first attribute is not a message type")]
    NoType,
}

/// What an AVP is: its vendor, and its type.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Attribute(pub u16, pub u16);

impl Attribute {
    pub const MESSAGE_TYPE: Self = Self(0, 0);
    pub const RESULT: Self = Self(0, 1);
    pub const HOST_NAME: Self = Self(0, 7);
    pub const VENDOR_NAME: Self = Self(0, 8);
    pub const RECEIVE_WINDOW: Self = Self(0, 10);
    pub const SERIAL_NUMBER: Self = Self(0, 15);
    pub const ROUTER_ID: Self = Self(0, 60);
    pub const CONNECTION_ID: Self = Self(0, 61);
    pub const PSEUDOWIRE_TYPES: Self = Self(0, 62);
    pub const LOCAL_SESSION: Self = Self(0, 63);
    pub const REMOTE_SESSION: Self = Self(0, 64);
    pub const REMOTE_END: Self = Self(0, 66);
    pub const PSEUDOWIRE_TYPE: Self = Self(0, 68);
    pub const SUBLAYER: Self = Self(0, 69);
    pub const SEQUENCING: Self = Self(0, 70);
    pub const CIRCUIT_STATUS: Self = Self(0, 71);
    pub const FLOWS_REQUESTED: Self = Self(CABLELABS, 2);
    pub const FLOWS_GRANTED: Self = Self(CABLELABS, 3);
    pub const CORE_MTU: Self = Self(CABLELABS, 4);
    pub const DEVICE_MTU: Self = Self(CABLELABS, 7);
    pub const MULTICAST_JOIN: Self = Self(CABLELABS, 11);
    pub const MULTICAST_LEAVE: Self = Self(CABLELABS, 12);
    pub const MULTICAST_CAPABILITY: Self = Self(CABLELABS, 13);
    pub const UPSTREAM_FLOWS: Self = Self(CABLELABS, 14);
    pub const SUBTYPES: Self = Self(CABLELABS, 15);
    pub const SUBTYPE: Self = Self(CABLELABS, 16);
    pub const SUBLAYER_SUBTYPE: Self = Self(CABLELABS, 17);
}

/// A message whose AVPs are all whole.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Message<'a> {
    /// The ID that the receiver chose, or 0 before it has.
    pub connection: u32,
    pub ns: u16,
    pub nr: u16,
    /// `None` for an empty message, which only acknowledges.
    pub kind: Option<u16>,
    avps: &'a [u8],
}

impl<'a> Message<'a> {
    /// Parses what follows the session ID of 0.
    pub fn parse(bytes: &'a [u8]) -> Result<Self, Error> {
        let header: &[u8; HEADER_LEN] = bytes.first_chunk().ok_or(Error::Truncated)?;
        let [flags, len, high, low, ns, nr] =
            std::array::from_fn(|word| u16::from_be_bytes([header[2 * word], header[2 * word + 1]]));
        if flags & FLAGS.0 != FLAGS.1 || usize::from(len) < HEADER_LEN {
            return Err(Error::BadHeader);
        }
        let avps = bytes.get(HEADER_LEN..len.into()).ok_or(Error::Truncated)?;
        let mut message =
            Self { connection: u32::from(high) << 16 | u32::from(low), ns, nr, kind: None, avps };
        if message.avps().map(|avp| AVP_HEADER_LEN + avp.value.len()).sum::<usize>() != avps.len() {
            return Err(Error::BadLength);
        }
        if let Some(first) = message.avps().next() {
            let is_type = first.attribute == Attribute::MESSAGE_TYPE && !first.is_hidden;
            message.kind = Some(first.short().filter(|_| is_type).ok_or(Error::NoType)?);
        }
        Ok(message)
    }

    pub fn avps(&self) -> impl Iterator<Item = Avp<'a>> + use<'a> {
        let mut rest = self.avps;
        std::iter::from_fn(move || {
            let flags = u16_at(rest, 0)?;
            let avp = rest.split_off(..usize::from(flags & 0x3ff))?;
            let attribute = Attribute(u16_at(avp, 2)?, u16_at(avp, 4)?);
            Some(Avp { attribute, is_hidden: flags & HIDDEN != 0, value: avp.get(AVP_HEADER_LEN..)? })
        })
    }

    /// The first such AVP that is not hidden.
    pub fn find(&self, attribute: Attribute) -> Option<Avp<'a>> {
        self.avps().find(|avp| avp.attribute == attribute && !avp.is_hidden)
    }
}

/// An attribute and its value. Each way of reading the value gives `None` if the length does not suit it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Avp<'a> {
    pub attribute: Attribute,
    /// The value is encrypted with a secret of the two ends.
    pub is_hidden: bool,
    pub value: &'a [u8],
}

/// An RF channel that a session carries.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Channel {
    pub port: u8,
    pub kind: u8,
    pub index: u8,
    /// What stands for it in the session's PSP entries.
    pub tag: u8,
}

impl<'a> Avp<'a> {
    pub fn short(&self) -> Option<u16> {
        self.value.try_into().ok().map(u16::from_be_bytes)
    }

    pub fn long(&self) -> Option<u32> {
        self.value.try_into().ok().map(u32::from_be_bytes)
    }

    pub fn shorts(&self) -> Option<Vec<u16>> {
        Some(whole(self.value)?.iter().map(|&pair| u16::from_be_bytes(pair)).collect())
    }

    /// Of a remote end ID. The older M-CMTS form, which is a TSID of two bytes, gives `None`.
    pub fn channels(&self) -> Option<Vec<Channel>> {
        let entries = whole(self.value.strip_prefix(&[0, 0])?)?;
        Some(entries.iter().map(|&[port, kind, index, tag]| Channel { port, kind, index, tag }).collect())
    }

    /// Each flow's ID, and its per-hop behaviour as a DSCP.
    pub fn flows(&self) -> Option<Vec<(u8, u8)>> {
        Some(whole(self.value)?.iter().map(|&[behaviour, id]| (id & 7, behaviour & 0x3f)).collect())
    }

    /// A result code, and perhaps an error code and some text.
    pub fn result(&self) -> Option<(u16, Option<u16>, &'a [u8])> {
        Some((u16_at(self.value, 0)?, u16_at(self.value, 2), self.value.get(4..).unwrap_or_default()))
    }

    /// The source and the group of a multicast join or leave. They are of the family of the connection.
    pub fn membership(&self, is_ipv4: bool) -> Option<[IpAddr; 2]> {
        let address = |offset| match is_ipv4 {
            true => array_at(self.value, offset).map(|bytes: [u8; 4]| Ipv4Addr::from(bytes).into()),
            false => array_at(self.value, offset).map(|bytes: [u8; 16]| Ipv6Addr::from(bytes).into()),
        };
        Some([address(2)?, address(18)?]).filter(|_| self.value.len() == 34)
    }
}

fn whole<const N: usize>(bytes: &[u8]) -> Option<&[[u8; N]]> {
    let (entries, rest) = bytes.as_chunks();
    rest.is_empty().then_some(entries)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn message(avps: &str) -> Vec<u8> {
        let avps = hex::decode(avps.replace(' ', "")).unwrap();
        [&[0xc8, 3, 0, 12 + avps.len() as u8, 1, 2, 3, 4, 0, 5, 0, 6], &avps[..]].concat()
    }

    #[test]
    fn a_request_for_a_session() {
        let mut bytes = message(
            "8008 0000 0000 000a  c00a 0000 003f ffffffff  800a 0000 003f 00000007 \
             8010 0000 0042 0000 00030500 01010009  800a 118b 0002 0400 ee01",
        );
        bytes.extend([0; 3]);
        let message = Message::parse(&bytes).unwrap();
        assert_eq!(
            (message.connection, message.ns, message.nr, message.kind),
            (0x0102_0304, 5, 6, Some(ICRQ))
        );
        let find = |attribute| message.find(attribute).unwrap();
        assert_eq!(
            (find(Attribute::LOCAL_SESSION).long(), find(Attribute::LOCAL_SESSION).short()),
            (Some(7), None)
        );
        let channels =
            [Channel { port: 0, kind: 3, index: 5, tag: 0 }, Channel { port: 1, kind: 1, index: 0, tag: 9 }];
        assert_eq!(find(Attribute::REMOTE_END).channels().unwrap(), channels);
        assert_eq!(find(Attribute::FLOWS_REQUESTED).flows().unwrap(), [(0, 4), (1, 46)]);
    }

    #[test]
    fn faults_are_named() {
        let kind = |bytes: &[u8]| Message::parse(bytes).map(|message| message.kind);
        assert_eq!(kind(&message("")), Ok(None));
        assert_eq!(kind(&message("8008 0000 0000 0006")[..19]), Err(Error::Truncated));
        assert_eq!(kind(&[&[0xc8, 2], &message("")[2..]].concat()), Err(Error::BadHeader));
        for avps in ["8000", "8005 0000 00", "8009 0000 0000 0006", "8008 0000 0000 0006 80"] {
            assert_eq!(kind(&message(avps)), Err(Error::BadLength), "{avps}");
        }
        for avps in ["8008 0000 000a 0006", "c008 0000 0000 0006", "8007 0000 0000 06"] {
            assert_eq!(kind(&message(avps)), Err(Error::NoType), "{avps}");
        }
    }
}
