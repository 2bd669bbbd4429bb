//! The privacy part's share of the key state, in both directions.

use std::collections::BTreeSet;

use sheath_dataplane::Millis;
use sheath_wire::bpkm::{ErrorCode, Fault, SaType, Version};
use sheath_wire::{KeySeq, MacAddr, Said, Suite, TrafficKey};

use super::account::{Account, Association, Credential, Tek};
use super::auth_keys::AuthKeys;
use super::{Privacy, Timer};
use crate::SECOND;
use crate::certs::Issuers;
use crate::domain::device::Device;
use crate::domain::roster::Roster;
use crate::records::{self, Clock, Freshness, Record};
use crate::services::Services;
use crate::status::{History, LastRequest, Outcome};

/// How long the last node may go on answering modems while this one takes over.
const OVERLAP: Millis = 5 * SECOND;

impl Privacy {
    /// Fills in a modem's credential, keys and SAs.
    pub(in crate::domain) fn record_modem<'a>(
        &'a self,
        mac: MacAddr,
        clock: Clock,
        record: &mut records::Modem<'a>,
    ) {
        let Some(account) = self.account(mac) else { return };
        let accepted = account.credential.as_ref().map(|held| &*held.der).filter(|der| !der.is_empty());
        record.certificate = accepted.or(account.history.certificate.as_deref());
        record.credential = account.credential.as_ref().map(|credential| records::Credential {
            bpi_plus: credential.version == Version::BpiPlus,
            public_key: &credential.public_key,
            suite: credential.suite.to_wire(),
            issue: credential.certificate.as_ref().and_then(|accepted| accepted.record()),
        });
        record.auth_keys = account.keys.record(clock);
        record.auth_lifetime = account.history.auth_lifetime;
        record.associations = account
            .saids
            .iter()
            .filter_map(|&said| Some(self.associations.get(&said)?.record(said, clock)))
            .collect();
        record.deadlines[0] = self.timers.due(Timer::AuthExpiry(mac)).map(|at| clock.save(at));
    }

    pub(in crate::domain) fn record_multicast(&self, said: Said, clock: Clock) -> Option<Record<'_>> {
        Some(Record::Multicast {
            if_index: self.if_index,
            association: self.associations.get(&said).filter(|sa| sa.owner.is_none())?.record(said, clock),
            members: self.multicast.members(said).map(|mac| mac.0).collect(),
        })
    }

    /// Opens a modem's account. Returns false if it would no longer be authorized, and so has no keys.
    pub(in crate::domain) fn restore_modem(
        &mut self,
        services: &mut Services,
        device: &Device,
        saved: &records::Modem<'_>,
        issuers: &Issuers,
        clock: Clock,
    ) -> bool {
        let (mac, mut account) = (device.mac, Account::new(device.id));
        account.credential = saved
            .credential
            .as_ref()
            .and_then(|credential| self.recheck(services, mac, credential, saved.certificate, issuers));
        let (credential, [expiry, _]) = (account.credential.as_ref(), saved.deadlines);
        let is_whole = credential.is_some() == saved.credential.is_some();
        account.keys = credential
            .and_then(|held| AuthKeys::restore(&saved.auth_keys, held.version, clock))
            .unwrap_or_default();
        account.history = History {
            certificate: saved.certificate.map(Vec::from),
            validity: credential
                .and_then(|held| held.certificate.as_ref())
                .map(|accepted| accepted.validity())
                .unwrap_or_default(),
            request: credential.map(|held| LastRequest {
                version: held.version,
                public_key: held.public_key.clone(),
                first: services.now.millis,
            }),
            auth_lifetime: saved.auth_lifetime,
            outcome: (saved.credential.is_some() && expiry.is_none()).then_some(Outcome::Expired),
            ..History::default()
        };
        self.accounts.insert(mac, account);
        self.list(mac);
        if !is_whole {
            return false;
        }
        for kept in &saved.associations {
            let Some((said, teks)) = Said::new(kept.said).zip(teks(kept, clock)) else { continue };
            let fresh = Association::new(
                SaType::Primary,
                Some((device.id, mac)),
                self.accounts[&mac].slot(device, said),
                teks,
            );
            self.add_association(
                services,
                said,
                Association { holders: [mac].into(), newer_is_sent: true, lifetime: kept.lifetime, ..fresh },
            );
        }
        expiry.inspect(|&at| self.timers.set(Timer::AuthExpiry(mac), clock.load(at)));
        true
    }

    /// Opens an empty account, and has the modem authorize again.
    pub(in crate::domain) fn restore_without_keys(&mut self, device: &Device) {
        self.accounts.insert(device.mac, Account::new(device.id));
        let fault = Fault::new(ErrorCode::UNAUTHORIZED_MODEM, "the modem has no authorization key");
        self.send_auth_invalid(device.mac, 0, fault);
    }

    /// Where a rollover is due, the last node may have given out a TEK that this one would make differently.
    pub(in crate::domain) fn recall_rolling_teks(&mut self, services: &Services) {
        let rolling =
            self.associations.iter().filter(|(_, sa)| sa.teks[0].expires <= services.now.millis + OVERLAP);
        let holders: Vec<_> =
            rolling.flat_map(|(&said, sa)| sa.holders.iter().map(move |&mac| (mac, said))).collect();
        for (mac, said) in holders {
            self.send_tek_invalid(services, mac, said, "another node has taken over");
        }
    }

    /// The old keys stay only if everyone who could have them still may.
    pub(in crate::domain) fn restore_multicast(
        &mut self,
        services: &mut Services,
        roster: &Roster,
        said: Said,
        saved: Option<(&records::Association<'_>, &Vec<[u8; 6]>)>,
        disowned: &BTreeSet<MacAddr>,
        (clock, freshness): (Clock, Freshness),
    ) {
        let members: BTreeSet<MacAddr> = self.multicast.members(said).collect();
        let earlier: BTreeSet<MacAddr> =
            saved.iter().flat_map(|saved| saved.1).copied().map(MacAddr).collect();
        members.difference(&earlier).for_each(|&mac| self.announce(roster, mac, said));
        let Some(association) = self.associations.get_mut(&said) else { return };
        // New keys must not take the numbers of those that the members still have.
        saved.inspect(|saved| association.teks[1].sequence = KeySeq::wrapping(saved.0.teks[1].sequence));
        let kept = saved
            .filter(|_| freshness != Freshness::Doubtful)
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

    fn recheck(
        &self,
        services: &Services,
        mac: MacAddr,
        saved: &records::Credential<'_>,
        der: Option<&[u8]>,
        issuers: &Issuers,
    ) -> Option<Credential> {
        let (policy, trust) = (&self.policy, &services.trust);
        let suite = Suite::from_wire(saved.suite)
            .filter(|suite| policy.suites.contains(suite) && !trust.hot_list().contains(&mac))?;
        let (version, certificate) = match saved.bpi_plus {
            true => (
                Version::BpiPlus,
                Some(trust.still_accepts(issuers, mac, saved.public_key, saved.issue.as_ref())?),
            ),
            false => policy.allow_bpi_1_0.then_some((Version::Bpi, None))?,
        };
        let der = der.filter(|_| saved.bpi_plus).unwrap_or_default().into();
        Some(Credential { version, public_key: saved.public_key.into(), suite, certificate, der })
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

fn teks(saved: &records::Association<'_>, clock: Clock) -> Option<Box<[Tek; 2]>> {
    let tek = |which: usize| {
        let records::Key { secret, iv, sequence, expires } = saved.teks[which];
        let key = TrafficKey::new(Suite::from_wire(saved.suite)?, secret, iv)?;
        Some(Tek { key, sequence: KeySeq::wrapping(sequence), expires: clock.load(expires) })
    };
    Some(Box::new([tek(0)?, tek(1)?]))
}
