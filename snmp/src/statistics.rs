//! The agent's counters that [`crate::Counters`] has no room for. The agent fills them in as it serves them.

use crate::pdu::{GET, GET_BULK, GET_NEXT, INFORM, Pdu, RESPONSE, SET, TRAP, TRAP_V1};
use crate::values::counter;
use crate::{Value, VarBind};

pub(crate) const SNMP_GROUP: [u32; 7] = [1, 3, 6, 1, 2, 1, 11];
pub(crate) const MPD_STATS: [u32; 9] = [1, 3, 6, 1, 6, 3, 11, 2, 1];

/// Numbers in the snmp group. RFC 3418 makes them obsolete, but MIB-II's pollers still read them.
const OUT_PACKETS: usize = 2;
/// tooBig, then noSuchName, badValue, readOnly and genErr.
const IN_ERRORS: usize = 8;
const IN_READ_VARIABLES: usize = 13;
const IN_SET_VARIABLES: usize = 14;
/// GET, then GETNEXT, SET, responses and traps.
const IN_KINDS: usize = 15;
const OUT_ERRORS: usize = 20;
const OUT_KINDS: usize = 25;

#[derive(Default)]
pub(crate) struct Statistics {
    /// By number in the snmp group.
    group: [u64; 30],
    pub(crate) unknown_security_models: u64,
    pub(crate) invalid_messages: u64,
}

/// The numbers in the snmp group that are kept here. There is no snmpOutReadOnlys.
pub(crate) fn group_numbers() -> impl Iterator<Item = u32> {
    [2].into_iter().chain(8..=22).chain(24..=29)
}

impl Statistics {
    pub(crate) fn count_received(&mut self, pdu: &Pdu) {
        self.count(pdu, IN_KINDS, IN_ERRORS);
    }

    /// `pdu` is the one in the message.
    pub(crate) fn count_sent(&mut self, pdu: &Pdu) {
        self.group[OUT_PACKETS] += 1;
        self.count(pdu, OUT_KINDS, OUT_ERRORS);
    }

    pub(crate) fn count_served(&mut self, request_kind: u8, response: &Pdu) {
        let is_found = |binding: &&VarBind| {
            !matches!(binding.value, Value::NoSuchObject | Value::NoSuchInstance | Value::EndOfMibView)
        };
        let served = response.bindings.iter().filter(is_found).count() as u64;
        self.group[if request_kind == SET { IN_SET_VARIABLES } else { IN_READ_VARIABLES }] +=
            if response.numbers[0] == 0 { served } else { 0 };
    }

    /// The value to serve for an instance that the MIB gives as `declared`.
    pub(crate) fn fill(&self, oid: &[u32], declared: Value) -> Value {
        match (&declared, oid.split_last_chunk()) {
            (Value::Counter32(_), Some((group, &[number, 0])))
                if group == SNMP_GROUP && group_numbers().any(|own| own == number) =>
            {
                counter(self.group[number as usize])
            }
            (Value::Counter32(_), Some((group, [1, 0]))) if group == MPD_STATS => {
                counter(self.unknown_security_models)
            }
            (Value::Counter32(_), Some((group, [2, 0]))) if group == MPD_STATS => {
                counter(self.invalid_messages)
            }
            _ => declared,
        }
    }

    fn count(&mut self, pdu: &Pdu, kinds: usize, errors: usize) {
        let kind = match pdu.kind {
            GET => 0,
            GET_NEXT | GET_BULK => 1,
            SET => 2,
            RESPONSE => 3,
            TRAP_V1 | TRAP | INFORM => 4,
            _ => return,
        };
        self.group[kinds + kind] += 1;
        if let (RESPONSE, status @ 1..=5) = (pdu.kind, pdu.numbers[0]) {
            self.group[errors + status as usize - 1] += 1;
        }
    }
}
