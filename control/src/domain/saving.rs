//! A domain's records of the key state. It comes back from them as far as today's settings still allow.

use std::collections::{BTreeMap, BTreeSet};

use sheath_wire::settings::Settings;
use sheath_wire::{MacAddr, Said, Sid};

use super::device::{Device, Stage};
use super::parts::Parts;
use super::subscribers::Subscribers;
use crate::Error;
use crate::certs::Issuers;
use crate::records::{self, Clock, Record, Subject};
use crate::services::Services;

pub(super) fn subjects(parts: &Parts) -> impl Iterator<Item = Subject> {
    let modems = parts.roster.modems().map(|modem| Subject::Modem(modem.device.mac));
    modems.chain(parts.privacy.multicast_saids().into_iter().map(Subject::Multicast))
}

/// `None` if there is nothing to keep.
pub(super) fn record(parts: &Parts, subject: Subject, clock: Clock) -> Option<Record<'_>> {
    let mac = match subject {
        Subject::Multicast(said) => return parts.privacy.record_multicast(said, clock),
        Subject::Modem(mac) => mac,
    };
    let modem = parts.roster.modem(mac).filter(|modem| !modem.device.is_refused())?;
    let mut record = Box::new(records::Modem {
        mac: mac.0,
        status_index: modem.status_index,
        sids: modem.device.sids.iter().map(|sid| sid.get()).collect(),
        registered: modem.device.stage == Stage::Registered,
        settings_json: serde_json::to_string(&modem.device.settings).ok()?,
        in_service: modem.in_service,
        deadlines: [None, parts.roster.listed_until(mac).map(|at| clock.save(at))],
        ..Default::default()
    });
    parts.privacy.record_modem(mac, clock, &mut record);
    parts.subscribers.record_modem(mac, &mut record);
    Some(Record::Modem { if_index: parts.if_index, modem: record })
}

pub(super) fn restore(
    parts: &mut Parts,
    services: &mut Services,
    records: &[Record<'_>],
    issuers: &Issuers,
    clock: Clock,
) {
    let (own, mut shared, mut disowned) = (parts.if_index, BTreeMap::new(), BTreeSet::new());
    for record in records {
        match record {
            Record::Modem { if_index, modem } if *if_index == own => {
                let (mac, is_whole) =
                    (MacAddr(modem.mac), restore_modem(parts, services, modem, issuers, clock));
                parts.settle(services);
                // Most come back as they were, and need not be encoded again to find that out.
                match is_whole {
                    Some(true) => parts.unsaved().remove(&Subject::Modem(mac)),
                    _ => parts.unsaved().insert(Subject::Modem(mac)),
                };
                if !modem.auth_keys.live.is_empty() && !parts.privacy.is_authorized(mac) {
                    disowned.insert(mac);
                }
            }
            Record::Multicast { if_index, association, members } if *if_index == own => {
                shared.extend(Said::new(association.said).map(|said| (said, (association, members))));
            }
            _ => {}
        }
    }
    parts.unsaved().extend(shared.keys().copied().map(Subject::Multicast));
    for said in parts.privacy.multicast_saids() {
        parts.privacy.restore_multicast(
            services,
            &parts.roster,
            said,
            shared.remove(&said),
            &disowned,
            clock,
        );
    }
}

/// Returns whether it came back whole, or `None` if not at all.
fn restore_modem(
    parts: &mut Parts,
    services: &mut Services,
    saved: &records::Modem<'_>,
    issuers: &Issuers,
    clock: Clock,
) -> Option<bool> {
    let mac = MacAddr(saved.mac);
    let sids: Vec<Sid> = saved.sids.iter().map(|&sid| Sid::new(sid)).collect::<Option<_>>()?;
    let settings: Settings = serde_json::from_str(&saved.settings_json).ok()?;
    let allowed = sids.iter().try_for_each(|&sid| parts.check_sid(mac, sid));
    let allowed = allowed.and_then(|()| parts.check_unproven(services, mac, &settings));
    if let Err(cause) = allowed.and_then(|()| match saved.registered {
        true => parts.privacy.check_settings(&settings),
        false if !settings.privacy && parts.privacy.policy.requires_eae(mac) => Err(Error::EaeRequired),
        false => Ok(()),
    }) {
        services.warn(format_args!("modem {mac} is not restored: {cause}"));
        return None;
    }
    let policy = Subscribers::saved_policy(&saved.policy)?;
    (!sids.is_empty() && sids.iter().all(|&sid| parts.roster.holder_of(sid).is_none())).then_some(())?;
    let device = Device::new(
        services,
        mac,
        sids,
        if saved.registered { Stage::Registered } else { Stage::Ranged },
        settings,
    );
    let has_keys = parts.privacy.restore_modem(services, &device, saved, issuers, clock);
    parts.roster.insert(services, device, Some(saved.status_index));
    if has_keys {
        if saved.in_service {
            parts.roster.enter_service(mac, services.now.millis);
        }
        parts.roster.list_until(mac, saved.deadlines[1].map(|at| clock.load(at)));
    } else if saved.in_service {
        services.warn(format_args!(
            "modem {mac} is restored without its keys, as it would no longer be authorized"
        ));
    }
    Some(
        parts.subscribers.restore_modem(services, &parts.roster, parts.roster.modem(mac)?, policy, saved)
            && has_keys,
    )
}
