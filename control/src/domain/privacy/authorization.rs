//! Auth Info, Auth Request and the life of a modem's authorization.

use openssl::rsa::Padding;
use sheath_dataplane::Millis;
use sheath_wire::bpkm::{AuthReply, AuthRequest, Body, ErrorCode, Fault, SaDescriptor, SaType, Version};
use sheath_wire::{MacAddr, Suite};

use super::account::{Account, Credential};
use super::examiner::Examiner;
use super::{Privacy, Sender, Timer};
use crate::certs::{Certificate, Validity, rsa_public_key};
use crate::domain::device::Device;
use crate::domain::roster::{Modem, Roster};
use crate::event::Kind;
use crate::records::Subject;
use crate::services::Services;
use crate::status::{LastRequest, Outcome};
use crate::{AuthReset, SECOND};

const MAX_EVENT_REASON: usize = 256;

/// The last Auth Info on a SID. It comes before any request, and so perhaps before the modem has a row.
pub(super) struct Announcement {
    mac: MacAddr,
    ca: Option<u32>,
    uncredited: u64,
}

impl Privacy {
    pub(in crate::domain) fn handle_auth_info(
        &mut self,
        services: &mut Services,
        roster: &Roster,
        sender: Sender,
        der: &[u8],
    ) {
        self.counters.auth_infos += 1;
        let learned = services.trust.recognize(der).map(Ok).unwrap_or_else(|| {
            let ca = Certificate::parse(der).map_err(|cause| cause.to_string())?;
            services.trust.learn(ca, self.policy.trust_self_signed).map_err(|cause| cause.to_string())
        });
        let ca = learned
            .map_err(|cause| {
                services.warn(format_args!("ignored the CA certificate from {}: {cause}", sender.mac))
            })
            .ok();
        let earlier = self.announcements.remove(&sender.grant).filter(|earlier| earlier.mac == sender.mac);
        let mut uncredited = 1 + earlier.map_or(0, |earlier| earlier.uncredited);
        let is_holders =
            roster.modem(sender.mac).is_some_and(|modem| modem.device.could_have_sent(sender.grant));
        if let Some(account) = self.accounts.get_mut(&sender.mac).filter(|_| is_holders) {
            account.history.auth_infos += std::mem::take(&mut uncredited);
        }
        self.announcements.insert(sender.grant, Announcement { mac: sender.mac, ca, uncredited });
    }

    /// Answers for `applicant`, a modem or a claim, or with the reason that there is none. Returns whether it got an AK.
    pub(in crate::domain) fn handle_auth_request(
        &mut self,
        services: &mut Services,
        sender: Sender,
        request: &AuthRequest,
        applicant: Result<&Device, Fault>,
        holder: Option<&Modem>,
    ) -> bool {
        let Sender { mac, identifier, .. } = sender;
        let is_holder = |holder: &Modem| applicant.as_ref().is_ok_and(|device| device.id == holder.device.id);
        let has_teks = holder.is_some_and(|holder| holder.in_service && is_holder(holder));
        self.counters.auth_requests += 1;
        let (said, sids) = match &applicant {
            Ok(device) => (Some(device.said), &device.sids[..]),
            Err(_) => (None, sender.grant.as_slice()),
        };
        let device = applicant.as_ref().ok().copied();
        let answer = applicant.and_then(|device| self.authorize(services, sender, request, device, has_teks));
        if let Some(holder) = holder {
            self.credit(mac, request, device, answer.as_ref().err());
            device
                .filter(|_| answer.is_err())
                .inspect(|device| self.note_disowning(services, request, device, &holder.device));
        }
        self.list(mac);
        self.unsaved.extend(self.accounts.contains_key(&mac).then_some(Subject::Modem(mac)));
        match answer {
            Ok(None) => false,
            Ok(Some(reply)) => {
                self.counters.auth_replies += 1;
                said.inspect(|&said| services.tell(self.if_index, mac, sids, || Kind::Authorized { said }));
                self.send(mac, identifier, Body::AuthReply(reply), None);
                true
            }
            Err(fault) => {
                self.counters.auth_rejects += 1;
                services.tell(self.if_index, mac, sids, || Kind::AuthorizationRefused {
                    code: fault.code.0,
                    // A stranger chooses the names in it, and events are kept.
                    reason: fault.text[..fault.text.floor_char_boundary(MAX_EVENT_REASON)].into(),
                });
                services
                    .warn(format_args!("refused to authorize {mac} (code {}): {}", fault.code.0, fault.text));
                self.send(mac, identifier, Body::AuthReject(fault), None);
                false
            }
        }
    }

    /// `None` only records that no reset is wanted. Returns false if there is no such modem.
    pub(in crate::domain) fn reset_authorization(
        &mut self,
        services: &mut Services,
        mac: MacAddr,
        reset: Option<AuthReset>,
    ) -> bool {
        let Some(account) = self.edit(mac) else { return false };
        account.history.last_reset = reset;
        let Some(reset) = reset else { return true };
        // The expiry timer stays, and ends the TEKs if the modem never comes back.
        account.keys.clear(services.now.millis);
        if reset == AuthReset::InvalidateTeks {
            account.saids.clone().into_iter().for_each(|said| drop(self.replace_teks(services, said)));
        }
        if reset >= AuthReset::SendAuthInvalid {
            self.send_auth_invalid(
                mac,
                0,
                Fault::new(ErrorCode::UNSOLICITED, "the operator reset the authorization"),
            );
        }
        true
    }

    /// Sets the lifetime, in seconds, of one modem's next AKs. `None` is the domain's.
    pub(in crate::domain) fn set_auth_lifetime(&mut self, mac: MacAddr, seconds: Option<u32>) {
        self.edit(mac).into_iter().for_each(|account| account.history.auth_lifetime = seconds);
    }

    /// In seconds.
    pub(in crate::domain) fn auth_lifetime(&self, account: Option<&Account>) -> u32 {
        account.and_then(|account| account.history.auth_lifetime).unwrap_or(self.policy.auth_lifetime)
    }

    pub(super) fn send_auth_invalid(&mut self, mac: MacAddr, identifier: u8, fault: Fault) {
        self.counters.auth_invalids += 1;
        if let Some(account) = self.accounts.get_mut(&mac) {
            account.history.auth_invalids += 1;
            account.history.auth_invalid = Some(fault.clone());
        }
        self.send(mac, identifier, Body::AuthInvalid(fault), None);
    }

    /// Sets the timer for the modem's next AK to expire.
    pub(super) fn watch_authorization(&mut self, mac: MacAddr) {
        if let Some(older) = self.accounts.get(&mac).and_then(|account| account.keys.live().next()) {
            self.timers.set(Timer::AuthExpiry(mac), older.expires);
        }
    }

    /// Returns whether that was the last AK, whose end takes the modem's own SAs with it.
    pub(super) fn expire_authorization(&mut self, services: &mut Services, mac: MacAddr) -> bool {
        let Some(account) = self.edit(mac) else { return false };
        account.keys.prune(services.now.millis);
        if !account.keys.is_empty() {
            self.watch_authorization(mac);
            return false;
        }
        let history = &mut account.history;
        history.outcome = history
            .outcome
            .filter(|last| matches!(last, Outcome::AuthRejected | Outcome::Disowned))
            .or(Some(Outcome::Expired));
        account.credential.iter_mut().for_each(|credential| credential.certificate = None);
        self.drop_own_associations(services, mac);
        true
    }

    /// Shows a claim's request in the modem's row at once. One that was turned away before it had a device counts only
    /// if it has the modem's key.
    fn credit(
        &mut self,
        mac: MacAddr,
        request: &AuthRequest,
        device: Option<&Device>,
        fault: Option<&Fault>,
    ) {
        let Some(history) = self.accounts.get_mut(&mac).map(|holder| &mut holder.history) else { return };
        let has_its_key =
            history.request.as_ref().is_some_and(|last| last.public_key == request.identification.public_key);
        if device.is_none() && has_its_key {
            history.auth_requests += 1;
            history.auth_rejects += 1;
            history.auth_reject = fault.cloned();
        } else if let Some(claim) = device.and_then(|device| self.claims.get_mut(&device.id)) {
            history.credit(&mut claim.history);
        }
    }

    /// Anyone can be refused in a modem's name. It tells of the modem only if what it was authorized with is no longer
    /// valid, or if it has started again on its own SID.
    fn note_disowning(
        &mut self,
        services: &Services,
        request: &AuthRequest,
        device: &Device,
        holder: &Device,
    ) {
        let Some(Account { credential: Some(own), history, .. }) =
            self.accounts.get_mut(&holder.mac).map(Box::as_mut)
        else {
            return;
        };
        let presented = request.credentials.as_ref().map_or(&[][..], |offered| &offered.certificate);
        let is_invalid = history.validity.is_invalid() || services.trust.hot_list().contains(&holder.mac);
        let has_restarted = device.id != holder.id && device.sid() == holder.sid();
        if own.public_key == request.identification.public_key
            && (*own.der == *presented && is_invalid || has_restarted)
        {
            history.outcome = Some(Outcome::Disowned);
        }
    }

    /// Returns `None` to leave the request unanswered.
    fn authorize(
        &mut self,
        services: &mut Services,
        sender: Sender,
        request: &AuthRequest,
        device: &Device,
        has_teks: bool,
    ) -> Result<Option<AuthReply>, Fault> {
        let (mac, now, eae) = (sender.mac, services.now.millis, self.eae_policy(services));
        let shared = if device.forwards_by_dsid { Vec::new() } else { self.multicast.associations_of(mac) };
        let own = self.account(mac).filter(|holder| holder.id == device.id);
        let lifetime = Millis::from(self.auth_lifetime(own)) * SECOND;
        let (is_holder, account) = match self.accounts.get_mut(&mac).filter(|holder| holder.id == device.id) {
            Some(holder) => (true, holder),
            None => (false, self.claims.entry(device.id).or_insert_with(|| Account::new(device.id))),
        };
        let history = &mut account.history;
        let announcement = self.announcements.get_mut(&sender.grant).filter(|last| last.mac == mac);
        let announced_ca = announcement.map(|last| {
            history.auth_infos += std::mem::take(&mut last.uncredited);
            last.ca
        });
        history.auth_requests += 1;
        history.certificate = request.credentials.as_ref().map(|offered| offered.certificate.clone());
        (history.validity, history.refused_issuer) = (Validity::Unknown, None);
        let version = if request.credentials.is_some() { Version::BpiPlus } else { Version::Bpi };
        let first = history.request.as_ref().map_or(now, |last| last.first);
        history.request =
            Some(LastRequest { version, public_key: request.identification.public_key.clone(), first });

        let mut examiner = Examiner {
            services,
            if_index: self.if_index,
            policy: &self.policy,
            eae,
            sender,
            request,
            device,
            has_teks,
        };
        let credential = match examiner.examine(account, announced_ca) {
            Ok(Some(credential)) => credential,
            Ok(None) => return Ok(None),
            Err(fault) => {
                let history = &mut account.history;
                history.auth_rejects += 1;
                history.auth_reject = Some(fault.clone());
                history.outcome =
                    history.outcome.filter(|&last| last == Outcome::Disowned).or(Some(Outcome::AuthRejected));
                return Err(fault);
            }
        };
        let is_same = |old: Credential| {
            (old.version, old.suite) == (credential.version, credential.suite)
                && old.public_key == credential.public_key
        };
        let is_other_kind = !account.credential.replace(credential.clone()).is_some_and(is_same);
        // An AK that went to one key must never be sent to another.
        if is_other_kind {
            account.keys.clear(now);
        }
        let reply = reply(services, sender.identifier, device, account, &credential, lifetime, &shared)?;
        account.history.auth_replies += 1;
        account.history.outcome = None;
        if is_holder {
            self.watch_authorization(mac);
            if is_other_kind {
                self.drop_own_associations(services, mac);
            }
        }
        Ok(Some(reply))
    }
}

/// Issues an AK, and encrypts it to the modem.
fn reply(
    services: &mut Services,
    identifier: u8,
    device: &Device,
    account: &mut Account,
    credential: &Credential,
    lifetime: Millis,
    shared: &[SaDescriptor],
) -> Result<AuthReply, Fault> {
    let unusable = |cause: &dyn ToString| Fault::new(ErrorCode::PERMANENT_FAILURE, &cause.to_string());
    let public_key = rsa_public_key(&credential.public_key).map_err(|cause| unusable(&cause))?;
    let (mut associations, mut sids) = (Vec::new(), Vec::new());
    let padding = if credential.version == Version::BpiPlus {
        associations.push(SaDescriptor {
            said: device.said,
            kind: SaType::Primary,
            suite: credential.suite.to_wire(),
        });
        associations.extend(shared.iter().filter(|shared| shared.kind == SaType::Static));
        Padding::PKCS1_OAEP
    } else {
        let usable = shared
            .iter()
            .filter(|shared| Suite::from_wire(shared.suite).is_some_and(|suite| suite.block_len() == 8));
        sids.extend(account.own_saids(device).chain(usable.map(|shared| shared.said)));
        Padding::PKCS1
    };
    let now = services.now.millis;
    let issued = account.keys.issue(identifier, credential.version, now, lifetime, &mut *services.rng);
    let mut encrypted_key = vec![0; public_key.size() as usize];
    public_key
        .public_encrypt(issued.key.secret(), &mut encrypted_key, padding)
        .map_err(|cause| unusable(&cause))?;
    let lifetime = ((issued.expires - now) / SECOND) as u32;
    Ok(AuthReply { encrypted_key, lifetime, sequence: issued.sequence, associations, sids })
}
