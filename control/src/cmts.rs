//! The control plane's one owner, and every operation on it.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::path::Path;
use std::sync::{Arc, Weak};

use rand::CryptoRng;
use sheath_dataplane::Millis;
use sheath_dataplane::classifier::{RuleIndex, Rules};
use sheath_dataplane::tables::Writer;
use sheath_dataplane::tap::Tap;
use sheath_wire::lease::query::Answer;
use sheath_wire::{GroupId, MacAddr, Said};

use crate::certs::{Trust, TrustStore, date};
use crate::change::Change;
use crate::channels::{Edit, GroupStatus, ServiceGroup};
use crate::config::{Admission, Config, MulticastRow};
use crate::domain::Domain;
use crate::event::Event;
use crate::filters::Filters;
use crate::notice::Notice;
use crate::restart::{Keeper, KeyStateStatus, REFILL, Run};
use crate::revocation::{self, Fetch, Fetched};
use crate::services::Services;
use crate::sharing::Unshared;
use crate::sources::SourcePolicy;
use crate::status::{AssociationStatus, AuthorityStatus, DomainStatus, ModemStatus, PortState, State};
use crate::tuning::Tuning;
use crate::{AuthReset, Error, NewModem, Now, Placement, SECOND};

const DAY: i64 = 86_400;
/// A CA is warned of from this many days before it expires.
const WARNING_DAYS: i64 = 90;
/// The first check waits for modems to come online, so that it can count them.
const FIRST_EXPIRY_CHECK: Millis = 60 * SECOND;
const EXPIRY_CHECK_INTERVAL: Millis = DAY as Millis * SECOND;

/// All control state. Call [`Self::poll`] whenever the workers may have queued something, and by
/// [`Self::deadline`] at the latest. Operations take effect at the time of the last poll.
pub struct Cmts {
    pub(crate) services: Services,
    pub(crate) domains: Vec<Domain>,
    filters: Filters,
    next_expiry_check: Millis,
    tap: Weak<Tap>,
    pub(crate) keeper: Option<Keeper>,
    /// `None` outside a cluster.
    pub(crate) unshared: Option<Unshared>,
}

impl Cmts {
    /// `tables` must have as many domains as `config`.
    pub fn new(
        config: Config,
        trust: TrustStore,
        tables: Writer,
        rng: impl CryptoRng + Send + 'static,
        now: Now,
    ) -> Self {
        let Config { domains, shared_secret, subscribers } = config;
        let (rng, log) = (Box::new(rng), Default::default());
        let mut services = Services {
            tables,
            trust,
            rng,
            shared_secret,
            subscribers,
            now,
            log,
            directory: Default::default(),
            revocation: Default::default(),
            notices: Default::default(),
            admission: Admission::default(),
            sources: SourcePolicy::default(),
            queries: Default::default(),
            events: None,
            progress: Default::default(),
        };
        let domains = domains
            .into_iter()
            .enumerate()
            .map(|(index, domain)| Domain::new(index, domain, &mut services))
            .collect();
        Self {
            services,
            domains,
            filters: Filters::default(),
            next_expiry_check: now.millis + FIRST_EXPIRY_CHECK,
            tap: Weak::new(),
            keeper: None,
            unshared: None,
        }
    }

    /// Does a bounded turn of work. If it returns true, there may be more.
    pub fn poll(&mut self, now: Now) -> bool {
        self.services.now = now;
        self.services.revocation.poll(&mut self.services.trust, now);
        let busy = self.domains.iter_mut().fold(false, |busy, domain| domain.poll(&mut self.services) | busy);
        // Saved first, so that no modem is given a key that a restart would forget.
        self.save_and_refill(REFILL);
        let busy =
            self.domains.iter_mut().fold(busy, |busy, domain| domain.send_backlog(&mut self.services) | busy);
        if now.millis >= self.next_expiry_check {
            self.next_expiry_check = now.millis + EXPIRY_CHECK_INTERVAL;
            self.expiry_warnings().iter().for_each(|warning| tracing::warn!("{warning}"));
        }
        self.services.tables.reclaim();
        busy
    }

    /// Saves the last change, and says whether every worker has finished with the tables as they were before it.
    pub fn is_settled(&mut self) -> bool {
        self.save();
        self.services.tables.reclaim() == 0
    }

    /// When the next timer is due.
    pub fn deadline(&self) -> Millis {
        let timers =
            self.domains.iter().filter_map(Domain::deadline).chain(self.services.revocation.deadline());
        timers.fold(self.next_expiry_check, Millis::min)
    }

    /// Adds a modem, or changes or replaces the one with its address.
    pub fn add_modem(&mut self, if_index: u32, modem: NewModem) -> Result<(), Error> {
        self.place_modem(if_index, modem.into())
    }

    /// Says that a device has ranged or registered, or changes its SIDs. See `docs/control-socket.md`.
    pub fn place_modem(&mut self, if_index: u32, placement: Placement) -> Result<(), Error> {
        self.in_domain(if_index, |domain, services| domain.place_modem(services, placement))
    }

    /// Gives a domain the channels and sessions of its configuration. Call it before [`Self::resume`].
    pub fn set_service_group(&mut self, if_index: u32, group: ServiceGroup) -> Result<(), Error> {
        let place = self.place_of(if_index)?;
        Domain::regroup(&mut self.domains, place, &mut self.services, group, true)
    }

    /// Adds, changes or removes a channel or a session. The change survives a warm restart.
    pub fn edit_service_group(&mut self, if_index: u32, edit: Edit) -> Result<(), Error> {
        let place = self.place_of(if_index)?;
        let group = self.domains[place].edited_group(edit)?;
        Domain::regroup(&mut self.domains, place, &mut self.services, group, false)
    }

    /// Says how a domain's links are, for its status to show.
    pub fn set_ports(&mut self, if_index: u32, ports: PortState) -> Result<(), Error> {
        self.in_domain(if_index, |domain, services| {
            domain.set_ports(services, ports);
            Ok(())
        })
    }

    pub fn service_groups(&self) -> impl Iterator<Item = GroupStatus> {
        self.domains.iter().map(|domain| domain.group_status(&self.services))
    }

    /// Applies to later registrations. Call it before [`Self::resume`].
    pub fn set_admission(&mut self, admission: Admission) {
        self.services.admission = admission;
    }

    /// Takes effect at once. Call it before [`Self::resume`].
    pub fn set_source_policy(&mut self, policy: SourcePolicy) {
        if policy != self.services.sources {
            self.services.sources = policy;
            self.domains.iter_mut().for_each(|domain| domain.apply_source_policy(&mut self.services));
        }
    }

    /// The lease queries to send by UDP, each with its server.
    pub fn take_lease_queries(&mut self) -> Vec<(IpAddr, Vec<u8>)> {
        std::mem::take(&mut self.services.queries.unsent)
    }

    /// Takes a datagram that may answer one. Anything else is ignored.
    pub fn handle_lease_answer(&mut self, server: IpAddr, message: &[u8]) {
        let is_asked = self.services.sources.query_servers.iter().any(|asked| asked.server == server);
        if let Some(answer) = Answer::parse(server, message).filter(|_| is_asked) {
            self.domains
                .iter_mut()
                .for_each(|domain| domain.handle_lease_answer(&mut self.services, &answer));
        }
    }

    /// Takes effect at once. Lists and answers are then asked for by [`Self::take_fetch`].
    pub fn set_revocation_policy(&mut self, policy: revocation::Policy) {
        self.services.revocation.set_policy(policy, &mut self.services.trust);
    }

    /// The next list or OCSP answer to fetch, on another thread. Only a few are under way at once.
    pub fn take_fetch(&mut self) -> Option<Fetch> {
        self.services.revocation.take_fetch(&self.services.trust, self.services.now)
    }

    /// Modems that it revokes lose their keys in the next polls.
    pub fn handle_fetched(&mut self, fetched: Fetched) {
        let Services { revocation, trust, now, .. } = &mut self.services;
        if let Some(notice) = revocation.take_fetched(fetched, trust, *now) {
            self.services.warn_and_report(notice);
        }
    }

    pub fn revocation(&self) -> revocation::Status {
        self.services.revocation.status(&self.services.trust)
    }

    /// The DOCSIS events since the last call, or the last 1,024 of them.
    pub fn take_notices(&mut self) -> Vec<Notice> {
        self.services.notices.drain(..).collect()
    }

    /// What has happened since the last call, once it is saved. Events are kept only from the first call on, so a
    /// caller that begins must go on calling.
    pub fn take_events(&mut self) -> Vec<Event> {
        let events = self.services.events.replace(Vec::new()).unwrap_or_default();
        if !events.is_empty() {
            self.save();
        }
        events
    }

    /// Frees a modem's keys, SIDs and addresses, in every domain that has it.
    pub fn remove_modem(&mut self, mac: MacAddr) -> Result<(), Error> {
        self.for_modem(mac, |domain, services| domain.remove_modem(services, mac))
    }

    pub fn reset_authorization(&mut self, mac: MacAddr, reset: AuthReset) -> Result<(), Error> {
        self.for_modem(mac, |domain, services| {
            domain.tune(services, Tuning::ResetAuthorization(mac, Some(reset)))
        })
    }

    /// Forgets the hosts and addresses that a modem has learned.
    pub fn reset_hosts(&mut self, mac: MacAddr) -> Result<(), Error> {
        self.for_modem(mac, |domain, services| domain.tune(services, Tuning::ResetHosts(mac)))
    }

    /// Replaces an SA's TEKs, and sends TEK Invalid to the modems that had them.
    pub fn reset_teks(&mut self, if_index: u32, said: Said) -> Result<(), Error> {
        self.in_domain(if_index, |domain, services| {
            domain.tune(services, Tuning::ResetTeks(said)).then_some(()).ok_or(Error::NoSuchAssociation(said))
        })
    }

    /// Sets or removes a row of the multicast map. Where rows overlap, the lowest index wins.
    #[doc(hidden)]
    pub fn set_multicast_row(
        &mut self,
        if_index: u32,
        index: u32,
        row: Option<MulticastRow>,
    ) -> Result<(), Error> {
        self.in_domain(if_index, |domain, services| {
            let mut map = domain.privacy().multicast_map().clone();
            map.remove(&index.into());
            map.extend(row.map(|row| (index.into(), row)));
            domain.check_multicast_map(&map).map_err(|(_, cause)| cause)?;
            domain.set_multicast_map(services, map);
            Ok(())
        })
    }

    /// Lets a modem have a multicast SA's keys, or withdraws that and replaces them.
    pub fn set_multicast_member(
        &mut self,
        if_index: u32,
        said: Said,
        mac: MacAddr,
        allowed: bool,
    ) -> Result<(), Error> {
        self.in_domain(if_index, |domain, services| domain.set_multicast_member(services, said, mac, allowed))
    }

    /// Replaces one filter group in one step, or leaves it as it was.
    pub fn set_filter_group(&mut self, group: GroupId, rules: Rules) -> Result<(), Error> {
        self.filters.set_group(&mut self.services.tables, group, rules)
    }

    pub fn filter_groups(&self) -> &BTreeMap<GroupId, Rules> {
        self.filters.groups()
    }

    /// How many packets a rule has decided since it was added.
    pub fn matches(&self, group: GroupId, index: RuleIndex) -> Option<u64> {
        self.filters.rule(group, index).map(|_| self.filters.matches(&self.services.tables, group, index))
    }

    /// Replaces the one trace or capture.
    pub fn set_tap(&mut self, tap: Option<Arc<Tap>>) {
        self.tap = tap.as_ref().map_or_else(Weak::new, Arc::downgrade);
        self.services.tables.set_tap(tap);
    }

    /// Ends a trace or capture, unless another has replaced it.
    pub fn end_tap(&mut self, tap: &Arc<Tap>) {
        if self.tap.as_ptr() == Arc::as_ptr(tap) {
            self.set_tap(None);
        }
    }

    pub fn trust(&self) -> &TrustStore {
        &self.services.trust
    }

    /// A change affects later Auth Requests only.
    pub fn trust_mut(&mut self) -> &mut TrustStore {
        &mut self.services.trust
    }

    /// Applies to self-signed CAs that are learned from now on.
    #[doc(hidden)]
    pub fn set_trust_self_signed(&mut self, if_index: u32, trusted: bool) -> Result<(), Error> {
        self.in_domain(if_index, |domain, _| {
            domain.policy_mut().trust_self_signed = trusted;
            Ok(())
        })
    }

    pub fn domains(&self) -> impl Iterator<Item = DomainStatus> {
        self.domains.iter().map(|domain| domain.status(&self.services))
    }

    pub fn modems(&self) -> impl Iterator<Item = ModemStatus> {
        self.domains.iter().flat_map(|domain| domain.modem_statuses(&self.services))
    }

    /// If several domains list the address, the one where the modem has got furthest.
    pub fn modem(&self, mac: MacAddr) -> Result<ModemStatus, Error> {
        let listed = self.domains.iter().filter_map(|domain| domain.modem_status(&self.services, mac));
        listed.min_by_key(|modem| modem.state).ok_or(Error::NoSuchModem(mac))
    }

    /// The modems whose last certificate was refused, with the reason.
    pub fn refused_certificates(&self) -> impl Iterator<Item = (MacAddr, &str)> {
        self.domains.iter().flat_map(Domain::refused_certificates)
    }

    /// How many modems are in each state.
    pub fn state_totals(&self) -> BTreeMap<State, usize> {
        let mut totals = BTreeMap::new();
        self.domains
            .iter()
            .flat_map(Domain::modem_states)
            .for_each(|state| *totals.entry(state).or_default() += 1);
        totals
    }

    pub fn associations(&self) -> impl Iterator<Item = AssociationStatus> {
        self.domains.iter().flat_map(|domain| domain.privacy().association_statuses(self.services.now.millis))
    }

    pub fn authorities(&self) -> impl Iterator<Item = AuthorityStatus> {
        let (trust, unix) = (&self.services.trust, self.services.now.unix);
        let checked_time = unix.filter(|_| self.checks_dates());
        trust.authorities().iter().map(move |(&index, ca)| AuthorityStatus {
            index,
            subject: ca.certificate.subject(),
            issuer: ca.certificate.issuer(),
            trust: ca.trust,
            source: ca.source,
            expires: date(ca.certificate.not_after()),
            expires_unix: ca.certificate.not_after(),
            days_left: unix.map(|now| ca.certificate.days_left(now)),
            modems: ca.modems(),
            fault: trust
                .validate_ca(index, checked_time)
                .and_then(Result::err)
                .map(|refusal| refusal.to_string()),
        })
    }

    /// One line for each CA whose expiry will, or already does, get modems refused.
    pub fn expiry_warnings(&self) -> Vec<String> {
        let is_dated =
            |ca: &AuthorityStatus| self.checks_dates() && matches!(ca.trust, Trust::Chained | Trust::Root);
        let matters = |ca: &AuthorityStatus| ca.modems > 0 || ca.source != crate::certs::Source::AuthInfo;
        let warning = |ca: AuthorityStatus| {
            let days = ca.days_left.filter(|&days| days < WARNING_DAYS)?;
            let when = if days < 0 {
                format!("expired on {}", ca.expires)
            } else {
                format!("expires in {days} days, on {}", ca.expires)
            };
            let remedy =
                if ca.trust == Trust::Root { "Mark the CAs under it trusted" } else { "Mark it trusted" };
            Some(format!(
                "CA {} ({}) {when}; the {} modems under it will be refused when they next authorize after that. {remedy} to keep them",
                ca.index, ca.subject, ca.modems
            ))
        };
        self.authorities().filter(is_dated).filter(matters).filter_map(warning).collect()
    }

    /// Takes up what the last run left in `folder`, and saves there from now on. Call it once the settings are in force,
    /// and before any worker runs. Returns how many modems came back.
    pub fn resume(&mut self, folder: &Path, run: Run) -> usize {
        let (keeper, count) = Keeper::resume(&mut self.domains, &mut self.services, folder, run);
        self.keeper = Some(keeper);
        self.save_and_refill(REFILL);
        count
    }

    /// `None` if it is switched off.
    pub fn key_state(&self) -> Option<KeyStateStatus> {
        self.keeper.as_ref().map(Keeper::status)
    }

    pub(crate) fn unfinished(&self) -> Option<Change> {
        self.keeper.as_ref()?.unfinished()
    }

    /// Saves, and in the same transaction names the change that a restart must finish.
    pub(crate) fn save_with(&mut self, unfinished: Option<&Change>) {
        self.keeper.iter_mut().for_each(|keeper| keeper.set_unfinished(unfinished));
        self.save();
    }

    pub(crate) fn save(&mut self) {
        self.save_and_refill(0);
    }

    fn save_and_refill(&mut self, refill: usize) {
        let cas = self.services.trust.take_changes();
        let changes: Vec<_> = self.domains.iter_mut().map(Domain::take_unsaved).collect();
        if let Some(unshared) = &mut self.unshared {
            unshared.note(&mut self.services, &cas, &changes);
        }
        if let Some(keeper) = &mut self.keeper {
            keeper.save(&self.domains, &self.services, cas, changes, refill);
        }
    }

    pub(crate) fn domain(&self, if_index: u32) -> Option<&Domain> {
        self.domains.iter().find(|domain| domain.if_index() == if_index)
    }

    fn place_of(&self, if_index: u32) -> Result<usize, Error> {
        self.domains
            .iter()
            .position(|domain| domain.if_index() == if_index)
            .ok_or(Error::NoSuchDomain(if_index))
    }

    fn checks_dates(&self) -> bool {
        self.domains.iter().any(|domain| domain.privacy().policy.check_dates)
    }

    pub(crate) fn in_domain(
        &mut self,
        if_index: u32,
        operation: impl FnOnce(&mut Domain, &mut Services) -> Result<(), Error>,
    ) -> Result<(), Error> {
        let place = self.place_of(if_index)?;
        operation(&mut self.domains[place], &mut self.services)
    }

    fn for_modem(
        &mut self,
        mac: MacAddr,
        mut operation: impl FnMut(&mut Domain, &mut Services) -> bool,
    ) -> Result<(), Error> {
        let found = self
            .domains
            .iter_mut()
            .fold(false, |found, domain| operation(domain, &mut self.services) | found);
        found.then_some(()).ok_or(Error::NoSuchModem(mac))
    }
}
