//! IGMP and MLD reports: which multicast groups a host joins or leaves.

use std::net::IpAddr;

use super::{Addresses, IGMP, Ip};
use crate::{array_at, u16_at};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Membership {
    pub group: IpAddr,
    /// `None` for any source.
    pub source: Option<IpAddr>,
    pub joins: bool,
}

impl Ip<'_> {
    /// Calls `change` for each group and source in a report of any version. Excluded sources are passed over.
    pub fn for_each_membership(&self, mut change: impl FnMut(Membership)) {
        let is_ipv4 = matches!(self.addresses, Addresses::V4(_));
        let igmp_type = self
            .payload
            .first()
            .copied()
            .filter(|_| is_ipv4 && self.protocol == IGMP && self.fragment_offset == 0);
        let width = if is_ipv4 { 4 } else { 16 };
        let address = |at| {
            if is_ipv4 {
                array_at::<4>(self.payload, at).map(IpAddr::from)
            } else {
                array_at::<16>(self.payload, at).map(IpAddr::from)
            }
        };
        let mut tell = |at, source, joins| {
            address(at)
                .filter(IpAddr::is_multicast)
                .into_iter()
                .for_each(|group| change(Membership { group, source, joins }));
        };
        match (igmp_type, self.icmpv6_type()) {
            (Some(kind @ (0x12 | 0x16 | 0x17)), _) => return tell(4, None, kind != 0x17),
            (_, Some(kind @ (131 | 132))) => return tell(8, None, kind == 131),
            (Some(0x22), _) | (_, Some(143)) => {}
            _ => return,
        }
        let mut record = 8;
        for _ in 0..u16_at(self.payload, 6).unwrap_or(0) {
            let Some([kind, extra_words, high, low]) = array_at(self.payload, record) else { return };
            let (group, count) = (record + 4, usize::from(u16::from_be_bytes([high, low])));
            // Types 2 and 4 exclude sources, so they want the rest; 3 changes to wanting only those that it lists.
            matches!(kind, 2..=4).then(|| tell(group, None, kind != 3));
            let sources = (1..=count).map_while(|place| address(group + place * width));
            sources
                .filter(|_| matches!(kind, 1 | 3 | 5 | 6))
                .for_each(|source| tell(group, Some(source), kind != 6));
            record = group + (1 + count) * width + 4 * usize::from(extra_words);
        }
    }
}

/// Whether a destination is anything but a multicast group that routers forward.
pub fn is_link_scoped(destination: IpAddr) -> bool {
    !destination.is_multicast()
        || match destination {
            IpAddr::V4(group) => matches!(group.octets(), [224, 0, 0, _]),
            IpAddr::V6(group) => group.octets()[1] & 15 <= 2,
        }
}
