//! What the workers tell the control thread of subscribers' DHCP.

use std::net::Ipv4Addr;

use ipnet::IpNet;
use sheath_wire::MacAddr;
use sheath_wire::lease::Grant;

use crate::modem_id::ModemId;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct LeaseNews {
    pub host: MacAddr,
    /// The modem that sent the request, by its ID and primary SID. `None` for an answer that nobody asked for.
    pub asker: Option<(ModemId, sheath_wire::Sid)>,
    pub step: Step,
    /// The position in the journal of grants up to which this is the last news.
    pub(crate) settles: Option<u64>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Step {
    /// The host asked from behind another modem than the one that has it.
    Visited,
    /// A server answered such a host, perhaps with no lease.
    Answered,
    Granted(Grant, Word),
    /// The host released or declined it.
    GivenUp(IpNet),
    /// A server refused the host's addresses of one family, or only `address`.
    Refused {
        is_ipv6: bool,
        address: Option<Ipv4Addr>,
        word: Word,
    },
}

/// Who a server's answer is for, and how far it can be believed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Word {
    /// Digests of the client's and the server's identifiers, where they are known.
    pub client: Option<u32>,
    pub server: Option<u32>,
    /// The client is the host itself, and not something that it relays or bridges for.
    pub is_direct: bool,
    /// No stranger can have sent it, or none who gains an address by it.
    pub may_take: bool,
    /// No stranger can have sent it without the host's help.
    pub may_shorten: bool,
}
