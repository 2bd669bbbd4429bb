//! The link part: sessions and channels, the cable port's next hop, and the management frames that wait to go there or
//! to the MAC software.

mod bonding;
mod outgoing;
mod sessions;

use std::net::IpAddr;

use bonding::Bonding;
use outgoing::{Outgoing, Way};
use sessions::Sessions;
use sheath_dataplane::{Direction, DropReason, Millis, pipeline};
use sheath_wire::arp::Arp;
use sheath_wire::checksum::crc;
use sheath_wire::mac::{self, Kind};
use sheath_wire::management::{BPKM_RSP, Management};
use sheath_wire::packet::Neighbour;
use sheath_wire::takeover::Beacon;
use sheath_wire::{MacAddr, Sid, vlan};

use crate::SECOND;
use crate::channels::ServiceGroup;
use crate::config::DomainConfig;
use crate::services::Services;
use crate::status::PortState;

/// How often to ask for the next hop while there is no answer.
const RETRY: Millis = SECOND;
/// How long an answer is believed before asking again. It stays in use meanwhile.
const REFRESH: Millis = 60 * SECOND;
/// BPKM's code for one.
const KEY_REPLY: u8 = 8;

pub(super) struct Link {
    index: usize,
    if_index: u32,
    addresses: pipeline::Link,
    pub(super) sessions: Sessions,
    pub(super) bonding: Bonding,
    next_hop: Option<MacAddr>,
    ports: PortState,
    /// When those two last changed its condition.
    changed: Millis,
    /// When to ask for it. `None` if the configuration names the next hop.
    ask_at: Option<Millis>,
    outgoing: Outgoing,
    /// Addresses that the network port has yet to announce.
    unannounced: Vec<MacAddr>,
}

impl Link {
    pub(super) fn new(index: usize, config: &DomainConfig, services: &mut Services) -> Self {
        let mut link = Self {
            index,
            if_index: config.if_index,
            addresses: config.link,
            sessions: Sessions::new(index, ServiceGroup::of(&config.link), services),
            bonding: Bonding::new(index),
            next_hop: None,
            ports: PortState::default(),
            changed: 0,
            ask_at: None,
            outgoing: Outgoing::default(),
            unannounced: Vec::new(),
        };
        match config.remote_mac {
            Some(mac) => link.set_next_hop(services, mac),
            // At the first poll, by when the service group is known.
            None => link.ask_at = Some(services.now.millis),
        }
        link.sessions.publish(services, &[]);
        link
    }

    pub(super) fn addresses(&self) -> pipeline::Link {
        self.addresses
    }

    pub(super) fn next_hop(&self) -> Option<MacAddr> {
        self.next_hop
    }

    /// With the time at which its condition last changed.
    pub(super) fn ports(&self) -> (PortState, Millis) {
        (self.ports, self.changed)
    }

    pub(super) fn set_ports(&mut self, services: &mut Services, ports: PortState) {
        self.change(services, ports, self.next_hop);
    }

    /// Whether an address is one that a modem could have.
    pub(super) fn could_be_a_modem(&self, mac: MacAddr) -> bool {
        self.is_another_station(mac)
    }

    fn is_another_station(&self, mac: MacAddr) -> bool {
        mac.is_station() && mac != self.addresses.mac
    }

    /// How many frames wait to be sent.
    pub(super) fn waiting(&self) -> usize {
        self.outgoing.load()
    }

    /// How many frames found no room to wait.
    pub(super) fn unsent(&self) -> u64 {
        self.outgoing.unsent
    }

    pub(super) fn deadline(&self) -> Option<Millis> {
        self.ask_at
    }

    /// Takes a checked group.
    pub(super) fn set_group(&mut self, services: &mut Services, group: ServiceGroup, is_configured: bool) {
        self.bonding.rebuild_wheels(services, &group);
        self.sessions.replace(services, group, is_configured);
    }

    pub(super) fn ask_for_next_hop(&mut self, services: &mut Services) {
        let mac = self.addresses.mac;
        match self.sessions.group().ends {
            [IpAddr::V4(local), IpAddr::V4(remote)] => {
                self.resolve(services, &Arp::request(mac, local, remote).to_frame())
            }
            [IpAddr::V6(local), IpAddr::V6(remote)] => {
                self.resolve(services, &Neighbour::solicitation(mac, local, remote).to_frame(None))
            }
            _ => {}
        }
        self.ask_at = Some(services.now.millis + RETRY);
    }

    /// Tells the cable side that the domain's address is here, and the network side that `stations` are.
    pub(super) fn announce(&mut self, services: &mut Services, stations: Vec<MacAddr>) {
        let mac = self.addresses.mac;
        match self.sessions.group().ends[0] {
            IpAddr::V4(local) => self.resolve(services, &Arp::request(mac, local, local).to_frame()),
            IpAddr::V6(local) => self.resolve(services, &Neighbour::advertisement(mac, local).to_frame(None)),
        }
        self.unannounced = stations;
        // The first question may have been asked before anything could be heard.
        if self.next_hop.is_none() {
            self.ask_for_next_hop(services);
        }
    }

    pub(super) fn send_beacon(&self, services: &mut Services, beacon: Beacon) {
        self.resolve(services, &beacon.to_frame(self.addresses.mac));
    }

    pub(super) fn handle_arp(&mut self, services: &mut Services, arp: Arp) {
        if self.is_another_station(arp.sender_mac) {
            if !arp.is_reply && self.sessions.group().ends[0] == arp.target_ip {
                self.resolve(services, &arp.reply(self.addresses.mac).to_frame());
            }
            self.note_neighbour(services, arp.sender_ip.into(), arp.sender_mac);
        }
    }

    pub(super) fn handle_neighbour(&mut self, services: &mut Services, message: Neighbour) {
        if self.is_another_station(message.mac) {
            if !message.is_advertisement && self.sessions.group().ends[0] == message.target {
                // A node that asks from no address is about to take Sheath's, and every node is told.
                let asker = (!message.source.is_unspecified()).then_some((message.mac, message.source));
                self.resolve(
                    services,
                    &Neighbour::advertisement(self.addresses.mac, message.target).to_frame(asker),
                );
            }
            self.note_neighbour(services, message.sender().into(), message.mac);
        }
    }

    fn note_neighbour(&mut self, services: &mut Services, address: IpAddr, mac: MacAddr) {
        if address == self.sessions.group().ends[1] && self.ask_at.is_some() {
            if self.next_hop != Some(mac) {
                tracing::info!("domain {}: {address} is at {mac}", self.if_index);
            }
            self.set_next_hop(services, mac);
            self.ask_at = Some(services.now.millis + REFRESH);
        }
    }

    /// Sends a beacon, or a frame of ARP or neighbour discovery, on the cable port's VLAN.
    fn resolve(&self, services: &mut Services, frame: &[u8]) {
        let mut tagged = [&[0; vlan::TAG_LEN], frame].concat();
        let is_tagged = self.sessions.group().vlan.and_then(|id| vlan::push(&mut tagged, id)).is_some();
        services.tables.send_resolution(self.index, if is_tagged { &tagged } else { frame });
    }

    /// Queues a management message. It leaves at the next [`Self::flush`].
    pub(super) fn send(&mut self, destination: MacAddr, message_type: u8, body: &[u8]) {
        let source = self.addresses.mac;
        let frame = Management { destination, source, message_type, body }.to_frame();
        let is_renewal = message_type == BPKM_RSP && body.first() == Some(&KEY_REPLY);
        self.outgoing.push(if is_renewal { Way::Renewal } else { Way::Cable }, frame);
    }

    /// The same for a message that has its management header, and no CRC.
    pub(super) fn send_whole(&mut self, message: &[u8]) {
        let frame = mac::frame(Kind::Management, None, &[message, &crc(message)].concat());
        self.outgoing.push(Way::Cable, frame);
    }

    /// Queues a modem's message for the MAC software.
    pub(super) fn relay(&mut self, message: Vec<u8>) {
        self.outgoing.push(Way::MacSoftware, message);
    }

    pub(super) fn report_drop(
        &mut self,
        services: &mut Services,
        direction: Direction,
        modem: Option<Sid>,
        message: &[u8],
        reason: DropReason,
    ) {
        self.outgoing.unsent +=
            u64::from(!services.tables.report_drop(self.index, direction, modem, message, reason));
    }

    /// Returns whether anything went.
    pub(super) fn flush(&mut self, services: &mut Services) -> bool {
        while self
            .unannounced
            .pop_if(|&mut station| services.tables.announce_station(self.index, station))
            .is_some()
        {}
        self.outgoing.flush(self.index, services)
    }

    fn set_next_hop(&mut self, services: &mut Services, mac: MacAddr) {
        self.change(services, self.ports, Some(mac));
        services.tables.set_next_hop(self.index, mac);
    }

    fn change(&mut self, services: &mut Services, ports: PortState, next_hop: Option<MacAddr>) {
        if ports.condition(next_hop) != self.ports.condition(self.next_hop) {
            self.changed = services.now.millis;
        }
        (self.ports, self.next_hop) = (ports, next_hop);
    }
}
