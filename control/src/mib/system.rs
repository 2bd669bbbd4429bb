//! SNMPv2-MIB's objects that the engine cannot know.

use sheath_snmp::values::{ticks, truth};
use sheath_snmp::{Oid, standard};

use super::*;
use crate::rows::FALSE;

const SYS_NAME: u32 = 5;
const ENABLE_AUTHENTICATION_TRAPS: [u32; 8] = [1, 3, 6, 1, 2, 1, 11, 30];
const SET_SERIAL_NUMBER: [u32; 10] = [1, 3, 6, 1, 6, 3, 1, 1, 6, 1];
/// The rows of sysORTable.
const MODULES: [(&str, &[u32]); 13] = [
    ("SNMPv2-MIB", &[1, 3, 6, 1, 6, 3, 1]),
    ("SNMP-FRAMEWORK-MIB", &[1, 3, 6, 1, 6, 3, 10]),
    ("SNMP-MPD-MIB", &[1, 3, 6, 1, 6, 3, 11]),
    ("SNMP-USER-BASED-SM-MIB, its statistics", &[1, 3, 6, 1, 6, 3, 15]),
    ("IF-MIB", &[1, 3, 6, 1, 2, 1, 31]),
    ("DOCS-IF-MIB, in part", &[1, 3, 6, 1, 2, 1, 10, 127]),
    ("DOCS-BPI-MIB", &[1, 3, 6, 1, 2, 1, 10, 127, 5]),
    ("DOCS-BPI2-MIB", &[1, 3, 6, 1, 2, 1, 10, 127, 6]),
    ("DOCS-IETF-BPI2-MIB", &[1, 3, 6, 1, 2, 1, 126]),
    ("DOCS-SUBMGT-MIB", &[1, 3, 6, 1, 3, 83, 4]),
    ("DOCS-SUBMGT3-MIB, in part", &[1, 3, 6, 1, 4, 1, 4491, 2, 1, 10]),
    ("DOCS-SEC-MIB, in part", &[1, 3, 6, 1, 4, 1, 4491, 2, 1, 11]),
    ("DOCS-IF3-MIB, in part", &[1, 3, 6, 1, 4, 1, 4491, 2, 1, 20]),
];

impl Manager {
    /// sysName.
    pub fn name(&self) -> &[u8] {
        let stated = self.rows.get(&Kind::System.at([SYS_NAME])).map(|row| row.bytes(Field::Value));
        stated.filter(|name| !name.is_empty()).unwrap_or(self.extras.host_name.as_bytes())
    }

    /// A TruthValue that is true unless it has been set.
    pub(super) fn is_on(&self, key: &crate::rows::Key) -> bool {
        self.rows.get(key).is_none_or(|row| row.number(Field::Value) != FALSE)
    }
}

pub(super) fn register(registry: &mut Registry) {
    let description =
        format!("Sheath {}, the privacy and filter dataplane of a DOCSIS CMTS", env!("CARGO_PKG_VERSION"));
    standard::register(registry, description);
    let (system, text) = (|number: u32| [&standard::SYSTEM[..], &[number]].concat(), Syntax::Octets(0, 255));
    let identifier = |arcs: &[u32]| Value::ObjectIdentifier(Oid::from_slice(arcs));

    registry.remove(&system(2));
    live(registry, &system(2), None, move |manager, _| {
        identifier(manager.extras.object_id.as_deref().unwrap_or(&[0, 0]))
    });
    [4, 6].into_iter().for_each(|number| scalar(registry, &standard::SYSTEM, Kind::System, number, text));
    live(registry, &system(SYS_NAME), Some((text, Write::Default(Kind::System, SYS_NAME))), |manager, _| {
        octets(manager.name())
    });
    live(registry, &system(8), None, |_, _| ticks(0));
    let modules = Rows::new(
        [(1, MODULES.len() as u32)],
        |_, from| Some(from),
        |_, _, [index]| Some(MODULES[index as usize - 1]),
    );
    registry.table(
        &[system(9), vec![1]].concat(),
        modules,
        [
            (2, read(move |module: &(&str, &[u32])| identifier(module.1))),
            (3, read(|module: &(&str, &[u32])| octets(module.0))),
            (4, read(|_| ticks(0))),
        ],
    );

    let traps = Setting::AuthenticationTraps;
    registry.remove(&ENABLE_AUTHENTICATION_TRAPS);
    live(registry, &ENABLE_AUTHENTICATION_TRAPS, as_setting(traps, Syntax::TRUTH), move |manager, _| {
        truth(manager.is_on(&traps.key()))
    });
    let lock = Some((Syntax::Integer(0, i32::MAX), Write::SerialNumber));
    live(registry, &SET_SERIAL_NUMBER, lock, |manager, _| integer(manager.serial_number));
}
