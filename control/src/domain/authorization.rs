//! Auth Info, Auth Request and the life of a modem's authorization.

use openssl::rsa::Padding;
use serde::{Deserialize, Serialize};
use sheath_dataplane::Millis;
use sheath_wire::bpkm::{AuthReply, AuthRequest, Body, ErrorCode, Fault, SaDescriptor, SaType, Version};
use sheath_wire::settings::Settings;
use sheath_wire::{MacAddr, Sid, Suite};

use super::modem::{Attachment, Claim, Credential, Stage};
use super::roster::LISTED_OFFLINE;
use super::{Domain, Sender, Subject, Timer};
use crate::SECOND;
use crate::certs::{Certificate, Presented, Refusal, Validity, rsa_public_key};
use crate::config::PrivacyPolicy;
use crate::services::Services;
use crate::status::{History, LastRequest, Outcome, RefusedModem};

/// How much of a modem's authorization to discard, as in docsBpi2CmtsAuthCmReset.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum AuthReset {
    /// Discard its AKs. It finds out at its next Key Request.
    InvalidateAuth,
    /// Also tell it, so that it authorizes again now.
    SendAuthInvalid,
    /// Also replace the TEKs of its own SAs.
    InvalidateTeks,
}

/// The last Auth Info on a SID. It comes before any request, and so perhaps before the modem has a row.
pub(super) struct Announcement {
    mac: MacAddr,
    ca: Option<u32>,
    uncredited: u64,
}

/// Which record an Auth Request belongs to.
#[derive(Clone, Copy)]
enum Applicant {
    Holder,
    Claim(Sid),
}

impl Domain {
    pub(super) fn handle_auth_info(&mut self, services: &mut Services, sender: Sender, der: &[u8]) {
        self.counters.auth_infos += 1;
        let trust_self_signed = self.config.privacy.trust_self_signed;
        let learned = services.trust.recognize(der).map(Ok).unwrap_or_else(|| {
            let ca = Certificate::parse(der).map_err(|cause| cause.to_string())?;
            services.trust.learn(ca, trust_self_signed).map_err(|cause| cause.to_string())
        });
        let ca = learned
            .map_err(|cause| {
                services.warn(format_args!("ignored the CA certificate from {}: {cause}", sender.mac))
            })
            .ok();
        let earlier = self.announcements.remove(&sender.grant).filter(|earlier| earlier.mac == sender.mac);
        let mut uncredited = 1 + earlier.map_or(0, |earlier| earlier.uncredited);
        if let Some(modem) =
            self.modems.get_mut(&sender.mac).filter(|modem| modem.could_have_sent(sender.grant))
        {
            modem.history.auth_infos += std::mem::take(&mut uncredited);
        }
        self.announcements.insert(sender.grant, Announcement { mac: sender.mac, ca, uncredited });
    }

    pub(super) fn handle_auth_request(
        &mut self,
        services: &mut Services,
        sender: Sender,
        request: &AuthRequest,
    ) {
        self.counters.auth_requests += 1;
        let answer = self
            .find_applicant(services, sender, request)
            .and_then(|applicant| self.authorize(services, sender, request, applicant));
        self.list(services, sender.mac);
        match answer {
            Ok(None) => {}
            Ok(Some(reply)) => {
                self.counters.auth_replies += 1;
                self.send_bpkm(sender.mac, sender.identifier, Body::AuthReply(reply), None);
            }
            Err(fault) => {
                self.counters.auth_rejects += 1;
                services.report(RefusedModem {
                    mac: sender.mac,
                    if_index: self.config.if_index,
                    code: Some(fault.code),
                    reason: fault.text.clone(),
                });
                services.warn(format_args!(
                    "refused to authorize {} (code {}): {}",
                    sender.mac, fault.code.0, fault.text
                ));
                self.send_bpkm(sender.mac, sender.identifier, Body::AuthReject(fault), None);
            }
        }
    }

    pub(crate) fn reset_authorization(
        &mut self,
        services: &mut Services,
        mac: MacAddr,
        reset: AuthReset,
    ) -> bool {
        let Some(modem) = self.modems.get_mut(&mac) else { return false };
        self.unsaved.insert(Subject::Modem(mac));
        // The expiry timer stays, and ends the TEKs if the modem never comes back.
        modem.attachment.keys.clear(services.now.millis);
        modem.history.last_reset = Some(reset);
        if reset == AuthReset::InvalidateTeks {
            let own: Vec<_> = modem.attachment.own_saids().collect();
            own.into_iter().for_each(|said| drop(self.replace_teks(services, said)));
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

    pub(super) fn send_auth_invalid(&mut self, mac: MacAddr, identifier: u8, fault: Fault) {
        self.counters.auth_invalids += 1;
        if let Some(modem) = self.modems.get_mut(&mac) {
            modem.history.auth_invalids += 1;
            modem.history.auth_invalid = Some(fault.clone());
        }
        self.send_bpkm(mac, identifier, Body::AuthInvalid(fault), None);
    }

    /// Sets the timer for the modem's next AK to expire.
    pub(super) fn watch_authorization(&mut self, mac: MacAddr) {
        if let Some(older) = self.modems.get(&mac).and_then(|modem| modem.attachment.keys.live().next()) {
            self.timers.set(Timer::AuthExpiry(mac), older.expires);
        }
    }

    /// When the last AK expires, the modem loses its own SAs and its addresses.
    pub(super) fn expire_authorization(&mut self, services: &mut Services, mac: MacAddr) {
        let Some(modem) = self.modems.get_mut(&mac) else { return };
        self.unsaved.insert(Subject::Modem(mac));
        modem.attachment.keys.prune(services.now.millis);
        if !modem.attachment.keys.is_empty() {
            return self.watch_authorization(mac);
        }
        modem.history.outcome =
            modem.history.outcome.filter(|&last| last == Outcome::AuthRejected).or(Some(Outcome::Expired));
        modem.in_service = false;
        modem.attachment.credential.iter_mut().for_each(|credential| credential.certificate = None);
        self.drop_own_associations(services, mac);
        self.forget_hosts(services, mac, true);
        self.timers.set(Timer::Forget(mac), services.now.millis + LISTED_OFFLINE);
    }

    fn find_applicant(
        &mut self,
        services: &mut Services,
        sender: Sender,
        request: &AuthRequest,
    ) -> Result<Applicant, Fault> {
        let (mac, policy) = (sender.mac, &self.config.privacy);
        let sid = sender.grant.or(request.saids.first().copied().and_then(Sid::new));
        let holder = self.modems.get(&mac);
        let authorized_as = holder
            .filter(|holder| holder.is_protected())
            .and_then(|holder| holder.attachment.credential.as_ref());
        let has_other_key =
            authorized_as.is_some_and(|old| old.public_key != request.identification.public_key);
        // Without a certificate, anyone could send a valid Key Request in another's name.
        if request.credentials.is_none()
            && (has_other_key || authorized_as.is_some_and(|old| old.version != Version::Bpi))
        {
            return Err(Fault::new(
                ErrorCode::UNAUTHORIZED_MODEM,
                "another device is authorized with this MAC address",
            ));
        }
        let is_senders = |claim: &Claim| claim.mac == mac && (has_other_key || !claim.has_other_key);
        if let Some(sid) = sid.filter(|sid| self.claims.get(sid).is_some_and(is_senders)) {
            self.renew_claim(services, sid);
            return Ok(Applicant::Claim(sid));
        }
        let attachment = match holder
            .filter(|holder| holder.could_have_sent(sender.grant))
            .map(|holder| &holder.attachment)
        {
            Some(old) if has_other_key => {
                Attachment::new(old.sids.clone(), old.stage.clone(), old.settings.clone())
            }
            Some(old) if !(matches!(old.stage, Stage::Refused(_)) && policy.requires_eae(mac)) => {
                return Ok(Applicant::Holder);
            }
            _ if !policy.requires_eae(mac) => return Err(not_registered()),
            _ => {
                let sid = sid.ok_or_else(|| {
                    Fault::new(ErrorCode::UNAUTHORIZED_SAID, "the request came with no SID")
                })?;
                self.check_sid(mac, sid)
                    .map_err(|cause| Fault::new(ErrorCode::UNAUTHORIZED_SAID, &cause.to_string()))?;
                Attachment::new(vec![sid], Stage::Ranged, Settings::default())
            }
        };
        let sid = attachment.sid();
        self.admit(services, mac, attachment);
        Ok(self.claims.get_mut(&sid).map_or(Applicant::Holder, |claim| {
            claim.has_other_key = has_other_key;
            Applicant::Claim(sid)
        }))
    }

    /// Returns `None` to leave the request unanswered.
    fn authorize(
        &mut self,
        services: &mut Services,
        sender: Sender,
        request: &AuthRequest,
        applicant: Applicant,
    ) -> Result<Option<AuthReply>, Fault> {
        let shared = self.shared_associations(sender.mac);
        let holder = self.modems.get(&sender.mac).filter(|_| matches!(applicant, Applicant::Holder));
        let own_lifetime = self.modems.get(&sender.mac).and_then(|modem| modem.history.auth_lifetime);
        let has_teks = holder.is_some_and(|modem| modem.in_service);
        let record = match applicant {
            Applicant::Holder => {
                self.modems.get_mut(&sender.mac).map(|modem| (&mut modem.attachment, &mut modem.history))
            }
            Applicant::Claim(sid) => {
                self.claims.get_mut(&sid).map(|claim| (&mut claim.attachment, &mut claim.history))
            }
        };
        let (attachment, history) = record.ok_or_else(not_registered)?;
        let announcement = self.announcements.get_mut(&sender.grant).filter(|last| last.mac == sender.mac);
        let announced_ca = announcement.map(|last| {
            history.auth_infos += std::mem::take(&mut last.uncredited);
            last.ca
        });
        history.auth_requests += 1;
        history.certificate = request.credentials.as_ref().map(|offered| offered.certificate.clone());
        history.validity = Validity::Unknown;
        let version = if request.credentials.is_some() { Version::BpiPlus } else { Version::Bpi };
        let first = history.request.as_ref().map_or(services.now.millis, |last| last.first);
        history.request =
            Some(LastRequest { version, public_key: request.identification.public_key.clone(), first });

        let examiner = Examiner { services, policy: &self.config.privacy, sender, request, has_teks };
        let credential = match examiner.examine(attachment, history, announced_ca) {
            Ok(Some(credential)) => credential,
            Ok(None) => return Ok(None),
            Err(fault) => {
                history.auth_rejects += 1;
                (history.auth_reject, history.outcome) = (Some(fault.clone()), Some(Outcome::AuthRejected));
                return Err(fault);
            }
        };
        let old = attachment.credential.replace(credential.clone());
        let is_same = |old: Credential| {
            (old.version, old.suite) == (credential.version, credential.suite)
                && old.public_key == credential.public_key
        };
        let is_other_kind = !old.is_some_and(is_same);
        // An AK that went to one key must never be sent to another.
        if is_other_kind {
            attachment.keys.clear(services.now.millis);
        }
        let lifetime = Millis::from(own_lifetime.unwrap_or(self.config.privacy.auth_lifetime)) * SECOND;
        let reply = reply(services, sender.identifier, attachment, &credential, lifetime, &shared)?;
        history.auth_replies += 1;
        history.outcome = None;
        if let Applicant::Holder = applicant {
            self.timers.cancel(Timer::Forget(sender.mac));
            self.watch_authorization(sender.mac);
            if is_other_kind {
                self.drop_own_associations(services, sender.mac);
                self.publish(services, sender.mac);
            }
        }
        Ok(Some(reply))
    }
}

fn not_registered() -> Fault {
    Fault::new(
        ErrorCode::EAE_DISABLED,
        "the modem has not registered, and early authentication is off for it",
    )
}

/// The checks on one Auth Request.
struct Examiner<'a> {
    services: &'a Services,
    policy: &'a PrivacyPolicy,
    sender: Sender,
    request: &'a AuthRequest,
    has_teks: bool,
}

impl Examiner<'_> {
    /// `announced_ca` is `None` if the modem has sent no Auth Info. Returns `None` to wait for that.
    fn examine(
        &self,
        attachment: &mut Attachment,
        history: &mut History,
        announced_ca: Option<Option<u32>>,
    ) -> Result<Option<Credential>, Fault> {
        let (mac, public_key) = (self.sender.mac, self.request.identification.public_key.clone());
        self.check_standing(attachment)?;
        let Some(offered) = &self.request.credentials else {
            let suite = self.examine_bpi_1_0()?;
            return Ok(Some(Credential { version: Version::Bpi, public_key, suite, certificate: None }));
        };
        let presented = Presented {
            der: &offered.certificate,
            mac,
            public_key: &public_key,
            announced_ca: announced_ca.flatten(),
            check_dates: self.policy.check_dates,
            time_of_day: self.services.now.unix,
        };
        let certificate = match self.services.trust.validate(&presented) {
            Ok(accepted) => accepted,
            Err(refusal) => {
                // The refusal is permanent, so a lost Auth Info gets one retransmission to arrive in.
                let is_first_try = attachment.deferred_request.replace(self.sender.identifier)
                    != Some(self.sender.identifier);
                if refusal.lacks_issuer() && announced_ca.is_none() && is_first_try {
                    return Ok(None);
                }
                history.validity = refusal.validity();
                return Err(Fault::new(refusal.code(), &refusal.to_string()));
            }
        };
        history.validity = certificate.validity();
        // A modem with TEKs keeps its suite, so a forged list cannot take its SA away or weaken it.
        let kept = attachment.credential.as_ref().map(|old| old.suite).filter(|_| self.has_teks);
        let is_offered = |suite: &Suite| offered.suites.contains(&suite.to_wire());
        let suite = match kept {
            Some(suite) => Some(suite).filter(is_offered),
            None => self.policy.suites.iter().copied().find(is_offered),
        };
        let suite = suite.ok_or_else(|| {
            Fault::new(ErrorCode::PERMANENT_FAILURE, "the modem offers no suite that the CMTS allows for it")
        })?;
        Ok(Some(Credential { version: Version::BpiPlus, public_key, suite, certificate: Some(certificate) }))
    }

    /// What does not depend on the certificate.
    fn check_standing(&self, attachment: &Attachment) -> Result<(), Fault> {
        let AuthRequest { identification, credentials, saids } = self.request;
        let early = self.policy.requires_eae(self.sender.mac);
        let own = &attachment.sids[..if credentials.is_some() { 1 } else { attachment.sids.len() }];
        // A DOCSIS 3.0 modem sends 0 in its first request, whether or not it has registered.
        let foreign = saids.iter().find(|&&said| said != 0 && own.iter().all(|sid| sid.get() != said));
        let (code, text) = match (&attachment.stage, foreign) {
            (Stage::Refused(refused), _) => {
                (ErrorCode::UNAUTHORIZED_MODEM, format!("registration was refused: {}", refused.reason))
            }
            (Stage::Ranged, _) if !early => return Err(not_registered()),
            _ if !attachment.settings.privacy => (
                ErrorCode::UNAUTHORIZED_SAID,
                "privacy is not turned on in the modem's configuration file".into(),
            ),
            (_, Some(said)) => (
                ErrorCode::UNAUTHORIZED_SAID,
                format!("SAID {said} is not this modem's, which has SID {}", attachment.sid()),
            ),
            _ if identification.mac != self.sender.mac => {
                let code = if credentials.is_some() {
                    ErrorCode::PERMANENT_FAILURE
                } else {
                    ErrorCode::UNAUTHORIZED_MODEM
                };
                (code, format!("the request names MAC address {}, but came from another", identification.mac))
            }
            _ => return Ok(()),
        };
        Err(Fault::new(code, &text))
    }

    /// BPI 1.0 has no permanent failure, and no way to say that a modem has only 40-bit DES.
    fn examine_bpi_1_0(&self) -> Result<Suite, Fault> {
        let suite =
            self.policy.suites.iter().copied().find(|suite| matches!(suite, Suite::Des56 | Suite::Des40));
        let outcome = match rsa_public_key(&self.request.identification.public_key) {
            _ if !self.policy.allow_bpi_1_0 => {
                Err("the modem runs BPI 1.0, which has no certificates and is not allowed".into())
            }
            _ if self.services.trust.hot_list().contains(&self.sender.mac) => {
                Err(Refusal::HotListed.to_string())
            }
            Err(cause) => Err(format!("the request is unusable: {cause}")),
            Ok(_) => suite.ok_or_else(|| "the modem runs BPI 1.0, and the CMTS allows no DES suite".into()),
        };
        outcome.map_err(|text| Fault::new(ErrorCode::UNAUTHORIZED_MODEM, &text))
    }
}

/// Issues an AK, and encrypts it to the modem.
fn reply(
    services: &mut Services,
    identifier: u8,
    attachment: &mut Attachment,
    credential: &Credential,
    lifetime: Millis,
    shared: &[SaDescriptor],
) -> Result<AuthReply, Fault> {
    let unusable = |cause: &dyn ToString| Fault::new(ErrorCode::PERMANENT_FAILURE, &cause.to_string());
    let public_key = rsa_public_key(&credential.public_key).map_err(|cause| unusable(&cause))?;
    let (mut associations, mut sids) = (Vec::new(), Vec::new());
    let padding = if credential.version == Version::BpiPlus {
        associations.push(SaDescriptor {
            said: attachment.sid().into(),
            kind: SaType::Primary,
            suite: credential.suite.to_wire(),
        });
        associations.extend(shared.iter().filter(|shared| shared.kind == SaType::Static));
        Padding::PKCS1_OAEP
    } else {
        let usable = shared
            .iter()
            .filter(|shared| Suite::from_wire(shared.suite).is_some_and(|suite| suite.block_len() == 8));
        sids.extend(attachment.own_saids().chain(usable.map(|shared| shared.said)));
        Padding::PKCS1
    };
    let now = services.now.millis;
    let issued = attachment.keys.issue(identifier, credential.version, now, lifetime, &mut *services.rng);
    let mut encrypted_key = vec![0; public_key.size() as usize];
    public_key
        .public_encrypt(issued.key.secret(), &mut encrypted_key, padding)
        .map_err(|cause| unusable(&cause))?;
    let lifetime = ((issued.expires - now) / SECOND) as u32;
    Ok(AuthReply { encrypted_key, lifetime, sequence: issued.sequence, associations, sids })
}
