//! How the operator wants subscribers' source addresses checked.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::sync::Arc;

use ipnet::IpNet;
pub use sheath_dataplane::tables::SourceRules;

/// The same in every domain, except where SNMP changes it. A change reaches registered modems at once.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct SourcePolicy {
    pub rules: SourceRules,
    /// The prefixes that each name in TLV 43.7.1 stands for.
    pub groups: BTreeMap<String, Vec<IpNet>>,
    /// The seconds for which a host must have been silent behind one modem before it can move to another.
    pub move_after: u32,
    /// The servers to ask who has an unknown address, each with the address of Sheath's own that it answers to.
    pub query_servers: Vec<QueryServer>,
    /// The most addresses to ask about in a second.
    pub query_rate: u32,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct QueryServer {
    pub server: IpAddr,
    pub source: IpAddr,
}

impl Default for SourcePolicy {
    fn default() -> Self {
        let (rules, groups, query_servers) = Default::default();
        Self { rules, groups, move_after: 20, query_servers, query_rate: 500 }
    }
}

/// What SNMP has changed of the policy, for one domain.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct SourceOverrides {
    pub(crate) verify: Option<bool>,
    pub(crate) groups: Option<Arc<BTreeMap<String, Vec<IpNet>>>>,
    /// TLV 43.7 has no effect.
    pub(crate) ignores_reservations: bool,
}
