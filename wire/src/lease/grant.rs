//! An address or prefix with its lifetime, as either protocol writes it.

use std::net::{Ipv4Addr, Ipv6Addr};

use ipnet::{IpNet, Ipv6Net};

use crate::array_at;
use crate::options::v4_exact;

/// The lifetime that never ends.
pub const FOREVER: u32 = u32::MAX;

pub(super) const V4_LEASE_TIME: u16 = 51;
pub(super) const V6_IA_ADDRESS: u16 = 5;
const V6_IA_PREFIX: u16 = 26;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Grant {
    pub net: IpNet,
    /// 0 withdraws it. `None` if the server does not say, as in BOOTP.
    pub seconds: Option<u32>,
}

impl Grant {
    pub(super) fn v4(message: &[u8], address: [u8; 4]) -> Option<Self> {
        let seconds = v4_exact(message, V4_LEASE_TIME).map(u32::from_be_bytes);
        (address != [0; 4]).then(|| Self { net: IpNet::V4(Ipv4Addr::from(address).into()), seconds })
    }

    /// From an IA Address or IA Prefix option.
    pub(super) fn v6((code, value): (u16, &[u8])) -> Option<Self> {
        let (address_at, lifetimes_at, len) = match code {
            V6_IA_ADDRESS => (0, 16, 128),
            V6_IA_PREFIX => (9, 0, *value.get(8)?),
            _ => return None,
        };
        let net = Ipv6Net::new(Ipv6Addr::from(array_at(value, address_at)?), len).ok()?.trunc();
        let [preferred, valid] = [0, 4].map(|at| array_at(value, lifetimes_at + at).map(u32::from_be_bytes));
        // A client discards one that is preferred for longer than it is valid.
        let is_sound = len > 0 && (preferred? <= valid? || valid == Some(0));
        is_sound.then_some(Self { net: net.into(), seconds: valid })
    }
}
