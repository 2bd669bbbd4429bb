//! Brings a domain back from the key state, as far as today's settings still allow what it holds.

use std::collections::{BTreeMap, BTreeSet};

use ipnet::IpNet;
use sheath_dataplane::tables::{Bindings, Host, Policy};
use sheath_wire::bpkm::{SaType, Version};
use sheath_wire::dhcp::HostType;
use sheath_wire::settings::Settings;
use sheath_wire::{GroupId, KeySeq, MacAddr, Said, Sid, Suite, TrafficKey};

use super::auth_keys::AuthKeys;
use super::holdings::{AddressRow, Holdings, HostRow};
use super::keying::{Association, Tek};
use super::modem::{Attachment, Credential, Modem, Stage};
use super::roster::LISTED_OFFLINE;
use super::{Domain, Subject, Timer};
use crate::Error;
use crate::certs::Issuers;
use crate::restart::records::{self, Clock, Record};
use crate::services::Services;
use crate::status::{History, LastRequest, Origin, Outcome};

impl Domain {
    /// Returns how many modems came back.
    pub(crate) fn restore(
        &mut self,
        services: &mut Services,
        records: &[Record<'_>],
        issuers: &Issuers,
        clock: Clock,
    ) -> usize {
        let (own, mut shared, mut disowned) = (self.config.if_index, BTreeMap::new(), BTreeSet::new());
        for record in records {
            match record {
                Record::Modem { if_index, modem } if *if_index == own => {
                    let (mac, subject) = (MacAddr(modem.mac), Subject::Modem(MacAddr(modem.mac)));
                    // Most come back as they were, and need not be encoded again to find that out.
                    match self.restore_modem(services, modem, issuers, clock) {
                        Some(true) => self.unsaved.remove(&subject),
                        _ => self.unsaved.insert(subject),
                    };
                    if !modem.auth_keys.live.is_empty()
                        && self.modems.get(&mac).is_none_or(|restored| restored.attachment.keys.is_empty())
                    {
                        disowned.insert(mac);
                    }
                }
                Record::Multicast { if_index, association, members } if *if_index == own => {
                    shared.extend(Said::new(association.said).map(|said| (said, (association, members))));
                }
                _ => {}
            }
        }
        self.unsaved.extend(shared.keys().copied().map(Subject::Multicast));
        for said in self.multicast_map.values().map(|row| row.said).collect::<BTreeSet<_>>() {
            self.restore_multicast(services, said, shared.remove(&said), &disowned, clock);
        }
        while let Some(timer) = self.timers.pop_due(services.now.millis) {
            self.handle_timer(services, timer);
        }
        self.modems.len()
    }

    /// The old keys stay only if everyone who could have them still may.
    fn restore_multicast(
        &mut self,
        services: &mut Services,
        said: Said,
        saved: Option<(&records::Association<'_>, &Vec<[u8; 6]>)>,
        disowned: &BTreeSet<MacAddr>,
        clock: Clock,
    ) {
        let members: BTreeSet<MacAddr> = self.members(said).collect();
        let earlier: BTreeSet<MacAddr> =
            saved.iter().flat_map(|saved| saved.1).copied().map(MacAddr).collect();
        members.difference(&earlier).for_each(|&mac| self.announce(mac, said));
        let Some(association) = self.associations.get_mut(&said) else { return };
        // New keys must not take the numbers of those that the members still have.
        saved.inspect(|saved| association.teks[1].sequence = KeySeq::wrapping(saved.0.teks[1].sequence));
        let kept = saved
            .filter(|_| earlier.is_subset(&members) && earlier.is_disjoint(disowned))
            .and_then(|saved| Some((saved.0.lifetime, teks(saved.0, clock)?)));
        association.holders = members;
        match kept.filter(|(_, teks)| teks[0].key.suite() == association.suite()) {
            Some(kept) => {
                (association.lifetime, association.teks) = kept;
                self.publish_keys(services, said);
            }
            None => _ = self.reset_teks(services, said),
        }
    }

    /// Returns whether it came back whole, or `None` if not at all.
    fn restore_modem(
        &mut self,
        services: &mut Services,
        saved: &records::Modem<'_>,
        issuers: &Issuers,
        clock: Clock,
    ) -> Option<bool> {
        let (mac, now) = (MacAddr(saved.mac), services.now.millis);
        let sids: Vec<Sid> = saved.sids.iter().map(|&sid| Sid::new(sid)).collect::<Option<_>>()?;
        let settings: Settings = serde_json::from_str(&saved.settings_json).ok()?;
        let allowed = sids.iter().try_for_each(|&sid| self.check_sid(mac, sid));
        let allowed = allowed.and_then(|()| self.check_unproven(services, mac, &settings));
        if let Err(cause) = allowed.and_then(|()| match saved.registered {
            true => self.check_policy(&settings),
            false if !settings.privacy && self.config.privacy.requires_eae(mac) => Err(Error::EaeRequired),
            false => Ok(()),
        }) {
            services.warn(format_args!("modem {mac} is not restored: {cause}"));
            return None;
        }
        let policy = policy(&saved.policy)?;
        (!sids.is_empty() && sids.iter().all(|sid| !self.sids.contains_key(sid))).then_some(())?;
        let mut attachment =
            Attachment::new(sids, if saved.registered { Stage::Registered } else { Stage::Ranged }, settings);
        attachment.credential =
            saved.credential.as_ref().and_then(|credential| self.recheck(services, mac, credential, issuers));
        let is_whole = attachment.credential.is_some() == saved.credential.is_some();
        if !is_whole && saved.in_service {
            services.warn(format_args!(
                "modem {mac} is restored without its keys, as it would no longer be authorized"
            ));
        }
        attachment.keys = attachment
            .version()
            .and_then(|version| AuthKeys::restore(&saved.auth_keys, version, clock))
            .unwrap_or_default();
        let credential = attachment.credential.as_ref();
        let history = History {
            certificate: saved.certificate.map(Vec::from),
            validity: credential
                .and_then(|held| held.certificate.as_ref())
                .map(|accepted| accepted.validity())
                .unwrap_or_default(),
            request: credential.map(|held| LastRequest {
                version: held.version,
                public_key: held.public_key.clone(),
                first: now,
            }),
            auth_lifetime: saved.auth_lifetime,
            outcome: (saved.credential.is_some() && saved.deadlines[0].is_none()).then_some(Outcome::Expired),
            ..History::default()
        };
        self.sids.extend(attachment.sids.iter().map(|&sid| (sid, mac)));
        services.last_status_index = services.last_status_index.max(saved.status_index);
        let modem = Modem::new(services, self.index, mac, saved.status_index, attachment, history);
        let (id, in_service) = (modem.id, saved.in_service && is_whole);
        self.modems.insert(mac, Modem { policy, in_service, ip: saved.ip, ..modem });

        for association in saved.associations.iter().filter(|_| is_whole) {
            let Some((said, teks)) = Said::new(association.said).zip(teks(association, clock)) else {
                continue;
            };
            let (kind, owner, lifetime) = (SaType::Primary, Some(id), association.lifetime);
            self.associations.insert(
                said,
                Association {
                    kind,
                    owner,
                    teks,
                    holders: [mac].into(),
                    counters: Default::default(),
                    lifetime,
                },
            );
            self.publish_keys(services, said);
        }
        let [expiry, forget] = saved.deadlines.map(|at| at.map(|at| clock.load(at)));
        let deadlines = if is_whole { [expiry, forget] } else { [None, Some(now + LISTED_OFFLINE)] };
        for (timer, at) in [Timer::AuthExpiry(mac), Timer::Forget(mac)].into_iter().zip(deadlines) {
            at.inspect(|&at| self.timers.set(timer, at));
        }
        let holdings = holdings(saved, now).filter(|_| in_service).unwrap_or_default();
        Some(self.restore_holdings(services, mac, holdings) && is_whole)
    }

    fn recheck(
        &self,
        services: &Services,
        mac: MacAddr,
        saved: &records::Credential<'_>,
        issuers: &Issuers,
    ) -> Option<Credential> {
        let (policy, trust) = (&self.config.privacy, &services.trust);
        let suite = Suite::from_wire(saved.suite)
            .filter(|suite| policy.suites.contains(suite) && !trust.hot_list().contains(&mac))?;
        let (version, certificate) = match saved.bpi_plus {
            true => (
                Version::BpiPlus,
                Some(trust.still_accepts(issuers, mac, saved.public_key, saved.issue.as_ref())?),
            ),
            false => policy.allow_bpi_1_0.then_some((Version::Bpi, None))?,
        };
        Some(Credential { version, public_key: saved.public_key.into(), suite, certificate })
    }
}

fn teks(saved: &records::Association<'_>, clock: Clock) -> Option<Box<[Tek; 2]>> {
    let tek = |which: usize| {
        let records::Key { secret, iv, sequence, expires } = saved.teks[which];
        let key = TrafficKey::new(Suite::from_wire(saved.suite)?, secret, iv)?;
        Some(Tek { key, sequence: KeySeq::wrapping(sequence), expires: clock.load(expires) })
    };
    Some(Box::new([tek(0)?, tek(1)?]))
}

fn policy(saved: &records::Policy) -> Option<Policy> {
    let &records::Policy { active, learnable, max_hosts, max_addresses, max_ipv6, groups } = saved;
    let groups: Vec<GroupId> = groups.into_iter().map(GroupId::new).collect::<Option<_>>()?;
    Some(Policy {
        active,
        learnable,
        max_hosts,
        max_addresses,
        max_ipv6,
        groups: Bindings(groups.try_into().ok()?),
    })
}

/// Each counts as seen now, since nobody was watching.
fn holdings(saved: &records::Modem<'_>, last_seen: u64) -> Option<Holdings> {
    let host = |row: &records::Host| {
        let host = Host {
            mac: MacAddr(row.mac),
            host_type: *HostType::ALL.get(usize::from(row.host_type))?,
            dhcp_only: false,
        };
        Some(HostRow { host, provisioned: row.provisioned, last_seen })
    };
    let address = |row: &records::Address| {
        let origin = *[Origin::Learned, Origin::Leased, Origin::Provisioned].get(usize::from(row.origin))?;
        Some(AddressRow {
            slot: row.slot,
            net: IpNet::new(row.address, row.prefix_len).ok()?,
            origin,
            host: row.host.map(MacAddr),
            last_seen,
        })
    };
    Some(Holdings {
        hosts: saved.hosts.iter().map(host).collect::<Option<_>>()?,
        addresses: saved.addresses.iter().map(address).collect::<Option<_>>()?,
    })
}
