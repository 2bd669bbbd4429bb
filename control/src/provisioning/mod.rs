//! The operator's lasting settings: the configuration file, overlaid with the changes in the store.

mod change;
pub(crate) mod convert;
mod file;
mod overlay;
mod plan;
pub(crate) mod settings;
mod store;
mod succession;

use std::collections::BTreeMap;
use std::collections::BTreeSet;

pub use file::{Multicast, Provisions};
use plan::Plan;
pub use settings::Extras;
use sheath_dataplane::classifier::Rules;
use sheath_wire::{GroupId, MacAddr, Said};
use store::Override;
pub use store::{Store, StoreError};
pub use succession::Accepted;

use crate::Cmts;
use crate::certs::{Trust, TrustError};
use crate::channels::Edit;
use crate::config::PrivacyPolicy;
use crate::error::Fault;
use crate::rows::{self, Edits, Field, Key, Kind, Row, Rows, mac_index};

/// Why a change was refused. Nothing has changed.
#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("{}: {cause}", row.0)]
    Invalid { row: RowName, cause: Fault },
    #[error("modem {0} has presented no certificate")]
    NoCertificate(MacAddr),
    #[error("no certificate is provisioned for modem {0}")]
    NotProvisioned(MacAddr),
    #[error(transparent)]
    Store(#[from] StoreError),
    #[error(transparent)]
    Operation(#[from] crate::Error),
    #[error(transparent)]
    Trust(#[from] TrustError),
    #[error(
        "etcd is out of reach, so a takeover would lose this change. Repeat it later, or put it in the file"
    )]
    Unprotected,
    #[error("the cluster's state cannot be decoded ({0})")]
    Undecodable(Fault),
}

/// The row at fault.
#[derive(Debug)]
pub struct RowName(pub(crate) Key);

/// The control plane with its lasting settings. It is also the CMTS's [`sheath_snmp::Mib`].
pub struct Manager {
    /// Lasting settings must be changed through the manager, or they are not stored.
    pub cmts: Cmts,
    /// What is in force.
    pub(crate) rows: Rows,
    pub(crate) notices_sent: u32,
    /// The domains whose last notice was linkDown.
    pub(crate) links_down: BTreeSet<u32>,
    pub(crate) sets: u64,
    /// snmpSetSerialNo.
    pub(crate) serial_number: u32,
    pub(crate) extras: Extras,
    file: Rows,
    /// By ifIndex.
    file_policies: BTreeMap<u32, PrivacyPolicy>,
    store: Store,
    is_unprotected: bool,
    accepted: Accepted,
}

impl Manager {
    /// `cmts` should have no certificates, rules or multicast rows of its own. Call [`Self::load`] next.
    pub fn new(mut cmts: Cmts, store: Store) -> Self {
        let serial_number = cmts.services.rng.next_u32() >> 1;
        let (rows, links_down, extras, file, file_policies) = Default::default();
        Self {
            cmts,
            rows,
            notices_sent: 0,
            links_down,
            sets: 0,
            serial_number,
            extras,
            file,
            file_policies,
            store,
            is_unprotected: false,
            accepted: Accepted::default(),
        }
    }

    pub fn store(&mut self) -> &mut Store {
        &mut self.store
    }

    /// How many well-formed SNMP SETs it has had.
    pub fn sets(&self) -> u64 {
        self.sets
    }

    /// Replaces one filter group.
    pub fn set_filter_group(&mut self, group: GroupId, rules: &Rules) -> Result<(), Error> {
        let prefix = [group.get().into()];
        let old =
            [Kind::Filter, Kind::TcpUdpFilter].into_iter().flat_map(|kind| kind.under(&self.rows, &prefix));
        let mut edits: Edits = old.map(|(key, _)| (key.clone(), None)).collect();
        edits.extend(rules.iter().flat_map(|(&index, rule)| convert::rule_edits(group, index, rule)));
        self.commit(edits)
    }

    /// Sets the trust of one certificate. Any trust but `Untrusted` also lifts [`Self::distrust_key`].
    pub fn set_ca_trust(&mut self, index: u32, trust: Trust) -> Result<(), Error> {
        self.edit_ca(index, |row| row.with(Field::Trust, convert::trust_number(trust)))
    }

    /// Distrusts a CA and every other certificate with its key, known or not.
    pub fn distrust_key(&mut self, index: u32) -> Result<(), Error> {
        self.edit_ca(index, |row| row.with(Field::Trust, rows::FALSE).with(rows::WHOLE_KEY, rows::TRUE))
    }

    fn edit_ca(&mut self, index: u32, edit: impl FnOnce(Row) -> Row) -> Result<(), Error> {
        let key = Kind::Ca.at([index]);
        let row = self.row(&key).ok_or(TrustError::NoSuchCa(index))?;
        let changed = edit(row.clone());
        check_root_is_fixed(&row, &changed)?;
        self.commit([(key, Some(changed))].into())
    }

    /// Decides for the certificate that a modem last presented, whatever its chain. `None` leaves it to the chain again.
    pub fn set_modem_trust(&mut self, mac: MacAddr, trusted: Option<bool>) -> Result<(), Error> {
        let key = Kind::ModemCertificate.at(mac_index(mac));
        let row = match trusted {
            None if !self.rows.contains_key(&key) => return Err(Error::NotProvisioned(mac)),
            None => None,
            Some(trusted) => {
                let der = self.cmts.modem(mac)?.history.certificate.ok_or(Error::NoCertificate(mac))?;
                let row = Kind::ModemCertificate
                    .blank()
                    .with_bytes(Field::Certificate, der)
                    .with(Field::Source, rows::FROM_SNMP);
                Some(row.with(Field::Trust, if trusted { rows::TRUE } else { rows::FALSE }))
            }
        };
        self.commit([(key, row)].into())
    }

    pub fn set_hot_listed(&mut self, mac: MacAddr, listed: bool) -> Result<(), Error> {
        self.commit([(Kind::HotList.at(mac_index(mac)), listed.then(|| Kind::HotList.blank()))].into())
    }

    /// As [`Cmts::edit_service_group`]. A session's SA starts with no members and leaves none, so that whoever
    /// had its SAID for one programme cannot fetch the keys of the next.
    pub fn edit_service_group(&mut self, if_index: u32, edit: Edit) -> Result<(), Error> {
        let saids = |cmts: &Cmts| {
            cmts.domain(if_index).map(|domain| domain.privacy().multicast_saids()).unwrap_or_default()
        };
        let before = saids(&self.cmts);
        if let Edit::SetMulticast(session) = &edit {
            self.withdraw_all(if_index, session.said.filter(|said| !before.contains(said)))?;
        }
        self.cmts.edit_service_group(if_index, edit)?;
        self.withdraw_all(if_index, &before - &saids(&self.cmts))
    }

    fn withdraw_all(&mut self, if_index: u32, saids: impl IntoIterator<Item = Said>) -> Result<(), Error> {
        let privacy = self.cmts.domain(if_index).ok_or(crate::Error::NoSuchDomain(if_index))?.privacy();
        let keys =
            |said| privacy.multicast_members(said).map(move |mac| (member_key(if_index, said, mac), None));
        let changes: BTreeMap<_, _> = saids.into_iter().flat_map(keys).collect();
        // The MAC software's sessions must go on changing without etcd.
        if changes.is_empty() { Ok(()) } else { self.put_in_force(changes) }
    }

    /// Refuses a change that would do nothing, so that a mistyped withdrawal does not look like one that worked.
    pub fn set_multicast_member(
        &mut self,
        if_index: u32,
        said: Said,
        mac: MacAddr,
        allowed: bool,
    ) -> Result<(), Error> {
        let domain = self.cmts.domain(if_index).ok_or(crate::Error::NoSuchDomain(if_index))?;
        let key = member_key(if_index, said, mac);
        match allowed {
            true if !domain.privacy().is_multicast(said) => Err(crate::Error::NoSuchAssociation(said).into()),
            false if !self.rows.contains_key(&key) => Err(crate::Error::NotAMember(mac, said).into()),
            _ => self.commit([(key, allowed.then(|| Kind::MulticastMember.blank()))].into()),
        }
    }

    /// A row that is provisioned, or a CA that was learned.
    pub(crate) fn row(&self, key: &Key) -> Option<Row> {
        let learned = || {
            self.cmts
                .trust()
                .authorities()
                .get(&key.index[0])
                .filter(|_| key.kind == Kind::Ca)
                .map(convert::ca_row)
        };
        self.rows.get(key).cloned().or_else(learned)
    }

    /// Makes an operator's change to settings.
    pub(crate) fn commit(&mut self, edits: Edits) -> Result<(), Error> {
        if self.is_unprotected {
            return Err(Error::Unprotected);
        }
        self.put_in_force(edits).map(|()| self.accepted.settings += 1)
    }

    /// Checks the edits as a whole, stores them, and puts them into force.
    fn put_in_force(&mut self, mut edits: Edits) -> Result<(), Error> {
        // No MIB object shows this cell, so it must not outlive the distrust and widen a later one.
        for (_, row) in edits.iter_mut().filter(|(key, _)| key.kind == Kind::Ca) {
            row.iter_mut()
                .filter(|row| !row.is_untrusted())
                .for_each(|row| _ = row.0.remove(&rows::WHOLE_KEY));
        }
        let value = |key: &Key| edits.get(key).map_or_else(|| self.rows.get(key), Option::as_ref);
        let differs = |key: &Key| value(key) != self.file.get(key);
        // A rule's two rows are stored together, so that no later file is mixed with half of a change.
        let stored = |key: Key| {
            let is_kept = key.with_other_half().any(|half| differs(&half));
            let change = is_kept
                .then(|| Override { value: value(&key).cloned(), file_value: self.file.get(&key).cloned() });
            (key, change)
        };
        let keys: BTreeSet<Key> = edits.keys().flat_map(Key::with_other_half).collect();
        let overrides = keys.into_iter().map(stored).collect();
        let has_settings = edits.keys().any(|key| key.kind.is_setting());
        self.carry_out(edits, overrides)?;
        if has_settings {
            self.overlay_settings();
        }
        Ok(())
    }

    fn carry_out(&mut self, edits: Edits, overrides: Vec<(Key, Option<Override>)>) -> Result<(), Error> {
        let edited: Vec<Key> = edits.keys().cloned().collect();
        let undo = self.swap(edits);
        let plan = Plan::check(&self.cmts, &self.rows, &edited)
            .map_err(|(key, cause)| Error::Invalid { row: RowName(key), cause });
        match plan.and_then(|plan| Ok(self.store.write(overrides).map(|()| plan)?)) {
            Ok(plan) => {
                plan.apply(&mut self.cmts, &self.rows);
                Ok(())
            }
            Err(error) => {
                self.swap(undo);
                Err(error)
            }
        }
    }

    /// Makes the edits in the rows alone, and returns those that undo them.
    fn swap(&mut self, edits: Edits) -> Edits {
        let swap = |(key, row): (Key, Option<Row>)| {
            let old = self.rows.remove(&key);
            self.rows.extend(row.map(|row| (key.clone(), row)));
            (key, old)
        };
        edits.into_iter().map(swap).collect()
    }
}

fn member_key(if_index: u32, said: Said, mac: MacAddr) -> Key {
    Kind::MulticastMember.at([if_index, said.get().into()].into_iter().chain(mac_index(mac)))
}

/// Once a CA's row has been complete, it neither becomes a root nor stops being one.
pub(crate) fn check_root_is_fixed(old: &Row, new: &Row) -> Result<(), TrustError> {
    let [was_root, is_root] =
        [old, new].map(|row| row.number(Field::Trust) == convert::trust_number(Trust::Root));
    let keeps_certificate = old.0.contains_key(&Field::Certificate)
        && old.bytes(Field::Certificate) == new.bytes(Field::Certificate);
    if was_root != is_root && keeps_certificate { Err(TrustError::RootIsFixed) } else { Ok(()) }
}
