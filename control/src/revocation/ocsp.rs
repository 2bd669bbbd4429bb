//! OCSP's two messages (RFC 6960).

use openssl::asn1::Asn1GeneralizedTimeRef;
use openssl::error::ErrorStack;
use openssl::hash::MessageDigest;
use openssl::ocsp::{
    OcspBasicResponse, OcspCertId, OcspCertStatus, OcspFlag, OcspRequest, OcspResponse, OcspResponseStatus,
};
use openssl::stack::Stack;
use openssl::x509::X509;
use openssl::x509::store::X509StoreBuilder;
use openssl::x509::verify::{X509VerifyFlags, X509VerifyParam};
use time::{Date, Month};

use super::outcome::{Failure, Outcome};
use crate::certs::Certificate;

/// A question about one certificate, with all that is needed to judge the answer.
pub(super) struct Question {
    pub(super) subject: Vec<u8>,
    pub(super) serial: Vec<u8>,
    /// Those who may sign the answer themselves. The first is the issuer, who may also delegate.
    pub(super) responders: Vec<Vec<u8>>,
    pub(super) signature_bypass: bool,
    /// For a delegate's dates.
    pub(super) time_of_day: Option<i64>,
}

pub(super) struct Answer {
    /// Good, revoked or unknown.
    pub(super) status: Outcome,
    pub(super) this_update: i64,
    pub(super) next_update: Option<i64>,
}

impl Question {
    pub(super) fn encode(&self) -> Result<Vec<u8>, Failure> {
        // The first release saved the last certificate that was shown, which need not be the accepted one.
        if !Certificate::parse(&self.subject).is_ok_and(|subject| subject.serial() == self.serial) {
            return Err(Outcome::Malformed.because("the certificate was not kept"));
        }
        let encode = || {
            let mut request = OcspRequest::new()?;
            request.add_id(self.id()?)?;
            request.to_der()
        };
        encode().map_err(|_| Outcome::Malformed.because("OpenSSL cannot read the certificate"))
    }

    pub(super) fn read(&self, bytes: &[u8]) -> Result<Answer, Failure> {
        let malformed = |reason: &str| Outcome::Malformed.because(reason);
        let response = OcspResponse::from_der(bytes).map_err(|_| malformed("the answer is not OCSP"))?;
        if response.status() != OcspResponseStatus::SUCCESSFUL {
            let status = response.status().as_raw();
            return Err(
                Outcome::Unanswered.because(format_args!("the responder declined, with status {status}"))
            );
        }
        let basic = response.basic().map_err(|_| malformed("the answer is not a basic OCSP response"))?;
        if !self.signature_bypass && self.verify(&basic).is_err() {
            return Err(Outcome::Unverified
                .because("the answer is not signed by the certificate's CAs or their delegate"));
        }
        let single = self.id().ok().and_then(|id| basic.find_status(&id));
        let single = single.ok_or_else(|| malformed("the answer is about another certificate"))?;
        let unix = |time| unix(time).ok_or_else(|| malformed("the answer has an invalid time"));
        let status = match single.status {
            OcspCertStatus::GOOD => Outcome::Good,
            OcspCertStatus::REVOKED => Outcome::Revoked,
            _ => Outcome::Unknown,
        };
        Ok(Answer {
            status,
            this_update: unix(single.this_update)?,
            next_update: single.next_update().map(unix).transpose()?,
        })
    }

    fn issuer(&self) -> Result<X509, ErrorStack> {
        X509::from_der(self.responders.first().map_or(&[], Vec::as_slice))
    }

    /// With SHA-1, which every responder must know (RFC 5019, section 2.1.1).
    fn id(&self) -> Result<OcspCertId, ErrorStack> {
        OcspCertId::from_cert(MessageDigest::sha1(), &*X509::from_der(&self.subject)?, &*self.issuer()?)
    }

    /// The trust store has led each responder to a root by DOCSIS's rules. OpenSSL checks only a delegate's one link.
    fn verify(&self, basic: &OcspBasicResponse) -> Result<(), ErrorStack> {
        let (mut store, mut limits) = (X509StoreBuilder::new()?, X509VerifyParam::new()?);
        limits.set_flags(X509VerifyFlags::PARTIAL_CHAIN)?;
        match self.time_of_day {
            Some(now) => limits.set_time(now),
            None => limits.set_flags(X509VerifyFlags::NO_CHECK_TIME)?,
        }
        store.set_param(&limits)?;
        store.add_cert(self.issuer()?)?;
        let store = store.build();
        let signed_by = |responder: Option<&Vec<u8>>| {
            let mut known = Stack::new()?;
            responder.into_iter().try_for_each(|der| known.push(X509::from_der(der)?))?;
            basic.verify(&known, &store, OcspFlag::TRUST_OTHER | OcspFlag::NO_EXPLICIT)
        };
        // One at a time, since OpenSSL tries only the first of several with one name.
        self.responders
            .iter()
            .find_map(|responder| signed_by(Some(responder)).ok())
            .map_or_else(|| signed_by(None), Ok)
    }
}

/// The binding gives this type only as text, such as `Jan  2 03:04:05.6 2027 GMT`.
fn unix(time: &Asn1GeneralizedTimeRef) -> Option<i64> {
    let mut text = String::new();
    std::fmt::write(&mut text, format_args!("{time}")).ok()?;
    let words: Vec<&str> = text.split([' ', ':']).filter(|word| !word.is_empty()).collect();
    let &[month, day, hour, minute, second, year, "GMT"] = &words[..] else { return None };
    let month = (0..12)
        .map(|after| Month::January.nth_next(after))
        .find(|known| known.to_string().starts_with(month))?;
    let date = Date::from_calendar_date(year.parse().ok()?, month, day.parse().ok()?).ok()?;
    let time =
        date.with_hms(hour.parse().ok()?, minute.parse().ok()?, second.get(..2)?.parse().ok()?).ok()?;
    Some(time.assume_utc().unix_timestamp())
}
