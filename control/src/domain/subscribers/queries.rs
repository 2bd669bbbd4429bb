//! Asks the DHCP servers about a source that Sheath has no lease for, as after a cold start.

use std::net::IpAddr;

use rand::Rng;
use sheath_dataplane::Millis;
use sheath_wire::MacAddr;
use sheath_wire::lease::query::{self, Answer};

use super::Subscribers;
use super::leases::Offer;
use crate::SECOND;
use crate::domain::roster::Roster;
use crate::services::Services;

/// How long an answer may take. The host's next packet after that asks again.
const PATIENCE: Millis = 2 * SECOND;
/// How long an answer stands, if it left the address refused.
const MEMORY: Millis = 60 * SECOND;
/// The addresses of one modem that may be waiting or remembered, which bounds what a spoofer can make Sheath ask.
const MAX_ASKED: usize = 16;

pub(super) struct Query {
    modem: MacAddr,
    host: MacAddr,
    address: IpAddr,
}

impl Subscribers {
    pub(super) fn ask_about(
        &mut self,
        services: &mut Services,
        mac: MacAddr,
        host: MacAddr,
        address: IpAddr,
    ) {
        let now = services.now.millis;
        let servers =
            services.sources.query_servers.iter().filter(|asked| asked.server.is_ipv4() == address.is_ipv4());
        let (servers, Some(holdings)): (Vec<_>, _) =
            (servers.copied().collect(), self.holdings.get_mut(&mac))
        else {
            return;
        };
        holdings.asked.retain(|&(_, until)| until > now);
        let is_new =
            holdings.asked.len() < MAX_ASKED && holdings.asked.iter().all(|asked| asked.0 != address);
        if servers.is_empty() || !is_new || !services.may_query() {
            return;
        }
        holdings.asked.push((address, now + PATIENCE));
        while let Some(transaction) = self.query_timers.pop_due(now) {
            self.queries.remove(&transaction);
        }
        let transaction = services.rng.next_u32() >> if address.is_ipv4() { 0 } else { 8 };
        self.queries.insert(transaction, Query { modem: mac, host, address });
        self.query_timers.set(transaction, now + PATIENCE);
        for asked in servers {
            let message = query::by_address(address, (self.cmts, asked.source), transaction);
            message.into_iter().for_each(|message| services.send_query(asked.server, message));
        }
    }

    /// The query stays open, since another server may know better.
    pub(in crate::domain) fn handle_answer(
        &mut self,
        services: &mut Services,
        roster: &Roster,
        answer: &Answer,
    ) {
        let now = services.now.millis;
        let query = self
            .queries
            .get(&answer.transaction)
            .filter(|_| self.query_timers.due(answer.transaction) > Some(now));
        let Some(&Query { modem: mac, host, address }) = query else { return };
        let Some((modem, holdings)) =
            roster.modem(mac).filter(|modem| modem.in_service).zip(self.holdings.get_mut(&mac))
        else {
            return;
        };
        let grant =
            answer.leases.iter().find(|lease| lease.net.contains(&address) && lease.seconds != Some(0));
        holdings.asked.iter_mut().filter(|asked| asked.0 == address).for_each(|asked| asked.1 = now + MEMORY);
        let Some(&grant) = grant else { return };

        let is_its_peer = |peer| {
            peer == host.link_local()
                || holdings.row(IpAddr::V6(peer).into()).is_some_and(|row| row.host == Some(host))
        };
        let other_modem = answer.modem.filter(|&named| named != mac && roster.modem(named).is_some());
        let is_confirmed =
            answer.modem == Some(mac) || answer.hosts.contains(&host) || answer.peer.is_some_and(is_its_peer);
        // A DHCPv6 server may know a client by nothing that Sheath can see. Then the first to use the address has it.
        let is_anonymous =
            answer.hosts.is_empty() && answer.peer.is_none() && self.overlapping(grant.net).is_empty();
        if other_modem.is_none()
            && (is_confirmed || is_anonymous)
            && self.modem_of(host).is_none_or(|holder| holder == mac)
        {
            self.grant(services, &modem.device, Offer { is_direct: false, ..Offer::new(host, grant, now) });
            if let Some(holdings) =
                self.holdings.get_mut(&mac).filter(|holdings| holdings.row(grant.net).is_some())
            {
                holdings.asked.retain(|asked| !grant.net.contains(&asked.0));
            }
        } else {
            let owner = other_modem
                .or(answer.hosts.first().copied())
                .map_or("another client".into(), |owner| owner.to_string());
            services.warn(format_args!(
                "host {host} behind modem {mac} uses {address}, which the DHCP server has leased to {owner}"
            ));
        }
    }
}
