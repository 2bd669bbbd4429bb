//! What DHCP and DHCPv6 reveal about a host: its type from a request, its addresses from an acknowledgement.

use std::net::{Ipv4Addr, Ipv6Addr};

use ipnet::{IpNet, Ipv6Net};
use serde::{Deserialize, Serialize};

use crate::options::*;
use crate::packet::{Addresses, Ip};
use crate::{MacAddr, array_at};

const V4_VENDOR_OPTIONS: u16 = 43;
const V4_VENDOR_CLASS: u16 = 60;
const V4_ACK: u8 = 5;
const V6_REPLY: u8 = 7;
const V6_IA_NA: u16 = 3;
const V6_IA_ADDRESS: u16 = 5;
const V6_VENDOR_CLASS: u16 = 16;
const V6_VENDOR_OPTIONS: u16 = 17;
const V6_IA_PD: u16 = 25;
const V6_IA_PREFIX: u16 = 26;
/// The sub-option of CableLabs' vendor options that names the device.
const DEVICE_TYPE: u16 = 2;

/// How a device type or vendor class starts, for each type but the default.
const NAMES: [(&str, HostType); 11] = [
    ("EMTA", HostType::Mta),
    ("EDVA", HostType::Mta),
    ("pktc", HostType::Mta),
    ("EPS", HostType::Ps),
    ("SPS", HostType::Ps),
    ("EROUTER", HostType::Ps),
    ("CableHome", HostType::Ps),
    ("ESTB", HostType::Stb),
    ("CARD", HostType::Stb),
    ("OpenCable", HostType::Stb),
    ("DSG", HostType::Stb),
];

/// The kind of device behind a modem, which chooses its filter groups.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum HostType {
    #[default]
    Cpe,
    Ps,
    Mta,
    Stb,
}

impl HostType {
    pub const ALL: [Self; 4] = [Self::Cpe, Self::Ps, Self::Mta, Self::Stb];

    fn named(text: &[u8]) -> Option<Self> {
        let starts =
            |name: &str| text.get(..name.len()).is_some_and(|t| t.eq_ignore_ascii_case(name.as_bytes()));
        NAMES.iter().find(|(name, _)| starts(name)).map(|&(_, host_type)| host_type)
    }
}

/// A message from a client to a server.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Request {
    /// The type that the client declares, if it declares one.
    pub host_type: Option<HostType>,
}

impl Request {
    /// Returns `None` unless the packet has the destination port and the form of a client's message.
    #[inline]
    pub fn parse(ip: &Ip<'_>) -> Option<Self> {
        match ip.addresses {
            Addresses::V4(_) => Self::parse_v4(ip.udp_to(67)?),
            Addresses::V6(_) => Self::parse_v6(ip.udp_to(547)?),
        }
    }

    fn parse_v4(message: &[u8]) -> Option<Self> {
        let options = v4_options(message).filter(|_| message[0] == 1)?;
        let device = find(short_options(options), V4_VENDOR_OPTIONS)
            .and_then(|vendor| find(short_options(vendor), DEVICE_TYPE));
        Some(Self::declaring(device, find(short_options(options), V4_VENDOR_CLASS)))
    }

    fn parse_v6(message: &[u8]) -> Option<Self> {
        // Solicit, Request, Confirm, Renew, Rebind, Release, Decline and Information-request.
        let [1 | 3..=6 | 8 | 9 | 11, _, _, _, options @ ..] = message else { return None };
        let device =
            cablelabs(options, V6_VENDOR_OPTIONS).and_then(|vendor| find(long_options(vendor), DEVICE_TYPE));
        Some(Self::declaring(device, cablelabs(options, V6_VENDOR_CLASS).and_then(|class| class.get(2..))))
    }

    fn declaring(device_type: Option<&[u8]>, vendor_class: Option<&[u8]>) -> Self {
        Self { host_type: device_type.and_then(HostType::named).or(vendor_class.and_then(HostType::named)) }
    }
}

/// What a client's message says of its exchange and of the client's make.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct ClientMessage<'a> {
    pub transaction: u32,
    /// A release, a decline, or a DHCPv4 message of no clear type.
    pub gives_up_a_lease: bool,
    /// The client's address, which only DHCPv4 states.
    pub hardware: Option<MacAddr>,
    vendor_class: Option<&'a [u8]>,
}

impl<'a> ClientMessage<'a> {
    /// Returns `None` for the same packets as [`Request::parse`].
    pub fn parse(ip: &Ip<'a>) -> Option<Self> {
        Request::parse(ip)?;
        let message = ip.payload.get(8..)?;
        Some(match ip.addresses {
            Addresses::V4(_) => {
                let options = v4_options(message)?;
                // A server may look for the type in places that this does not, so only a plain request counts as one.
                let mut types = short_options(options).filter(|option| option.0 == V4_MESSAGE_TYPE);
                let asks = matches!((types.next(), types.next()), (Some((_, [1 | 3 | 8])), None));
                Self {
                    transaction: u32::from_be_bytes(array_at(message, 4)?),
                    gives_up_a_lease: !asks,
                    hardware: MacAddr::at(message, 28),
                    vendor_class: find(short_options(options), V4_VENDOR_CLASS),
                }
            }
            Addresses::V6(_) => Self {
                transaction: v6_transaction(message)?,
                gives_up_a_lease: matches!(message.first()?, 8 | 9),
                hardware: None,
                vendor_class: cablelabs(message.get(4..)?, V6_VENDOR_CLASS).and_then(|class| class.get(2..)),
            },
        })
    }

    /// Whether its vendor class starts like `docsis3.0`, or names a later version.
    pub fn is_docsis_3_or_later(&self) -> bool {
        let class = self.vendor_class.and_then(|class| class.split_at_checked(6));
        class.is_some_and(|(name, version)| {
            name.eq_ignore_ascii_case(b"docsis") && matches!(version.trim_ascii_start(), [b'3'..=b'9', ..])
        })
    }
}

/// A message from a server or relay to a client.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Reply<'a> {
    V4(&'a [u8]),
    V6(&'a [u8]),
}

impl<'a> Reply<'a> {
    #[inline]
    pub fn parse(ip: &Ip<'a>) -> Option<Self> {
        match ip.addresses {
            Addresses::V4(_) => ip.udp_to(68).map(Self::V4),
            Addresses::V6(_) => ip.udp_to(546).map(Self::V6),
        }
    }

    /// The client's address, which only DHCPv4 states.
    pub fn client(&self) -> Option<MacAddr> {
        match self {
            Self::V4(message) => MacAddr::at(message, 28),
            Self::V6(_) => None,
        }
    }

    /// That of the request which it answers.
    pub fn transaction(&self) -> Option<u32> {
        match self {
            Self::V4(message) => array_at(message, 4).map(u32::from_be_bytes),
            Self::V6(message) => v6_transaction(message),
        }
    }

    #[cold]
    pub fn confirms_lease(&self) -> bool {
        let mut found = false;
        self.for_each_lease(|_| found = true);
        found
    }

    /// Calls `lease` with each address or delegated prefix that the message confirms.
    pub fn for_each_lease(&self, mut lease: impl FnMut(IpNet)) {
        match *self {
            Self::V4(message) => v4_lease(message).into_iter().for_each(|ip| lease(IpNet::V4(ip.into()))),
            Self::V6([V6_REPLY, _, _, _, options @ ..]) => long_options(options)
                .filter(|(code, _)| matches!(*code, V6_IA_NA | V6_IA_PD))
                .flat_map(|(_, association)| long_options(association.get(12..).unwrap_or_default()))
                .filter_map(v6_lease)
                .for_each(|net| lease(net.into())),
            Self::V6(_) => {}
        }
    }
}

fn v6_transaction(message: &[u8]) -> Option<u32> {
    array_at(message, 0).map(|word| u32::from_be_bytes(word) & 0xff_ffff)
}

fn v4_lease(message: &[u8]) -> Option<Ipv4Addr> {
    let is_ack = find(short_options(v4_options(message)?), V4_MESSAGE_TYPE)? == [V4_ACK] && message[0] == 2;
    array_at(message, 16).map(Ipv4Addr::from).filter(|address| is_ack && !address.is_unspecified())
}

fn v6_lease((code, value): (u16, &[u8])) -> Option<Ipv6Net> {
    let (address_at, valid_lifetime_at, len) = match code {
        V6_IA_ADDRESS => (0, 20, 128),
        V6_IA_PREFIX => (9, 4, *value.get(8)?),
        _ => return None,
    };
    let net = Ipv6Net::new(Ipv6Addr::from(array_at(value, address_at)?), len).ok()?;
    (array_at(value, valid_lifetime_at)? != [0; 4] && len > 0).then(|| net.trunc())
}

#[cfg(test)]
mod tests {
    use super::*;

    fn v4(operation: u8, options: &[u8]) -> Vec<u8> {
        let mut message = vec![0; V4_COOKIE_AT];
        message[0] = operation;
        message[16..20].copy_from_slice(&[10, 0, 0, 7]);
        [&message, &V4_COOKIE[..], options].concat()
    }

    fn leases(reply: Reply<'_>) -> Vec<String> {
        let mut found = Vec::new();
        reply.for_each_lease(|lease| found.push(lease.to_string()));
        found
    }

    #[test]
    fn host_types() {
        let cases: [(&[u8], _); 5] = [
            (b"\x3c\x0apktc1.5:05", Some(HostType::Mta)),
            (b"\x00\x3c\x0aeRouter1.0", Some(HostType::Ps)),
            (b"\x3c\x04MSFT\x2b\x06\x02\x04ESTB", Some(HostType::Stb)),
            (b"\x3c\x08MSFT 5.0", None),
            (b"\xff\x3c\x04pktc", None),
        ];
        for (options, host_type) in cases {
            assert_eq!(Request::parse_v4(&v4(1, options)), Some(Request { host_type }));
        }
        let solicit = b"\x01abc\x00\x11\x00\x0c\x00\x00\x11\x8b\x00\x02\x00\x04EDVA";
        assert_eq!(Request::parse_v6(solicit), Some(Request { host_type: Some(HostType::Mta) }));
        assert_eq!(Request::parse_v4(&[1; 300]), None);
    }

    #[test]
    fn only_acknowledgements_confirm_a_lease() {
        assert_eq!(leases(Reply::V4(&v4(2, &[53, 1, 5]))), ["10.0.0.7/32"]);
        assert!(leases(Reply::V4(&v4(2, &[53, 1, 2]))).is_empty());
        let address = "0005001820010db80000000000000000000000070000000100000002";
        let prefix = "001a001900000001000000023820010db8000100000000000000000000";
        let zeros = "00".repeat(12);
        let reply = hex::decode(format!("0700000100030028{zeros}{address}00190029{zeros}{prefix}")).unwrap();
        assert_eq!(leases(Reply::V6(&reply)), ["2001:db8::7/128", "2001:db8:1::/56"]);
    }
}
