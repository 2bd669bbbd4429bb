//! The privacy part: each device's AKs, the SAs with their TEKs, and who may have a multicast SA's keys.

mod account;
mod auth_keys;
mod authorization;
mod examiner;
mod keying;
mod multicast;
mod revoking;
mod saving;
mod tallies;

use std::collections::{BTreeMap, BTreeSet, HashMap};

use account::{Account, Association, Credential};
use authorization::Announcement;
pub(super) use examiner::not_registered;
use multicast::Multicast;
use sheath_dataplane::Millis;
use sheath_dataplane::tables::ModemId;
use sheath_wire::bpkm::{Body, HmacKey, Message, Version};
use sheath_wire::settings::{Settings, Timer as ModemTimer};
use sheath_wire::{KeySeq, MacAddr, Said, Sid};

use super::device::Device;
use super::roster::Modem;
use crate::Error;
use crate::config::{EaePolicy, PrivacyPolicy};
use crate::notice::Notice;
use crate::records::Subject;
use crate::services::Services;
use crate::status::{DomainCounters, History, KeyCounters};
use crate::timers::Timers;

pub(crate) struct Privacy {
    pub(crate) policy: PrivacyPolicy,
    /// In place of the policy that all domains share.
    pub(super) eae_override: Option<EaePolicy>,
    index: usize,
    if_index: u32,
    /// One for each modem in the roster.
    accounts: HashMap<MacAddr, Box<Account>>,
    /// One for each claim that has sent an Auth Request.
    claims: HashMap<ModemId, Box<Account>>,
    announcements: BTreeMap<Option<Sid>, Announcement>,
    associations: BTreeMap<Said, Association>,
    tallies: BTreeMap<Said, KeyCounters>,
    /// The SAs that an authorized modem has asked for in vain, with that modem and the time of its first request.
    keyless: BTreeMap<Said, (MacAddr, Millis)>,
    multicast: Multicast,
    listings: Listings,
    timers: Timers<Timer>,
    /// Only those of BPKM.
    counters: DomainCounters,
    outbox: Vec<(MacAddr, Vec<u8>, Option<Notice>)>,
    unsaved: BTreeSet<Subject>,
}

/// Where a BPKM request came from.
#[derive(Clone, Copy, Debug)]
pub(super) struct Sender {
    pub(super) mac: MacAddr,
    /// The SID of its grant, which the PHY vouches for.
    pub(super) grant: Option<Sid>,
    /// The identifier to repeat.
    pub(super) identifier: u8,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Timer {
    /// An SA's older TEK expires.
    Rollover(Said),
    /// A modem's AK expires.
    AuthExpiry(MacAddr),
    /// No worker can still look for keys in this slot.
    Vacated(Said),
}

/// Ordered lists, so that a walk of a sparse table finds its next row without a scan.
#[derive(Default)]
struct Listings {
    /// The modems whose last Auth Request was of each version.
    bpi: BTreeSet<MacAddr>,
    bpi_plus: BTreeSet<MacAddr>,
    /// The SAs of the first of those, and of multicast.
    bpi_saids: BTreeSet<Said>,
}

impl Privacy {
    pub(super) fn new(index: usize, if_index: u32, policy: PrivacyPolicy) -> Self {
        Self {
            policy,
            eae_override: None,
            index,
            if_index,
            accounts: HashMap::new(),
            claims: HashMap::new(),
            announcements: BTreeMap::new(),
            associations: BTreeMap::new(),
            tallies: BTreeMap::new(),
            keyless: BTreeMap::new(),
            multicast: Multicast::default(),
            listings: Listings::default(),
            timers: Timers::new(),
            counters: DomainCounters::default(),
            outbox: Vec::new(),
            unsaved: BTreeSet::new(),
        }
    }

    /// Starts the account of a device that joins the roster, with its predecessor's history. A claim brings its keys.
    pub(super) fn open(&mut self, device: &Device, history: Option<History>) {
        let mut history = History { outcome: None, auth_lifetime: None, ..history.unwrap_or_default() };
        let mut account = match self.claims.remove(&device.id) {
            Some(mut claim) => {
                history.absorb(std::mem::take(&mut claim.history));
                claim
            }
            None => Account::new(device.id),
        };
        account.history = history;
        self.accounts.insert(device.mac, account);
        self.list(device.mac);
        self.watch_authorization(device.mac);
    }

    /// Wipes a modem's keys, and returns its history.
    pub(super) fn close(&mut self, services: &mut Services, mac: MacAddr) -> Option<History> {
        self.drop_own_associations(services, mac);
        self.timers.cancel(Timer::AuthExpiry(mac));
        let account = self.accounts.remove(&mac)?;
        self.list(mac);
        Some(account.history)
    }

    pub(super) fn forget_claim(&mut self, id: ModemId) {
        self.claims.remove(&id);
    }

    pub(super) fn account(&self, mac: MacAddr) -> Option<&Account> {
        self.accounts.get(&mac).map(Box::as_ref)
    }

    pub(super) fn credential(&self, mac: MacAddr) -> Option<&Credential> {
        self.account(mac)?.credential.as_ref()
    }

    pub(super) fn version(&self, mac: MacAddr) -> Option<Version> {
        self.account(mac)?.version()
    }

    pub(super) fn is_authorized(&self, mac: MacAddr) -> bool {
        self.account(mac).is_some_and(|account| !account.keys.is_empty())
    }

    /// Whether a claim has been sent an AK, and with it its SAID.
    pub(super) fn has_answered(&self, claim: ModemId) -> bool {
        self.claims.get(&claim).is_some_and(|account| !account.keys.is_empty())
    }

    /// The key that signs management messages to a modem, with its AK's sequence number.
    pub(super) fn signing_key(&self, mac: MacAddr, now: Millis) -> Option<(KeySeq, &HmacKey)> {
        self.account(mac)?.keys.current(now).map(|auth| (auth.sequence, auth.key.downstream()))
    }

    /// The key that a modem signs with under one of its live AKs.
    pub(super) fn checking_key(&self, mac: MacAddr, sequence: KeySeq, now: Millis) -> Option<&HmacKey> {
        let named =
            self.account(mac)?.keys.live().find(|auth| auth.sequence == sequence && now < auth.expires);
        named.map(|auth| auth.key.upstream())
    }

    /// Whether unauthenticated messages must leave a modem as it is.
    pub(super) fn protects(&self, modem: &Modem) -> bool {
        modem.in_service && modem.device.settings.privacy || self.is_authorized(modem.device.mac)
    }

    /// Whether a registration's settings suit the policy.
    pub(super) fn check_settings(&self, settings: &Settings) -> Result<(), Error> {
        match settings.timers.stated(ModemTimer::TekGrace) {
            _ if !settings.privacy && self.policy.mandatory => Err(Error::PrivacyMandatory),
            Some(grace) if settings.privacy && 2 * grace >= self.policy.tek_lifetime => {
                Err(Error::GraceTooLong { grace, lifetime: self.policy.tek_lifetime })
            }
            _ => Ok(()),
        }
    }

    pub(crate) fn eae_policy(&self, services: &Services) -> EaePolicy {
        self.policy.eae_policy(self.eae_override.unwrap_or(services.admission.eae))
    }

    pub(crate) fn counters(&self) -> DomainCounters {
        self.counters
    }

    pub(crate) fn first_applicant(&self, from: MacAddr, only: Option<Version>) -> Option<MacAddr> {
        let lists = [(Version::Bpi, &self.listings.bpi), (Version::BpiPlus, &self.listings.bpi_plus)];
        let wanted = lists.into_iter().filter(|(version, _)| only.is_none_or(|only| only == *version));
        wanted.filter_map(|(_, listed)| listed.range(from..).next().copied()).min()
    }

    pub(super) fn deadline(&self) -> Option<Millis> {
        self.timers.next()
    }

    /// Handles one timer that is due. Returns the modem whose last AK it ended, if it did.
    pub(super) fn handle_timer(&mut self, services: &mut Services) -> Option<MacAddr> {
        match self.timers.pop_due(services.now.millis)? {
            Timer::Rollover(said) => {
                self.roll_over(services, said);
                None
            }
            Timer::Vacated(slot) => {
                services.tables.set_keys(self.index, slot, None);
                None
            }
            Timer::AuthExpiry(mac) => self.expire_authorization(services, mac).then_some(mac),
        }
    }

    /// The BPKM messages to send, each with its modem and any event that it is.
    pub(super) fn take_messages(&mut self) -> impl Iterator<Item = (MacAddr, Vec<u8>, Option<Notice>)> {
        self.outbox.drain(..)
    }

    pub(super) fn take_unsaved(&mut self) -> BTreeSet<Subject> {
        std::mem::take(&mut self.unsaved)
    }

    /// A modem's account, noted for the key state.
    fn edit(&mut self, mac: MacAddr) -> Option<&mut Account> {
        let account = self.accounts.get_mut(&mac)?;
        self.unsaved.insert(Subject::Modem(mac));
        Some(account)
    }

    fn send(&mut self, to: MacAddr, identifier: u8, body: Body, key: Option<&HmacKey>) {
        let notice = Notice::of_refusal(to, self.if_index, &body);
        self.outbox.push((to, Message { identifier, body }.emit(key), notice));
    }

    /// Brings the lists up to date with a modem that has changed or gone.
    fn list(&mut self, mac: MacAddr) {
        let account = self.accounts.get(&mac);
        let version =
            account.and_then(|account| account.history.request.as_ref()).map(|request| request.version);
        include(&mut self.listings.bpi, mac, version == Some(Version::Bpi));
        include(&mut self.listings.bpi_plus, mac, version == Some(Version::BpiPlus));
        for &said in account.iter().flat_map(|account| &account.saids) {
            include(&mut self.listings.bpi_saids, said, version == Some(Version::Bpi));
        }
    }
}

fn include<T: Ord>(set: &mut BTreeSet<T>, member: T, included: bool) {
    match included {
        true => set.insert(member),
        false => set.remove(&member),
    };
}
