//! The traffic keys of a security association, and the multicast groups that use one.

use std::net::IpAddr;

use sheath_wire::{KeySeq, Said, TrafficKey};

use super::ModemId;
use super::modem::address_bits;
use crate::Millis;
use crate::cipher::Schedule;

/// The two TEKs of one SA, older first. All that choosing between them reads is in the first cache line.
#[repr(C)]
pub struct Keys {
    /// The modem whose primary SA this is, or `None` for a multicast SA.
    pub(super) owner: Option<ModemId>,
    sequences: [KeySeq; 2],
    expiries: [Millis; 2],
    schedules: [Schedule; 2],
}

impl Keys {
    pub fn new(owner: Option<ModemId>, teks: [(KeySeq, Millis, &TrafficKey); 2]) -> Self {
        let (sequences, expiries) = (teks.map(|tek| tek.0), teks.map(|tek| tek.1));
        Self { owner, sequences, expiries, schedules: teks.map(|tek| Schedule::new(tek.2)) }
    }

    /// The older live key. Workers change over on time even if the control thread is late.
    #[inline]
    pub(crate) fn for_downstream(&self, now: Millis) -> Option<(KeySeq, &Schedule)> {
        let which = usize::from(now >= self.expiries[0]);
        (now < self.expiries[which]).then(|| (self.sequences[which], &self.schedules[which]))
    }

    #[inline]
    pub(crate) fn for_upstream(&self, sequence: KeySeq, now: Millis) -> Option<&Schedule> {
        let which = usize::from(sequence == self.sequences[1]);
        (sequence == self.sequences[which] && now < self.expiries[which]).then(|| &self.schedules[which])
    }
}

/// An address with a mask of the same family. It matches where the masked bits are equal.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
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

/// Which SA encrypts which multicast groups. The first match wins.
#[derive(Clone, Debug, Default)]
pub struct MulticastMap(pub Vec<(MaskedAddress, Said)>);

impl MulticastMap {
    pub fn find(&self, group: IpAddr) -> Option<Said> {
        self.0.iter().find(|(groups, _)| groups.matches(group)).map(|&(_, said)| said)
    }
}
