//! Security associations, their two overlapping TEKs, and Key Requests.

use std::collections::BTreeSet;

use sheath_dataplane::Millis;
use sheath_dataplane::tables::{Keys, ModemId};
use sheath_wire::bpkm::{Body, ErrorCode, Fault, KeyReply, SaType, Signature, TekParameters, Version};
use sheath_wire::{KeySeq, MacAddr, Said, Sid, Suite, TrafficKey};

use super::{Domain, Sender, Subject, Timer};
use crate::SECOND;
use crate::services::Services;
use crate::status::{KeyCounters, Outcome};

/// The least time between two complaints to one modem about the keys of its traffic.
const INVALID_INTERVAL: Millis = SECOND;

pub(super) struct Association {
    pub(super) kind: SaType,
    /// `None` for a multicast SA.
    pub(super) owner: Option<ModemId>,
    /// The older first. Boxed, so that the map's moves leave no copy behind.
    pub(super) teks: Box<[Tek; 2]>,
    /// The modems that have been sent these keys.
    pub(super) holders: BTreeSet<MacAddr>,
    pub(super) counters: KeyCounters,
    /// In seconds, in place of the domain's default.
    pub(super) lifetime: Option<u32>,
}

pub(super) struct Tek {
    pub(super) key: TrafficKey,
    pub(super) sequence: KeySeq,
    pub(super) expires: Millis,
}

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

impl Association {
    pub(super) fn suite(&self) -> Suite {
        self.teks[0].key.suite()
    }
}

impl Domain {
    pub(super) fn handle_key_request(
        &mut self,
        services: &mut Services,
        sender: Sender,
        sequence: KeySeq,
        said: u16,
        signature: Signature<'_>,
    ) {
        self.counters.key_requests += 1;
        match self.authenticate(services, sender, sequence, said, signature) {
            Ok(()) => self.answer_key_request(services, sender, said),
            Err(None) => {}
            Err(Some(fault)) => {
                services.warn(format_args!(
                    "refused a Key Request from {} (code {}): {}",
                    sender.mac, fault.code.0, fault.text
                ));
                self.send_auth_invalid(sender.mac, sender.identifier, fault);
            }
        }
    }

    /// A worker saw a frame under a key that the SA does not have.
    pub(super) fn handle_unknown_key(&mut self, services: &mut Services, sid: Sid, said: Said) {
        let now = services.now.millis;
        let Some(modem) = self.sids.get(&sid).and_then(|mac| self.modems.get_mut(mac)) else { return };
        if modem.last_invalid_sent.is_some_and(|last| now < last + INVALID_INTERVAL)
            || !modem.attachment.settings.privacy
        {
            return;
        }
        modem.last_invalid_sent = Some(now);
        let mac = modem.mac;
        if !self.send_tek_invalid(services, mac, said, "no live traffic key has that sequence number") {
            self.send_auth_invalid(
                mac,
                0,
                Fault::new(ErrorCode::UNAUTHORIZED_MODEM, "the modem has no authorization key"),
            );
        }
    }

    /// Replaces both of an SA's TEKs, and tells the modems that had them.
    pub(crate) fn reset_teks(&mut self, services: &mut Services, said: Said) -> bool {
        let Some(holders) = self.replace_teks(services, said) else { return false };
        for mac in holders {
            self.send_tek_invalid(services, mac, said, "the traffic keys were replaced");
        }
        true
    }

    /// Returns the modems that had the old keys. The new ones take new sequence numbers.
    pub(super) fn replace_teks(&mut self, services: &mut Services, said: Said) -> Option<BTreeSet<MacAddr>> {
        let half_life = self.half_life(said);
        let association = self.associations.get_mut(&said)?;
        *association.teks =
            Tek::pair(services, association.suite(), association.teks[1].sequence.next(), half_life);
        let holders = std::mem::take(&mut association.holders);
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
        let next = newer.sequence.next();
        if newer.expires <= now {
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
        owner: Option<ModemId>,
    ) {
        // A random start makes it unlikely that frames under a predecessor's keys name a live one.
        let first = KeySeq::wrapping(services.rng.next_u32() as u8);
        let teks = Box::new(Tek::pair(services, suite, first, self.half_life(said)));
        self.associations.insert(
            said,
            Association {
                kind,
                owner,
                teks,
                holders: BTreeSet::new(),
                counters: KeyCounters::default(),
                lifetime: None,
            },
        );
        self.publish_keys(services, said);
        if let Some(&mac) = self.sids.get(&said.into()) {
            self.list(services, mac);
        }
    }

    pub(super) fn drop_association(&mut self, services: &mut Services, said: Said) {
        if self.associations.remove(&said).is_some() {
            self.note_keys(said);
            self.timers.cancel(Timer::Rollover(said));
            self.listings.bpi_sids.remove(&said.into());
            services.tables.set_keys(self.index, said, None);
        }
    }

    pub(super) fn drop_own_associations(&mut self, services: &mut Services, mac: MacAddr) {
        let sids = self.modems.get(&mac).map(|modem| modem.attachment.sids.clone()).unwrap_or_default();
        sids.into_iter().for_each(|sid| self.drop_association(services, sid.into()));
    }

    /// Checks a Key Request's HMAC, and promotes a claim that passes. An error of `None` gets no answer.
    fn authenticate(
        &mut self,
        services: &mut Services,
        sender: Sender,
        sequence: KeySeq,
        said: u16,
        signature: Signature<'_>,
    ) -> Result<(), Option<Fault>> {
        let now = services.now.millis;
        let claim = sender
            .grant
            .or(Sid::new(said))
            .and_then(|sid| self.claims.get_mut(&sid))
            .filter(|claim| claim.mac == sender.mac);
        if let Some(claim) = claim
            && claim.attachment.keys.verify(sequence, signature, now).is_ok()
        {
            let sid = claim.attachment.sid();
            return self.promote(services, sid).then_some(()).ok_or(None);
        }
        let Some(modem) = self.modems.get_mut(&sender.mac) else {
            return Err(Some(Fault::new(ErrorCode::UNAUTHORIZED_MODEM, "the modem has not registered")));
        };
        // The real modem would hear an Auth Invalid that was meant for its clone.
        let is_clone =
            modem.is_protected() && (sender.grant.is_none() || !modem.could_have_sent(sender.grant));
        modem.attachment.keys.verify(sequence, signature, now).map_err(|fault| (!is_clone).then_some(fault))
    }

    fn answer_key_request(&mut self, services: &mut Services, sender: Sender, requested: u16) {
        let (mac, now) = (sender.mac, services.now.millis);
        // It may have acknowledged a new AK.
        self.unsaved.insert(Subject::Modem(mac));
        let granted = Said::new(requested).filter(|&said| self.open_association(services, mac, said));
        let Some(modem) = self.modems.get_mut(&mac) else { return };
        let Some(auth) = modem.attachment.keys.current(now) else { return };
        let (auth_sequence, auth) = (auth.sequence, auth.key.clone());
        let association = Said::new(requested).and_then(|said| self.associations.get_mut(&said));
        // Another modem's own SA keeps no record of a stranger's request.
        let mut association = association.filter(|sa| sa.owner.is_none_or(|owner| owner == modem.id));
        association.iter_mut().for_each(|sa| sa.counters.requests += 1);
        let body = match (granted, association) {
            (Some(_), Some(association)) => {
                self.counters.key_replies += 1;
                association.counters.replies += 1;
                association.holders.insert(mac);
                let teks = association.teks.iter().map(|tek| TekParameters {
                    wrapped: auth.wrap(tek.key.key()),
                    lifetime: (tek.expires.saturating_sub(now) / SECOND) as u32,
                    sequence: tek.sequence,
                    iv: tek.key.iv().to_vec(),
                });
                let multicast =
                    (modem.attachment.version() == Some(Version::Bpi)).then_some(association.owner.is_none());
                Body::KeyReply(KeyReply { auth_sequence, said: requested, multicast, teks: teks.collect() })
            }
            (_, association) => {
                let fault = Fault::new(
                    ErrorCode::UNAUTHORIZED_SAID,
                    &format!("the modem may not have the keys of SAID {requested}"),
                );
                services.warn(format_args!("refused a Key Request from {mac} (code 2): {}", fault.text));
                self.counters.key_rejects += 1;
                if let Some(association) = association {
                    association.counters.rejects += 1;
                    association.counters.reject = Some(fault.clone());
                }
                modem.history.key_reject = Some(fault.clone());
                modem.history.outcome = Some(Outcome::KeyRejected);
                Body::KeyReject { auth_sequence, said: requested, fault }
            }
        };
        self.send_bpkm(mac, sender.identifier, body, Some(auth.downstream()));
    }

    /// Whether an authenticated modem may have an SA's keys. If so, they exist and are up to date.
    fn open_association(&mut self, services: &mut Services, mac: MacAddr, said: Said) -> bool {
        let Some(modem) = self.modems.get(&mac) else { return false };
        let Some(credential) = &modem.attachment.credential else { return false };
        if !modem.attachment.own_saids().any(|own| own == said) {
            let is_usable = |sa: &Association| {
                sa.owner.is_none() && (credential.version == Version::BpiPlus || sa.suite().block_len() == 8)
            };
            if !self.multicast_members.contains(&(mac, said))
                || !self.associations.get(&said).is_some_and(is_usable)
            {
                return false;
            }
        } else if !self.associations.contains_key(&said) {
            let (id, suite) = (modem.id, credential.suite);
            if !modem.in_service {
                self.enter_service(services, mac);
            }
            self.create_association(services, said, SaType::Primary, suite, Some(id));
        }
        self.roll_over(services, said);
        true
    }

    /// Returns false if the modem has no AK to sign with.
    fn send_tek_invalid(&mut self, services: &Services, mac: MacAddr, said: Said, why: &str) -> bool {
        let Some(auth) =
            self.modems.get(&mac).and_then(|modem| modem.attachment.keys.current(services.now.millis))
        else {
            return false;
        };
        let (auth_sequence, key) = (auth.sequence, auth.key.downstream().clone());
        let fault = Fault::new(ErrorCode::INVALID_KEY_SEQUENCE, why);
        self.counters.tek_invalids += 1;
        if let Some(association) = self.associations.get_mut(&said) {
            association.counters.invalids += 1;
            association.counters.invalid = Some(fault.clone());
        }
        self.send_bpkm(mac, 0, Body::TekInvalid { auth_sequence, said: said.get(), fault }, Some(&key));
        true
    }

    pub(super) fn publish_keys(&mut self, services: &mut Services, said: Said) {
        self.note_keys(said);
        let Some(Association { owner, teks, .. }) = self.associations.get(&said) else { return };
        let keys = Keys::new(*owner, teks.each_ref().map(|tek| (tek.sequence, tek.expires, &tek.key)));
        services.tables.set_keys(self.index, said, Some(keys));
        self.timers.set(Timer::Rollover(said), teks[0].expires);
    }

    pub(super) fn tek_lifetime(&self, said: Said) -> u32 {
        self.associations.get(&said).and_then(|sa| sa.lifetime).unwrap_or(self.config.privacy.tek_lifetime)
    }

    fn half_life(&self, said: Said) -> Millis {
        Millis::from(self.tek_lifetime(said)) * SECOND / 2
    }
}
