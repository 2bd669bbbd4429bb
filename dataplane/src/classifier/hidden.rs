//! Finds the rules that can never match.

use std::collections::BTreeMap;

use super::pattern::{Pattern, V4, V6};
use super::rule::{RuleIndex, Rules};

/// Each rule that can never match, with an earlier one that takes its packets.
pub fn hidden_rules(rules: &Rules) -> Vec<(RuleIndex, RuleIndex)> {
    /// For each rule that can match the family, the first earlier rule that covers it.
    fn covering<const N: usize>(rules: &Rules) -> BTreeMap<RuleIndex, Option<RuleIndex>> {
        let patterns: Vec<_> =
            rules.iter().filter_map(|(&index, rule)| Some((index, Pattern::<N>::of(rule)?))).collect();
        let first =
            |place: usize| patterns[..place].iter().find(|(_, earlier)| earlier.covers(&patterns[place].1));
        (0..patterns.len()).map(|place| (patterns[place].0, first(place).map(|earlier| earlier.0))).collect()
    }
    let families = [covering::<V4>(rules), covering::<V6>(rules)];
    let hider = |index| families.iter().filter_map(|family| family.get(index).copied()).min().flatten();
    rules.keys().filter_map(|index| Some((*index, hider(index)?))).collect()
}
