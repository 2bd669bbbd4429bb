//! What is counted and shown for each SAID. The counts outlast the SAs, so a poller never sees one go backwards.

use sheath_dataplane::Millis;
use sheath_wire::bpkm::{SaType, Version};
use sheath_wire::{KeySeq, MacAddr, Said};

use super::Privacy;
use super::account::key_status;
use crate::domain::device::Device;
use crate::status::AssociationStatus;

impl Privacy {
    /// Whether a modem has been sent a TEK of its primary SA that is still live.
    pub(in crate::domain) fn holds_keys(&self, device: &Device) -> bool {
        let primary = self.account(device.mac).and_then(|account| account.own_saids(device).next());
        let association = primary.and_then(|said| self.associations.get(&said));
        association.is_some_and(|sa| sa.owner.is_some() && sa.holders.contains(&device.mac))
    }

    pub(crate) fn association_statuses(&self, now: Millis) -> impl Iterator<Item = AssociationStatus> {
        self.associations.keys().filter_map(move |&said| self.association_status(said, now))
    }

    /// An SA that has only been asked for shows keys that ended at the first request.
    pub(crate) fn association_status(&self, said: Said, now: Millis) -> Option<AssociationStatus> {
        let (if_index, lifetime) = (self.if_index, self.policy.tek_lifetime);
        let counters = self.tallies.get(&said).cloned().unwrap_or_default();
        let Some(association) = self.associations.get(&said) else {
            let &(mac, asked) = self.keyless.get(&said)?;
            let (kind, suite) = (SaType::Primary, self.credential(mac)?.suite);
            let teks = [key_status(KeySeq::default(), asked, now); 2];
            return Some(AssociationStatus {
                if_index,
                said,
                kind,
                suite,
                modem: Some(mac),
                holders: 0,
                lifetime,
                teks,
                counters,
            });
        };
        Some(AssociationStatus {
            if_index,
            said,
            kind: association.kind,
            suite: association.suite(),
            modem: association.owner.map(|(_, mac)| mac),
            holders: association.holders.len(),
            lifetime: association.lifetime.unwrap_or(lifetime),
            teks: association.teks.each_ref().map(|tek| key_status(tek.sequence, tek.expires, now)),
            counters,
        })
    }

    /// The first SAID that has a status. RFC 3083 shows those of multicast and of modems in BPI mode.
    pub(crate) fn first_said(&self, from: Said, only_bpi: bool) -> Option<Said> {
        if only_bpi {
            return self.listings.bpi_saids.range(from..).next().copied();
        }
        let keyed = self.associations.range(from..).next().map(|(&said, _)| said);
        keyed.into_iter().chain(self.keyless.range(from..).next().map(|(&said, _)| said)).min()
    }

    /// Counts a Key Request in a modem's name. Returns the SAID whose row it is counted in: another modem's own SA
    /// keeps no record of a stranger's request.
    pub(super) fn count_key_request(&mut self, device: &Device, requested: u16, now: Millis) -> Option<Said> {
        let account = self.accounts.get_mut(&device.mac)?;
        account.history.key_requests += 1;
        let said = Said::new(requested)?;
        match self.associations.get(&said) {
            Some(association) => {
                association.owner.is_none_or(|(owner, _)| owner == device.id).then_some(())?
            }
            None if account.keyless.contains(&said) => {}
            None => {
                (!account.keys.is_empty() && account.own_saids(device).any(|own| own == said))
                    .then_some(())?;
                account.keyless.push(said);
                self.keyless.insert(said, (device.mac, now));
                self.listings.bpi_saids.extend((account.version() == Some(Version::Bpi)).then_some(said));
            }
        }
        self.tallies.entry(said).or_default().requests += 1;
        Some(said)
    }

    pub(super) fn forget_keyless(&mut self, mac: MacAddr) {
        for said in self.accounts.get_mut(&mac).into_iter().flat_map(|account| account.keyless.drain(..)) {
            if self.keyless.get(&said).is_some_and(|&(asker, _)| asker == mac) {
                self.keyless.remove(&said);
                self.listings.bpi_saids.remove(&said);
            }
        }
    }
}
