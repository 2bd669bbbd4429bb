//! Loads what the configuration file provisions, and settles where it and the store disagree.
//!
//! The later word wins, row by row: a stored change stands until the file's own value for that row changes.

use std::collections::{BTreeMap, BTreeSet};

use sheath_dataplane::classifier::Rules;
use sheath_snmp::Cell;
use sheath_wire::{GroupId, MacAddr, Said};

use super::store::Override;
use super::{Error, Extras, Manager, convert, member_key, settings};
use crate::certs::TrustStore;
use crate::config::{Admission, Config, MulticastRow};
use crate::rows::*;
use crate::sources::SourcePolicy;

/// sysContact, sysName and sysLocation.
const SYSTEM_TEXTS: [u32; 3] = [4, 5, 6];

/// What a configuration file says of everything that can change while the daemon runs.
#[derive(Clone)]
pub struct Provisions {
    pub config: Config,
    pub trust: TrustStore,
    pub filters: BTreeMap<GroupId, Rules>,
    /// By ifIndex.
    pub multicast: BTreeMap<u32, Multicast>,
    /// sysContact, sysName and sysLocation.
    pub system: [String; 3],
}

#[derive(Clone, Debug, Default)]
pub struct Multicast {
    pub rows: Vec<MulticastRow>,
    pub members: Vec<(Said, MacAddr)>,
}

impl Manager {
    /// Puts a file into force under the stored changes, wholly or not at all. Each disagreement is logged.
    ///
    /// What [`Provisions`] has no room for stays as it is.
    pub fn load(&mut self, provisions: Provisions) -> Result<(), Error> {
        let services = &self.cmts.services;
        self.load_all(provisions, services.admission.clone(), services.sources.clone(), self.extras.clone())
    }

    /// As [`Self::load`], with the rest of the file. It also has every CRL fetched again.
    pub fn load_all(
        &mut self,
        provisions: Provisions,
        admission: Admission,
        sources: SourcePolicy,
        extras: Extras,
    ) -> Result<(), Error> {
        let is_running = |key: &Key| key.domain().is_none_or(|if_index| self.cmts.domain(if_index).is_some());
        let mut file = self.rows_of(&provisions);
        file.extend(settings::rows_of(&provisions.config, admission.eae, &sources, &extras));
        // A domain that has left the file runs on as it is until a restart.
        let is_listed = |if_index| provisions.config.domains.iter().any(|domain| domain.if_index == if_index);
        file.extend(
            self.file
                .iter()
                .filter(|(key, _)| key.domain().is_some_and(|if_index| !is_listed(if_index)))
                .map(|(key, row)| (key.clone(), row.clone())),
        );
        file.retain(|key, _| is_running(key));

        let (mut rows, mut stored, mut remarks) = (file.clone(), Vec::new(), Vec::new());
        let has_changed = |key: &Key| {
            self.store.overrides.get(key).is_some_and(|change| change.file_value.as_ref() != file.get(key))
        };
        for (key, change) in &self.store.overrides {
            if !is_running(key) {
                remarks.push(format!(
                    "the stored change to {key} is for a domain that is not configured, and has no effect"
                ));
            } else if key.with_other_half().any(|half| has_changed(&half)) {
                remarks.push(format!("the file has changed {key}, so the stored change to it is dropped"));
                stored.push((key.clone(), None));
            } else {
                remarks.extend(
                    change
                        .file_value
                        .iter()
                        .filter(|_| change.value != change.file_value)
                        .map(|_| format!("the stored change to {key} overrides the file")),
                );
                rows.remove(key);
                rows.extend(change.value.clone().map(|row| (key.clone(), row)));
            }
        }

        if self.store.distrust_meant_key {
            for (key, row) in rows.iter_mut().filter(|(key, row)| key.kind == Kind::Ca && row.is_untrusted())
            {
                if row.0.insert(WHOLE_KEY, Cell::Number(TRUE)).is_none() {
                    remarks.push(format!(
                        "the distrust of {key} is from release 0.1, so it still covers the whole key"
                    ));
                    stored.push((
                        key.clone(),
                        Some(Override { value: Some(row.clone()), file_value: file.get(key).cloned() }),
                    ));
                }
            }
        }

        let keys: BTreeSet<&Key> = rows.keys().chain(self.rows.keys()).collect();
        let edits = keys
            .into_iter()
            .filter(|key| rows.get(key) != self.rows.get(key))
            .map(|key| (key.clone(), rows.get(key).cloned()))
            .collect();
        self.carry_out(edits, stored)?;
        remarks.iter().for_each(|remark| tracing::warn!("{remark}"));
        (self.file, self.extras) = (file, extras);
        self.adopt(provisions);
        self.cmts.set_admission(admission);
        self.cmts.set_source_policy(sources);
        self.overlay_settings();
        self.cmts.services.revocation.refresh_lists();
        for list in self.cmts.revocation().lists.iter().filter(|list| list.url.is_none() && !list.verified) {
            tracing::warn!(
                "the CRL file of {} has no effect until its signer is known, may sign lists and leads to a root",
                list.issuer
            );
        }
        Ok(())
    }

    /// Takes the settings that only the file can change.
    fn adopt(&mut self, Provisions { config, trust, .. }: Provisions) {
        let services = &mut self.cmts.services;
        (services.shared_secret, services.subscribers) = (config.shared_secret, config.subscribers);
        services.trust.take_revocations(trust);
        for new in config.domains {
            let running = self.cmts.domains.iter_mut().find(|domain| domain.if_index() == new.if_index);
            running.into_iter().for_each(|domain| *domain.policy_mut() = new.privacy.clone());
            self.file_policies.insert(new.if_index, new.privacy);
        }
        let policies = self.cmts.domains.iter_mut().map(|domain| (domain.if_index(), domain.policy_mut()));
        convert::read_defaults(&self.rows, &mut services.subscribers, policies);
    }

    fn rows_of(&self, provisions: &Provisions) -> Rows {
        let Provisions { config, trust, filters, multicast, system } = provisions;
        let mut rows = convert::default_rows(
            &config.subscribers,
            config.domains.iter().map(|domain| (domain.if_index, domain.privacy.clone())),
        );
        let text = |text: &String| Row::scalar(Cell::Bytes(text.clone().into()));
        rows.extend(
            SYSTEM_TEXTS.map(|number| Kind::System.at([number])).into_iter().zip(system.iter().map(text)),
        );
        let rules = filters.iter().flat_map(|(&group, rules)| {
            rules.iter().flat_map(move |(&index, rule)| convert::rule_edits(group, index, rule))
        });
        rows.extend(rules.filter_map(|(key, row)| Some((key, row?))));
        rows.extend(
            trust.hot_list().iter().map(|&mac| (Kind::HotList.at(mac_index(mac)), Kind::HotList.blank())),
        );
        for (&mac, (certificate, trusted)) in &trust.provisioned {
            let row = Kind::ModemCertificate
                .blank()
                .with_bytes(Field::Certificate, certificate.der())
                .with(Field::Source, FROM_FILE);
            rows.insert(
                Kind::ModemCertificate.at(mac_index(mac)),
                row.with(Field::Trust, if *trusted { TRUE } else { FALSE }),
            );
        }
        for (&if_index, Multicast { rows: map, members }) in multicast {
            rows.extend(
                (1..).zip(map).map(|(index, row)| {
                    (Kind::MulticastMap.at([if_index, index]), convert::multicast_row(row))
                }),
            );
            rows.extend(
                members
                    .iter()
                    .map(|&(said, mac)| (member_key(if_index, said, mac), Kind::MulticastMember.blank())),
            );
        }
        for row in trust.authorities().values().map(convert::ca_row) {
            rows.insert(self.ca_key(&row, &rows), row);
        }
        rows
    }

    /// The file gives its CAs no index. One keeps the index that it had, or else takes the lowest free.
    fn ca_key(&self, ca: &Row, placed: &Rows) -> Key {
        let is_same = |row: &Row| row.bytes(Field::Certificate) == ca.bytes(Field::Certificate);
        let stored =
            self.store.overrides.iter().filter_map(|(key, change)| Some((key, change.file_value.as_ref()?)));
        let earlier = stored
            .chain(&self.file)
            .find(|(key, row)| key.kind == Kind::Ca && is_same(row) && !placed.contains_key(key));
        let is_free = |key: &Key| {
            self.row(key).is_none() && !placed.contains_key(key) && !self.store.overrides.contains_key(key)
        };
        let free = || (1..=u32::MAX).map(|index| Kind::Ca.at([index])).find(is_free);
        earlier.map(|(key, _)| key.clone()).or_else(free).expect("there are fewer CAs than indices")
    }
}
