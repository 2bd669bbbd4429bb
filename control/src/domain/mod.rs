//! One MAC domain: it hands each message, event, timer and operation to the part that owns the state.

mod bpkm;
mod device;
mod judging;
mod link;
mod parts;
mod placing;
mod privacy;
mod reassembly;
mod registration;
mod regrouping;
mod report;
mod review;
mod roster;
mod saving;
mod signing;
mod subscribers;

use std::collections::{BTreeMap, BTreeSet};

use parts::Parts;
use privacy::Privacy;
use registration::Registrar;
use review::Review;
use roster::{Lapse, Roster};
use sheath_dataplane::{Direction, Event, Inbound, Millis};
use sheath_wire::lease::query::Answer;
use sheath_wire::management::{BPKM_REQ, Management, REG_REQ, REG_REQ_MP};
use sheath_wire::packet::Membership;
use sheath_wire::takeover::Beacon;
use sheath_wire::{MacAddr, Said};
use signing::Signer;

use crate::certs::Issuers;
use crate::channels::{Edit, GroupStatus, ServiceGroup};
use crate::config::{DomainConfig, EaePolicy, MulticastRow, PrivacyPolicy};
use crate::event::{Cause, Kind};
use crate::records::{Clock, Freshness, Record, Subject};
use crate::services::Services;
use crate::sources::SourceOverrides;
use crate::status::{
    AddressStatus, Condition, DomainCounters, DomainStatus, History, ModemStatus, PortState, State,
};
use crate::summary::ModemSummary;
use crate::tuning::Tuning;
use crate::{Error, Placement};

/// The most messages, events or timers of a domain in one poll, so that nothing else is starved.
const TURN: usize = 128;
/// Fewer for modems that have no keys, since each of their messages may cost an RSA operation.
const ADMISSION_TURN: usize = 64;
/// One second, in microseconds: that much of the admission rate may come at once.
const ADMISSION_BURST: u64 = 1_000_000;

pub(crate) struct Domain {
    /// Its place in the tables.
    index: usize,
    parts: Parts,
    registrar: Registrar,
    signer: Signer,
    review: Review,
    malformed_messages: u64,
    /// In microseconds: when the messages of modems that have no keys will have been paid for.
    admitted_until: u64,
}

/// Whose timer it is.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Owner {
    Privacy,
    Roster,
    Subscribers,
    Registrar,
    Signer,
    Link,
}

impl Domain {
    pub(crate) fn new(index: usize, config: DomainConfig, services: &mut Services) -> Self {
        let registrar = Registrar::new(config.answers_registration);
        Self {
            index,
            parts: Parts::new(index, config, services),
            registrar,
            signer: Signer::new(),
            review: Review::default(),
            malformed_messages: 0,
            admitted_until: 0,
        }
    }

    pub(crate) fn if_index(&self) -> u32 {
        self.parts.if_index
    }

    pub(crate) fn roster(&self) -> &Roster {
        &self.parts.roster
    }

    pub(crate) fn privacy(&self) -> &Privacy {
        &self.parts.privacy
    }

    pub(crate) fn policy_mut(&mut self) -> &mut PrivacyPolicy {
        &mut self.parts.privacy.policy
    }

    /// Does one turn of work. Returns whether there was any.
    pub(crate) fn poll(&mut self, services: &mut Services) -> bool {
        let mut busy = self.parts.apply_sightings(services);
        while let Some(path) = services.tables.take_begun(self.index) {
            let modem = self.parts.link.bonding.note_begun(path);
            self.parts.unsaved().extend(modem.map(Subject::Modem));
        }
        busy |= (0..TURN).take_while(|_| self.handle_timer(services)).count() > 0;
        busy |= self.review.advance(&mut self.parts, services);
        for _ in 0..TURN {
            let Some(news) = services.tables.take_lease_news(self.index) else { break };
            self.operate(services, |parts, services| parts.handle_lease_news(services, news));
            services.tables.finish_lease_news(self.index);
            busy = true;
        }
        for _ in 0..TURN {
            let Some(event) = services.tables.take_event(self.index) else { break };
            self.handle_event(services, event);
            busy = true;
        }
        // Requests wait in their bounded rings while the answers cannot be sent.
        for _ in self.parts.link.waiting()..TURN {
            let Some(inbound) = services.tables.take_keyed_message(self.index) else { break };
            self.handle_message(services, &inbound);
            busy = true;
        }
        for _ in self.parts.link.waiting()..TURN {
            let Some(message) = services.tables.take_unsigned_message(self.index) else { break };
            self.signer.send_down(&mut self.parts, services, &message);
            busy = true;
        }
        let now = services.now.millis * 1000;
        for _ in self.parts.link.waiting()..ADMISSION_TURN {
            let is_paid_for = self.admitted_until < now + ADMISSION_BURST;
            let Some(inbound) = is_paid_for.then(|| services.tables.take_message(self.index)).flatten()
            else {
                break;
            };
            let rate = self.parts.privacy.policy.admission_rate.max(1);
            self.admitted_until = self.admitted_until.max(now) + ADMISSION_BURST / u64::from(rate);
            self.handle_message(services, &inbound);
            busy = true;
        }
        self.parts.subscribers.publish_reserved(services);
        busy
    }

    /// Returns whether anything went.
    pub(crate) fn send_backlog(&mut self, services: &mut Services) -> bool {
        self.parts.link.flush(services)
    }

    pub(crate) fn announce(&mut self, services: &mut Services) {
        self.parts.link.announce(services, self.parts.subscribers.stations().collect());
    }

    pub(crate) fn send_beacon(&self, services: &mut Services, beacon: Beacon) {
        self.parts.link.send_beacon(services, beacon);
    }

    pub(crate) fn deadline(&self) -> Option<Millis> {
        self.next_timer().map(|(at, _)| at)
    }

    pub(crate) fn place_modem(&mut self, services: &mut Services, placement: Placement) -> Result<(), Error> {
        self.operate(services, |parts, services| placing::place(parts, services, placement))
    }

    /// The operator's removal, which also forgets any claims to the address.
    pub(crate) fn remove_modem(&mut self, services: &mut Services, mac: MacAddr) -> bool {
        self.operate(services, |parts, services| {
            let claims: Vec<_> = parts.roster.claims_to(mac).map(|claim| claim.device.sid()).collect();
            claims.into_iter().for_each(|sid| parts.drop_claim(services, sid, Cause::Operator));
            parts.uninstall(services, mac, Cause::Operator)
        })
    }

    pub(crate) fn set_ports(&mut self, services: &mut Services, ports: PortState) {
        self.parts.link.set_ports(services, ports);
    }

    pub(crate) fn condition(&self) -> Condition {
        self.parts.link.ports().0.condition(self.parts.link.next_hop())
    }

    pub(crate) fn group(&self) -> &ServiceGroup {
        self.parts.link.sessions.group()
    }

    /// The session ID by which the domain took its share of the cable device.
    pub(crate) fn port_key(&self) -> u32 {
        self.parts.link.addresses().uepi_id
    }

    pub(crate) fn edited_group(&self, edit: Edit) -> Result<ServiceGroup, Error> {
        Ok(self.parts.link.sessions.edited(edit)?)
    }

    /// The group with the last run's changes, if it made any.
    pub(crate) fn resumed_group(
        &self,
        records: &[Record<'_>],
    ) -> Option<Result<ServiceGroup, serde_json::Error>> {
        records.iter().find_map(|record| match record {
            Record::Sessions { if_index, json } if *if_index == self.if_index() => {
                Some(self.parts.link.sessions.resumed(json))
            }
            _ => None,
        })
    }

    /// Puts a group in force in the domain at `place`, and tells the workers of every domain on its cable device.
    pub(crate) fn regroup(
        domains: &mut [Self],
        place: usize,
        services: &mut Services,
        group: ServiceGroup,
        is_configured: bool,
    ) -> Result<(), Error> {
        domains
            .iter()
            .filter(|other| other.index != place)
            .try_for_each(|other| group.check_beside(other.group()))?;
        regrouping::check(&domains[place].parts, &group)?;
        let port = group.port;
        domains[place]
            .operate(services, |parts, services| regrouping::apply(parts, services, group, is_configured));
        let sharers = || {
            domains
                .iter()
                .filter(|domain| domain.index == place || port.is_some() && domain.group().port == port)
        };
        let keyed: Vec<_> = sharers().map(|domain| (domain.port_key(), domain.group())).collect();
        sharers().for_each(|domain| domain.parts.link.sessions.publish(services, &keyed));
        Ok(())
    }

    pub(crate) fn group_status(&self, services: &Services) -> GroupStatus {
        regrouping::describe(&self.parts, self.index, services)
    }

    pub(crate) fn apply_source_policy(&mut self, services: &mut Services) {
        self.operate(services, |parts, services| {
            parts.subscribers.apply_source_policy(services, &parts.roster)
        });
    }

    pub(crate) fn override_sources(&mut self, services: &mut Services, overrides: SourceOverrides) {
        if overrides != self.parts.subscribers.overrides {
            self.parts.subscribers.overrides = overrides;
            self.apply_source_policy(services);
        }
    }

    pub(crate) fn verifies_sources(&self, services: &Services) -> bool {
        self.parts.subscribers.verifies(services)
    }

    pub(crate) fn override_eae(&mut self, policy: Option<EaePolicy>) {
        self.parts.privacy.eae_override = policy;
    }

    pub(crate) fn handle_lease_answer(&mut self, services: &mut Services, answer: &Answer) {
        self.parts.apply_sightings(services);
        self.operate(services, |parts, services| {
            parts.subscribers.handle_answer(services, &parts.roster, answer)
        });
    }

    /// Returns false for a reset of a modem or SA that is not there.
    pub(crate) fn tune(&mut self, services: &mut Services, tuning: Tuning) -> bool {
        self.operate(services, |parts, services| {
            let Parts { privacy, subscribers, .. } = parts;
            match tuning {
                Tuning::AuthLifetime(mac, seconds) => privacy.set_auth_lifetime(mac, Some(seconds)),
                Tuning::TekLifetime(said, seconds) => privacy.set_tek_lifetime(said, seconds),
                Tuning::MaxAddresses(mac, limit) => subscribers.set_limit(mac, limit),
                Tuning::MaxIpv4(mac, limit) => subscribers.set_limits(mac, Some(limit), None),
                Tuning::MaxIpv6(mac, limit) => subscribers.set_limits(mac, None, Some(limit)),
                Tuning::Active(mac, active) => subscribers.edit_policy(mac, |policy| policy.active = active),
                Tuning::Learnable(mac, learnable) => {
                    subscribers.edit_policy(mac, |policy| policy.learnable = learnable)
                }
                Tuning::Group(mac, binding, group) => {
                    subscribers.edit_policy(mac, |policy| policy.groups.0[binding] = group)
                }
                Tuning::ResetAuthorization(mac, reset) => {
                    return privacy.reset_authorization(services, mac, reset);
                }
                Tuning::ResetTeks(said) => return privacy.reset_teks(services, said),
                Tuning::ResetHosts(mac) => {
                    parts.apply_sightings(services);
                    parts.subscribers.reset(services, mac);
                    return parts.roster.modem(mac).is_some();
                }
            }
            true
        })
    }

    /// Whether a whole map could be set. An error comes with the row at fault.
    pub(crate) fn check_multicast_map(&self, map: &BTreeMap<u64, MulticastRow>) -> Result<(), (u64, Error)> {
        Privacy::check_multicast_map(&self.parts.roster, &regrouping::with_sessions(map, self.group()))
    }

    pub(crate) fn set_multicast_map(&mut self, services: &mut Services, map: BTreeMap<u64, MulticastRow>) {
        let map = regrouping::with_sessions(&map, self.group());
        self.operate(services, |parts, services| {
            parts.privacy.set_multicast_map(services, &parts.roster, map)
        });
    }

    pub(crate) fn set_multicast_member(
        &mut self,
        services: &mut Services,
        said: Said,
        mac: MacAddr,
        allowed: bool,
    ) -> Result<(), Error> {
        self.operate(services, |parts, services| {
            parts.privacy.set_multicast_member(services, &parts.roster, said, mac, allowed)
        })
    }

    pub(crate) fn status(&self, services: &Services) -> DomainStatus {
        let Parts { roster, privacy, link, .. } = &self.parts;
        let [downstream, upstream] =
            Direction::BOTH.map(|direction| services.tables.totals(self.index, direction));
        let counters = DomainCounters {
            registrations: self.registrar.judged,
            refused_registrations: self.registrar.refused,
            claims: roster.claims_made(),
            malformed_messages: self.malformed_messages,
            unsent_messages: link.unsent(),
            ..privacy.counters()
        };
        let (ports, changed) = link.ports();
        DomainStatus {
            if_index: self.if_index(),
            link: link.addresses(),
            next_hop: link.next_hop(),
            ports,
            changed,
            counters,
            downstream,
            upstream,
        }
    }

    pub(crate) fn modem_status(&self, services: &Services, mac: MacAddr) -> Option<ModemStatus> {
        report::describe(&self.parts, self.parts.roster.modem(mac)?, services)
    }

    pub(crate) fn modem_summary(&self, services: &Services, mac: MacAddr) -> Option<ModemSummary> {
        report::summarize(&self.parts, self.parts.roster.modem(mac)?, services)
    }

    pub(crate) fn modem_addresses(&self, mac: MacAddr) -> Option<Vec<AddressStatus>> {
        Some(self.parts.subscribers.holdings(mac)?.address_statuses())
    }

    /// Only what privacy has noted.
    pub(crate) fn modem_history(&self, mac: MacAddr) -> Option<&History> {
        Some(&self.parts.privacy.account(mac)?.history)
    }

    pub(crate) fn modem_statuses(&self, services: &Services) -> impl Iterator<Item = ModemStatus> {
        self.parts.roster.modems().filter_map(|modem| report::describe(&self.parts, modem, services))
    }

    pub(crate) fn modem_states(&self) -> impl Iterator<Item = State> {
        let Parts { roster, privacy, .. } = &self.parts;
        roster.modems().filter_map(|modem| report::state(modem, privacy))
    }

    pub(crate) fn refused_certificates(&self) -> impl Iterator<Item = (MacAddr, &str)> {
        self.parts.roster.modems().filter_map(|modem| {
            let history = &self.parts.privacy.account(modem.device.mac)?.history;
            let fault = history.auth_reject.as_ref().filter(|_| history.validity.is_invalid())?;
            Some((modem.device.mac, fault.text.as_str()))
        })
    }

    /// Everything that the key state should hold.
    pub(crate) fn subjects(&self) -> impl Iterator<Item = Subject> {
        saving::subjects(&self.parts)
    }

    /// What has changed since the last call.
    pub(crate) fn take_unsaved(&mut self) -> BTreeSet<Subject> {
        std::mem::take(self.parts.unsaved())
    }

    /// `None` if there is nothing to keep.
    pub(crate) fn record(&self, subject: Subject, clock: Clock) -> Option<Record<'_>> {
        saving::record(&self.parts, subject, clock)
    }

    /// Returns how many modems came back.
    pub(crate) fn restore(
        &mut self,
        services: &mut Services,
        records: &[Record<'_>],
        issuers: &Issuers,
        reading: (Clock, Freshness),
    ) -> usize {
        self.operate(services, |parts, services| saving::restore(parts, services, records, issuers, reading));
        while self.handle_timer(services) {}
        self.parts.roster.modems().len()
    }

    /// Every change goes through here, so that none is left unpublished.
    fn operate<T>(
        &mut self,
        services: &mut Services,
        work: impl FnOnce(&mut Parts, &mut Services) -> T,
    ) -> T {
        let result = work(&mut self.parts, services);
        self.parts.settle(services);
        self.parts.subscribers.publish_reserved(services);
        result
    }

    fn next_timer(&self) -> Option<(Millis, Owner)> {
        let deadlines = [
            (self.parts.privacy.deadline(), Owner::Privacy),
            (self.parts.roster.deadline(), Owner::Roster),
            (self.parts.subscribers.deadline(), Owner::Subscribers),
            (self.registrar.reassembly.deadline(), Owner::Registrar),
            (self.signer.fragments.deadline(), Owner::Signer),
            (self.parts.link.deadline(), Owner::Link),
        ];
        deadlines.into_iter().filter_map(|(at, owner)| Some((at?, owner))).min()
    }

    /// Returns false if none is due.
    fn handle_timer(&mut self, services: &mut Services) -> bool {
        let now = services.now.millis;
        let Some((_, owner)) = self.next_timer().filter(|&(at, _)| at <= now) else { return false };
        let parts = &mut self.parts;
        match owner {
            Owner::Privacy => parts
                .privacy
                .handle_timer(services)
                .into_iter()
                .for_each(|mac| parts.leave_service(services, mac, Kind::Expired)),
            Owner::Roster => match parts.roster.pop_lapse(now) {
                Some(Lapse::Modem(mac)) => _ = parts.uninstall(services, mac, Cause::Lapsed),
                Some(Lapse::Claim(sid)) => parts.drop_claim(services, sid, Cause::Lapsed),
                Some(Lapse::Retirement(sid)) => parts.end_retirement(services, sid),
                None => {}
            },
            Owner::Subscribers => parts.subscribers.handle_timer(services, &parts.roster),
            Owner::Registrar => self.registrar.reassembly.forget_oldest(now),
            Owner::Signer => self.signer.fragments.forget_oldest(now),
            Owner::Link => parts.link.ask_for_next_hop(services),
        }
        parts.settle(services);
        true
    }

    fn handle_event(&mut self, services: &mut Services, event: Event) {
        self.operate(services, |parts, services| match event {
            Event::Arp(arp) => parts.link.handle_arp(services, arp),
            Event::Neighbour(message) => parts.link.handle_neighbour(services, message),
            Event::Membership { sid, host, change: Membership { group, source, joins, .. } } => {
                if let Some(device) = parts.roster.user_of(sid).map(|modem| &modem.device) {
                    let kind = || {
                        if joins {
                            Kind::Joined { host, group, source }
                        } else {
                            Kind::Left { host, group, source }
                        }
                    };
                    services.tell(parts.if_index, device.mac, &device.sids, kind);
                }
            }
            Event::UnknownKey { sid, said } => {
                if let Some(modem) = parts.roster.user_of(sid) {
                    parts.privacy.handle_unknown_key(services, &modem.device, said);
                }
            }
            Event::Refused { sid, host, address, reason } => {
                if let Some(modem) = parts.roster.user_of(sid) {
                    parts.subscribers.handle_refusal(services, modem, (host, address), reason);
                }
            }
            Event::Lease { host, net } => parts.handle_own_lease(host, net, false),
        });
    }

    fn handle_message(&mut self, services: &mut Services, inbound: &Inbound) {
        let parts = &mut self.parts;
        let management =
            Management::parse(&inbound.message).filter(|message| parts.link.could_be_a_modem(message.source));
        let outcome = management.and_then(|management| match management.message_type {
            BPKM_REQ => bpkm::handle(parts, services, management.source, inbound.sid, management.body),
            REG_REQ | REG_REQ_MP => self.registrar.handle(parts, services, inbound, &management),
            _ => {
                signing::send_up(parts, services, inbound, &management);
                Some(())
            }
        });
        self.malformed_messages += u64::from(outcome.is_none());
        parts.settle(services);
    }
}
