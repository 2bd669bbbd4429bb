//! Between rows and the typed settings that the control plane uses.

use std::net::{IpAddr, Ipv4Addr};

use ipnet::Ipv4Net;
use sheath_dataplane::classifier::{Action, MaskedByte, Rule, RuleIndex};
use sheath_dataplane::tables::MaskedAddress;
use sheath_snmp::Cell;
use sheath_wire::bpkm::SaType;
use sheath_wire::packet::{TCP, UDP};
use sheath_wire::{GroupId, Said, Suite, mib};

use crate::certs::{Authority, Certificate, OperatorsCa, Source, Trust, TrustStore};
use crate::config::{MulticastRow, PrivacyPolicy, SubscriberDefaults};
use crate::error::Fault;
use crate::rows::*;

/// In the order of the MIB's enumeration, from 1.
const TRUSTS: [Trust; 4] = [Trust::Trusted, Trust::Untrusted, Trust::Chained, Trust::Root];
/// The sub-identifier of the first default group.
pub(crate) const FIRST_GROUP_DEFAULT: u32 = 9;
/// The MIB's flag bits are the TCP header's, shifted by this.
const FLAG_SHIFT: u8 = 2;

pub(super) fn trust_number(trust: Trust) -> i64 {
    (1..).zip(TRUSTS).find(|&(_, other)| other == trust).map_or(0, |(number, _)| number)
}

pub(super) fn ca_row(ca: &Authority) -> Row {
    let source = match ca.source {
        Source::Operator => FROM_SNMP,
        Source::Configuration => FROM_FILE,
        Source::AuthInfo => FROM_MODEM,
    };
    let row = Kind::Ca
        .blank()
        .with_bytes(Field::Certificate, ca.certificate.der())
        .with(Field::Trust, trust_number(ca.trust))
        .with(Field::Source, source);
    if ca.key_untrusted() { row.with(WHOLE_KEY, TRUE) } else { row }
}

pub(super) fn ca(row: &Row) -> Result<OperatorsCa, Fault> {
    let certificate = Certificate::parse(row.bytes(Field::Certificate))?;
    let trust = TRUSTS
        .into_iter()
        .find(|&trust| trust_number(trust) == row.number(Field::Trust))
        .ok_or("the trust is unknown")?;
    TrustStore::check_ca(&certificate, trust)?;
    let source = match row.number(Field::Source) {
        FROM_FILE => Source::Configuration,
        FROM_MODEM => Source::AuthInfo,
        _ => Source::Operator,
    };
    let key_untrusted = row.is_untrusted() && row.0.contains_key(&WHOLE_KEY);
    Ok(OperatorsCa { certificate, trust, source, key_untrusted })
}

/// A rule's packet filter row, and its TCP/UDP row if it needs one.
pub(super) fn rule_edits(group: GroupId, index: RuleIndex, rule: &Rule) -> [(Key, Option<Row>); 2] {
    let packet = {
        let row = Kind::Filter
            .blank()
            .with(Field::Protocol, rule.protocol.map_or(ANY_PROTOCOL, i64::from))
            .with(Field::Action, rule.action as i64 + 1);
        let row =
            row.with_bytes(Field::TosValue, [rule.tos.value]).with_bytes(Field::TosMask, [rule.tos.mask]);
        let tests = [
            (rule.source, Field::SrcAddr, Field::SrcMask),
            (rule.destination, Field::DstAddr, Field::DstMask),
        ];
        tests.into_iter().fold(row, |row, (test, address, mask)| {
            test.into_iter().fold(row, |row, test| with_masked(row, test, address, mask))
        })
    };
    let transport = {
        let [source, destination] =
            [rule.source_port, rule.destination_port].map(|port| port.map_or(ANY_PORT, i64::from));
        let row = Kind::TcpUdpFilter.blank().with(Field::SrcPort, source).with(Field::DstPort, destination);
        row.with_bytes(Field::FlagValues, [rule.tcp_flags.value << FLAG_SHIFT])
            .with_bytes(Field::FlagMask, [rule.tcp_flags.mask << FLAG_SHIFT])
    };
    let index = [group.get().into(), index.get().into()];
    [
        (Kind::Filter.at(index), Some(packet)),
        (Kind::TcpUdpFilter.at(index), Some(transport).filter(|row| *row != Kind::TcpUdpFilter.blank())),
    ]
}

pub(super) fn rule(packet: &Row, transport: Option<&Row>) -> Result<Rule, Fault> {
    let byte = |row: &Row, field| row.bytes(field).first().copied().unwrap_or(0);
    let mut rule = Rule {
        source: masked(packet.bytes(Field::SrcAddr), packet.bytes(Field::SrcMask))?,
        destination: masked(packet.bytes(Field::DstAddr), packet.bytes(Field::DstMask))?,
        protocol: packet.number(Field::Protocol).try_into().ok(),
        tos: MaskedByte { value: byte(packet, Field::TosValue), mask: byte(packet, Field::TosMask) },
        action: if packet.number(Field::Action) == Action::Drop as i64 + 1 {
            Action::Drop
        } else {
            Action::Accept
        },
        ..Rule::default()
    };
    if let Some(row) = transport {
        let [value, mask] = [Field::FlagValues, Field::FlagMask].map(|field| byte(row, field) >> FLAG_SHIFT);
        let tcp_flags = MaskedByte { value, mask };
        Rule { tcp_flags, ..Rule::default() }.check()?;
        if row.is_active() && matches!(rule.protocol, None | Some(TCP | UDP)) {
            let [source_port, destination_port] =
                [Field::SrcPort, Field::DstPort].map(|field| row.number(field).try_into().ok());
            rule = Rule { source_port, destination_port, tcp_flags, ..rule };
        }
    }
    Ok(rule.check().map(|()| rule)?)
}

pub(super) fn multicast_row(multicast: &MulticastRow) -> Row {
    let row = with_masked(Kind::MulticastMap.blank(), multicast.groups, Field::Address, Field::Mask);
    let row = row
        .with(Field::AddressType, mib::inet_address(multicast.groups.address()).0)
        .with(Field::Said, multicast.said.get());
    row.with(Field::SaType, mib::sa_type_number(multicast.kind))
        .with(Field::Cipher, mib::suite_number(multicast.suite))
}

/// A row's place in its domain's map. RFC 3083's rows come after the others, longest prefix first.
pub(crate) fn multicast_place(key: &Key) -> u64 {
    match key.index[..] {
        [_, a, b, c, d, len] => u64::from(33 - len.min(32)) << 32 | u64::from(a << 24 | b << 16 | c << 8 | d),
        _ => key.index.last().copied().unwrap_or(0).into(),
    }
}

pub(super) fn multicast(key: &Key, row: &Row) -> Result<MulticastRow, Fault> {
    let said = Said::try_from(row.number(Field::Said))?;
    if let [_, a, b, c, d, len] = key.index[..] {
        let groups =
            ipnet::IpNet::V4(Ipv4Net::new(Ipv4Addr::from([a, b, c, d].map(|part| part as u8)), len as u8)?)
                .into();
        return Ok(MulticastRow { groups, said, kind: SaType::Static, suite: Suite::Des56 });
    }
    let groups = masked(row.bytes(Field::Address), row.bytes(Field::Mask))?.ok_or("it has no address")?;
    let family = i64::from(mib::inet_address(groups.address()).0);
    if [Field::AddressType, Field::MaskType]
        .iter()
        .filter_map(|field| row.0.get(field))
        .any(|stated| stated.number() != family)
    {
        return Err("the address and mask are not of the stated type".into());
    }
    let kind = [SaType::Static, SaType::Dynamic]
        .into_iter()
        .find(|&kind| row.number(Field::SaType) == i64::from(mib::sa_type_number(kind)));
    let suite = Suite::ALL
        .into_iter()
        .find(|&suite| row.number(Field::Cipher) == i64::from(mib::suite_number(suite)));
    Ok(MulticastRow {
        groups,
        said,
        kind: kind.ok_or(crate::Error::MulticastPrimary)?,
        suite: suite.ok_or("it has no cipher")?,
    })
}

pub(super) fn default_rows(
    subscribers: &SubscriberDefaults,
    domains: impl Iterator<Item = (u32, PrivacyPolicy)>,
) -> Rows {
    let truth = truth_number;
    let groups = (FIRST_GROUP_DEFAULT..).zip(subscribers.groups.0.map(|group| group.get().into()));
    let scalars = (2..)
        .zip([subscribers.max_cpe_ip.into(), truth(subscribers.active), truth(subscribers.learnable)])
        .chain(groups);
    let per_domain = domains.flat_map(|(if_index, policy)| {
        let values = [
            policy.auth_lifetime.into(),
            policy.tek_lifetime.into(),
            truth(policy.trust_self_signed),
            truth(policy.check_dates),
        ];
        (1..).zip(values).map(move |(column, value)| (Kind::DomainDefault.at([if_index, column]), value))
    });
    let all = scalars.map(|(number, value)| (Kind::SubscriberDefault.at([number]), value)).chain(per_domain);
    all.map(|(key, value)| (key, Row::scalar(Cell::Number(value)))).collect()
}

/// The inverse of [`default_rows`].
pub(super) fn read_defaults<'a>(
    rows: &Rows,
    subscribers: &mut SubscriberDefaults,
    domains: impl Iterator<Item = (u32, &'a mut PrivacyPolicy)>,
) {
    let value = |key: Key| rows.get(&key).map_or(0, |row| row.number(Field::Value));
    let [limit, active, learnable] = [2, 3, 4].map(|number| value(Kind::SubscriberDefault.at([number])));
    (subscribers.max_cpe_ip, subscribers.active, subscribers.learnable) =
        (limit as u16, active == TRUE, learnable == TRUE);
    for (number, group) in (FIRST_GROUP_DEFAULT..).zip(&mut subscribers.groups.0) {
        *group = value(Kind::SubscriberDefault.at([number])).try_into().unwrap_or_default();
    }
    for (if_index, policy) in domains {
        let [auth, tek, self_signed, dates] =
            [1, 2, 3, 4].map(|column| value(Kind::DomainDefault.at([if_index, column])));
        (policy.auth_lifetime, policy.tek_lifetime) = (auth.max(1) as u32, tek.max(1) as u32);
        (policy.trust_self_signed, policy.check_dates) = (self_signed == TRUE, dates == TRUE);
    }
}

fn with_masked(row: Row, test: MaskedAddress, address: Field, mask: Field) -> Row {
    row.with_bytes(address, mib::inet_address(test.address()).1)
        .with_bytes(mask, mib::inet_address(test.mask()).1)
}

/// An empty address or mask is all zeros in the other's family. Both empty test nothing.
pub(crate) fn masked(address: &[u8], mask: &[u8]) -> Result<Option<MaskedAddress>, Fault> {
    let len = address.len().max(mask.len());
    let parse = |bytes: &[u8]| {
        let bytes = if bytes.is_empty() { &[0; 16][..len.min(16)] } else { bytes };
        <[u8; 4]>::try_from(bytes)
            .map(IpAddr::from)
            .or(<[u8; 16]>::try_from(bytes).map(IpAddr::from))
            .or(Err("an address has 4 or 16 bytes"))
    };
    if len == 0 { Ok(None) } else { Ok(Some(MaskedAddress::new(parse(address)?, parse(mask)?)?)) }
}
