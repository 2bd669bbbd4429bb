//! The checks on the TLVs of one registration.

use std::net::IpAddr;

use sheath_dataplane::tables::OwnAddresses;
use sheath_wire::registration::{self as reg, Claims};
use sheath_wire::reservation::Reservation;
use sheath_wire::settings::{self, Settings};
use sheath_wire::tlv::{self, Tlv};
use sheath_wire::{MacAddr, Sid, mic};

use super::device::Device;
use super::parts::Parts;
use crate::Error;
use crate::config::Eae;
use crate::notice::Topic;
use crate::services::Services;
use crate::status::{FileStatus, Refused};

/// A registration that has come whole.
pub(super) struct Application<'a> {
    pub(super) mac: MacAddr,
    pub(super) sid: Sid,
    pub(super) tlvs: &'a [u8],
    /// Every part was encrypted under the modem's own key.
    pub(super) is_authentic: bool,
    /// What the device on that SID was before, if it is known.
    pub(super) earlier: Option<&'a Device>,
}

pub(super) struct Approval {
    pub(super) settings: Settings,
    pub(super) reservation: Reservation,
    pub(super) max_frame: Option<u16>,
    /// `None` without a shared secret.
    pub(super) file: Option<FileStatus>,
    /// Where each TLV that no MIC covers lies.
    pub(super) ignored: Vec<std::ops::Range<usize>>,
}

/// An error is the response code, with the reason.
pub(super) fn judge(
    parts: &Parts,
    services: &Services,
    application: &Application<'_>,
) -> Result<Approval, (u8, Refused)> {
    let tlvs = tlv::parse(application.tlvs).map_err(|cause| refusal(Error::Settings(cause.into())));
    let is_1_0 = |tlvs: &[Tlv<'_>]| Settings::from_tlvs(tlvs).is_ok_and(|settings| settings.docsis_1_0);
    let tlvs = tlvs?;
    examine(parts, services, application, &tlvs).map_err(refusal).map_err(|(code, refused)| match code {
        // DOCSIS 1.0 has only two codes.
        reg::REJECT_AUTHENTICATION if is_1_0(&tlvs) => (reg::REJECT_OTHER, refused),
        _ => (code, refused),
    })
}

fn refusal(cause: Error) -> (u8, Refused) {
    let code = match &cause {
        Error::Mic(_) | Error::Stale { .. } | Error::NotItsFile { .. } => reg::REJECT_AUTHENTICATION,
        Error::Settings(cause) => cause.response_code(),
        Error::PrivacyMandatory | Error::GraceTooLong { .. } => reg::REJECT_SETTING,
        _ => reg::REJECT_OTHER,
    };
    let topic = match &cause {
        Error::Mic(_) => Topic::MIC_INVALID,
        Error::PrivacyMandatory => Topic::PRIVACY_SETTING_MISSING,
        Error::GraceTooLong { .. } | Error::Settings(settings::Error::Timer(_)) => {
            Topic::PRIVACY_SETTING_INVALID
        }
        Error::Settings(_) => Topic::SETTING_UNRECOGNIZED,
        _ => Topic::REGISTRATION_REFUSED,
    };
    (code, Refused { topic, reason: cause.to_string() })
}

fn examine(
    parts: &Parts,
    services: &Services,
    application: &Application<'_>,
    tlvs: &[Tlv<'_>],
) -> Result<Approval, Error> {
    let Application { mac, sid, is_authentic, earlier, .. } = *application;
    let secrets: Vec<Vec<u8>> =
        services.shared_secret.iter().chain(&services.admission.further_secrets).cloned().collect();
    let secrets = zeroize::Zeroizing::new(secrets);
    let verified = (!secrets.is_empty()).then(|| mic::verify(tlvs, &secrets)).transpose()?;
    let counted = verified.as_ref().map_or(tlvs, |verified| &verified.counted);
    let (settings, claims) = (Settings::from_tlvs(counted)?, Claims::from_tlvs(counted)?);
    let reservation = Reservation::from_tlvs(counted)?;
    check_age(services, &claims)?;
    let known = earlier.or(parts.roster.modem(mac).map(|modem| &modem.device));
    check_addresses(&claims, known.map(Device::own_addresses).unwrap_or_default())?;
    parts.privacy.check_settings(&settings)?;
    if !is_authentic && parts.eae(services, mac, known.and_then(|device| device.ranging)) == Eae::Required {
        return Err(Error::EaeRequired);
    }
    parts.check_unproven(services, mac, &settings)?;
    parts.check_sid(mac, sid)?;
    let is_ignored = |tlv: &&Tlv<'_>| counted.binary_search_by_key(&tlv.offset, |kept| kept.offset).is_err();
    let ignored =
        tlvs.iter().filter(is_ignored).map(|tlv| tlv.offset..tlv.offset + tlv.whole.len()).collect();
    let file = verified.map(|verified| FileStatus {
        mic: verified.method.to_string(),
        secret: verified.secret + 1,
        explicit_digest_wrong: verified.explicit_digest_wrong,
        ignored_tlvs: verified.ignored,
    });
    Ok(Approval { settings, reservation, max_frame: claims.max_frame, file, ignored })
}

/// MULPI 10.2.6.2. Without the time of day there is nothing to compare with.
fn check_age(services: &Services, claims: &Claims) -> Result<(), Error> {
    let age = services.now.unix.and_then(|now| claims.age(now));
    match age.zip(services.admission.timestamp_tolerance) {
        Some((age, tolerance)) if age.unsigned_abs() > tolerance => Err(Error::Stale { age, tolerance }),
        _ => Ok(()),
    }
}

/// A device of which no address is known cannot be contradicted.
fn check_addresses(claims: &Claims, own: OwnAddresses) -> Result<(), Error> {
    let stated = [(20, claims.ipv4.map(IpAddr::V4)), (59, claims.ipv6.map(IpAddr::V6))];
    let mut stated = stated.into_iter().filter_map(|(tlv, address)| Some((tlv, address?)));
    stated.try_for_each(|(tlv, stated)| match own.like(stated).or(own.routable()) {
        Some(actual) if actual != stated => Err(Error::NotItsFile { tlv, stated, actual }),
        _ => Ok(()),
    })
}
