//! The tables of provisioned modem certificates and of CAs.

use sheath_snmp::values::text;

use super::*;
use crate::certs::Certificate;

pub(super) fn register(registry: &mut Registry, module: Module) {
    let der = Syntax::Octets(0, module.max_certificate());
    let frozen =
        |kind, field, syntax| cell::<Row>(kind, field, syntax).writable(syntax, Write::Frozen(kind, field));
    let source = || read(|row: &Row| integer(row.number(Field::Source)));

    let kind = Kind::ModemCertificate;
    registry.table(
        &module.oid(&[1, 2, 5, 1, 1]),
        provisioned(kind, MAC),
        module.pick([
            ([2, 0, 0], cell(kind, Field::Trust, Syntax::TRUTH)),
            ([0, 2, 0], frozen(kind, Field::Trust, Syntax::TRUTH)),
            ([3, 3, 0], source()),
            ([4, 4, 0], cell(kind, Field::Status, Syntax::ROW_STATUS)),
            ([5, 5, 0], frozen(kind, Field::Certificate, der)),
        ]),
    );

    let (kind, last_index) = (Kind::Ca, if module == Module::Rfc4131 { u32::MAX } else { 10_000 });
    let first = move |manager: &Manager, from: [u32; 1]| {
        let learned = manager.cmts.trust().authorities().range(from[0]..).next().map(|(&index, _)| [index]);
        learned.into_iter().chain(first_provisioned(manager, kind, from)).min()
    };
    let parsed = |value: fn(&Certificate) -> Value| {
        read(move |row: &Row| Certificate::parse(row.bytes(Field::Certificate)).ok().as_ref().map(value))
    };
    let rows = Rows::new([(1, last_index)], first, move |manager, _, index| manager.row(&kind.at(index)));
    registry.table(
        &module.oid(&[1, 2, 5, 2, 1]),
        rows,
        module.pick([
            ([2, 2, 0], parsed(|ca| text(&ca.bare_names()[0], 255))),
            ([3, 3, 0], parsed(|ca| text(&ca.bare_names()[1], 255))),
            ([4, 4, 0], parsed(|ca| octets(&ca.serial()[..ca.serial().len().min(32)]))),
            ([5, 5, 0], cell(kind, Field::Trust, Syntax::Integer(1, 4))),
            ([6, 6, 0], source()),
            ([7, 7, 0], cell(kind, Field::Status, Syntax::ROW_STATUS)),
            ([8, 8, 0], frozen(kind, Field::Certificate, der)),
            ([9, 9, 0], parsed(|ca| octets(openssl::sha::sha1(ca.der())))),
        ]),
    );
}
