//! Takes the keys of a modem whose certificate turns out to be revoked after it was accepted.

use sheath_dataplane::tables::ModemId;
use sheath_wire::MacAddr;
use sheath_wire::bpkm::{ErrorCode, Fault};

use super::account::Account;
use super::{Privacy, Timer};
use crate::certs::{Presented, Refusal};
use crate::revocation::Occasion;
use crate::services::Services;
use crate::status::Outcome;

impl Privacy {
    /// Looks at one modem's chain again. Returns whether it lost its keys.
    pub(in crate::domain) fn review(&mut self, services: &mut Services, mac: MacAddr) -> bool {
        let Some(account) = self.accounts.get_mut(&mac) else { return false };
        let Err(refusal) = account.review(services, mac) else { return false };
        let text = refusal.to_string();
        services.revocation.revoked_modems += 1;
        services.warn(format_args!("took the keys of modem {mac}: {text}"));
        // It is what the modem is told when it asks again, and is shown even if it never does.
        let history = &mut account.history;
        (history.auth_reject, history.validity) =
            (Some(Fault::new(refusal.code(), &text)), refusal.validity());
        history.outcome = Some(Outcome::Disowned);
        self.edit(mac);
        self.timers.cancel(Timer::AuthExpiry(mac));
        self.drop_own_associations(services, mac);
        for said in self.multicast.associations_of(mac).into_iter().map(|shared| shared.said) {
            if self.associations.get(&said).is_some_and(|shared| shared.holders.contains(&mac)) {
                self.reset_teks(services, said);
            }
        }
        self.send_auth_invalid(mac, 0, Fault::new(ErrorCode::UNSOLICITED, &text));
        true
    }

    /// The same for a claim, before it may use its AK.
    pub(in crate::domain) fn review_claim(&mut self, services: &mut Services, id: ModemId, mac: MacAddr) {
        if let Some(Err(refusal)) = self.claims.get_mut(&id).map(|claim| claim.review(services, mac)) {
            services.warn(format_args!(
                "took the authorization of a second device with the address {mac}: {refusal}"
            ));
        }
    }
}

impl Account {
    /// After an error it has no AK, and no hold on its CAs.
    fn review(&mut self, services: &mut Services, mac: MacAddr) -> Result<(), Refusal> {
        let Services { revocation, trust, now, .. } = services;
        let Some(credential) = &mut self.credential else { return Ok(()) };
        let Some(accepted) = &credential.certificate else { return Ok(()) };
        revocation.consider(trust, accepted, &credential.der, Occasion::Review, *now);
        if !trust.has_revoked_any_of(accepted) {
            return Ok(());
        }
        // A revoked CA may have a twin that is not, and the operator may have trusted this one modem since.
        let (der, public_key) = (&*credential.der, &*credential.public_key);
        let verdict = trust.validate(&Presented {
            der,
            mac,
            public_key,
            announced_ca: None,
            check_dates: false,
            time_of_day: None,
        });
        credential.certificate = verdict.as_ref().ok().cloned();
        verdict.map(drop).inspect_err(|_| self.keys.clear(now.millis))
    }
}
