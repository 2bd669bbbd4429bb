//! The filter rules in force, and their match counters.

use std::collections::BTreeMap;

use sheath_dataplane::classifier::{Rule, RuleIndex, Rules};
use sheath_dataplane::tables::Writer;
use sheath_wire::GroupId;

use crate::Error;

#[derive(Default)]
pub(crate) struct Filters {
    groups: BTreeMap<GroupId, Rules>,
    /// What earlier rules at each place had counted, where that is not zero.
    baselines: BTreeMap<(GroupId, RuleIndex), u64>,
}

impl Filters {
    /// Replaces one group, wholly or not at all. A rule whose index stays keeps its count.
    pub(crate) fn set_group(
        &mut self,
        tables: &mut Writer,
        group: GroupId,
        rules: Rules,
    ) -> Result<(), Error> {
        if group == GroupId::NONE {
            return Err(Error::GroupZero);
        }
        for (&index, rule) in &rules {
            rule.check().map_err(|cause| Error::Rule { group, index: index.get(), cause })?;
        }
        let old = self.groups.remove(&group).unwrap_or_default();
        let added = rules.keys().filter(|index| !old.contains_key(index));
        let counted = added.map(|&index| ((group, index), tables.matches(group, index)));
        self.baselines.extend(counted.filter(|&(_, count)| count > 0));
        if rules != old {
            tables.set_group(group, &rules);
        }
        if !rules.is_empty() {
            self.groups.insert(group, rules);
        }
        Ok(())
    }

    pub(crate) fn groups(&self) -> &BTreeMap<GroupId, Rules> {
        &self.groups
    }

    pub(crate) fn rule(&self, group: GroupId, index: RuleIndex) -> Option<&Rule> {
        self.groups.get(&group)?.get(&index)
    }

    pub(crate) fn matches(&self, tables: &Writer, group: GroupId, index: RuleIndex) -> u64 {
        tables.matches(group, index) - self.baselines.get(&(group, index)).unwrap_or(&0)
    }
}
