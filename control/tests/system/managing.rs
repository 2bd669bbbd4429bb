//! The lab's CMTS as its MIB shows and changes it.

use sheath_control::provisioning::{Manager, Provisions, Store};
use sheath_snmp::{Clock, Counters, Engine, Env, Failure, Mib, Oid, Value, VarBind};
use sheath_wire::MacAddr;

use crate::harness::*;

/// RFC 4131's tables, and RFC 3083's.
pub(crate) const AUTH: &str = "1.3.6.1.2.1.126.1.2.2.1";
pub(crate) const TEK: &str = "1.3.6.1.2.1.126.1.2.3.1";
pub(crate) const BPI_TEK: &str = "1.3.6.1.2.1.10.127.5.1.2.3.1";

/// A modem's cell in [`AUTH`].
pub(crate) fn auth(column: u32, mac: MacAddr) -> String {
    format!("{AUTH}.{column}.{IF_INDEX}.{}", mac.0.map(|byte| byte.to_string()).join("."))
}

impl Lab {
    /// Lends the CMTS to a manager whose file is the lab's setup, and whose store starts empty.
    pub(crate) fn manage<T>(&mut self, work: impl FnOnce(&mut Manager) -> T) -> T {
        let cmts = std::mem::replace(&mut self.cmts, self.setup.cmts(0).0);
        let mut manager = Manager::new(cmts, Store::in_memory().unwrap());
        let outcome = work(&mut manager);
        self.cmts = manager.cmts;
        outcome
    }

    pub(crate) fn get(&mut self, oid: &str) -> Value {
        self.manage(|manager| with_env(|env| Mib::get(&manager, env, Oid::parse(oid).unwrap().arcs())))
    }

    #[track_caller]
    pub(crate) fn number(&mut self, oid: &str) -> i64 {
        number(&self.get(oid))
    }

    /// Each instance's index, with its value.
    pub(crate) fn walk(&mut self, column: &str) -> Vec<(Vec<u32>, Value)> {
        let column = Oid::parse(column).unwrap();
        self.manage(|manager| {
            let next = |after: &Oid| with_env(|env| Mib::next(&manager, env, after.arcs()));
            let found = std::iter::successors(next(&column), |last| next(&last.oid));
            found
                .map_while(|found| Some((found.oid.arcs().strip_prefix(column.arcs())?.into(), found.value)))
                .collect()
        })
    }

    pub(crate) fn set(&mut self, bindings: &[(&str, Value)]) -> Result<(), Failure> {
        let bindings: Vec<_> = bindings
            .iter()
            .map(|(oid, value)| VarBind::new(Oid::parse(oid).unwrap(), value.clone()))
            .collect();
        let (config, (trust, filters, multicast, system)) = (self.setup.config(), Default::default());
        let outcome = self.manage(|mut manager| {
            manager.load(Provisions { config, trust, filters, multicast, system }).unwrap();
            with_env(|env| manager.set(env, &bindings))
        });
        self.settle();
        outcome
    }
}

#[track_caller]
pub(crate) fn number(value: &Value) -> i64 {
    match *value {
        Value::Integer(number) => number.into(),
        Value::Counter32(number) | Value::Gauge32(number) | Value::TimeTicks(number) => number.into(),
        _ => panic!("{value:?} is not a number"),
    }
}

pub(crate) fn with_env<T>(work: impl FnOnce(Env<'_>) -> T) -> T {
    let clock = Clock { millis: 0, unix_millis: EPOCH * 1000 };
    work(Env { clock, engine: &Engine { id: vec![1; 5], boots: 1 }, counters: &Counters::default() })
}
