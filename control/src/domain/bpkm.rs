//! Decides which device a BPKM request speaks for, and hands the request to the privacy part.

use sheath_wire::bpkm::{AuthRequest, Body, ErrorCode, Fault, Message, Signature, Version};
use sheath_wire::settings::Settings;
use sheath_wire::{KeySeq, MacAddr, Said, Sid};

use super::device::{Device, Stage};
use super::parts::Parts;
use super::privacy::{Sender, not_registered};
use super::roster::Claim;
use crate::config::Eae;
use crate::services::Services;

/// Returns `None` for a message that is dropped silently.
pub(super) fn handle(
    parts: &mut Parts,
    services: &mut Services,
    mac: MacAddr,
    grant: Option<Sid>,
    bytes: &[u8],
) -> Option<()> {
    let (Message { identifier, body }, signature) = Message::parse(bytes).ok()?;
    let sender = Sender { mac, grant, identifier };
    match body {
        Body::AuthRequest(request)
            if grant.is_none()
                && !parts.heeds_contention(mac, request.saids.first().copied().and_then(Sid::new)) =>
        {
            return None;
        }
        Body::AuthRequest(_) if is_stray(parts, services, mac, grant) => return None,
        Body::AuthRequest(request) => handle_auth_request(parts, services, sender, &request),
        Body::AuthInfo { ca_certificate } => {
            parts.privacy.handle_auth_info(services, &parts.roster, sender, &ca_certificate)
        }
        Body::KeyRequest { auth_sequence, said, .. } => {
            match authenticate(parts, services, sender, auth_sequence, said, signature) {
                Ok(()) => grant_keys(parts, services, sender, said),
                Err(fault) => {
                    let holder = parts.roster.modem(mac).map(|modem| &modem.device);
                    parts.privacy.refuse_key_request(services, sender, holder, said, fault)
                }
            }
        }
        Body::MapRequest { group, .. } => parts.privacy.handle_map_request(&parts.roster, sender, group),
        _ => return None,
    }
    Some(())
}

/// Whether an early request comes on a SID that the MAC software has not announced, and would displace a booting
/// device that it has. A modem that ranged twice sends one on the SID of the first answer.
fn is_stray(parts: &Parts, services: &Services, mac: MacAddr, grant: Option<Sid>) -> bool {
    let booting = parts.roster.modem(mac).filter(|modem| !modem.in_service && !parts.privacy.protects(modem));
    booting.is_some_and(|modem| modem.device.ranging.is_some() && !modem.device.could_have_sent(grant))
        && parts.eae(services, mac, None) != Eae::Off
}

fn handle_auth_request(parts: &mut Parts, services: &mut Services, sender: Sender, request: &AuthRequest) {
    let claim = find_applicant(parts, services, sender, request);
    let (is_holder, version) = (claim == Ok(None), parts.privacy.version(sender.mac));
    let holder = parts.roster.modem(sender.mac);
    let applicant = claim.and_then(|claim| {
        let device = match claim {
            Some(sid) => parts.roster.claim(sid).map(|claim| &claim.device),
            None => holder.map(|holder| &holder.device),
        };
        device.ok_or_else(not_registered)
    });
    if parts.privacy.handle_auth_request(services, sender, request, applicant, holder) && is_holder {
        parts.roster.list_until(sender.mac, None);
        if parts.privacy.version(sender.mac) != version {
            parts.touch(sender.mac);
        }
    }
}

/// The SID of the claim that an Auth Request belongs to, or `None` if it is the holder's.
fn find_applicant(
    parts: &mut Parts,
    services: &mut Services,
    sender: Sender,
    request: &AuthRequest,
) -> Result<Option<Sid>, Fault> {
    let mac = sender.mac;
    let sid = sender.grant.or(request.saids.first().copied().and_then(Sid::new));
    let authorized_as = parts.protected(mac).and_then(|_| parts.privacy.credential(mac));
    let has_other_key = authorized_as.is_some_and(|old| old.public_key != request.identification.public_key);
    // Without a certificate, anyone could send a valid Key Request in another's name.
    if request.credentials.is_none()
        && (has_other_key || authorized_as.is_some_and(|old| old.version != Version::Bpi))
    {
        return Err(Fault::new(
            ErrorCode::UNAUTHORIZED_MODEM,
            "another device is authorized with this MAC address",
        ));
    }
    let is_senders = |claim: &&Claim| claim.device.mac == mac && (has_other_key || !claim.has_other_key);
    let claim = sid.and_then(|sid| parts.roster.claim(sid)).filter(is_senders);
    let is_announced = claim.is_some_and(|claim| claim.is_announced);
    let holder = parts.roster.modem(mac).map(|holder| &holder.device);
    let known =
        claim.map(|claim| &claim.device).or(holder.filter(|holder| holder.could_have_sent(sender.grant)));
    let is_early = parts.eae(services, mac, known.and_then(|device| device.ranging)) != Eae::Off;
    // Before DOCSIS 3.0 the primary SAID is the primary SID, whatever the MAC software has named.
    let own_said = known.map(|device| Said::from(device.sid()));
    let own_said = own_said
        .filter(|&own| request.saids.first() == Some(&own.get()) && parts.check_said(mac, own).is_ok());
    let device = match known {
        Some(old) if is_early && (old.is_refused() || old.boots_in_the_clear()) => Device {
            stage: Stage::Ranged,
            settings: Settings::default(),
            file: None,
            ..old.successor(services)
        },
        Some(old) if claim.is_none() && has_other_key || own_said.is_some_and(|own| own != old.said) => {
            Device { said: own_said.unwrap_or(old.said), ..old.successor(services) }
        }
        Some(old) => {
            let claim = claim.map(|_| old.sid());
            claim.inspect(|&sid| parts.roster.renew_claim(sid, services.now.millis));
            return Ok(claim);
        }
        None if !is_early => return Err(not_registered()),
        None => {
            let unauthorized = |text: &str| Fault::new(ErrorCode::UNAUTHORIZED_SAID, text);
            let sid = sid.ok_or_else(|| unauthorized("the request came with no SID"))?;
            parts.check_sid(mac, sid).map_err(|cause| unauthorized(&cause.to_string()))?;
            parts.device(services, mac, vec![sid], Stage::Ranged, Settings::default())
        }
    };
    let sid = device.sid();
    parts.admit(services, Claim { device, has_other_key, is_announced });
    Ok(parts.roster.claim(sid).map(|_| sid))
}

/// Checks a Key Request's HMAC, and promotes a claim that passes. An error of `None` gets no answer.
fn authenticate(
    parts: &mut Parts,
    services: &mut Services,
    sender: Sender,
    sequence: KeySeq,
    said: u16,
    signature: Signature<'_>,
) -> Result<(), Option<Fault>> {
    let now = services.now.millis;
    let claim = sender.grant.or(Sid::new(said)).and_then(|sid| parts.roster.claim(sid));
    let claimant = claim.map(|claim| &claim.device).filter(|device| device.mac == sender.mac);
    claimant.inspect(|device| parts.privacy.review_claim(services, device.id, device.mac));
    if let Some(device) = claimant
        && parts.privacy.verify(device, sequence, signature, now).is_ok()
    {
        return parts.promote(services, device.sid()).then_some(()).ok_or(None);
    }
    let Some(modem) = parts.roster.modem(sender.mac) else {
        return Err(Some(Fault::new(ErrorCode::UNAUTHORIZED_MODEM, "the modem has not registered")));
    };
    // The real modem would hear an Auth Invalid that was meant for its clone.
    let is_clone = parts.privacy.protects(modem)
        && (sender.grant.is_none() || !modem.device.could_have_sent(sender.grant));
    parts
        .privacy
        .verify(&modem.device, sequence, signature, now)
        .map_err(|fault| (!is_clone).then_some(fault))
}

/// A modem enters service with its first keys.
fn grant_keys(parts: &mut Parts, services: &mut Services, sender: Sender, said: u16) {
    let modem = parts.roster.modem(sender.mac).filter(|modem| !modem.in_service);
    if modem.zip(Said::new(said)).is_some_and(|(modem, said)| parts.privacy.would_create(&modem.device, said))
    {
        parts.enter_service(services, sender.mac);
    }
    if let Some(modem) = parts.roster.modem(sender.mac) {
        parts.privacy.answer_key_request(services, &modem.device, sender, said);
    }
}
