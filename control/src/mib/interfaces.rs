//! What a manager needs beside the privacy tables: IF-MIB, and the parts of DOCS-IF-MIB that Sheath knows.

use std::net::IpAddr;

use sheath_dataplane::{DropReason, Totals};
use sheath_snmp::values::{counter, ticks, truth};
use sheath_wire::{MAX_FRAME, MacAddr, Sid, l2tp};

use super::*;
use crate::rows::{mac_index, mac_of};
use crate::status::{DomainStatus, ModemStatus, State};

const DOCS_IF_CMTS: [u32; 10] = [1, 3, 6, 1, 2, 1, 10, 127, 1, 3];
const DOCS_CABLE_MAC_LAYER: i32 = 127;
const IF_X_ENTRY: [u32; 10] = [1, 3, 6, 1, 2, 1, 31, 1, 1, 1];
/// RFC 4546 stops at 3. This is the number by which pollers know to read DOCS-IF3-MIB.
const DOCSIS_3_0: i32 = 4;
const UP: i32 = 1;
/// Drops that mean a damaged frame. The others are discards.
const ERRORS: [DropReason; 11] = {
    use DropReason::*;
    [
        TooShort,
        TooLong,
        BadTunnel,
        BadSublayer,
        LostPacket,
        Incomplete,
        BadHcs,
        BadHeader,
        BadCrc,
        BadManagement,
        BadPacket,
    ]
};

pub(super) fn register(registry: &mut Registry) {
    interface_tables(registry);
    modem_tables(registry);
    live(registry, &[1, 3, 6, 1, 2, 1, 10, 127, 1, 1, 5], None, |_, _| integer(DOCSIS_3_0));
    live(registry, &[1, 3, 6, 1, 2, 1, 31, 1, 5], None, |_, _| ticks(0));
    domain_setting(
        registry,
        (&IF_X_ENTRY, 14),
        (DomainSetting::LinkTraps, Syntax::TRUTH),
        |manager, domain| truth(manager.is_on(&DomainSetting::LinkTraps.key(domain.if_index()))),
    );
    domain_setting(
        registry,
        (&IF_X_ENTRY, 18),
        (DomainSetting::Alias, Syntax::Octets(0, 64)),
        |manager, domain| {
            octets(
                manager
                    .row(&DomainSetting::Alias.key(domain.if_index()))
                    .unwrap_or_default()
                    .bytes(Field::Value),
            )
        },
    );
}

/// Each MAC domain is one interface. In is upstream, and out is downstream.
fn interface_tables(registry: &mut Registry) {
    type Count = fn(&Totals) -> u64;
    let rows = || domains(|manager, domain| domain.status(&manager.cmts.services));
    let (bytes, multicast, broadcast): (Count, Count, Count) =
        (|all| all.bytes, |all| all.multicast, |all| all.broadcast);
    let unicast: Count = |all| all.frames.saturating_sub(all.multicast + all.broadcast);
    let errors: Count = |all| ERRORS.iter().map(|&reason| all.dropped(reason)).sum();
    let unknown: Count = |all| all.dropped(DropReason::NotPseudowire);
    let discards: Count = |all| {
        all.drops()
            .filter(|(reason, _)| !ERRORS.contains(reason) && *reason != DropReason::NotPseudowire)
            .map(|drop| drop.1)
            .sum()
    };
    let inward =
        |wrap: fn(u64) -> Value, count: Count| read(move |row: &DomainStatus| wrap(count(&row.upstream)));
    let outward =
        |wrap: fn(u64) -> Value, count: Count| read(move |row: &DomainStatus| wrap(count(&row.downstream)));
    let name = || read(|row: &DomainStatus| octets(format!("cable-mac {}", row.if_index)));

    let count = Rows::single(0, |manager: &Manager, _| manager.cmts.domains.len());
    registry.table(&[1, 3, 6, 1, 2, 1, 2], count, [(1, read(|&count: &usize| integer(count)))]);
    registry.table(
        &[1, 3, 6, 1, 2, 1, 2, 2, 1],
        rows(),
        [
            (1, read(|row: &DomainStatus| integer(row.if_index))),
            (2, name()),
            (3, read(|_| integer(DOCS_CABLE_MAC_LAYER))),
            (4, read(|_| integer(MAX_FRAME - l2tp::ETHERNET_LEN))),
            (5, read(|row: &DomainStatus| gauge(row.ports.mbps.saturating_mul(1_000_000)))),
            (6, read(|row: &DomainStatus| octets(row.link.mac.0))),
            (7, read(|_| integer(UP))),
            (8, read(|row: &DomainStatus| integer(row.ports.condition(row.next_hop) as i32))),
            (9, read(|row: &DomainStatus| ticks(row.changed))),
            (10, inward(counter, bytes)),
            (11, inward(counter, unicast)),
            (13, inward(counter, discards)),
            (14, inward(counter, errors)),
            (15, inward(counter, unknown)),
            (16, outward(counter, bytes)),
            (17, outward(counter, unicast)),
            (19, outward(counter, discards)),
            (20, outward(counter, errors)),
        ],
    );
    registry.table(
        &IF_X_ENTRY,
        rows(),
        [
            (1, name()),
            (2, inward(counter, multicast)),
            (3, inward(counter, broadcast)),
            (4, outward(counter, multicast)),
            (5, outward(counter, broadcast)),
            (6, inward(Value::Counter64, bytes)),
            (7, inward(Value::Counter64, unicast)),
            (8, inward(Value::Counter64, multicast)),
            (9, inward(Value::Counter64, broadcast)),
            (10, outward(Value::Counter64, bytes)),
            (11, outward(Value::Counter64, unicast)),
            (12, outward(Value::Counter64, multicast)),
            (13, outward(Value::Counter64, broadcast)),
            (15, read(|row: &DomainStatus| gauge(row.ports.mbps))),
            (16, read(|_| truth(true))),
            (17, read(|_| truth(false))),
            (19, read(|_| ticks(0))),
        ],
    );
}

fn modem_tables(registry: &mut Registry) {
    let entry = |table: u32| [&DOCS_IF_CMTS[..], &[table, 1]].concat();
    let inet = |modem: &ModemSummary| modem.ip.map(mib::inet_address).unwrap_or_default();
    registry.table(
        &entry(3),
        modems(),
        [
            (2, read(|modem: &ModemSummary| octets(modem.mac.0))),
            (
                3,
                read(|modem: &ModemSummary| {
                    Value::IpAddress(if let Some(IpAddr::V4(ip)) = modem.ip { ip.octets() } else { [0; 4] })
                }),
            ),
            (9, read(|modem: &ModemSummary| integer(status_value(modem)))),
            (18, read(|modem: &ModemSummary| integer(if modem.docsis_1_0 { 1 } else { 2 }))),
            (20, read(move |modem: &ModemSummary| integer(inet(modem).0))),
            (21, read(move |modem: &ModemSummary| octets(inet(modem).1))),
        ],
    );

    let sid = |value: u32| Sid::new(value as u16);
    let services = Rows::new(
        [POSITIVE, SAID],
        move |manager: &Manager, from| {
            first_in_domains(manager, from, |domain, rest| {
                Some([domain.roster().first_sid(sid(rest.map_or(1, |rest| rest[0]))?)?.0.get().into()])
            })
        },
        move |manager, _, [if_index, value]| {
            let domain = manager.cmts.domain(if_index)?;
            let (found, mac) =
                domain.roster().first_sid(sid(value)?).filter(|found| Some(found.0) == sid(value))?;
            domain.modem_status(&manager.cmts.services, mac).map(|modem| (modem.sids[0] == found, modem))
        },
    );
    // A modem's traffic is counted as a whole, under its primary SID.
    registry.table(
        &entry(4),
        services,
        [
            (5, read(|(_, modem): &(bool, ModemStatus)| ticks(modem.since))),
            (
                6,
                read(|(is_primary, modem): &(bool, ModemStatus)| {
                    is_primary.then(|| counter(modem.upstream.bytes))
                }),
            ),
            (
                7,
                read(|(is_primary, modem): &(bool, ModemStatus)| {
                    is_primary.then(|| counter(modem.upstream.frames))
                }),
            ),
            (8, read(|(_, modem): &(bool, ModemStatus)| integer(modem.index))),
        ],
    );

    let first = |manager: &Manager, from: [u32; 6]| {
        manager
            .cmts
            .domains
            .iter()
            .filter_map(|domain| domain.roster().first_modem(mac_of(&from)))
            .min()
            .map(|mac: MacAddr| mac_index(mac))
    };
    let by_mac = Rows::new(MAC, first, |manager, _, index| manager.cmts.modem(mac_of(&index)).ok());
    registry.table(&entry(7), by_mac, [(2, read(|modem: &ModemStatus| integer(modem.index)))]);
}

/// docsIfCmtsCmStatusValue. A modem in service is registrationComplete(6), never operational(8).
fn status_value(modem: &ModemSummary) -> i32 {
    match modem.state {
        State::RejectMic | State::RejectSettings => 7,
        _ if !modem.is_registered => 4,
        State::Keyed { .. } => 6,
        State::Registered { .. } if !modem.privacy => 6,
        _ => 9,
    }
}
