//! IP addresses of either family, and tests on them.

use std::net::IpAddr;

/// An address with a mask of the same family. It matches where the masked bits are equal.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct MaskedAddress {
    address: IpAddr,
    mask: IpAddr,
}

/// Why an address and a mask do not go together.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum MaskError {
    #[error("the address and its mask are of different families")]
    Families,
    #[error("an IPv4 mask must be contiguous from the left")]
    Holes,
}

impl MaskedAddress {
    pub fn new(address: IpAddr, mask: IpAddr) -> Result<Self, MaskError> {
        match mask {
            _ if address.is_ipv4() != mask.is_ipv4() => Err(MaskError::Families),
            IpAddr::V4(mask) if mask.to_bits().leading_ones() != mask.to_bits().count_ones() => {
                Err(MaskError::Holes)
            }
            _ => Ok(Self { address, mask }),
        }
    }

    pub fn address(&self) -> IpAddr {
        self.address
    }

    pub fn mask(&self) -> IpAddr {
        self.mask
    }

    #[inline]
    pub fn matches(&self, address: IpAddr) -> bool {
        let difference = address_bits(address) ^ address_bits(self.address);
        address.is_ipv4() == self.address.is_ipv4() && difference & address_bits(self.mask) == 0
    }
}

impl From<ipnet::IpNet> for MaskedAddress {
    fn from(net: ipnet::IpNet) -> Self {
        Self { address: net.addr(), mask: net.netmask() }
    }
}

/// An address as IPv6, with IPv4 mapped into it.
#[inline]
pub(crate) fn address_bits(address: IpAddr) -> u128 {
    match address {
        IpAddr::V4(address) => address.to_ipv6_mapped().to_bits(),
        IpAddr::V6(address) => address.to_bits(),
    }
}
