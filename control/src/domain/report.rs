//! Describes a modem. Everything shown is derived from the keys and rows that the parts hold.

use sheath_dataplane::ModemTotals;

use super::device::Stage;
use super::parts::Parts;
use super::privacy::Privacy;
use super::roster::Modem;
use crate::notice::Topic;
use crate::services::Services;
use crate::status::{History, ModemStatus, Outcome, State, Traffic};
use crate::summary::ModemSummary;

pub(super) fn describe(parts: &Parts, modem: &Modem, services: &Services) -> Option<ModemStatus> {
    let device = &modem.device;
    let (account, holdings) = (parts.privacy.account(device.mac)?, parts.subscribers.holdings(device.mac)?);
    let summary = summarize(parts, modem, services)?;
    let [downstream, upstream] = parts.roster.totals(services, modem).map(Traffic::from);
    Some(ModemStatus {
        if_index: summary.if_index,
        mac: summary.mac,
        index: summary.index,
        sids: device.sids.clone(),
        state: summary.state,
        said: summary.said,
        ip: summary.ip,
        own_addresses: device.addresses.iter().collect(),
        ranging: device.ranging,
        max_frame: device.max_frame,
        channels: device.downstream.iter().flat_map(|own| own.channels.clone()).collect(),
        dsid: device.downstream.as_ref().and_then(|own| own.dsid),
        dsid_forwarding: device.forwards_by_dsid,
        flows: device.flows.clone(),
        file: device.file.as_deref().cloned(),
        claims: parts.roster.claims_to(device.mac).map(|claim| claim.device.sid()).collect(),
        privacy: summary.privacy,
        network_access: summary.network_access,
        version: account.version(),
        suite: summary.suite,
        ca: summary.ca,
        auth_keys: account.key_statuses(services.now.millis),
        active: summary.active,
        learnable: summary.learnable,
        max_cpe_ip: summary.max_cpe_ip,
        max_cpe_ipv6: summary.max_cpe_ipv6,
        max_cpe_mac: holdings.policy.max_hosts,
        filter_groups: summary.filter_groups,
        hosts: holdings.served_hosts(),
        addresses: holdings.address_statuses(),
        seconds_left: holdings.seconds_left(services.subscribers.silence(), services.now.millis),
        is_shut: summary.is_shut,
        source_group: device.reservation.group.clone(),
        reserved: holdings.reserved.clone(),
        source_discards: summary.source_discards,
        refusal_holder: holdings.refusal.and_then(|(_, holder)| holder),
        downstream,
        upstream,
        history: History {
            registration_refusal: modem.refusal.clone(),
            host_refusal: holdings.refusal.map(|(refusal, _)| refusal),
            ..account.history.clone()
        },
        auth_lifetime: summary.auth_lifetime,
        since: modem.since,
    })
}

pub(super) fn summarize(parts: &Parts, modem: &Modem, services: &Services) -> Option<ModemSummary> {
    let device = &modem.device;
    let (account, holdings) = (parts.privacy.account(device.mac)?, parts.subscribers.holdings(device.mac)?);
    let (credential, policy) = (account.credential.as_ref(), &holdings.policy);
    let refused_issuer =
        account.history.refused_issuer.filter(|index| services.trust.authorities().contains_key(index));
    Some(ModemSummary {
        if_index: parts.if_index,
        mac: device.mac,
        index: modem.status_index,
        said: device.said,
        state: state(modem, &parts.privacy)?,
        ip: device.addresses.routable(),
        privacy: device.settings.privacy,
        network_access: device.settings.network_access,
        suite: credential.map(|credential| credential.suite),
        ca: refused_issuer.or_else(|| credential?.certificate.as_ref()?.issuer()),
        active: policy.active,
        learnable: policy.learnable,
        max_cpe_ip: policy.max_addresses,
        max_cpe_ipv6: policy.max_ipv6,
        filter_groups: policy.groups.0,
        is_shut: holdings.is_shut(),
        source_discards: holdings.discards(),
        auth_lifetime: parts.privacy.auth_lifetime(Some(account)),
        has_auth_key: !account.keys.is_empty(),
        auth_sequence: account.keys.last_sequence,
        auth_expiries: account.keys.expiries,
        timers: device.settings.timers,
        docsis_1_0: device.settings.docsis_1_0,
        is_registered: device.stage == Stage::Registered,
        registered_at: modem.registered_at,
        last_reset: holdings.last_reset,
        own_addresses: device.addresses,
    })
}

pub(super) fn state(modem: &Modem, privacy: &Privacy) -> Option<State> {
    let (device, account) = (&modem.device, privacy.account(modem.device.mac)?);
    let (disabled, is_authorized) = (!device.settings.network_access, !account.keys.is_empty());
    Some(match (&device.stage, account.history.outcome) {
        (Stage::Refused(refused), _) if refused.topic == Topic::MIC_INVALID => State::RejectMic,
        (Stage::Refused(_), _) => State::RejectSettings,
        (_, Some(Outcome::Disowned)) => State::RejectAuth,
        (Stage::Registered, _) if privacy.holds_keys(device) => State::Keyed { disabled },
        (_, Some(Outcome::KeyRejected)) if is_authorized => State::RejectKey,
        (Stage::Registered, _) if is_authorized => State::Authorized { disabled },
        (_, Some(Outcome::AuthRejected)) if device.settings.privacy && !is_authorized => State::RejectAuth,
        (_, Some(Outcome::Expired)) => State::Expired,
        (Stage::Ranged, _) => State::Ranged,
        (Stage::Registered, _) => State::Registered { disabled },
    })
}

impl From<ModemTotals> for Traffic {
    fn from(ModemTotals { frames, bytes, drops, last_drop }: ModemTotals) -> Self {
        Self { frames, bytes, drops, last_drop: last_drop.map(|reason| reason.name()) }
    }
}
