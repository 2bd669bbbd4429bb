//! The multicast map and authorization tables.

use sheath_snmp::values::counter;

use super::*;
use crate::provisioning::convert::multicast_place;
use crate::status::MapCounters;

/// RFC 3083's multicast SIDs.
pub(super) const BPI_SIDS: (u32, u32) = (8192, 16_368);
/// ipv4 and ipv6.
const ADDRESS_TYPE: Syntax = Syntax::Integer(1, 2);
const NON_VOLATILE: i32 = 3;

struct Map(Row, MapCounters);

impl AsRef<Row> for Map {
    fn as_ref(&self) -> &Row {
        &self.0
    }
}

pub(super) fn register(registry: &mut Registry, module: Module) {
    let saids = if module == Module::Bpi { BPI_SIDS } else { SAID };
    let members = provisioned(Kind::MulticastMember, [POSITIVE, saids, BYTE, BYTE, BYTE, BYTE, BYTE, BYTE]);
    registry.table(
        &module.oid(&[1, 2, 4, 2, 1]),
        members,
        [(3, cell(Kind::MulticastMember, Field::Status, Syntax::ROW_STATUS))],
    );
    match module {
        Module::Bpi => registry.table(
            &module.oid(&[1, 2, 4, 1, 1]),
            provisioned(Kind::BpiMulticastMap, [POSITIVE, BYTE, BYTE, BYTE, BYTE, (0, 32)]),
            [
                (
                    3,
                    cell(
                        Kind::BpiMulticastMap,
                        Field::Said,
                        Syntax::Integer(BPI_SIDS.0 as i32, BPI_SIDS.1 as i32),
                    ),
                ),
                (4, cell(Kind::BpiMulticastMap, Field::Status, Syntax::ROW_STATUS)),
            ],
        ),
        Module::Bpi2 => map_table(registry, module, 10_000),
        Module::Rfc4131 => map_table(registry, module, u32::MAX),
    }
}

fn map_table(registry: &mut Registry, module: Module, last_index: u32) {
    let kind = Kind::MulticastMap;
    let rows = Rows::new(
        [POSITIVE, (1, last_index)],
        move |manager: &Manager, from| first_provisioned(manager, kind, from),
        move |manager, _, index| {
            let counters =
                manager.cmts.domain(index[0])?.privacy().map_counters(multicast_place(&kind.at(index)));
            Some(Map(manager.row(&kind.at(index))?, counters.cloned().unwrap_or_default()))
        },
    );
    // RFC 4131 has no mask type, so until one is written it follows the address type.
    let mask_type = |row: &Map| {
        row.0
            .0
            .get(&Field::MaskType)
            .or(row.0.0.get(&Field::AddressType))
            .map(|cell| ADDRESS_TYPE.value(cell))
    };
    registry.table(
        &module.oid(&[1, 2, 4, 1, 1]),
        rows,
        module.pick([
            ([2, 2, 0], cell(kind, Field::AddressType, ADDRESS_TYPE)),
            ([3, 3, 0], cell(kind, Field::Address, Syntax::Sized(&[4, 16]))),
            ([4, 0, 0], read(mask_type).writable(ADDRESS_TYPE, Write::Cell(kind, Field::MaskType))),
            ([5, 4, 0], cell(kind, Field::Mask, Syntax::Sized(&[4, 16]))),
            ([6, 0, 0], cell(kind, Field::Said, Syntax::Integer(0, SAID.1 as i32))),
            ([0, 5, 0], cell(kind, Field::Said, Syntax::Gauge(0, SAID.1))),
            ([7, 6, 0], cell(kind, Field::SaType, Syntax::Integer(2, 3))),
            ([8, 7, 0], cell(kind, Field::Cipher, Syntax::OneOf(&[1, 2, 4, 5]))),
            ([9, 8, 0], cell(kind, Field::Authentication, Syntax::Integer(0, 0))),
            ([10, 9, 0], read(|row: &Map| counter(row.1.replies + row.1.rejects))),
            ([11, 10, 0], read(|row: &Map| counter(row.1.replies))),
            ([12, 11, 0], read(|row: &Map| counter(row.1.rejects))),
            ([13, 12, 0], read(|row: &Map| error_code(&row.1.reject, mib::MAP_REJECT_CODES))),
            ([14, 13, 0], read(|row: &Map| error_string(&row.1.reject))),
            ([15, 14, 0], cell(kind, Field::Status, Syntax::ROW_STATUS)),
            ([0, 15, 0], read(|_| integer(NON_VOLATILE))),
        ]),
    );
}
