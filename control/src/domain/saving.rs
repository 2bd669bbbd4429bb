//! A domain's modems and multicast SAs, as records of the key state.

use sheath_wire::bpkm::Version;
use sheath_wire::{MacAddr, Said};

use super::keying::Association;
use super::modem::Stage;
use super::{Domain, Timer};
use crate::restart::records::{self, Clock, Record};

/// What one record is about.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Subject {
    Modem(MacAddr),
    Multicast(Said),
}

impl Domain {
    pub(crate) fn subjects(&self) -> impl Iterator<Item = Subject> {
        let shared = self.multicast_map.values().map(|row| Subject::Multicast(row.said));
        self.modems.keys().copied().map(Subject::Modem).chain(shared)
    }

    /// Notes a change to an SA, or to the modem that owns it.
    pub(super) fn note_keys(&mut self, said: Said) {
        self.unsaved
            .insert(self.sids.get(&said.into()).map_or(Subject::Multicast(said), |&mac| Subject::Modem(mac)));
    }

    /// `None` if there is nothing to keep.
    pub(crate) fn record(&self, subject: Subject, clock: Clock) -> Option<Record<'_>> {
        let if_index = self.config.if_index;
        Some(match subject {
            Subject::Modem(mac) => Record::Modem { if_index, modem: self.modem_record(mac, clock)?.into() },
            Subject::Multicast(said) => Record::Multicast {
                if_index,
                association: self
                    .associations
                    .get(&said)
                    .filter(|sa| sa.owner.is_none())?
                    .record(said, clock),
                members: self.members(said).map(|mac| mac.0).collect(),
            },
        })
    }

    fn modem_record(&self, mac: MacAddr, clock: Clock) -> Option<records::Modem<'_>> {
        let modem =
            self.modems.get(&mac).filter(|modem| !matches!(modem.attachment.stage, Stage::Refused(_)))?;
        let (attachment, policy) = (&modem.attachment, modem.policy);
        let hosts = modem.holdings.hosts.iter().filter(|row| !row.host.dhcp_only).map(|row| records::Host {
            mac: row.host.mac.0,
            host_type: row.host.host_type as u8,
            provisioned: row.provisioned,
        });
        let addresses = modem.holdings.addresses.iter().map(|row| records::Address {
            slot: row.slot,
            address: row.net.addr(),
            prefix_len: row.net.prefix_len(),
            origin: row.origin as u8,
            host: row.host.map(|host| host.0),
        });
        let credential = attachment.credential.as_ref().map(|credential| records::Credential {
            bpi_plus: credential.version == Version::BpiPlus,
            public_key: &credential.public_key,
            suite: credential.suite.to_wire(),
            issue: credential.certificate.as_ref().and_then(|accepted| accepted.record()),
        });
        let associations =
            attachment.own_saids().filter_map(|said| Some(self.associations.get(&said)?.record(said, clock)));
        Some(records::Modem {
            mac: mac.0,
            status_index: modem.status_index,
            sids: attachment.sids.iter().map(|sid| sid.get()).collect(),
            registered: attachment.stage == Stage::Registered,
            settings_json: serde_json::to_string(&attachment.settings).ok()?,
            policy: records::Policy {
                active: policy.active,
                learnable: policy.learnable,
                max_hosts: policy.max_hosts,
                max_addresses: policy.max_addresses,
                max_ipv6: policy.max_ipv6,
                groups: policy.groups.0.map(|group| group.get()),
            },
            in_service: modem.in_service,
            ip: modem.ip,
            hosts: hosts.collect(),
            addresses: addresses.collect(),
            certificate: modem.history.certificate.as_deref(),
            credential,
            auth_keys: attachment.keys.record(clock),
            auth_lifetime: modem.history.auth_lifetime,
            associations: associations.collect(),
            deadlines: [Timer::AuthExpiry(mac), Timer::Forget(mac)]
                .map(|timer| self.timers.due(timer).map(|at| clock.save(at))),
        })
    }
}

impl Association {
    fn record(&self, said: Said, clock: Clock) -> records::Association<'_> {
        let teks = self.teks.each_ref().map(|tek| records::Key {
            secret: tek.key.key(),
            iv: tek.key.iv(),
            sequence: tek.sequence.get(),
            expires: clock.save(tek.expires),
        });
        records::Association {
            said: said.get(),
            suite: self.suite().to_wire(),
            lifetime: self.lifetime,
            teks,
        }
    }
}
