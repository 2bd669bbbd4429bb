//! The rules for later fragments, which have no ports or TCP flags.
//!
//! A rule that tests those cannot drop one, since it might belong to any datagram. But such a rule accepts one that
//! meets its other tests, or an allow list would break every long datagram. The first fragment still meets every rule,
//! and without it the rest are never reassembled.

use std::collections::HashSet;

use sheath_wire::packet::{Ip, TCP, UDP};

use super::rule::{Action, MaskedByte, Rule, Rules};

/// `None` if the group's own rules do the same.
pub(super) fn rules(group: &Rules) -> Option<Rules> {
    let tests_transport = |rule: &Rule| {
        let has_test = rule.source_port.or(rule.destination_port).is_some() || rule.tcp_flags.mask != 0;
        has_test && matches!(rule.protocol, None | Some(TCP | UDP))
    };
    group.values().any(|rule| rule.action == Action::Accept && tests_transport(rule)).then_some(())?;
    let relaxed = group.iter().filter_map(|(&index, rule)| match rule.action {
        _ if !tests_transport(rule) => Some((index, *rule)),
        Action::Accept if rule.tcp_flags.mask == 0 || rule.protocol != Some(UDP) => {
            let protocol = if rule.tcp_flags.mask == 0 { rule.protocol } else { Some(TCP) };
            Some((
                index,
                Rule {
                    protocol,
                    source_port: None,
                    destination_port: Some(0),
                    tcp_flags: MaskedByte::default(),
                    ..*rule
                },
            ))
        }
        _ => None,
    });
    // A list of ports becomes many copies of one rule.
    let mut seen = HashSet::new();
    Some(relaxed.filter(|(_, rule)| seen.insert(*rule)).collect())
}

/// A later fragment as [`rules`] expects it: with port 0, if its protocol has ports.
pub(super) fn stand_in<'a>(fragment: &Ip<'a>) -> Ip<'a> {
    Ip { fragment_offset: 0, payload: &[0; 4], ..*fragment }
}
