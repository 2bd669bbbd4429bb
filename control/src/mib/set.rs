//! Turns a SET into edits of rows and tunings of modems, and applies all of them or none.

use std::collections::BTreeMap;

use sheath_dataplane::classifier::RuleError;
use sheath_snmp::{Assignment, Cell, Failure, Status};
use sheath_wire::{GroupId, Said};

use super::Write;
use super::multicast::BPI_SIDS;
use crate::AuthReset;
use crate::certs::Certificate;
use crate::provisioning::{Error, Manager, check_root_is_fixed, convert, settings};
use crate::rows::*;
use crate::tuning::Tuning;

const CREATE_AND_GO: i64 = 4;
const CREATE_AND_WAIT: i64 = 5;
const DESTROY: i64 = 6;

/// The writes to one row.
#[derive(Default)]
struct RowWrites {
    cells: BTreeMap<Field, Cell>,
    /// Where each field is in the request.
    positions: BTreeMap<Field, usize>,
    frozen: Vec<Field>,
}

impl RowWrites {
    /// The binding to blame: that of `field`, or else the row's first.
    fn failure(&self, status: Status, field: Field) -> Failure {
        Failure(status, *self.positions.get(&field).or(self.positions.values().min()).unwrap_or(&0))
    }
}

pub(super) fn apply(manager: &mut Manager, assignments: Vec<Assignment<Write>>) -> Result<(), Failure> {
    let (mut rows, mut tunings, mut stated) =
        (BTreeMap::<Key, RowWrites>::new(), Vec::new(), BTreeMap::new());
    let (mut edits, mut locks) = (Edits::new(), false);
    for write in assignments {
        let fail = |status| Failure(status, write.position);
        let (key, field) = match write.target {
            Write::Cell(kind, field) | Write::Frozen(kind, field) => (kind.at(write.index.clone()), field),
            _ if !write.row_exists => return Err(fail(Status::NoCreation)),
            Write::Default(kind @ (Kind::DomainDefault | Kind::DomainSetting), number) => {
                (kind.at([write.index[0], number]), Field::Value)
            }
            Write::Ipv4Default => {
                edits.extend(ipv6_default_as_it_is(manager, write.cell.number()));
                (Kind::SubscriberDefault.at([2]), Field::Value)
            }
            Write::SerialNumber if write.cell.number() == i64::from(manager.serial_number) => {
                locks = true;
                continue;
            }
            Write::SerialNumber => return Err(fail(Status::InconsistentValue)),
            Write::Default(kind, number) => (kind.at([number]), Field::Value),
            _ => {
                // Two modules may name the same thing, and must then agree.
                let target = if write.target == Write::MaxCpeIpv4 { Write::MaxCpeIp } else { write.target };
                if stated
                    .insert((target, write.index.clone()), write.cell.clone())
                    .is_some_and(|other| other != write.cell)
                {
                    return Err(fail(Status::InconsistentValue));
                }
                tunings.extend(tuning(manager, &write));
                continue;
            }
        };
        check_value(&key, field, &write.cell).map_err(fail)?;
        if key.domain().is_some_and(|if_index| manager.cmts.domain(if_index).is_none()) {
            return Err(fail(Status::NoCreation));
        }
        let row = rows.entry(key).or_default();
        if row.cells.insert(field, write.cell.clone()).is_some_and(|other| other != write.cell) {
            return Err(fail(Status::InconsistentValue));
        }
        row.positions.insert(field, write.position);
        row.frozen.extend(matches!(write.target, Write::Frozen(..)).then_some(field));
    }

    for (key, writes) in &rows {
        let row = edit_row(manager, key, writes, &edits)?;
        if key.kind == Kind::Filter && row.is_none() {
            edits.insert(Kind::TcpUdpFilter.at(key.index.clone()), None);
        }
        edits.insert(key.clone(), row);
    }
    tunings.sort_unstable();
    tunings.dedup();
    manager.change(edits, tunings).map_err(|error| refusal(&rows, &error))?;
    manager.serial_number = (manager.serial_number + u32::from(locks)) & i32::MAX as u32;
    Ok(())
}

/// Where both families share the default limit, a new one for IPv4 alone gives IPv6 the old as its own.
fn ipv6_default_as_it_is(manager: &Manager, ipv4: i64) -> Option<(Key, Option<Row>)> {
    let defaults = &manager.cmts.services.subscribers;
    let shared =
        Some(i64::from(defaults.max_cpe_ip)).filter(|&old| old != ipv4 && defaults.max_cpe_ipv6.is_none())?;
    Some((Setting::Ipv6Limit.key(), Some(Row::scalar(Cell::Number(shared)))))
}

/// What is wrong with a value whatever else is set.
fn check_value(key: &Key, field: Field, cell: &Cell) -> Result<(), Status> {
    let is_valid = match field {
        _ if key.kind.is_setting() => settings::check_scalar(key, cell)
            .inspect_err(|cause| tracing::warn!("refused an SNMP SET: {key}: {cause}"))
            .is_ok(),
        Field::SrcMask | Field::DstMask | Field::Mask => convert::masked(&[], cell.bytes()).is_ok(),
        Field::Certificate => Certificate::parse(cell.bytes()).is_ok(),
        Field::FlagValues | Field::FlagMask => cell.bytes().iter().all(|bits| bits & 3 == 0),
        _ => true,
    };
    is_valid.then_some(()).ok_or(Status::WrongValue)
}

/// A row after its writes, by the rules of RowStatus (RFC 2579).
fn edit_row(
    manager: &Manager,
    key: &Key,
    writes: &RowWrites,
    earlier: &Edits,
) -> Result<Option<Row>, Failure> {
    let (old, requested) = (manager.row(key), writes.cells.get(&Field::Status).map(Cell::number));
    let inconsistent = |field| Err(writes.failure(Status::InconsistentValue, field));
    let mut row = match (&old, requested) {
        (_, Some(DESTROY)) => return Ok(None),
        (None, Some(CREATE_AND_GO | CREATE_AND_WAIT)) => key.kind.blank(),
        (None, None) => return Err(writes.failure(Status::InconsistentName, Field::Status)),
        (None, Some(_)) | (Some(_), Some(CREATE_AND_GO | CREATE_AND_WAIT)) => {
            return inconsistent(Field::Status);
        }
        (Some(old), _) => old.clone(),
    };
    let stays_active = row.is_active() && old.is_some() && requested != Some(NOT_IN_SERVICE);
    if let Some(&field) =
        writes.frozen.iter().find(|field| stays_active && row.0.get(field) != writes.cells.get(field))
    {
        return inconsistent(field);
    }
    let was = row.0.get(&Field::Status).map(Cell::number);
    row.0.extend(writes.cells.clone());
    let Some(was) = was else { return Ok(Some(row)) };
    if key.kind == Kind::BpiMulticastMap && !row.0.contains_key(&Field::Said) {
        row = row.with(
            Field::Said,
            free_bpi_sid(manager, key, earlier)
                .ok_or(writes.failure(Status::ResourceUnavailable, Field::Status))?,
        );
    }
    if key.kind == Kind::Ca && old.is_some_and(|old| check_root_is_fixed(&old, &row).is_err()) {
        return inconsistent(Field::Trust);
    }
    let is_ready = key.kind.required().iter().all(|field| row.0.contains_key(field));
    let status = match requested {
        Some(CREATE_AND_GO | ACTIVE | NOT_IN_SERVICE) if !is_ready => return inconsistent(Field::Status),
        _ if !is_ready => NOT_READY,
        Some(CREATE_AND_GO | ACTIVE) => ACTIVE,
        None if was == ACTIVE => ACTIVE,
        _ => NOT_IN_SERVICE,
    };
    Ok(Some(row.with(Field::Status, status)))
}

fn free_bpi_sid(manager: &Manager, key: &Key, earlier: &Edits) -> Option<u32> {
    let (domain, prefix) = (manager.cmts.domain(key.index[0])?, &key.index[..1]);
    let rows = [Kind::MulticastMap, Kind::BpiMulticastMap]
        .into_iter()
        .flat_map(|kind| kind.under(&manager.rows, prefix))
        .map(|(_, row)| row);
    let named: std::collections::BTreeSet<i64> =
        rows.chain(earlier.values().flatten()).map(|row| row.number(Field::Said)).collect();
    let is_a_modems = |value: u32| {
        Said::new(value as u16).is_some_and(|said| {
            domain.roster().first_sid(said.into()).is_some_and(|found| found.0 == said.into())
        })
    };
    (BPI_SIDS.0..=BPI_SIDS.1).find(|&value| !named.contains(&value.into()) && !is_a_modems(value))
}

/// What a write to a modem's or an SA's row does, with its domain's ifIndex. `None` if it does nothing.
fn tuning(manager: &Manager, write: &Assignment<Write>) -> Option<(Tuning, u32)> {
    let (number, index) = (write.cell.number(), &write.index);
    let (if_index, mac) = match index[..] {
        [status_index] => {
            let &(domain, mac) = manager.cmts.services.directory.modems.get(&status_index)?;
            (manager.cmts.domains[domain].if_index(), mac)
        }
        _ => (index[0], mac_of(index)),
    };
    let said = || Said::new(*index.get(1)? as u16);
    let resets = [AuthReset::InvalidateAuth, AuthReset::SendAuthInvalid, AuthReset::InvalidateTeks];
    let tuning = match write.target {
        Write::AuthLifetime => Tuning::AuthLifetime(mac, number as u32),
        Write::AuthReset => {
            Tuning::ResetAuthorization(mac, resets.into_iter().find(|&reset| reset as i64 + 2 == number))
        }
        Write::TekLifetime => Tuning::TekLifetime(said()?, number as u32),
        Write::TekReset if number == TRUE => Tuning::ResetTeks(said()?),
        Write::MaxCpeIp => Tuning::MaxAddresses(mac, number as u16),
        Write::MaxCpeIpv4 => Tuning::MaxIpv4(mac, number as u16),
        Write::MaxCpeIpv6 => Tuning::MaxIpv6(mac, number as u16),
        Write::CpeActive => Tuning::Active(mac, number == TRUE),
        Write::CpeLearnable => Tuning::Learnable(mac, number == TRUE),
        Write::CpeReset if number == TRUE => Tuning::ResetHosts(mac),
        Write::Group(binding) => Tuning::Group(mac, binding, GroupId::try_from(number).ok()?),
        _ => return None,
    };
    Some((tuning, if_index))
}

/// SNMP has no room for the reason, so it goes to the log.
fn refusal(rows: &BTreeMap<Key, RowWrites>, error: &Error) -> Failure {
    tracing::warn!("refused an SNMP SET: {error}");
    let Error::Invalid { row, cause } = error else {
        return Failure(
            Status::CommitFailed,
            rows.values().flat_map(|writes| writes.positions.values()).copied().min().unwrap_or(0),
        );
    };
    let flags = matches!(cause.downcast_ref(), Some(RuleError::Flags))
        .then(|| Kind::TcpUdpFilter.at(row.0.index.clone()));
    // The row at fault may be one that the request only disagrees with.
    let blamed = flags.and_then(|key| rows.get(&key)).or(rows.get(&row.0)).or(rows.values().next());
    blamed.map_or(Failure(Status::InconsistentValue, 0), |writes| {
        writes.failure(Status::InconsistentValue, Field::FlagValues)
    })
}
