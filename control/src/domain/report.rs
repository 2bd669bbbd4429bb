//! Describes a domain's state. Everything shown is derived from the keys and rows that are held.

use sheath_dataplane::{Direction, Millis, ModemTotals};
use sheath_wire::{MacAddr, Said};

use super::Domain;
use super::modem::{Modem, Stage};
use crate::SECOND;
use crate::certs::Validity;
use crate::services::Services;
use crate::status::*;

impl Domain {
    pub(crate) fn status(&self, services: &Services) -> DomainStatus {
        let [downstream, upstream] =
            Direction::BOTH.map(|direction| services.tables.totals(self.index, direction));
        DomainStatus {
            if_index: self.config.if_index,
            link: self.config.link,
            next_hop: self.next_hop.0,
            up_since: self.next_hop.1,
            counters: self.counters,
            downstream,
            upstream,
        }
    }

    pub(crate) fn modem_states(&self) -> impl Iterator<Item = State> {
        self.modems.values().map(|modem| self.state_of(modem))
    }

    pub(crate) fn refused_certificates(&self) -> impl Iterator<Item = (MacAddr, &str)> {
        let is_valid = |history: &History| {
            matches!(history.validity, Validity::Unknown | Validity::ValidChained | Validity::ValidTrusted)
        };
        let refused = self.modems.values().filter(move |modem| !is_valid(&modem.history));
        refused.filter_map(|modem| Some((modem.mac, modem.history.auth_reject.as_ref()?.text.as_str())))
    }

    pub(crate) fn modem_statuses(&self, services: &Services) -> impl Iterator<Item = ModemStatus> {
        self.modems.values().map(|modem| self.describe(services, modem))
    }

    pub(crate) fn modem_status(&self, services: &Services, mac: MacAddr) -> Option<ModemStatus> {
        self.modems.get(&mac).map(|modem| self.describe(services, modem))
    }

    pub(crate) fn association_statuses(
        &self,
        services: &Services,
    ) -> impl Iterator<Item = AssociationStatus> {
        self.associations.keys().filter_map(|&said| self.association_status(services, said))
    }

    pub(crate) fn association_status(&self, services: &Services, said: Said) -> Option<AssociationStatus> {
        self.associations.get(&said).map(|association| AssociationStatus {
            lifetime: self.tek_lifetime(said),
            if_index: self.config.if_index,
            said,
            kind: association.kind,
            suite: association.suite(),
            modem: self.sids.get(&said.into()).copied(),
            holders: association.holders.len(),
            teks: association.teks.each_ref().map(|tek| KeyStatus {
                sequence: tek.sequence,
                seconds_left: seconds_left(services, tek.expires),
                expires: tek.expires,
            }),
            counters: association.counters.clone(),
        })
    }

    fn describe(&self, services: &Services, modem: &Modem) -> ModemStatus {
        let (attachment, policy) = (&modem.attachment, &modem.policy);
        let credential = attachment.credential.as_ref();
        let totals = services.tables.modem_totals(self.index, attachment.sid());
        let [downstream, upstream] = [0, 1].map(|way| totals[way].since(modem.baseline[way]).into());
        let type_of = |mac| {
            modem.holdings.hosts.iter().find(|row| Some(row.host.mac) == mac).map(|row| row.host.host_type)
        };
        let addresses = modem.holdings.addresses.iter().map(|row| AddressStatus {
            slot: row.slot,
            address: row.net,
            origin: row.origin,
            host: row.host,
            host_type: type_of(row.host).unwrap_or_default(),
        });
        let auth_keys = attachment.keys.live().map(|key| KeyStatus {
            sequence: key.sequence,
            seconds_left: seconds_left(services, key.expires),
            expires: key.expires,
        });
        ModemStatus {
            if_index: self.config.if_index,
            mac: modem.mac,
            index: modem.status_index,
            sids: attachment.sids.clone(),
            state: self.state_of(modem),
            ip: modem.ip,
            privacy: attachment.settings.privacy,
            network_access: attachment.settings.network_access,
            version: attachment.version(),
            suite: credential.map(|credential| credential.suite),
            ca: credential.and_then(|credential| credential.certificate.as_ref()?.issuer()),
            auth_keys: auth_keys.collect(),
            active: policy.active,
            learnable: policy.learnable,
            max_cpe_ip: policy.max_addresses,
            max_cpe_ipv6: policy.max_ipv6,
            max_cpe_mac: policy.max_hosts,
            filter_groups: policy.groups.0,
            hosts: modem
                .holdings
                .hosts
                .iter()
                .filter(|row| !row.host.dhcp_only)
                .map(|row| row.host.mac)
                .collect(),
            addresses: addresses.collect(),
            downstream,
            upstream,
            history: modem.history.clone(),
            auth_lifetime: modem.history.auth_lifetime.unwrap_or(self.config.privacy.auth_lifetime),
            auth_sequence: attachment.keys.last_sequence,
            auth_expiries: attachment.keys.expiries,
            timers: attachment.settings.timers,
            docsis_1_0: attachment.settings.docsis_1_0,
            since: modem.since,
        }
    }

    fn state_of(&self, modem: &Modem) -> State {
        let attachment = &modem.attachment;
        let disabled = !attachment.settings.network_access;
        match (&attachment.stage, modem.history.outcome) {
            (Stage::Refused(refused), _) if refused.bad_mic => State::RejectMic,
            (Stage::Refused(_), _) => State::RejectSettings,
            (Stage::Registered, _) if self.associations.contains_key(&attachment.sid().into()) => {
                State::Keyed { disabled }
            }
            (_, Some(Outcome::KeyRejected)) if !attachment.keys.is_empty() => State::RejectKey,
            (Stage::Registered, _) if !attachment.keys.is_empty() => State::Authorized { disabled },
            (_, Some(Outcome::AuthRejected)) if attachment.settings.privacy && attachment.keys.is_empty() => {
                State::RejectAuth
            }
            (_, Some(Outcome::Expired)) => State::Expired,
            (Stage::Ranged, _) => State::Ranged,
            (Stage::Registered, _) => State::Registered { disabled },
        }
    }
}

fn seconds_left(services: &Services, expires: Millis) -> u64 {
    expires.saturating_sub(services.now.millis) / SECOND
}

impl From<ModemTotals> for Traffic {
    fn from(ModemTotals { frames, bytes, drops, last_drop }: ModemTotals) -> Self {
        Self { frames, bytes, drops, last_drop: last_drop.map(|reason| reason.name()) }
    }
}
