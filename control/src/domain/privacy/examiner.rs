//! The checks on one Auth Request.

use std::sync::Arc;

use sheath_wire::Suite;
use sheath_wire::bpkm::{AuthRequest, ErrorCode, Fault, Version};

use super::Sender;
use super::account::{Account, Credential};
use crate::certs::{Accepted, Presented, Refusal, rsa_public_key};
use crate::config::{Eae, EaePolicy, PrivacyPolicy};
use crate::domain::device::{Device, Stage};
use crate::notice::Topic;
use crate::revocation::Occasion;
use crate::services::Services;

pub(in crate::domain) fn not_registered() -> Fault {
    Fault::new(
        ErrorCode::EAE_DISABLED,
        "the modem has not registered, and early authentication is off for it",
    )
}

pub(super) struct Examiner<'a> {
    pub(super) services: &'a mut Services,
    pub(super) if_index: u32,
    pub(super) policy: &'a PrivacyPolicy,
    pub(super) eae: EaePolicy,
    pub(super) sender: Sender,
    pub(super) request: &'a AuthRequest,
    pub(super) device: &'a Device,
    pub(super) has_teks: bool,
}

impl Examiner<'_> {
    /// `announced_ca` is `None` if the modem has sent no Auth Info. Returns `None` to wait for that.
    pub(super) fn examine(
        &mut self,
        account: &mut Account,
        announced_ca: Option<Option<u32>>,
    ) -> Result<Option<Credential>, Fault> {
        let (mac, public_key) = (self.sender.mac, self.request.identification.public_key.clone());
        self.check_standing()?;
        let Some(offered) = &self.request.credentials else {
            let suite = self.examine_bpi_1_0()?;
            return Ok(Some(Credential {
                version: Version::Bpi,
                public_key,
                suite,
                certificate: None,
                der: [].into(),
            }));
        };
        let presented = Presented {
            der: &offered.certificate,
            mac,
            public_key: &public_key,
            announced_ca: announced_ca.flatten(),
            check_dates: self.policy.check_dates,
            time_of_day: self.services.now.unix,
        };
        let (verdict, der) = (self.services.trust.validate(&presented), offered.certificate[..].into());
        self.follow_up(&presented, &verdict, &der);
        let certificate = match verdict {
            Ok(accepted) => accepted,
            Err(refusal) => {
                // The refusal is permanent, so a lost Auth Info gets one retransmission to arrive in.
                let is_first_try =
                    account.deferred_request.replace(self.sender.identifier) != Some(self.sender.identifier);
                if refusal.lacks_issuer() && announced_ca.is_none() && is_first_try {
                    return Ok(None);
                }
                account.history.validity = refusal.validity();
                if matches!(refusal, Refusal::Ca { .. }) {
                    account.history.refused_issuer =
                        self.services.trust.issuer_of(presented.der, presented.announced_ca);
                }
                return Err(Fault::new(refusal.code(), &refusal.to_string()));
            }
        };
        account.history.validity = certificate.validity();
        // A modem with TEKs keeps its suite, so a forged list cannot take its SA away or weaken it.
        let kept = account.credential.as_ref().map(|old| old.suite).filter(|_| self.has_teks);
        let is_offered = |suite: &Suite| offered.suites.contains(&suite.to_wire());
        let suite = match kept {
            Some(suite) => Some(suite).filter(is_offered),
            None => self.policy.suites.iter().copied().find(is_offered),
        };
        let suite = suite.ok_or_else(|| {
            let text = "the modem offers no suite that the CMTS allows for it";
            self.services.report(Topic::UNSUPPORTED_SUITE.about(mac, self.if_index, text));
            Fault::new(ErrorCode::PERMANENT_FAILURE, text)
        })?;
        Ok(Some(Credential {
            version: Version::BpiPlus,
            public_key,
            suite,
            certificate: Some(certificate),
            der,
        }))
    }

    /// Has a genuine chain's revocation looked up, without waiting. One that is revoked may since have been reinstated.
    fn follow_up(&mut self, presented: &Presented<'_>, verdict: &Result<Accepted, Refusal>, der: &Arc<[u8]>) {
        let Services { revocation, trust, now, .. } = &mut *self.services;
        let revoked =
            verdict.as_ref().is_err_and(Refusal::is_revocation).then(|| trust.validate_unrevoked(presented));
        if let Ok(chain) = revoked.as_ref().unwrap_or(verdict) {
            revocation.consider(trust, chain, der, Occasion::Request, *now);
        }
        if let Some(url) =
            verdict.as_ref().ok().and_then(|accepted| revocation.note_unchecked(trust, accepted))
        {
            let text = format!("its certificate was accepted with no CRL from {url}");
            self.services.warn_and_report(Topic::CRL_MISSING.about(presented.mac, self.if_index, text));
        }
    }

    /// What does not depend on the certificate.
    fn check_standing(&self) -> Result<(), Fault> {
        let device = self.device;
        let AuthRequest { identification, credentials, saids } = self.request;
        let early = self.policy.eae_for(self.eae, device.mac, device.ranging) != Eae::Off;
        let is_own = |said: u16| match credentials {
            Some(_) => said == device.said.get(),
            None => device.sids.iter().any(|sid| sid.get() == said),
        };
        // A DOCSIS 3.0 modem sends 0 in its first request, whether or not it has registered.
        let foreign = saids.iter().find(|&&said| said != 0 && !is_own(said));
        let (code, text) = match (&device.stage, foreign) {
            (Stage::Refused(refused), _) => {
                (ErrorCode::UNAUTHORIZED_MODEM, format!("registration was refused: {}", refused.reason))
            }
            (Stage::Ranged, _) if !early => return Err(not_registered()),
            _ if !device.settings.privacy => (
                ErrorCode::UNAUTHORIZED_SAID,
                "privacy is not turned on in the modem's configuration file".into(),
            ),
            (_, Some(said)) => (
                ErrorCode::UNAUTHORIZED_SAID,
                format!(
                    "SAID {said} is not this modem's, which has SID {} and SAID {}",
                    device.sid(),
                    device.said
                ),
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
