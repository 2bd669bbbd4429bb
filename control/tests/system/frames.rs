//! DHCP, ARP and neighbour discovery frames, from the layouts in their RFCs.

use std::net::{Ipv4Addr, Ipv6Addr};

use sheath_wire::MacAddr;
use sheath_wire::arp::Arp;
use sheath_wire::packet::{ICMPV6, Transport};

use crate::harness::*;

pub(crate) const DISCOVER: u8 = 1;
pub(crate) const ACK: u8 = 5;
pub(crate) const RELEASE: u8 = 7;

pub(crate) fn octets(address: &str) -> [u8; 4] {
    address.parse::<Ipv4Addr>().unwrap().octets()
}

/// A DHCPv4 message.
#[derive(Clone)]
pub(crate) struct Dhcp {
    pub(crate) client: MacAddr,
    pub(crate) transaction: u32,
    pub(crate) ciaddr: [u8; 4],
    pub(crate) yiaddr: [u8; 4],
    pub(crate) options: Vec<u8>,
}

impl Dhcp {
    pub(crate) fn new(kind: u8, client: MacAddr) -> Self {
        Self { client, transaction: 0, ciaddr: [0; 4], yiaddr: [0; 4], options: vec![53, 1, kind] }
    }

    pub(crate) fn with(mut self, code: u8, value: &[u8]) -> Self {
        self.options.extend([&[code, value.len() as u8], value].concat());
        self
    }

    pub(crate) fn bytes(&self, operation: u8) -> Vec<u8> {
        let (transaction, cookie) = (self.transaction.to_be_bytes(), [99, 130, 83, 99]);
        let addresses = [self.ciaddr, self.yiaddr, [0; 4], [0; 4]].concat();
        [
            &[operation, 1, 6, 0][..],
            &transaction,
            &[0; 4],
            &addresses,
            &self.client.0,
            &[0; 202],
            &cookie,
            &self.options,
        ]
        .concat()
    }

    pub(crate) fn up(&self, source: &str) -> Vec<u8> {
        from_host(self.client, source, Transport::Udp(68, 67), &self.bytes(1))
    }

    pub(crate) fn down(&self, destination: &str) -> Vec<u8> {
        to_host(self.client, destination, Transport::Udp(67, 68), &self.bytes(2))
    }
}

pub(crate) fn discover(mac: MacAddr, vendor_class: &str) -> Vec<u8> {
    Dhcp::new(DISCOVER, mac).with(60, vendor_class.as_bytes()).up("0.0.0.0")
}

pub(crate) fn ack(mac: MacAddr, lease: &str, sent_to: &str) -> Vec<u8> {
    Dhcp { yiaddr: octets(lease), ..Dhcp::new(ACK, mac) }.down(sent_to)
}

pub(crate) fn udp(number: u16, ip: &str) -> Vec<u8> {
    from_host(host(number), ip, UDP, b"x")
}

pub(crate) fn neighbour(number: u16, source: &str, kind: u8, target: &str) -> Vec<u8> {
    let target = target.parse::<Ipv6Addr>().unwrap().octets();
    from_host(
        host(number),
        source,
        Transport::Raw(ICMPV6),
        &[&[kind, 0, 0, 0, 0, 0, 0, 0][..], &target].concat(),
    )
}

pub(crate) fn arp(number: u16, ip: &str) -> Vec<u8> {
    Arp::request(host(number), ip.parse().unwrap(), [10, 0, 0, 254].into()).to_frame().into()
}

/// The same frame from another MAC address.
pub(crate) fn sent_by(source: MacAddr, mut frame: Vec<u8>) -> Vec<u8> {
    frame[6..12].copy_from_slice(&source.0);
    frame
}
