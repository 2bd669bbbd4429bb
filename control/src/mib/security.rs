//! DOCS-SEC-MIB: the order of ciphers, early authentication's exclusions, source verification and revocation.

use std::ops::Bound;

use sheath_snmp::values::{counter, date, truth};
use sheath_snmp::{Clock, NamedRows};
use sheath_wire::reservation::Reservation;

use super::*;
use crate::provisioning::settings::{method_number, prefix, suite_list};
use crate::revocation::{CRL_REFRESH, Policy};

const TEXT: Syntax = Syntax::Octets(0, 255);

fn object(rest: &[u32]) -> Vec<u32> {
    docsis(&[&[11, 1], rest].concat())
}

pub(super) fn register(registry: &mut Registry) {
    live(registry, &object(&[2, 1]), as_setting(Setting::Suites, TEXT), |manager, _| {
        octets(suite_list(manager.cmts.domains.first().map_or(&[], |domain| &domain.privacy().policy.suites)))
    });
    let (kind, mac) = (Kind::EaeExclusion, Syntax::Octets(6, 6));
    registry.table(
        &object(&[3, 1]),
        provisioned(kind, [UNSIGNED]),
        [
            (2, cell(kind, Field::Address, mac)),
            (3, cell(kind, Field::Mask, mac)),
            (4, cell(kind, Field::Status, Syntax::ROW_STATUS)),
        ],
    );
    source_groups(registry);
    reservations(registry);
    revocation(registry);
}

fn source_groups(registry: &mut Registry) {
    let kind = Kind::SourceGroup;
    let next = move |manager: &Manager, after: &[u32]| {
        let (key, _) =
            manager.rows.range((Bound::Excluded(kind.at(after.to_vec())), Bound::Unbounded)).next()?;
        (key.kind == kind).then(|| key.index.clone())
    };
    let rows = NamedRows::new(
        move |index| kind.takes(index),
        next,
        move |manager, index| manager.row(&kind.at(index.to_vec())),
    );
    let len = Syntax::Gauge(0, 128);
    let stated_len = move |row: &Row| row.0.get(&Field::PrefixLen).map(|cell| len.value(cell));
    let len_or_whole =
        move |row: &Row| stated_len(row).or_else(|| Some(gauge(prefix(row).ok()?.prefix_len())));
    registry.named_table(
        &object(&[6, 1]),
        rows,
        [
            (3, cell(kind, Field::AddressType, Syntax::Integer(1, 2))),
            (4, cell(kind, Field::Address, Syntax::Sized(&[4, 16]))),
            (5, read(len_or_whole).writable(len, Write::Cell(kind, Field::PrefixLen))),
            (6, cell(kind, Field::Status, Syntax::ROW_STATUS)),
        ],
    );
}

/// Each modem's list of static prefixes has the modem's own index as its ID.
fn reservations(registry: &mut Registry) {
    let used = Setting::UsesReservations;
    live(registry, &object(&[4, 1]), as_setting(used, Syntax::TRUTH), move |manager, _| {
        truth(manager.is_on(&used.key()))
    });

    let signalled = Rows::new([POSITIVE], first_modem, |manager, _, [index]| {
        Some((index, reservation_at(manager, index)?.clone()))
    });
    registry.table(
        &object(&[5, 1]),
        signalled,
        [
            (1, read(|(_, own): &(u32, Reservation)| octets(own.group.as_deref().unwrap_or_default()))),
            (
                2,
                read(|(index, own): &(u32, Reservation)| {
                    gauge(if own.prefixes.is_empty() { 0 } else { *index })
                }),
            ),
        ],
    );

    let first = |manager: &Manager, [from, rule]: [u32; 2]| {
        let candidates = manager.cmts.services.directory.modems.range(from..);
        let exists = |&[index, rule]: &[u32; 2]| {
            reservation_at(manager, index).is_some_and(|own| rule as usize <= own.prefixes.len())
        };
        candidates.map(|(&index, _)| [index, if index == from { rule } else { 1 }]).find(exists)
    };
    let prefixes = Rows::new([POSITIVE, UNSIGNED], first, |manager, _, [index, rule]| {
        reservation_at(manager, index)?.prefixes.get(rule as usize - 1).copied()
    });
    registry.table(&object(&[7, 1]), prefixes, (3..).zip(prefix_columns(|&net: &IpNet| net)));
    registry.table(
        &object(&[8, 1]),
        modems(),
        [(1, read(|modem: &ModemSummary| counter(modem.source_discards)))],
    );
}

fn reservation_at(manager: &Manager, index: u32) -> Option<&Reservation> {
    let &(domain, mac) = manager.cmts.services.directory.modems.get(&index)?;
    manager.cmts.domains[domain].roster().reservation(mac)
}

fn revocation(registry: &mut Registry) {
    let mut policy = |rest: &[u32], setting, syntax, value: fn(&Policy) -> Value| {
        live(registry, &object(rest), as_setting(setting, syntax), move |manager, _| {
            value(manager.cmts.services.revocation.policy())
        })
    };
    let refresh = Syntax::Gauge(*CRL_REFRESH.start(), *CRL_REFRESH.end());
    policy(&[9, 1], Setting::RevocationMethod, Syntax::Integer(1, 4), |policy| {
        integer(method_number(policy))
    });
    policy(&[10, 1], Setting::CrlUrl, TEXT, |policy| {
        octets(policy.crl_urls.first().map_or("", String::as_str))
    });
    policy(&[10, 2], Setting::CrlRefresh, refresh, |policy| gauge(policy.crl_refresh));
    policy(&[11, 1], Setting::OcspUrl, TEXT, |policy| octets(&policy.ocsp_url));
    policy(&[11, 2], Setting::SignatureBypass, Syntax::TRUTH, |policy| truth(policy.signature_bypass));
    live(registry, &object(&[10, 3]), None, |manager, _| {
        match manager.cmts.services.revocation.last_update() {
            Some(unix) => date(Clock { millis: 0, unix_millis: unix * 1000 }, 0),
            None => octets(NO_DATE),
        }
    });
}
