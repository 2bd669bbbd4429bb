//! ARP on the cable port.

use sheath_dataplane::Millis;
use sheath_wire::MacAddr;
use sheath_wire::arp::Arp;

use super::{Domain, Timer};
use crate::SECOND;
use crate::services::Services;

/// How often to ask while there is no answer.
const RETRY: Millis = SECOND;
/// How long an answer is believed before asking again. It stays in use meanwhile.
const REFRESH: Millis = 60 * SECOND;

/// Its address, and when that was first known.
#[derive(Default)]
pub(super) struct NextHop(pub(super) Option<MacAddr>, pub(super) Millis);

impl Domain {
    pub(super) fn start_next_hop(&mut self, services: &mut Services) {
        match self.config.remote_mac {
            Some(mac) => self.set_next_hop(services, mac),
            None => self.ask_for_next_hop(services),
        }
    }

    pub(super) fn ask_for_next_hop(&mut self, services: &mut Services) {
        let link = self.config.link;
        services.tables.send_arp(self.index, Arp::request(link.mac, link.local_ip, link.remote_ip));
        self.timers.set(Timer::Arp, services.now.millis + RETRY);
    }

    pub(super) fn handle_arp(&mut self, services: &mut Services, arp: Arp) {
        let link = self.config.link;
        if !arp.sender_mac.is_station() || arp.sender_mac == link.mac {
            return;
        }
        if !arp.is_reply && arp.target_ip == link.local_ip {
            services.tables.send_arp(self.index, arp.reply(link.mac));
        }
        if arp.sender_ip == link.remote_ip && self.config.remote_mac.is_none() {
            if self.next_hop.0 != Some(arp.sender_mac) {
                tracing::info!("domain {}: {} is at {}", self.config.if_index, arp.sender_ip, arp.sender_mac);
            }
            self.set_next_hop(services, arp.sender_mac);
            self.timers.set(Timer::Arp, services.now.millis + REFRESH);
        }
    }

    fn set_next_hop(&mut self, services: &mut Services, mac: MacAddr) {
        if self.next_hop.0.replace(mac).is_none() {
            self.next_hop.1 = services.now.millis;
        }
        services.tables.set_next_hop(self.index, mac);
    }
}
