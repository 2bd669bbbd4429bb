//! DHCP, ARP and neighbour discovery frames, from the layouts in their RFCs.

use std::net::{Ipv4Addr, Ipv6Addr};

use sheath_wire::MacAddr;
use sheath_wire::arp::Arp;
use sheath_wire::packet::{Datagram, ICMPV6, Transport};

use crate::harness::*;

pub(crate) const DISCOVER: u8 = 1;
pub(crate) const REQUEST: u8 = 3;
pub(crate) const DECLINE: u8 = 4;
pub(crate) const ACK: u8 = 5;
pub(crate) const NAK: u8 = 6;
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

/// A DHCPv6 option.
pub(crate) fn option(code: u16, value: &[u8]) -> Vec<u8> {
    [&code.to_be_bytes(), &(value.len() as u16).to_be_bytes(), value].concat()
}

/// An IA Address or IA Prefix option.
pub(crate) fn lease_option(net: &str, seconds: u32) -> Vec<u8> {
    let lifetimes = [seconds / 2, seconds].map(u32::to_be_bytes).concat();
    match net.parse::<ipnet::Ipv6Net>() {
        Ok(net) => option(26, &[&lifetimes[..], &[net.prefix_len()], &net.addr().octets()].concat()),
        Err(_) => option(5, &[&net.parse::<Ipv6Addr>().unwrap().octets()[..], &lifetimes].concat()),
    }
}

/// A DHCPv6 message with an IA_NA for each address and an IA_PD for each prefix.
pub(crate) fn dhcpv6(kind: u8, transaction: u8, leases: &[(&str, u32)]) -> Vec<u8> {
    let association = |&(net, seconds): &(&str, u32)| {
        option(if net.contains('/') { 25 } else { 3 }, &[vec![0; 12], lease_option(net, seconds)].concat())
    };
    [kind, 0, 0, transaction].into_iter().chain(leases.iter().flat_map(association)).collect()
}

pub(crate) fn link_local(number: u16) -> String {
    host(number).link_local().to_string()
}

pub(crate) fn up_v6(number: u16, message: &[u8]) -> Vec<u8> {
    let (source, servers) =
        ((host(number), host(number).link_local().into()), "33:33:00:01:00:02".parse().unwrap());
    let destination = (servers, "ff02::1:2".parse().unwrap());
    Datagram { source, destination, tos: 0, transport: Transport::Udp(546, 547) }.to_frame(message)
}

pub(crate) fn down_v6(number: u16, message: &[u8]) -> Vec<u8> {
    to_host(host(number), &link_local(number), Transport::Udp(547, 546), message)
}

pub(crate) fn request(number: u16, address: &str) -> Dhcp {
    Dhcp { transaction: number.into(), ..Dhcp::new(REQUEST, host(number)).with(50, &octets(address)) }
}

/// The DHCPACK to [`request`].
pub(crate) fn grant(number: u16, address: &str, seconds: u32) -> Dhcp {
    let ack = Dhcp::new(ACK, host(number)).with(51, &seconds.to_be_bytes());
    Dhcp { transaction: number.into(), yiaddr: octets(address), ..ack }
}

impl Lab {
    /// A host behind a modem asks for an address or prefix of either family, and a server grants it.
    pub(crate) fn lease(&mut self, modem: usize, number: u16, net: &str, seconds: u32) {
        let (question, answer) = match net.contains(':') {
            true => (up_v6(number, &dhcpv6(3, 1, &[])), down_v6(number, &dhcpv6(7, 1, &[(net, seconds)]))),
            false => (request(number, net).up("0.0.0.0"), grant(number, net, seconds).down(net)),
        };
        self.up(modem, &question).unwrap();
        self.to_hosts.clear();
        self.inject_downstream(std::slice::from_ref(&answer));
        self.settle();
        assert!(
            self.to_hosts
                .iter()
                .any(|arrival| arrival.modem == modem && arrival.frame == answer && arrival.encrypted)
        );
    }

    /// A modem's addresses and prefixes, other than link-local ones.
    pub(crate) fn routable(&self, modem: usize) -> Vec<String> {
        self.addresses(modem).into_iter().filter(|address| !address.starts_with("fe80")).collect()
    }

    pub(crate) fn seconds_left(&self, modem: usize) -> Vec<u64> {
        self.status(modem).seconds_left.into_values().collect()
    }
}
