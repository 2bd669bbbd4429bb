//! A MAC domain's place on the cable port.

use std::net::Ipv4Addr;

use sheath_wire::MacAddr;
use sheath_wire::l2tp::Session;

/// A MAC domain's addresses and its first pair of pseudowires. [`crate::group::ServiceGroup`] can say more.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Link {
    /// The CMTS's address, in management messages and on the cable port.
    pub mac: MacAddr,
    pub local_ip: Ipv4Addr,
    pub remote_ip: Ipv4Addr,
    pub depi_id: u32,
    pub uepi_id: u32,
    /// The longest IP packet on the cable port.
    pub mtu: usize,
}

impl Link {
    pub fn downstream_session(&self) -> Session {
        Session { source: self.local_ip, destination: self.remote_ip, id: self.depi_id }
    }

    pub fn upstream_session(&self) -> Session {
        Session { source: self.remote_ip, destination: self.local_ip, id: self.uepi_id }
    }
}
