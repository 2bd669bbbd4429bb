//! Describes a modem. Everything shown is derived from the keys and rows that the parts hold.

use sheath_dataplane::ModemTotals;

use super::device::Stage;
use super::parts::Parts;
use super::privacy::Privacy;
use super::roster::Modem;
use crate::notice::Topic;
use crate::services::Services;
use crate::status::{History, ModemStatus, Outcome, State, Traffic};

pub(super) fn describe(parts: &Parts, modem: &Modem, services: &Services) -> Option<ModemStatus> {
    let device = &modem.device;
    let (account, holdings) = (parts.privacy.account(device.mac)?, parts.subscribers.holdings(device.mac)?);
    let (credential, policy) = (account.credential.as_ref(), &holdings.policy);
    let [downstream, upstream] = parts.roster.totals(services, modem).map(Traffic::from);
    let refused_issuer =
        account.history.refused_issuer.filter(|index| services.trust.authorities().contains_key(index));
    Some(ModemStatus {
        if_index: parts.if_index,
        mac: device.mac,
        index: modem.status_index,
        sids: device.sids.clone(),
        state: state(modem, &parts.privacy)?,
        said: device.said,
        ip: device.addresses.routable(),
        own_addresses: device.addresses.iter().collect(),
        ranging: device.ranging,
        max_frame: device.max_frame,
        channels: device.downstream.iter().flat_map(|own| own.channels.clone()).collect(),
        dsid: device.downstream.as_ref().and_then(|own| own.dsid),
        dsid_forwarding: device.forwards_by_dsid,
        flows: device.flows.clone(),
        file: device.file.as_deref().cloned(),
        claims: parts.roster.claims_to(device.mac).map(|claim| claim.device.sid()).collect(),
        privacy: device.settings.privacy,
        network_access: device.settings.network_access,
        version: account.version(),
        suite: credential.map(|credential| credential.suite),
        ca: refused_issuer.or_else(|| credential?.certificate.as_ref()?.issuer()),
        auth_keys: account.key_statuses(services.now.millis),
        active: policy.active,
        learnable: policy.learnable,
        max_cpe_ip: policy.max_addresses,
        max_cpe_ipv6: policy.max_ipv6,
        max_cpe_mac: policy.max_hosts,
        filter_groups: policy.groups.0,
        hosts: holdings.served_hosts(),
        addresses: holdings.address_statuses(),
        seconds_left: holdings.seconds_left(services.subscribers.silence(), services.now.millis),
        is_shut: holdings.is_shut(),
        source_group: device.reservation.group.clone(),
        reserved: holdings.reserved.clone(),
        source_discards: holdings.discards(),
        refusal_holder: holdings.refusal.and_then(|(_, holder)| holder),
        downstream,
        upstream,
        history: History {
            registration_refusal: modem.refusal.clone(),
            host_refusal: holdings.refusal.map(|(refusal, _)| refusal),
            ..account.history.clone()
        },
        auth_lifetime: parts.privacy.auth_lifetime(Some(account)),
        auth_sequence: account.keys.last_sequence,
        auth_expiries: account.keys.expiries,
        timers: device.settings.timers,
        docsis_1_0: device.settings.docsis_1_0,
        since: modem.since,
        registered_at: modem.registered_at,
        last_reset: holdings.last_reset,
        is_registered: device.stage == Stage::Registered,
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
