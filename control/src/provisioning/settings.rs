//! Between rows and the typed settings that DOCS-SEC-MIB, DOCS-IF3-MIB, DOCS-SUBMGT3-MIB and IF-MIB can change.

use std::collections::BTreeMap;
use std::net::IpAddr;

use ipnet::IpNet;
use sheath_snmp::Cell;
use sheath_wire::reservation::Reservation;
use sheath_wire::{MacAddr, Suite, mib};

use crate::config::{Config, EaePolicy, PrivacyPolicy};
use crate::error::Fault;
use crate::revocation::{self, check_url};
use crate::rows::*;
use crate::sources::SourcePolicy;

/// In the order of docsIf3MdCfgEarlyAuthEncrCtrl, from 1.
const EAE_POLICIES: [EaePolicy; 4] =
    [EaePolicy::Off, EaePolicy::Ranging, EaePolicy::Capability, EaePolicy::Total];
/// As the MIB names them, the strongest first.
const SUITES: [(Suite, &str); 4] = [
    (Suite::Aes256, "aes256CbcMode"),
    (Suite::Aes128, "aes128CbcMode"),
    (Suite::Des56, "des56CbcMode"),
    (Suite::Des40, "des40CbcMode"),
];
/// The values of docsIf3MdCfgBpi2EnforceCtrl that Sheath has: on no modem, on those with privacy, and on all.
pub(crate) const ENFORCEMENTS: [i32; 3] = [0, 2, 4];

/// What a configuration file says beyond [`super::Provisions`], admission and source addresses.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Extras {
    pub revocation: revocation::Policy,
    /// sysName, while that is empty.
    pub host_name: String,
    /// sysObjectID.
    pub object_id: Option<Vec<u32>>,
    /// ifAlias, by ifIndex.
    pub aliases: BTreeMap<u32, String>,
}

pub(crate) fn eae_number(policy: EaePolicy) -> i64 {
    policy as i64 + 1
}

pub(super) fn eae_policy(number: i64) -> Option<EaePolicy> {
    EAE_POLICIES.into_iter().find(|&policy| eae_number(policy) == number)
}

pub(crate) fn enforcement_number(policy: &PrivacyPolicy) -> i64 {
    ENFORCEMENTS[if policy.allow_bpi_1_0 { 0 } else { 1 + usize::from(policy.mandatory) }].into()
}

/// Whether privacy is mandatory, and whether BPI 1.0 is allowed.
pub(super) fn enforcement(number: i64) -> (bool, bool) {
    (number == i64::from(ENFORCEMENTS[2]), number == i64::from(ENFORCEMENTS[0]))
}

pub(crate) fn method_number(policy: &revocation::Policy) -> i64 {
    1 + i64::from(policy.uses_crl) + 2 * i64::from(policy.uses_ocsp)
}

pub(crate) fn suite_list(suites: &[Suite]) -> String {
    let names = suites.iter().flat_map(|suite| SUITES.iter().filter(move |known| known.0 == *suite));
    names.map(|known| known.1).collect::<Vec<_>>().join(" ")
}

/// Unknown names are ignored, and an empty list is every suite.
pub(super) fn suites(list: &[u8]) -> Vec<Suite> {
    let mut suites = Vec::new();
    for name in list.split(u8::is_ascii_whitespace) {
        let known = SUITES.iter().find(|known| known.1.as_bytes() == name && !suites.contains(&known.0));
        suites.extend(known.map(|known| known.0));
    }
    if list.is_empty() { SUITES.map(|known| known.0).into() } else { suites }
}

/// What is wrong with a scalar's value beyond its syntax.
pub(crate) fn check_scalar(key: &Key, cell: &Cell) -> Result<(), &'static str> {
    let is_url = [Setting::CrlUrl, Setting::OcspUrl].iter().any(|setting| setting.key() == *key);
    match cell.bytes() {
        url @ [_, ..] if is_url => check_url(url),
        list if *key == Setting::Suites.key() && suites(list).is_empty() => {
            Err("it names no cipher that Sheath has")
        }
        _ => Ok(()),
    }
}

/// A complete row of a source group. Without a length, it is one address.
pub(crate) fn prefix(row: &Row) -> Result<IpNet, Fault> {
    let (kind, bytes) = (row.number(Field::AddressType), row.bytes(Field::Address));
    let address =
        <[u8; 4]>::try_from(bytes).map(IpAddr::from).or(<[u8; 16]>::try_from(bytes).map(IpAddr::from)).ok();
    let address = address
        .filter(|&address| kind == i64::from(mib::inet_address(address).0))
        .ok_or("the address is not of the stated type")?;
    let Some(len) = row.0.get(&Field::PrefixLen) else { return Ok(address.into()) };
    let net = IpNet::new(address, len.number().try_into()?)?;
    if net == net.trunc() { Ok(net) } else { Err(format!("{net} has bits set beyond its length").into()) }
}

/// The groups that the active rows make. An error comes with the row at fault.
pub(super) fn source_groups(rows: &Rows) -> Result<BTreeMap<String, Vec<IpNet>>, (Key, Fault)> {
    let mut groups = BTreeMap::<_, Vec<_>>::new();
    for (key, row) in Kind::SourceGroup.under(rows, &[]).filter(|(_, row)| row.is_active()) {
        let group = groups.entry(group_name(&key.index).unwrap_or_default()).or_default();
        group.push(prefix(row).map_err(|cause| (key.clone(), cause))?);
        if group.len() > Reservation::MAX_PREFIXES {
            return Err((
                key.clone(),
                format!("a group may have at most {} prefixes", Reservation::MAX_PREFIXES).into(),
            ));
        }
    }
    Ok(groups)
}

pub(super) fn exclusions(rows: &Rows) -> Vec<(MacAddr, MacAddr)> {
    let mac = |row: &Row, field| Some(MacAddr(row.bytes(field).try_into().ok()?));
    let active = Kind::EaeExclusion.under(rows, &[]).filter(|(_, row)| row.is_active());
    active.filter_map(|(_, row)| mac(row, Field::Address).zip(mac(row, Field::Mask))).collect()
}

/// The file's policy, under the rows of the MIB's scalars.
pub(super) fn revocation_policy(rows: &Rows, mut policy: revocation::Policy) -> revocation::Policy {
    let row = |setting: Setting| rows.get(&setting.key()).cloned().unwrap_or_default();
    let text = |setting| String::from_utf8_lossy(row(setting).bytes(Field::Value)).into_owned();
    let method = row(Setting::RevocationMethod).number(Field::Value);
    (policy.uses_crl, policy.uses_ocsp) = (matches!(method, 2 | 4), matches!(method, 3 | 4));
    policy.crl_urls =
        [text(Setting::CrlUrl)].into_iter().chain(policy.crl_urls.into_iter().skip(1)).collect();
    policy.crl_refresh = row(Setting::CrlRefresh).number(Field::Value) as u32;
    policy.ocsp_url = text(Setting::OcspUrl);
    policy.signature_bypass = row(Setting::SignatureBypass).number(Field::Value) == TRUE;
    policy
}

/// What a file says. Where the MIB has one value for all domains, it is the first domain's.
pub(super) fn rows_of(config: &Config, eae: EaePolicy, sources: &SourcePolicy, extras: &Extras) -> Rows {
    let (first, revocation) =
        (config.domains.first().map(|domain| domain.privacy.clone()).unwrap_or_default(), &extras.revocation);
    let (truth, text) = (|value| Cell::Number(truth_number(value)), |text: &str| Cell::Bytes(text.into()));
    let common = [
        (Setting::AuthenticationTraps, truth(true)),
        (Setting::Suites, text(&suite_list(&first.suites))),
        (Setting::UsesReservations, truth(true)),
        (Setting::RevocationMethod, Cell::Number(method_number(revocation))),
        (Setting::CrlUrl, text(revocation.crl_urls.first().map_or("", String::as_str))),
        (Setting::CrlRefresh, Cell::Number(revocation.crl_refresh.into())),
        (Setting::OcspUrl, text(&revocation.ocsp_url)),
        (Setting::SignatureBypass, truth(revocation.signature_bypass)),
        (Setting::Ipv6Limit, Cell::Number(config.subscribers.max_cpe_ipv6.map_or(-1, i64::from))),
    ];
    let per_domain = config.domains.iter().flat_map(|domain| {
        let own = [
            (DomainSetting::Alias, text(extras.aliases.get(&domain.if_index).map_or("", String::as_str))),
            (DomainSetting::LinkTraps, truth(true)),
            (DomainSetting::Eae, Cell::Number(eae_number(domain.privacy.eae_policy(eae)))),
            (DomainSetting::VerifiesSources, truth(sources.rules.verify)),
            (DomainSetting::Enforcement, Cell::Number(enforcement_number(&domain.privacy))),
        ];
        own.map(|(setting, cell)| (setting.key(domain.if_index), cell))
    });
    let scalars = common.into_iter().map(|(setting, cell)| (setting.key(), cell)).chain(per_domain);
    let mut rows: Rows = scalars.map(|(key, cell)| (key, Row::scalar(cell))).collect();
    // The object has no value for this pair. Without a mark, a stored SET would outlast the file's change to it.
    for domain in
        config.domains.iter().filter(|domain| domain.privacy.allow_bpi_1_0 && domain.privacy.mandatory)
    {
        let row = Row::scalar(Cell::Number(enforcement_number(&domain.privacy))).with(Field::Mask, 1);
        rows.insert(DomainSetting::Enforcement.key(domain.if_index), row);
    }
    for (id, (mac, mask)) in (1..).zip(first.eae_exclude) {
        let row =
            Kind::EaeExclusion.blank().with_bytes(Field::Address, mac.0).with_bytes(Field::Mask, mask.0);
        rows.insert(Kind::EaeExclusion.at([id]), row);
    }
    for (name, prefixes) in sources.groups.iter().filter(|(name, _)| Reservation::is_group_name(name)) {
        for (id, net) in (1..).zip(prefixes) {
            let index = [name.len() as u32].into_iter().chain(name.bytes().map(u32::from)).chain([id]);
            let (kind, address) = mib::inet_address(net.network());
            let row =
                Kind::SourceGroup.blank().with(Field::AddressType, kind).with_bytes(Field::Address, address);
            rows.insert(Kind::SourceGroup.at(index), row.with(Field::PrefixLen, net.prefix_len()));
        }
    }
    rows
}
