//! Carries out what the MAC software says of a modem. It is trusted, but anyone can range under any address.

use std::ops::RangeInclusive;

use sheath_wire::settings::Settings;
use sheath_wire::{MacAddr, Said, Sid};

use super::device::{Device, Stage};
use super::parts::Parts;
use super::roster::Claim;
use crate::channels::Downstream;
use crate::config::Eae;
use crate::services::Services;
use crate::{Error, Placement, Ranging};

const MAX_SIDS: usize = 64;
/// MULPI 6.2.4.
const PDU_LIMITS: RangeInclusive<u16> = 1522..=2000;

/// The device that a placement is about.
#[derive(Clone, Copy)]
enum Target {
    Holder,
    /// By its primary SID.
    Claim(Sid),
}

/// After an error nothing has changed.
pub(super) fn place(parts: &mut Parts, services: &mut Services, placement: Placement) -> Result<(), Error> {
    check(parts, services, &placement)?;
    match find_target(parts, &placement)? {
        Some(Target::Holder) => change_holder(parts, services, placement),
        Some(Target::Claim(sid)) => change_claim(parts, services, sid, placement),
        None => add(parts, services, placement),
    }
}

fn check(parts: &Parts, services: &Services, placement: &Placement) -> Result<(), Error> {
    let Placement { mac, ref sids, ref settings, said, max_frame, .. } = *placement;
    if !parts.link.could_be_a_modem(mac) {
        return Err(Error::NotAModemAddress(mac));
    }
    let repeats = sids.iter().enumerate().any(|(place, sid)| sids[..place].contains(sid));
    if !(1..=MAX_SIDS).contains(&sids.len()) || repeats {
        return Err(Error::SidList);
    }
    if let Some(len) = max_frame.filter(|len| !PDU_LIMITS.contains(len)) {
        return Err(Error::MaxFrame(len));
    }
    sids.iter().try_for_each(|&sid| parts.check_sid(mac, sid))?;
    // A modem older than DOCSIS 3.0 takes its primary SID for its SAID.
    let implied = (placement.ranging == Some(Ranging::Init)).then(|| sids[0].into());
    said.or(implied).iter().try_for_each(|&said| parts.check_said(mac, said))?;
    placement
        .downstream
        .iter()
        .try_for_each(|own| parts.link.bonding.check(parts.link.sessions.group(), mac, own))?;
    let in_flows: Vec<Sid> = placement.flows.iter().flatten().flatten().copied().collect();
    if let Some((_, &sid)) = in_flows
        .iter()
        .enumerate()
        .find(|&(place, sid)| !sids.contains(sid) || in_flows[..place].contains(sid))
    {
        return Err(Error::FlowSid(sid));
    }
    placement.reserved.check()?;
    if settings.is_none() && !placement.reserved.is_empty() {
        return Err(Error::ReservedAlone);
    }
    settings.iter().try_for_each(|settings| {
        settings.check()?;
        parts.check_unproven(services, mac, settings)?;
        parts.privacy.check_settings(settings)
    })
}

/// `None` if it is a new device.
fn find_target(parts: &Parts, placement: &Placement) -> Result<Option<Target>, Error> {
    let (mac, sids) = (placement.mac, &placement.sids);
    if let Some(previous) = placement.previous_sid {
        return with_sid(parts, mac, previous).map(Some).ok_or(Error::NotItsSid(mac, previous));
    }
    let overlapping = sids.iter().find_map(|&sid| with_sid(parts, mac, sid));
    let has_dsid = placement.downstream.as_ref().is_some_and(|own| own.dsid.is_some());
    Ok(match &placement.settings {
        // Ranging gives no DSID and one SID, which may be the one that the modem had before it restarted.
        None => overlapping.filter(|_| (sids.len() > 1 || has_dsid) && placement.ranging.is_none()),
        Some(settings) => {
            overlapping.or((settings.privacy && parts.privacy.is_authorized(mac)).then_some(Target::Holder))
        }
    })
}

/// A device that the MAC software has just announced comes before the modem whose SID it was given.
fn with_sid(parts: &Parts, mac: MacAddr, sid: Sid) -> Option<Target> {
    let claims = || parts.roster.claims_to(mac).filter(|claim| claim.device.sids.contains(&sid));
    let holds = parts.roster.modem(mac).is_some_and(|modem| modem.device.could_have_sent(Some(sid)));
    let claim = claims().find(|claim| claim.is_announced).or(claims().find(|_| !holds));
    claim.map(|claim| Target::Claim(claim.device.sid())).or(holds.then_some(Target::Holder))
}

fn add(parts: &mut Parts, services: &mut Services, placement: Placement) -> Result<(), Error> {
    let Placement { mac, sids, settings, said, ranging, max_frame, reserved, downstream, flows, .. } =
        placement;
    let has_ranged = settings.is_none();
    let ranging = ranging.or(has_ranged.then(Default::default));
    let privacy = parts.eae(services, mac, ranging) == Eae::Required;
    let settings = settings.unwrap_or(Settings { privacy, ..Settings::default() });
    parts.check_unproven(services, mac, &settings)?;
    let mut device = parts.device(
        services,
        mac,
        sids,
        if has_ranged { Stage::Ranged } else { Stage::Registered },
        settings,
    );
    (device.ranging, device.max_frame, device.reservation) = (ranging, max_frame, reserved);
    device.name_said(said);
    attach(parts, &mut device, downstream, flows);
    if !device.has_a_channel(parts.link.sessions.group()) {
        return Err(Error::NoUsableChannel(mac));
    }
    match has_ranged {
        true => parts.admit(services, Claim::announced(device)),
        false => parts.install(services, device),
    }
    Ok(())
}

/// An authorized modem keeps its keys, so that early authentication and new SIDs cost no traffic.
fn change_holder(parts: &mut Parts, services: &mut Services, placement: Placement) -> Result<(), Error> {
    let (mac, is_authorized) = (placement.mac, parts.privacy.is_authorized(placement.mac));
    let Some(old) = parts.roster.modem(mac).map(|modem| &modem.device) else { return Ok(()) };
    let is_restated = |settings: &Settings| {
        old.stage == Stage::Registered && old.settings == *settings && old.reservation == placement.reserved
    };
    let stays = |settings: &Settings| {
        let moves = old.sids != placement.sids || placement.downstream.is_some() || placement.flows.is_some();
        is_authorized && settings.privacy || is_restated(settings) && moves
    };
    if !placement.settings.as_ref().is_none_or(stays) {
        let mut device = old.successor(services);
        apply(parts, &mut device, placement, false)?;
        parts.install(services, device);
        return Ok(());
    }
    let settings = placement.settings.clone().filter(|settings| !is_restated(settings));
    let (mut device, reserved) = (old.clone(), placement.reserved.clone());
    apply(parts, &mut device, Placement { settings: None, ..placement }, parts.protected(mac).is_some())?;
    parts.relocate(services, device);
    if let Some(settings) = settings {
        parts.reconfigure(services, mac, settings, reserved);
    }
    Ok(())
}

/// It stays a claim until its first valid Key Request, unless the MAC software says that it needs none.
fn change_claim(
    parts: &mut Parts,
    services: &mut Services,
    sid: Sid,
    placement: Placement,
) -> Result<(), Error> {
    let Some(mut device) = parts.roster.claim(sid).map(|claim| claim.device.clone()) else { return Ok(()) };
    let needs_no_proof = placement.settings.as_ref().is_some_and(|settings| !settings.privacy);
    let knows_said = parts.privacy.has_answered(device.id);
    apply(parts, &mut device, placement, knows_said)?;
    let Some(claim) = parts.withdraw_claim(services, sid) else { return Ok(()) };
    device.addresses = claim.device.addresses;
    let lost: Vec<Sid> = claim.device.sids.iter().copied().filter(|old| !device.sids.contains(old)).collect();
    parts.set_spare_flows(services, &lost, |sid| sid);
    // Its REG-REQ may come again on the SID that it has just lost.
    if device.sid() != sid {
        device.retired = vec![sid];
    }
    if needs_no_proof {
        parts.privacy.forget_claim(device.id);
        parts.install(services, device);
    } else {
        parts.admit(services, Claim { device, is_announced: true, ..claim });
    }
    Ok(())
}

/// Edits a copy of a device. Until it `knows_said`, a SAID that was not named follows the primary SID.
fn apply(
    parts: &mut Parts,
    device: &mut Device,
    placement: Placement,
    knows_said: bool,
) -> Result<(), Error> {
    let Placement { mac, sids, settings, said, ranging, max_frame, reserved, downstream, flows, .. } =
        placement;
    let differs = |said: &Said| *said != device.said;
    if knows_said && said.filter(differs).is_some() {
        return Err(Error::SaidIsFixed(mac, device.said));
    }
    if !knows_said && !device.said_is_named {
        device.said = parts.default_said(mac, sids[0]);
    }
    device.name_said(said);
    (device.sids, device.ranging, device.max_frame) =
        (sids, ranging.or(device.ranging), max_frame.or(device.max_frame));
    attach(parts, device, downstream, flows);
    if let Some(settings) = settings {
        (device.stage, device.settings, device.file, device.reservation) =
            (Stage::Registered, settings, None, reserved);
    }
    Ok(())
}

/// Gives a device its channels and flows. A flow that is not restated loses the SIDs that the device has lost.
fn attach(parts: &Parts, device: &mut Device, downstream: Option<Downstream>, flows: Option<Vec<Vec<Sid>>>) {
    device.downstream = downstream.or(device.downstream.take());
    device.flows = flows.unwrap_or_else(|| std::mem::take(&mut device.flows));
    device.flows.retain_mut(|flow| {
        flow.retain(|sid| device.sids.contains(sid));
        !flow.is_empty()
    });
    // A modem that authenticates early must be kept from multicast SAs before it has registered.
    let is_new_kind = device.ranging.is_some_and(|ranging| ranging != Ranging::Init)
        && parts.link.sessions.group().labels_multicast();
    let own = device.downstream.as_ref();
    device.forwards_by_dsid = own
        .and_then(|own| own.dsid_forwarding)
        .unwrap_or(is_new_kind || own.is_some_and(|own| own.dsid.is_some()));
}
