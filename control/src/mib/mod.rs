//! The CMTS's MIB objects. Each table is declared once, with its columns in the MIB's order.

mod certificates;
mod if3;
mod interfaces;
mod multicast;
mod notices;
mod privacy;
mod security;
mod set;
mod submgt;
mod submgt3;
mod system;

use ipnet::IpNet;
use sheath_snmp::values::{gauge, integer, octets};
use sheath_snmp::{Env, Failure, Mib, Rows, Syntax, Value, VarBind};
use sheath_wire::bpkm::Fault;
use sheath_wire::mib::{self, Module};

use crate::domain::Domain;
use crate::provisioning::Manager;
use crate::rows::{DomainSetting, Field, Kind, Row, Setting};
use crate::status::AddressStatus;
use crate::summary::ModemSummary;

type Registry = sheath_snmp::Registry<Manager, Write>;
type Column<R> = sheath_snmp::Column<R, Write>;

/// Bounds on the parts of an index.
const POSITIVE: (u32, u32) = (1, i32::MAX as u32);
const BYTE: (u32, u32) = (0, 255);
const MAC: [(u32, u32); 6] = [BYTE; 6];
const SAID: (u32, u32) = (1, 16_383);
const UNSIGNED: (u32, u32) = (1, u32::MAX);
/// The DateAndTime of what has never happened.
const NO_DATE: [u8; 8] = [0, 0, 1, 1, 0, 0, 0, 0];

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
    MaxCpeIpv4,
    MaxCpeIpv6,
    /// The default limit, for IPv4 alone.
    Ipv4Default,
    SerialNumber,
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
    system::register(&mut registry);
    interfaces::register(&mut registry);
    if3::register(&mut registry);
    security::register(&mut registry);
    submgt::register(&mut registry);
    submgt3::register(&mut registry);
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

/// An OID under CableLabs' DOCSIS project.
fn docsis(rest: &[u32]) -> Vec<u32> {
    [&[1, 3, 6, 1, 4, 1, 4491, 2, 1], rest].concat()
}

/// A scalar that `value` reads from the live state, and that is written as `write` says, if at all.
fn live(
    registry: &mut Registry,
    oid: &[u32],
    write: Option<(Syntax, Write)>,
    value: impl Fn(&Manager, Env<'_>) -> Value + 'static,
) {
    let (&number, group) = oid.split_last().expect("an OID is not empty");
    let column = write
        .into_iter()
        .fold(read(Value::clone), |column, (syntax, target)| column.writable(syntax, target));
    registry.table(group, Rows::single(0, value), [(number, column)]);
}

/// How a setting is written.
fn as_setting(setting: Setting, syntax: Syntax) -> Option<(Syntax, Write)> {
    Some((syntax, Write::Default(Kind::Setting, setting as u32)))
}

/// A column of a table by ifIndex that is one of the domain's settings.
fn domain_setting(
    registry: &mut Registry,
    (entry, number): (&[u32], u32),
    (setting, syntax): (DomainSetting, Syntax),
    value: fn(&Manager, &Domain) -> Value,
) {
    let column = read(Value::clone).writable(syntax, Write::Default(Kind::DomainSetting, setting as u32));
    registry.table(entry, domains(value), [(number, column)]);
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
fn modems() -> Rows<Manager, ModemSummary, 1> {
    Rows::new([POSITIVE], first_modem, |manager, _, [index]| modem_at(manager, index))
}

fn first_modem(manager: &Manager, [from]: [u32; 1]) -> Option<[u32; 1]> {
    manager.cmts.services.directory.modems.range(from..).next().map(|(&index, _)| [index])
}

fn modem_at(manager: &Manager, index: u32) -> Option<ModemSummary> {
    let &(domain, mac) = manager.cmts.services.directory.modems.get(&index)?;
    manager.cmts.domains[domain].modem_summary(&manager.cmts.services, mac)
}

fn addresses_at(manager: &Manager, index: u32) -> Option<Vec<AddressStatus>> {
    let &(domain, mac) = manager.cmts.services.directory.modems.get(&index)?;
    manager.cmts.domains[domain].modem_addresses(mac)
}

/// One row for each address that a modem holds, by the modem's index and the address's slot.
fn addresses(last_slot: u32) -> Rows<Manager, AddressStatus, 2> {
    let first = |manager: &Manager, [from, slot]: [u32; 2]| {
        manager.cmts.services.directory.with_addresses.range(from..).find_map(|&index| {
            let slots = addresses_at(manager, index)?.into_iter().map(|row| [index, row.slot.into()]);
            slots.into_iter().find(|found| *found >= [from, slot])
        })
    };
    Rows::new([POSITIVE, (1, last_slot)], first, |manager, _, [index, slot]| {
        addresses_at(manager, index)?.into_iter().find(|row| slot == u32::from(row.slot))
    })
}

/// An InetAddressType, an InetAddress and an InetAddressPrefixLength.
fn prefix_columns<R: 'static>(net: fn(&R) -> IpNet) -> [Column<R>; 3] {
    [
        read(move |row| integer(mib::inet_address(net(row).addr()).0)),
        read(move |row| octets(mib::inet_address(net(row).addr()).1)),
        read(move |row| gauge(net(row).prefix_len())),
    ]
}

fn error_code(fault: &Option<Fault>, named: &[u8]) -> Value {
    integer(mib::error_code(fault.as_ref(), named))
}

fn error_string(fault: &Option<Fault>) -> Value {
    octets(mib::error_string(fault.as_ref()))
}
