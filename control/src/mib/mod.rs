//! The CMTS's MIB objects. Each table is declared once, with its columns in the MIB's order.

mod certificates;
mod interfaces;
mod multicast;
mod notices;
mod privacy;
mod set;
mod submgt;

use sheath_snmp::values::{integer, octets};
use sheath_snmp::{Env, Failure, Mib, Rows, Syntax, Value, VarBind, standard};
use sheath_wire::bpkm::Fault;
use sheath_wire::mib::{self, Module};

use crate::domain::Domain;
use crate::provisioning::Manager;
use crate::rows::{Field, Kind, Row};
use crate::status::ModemStatus;

type Registry = sheath_snmp::Registry<Manager, Write>;
type Column<R> = sheath_snmp::Column<R, Write>;

/// Bounds on the parts of an index.
const POSITIVE: (u32, u32) = (1, i32::MAX as u32);
const BYTE: (u32, u32) = (0, 255);
const MAC: [(u32, u32); 6] = [BYTE; 6];
const SAID: (u32, u32) = (1, 16_383);

/// What a write to a column means.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Write {
    /// A scalar or a domain's default, with its number.
    Default(Kind, u32),
    /// A cell of a provisioned row.
    Cell(Kind, Field),
    /// The same, but only while the row is not active.
    Frozen(Kind, Field),
    AuthLifetime,
    AuthReset,
    TekLifetime,
    TekReset,
    MaxCpeIp,
    CpeActive,
    CpeLearnable,
    CpeReset,
    /// With the place of the binding.
    Group(usize),
}

thread_local! {
    /// It holds no state, only how to read and write each object.
    static REGISTRY: Registry = registry();
}

fn registry() -> Registry {
    let mut registry = Registry::default();
    standard::register(
        &mut registry,
        format!("Sheath {}, the privacy and filter dataplane of a DOCSIS CMTS", env!("CARGO_PKG_VERSION")),
    );
    (4..=6).for_each(|number| {
        scalar(&mut registry, &standard::SYSTEM, Kind::System, number, Syntax::Octets(0, 255))
    });
    interfaces::register(&mut registry);
    submgt::register(&mut registry);
    for module in Module::ALL {
        privacy::register(&mut registry, module);
        multicast::register(&mut registry, module);
        certificates::register(&mut registry, module);
    }
    registry
}

impl Mib for &mut Manager {
    fn get(&self, env: Env<'_>, oid: &[u32]) -> Value {
        REGISTRY.with(|registry| registry.get(self, env, oid))
    }

    fn next(&self, env: Env<'_>, oid: &[u32]) -> Option<VarBind> {
        REGISTRY.with(|registry| registry.next(self, env, oid))
    }

    fn set(&mut self, env: Env<'_>, bindings: &[VarBind]) -> Result<(), Failure> {
        let assignments = REGISTRY.with(|registry| registry.assignments(self, env, bindings))?;
        self.sets += 1;
        set::apply(self, assignments)
    }
}

/// A read-only column.
fn read<R, V: Into<Option<Value>>>(read: impl Fn(&R) -> V + 'static) -> Column<R> {
    Column::new(read)
}

/// A cell of a provisioned row, which is absent until it has a value.
fn cell<R: AsRef<Row>>(kind: Kind, field: Field, syntax: Syntax) -> Column<R> {
    read(move |row: &R| row.as_ref().0.get(&field).map(|cell| syntax.value(cell)))
        .writable(syntax, Write::Cell(kind, field))
}

impl AsRef<Self> for Row {
    fn as_ref(&self) -> &Self {
        self
    }
}

fn scalar(registry: &mut Registry, group: &[u32], kind: Kind, number: u32, syntax: Syntax) {
    let rows =
        Rows::single(0, move |manager: &Manager, _| manager.row(&kind.at([number])).unwrap_or_default());
    registry.table(
        group,
        rows,
        [(number, cell(kind, Field::Value, syntax).writable(syntax, Write::Default(kind, number)))],
    );
}

/// The provisioned rows of a kind.
fn provisioned<const N: usize>(kind: Kind, bounds: [(u32, u32); N]) -> Rows<Manager, Row, N> {
    Rows::new(
        bounds,
        move |manager: &Manager, from| first_provisioned(manager, kind, from),
        move |manager, _, index| manager.row(&kind.at(index)),
    )
}

fn first_provisioned<const N: usize>(manager: &Manager, kind: Kind, from: [u32; N]) -> Option<[u32; N]> {
    let (key, _) = manager.rows.range(kind.at(from)..).next().filter(|(key, _)| key.kind == kind)?;
    key.index[..].try_into().ok()
}

/// The first index of a table that starts with ifIndex. `first` is given the rest, or `None` for the least.
fn first_in_domains<T, const N: usize>(
    manager: &Manager,
    from: [u32; N],
    first: impl Fn(&Domain, Option<&[u32]>) -> Option<T>,
) -> Option<[u32; N]>
where
    T: IntoIterator<Item = u32>,
{
    let found =
        manager.cmts.domains.iter().filter(|domain| domain.if_index() >= from[0]).filter_map(|domain| {
            let if_index = domain.if_index();
            let rest = first(domain, (if_index == from[0]).then_some(&from[1..]))?;
            [if_index].into_iter().chain(rest).collect::<Vec<_>>().try_into().ok()
        });
    found.min()
}

/// One row for each MAC domain.
fn domains<R: 'static>(fetch: impl Fn(&Manager, &Domain) -> R + 'static) -> Rows<Manager, R, 1> {
    Rows::new(
        [POSITIVE],
        |manager: &Manager, from| first_in_domains(manager, from, |_, _| Some([])),
        move |manager, _, [if_index]| Some(fetch(manager, manager.cmts.domain(if_index)?)),
    )
}

/// One row for each modem, by docsIfCmtsCmStatusIndex.
fn modems() -> Rows<Manager, ModemStatus, 1> {
    let first = |manager: &Manager, [from]: [u32; 1]| {
        manager.cmts.services.directory.modems.range(from..).next().map(|(&index, _)| [index])
    };
    Rows::new([POSITIVE], first, |manager, _, [index]| modem_at(manager, index))
}

fn modem_at(manager: &Manager, index: u32) -> Option<ModemStatus> {
    let &(domain, mac) = manager.cmts.services.directory.modems.get(&index)?;
    manager.cmts.domains[domain].modem_status(&manager.cmts.services, mac)
}

fn error_code(fault: &Option<Fault>, named: &[u8]) -> Value {
    integer(mib::error_code(fault.as_ref(), named))
}

fn error_string(fault: &Option<Fault>) -> Value {
    octets(mib::error_string(fault.as_ref()))
}
