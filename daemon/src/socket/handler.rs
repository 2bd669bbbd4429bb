//! Carries out a control request, on the control thread.

use std::collections::BTreeMap;
use std::error::Error;

use serde_json::{Value, json};
use sheath_control::Cmts;
use sheath_control::channels::Edit;
use sheath_control::status::{DomainStatus, ModemStatus};
use sheath_dataplane::classifier::Rules;
use sheath_dataplane::{Direction, Stage, Totals};
use sheath_wire::GroupId;

use super::Request;
use crate::config::filter::Filter;
use crate::core::Core;
use crate::diagnosis::diagnose;
use crate::files::to_pem;
use crate::port_health::PortHealth;

const MAX_REFUSED: usize = 100;

/// Turns readings into JSON, on the client's thread, so that a long list does not hold up key replies.
pub(crate) type Render = Box<dyn FnOnce() -> Value + Send>;
pub(crate) type Refusal = Box<dyn Error + Send + Sync>;

/// As [`handle`], but a change is in force in the workers when it returns.
pub(crate) fn carry_out(core: &mut Core, request: Request) -> Result<Option<Render>, Refusal> {
    let render = handle(core, request)?;
    if render.is_none() {
        core.wait_for_workers();
    }
    Ok(render)
}

/// Returns `None` for a change.
pub(crate) fn handle(core: &mut Core, request: Request) -> Result<Option<Render>, Refusal> {
    let cmts = &mut core.manager.cmts;
    match request {
        Request::Modems => {
            let (totals, modems) = (cmts.state_totals(), cmts.modems().collect::<Vec<_>>());
            return later(Box::new(move || json!({ "totals": totals, "modems": modems })));
        }
        Request::Modem { mac } => {
            let modem = cmts.modem(mac)?;
            let domain = cmts.domains().find(|domain| domain.if_index == modem.if_index);
            let mut answer = json!(modem);
            answer["addresses"] = addresses(&modem).collect();
            if let Some(refusal) = answer["host_refusal"].as_object_mut() {
                refusal.insert("holder".into(), json!(modem.refusal_holder));
            }
            answer["diagnosis"] = match domain.as_ref().and_then(port_without_link) {
                Some(port) => format!(
                    "It passes no subscriber traffic, because the link of its domain's {port} port is down."
                ),
                None => diagnose(&modem, domain.is_some_and(|domain| domain.next_hop.is_some())),
            }
            .into();
            return now(answer);
        }
        Request::States => return now(json!({ "totals": cmts.state_totals() })),
        Request::Trace { .. } | Request::Capture { .. } | Request::Read | Request::Events { .. } => {
            return Err("it belongs to a connection".into());
        }
        Request::Cluster | Request::Switchover { .. } => {
            return Err("this daemon is in no cluster, since its configuration has no [cluster] table".into());
        }
        Request::Keys => {
            let associations: Vec<_> = cmts.associations().collect();
            return later(Box::new(move || json!({ "associations": associations })));
        }
        Request::Filters => return later(filters(cmts)),
        Request::Cpe => {
            let modems: Vec<_> = cmts
                .modems()
                .filter(|modem| !modem.addresses.is_empty() || !modem.reserved.is_empty())
                .collect();
            return later(Box::new(move || {
                let reserved: Vec<_> = modems.iter().flat_map(reserved).collect();
                json!({ "addresses": modems.iter().flat_map(addresses).collect::<Vec<_>>(), "reserved": reserved })
            }));
        }
        Request::Certs => {
            let provisioned: Vec<_> = cmts
                .trust()
                .provisioned()
                .map(|(mac, trusted)| json!({ "mac": mac, "trusted": trusted }))
                .collect();
            let refused: Value = cmts
                .refused_certificates()
                .map(|(mac, reason)| json!({ "mac": mac, "reason": reason }))
                .take(MAX_REFUSED)
                .collect();
            let (authorities, warnings) = (authorities(cmts), cmts.expiry_warnings());
            return now(
                json!({ "authorities": authorities, "provisioned": provisioned, "hot_list": cmts.trust().hot_list(), "refused": refused, "revocation": cmts.revocation(), "warnings": warnings }),
            );
        }
        Request::Errors => {
            return now(
                json!({ "drops": cmts.domains().flat_map(|domain| drops(&domain)).collect::<Vec<_>>() }),
            );
        }
        Request::Channels => return now(json!({ "domains": cmts.service_groups().collect::<Vec<_>>() })),
        Request::Runtime => return now(runtime(core)),
        Request::ModemCertificate { mac } => {
            let der = cmts
                .modem(mac)?
                .history
                .certificate
                .ok_or_else(|| format!("modem {mac} has presented no certificate"))?;
            return now(json!({ "pem": to_pem("CERTIFICATE", &der) }));
        }
        Request::AddModem { domain, modem } => cmts.place_modem(chosen(cmts, domain)?, *modem)?,
        Request::SetChannel { domain, channel } => edit(core, domain, Edit::SetChannel(channel))?,
        Request::RemoveChannel { domain, channel } => edit(core, domain, Edit::RemoveChannel(channel))?,
        Request::AddSession { domain, uepi_id } => edit(core, domain, Edit::AddSession(uepi_id))?,
        Request::RemoveSession { domain, uepi_id } => edit(core, domain, Edit::RemoveSession(uepi_id))?,
        Request::SetMulticastSession { domain, session } => edit(core, domain, Edit::SetMulticast(session))?,
        Request::RemoveMulticastSession { domain, dsid } => edit(core, domain, Edit::RemoveMulticast(dsid))?,
        Request::RemoveModem { mac } => cmts.remove_modem(mac)?,
        Request::ResetAuthorization { mac, reset } => cmts.reset_authorization(mac, reset)?,
        Request::ResetAddresses { mac } => cmts.reset_hosts(mac)?,
        Request::ResetKeys { domain, said } => cmts.reset_teks(chosen(cmts, domain)?, said)?,
        Request::SetMulticastMember { domain, said, mac, allowed } => {
            let if_index = chosen(cmts, domain)?;
            core.manager.set_multicast_member(if_index, said, mac, allowed)?;
        }
        Request::SetFilterGroup { group, rules } => {
            core.manager.set_filter_group(group, &checked_rules(group, &rules)?)?
        }
        Request::SetCaTrust { index, trust } => core.manager.set_ca_trust(index, trust)?,
        Request::DistrustKey { index } => core.manager.distrust_key(index)?,
        Request::SetModemTrust { mac, trusted } => core.manager.set_modem_trust(mac, trusted)?,
        Request::SetHotListed { mac, listed } => core.manager.set_hot_listed(mac, listed)?,
    }
    Ok(None)
}

fn now(value: Value) -> Result<Option<Render>, Refusal> {
    later(Box::new(move || value))
}

fn later(render: Render) -> Result<Option<Render>, Refusal> {
    Ok(Some(render))
}

fn port_without_link(domain: &DomainStatus) -> Option<&'static str> {
    let ports = [("cable", domain.ports.cable_is_up), ("network", domain.ports.network_is_up)];
    ports.into_iter().find_map(|(name, is_up)| (!is_up).then_some(name))
}

fn chosen(cmts: &Cmts, domain: Option<u32>) -> Result<u32, Refusal> {
    match (domain, &cmts.domains().map(|domain| domain.if_index).collect::<Vec<_>>()[..]) {
        (Some(if_index), _) | (None, &[if_index]) => Ok(if_index),
        (None, all) => Err(format!("name one of the domains {all:?}").into()),
    }
}

fn edit(core: &mut Core, domain: Option<u32>, edit: Edit) -> Result<(), Refusal> {
    Ok(core.manager.edit_service_group(chosen(&core.manager.cmts, domain)?, edit)?)
}

fn checked_rules(group: GroupId, filters: &[Filter]) -> Result<Rules, Refusal> {
    let mut rules = Rules::new();
    for filter in filters {
        let index = filter.index.get();
        let rule = filter
            .to_rule(&mut Vec::new())
            .map_err(|(key, cause)| format!("rule {index}: {key}: {cause}"))?;
        if filter.group != group || rules.insert(filter.index, rule).is_some() {
            return Err(format!("rule {index} is repeated, or is not of group {group}").into());
        }
    }
    Ok(rules)
}

fn authorities(cmts: &Cmts) -> Value {
    let rows = cmts.authorities().map(|ca| {
        let mut row = json!(ca);
        row["key_untrusted"] = cmts.trust().authorities()[&ca.index].key_untrusted().into();
        row["twins"] = cmts.trust().twins(ca.index).collect();
        row
    });
    rows.collect()
}

fn filters(cmts: &Cmts) -> Render {
    let rules = cmts
        .filter_groups()
        .iter()
        .flat_map(|(&group, rules)| rules.iter().map(move |(&index, &rule)| (group, index, rule)));
    let rules: Vec<_> =
        rules.map(|(group, index, rule)| (group, index, rule, cmts.matches(group, index))).collect();
    Box::new(move || {
        let rows = rules.iter().map(|(group, index, rule, matches)| {
            let mut row = json!(Filter::from_rule(*group, *index, rule));
            row["matches"] = json!(matches);
            row
        });
        json!({ "rules": rows.collect::<Vec<_>>() })
    })
}

fn addresses(modem: &ModemStatus) -> impl Iterator<Item = Value> {
    modem.addresses.iter().map(|address| {
        let mut row = json!(address);
        (row["if_index"], row["modem"]) = (json!(modem.if_index), json!(modem.mac));
        row["seconds_left"] = json!(modem.seconds_left.get(&address.address));
        row
    })
}

fn reserved(modem: &ModemStatus) -> impl Iterator<Item = Value> {
    modem.reserved.iter().map(
        |net| json!({ "if_index": modem.if_index, "modem": modem.mac, "address": net, "origin": "reserved" }),
    )
}

fn directions(domain: &DomainStatus) -> [(Direction, &Totals); 2] {
    Direction::BOTH.map(|direction| (direction, domain.totals(direction)))
}

fn drops(domain: &DomainStatus) -> Vec<Value> {
    let rows = directions(domain)
        .into_iter()
        .flat_map(|(direction, totals)| totals.drops().map(move |drop| (direction.name(), drop)));
    let row = |(direction, (reason, count)): (_, (sheath_dataplane::DropReason, u64))| json!({ "if_index": domain.if_index, "direction": direction, "reason": reason.name(), "count": count, "meaning": reason.meaning() });
    rows.map(row).collect()
}

fn runtime(core: &Core) -> Value {
    let domain = |(place, domain): (usize, DomainStatus)| {
        let traffic = directions(&domain).map(|(direction, totals)| {
            let drops: u64 = totals.drops().map(|(_, count)| count).sum();
            let cycles: Value =
                Stage::ALL.into_iter().map(|stage| (stage.name(), totals.cycles(stage))).collect();
            let traffic = json!({
                "core": core.health.core_of(place, direction),
                "received": totals.received,
                "frames": totals.frames,
                "bytes": totals.bytes, "relayed": totals.relayed,
                "drops": drops,
                "batches": totals.batches,
                "cycles": cycles,
            });
            (direction.name(), traffic)
        });
        let [network, cable] = core.health.links(place);
        json!({ "if_index": domain.if_index, "next_hop": domain.next_hop, "links": { "network": network, "cable": cable }, "traffic": BTreeMap::from(traffic), "messages": domain.counters })
    };
    json!({
        "version": env!("CARGO_PKG_VERSION"),
        "uptime_seconds": core.origin.elapsed().as_secs(),
        "cycles": dpdk::cycles(),
        "key_state": core.manager.cmts.key_state(),
        "faults": core.health.vitals.waits(),
        "ports": core.health.ports.iter().map(PortHealth::to_json).collect::<Value>(),
        "kernel": core.kernel,
        "worker_cores": core.worker_cores,
        "domains": core.manager.cmts.domains().enumerate().map(domain).collect::<Vec<_>>(),
    })
}
