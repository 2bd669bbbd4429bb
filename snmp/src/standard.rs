//! The objects that describe the agent itself.

use crate::statistics::{self, MPD_STATS, SNMP_GROUP};
use crate::usm::MAX_MESSAGE;
use crate::values::{counter, integer, octets, ticks, truth};
use crate::{Clock, Column, Counters, Engine, Oid, Registry, Rows, Value};

pub const SYSTEM: [u32; 7] = [1, 3, 6, 1, 2, 1, 1];
pub(crate) const SYS_UP_TIME: [u32; 9] = [1, 3, 6, 1, 2, 1, 1, 3, 0];
pub(crate) const TRAP_OID: [u32; 11] = [1, 3, 6, 1, 6, 3, 1, 1, 4, 1, 0];
pub(crate) const COLD_START: [u32; 10] = [1, 3, 6, 1, 6, 3, 1, 1, 5, 1];
pub(crate) const AUTHENTICATION_FAILURE: [u32; 10] = [1, 3, 6, 1, 6, 3, 1, 1, 5, 5];
pub(crate) const ENABLE_AUTHENTICATION_TRAPS: [u32; 9] = [1, 3, 6, 1, 2, 1, 11, 30, 0];
pub(crate) const USM_STATS: [u32; 9] = [1, 3, 6, 1, 6, 3, 15, 1, 1];
pub(crate) const UNKNOWN_PDU_HANDLERS: [u32; 10] = [1, 3, 6, 1, 6, 3, 11, 2, 1, 3];
pub(crate) const UNKNOWN_CONTEXTS: [u32; 9] = [1, 3, 6, 1, 6, 3, 12, 1, 5];

/// The sysServices bit of a bridge.
const DATALINK: i32 = 2;

struct Reading {
    clock: Clock,
    engine: Engine,
    counters: Counters,
}

/// Adds the read-only system objects, the snmp group, and the engine's identity and counters.
pub fn register<S: 'static, W: Clone + 'static>(registry: &mut Registry<S, W>, description: String) {
    let mut group = |oid: &[u32], columns: Vec<(u32, Column<Reading, W>)>| {
        registry.table(
            oid,
            Rows::single(0, |_, env| Reading {
                clock: env.clock,
                engine: env.engine.clone(),
                counters: *env.counters,
            }),
            columns,
        );
    };
    let read = |read: fn(&Reading) -> Value| Column::new(read);
    group(
        &SYSTEM,
        vec![
            (1, Column::new(move |_| octets(&description))),
            // Sheath has no enterprise number, so it says zeroDotZero.
            (2, read(|_| Value::ObjectIdentifier(Oid::from_slice(&[0, 0])))),
            (3, read(|now| ticks(now.clock.millis))),
            (7, read(|_| integer(DATALINK))),
        ],
    );
    group(
        &SNMP_GROUP,
        vec![
            (1, read(|now| counter(now.counters.received))),
            (3, read(|now| counter(now.counters.bad_versions))),
            (4, read(|now| counter(now.counters.bad_community_names))),
            (5, read(|now| counter(now.counters.bad_community_uses))),
            (6, read(|now| counter(now.counters.parse_errors))),
            (30, read(|_| truth(true))),
            (31, read(|now| counter(now.counters.silent_drops))),
            (32, read(|_| counter(0))),
        ],
    );
    group(
        &[1, 3, 6, 1, 6, 3, 10, 2, 1],
        vec![
            (1, read(|now| octets(&now.engine.id))),
            (2, read(|now| integer(now.engine.boots))),
            (3, read(|now| integer(now.clock.millis / 1000))),
            (4, read(|_| integer(MAX_MESSAGE))),
        ],
    );
    // The agent fills these in.
    let blank = |number| (number, read(|_| counter(0)));
    group(&SNMP_GROUP, statistics::group_numbers().map(blank).collect());
    group(&MPD_STATS, vec![blank(1), blank(2), (3, read(|now| counter(now.counters.unknown_pdu_handlers)))]);
    // snmpUnavailableContexts: a context that exists is always available.
    group(&UNKNOWN_CONTEXTS[..8], vec![(4, read(|_| counter(0)))]);
    group(&UNKNOWN_CONTEXTS[..8], vec![(5, read(|now| counter(now.counters.unknown_contexts)))]);
    group(
        &USM_STATS,
        (0..6)
            .map(|fault| {
                (fault as u32 + 1, Column::new(move |now: &Reading| counter(now.counters.usm[fault])))
            })
            .collect(),
    );
}
