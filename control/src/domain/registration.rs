//! Judges a modem's REG-REQ or REG-REQ-MP.

use sheath_dataplane::Inbound;
use sheath_wire::management::Management;
use sheath_wire::registration::{self as reg, Request, Response};
use sheath_wire::settings::Settings;
use sheath_wire::{MacAddr, Sid, tlv};

use super::device::{Device, Stage};
use super::parts::Parts;
use super::reassembly::{MAX_PARTS, Reassembly};
use super::roster::Claim;
use crate::Error;
use crate::services::Services;
use crate::status::{Refused, RefusedModem};

pub(super) struct Registrar {
    /// False if MAC software does.
    answers: bool,
    pub(super) reassembly: Reassembly,
    pub(super) judged: u64,
    pub(super) refused: u64,
}

impl Registrar {
    pub(super) fn new(answers: bool) -> Self {
        Self { answers, reassembly: Reassembly::new(), judged: 0, refused: 0 }
    }

    /// Returns `None` for a message that is dropped silently.
    pub(super) fn handle(
        &mut self,
        parts: &mut Parts,
        services: &mut Services,
        inbound: &Inbound,
        management: &Management<'_>,
    ) -> Option<()> {
        let (mac, request) = (management.source, Request::parse(management.message_type, management.body)?);
        // Anyone can use a contention grant, so nothing unsigned in one counts for a protected modem.
        (inbound.sid.is_some() || parts.protected(mac).is_none()).then_some(())?;
        let sid = Sid::new(request.sid)?;
        let holder = parts.roster.modem(mac).map(|modem| &modem.device).filter(|holder| holder.sid() == sid);
        let authentic = holder.is_some_and(|holder| inbound.encrypted_by == Some(holder.id));
        // A device may register only the SID that it was granted, or another of the same modem's.
        let is_granted = inbound.sid.is_none_or(|grant| grant == sid)
            || holder.is_some_and(|holder| holder.could_have_sent(inbound.sid));
        is_granted.then_some(())?;
        let (tlvs, authentic) = match request.part {
            None => (request.tlvs.to_vec(), authentic),
            Some(part) if part.count > MAX_PARTS => return None,
            Some(part) => {
                match self.reassembly.add(services.now.millis, mac, sid, part, request.tlvs, authentic) {
                    Some(whole) => whole,
                    None => return Some(()),
                }
            }
        };
        self.judged += 1;
        let code = match judge(parts, services, mac, sid, &tlvs, authentic) {
            Ok(settings) => {
                accept(parts, services, mac, sid, settings, authentic);
                reg::OKAY
            }
            Err((code, refused)) => {
                self.refused += 1;
                refuse(parts, services, mac, sid, refused);
                code
            }
        };
        if self.answers {
            let (message_type, body) =
                Response { sid: sid.get(), code, multipart: request.part.is_some() }.emit();
            parts.link.send(mac, message_type, &body);
        }
        Some(())
    }
}

/// The settings, or a response code with the reason.
fn judge(
    parts: &Parts,
    services: &Services,
    mac: MacAddr,
    sid: Sid,
    tlvs: &[u8],
    authentic: bool,
) -> Result<Settings, (u8, Refused)> {
    let refuse =
        |code, cause: Error| (code, Refused { bad_mic: cause == Error::BadMic, reason: cause.to_string() });
    let tlvs =
        tlv::parse(tlvs).map_err(|cause| refuse(reg::REJECT_SETTING, Error::Settings(cause.into())))?;
    let settings = Settings::from_tlvs(&tlvs);
    if services.shared_secret.as_ref().is_some_and(|secret| !tlv::cmts_mic_ok(&tlvs, secret)) {
        let is_1_0 = settings.is_ok_and(|settings| settings.docsis_1_0);
        return Err(refuse(
            if is_1_0 { reg::REJECT_OTHER } else { reg::REJECT_AUTHENTICATION },
            Error::BadMic,
        ));
    }
    let settings = settings.map_err(|cause| refuse(reg::REJECT_SETTING, cause.into()))?;
    parts.privacy.check_settings(&settings).map_err(|cause| refuse(reg::REJECT_SETTING, cause))?;
    let permitted = match parts.privacy.policy.requires_eae(mac) && !authentic {
        true => Err(Error::EaeRequired),
        false => parts.check_unproven(services, mac, &settings).and_then(|()| parts.check_sid(mac, sid)),
    };
    permitted.map(|()| settings).map_err(|cause| refuse(reg::REJECT_OTHER, cause))
}

fn accept(
    parts: &mut Parts,
    services: &mut Services,
    mac: MacAddr,
    sid: Sid,
    settings: Settings,
    authentic: bool,
) {
    if authentic && settings.privacy {
        return parts.reconfigure(services, mac, settings);
    }
    // The MAC software may have announced more SIDs before the modem registered.
    let announced = parts
        .roster
        .modem(mac)
        .map(|modem| &modem.device)
        .filter(|old| old.sid() == sid && old.stage == Stage::Ranged);
    let sids = announced.map_or(vec![sid], |old| old.sids.clone());
    let is_repeat = parts.roster.claim(sid).is_some_and(|Claim { device, has_other_key }| {
        device.mac == mac
            && !has_other_key
            && device.stage == Stage::Registered
            && device.settings == settings
    });
    let device = Device::new(services, mac, sids, Stage::Registered, settings);
    if authentic {
        parts.install(services, device);
    } else if !is_repeat || parts.protected(mac).is_none() {
        parts.admit(services, Claim { device, has_other_key: false });
    }
}

/// Lists the refusal, unless that would displace a modem that has got further.
fn refuse(parts: &mut Parts, services: &mut Services, mac: MacAddr, sid: Sid, refused: Refused) {
    let reason = refused.reason.clone();
    services.warn(format_args!("refused the registration of {mac} on SID {sid}: {reason}"));
    services.report(RefusedModem { mac, if_index: parts.if_index, code: None, reason: reason.clone() });
    let displaces = parts.roster.modem(mac).is_some_and(|modem| {
        let has_only_ranged = modem.device.stage == Stage::Ranged && modem.device.sid() == sid;
        modem.in_service && !has_only_ranged || parts.privacy.protects(modem)
    });
    if !displaces && parts.check_sid(mac, sid).is_ok() {
        let device = Device::new(services, mac, vec![sid], Stage::Refused(refused), Settings::default());
        parts.install(services, device);
    }
    if parts.roster.modem(mac).is_some_and(|modem| modem.device.sid() == sid) {
        parts.roster.note_refusal(mac, Some(reason));
    }
}
