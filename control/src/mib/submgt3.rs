//! DOCS-SUBMGT3-MIB's limits, addresses and group bindings. Its rules are left to DOCS-SUBMGT-MIB.

use sheath_snmp::values::{ticks, truth};

use super::*;
use crate::config::SubscriberDefaults;
use crate::provisioning::convert::FIRST_GROUP_DEFAULT;
use crate::status::Origin;

/// One less than the older module allows.
const MOST: u16 = 1023;
const LIMIT: Syntax = Syntax::Gauge(0, MOST as u32);
const GROUP: Syntax = Syntax::Gauge(0, 1024);

pub(super) fn register(registry: &mut Registry) {
    defaults(registry);
    // Sheath has one limit for IPv6 addresses and prefixes together, which both of the module's columns show.
    let ipv6 = || {
        let limit = |modem: &ModemSummary| {
            if modem.is_shut { 0 } else { modem.max_cpe_ipv6.unwrap_or(modem.max_cpe_ip) }
        };
        read(move |modem| gauge(limit(modem).min(MOST))).writable(LIMIT, Write::MaxCpeIpv6)
    };
    registry.table(
        &docsis(&[10, 1, 2, 1]),
        modems(),
        [
            (
                1,
                read(|modem: &ModemSummary| gauge(modem.max_cpe_ip.min(MOST)))
                    .writable(LIMIT, Write::MaxCpeIpv4),
            ),
            (2, ipv6()),
            (3, read(|modem: &ModemSummary| truth(modem.active)).writable(Syntax::TRUTH, Write::CpeActive)),
            (
                4,
                read(|modem: &ModemSummary| truth(modem.learnable))
                    .writable(Syntax::TRUTH, Write::CpeLearnable),
            ),
            (5, read(|_| truth(false)).writable(Syntax::TRUTH, Write::CpeReset)),
            (6, read(|modem: &ModemSummary| ticks(modem.last_reset))),
            (7, ipv6()),
        ],
    );
    let kinds = [
        read(|row: &AddressStatus| truth(row.origin != Origin::Provisioned)),
        read(|row: &AddressStatus| integer(row.host_type as i32 + 1)),
    ];
    let columns = prefix_columns(|row: &AddressStatus| row.address).into_iter().chain(kinds);
    registry.table(&docsis(&[10, 1, 3, 1]), addresses(MOST.into()), (2..).zip(columns));
    let binding = |place: usize| {
        read(move |modem: &ModemSummary| gauge(modem.filter_groups[place].get()))
            .writable(GROUP, Write::Group(place))
    };
    registry.table(&docsis(&[10, 1, 4, 1]), modems(), (3..).zip((0..10).map(binding)));
}

fn defaults(registry: &mut Registry) {
    let older = |number| Write::Default(Kind::SubscriberDefault, number);
    default(registry, 1, (LIMIT, Write::Ipv4Default), |all| gauge(all.max_cpe_ip.min(MOST)));
    for number in [2, 15] {
        let write = (LIMIT, Write::Default(Kind::Setting, Setting::Ipv6Limit as u32));
        default(registry, number, write, |all| gauge(all.max_cpe_ipv6.unwrap_or(all.max_cpe_ip).min(MOST)));
    }
    default(registry, 3, (Syntax::TRUTH, older(3)), |all| truth(all.active));
    default(registry, 4, (Syntax::TRUTH, older(4)), |all| truth(all.learnable));
    for place in 0..10 {
        default(registry, 5 + place, (GROUP, older(FIRST_GROUP_DEFAULT + place)), move |all| {
            gauge(all.groups.0[place as usize].get())
        });
    }
}

fn default(
    registry: &mut Registry,
    number: u32,
    write: (Syntax, Write),
    value: impl Fn(&SubscriberDefaults) -> Value + 'static,
) {
    live(registry, &docsis(&[10, 1, 1, number]), Some(write), move |manager, _| {
        value(&manager.cmts.services.subscribers)
    });
}
