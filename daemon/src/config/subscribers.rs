//! The `[submgt]` table.

use std::collections::{BTreeMap, HashMap};

use sheath_control::config::SubscriberDefaults;
use sheath_dataplane::classifier::Rules;
use sheath_wire::GroupId;

use super::schema::{BINDINGS, Submgt};
use super::source::Source;
use crate::failure::Failure;

pub(super) fn defaults(source: &Source, table: &Submgt) -> Result<SubscriberDefaults, Failure> {
    let usual = SubscriberDefaults::default();
    let mut groups = usual.groups;
    for (name, &group) in &table.default_groups {
        let unknown = || {
            source.mistake(
                &format!("submgt.default_groups.{name}"),
                format!("it is not one of {}", BINDINGS.join(", ")),
            )
        };
        groups.0[BINDINGS.iter().position(|binding| binding == name).ok_or_else(unknown)?] = group;
    }
    Ok(SubscriberDefaults {
        active: table.active,
        learnable: table.learnable.unwrap_or(usual.learnable),
        max_cpe_ip: source
            .optional("submgt.max_cpe_ip", table.max_cpe_ip, 0..=1024)?
            .unwrap_or(usual.max_cpe_ip),
        max_cpe_ipv6: source.optional("submgt.max_cpe_ipv6", table.max_cpe_ipv6, 0..=1024)?,
        max_cpe_mac: source
            .optional("submgt.max_cpe_mac", table.max_cpe_mac, 1..=255)?
            .unwrap_or(usual.max_cpe_mac),
        groups,
        ageing: source
            .optional("submgt.ageing", table.ageing, 0..=31_536_000)?
            .filter(|&seconds| seconds > 0),
    })
}

pub(super) fn filters(
    source: &Source,
    table: &Submgt,
    warnings: &mut Vec<String>,
) -> Result<BTreeMap<GroupId, Rules>, Failure> {
    let (mut groups, mut places) = (BTreeMap::<GroupId, Rules>::new(), HashMap::new());
    for (place, filter) in table.filter.iter().enumerate() {
        let (key, mut doubts) = (|name| format!("submgt.filter[{place}].{name}"), Vec::new());
        let rule = filter.to_rule(&mut doubts).map_err(|(name, cause)| source.mistake(&key(name), cause))?;
        warnings.extend(doubts.into_iter().map(|(name, doubt)| source.say(&key(name), doubt)));
        if groups.entry(filter.group).or_default().insert(filter.index, rule).is_some() {
            return Err(source.mistake(
                &key("index"),
                format!("group {} already has a rule {}", filter.group, filter.index.get()),
            ));
        }
        places.insert((filter.group, filter.index), place);
    }
    for (&group, rules) in &groups {
        for (index, earlier) in sheath_dataplane::classifier::hidden_rules(rules) {
            let message = format!(
                "rule {} of group {group} can never match, because rule {} hides it",
                index.get(),
                earlier.get()
            );
            warnings.push(source.say(&format!("submgt.filter[{}]", places[&(group, index)]), message));
        }
    }
    if !table.active && !groups.is_empty() {
        warnings.push(source.say(
            "submgt.active",
            "it is false, so the filters apply only to modems whose TLV 35 turns them on",
        ));
    }
    for (name, group) in table
        .default_groups
        .iter()
        .filter(|(_, group)| **group != GroupId::NONE && !groups.contains_key(group))
    {
        warnings.push(source.say(
            &format!("submgt.default_groups.{name}"),
            format!("group {group} has no rules, so it filters nothing"),
        ));
    }
    Ok(groups)
}
