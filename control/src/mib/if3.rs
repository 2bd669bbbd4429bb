//! The parts of DOCS-IF3-MIB that Sheath knows: each modem's registration, and each domain's security switches.

use std::net::IpAddr;

use sheath_snmp::values::{date, truth};

use super::*;
use crate::provisioning::settings::{ENFORCEMENTS, eae_number, enforcement_number};
use crate::status::State;

pub(super) fn register(registry: &mut Registry) {
    let (status, configuration) = (docsis(&[20, 1, 3, 1]), docsis(&[20, 1, 16, 1]));
    let address = |len: usize, is_it: fn(&IpAddr) -> bool| {
        read(move |modem: &ModemSummary| {
            let own = modem.own_addresses.iter().find(is_it);
            octets(own.map_or_else(|| vec![0; len], |own| mib::inet_address(own).1))
        })
    };
    registry.table(
        &status,
        modems(),
        [
            (2, read(|modem: &ModemSummary| octets(modem.mac.0))),
            (3, address(16, |own| matches!(own, IpAddr::V6(own) if !own.is_unicast_link_local()))),
            (4, address(16, |own| matches!(own, IpAddr::V6(own) if own.is_unicast_link_local()))),
            (5, address(4, IpAddr::is_ipv4)),
            (6, read(|modem: &ModemSummary| integer(state(modem)))),
            (7, read(|modem: &ModemSummary| integer(modem.if_index))),
            (13, read(|modem: &ModemSummary| integer(if modem.docsis_1_0 { 1 } else { 2 }))),
        ],
    );
    let times = Rows::new([POSITIVE], first_modem, |manager, env, [index]| {
        Some(
            modem_at(manager, index)?.registered_at.map_or_else(|| octets(NO_DATE), |at| date(env.clock, at)),
        )
    });
    registry.table(&status, times, [(14, read(Value::clone))]);

    domain_setting(
        registry,
        (&configuration, 8),
        (DomainSetting::Eae, Syntax::Integer(1, 4)),
        |manager, domain| integer(eae_number(domain.privacy().eae_policy(&manager.cmts.services))),
    );
    domain_setting(
        registry,
        (&configuration, 10),
        (DomainSetting::VerifiesSources, Syntax::TRUTH),
        |manager, domain| truth(domain.verifies_sources(&manager.cmts.services)),
    );
    domain_setting(
        registry,
        (&configuration, 15),
        (DomainSetting::Enforcement, Syntax::OneOf(&ENFORCEMENTS)),
        |_, domain| integer(enforcement_number(&domain.privacy().policy)),
    );
}

/// CmtsCmRegState.
fn state(modem: &ModemSummary) -> i32 {
    let [
        other,
        ranged,
        dhcpv4_complete,
        registered,
        operational,
        bpi_init,
        start_eae,
        dhcpv6_complete,
        forwarding_disabled,
    ] = [1, 4, 5, 6, 8, 9, 10, 13, 17];
    let in_service = if modem.network_access { operational } else { forwarding_disabled };
    match (modem.state, modem.ip) {
        (State::RejectMic | State::RejectSettings, _) => other,
        (State::Keyed { .. }, _) => in_service,
        (State::Registered { .. }, _) if !modem.privacy => in_service,
        (State::Registered { .. }, _) => registered,
        _ if modem.is_registered => bpi_init,
        (State::Ranged, Some(IpAddr::V4(_))) => dhcpv4_complete,
        (State::Ranged, Some(IpAddr::V6(_))) => dhcpv6_complete,
        (State::Ranged, None) if !modem.has_auth_key => ranged,
        _ => start_eae,
    }
}
