//! DOCS-SUBMGT-MIB.

use sheath_snmp::values::{counter, truth};

use super::*;
use crate::provisioning::convert::FIRST_GROUP_DEFAULT;
use crate::status::Origin;

const OBJECTS: [u32; 8] = [1, 3, 6, 1, 3, 83, 4, 1];
const UP_TO_1024: Syntax = Syntax::Integer(0, 1024);
const RULE: [(u32, u32); 2] = [(1, 1024); 2];

struct Filter(Row, u64);

impl AsRef<Row> for Filter {
    fn as_ref(&self) -> &Row {
        &self.0
    }
}

fn entry(table: u32) -> Vec<u32> {
    [&OBJECTS[..], &[table, 1]].concat()
}

pub(super) fn register(registry: &mut Registry) {
    let groups = (FIRST_GROUP_DEFAULT..).take(10).map(|number| (number, UP_TO_1024));
    for (number, syntax) in
        [(2, UP_TO_1024), (3, Syntax::TRUTH), (4, Syntax::TRUTH)].into_iter().chain(groups)
    {
        scalar(registry, &OBJECTS, Kind::SubscriberDefault, number, syntax);
    }

    registry.table(
        &entry(1),
        modems(),
        [
            (1, read(|modem: &ModemSummary| integer(modem.max_cpe_ip)).writable(UP_TO_1024, Write::MaxCpeIp)),
            (2, read(|modem: &ModemSummary| truth(modem.active)).writable(Syntax::TRUTH, Write::CpeActive)),
            (
                3,
                read(|modem: &ModemSummary| truth(modem.learnable))
                    .writable(Syntax::TRUTH, Write::CpeLearnable),
            ),
            (4, read(|_| truth(false)).writable(Syntax::TRUTH, Write::CpeReset)),
        ],
    );

    registry.table(
        &entry(5),
        addresses(1024),
        [
            (2, read(|row: &AddressStatus| octets(mib::inet_address(row.address.addr()).1))),
            (3, read(|row: &AddressStatus| truth(row.origin != Origin::Provisioned))),
            (4, read(|row: &AddressStatus| integer(row.host_type as i32 + 1))),
        ],
    );

    let (kind, address, byte) = (Kind::Filter, Syntax::Sized(&[0, 4, 16]), Syntax::Octets(1, 1));
    let filters = Rows::new(
        RULE,
        move |manager: &Manager, from| first_provisioned(manager, kind, from),
        move |manager, _, index| {
            let matches = manager
                .cmts
                .matches(i64::from(index[0]).try_into().ok()?, i64::from(index[1]).try_into().ok()?);
            Some(Filter(manager.row(&kind.at(index))?, matches.unwrap_or(0)))
        },
    );
    registry.table(
        &entry(6),
        filters,
        [
            (3, cell(kind, Field::SrcAddr, address)),
            (4, cell(kind, Field::SrcMask, address)),
            (5, cell(kind, Field::DstAddr, address)),
            (6, cell(kind, Field::DstMask, address)),
            (7, cell(kind, Field::Protocol, Syntax::Integer(0, 256))),
            (8, cell(kind, Field::TosValue, byte)),
            (9, cell(kind, Field::TosMask, byte)),
            (10, cell(kind, Field::Action, Syntax::Integer(1, 2))),
            (11, read(|row: &Filter| counter(row.1))),
            (12, cell(kind, Field::Status, Syntax::ROW_STATUS)),
        ],
    );

    let (kind, port, flags) = (Kind::TcpUdpFilter, Syntax::Integer(0, 65_536), Syntax::Octets(0, 1));
    registry.table(
        &entry(7),
        provisioned(kind, RULE),
        [
            (1, cell(kind, Field::SrcPort, port)),
            (2, cell(kind, Field::DstPort, port)),
            (3, cell(kind, Field::FlagValues, flags)),
            (4, cell(kind, Field::FlagMask, flags)),
            (5, cell(kind, Field::Status, Syntax::ROW_STATUS)),
        ],
    );

    let binding = |place: usize| {
        read(move |modem: &ModemSummary| integer(modem.filter_groups[place].get()))
            .writable(UP_TO_1024, Write::Group(place))
    };
    registry.table(&entry(8), modems(), (1..).zip((0..10).map(binding)));
}
