//! Security associations, their two overlapping TEKs, and Key Requests.

use std::collections::BTreeSet;

use sheath_dataplane::Millis;
use sheath_dataplane::tables::Keys;
use sheath_wire::bpkm::{Body, ErrorCode, Fault, KeyReply, SaType, Signature, TekParameters, Version};
use sheath_wire::{KeySeq, MacAddr, Said, Suite, TrafficKey};

use super::account::{Association, Tek};
use super::auth_keys::AuthKeys;
use super::{Privacy, Sender, Timer};
use crate::SECOND;
use crate::domain::device::Device;
use crate::event::Kind;
use crate::records::Subject;
use crate::services::Services;
use crate::status::{KeyCounters, Outcome};

/// The least time between two complaints to one modem about the keys of its traffic.
const INVALID_INTERVAL: Millis = SECOND;
/// How long keys stay at a SID that they have left, for a worker that has just read the old entry.
const VACATED_LIFETIME: Millis = SECOND;

impl Tek {
    fn generate(services: &mut Services, suite: Suite, sequence: KeySeq, expires: Millis) -> Self {
        Self { key: TrafficKey::generate(suite, |bytes| services.rng.fill_bytes(bytes)), sequence, expires }
    }

    /// A first pair, with half a lifetime and a whole one left.
    fn pair(services: &mut Services, suite: Suite, first: KeySeq, half_life: Millis) -> [Self; 2] {
        let now = services.now.millis;
        [(first, 1), (first.next(), 2)]
            .map(|(sequence, halves)| Self::generate(services, suite, sequence, now + halves * half_life))
    }
}

impl Privacy {
    /// Checks a Key Request's HMAC against the AKs of a modem or a claim.
    pub(in crate::domain) fn verify(
        &mut self,
        device: &Device,
        sequence: KeySeq,
        signature: Signature<'_>,
        now: Millis,
    ) -> Result<(), Fault> {
        let holder = self.accounts.get_mut(&device.mac).filter(|holder| holder.id == device.id);
        match holder.or(self.claims.get_mut(&device.id)) {
            Some(account) => account.keys.verify(sequence, signature, now),
            None => AuthKeys::default().verify(sequence, signature, now),
        }
    }

    /// Counts a Key Request that failed authentication, and answers it if there is a `fault` to tell.
    pub(in crate::domain) fn refuse_key_request(
        &mut self,
        services: &mut Services,
        sender: Sender,
        holder: Option<&Device>,
        requested: u16,
        fault: Option<Fault>,
    ) {
        self.counters.key_requests += 1;
        if let Some(holder) = holder {
            self.count_key_request(holder, requested, services.now.millis);
        }
        let Some(fault) = fault else { return };
        services.warn(format_args!(
            "refused a Key Request from {} (code {}): {}",
            sender.mac, fault.code.0, fault.text
        ));
        self.send_auth_invalid(sender.mac, sender.identifier, fault);
    }

    /// Whether a Key Request would start one of the modem's own SAs.
    pub(in crate::domain) fn would_create(&self, device: &Device, said: Said) -> bool {
        let account = self.account(device.mac).filter(|account| account.credential.is_some());
        account.is_some_and(|account| account.own_saids(device).any(|own| own == said))
            && !self.associations.contains_key(&said)
    }

    /// Answers a Key Request that has passed authentication.
    pub(in crate::domain) fn answer_key_request(
        &mut self,
        services: &mut Services,
        device: &Device,
        sender: Sender,
        requested: u16,
    ) {
        let (mac, now) = (sender.mac, services.now.millis);
        self.counters.key_requests += 1;
        // It may have acknowledged a new AK.
        self.unsaved.insert(Subject::Modem(mac));
        let granted = Said::new(requested).filter(|&said| self.open_association(services, device, said));
        let tallied = self.count_key_request(device, requested, now);
        let Some(account) = self.accounts.get_mut(&mac) else { return };
        let Some(auth) = account.keys.current(now) else { return };
        let (auth_sequence, auth) = (auth.sequence, auth.key.clone());
        // Only the modem itself could have signed this, so it is still there.
        account.history.outcome.take_if(|last| *last == Outcome::Disowned);
        let mut untallied = KeyCounters::default();
        let counters = tallied.map_or(&mut untallied, |said| self.tallies.entry(said).or_default());
        let body = match granted.and_then(|said| self.associations.get_mut(&said)) {
            Some(association) => {
                self.counters.key_replies += 1;
                counters.replies += 1;
                association.holders.insert(mac);
                association.newer_is_sent = true;
                let teks = association.teks.iter().map(|tek| TekParameters {
                    wrapped: auth.wrap(tek.key.key()),
                    lifetime: (tek.expires.saturating_sub(now) / SECOND) as u32,
                    sequence: tek.sequence,
                    iv: tek.key.iv().to_vec(),
                });
                let multicast =
                    (account.version() == Some(Version::Bpi)).then_some(association.owner.is_none());
                Body::KeyReply(KeyReply { auth_sequence, said: requested, multicast, teks: teks.collect() })
            }
            None => {
                let text = format!("the modem may not have the keys of SAID {requested}");
                let fault = Fault::new(ErrorCode::UNAUTHORIZED_SAID, &text);
                services.warn(format_args!("refused a Key Request from {mac} (code 2): {text}"));
                self.counters.key_rejects += 1;
                (counters.rejects, counters.reject) = (counters.rejects + 1, Some(fault.clone()));
                account.history.key_reject = Some(fault.clone());
                account.history.outcome = Some(Outcome::KeyRejected);
                Body::KeyReject { auth_sequence, said: requested, fault }
            }
        };
        self.send(mac, sender.identifier, body, Some(auth.downstream()));
    }

    /// A worker saw a frame under a key that the SA does not have.
    pub(in crate::domain) fn handle_unknown_key(
        &mut self,
        services: &mut Services,
        device: &Device,
        said: Said,
    ) {
        let (mac, now) = (device.mac, services.now.millis);
        let Some(account) = self.accounts.get_mut(&mac).filter(|_| device.settings.privacy) else { return };
        if account.last_invalid_sent.is_some_and(|last| now < last + INVALID_INTERVAL) {
            return;
        }
        account.last_invalid_sent = Some(now);
        if !self.send_tek_invalid(services, mac, said, "no live traffic key has that sequence number") {
            let fault = Fault::new(ErrorCode::UNAUTHORIZED_MODEM, "the modem has no authorization key");
            self.send_auth_invalid(mac, 0, fault);
        }
    }

    /// Replaces both of an SA's TEKs, and tells the modems that had them.
    pub(in crate::domain) fn reset_teks(&mut self, services: &mut Services, said: Said) -> bool {
        let Some(holders) = self.replace_teks(services, said) else { return false };
        for mac in holders {
            self.send_tek_invalid(services, mac, said, "the traffic keys were replaced");
        }
        true
    }

    /// Takes a modem's keys to the SIDs that `device`, an edited copy of its own, has.
    pub(in crate::domain) fn follow_sids(&mut self, services: &mut Services, device: &Device) {
        self.forget_keyless(device.mac);
        let Some(account) = self.accounts.get_mut(&device.mac) else { return };
        let own: Vec<Said> = account.own_saids(device).collect();
        let lost: Vec<Said> = account.saids.extract_if(.., |said| !own.contains(said)).collect();
        let slots: Vec<_> = account.saids.iter().map(|&said| (said, account.slot(device, said))).collect();
        lost.into_iter().for_each(|said| self.drop_association(services, said));
        for (said, slot) in slots {
            let Some(association) = self.associations.get_mut(&said).filter(|sa| sa.slot != slot) else {
                continue;
            };
            let vacated = std::mem::replace(&mut association.slot, slot);
            self.timers.set(Timer::Vacated(vacated), services.now.millis + VACATED_LIFETIME);
            self.publish_keys(services, said);
        }
    }

    /// The modem that an SA belongs to.
    pub(in crate::domain) fn owner_of(&self, said: Said) -> Option<MacAddr> {
        self.associations.get(&said)?.owner.map(|(_, mac)| mac)
    }

    /// Sets the lifetime, in seconds, of one SA's next TEKs.
    pub(in crate::domain) fn set_tek_lifetime(&mut self, said: Said, seconds: u32) {
        self.associations.entry(said).and_modify(|sa| sa.lifetime = Some(seconds));
        self.note_keys(said);
    }

    /// Returns the modems that had the old keys. The new ones take new sequence numbers.
    pub(super) fn replace_teks(&mut self, services: &mut Services, said: Said) -> Option<BTreeSet<MacAddr>> {
        let half_life = self.half_life(said);
        let association = self.associations.get_mut(&said)?;
        *association.teks =
            Tek::pair(services, association.suite(), association.teks[1].sequence.next(), half_life);
        let holders = std::mem::take(&mut association.holders);
        services.progress.note_new_keys();
        self.publish_keys(services, said);
        Some(holders)
    }

    /// Retires the older TEK on time, whether or not the modem has fetched the next.
    pub(super) fn roll_over(&mut self, services: &mut Services, said: Said) {
        let (now, half_life) = (services.now.millis, self.half_life(said));
        let Some(association) = self.associations.get_mut(&said).filter(|sa| sa.teks[0].expires <= now)
        else {
            return;
        };
        let (suite, [_, newer]) = (association.suite(), &*association.teks);
        let (next, are_both_over) = (newer.sequence.next(), newer.expires <= now);
        let is_left_behind = !std::mem::take(&mut association.newer_is_sent) || are_both_over;
        if is_left_behind && association.owner.is_some() {
            association.holders.clear();
        }
        if are_both_over {
            *association.teks = Tek::pair(services, suite, next, half_life);
        } else {
            association.teks[0] = Tek::generate(services, suite, next, newer.expires + half_life);
            association.teks.swap(0, 1);
        }
        self.publish_keys(services, said);
    }

    pub(super) fn create_association(
        &mut self,
        services: &mut Services,
        said: Said,
        kind: SaType,
        suite: Suite,
        owner: Option<&Device>,
    ) {
        services.progress.note_new_keys();
        // A random start makes it unlikely that frames under a predecessor's keys name a live one.
        let first = KeySeq::wrapping(services.rng.next_u32() as u8);
        let teks = Box::new(Tek::pair(services, suite, first, self.half_life(said)));
        let slot =
            owner.and_then(|device| Some(self.account(device.mac)?.slot(device, said))).unwrap_or(said);
        self.add_association(
            services,
            said,
            Association::new(kind, owner.map(|device| (device.id, device.mac)), slot, teks),
        );
    }

    pub(super) fn add_association(&mut self, services: &mut Services, said: Said, association: Association) {
        if let Some((_, mac)) = association.owner {
            self.accounts.entry(mac).and_modify(|account| account.saids.push(said));
            self.list(mac);
        } else {
            self.listings.bpi_saids.insert(said);
        }
        self.keyless.remove(&said);
        self.associations.insert(said, association);
        self.publish_keys(services, said);
    }

    pub(super) fn drop_association(&mut self, services: &mut Services, said: Said) {
        self.note_keys(said);
        if let Some(Association { slot, .. }) = self.associations.remove(&said) {
            self.timers.cancel(Timer::Rollover(said));
            self.listings.bpi_saids.remove(&said);
            services.tables.set_keys(self.index, slot, None);
        }
    }

    pub(super) fn drop_own_associations(&mut self, services: &mut Services, mac: MacAddr) {
        self.forget_keyless(mac);
        let saids = self.accounts.get_mut(&mac).map(|account| std::mem::take(&mut account.saids));
        saids.into_iter().flatten().for_each(|said| self.drop_association(services, said));
    }

    pub(super) fn publish_keys(&mut self, services: &mut Services, said: Said) {
        self.note_keys(said);
        let Some(Association { owner, slot, teks, .. }) = self.associations.get(&said) else { return };
        let keys = Keys::new(
            owner.map(|(id, _)| id),
            teks.each_ref().map(|tek| (tek.sequence, tek.expires, &tek.key)),
        );
        services.tables.set_keys(self.index, *slot, Some(keys));
        self.timers.cancel(Timer::Vacated(*slot));
        self.timers.set(Timer::Rollover(said), teks[0].expires);
    }

    /// Whether an authenticated modem may have an SA's keys. If so, they exist and are up to date.
    fn open_association(&mut self, services: &mut Services, device: &Device, said: Said) -> bool {
        let Some(account) = self.account(device.mac) else { return false };
        let Some(credential) = &account.credential else { return false };
        if !account.own_saids(device).any(|own| own == said) {
            let is_usable = |sa: &Association| {
                sa.owner.is_none() && (credential.version == Version::BpiPlus || sa.suite().block_len() == 8)
            };
            if !self.multicast.admits(device.mac, said)
                || !self.associations.get(&said).is_some_and(is_usable)
            {
                return false;
            }
        } else if let Some(association) = self.associations.get(&said) {
            if association.owner.is_none_or(|(owner, _)| owner != device.id) {
                return false;
            }
        } else {
            services.tell(self.if_index, device.mac, &device.sids, || Kind::Keyed { said });
            self.create_association(services, said, SaType::Primary, credential.suite, Some(device));
        }
        self.roll_over(services, said);
        true
    }

    /// Returns false if the modem has no AK to sign with.
    pub(super) fn send_tek_invalid(
        &mut self,
        services: &Services,
        mac: MacAddr,
        said: Said,
        why: &str,
    ) -> bool {
        let Some(auth) = self.account(mac).and_then(|account| account.keys.current(services.now.millis))
        else {
            return false;
        };
        let (auth_sequence, key) = (auth.sequence, auth.key.downstream().clone());
        let fault = Fault::new(ErrorCode::INVALID_KEY_SEQUENCE, why);
        self.counters.tek_invalids += 1;
        if self.associations.contains_key(&said) {
            let counters = self.tallies.entry(said).or_default();
            (counters.invalids, counters.invalid) = (counters.invalids + 1, Some(fault.clone()));
        }
        self.send(mac, 0, Body::TekInvalid { auth_sequence, said: said.get(), fault }, Some(&key));
        true
    }

    /// Notes a change to an SA, or to the modem that owns it.
    fn note_keys(&mut self, said: Said) {
        let subject =
            |sa: &Association| sa.owner.map_or(Subject::Multicast(said), |(_, mac)| Subject::Modem(mac));
        self.unsaved.extend(self.associations.get(&said).map(subject));
    }

    fn half_life(&self, said: Said) -> Millis {
        let own = self.associations.get(&said).and_then(|sa| sa.lifetime);
        Millis::from(own.unwrap_or(self.policy.tek_lifetime)) * SECOND / 2
    }
}
