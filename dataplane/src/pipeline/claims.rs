//! What an upstream frame says about its sender.

use std::net::IpAddr;

use sheath_wire::dhcp;
use sheath_wire::packet::{Addresses, Content, IGMP, NEIGHBOUR_ADVERTISEMENT};

#[derive(Default)]
pub(super) struct Claims {
    /// Its source, and the address that it advertises as its own.
    pub(super) addresses: [Option<IpAddr>; 2],
    /// A client's own request, as opposed to one that it relays.
    pub(super) dhcp: Option<dhcp::Request>,
    /// Whether its DHCP says that it is a modem of DOCSIS 3.0 or later.
    pub(super) is_docsis_3: bool,
    /// Whether it is of a kind that a host sends before it has an address.
    pub(super) may_be_unaddressed: bool,
    pub(super) finds_neighbour: bool,
}

impl Claims {
    pub(super) fn of(content: &Content<'_>) -> Self {
        let ip = match content {
            Content::Other => return Self::default(),
            Content::Arp(arp) => {
                return Self {
                    addresses: [Some(arp.sender_ip.into()), None],
                    may_be_unaddressed: true,
                    ..Self::default()
                };
            }
            Content::Ip(ip) => ip,
        };
        let dhcp = dhcp::Request::parse(ip);
        let joins = ip.protocol == IGMP && matches!(ip.addresses, Addresses::V4(_));
        Self {
            addresses: [Some(ip.source()), ip.advertised().filter(|&target| target != ip.source())],
            dhcp,
            is_docsis_3: dhcp
                .and_then(|_| dhcp::ClientMessage::parse(ip))
                .is_some_and(|message| message.is_docsis_3_or_later()),
            may_be_unaddressed: dhcp.is_some()
                || joins
                || ip.prepares_an_address() && ip.icmpv6_type() != Some(NEIGHBOUR_ADVERTISEMENT),
            finds_neighbour: ip.is_neighbour_discovery(),
        }
    }

    /// DHCP, the link-local neighbour discovery that DHCPv6 needs, and duplicate address detection.
    pub(super) fn passes_limits(&self) -> bool {
        self.dhcp.is_some()
            || self.finds_neighbour && self.addresses.iter().flatten().all(|&address| is_link_local(address))
            || self.may_be_unaddressed && self.addresses[0].is_some_and(|source| source.is_unspecified())
    }
}

pub(super) fn is_link_local(address: IpAddr) -> bool {
    matches!(address, IpAddr::V6(address) if address.is_unicast_link_local())
}
