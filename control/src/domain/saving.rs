//! A domain's records of the key state. It comes back from them as far as today's settings still allow.

use std::collections::{BTreeMap, BTreeSet};

use sheath_wire::label::Dsid;
use sheath_wire::settings::Settings;
use sheath_wire::{MacAddr, Said, Sid};

use super::device::{Device, Stage};
use super::parts::Parts;
use super::subscribers::{Holdings, Subscribers};
use crate::certs::Issuers;
use crate::channels::Downstream;
use crate::config::Eae;
use crate::records::{self, Clock, Freshness, Record, Subject};
use crate::services::Services;
use crate::status::FileStatus;
use crate::{Error, Ranging};

pub(super) fn subjects(parts: &Parts) -> impl Iterator<Item = Subject> {
    let modems = parts.roster.modems().map(|modem| Subject::Modem(modem.device.mac));
    modems
        .chain(parts.privacy.multicast_saids().into_iter().map(Subject::Multicast))
        .chain([Subject::Sessions])
}

/// `None` if there is nothing to keep.
pub(super) fn record(parts: &Parts, subject: Subject, clock: Clock) -> Option<Record<'_>> {
    let mac = match subject {
        Subject::Multicast(said) => return parts.privacy.record_multicast(said, clock),
        Subject::Sessions => {
            return Some(Record::Sessions { if_index: parts.if_index, json: parts.link.sessions.to_json()? });
        }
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
        ip: modem.device.addresses.routable(),
        deadlines: [None, parts.roster.listed_until(mac).map(|at| clock.save(at))],
        ..Default::default()
    });
    parts.privacy.record_modem(mac, clock, &mut record);
    parts.subscribers.record_modem(mac, &mut record);
    let placing = placing(
        &modem.device,
        parts.subscribers.record_tenure(mac, clock),
        parts.link.bonding.next_change_count(mac),
    )
    .into();
    Some(Record::PlacedModem { if_index: parts.if_index, modem: record, placing })
}

fn placing(device: &Device, tenure: records::Tenure, change_count: bool) -> records::Placing<'_> {
    let file = device.file.as_ref().map(|file| records::File {
        mic: &file.mic,
        secret: file.secret as u32,
        explicit_digest_wrong: file.explicit_digest_wrong,
        ignored_tlvs: &file.ignored_tlvs,
    });
    records::Placing {
        said: device.said.get(),
        said_is_named: device.said_is_named,
        ranging: device.ranging.map(|ranging| ranging as u8),
        own_addresses: device.addresses.iter().collect(),
        max_frame: device.max_frame,
        file,
        source_group: device.reservation.group.as_deref(),
        reserved: device.reservation.prefixes.iter().map(|net| (net.addr(), net.prefix_len())).collect(),
        tenure,
        downstream: device.downstream.as_ref().map(|own| records::Downstream {
            channels: own.channels.clone(),
            dsid: own.dsid.map(Dsid::get),
            dsid_forwarding: own.dsid_forwarding,
            change_count,
        }),
        forwards_by_dsid: device.forwards_by_dsid,
        flows: device.flows.iter().map(|flow| flow.iter().map(|sid| sid.get()).collect()).collect(),
    }
}

/// `placing` is `None` in format 1, where the primary SAID was always the primary SID.
fn saved_device(
    services: &mut Services,
    saved: &records::Modem<'_>,
    placing: Option<&records::Placing<'_>>,
) -> Option<Device> {
    let sids: Vec<Sid> = saved.sids.iter().map(|&sid| Sid::new(sid)).collect::<Option<_>>()?;
    let settings: Settings = serde_json::from_str(&saved.settings_json).ok()?;
    let (said, stage) =
        ((*sids.first()?).into(), if saved.registered { Stage::Registered } else { Stage::Ranged });
    let mut device = Device::new(services, MacAddr(saved.mac), sids, said, stage, settings);
    device.addresses.extend(saved.ip);
    let Some(placing) = placing else { return Some(device) };
    device.addresses.extend(placing.own_addresses.iter().copied());
    let file = placing.file.as_ref().map(|file| FileStatus {
        mic: file.mic.into(),
        secret: file.secret as usize,
        explicit_digest_wrong: file.explicit_digest_wrong,
        ignored_tlvs: file.ignored_tlvs.into(),
    });
    device.reservation.group = placing.source_group.map(String::from);
    device.reservation.prefixes = placing
        .reserved
        .iter()
        .map(|&(address, len)| ipnet::IpNet::new(address, len).ok())
        .collect::<Option<_>>()?;
    let rangings = [Ranging::Init, Ranging::Bonded, Ranging::BondedEae];
    Some(Device {
        said: Said::new(placing.said)?,
        said_is_named: placing.said_is_named,
        downstream: placing.downstream.as_ref().map(|own| Downstream {
            channels: own.channels.clone(),
            dsid: own.dsid.and_then(Dsid::new),
            dsid_forwarding: own.dsid_forwarding,
        }),
        forwards_by_dsid: placing.forwards_by_dsid,
        flows: placing
            .flows
            .iter()
            .map(|flow| flow.iter().filter_map(|&sid| Sid::new(sid)).collect())
            .collect(),
        ranging: placing.ranging.and_then(|place| rangings.get(usize::from(place)).copied()),
        max_frame: placing.max_frame,
        file: file.map(Box::new),
        ..device
    })
}

pub(super) fn restore(
    parts: &mut Parts,
    services: &mut Services,
    records: &[Record<'_>],
    issuers: &Issuers,
    (clock, freshness): (Clock, Freshness),
) {
    let (own, mut shared, mut disowned) = (parts.if_index, BTreeMap::new(), BTreeSet::new());
    for record in records {
        match record {
            Record::Modem { if_index, modem } | Record::PlacedModem { if_index, modem, .. }
                if *if_index == own =>
            {
                let placing =
                    if let Record::PlacedModem { placing, .. } = record { Some(&**placing) } else { None };
                let (mac, is_whole) = (
                    MacAddr(modem.mac),
                    restore_modem(parts, services, modem, placing, issuers, (clock, freshness)),
                );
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
    parts.unsaved().insert(Subject::Sessions);
    parts.unsaved().extend(shared.keys().copied().map(Subject::Multicast));
    for said in parts.privacy.multicast_saids() {
        parts.privacy.restore_multicast(
            services,
            &parts.roster,
            said,
            shared.remove(&said),
            &disowned,
            (clock, freshness),
        );
    }
    if freshness == Freshness::Recent {
        parts.privacy.recall_rolling_teks(services);
    }
}

/// Returns whether it came back whole, or `None` if not at all.
fn restore_modem(
    parts: &mut Parts,
    services: &mut Services,
    saved: &records::Modem<'_>,
    placing: Option<&records::Placing<'_>>,
    issuers: &Issuers,
    (clock, freshness): (Clock, Freshness),
) -> Option<bool> {
    let (device, is_doubtful) = (saved_device(services, saved, placing)?, freshness == Freshness::Doubtful);
    // It may have registered with privacy since, and its frames would go in the clear.
    if is_doubtful && !(saved.registered && device.settings.privacy) {
        return None;
    }
    let Device { mac, ref sids, ref settings, said, ranging, .. } = device;
    let allowed = sids.iter().try_for_each(|&sid| parts.check_sid(mac, sid)).and(parts.check_said(mac, said));
    let allowed = allowed.and_then(|()| parts.check_unproven(services, mac, settings));
    let (group, dsid) = (parts.link.sessions.group(), device.downstream.as_ref().and_then(|own| own.dsid));
    let allowed = allowed.and(match dsid {
        _ if device.downstream.is_some() && !device.has_a_channel(group) => Err(Error::NoUsableChannel(mac)),
        Some(dsid) if group.multicast_dsids().any(|taken| taken == dsid) => Err(Error::DsidIsMulticast(dsid)),
        _ => Ok(()),
    });
    if let Err(cause) = allowed.and_then(|()| match saved.registered {
        true => parts.privacy.check_settings(settings),
        false if !settings.privacy && parts.eae(services, mac, ranging) == Eae::Required => {
            Err(Error::EaeRequired)
        }
        false => Ok(()),
    }) {
        services.warn(format_args!("modem {mac} is not restored: {cause}"));
        return None;
    }
    let policy = Subscribers::saved_policy(&saved.policy)?;
    (parts.roster.owner_of(said).is_none() && sids.iter().all(|&sid| parts.roster.holder_of(sid).is_none()))
        .then_some(())?;
    if let Some((dsid, saved)) = dsid.zip(placing.and_then(|placing| placing.downstream.as_ref())) {
        parts.link.bonding.begin(&device, dsid, saved.change_count);
    }
    let has_keys = if is_doubtful {
        parts.privacy.restore_without_keys(&device);
        false
    } else {
        parts.privacy.restore_modem(services, &device, saved, issuers, clock)
    };
    parts.roster.insert(services, device, Some(saved.status_index));
    parts.roster.note_restored(mac);
    if has_keys {
        if saved.in_service {
            parts.roster.enter_service(mac, services.now.millis);
        }
        parts.roster.list_until(mac, saved.deadlines[1].map(|at| clock.load(at)));
    } else if saved.in_service && !is_doubtful {
        services.warn(format_args!(
            "modem {mac} is restored without its keys, as it would no longer be authorized"
        ));
    }
    let modem = parts.roster.modem(mac)?;
    let is_whole = parts.subscribers.restore_modem(services, &parts.roster, modem, policy, saved);
    parts.subscribers.restore_tenure(services, modem, placing.map(|placing| &placing.tenure), clock);
    let held = parts.subscribers.holdings(mac).map(Holdings::address_count);
    Some(is_whole && has_keys && held == Some(saved.addresses.len()))
}
