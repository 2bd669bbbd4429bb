//! Each simulated modem's tables in the three privacy modules.

use std::net::IpAddr;
use std::rc::Rc;

use sheath_snmp::values::{counter, date, gauge, integer, octets, truth};
use sheath_snmp::{
    Clock, Column, Contexts, Env, Failure, Mib, Registry, Rows, Status, Syntax, Value, VarBind, standard,
};
use sheath_wire::bpkm::{Fault, SaType, Version};
use sheath_wire::mib::{self, Module};
use sheath_wire::settings::Timer;
use sheath_wire::{MacAddr, Said, Suite};

use crate::machines::MapCounters;
use crate::pki::Identity;
use crate::{AuthCounters, AuthState, Config, MapState, Millis, Modem, Plant, SECOND, TekCounters, TekState};

/// The ifIndex of a modem's cable MAC interface.
const CABLE: u32 = 2;
/// RFC 3083's longest grace time.
const MAX_BPI_GRACE: Millis = 1800;

#[derive(Clone, Copy, Debug)]
enum Write {
    AuthReset,
    /// Writable only while empty, which it never is.
    Certificate,
}

type Col<R> = ([u32; 3], Column<R, Write>);

fn col<R: 'static>(numbers: [u32; 3], read: impl Fn(&R) -> Value + 'static) -> Col<R> {
    (numbers, Column::new(read))
}

/// The objects that every modem serves.
#[derive(Clone)]
pub struct ModemMib(Rc<Registry<Modem, Write>>);

impl Default for ModemMib {
    fn default() -> Self {
        let mut registry = Registry::default();
        standard::register(&mut registry, "Sheath simulated cable modem".into());
        for module in Module::ALL {
            base_table(&mut registry, module);
            tek_table(&mut registry, module);
            multicast_table(&mut registry, module);
            device_tables(&mut registry, module);
        }
        Self(registry.into())
    }
}

impl ModemMib {
    /// The contexts of some plants, each named by its modem's MAC address. `now` is the plants' time.
    pub fn contexts<'a>(&'a self, plants: Vec<&'a mut Plant>, now: Millis) -> impl Contexts + 'a {
        Plants { mib: self, plants, now }
    }
}

struct Plants<'a> {
    mib: &'a ModemMib,
    plants: Vec<&'a mut Plant>,
    now: Millis,
}

impl Contexts for Plants<'_> {
    fn open(&mut self, name: &[u8]) -> Option<Box<dyn Mib + '_>> {
        let mac: MacAddr = str::from_utf8(name).ok()?.parse().ok()?;
        let (index, plant) = self.plants.iter_mut().find_map(|plant| Some((plant.find(mac)?, plant)))?;
        Some(Box::new(Context { registry: &self.mib.0, plant, index, now: self.now }))
    }
}

struct Context<'a> {
    registry: &'a Registry<Modem, Write>,
    plant: &'a mut Plant,
    index: usize,
    now: Millis,
}

impl Context<'_> {
    /// The modem keeps time by its plant's clock, which need not be the agent's.
    fn own<'e>(&self, env: Env<'e>) -> Env<'e> {
        Env { clock: Clock { millis: self.now, ..env.clock }, ..env }
    }
}

impl Mib for Context<'_> {
    fn get(&self, env: Env<'_>, oid: &[u32]) -> Value {
        self.registry.get(self.plant.modem(self.index), self.own(env), oid)
    }

    fn next(&self, env: Env<'_>, oid: &[u32]) -> Option<VarBind> {
        self.registry.next(self.plant.modem(self.index), self.own(env), oid)
    }

    fn set(&mut self, env: Env<'_>, bindings: &[VarBind]) -> Result<(), Failure> {
        let assignments = self.registry.assignments(self.plant.modem(self.index), self.own(env), bindings)?;
        if let Some(refused) = assignments.iter().find(|write| matches!(write.target, Write::Certificate)) {
            return Err(Failure(Status::InconsistentValue, refused.position));
        }
        if assignments.iter().any(|reset| reset.cell.number() == 1) {
            self.plant.with_modem(self.index, self.now, |modem| modem.reauthorize(self.now));
        }
        Ok(())
    }
}

struct Base {
    config: Config,
    state: AuthState,
    sequence: u8,
    expiries: [Value; 2],
    counters: AuthCounters,
}

fn base_table(registry: &mut Registry<Modem, Write>, module: Module) {
    let rows = Rows::single(CABLE, |modem: &Modem, env| Base {
        config: modem.config().clone(),
        state: modem.auth_state(),
        sequence: modem.auth.newest_key().map_or(0, |key| key.0.get()),
        expiries: modem.auth.expiries.map(|at| date(env.clock, at)),
        counters: modem.auth_counters().clone(),
    });
    let most = if module == Module::Bpi { MAX_BPI_GRACE } else { Millis::MAX };
    let timer = |numbers, timer| {
        col(numbers, move |row: &Base| integer((row.config.duration(timer) / SECOND).min(most)))
    };
    // RFC 3083 has no Silent state.
    let state = move |row: &Base| {
        if (module, row.state) == (Module::Bpi, AuthState::Silent) {
            AuthState::AuthRejectWait
        } else {
            row.state
        }
    };
    let columns: [Col<Base>; _] = [
        col([1, 1, 1], |row: &Base| truth(row.config.privacy)),
        (
            [2, 2, 2],
            Column::new(move |row: &Base| {
                Some(row.config.identity.identification().public_key)
                    .filter(|key| module.carries_key(key.len()))
                    .map(octets)
            }),
        ),
        col([3, 3, 3], move |row| integer(state(row) as i32)),
        col([4, 4, 4], |row: &Base| integer(row.sequence)),
        col([5, 5, 0], |row: &Base| row.expiries[0].clone()),
        col([6, 6, 5], |row: &Base| row.expiries[1].clone()),
        ([7, 7, 6], Column::new(|_: &Base| truth(false)).writable(Syntax::TRUTH, Write::AuthReset)),
        timer([8, 8, 7], Timer::AuthGrace),
        timer([9, 9, 8], Timer::TekGrace),
        timer([10, 10, 9], Timer::AuthWait),
        timer([11, 11, 10], Timer::ReauthWait),
        timer([12, 12, 11], Timer::OperationalWait),
        timer([13, 13, 12], Timer::RekeyWait),
        timer([14, 14, 13], Timer::AuthRejectWait),
        timer([15, 15, 0], Timer::MapWait),
        col([16, 16, 0], |row: &Base| integer(row.config.timers.value(Timer::MapRetries))),
        col([17, 17, 0], |row: &Base| counter(row.counters.infos)),
        col([18, 18, 14], |row: &Base| counter(row.counters.requests)),
        col([19, 19, 15], |row: &Base| counter(row.counters.replies)),
        col([20, 20, 16], |row: &Base| counter(row.counters.rejects)),
        col([21, 21, 17], |row: &Base| counter(row.counters.invalids)),
        col([22, 22, 18], move |row: &Base| integer(module.auth_reject_code(row.counters.reject.as_ref()))),
        col([23, 23, 19], |row: &Base| string(&row.counters.reject)),
        col([24, 24, 20], |row: &Base| code(&row.counters.invalid, mib::AUTH_INVALID_CODES)),
        col([25, 25, 21], |row: &Base| string(&row.counters.invalid)),
    ];
    registry.table(&module.oid(&[1, 1, 1, 1]), rows, module.pick(columns));
}

struct Tek {
    kind: SaType,
    suite: Suite,
    state: TekState,
    sequence: u8,
    expiries: [Value; 2],
    counters: TekCounters,
}

fn tek_table(registry: &mut Registry<Modem, Write>, module: Module) {
    let rows = Rows::new(
        [(CABLE, CABLE), (1, Said::MAX.get().into())],
        |modem: &Modem, [_, said]| {
            modem.teks.range(Said::new(said as u16)?..).next().map(|(said, _)| [CABLE, said.get().into()])
        },
        |modem: &Modem, env, [_, said]| {
            let tek = modem.teks.get(&Said::new(said as u16)?)?;
            let (sequence, expiries) =
                (tek.keys.last().map_or(0, |key| key.0.get()), tek.expiries.map(|at| date(env.clock, at)));
            Some(Tek {
                kind: tek.kind,
                suite: tek.suite,
                state: tek.state,
                sequence,
                expiries,
                counters: tek.counters.clone(),
            })
        },
    );
    let columns: [Col<Tek>; _] = [
        col([0, 0, 1], |row: &Tek| truth(row.state != TekState::Start)),
        col([2, 2, 0], |row: &Tek| integer(mib::sa_type_number(row.kind))),
        col([3, 3, 0], |row: &Tek| integer(mib::suite_number(row.suite))),
        col([4, 4, 0], |_| integer(0)),
        col([5, 5, 2], |row: &Tek| integer(row.state as i32)),
        col([6, 6, 0], |row: &Tek| integer(row.sequence)),
        col([7, 7, 3], |row: &Tek| row.expiries[0].clone()),
        col([8, 8, 4], |row: &Tek| row.expiries[1].clone()),
        col([9, 9, 5], |row: &Tek| counter(row.counters.requests)),
        col([10, 10, 6], |row: &Tek| counter(row.counters.replies)),
        col([11, 11, 7], |row: &Tek| counter(row.counters.rejects)),
        col([12, 12, 8], |row: &Tek| counter(row.counters.invalids)),
        col([13, 13, 9], |row: &Tek| counter(row.counters.auth_pends)),
        col([14, 14, 10], |row: &Tek| code(&row.counters.reject, mib::KEY_REJECT_CODES)),
        col([15, 15, 11], |row: &Tek| string(&row.counters.reject)),
        col([16, 16, 12], |row: &Tek| code(&row.counters.invalid, mib::TEK_INVALID_CODES)),
        col([17, 17, 13], |row: &Tek| string(&row.counters.invalid)),
    ];
    registry.table(&module.oid(&[1, 1, 2, 1]), rows, module.pick(columns));
}

struct Group(IpAddr, MapState, MapCounters);

fn multicast_table(registry: &mut Registry<Modem, Write>, module: Module) {
    let rows = Rows::new(
        [(CABLE, CABLE), (1, 1000)],
        |modem: &Modem, [_, from]| {
            modem
                .maps
                .values()
                .map(|map| map.index)
                .filter(|&index| index >= from)
                .min()
                .map(|index| [CABLE, index])
        },
        |modem: &Modem, _, [_, index]| {
            modem
                .maps
                .iter()
                .find(|(_, map)| map.index == index)
                .map(|(&group, map)| Group(group, map.state, map.counters.clone()))
        },
    );
    let said = |row: &Group| if let MapState::Mapped(said) = row.1 { said.get() } else { 0 };
    let columns: [Col<Group>; _] = [
        col([2, 2, 0], |row: &Group| integer(mib::inet_address(row.0).0)),
        col([3, 3, 0], |row: &Group| octets(mib::inet_address(row.0).1)),
        col([4, 0, 0], move |row| integer(said(row))),
        col([0, 4, 0], move |row| gauge(said(row))),
        col([5, 5, 0], |row: &Group| {
            integer(match row.1 {
                MapState::Start => 1,
                MapState::MapWait => 2,
                MapState::Mapped(_) => 3,
            })
        }),
        col([6, 6, 0], |row: &Group| counter(row.2.requests)),
        col([7, 7, 0], |row: &Group| counter(row.2.replies)),
        col([8, 8, 0], |row: &Group| counter(row.2.rejects)),
        col([9, 9, 0], |row: &Group| code(&row.2.reject, mib::MAP_REJECT_CODES)),
        col([10, 10, 0], |row: &Group| string(&row.2.reject)),
    ];
    registry.table(&module.oid(&[1, 1, 3, 1, 1]), rows, module.pick(columns));
}

/// The certificates and the suites.
fn device_tables(registry: &mut Registry<Modem, Write>, module: Module) {
    let syntax = Syntax::Octets(0, module.max_certificate());
    let fitting = move |der: &[u8]| octets(if der.len() <= module.max_certificate() { der } else { &[] });
    let columns: [Col<Identity>; _] = [
        (
            [1, 1, 0],
            Column::new(move |row: &Identity| fitting(&row.certificate)).writable(syntax, Write::Certificate),
        ),
        col([2, 2, 0], move |row: &Identity| fitting(&row.ca_certificate)),
    ];
    let rows = Rows::single(CABLE, |modem: &Modem, _| modem.config().identity.clone());
    registry.table(&module.oid(&[1, 1, 4, 1, 1]), rows, module.pick(columns));

    let suite = |modem: &Modem, index: u32| {
        let usable = |suite: &&Suite| modem.config().version == Version::BpiPlus || suite.block_len() == 8;
        modem.config().suites.iter().filter(usable).nth(index as usize - 1).copied()
    };
    let rows = Rows::new(
        [(CABLE, CABLE), (1, 1000)],
        move |modem: &Modem, index| suite(modem, index[1]).map(|_| index),
        move |modem, _, [_, index]| suite(modem, index),
    );
    let columns: [Col<Suite>; _] =
        [col([2, 2, 0], |&suite| integer(mib::suite_number(suite))), col([3, 3, 0], |_| integer(0))];
    registry.table(&module.oid(&[1, 1, 5, 1]), rows, module.pick(columns));
}

fn code(fault: &Option<Fault>, named: &[u8]) -> Value {
    integer(mib::error_code(fault.as_ref(), named))
}

fn string(fault: &Option<Fault>) -> Value {
    octets(mib::error_string(fault.as_ref()))
}
