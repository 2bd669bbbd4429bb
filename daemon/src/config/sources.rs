//! The keys of `[submgt]` that concern source addresses and DHCP.

use std::net::IpAddr;

use ipnet::IpNet;
use sheath_control::sources::{QueryServer, SourcePolicy};
use sheath_wire::packet::is_host_address;
use sheath_wire::reservation::Reservation;

use super::schema::{LeaseQuery, Submgt};
use super::source::Source;
use crate::failure::Failure;

const MAX_SERVERS: usize = 64;
const MAX_QUERY_SERVERS: usize = 8;

pub(super) fn resolve(
    source: &Source,
    table: &Submgt,
    warnings: &mut Vec<String>,
) -> Result<SourcePolicy, Failure> {
    let mut policy = SourcePolicy::default();
    policy.rules.verify = table.verify_source;
    policy.rules.dhcp_servers = prefixes(source, "submgt.dhcp_servers", &table.dhcp_servers, MAX_SERVERS)?;
    let rate = source.optional("submgt.resolution_rate", table.resolution_rate, 0..=1_000_000)?;
    policy.rules.resolution_rate = rate.filter(|&rate| rate > 0);
    policy.move_after =
        source.optional("submgt.move_after", table.move_after, 1..=86_400)?.unwrap_or(policy.move_after);
    for (name, listed) in &table.source_groups {
        let key = format!("submgt.source_groups.{name}");
        source.require(Reservation::is_group_name(name), &key, "a name has 1 to 16 ASCII characters")?;
        policy.groups.insert(name.clone(), prefixes(source, &key, listed, Reservation::MAX_PREFIXES)?);
    }
    if let Some(query) = &table.lease_query {
        policy.query_servers = query_servers(source, query)?;
        policy.query_rate =
            source.optional("submgt.lease_query.rate", query.rate, 1..=10_000)?.unwrap_or(policy.query_rate);
    }
    match (table.verify_source, table.lease_query.is_some()) {
        (true, false) => warnings.push(source.say(
            "submgt.verify_source",
            "without [submgt.lease_query], a cold start cuts each host off until it renews its lease",
        )),
        (false, true) => {
            warnings.push(source.say("submgt.lease_query", "it has no effect while verify_source is off"))
        }
        _ => {}
    }
    Ok(policy)
}

/// A bare address stands for itself alone.
fn prefixes(source: &Source, key: &str, listed: &[String], most: usize) -> Result<Vec<IpNet>, Failure> {
    source.require(listed.len() <= most, key, &format!("it may have at most {most} entries"))?;
    let parse = |text: &String| match text
        .parse::<IpNet>()
        .or_else(|_| text.parse::<IpAddr>().map(IpNet::from))
    {
        Ok(net) if net == net.trunc() => Ok(net),
        Ok(net) => Err(source
            .mistake(key, format!("{net} has bits set beyond its length; the prefix is {}", net.trunc()))),
        Err(_) => Err(source.mistake(key, format!("{text:?} is not an address or a prefix"))),
    };
    listed.iter().map(parse).collect()
}

fn query_servers(source: &Source, table: &LeaseQuery) -> Result<Vec<QueryServer>, Failure> {
    let [servers, sources] = ["submgt.lease_query.servers", "submgt.lease_query.sources"];
    source.require(
        (1..=MAX_QUERY_SERVERS).contains(&table.servers.len()),
        servers,
        "it needs 1 to 8 addresses",
    )?;
    for (key, addresses) in [(servers, &table.servers), (sources, &table.sources)] {
        if let Some(wrong) =
            addresses.iter().find(|address| !address.is_loopback() && !is_host_address(**address))
        {
            return Err(source.mistake(key, format!("{wrong} is not the address of one machine")));
        }
    }
    let pair = |&server: &IpAddr| {
        let mut own = table.sources.iter().filter(|own| own.is_ipv4() == server.is_ipv4());
        match (own.next(), own.next()) {
            (Some(&own), None) => Ok(QueryServer { server, source: own }),
            _ => Err(source.mistake(
                sources,
                format!("it needs exactly one address of this machine in the family of {server}"),
            )),
        }
    };
    table.servers.iter().map(pair).collect()
}
