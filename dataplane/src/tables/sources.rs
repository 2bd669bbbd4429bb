//! What decides a source address, beyond the addresses that a modem holds.

use std::net::IpAddr;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;

use ipnet::IpNet;
use sheath_wire::MacAddr;

/// For one domain.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct SourceRules {
    /// Only provisioned, reserved, leased and link-local sources pass.
    pub verify: bool,
    /// Where DHCP answers may come from. A family with no entry has no limit.
    pub dhcp_servers: Vec<IpNet>,
    /// The most broadcast ARP requests and multicast neighbour solicitations a second, downstream.
    pub resolution_rate: Option<u32>,
}

impl SourceRules {
    /// Whether a server is on the list. `None` if its family has no list.
    pub(crate) fn lists(&self, server: IpAddr) -> Option<bool> {
        let family = self.dhcp_servers.iter().filter(|net| net.addr().is_ipv4() == server.is_ipv4());
        family.map(|net| net.contains(&server)).max()
    }
}

/// One modem's share.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Guard {
    /// Prefixes that it may use, and that count against no limit.
    pub reserved: Vec<IpNet>,
    /// Learned IPv6 addresses with their hosts. A silent one gives way to its host's next.
    pub replaceable: Vec<(MacAddr, IpAddr)>,
    /// An address limit of 0 stops IPv6 too, whatever the limit for IPv6 is.
    pub zero_stops_all: bool,
    /// Counts the frames that were dropped for a source that is not the modem's to use.
    pub discards: Arc<AtomicU64>,
}

/// All that is reserved in a domain, as ranges that are in order and do not overlap.
pub(super) struct Reserved(Vec<(IpAddr, IpAddr)>);

impl Reserved {
    pub(super) fn new(prefixes: impl Iterator<Item = IpNet>) -> Self {
        let mut ranges: Vec<_> = prefixes.map(|net| (net.network(), net.broadcast())).collect();
        ranges.sort_by(|one, other| one.0.cmp(&other.0).then(other.1.cmp(&one.1)));
        // Prefixes are nested or apart, and the widest of a nest is first.
        ranges.dedup_by(|inner, outer| inner.1 <= outer.1);
        Self(ranges)
    }

    pub(super) fn contains(&self, address: IpAddr) -> bool {
        let place = self.0.partition_point(|range| range.1 < address);
        self.0.get(place).is_some_and(|range| range.0 <= address)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::cipher::Kernel;
    use crate::tables::{Layout, create};

    #[test]
    fn each_domain_has_its_own_rules() {
        let (mut writer, mut readers) =
            create(Layout { domains: 2, workers: 1, max_hosts: 1, kernel: Kernel::best() }).unwrap();
        writer.set_source_rules(1, SourceRules { verify: true, ..SourceRules::default() });
        writer.set_source_rules(0, SourceRules::default());
        let verifies = |domain| {
            readers[0].with_view(domain, 0, |view| view.source_rules().is_some_and(|rules| rules.verify))
        };
        assert_eq!([0, 1].map(verifies), [false, true]);
    }
}
