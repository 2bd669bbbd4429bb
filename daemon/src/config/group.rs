//! A domain's channels and sessions, from its `cable` table.

use std::net::{IpAddr, Ipv4Addr};

use sheath_dataplane::group::{Channel, GroupError, MAX_FRAMES_PER_PACKET, MulticastSession, ServiceGroup};
use sheath_dataplane::pipeline::Link;
use sheath_wire::packet::is_host_address;

use super::schema::{self, Domain, SessionIds};
use super::source::Source;
use crate::failure::Failure;

const DEFAULT_MTU: usize = 1500;

/// The link has the first session each way. Over IPv6, its addresses are zero.
pub(super) fn resolve(
    source: &Source,
    key: &impl Fn(&str) -> String,
    table: &Domain,
) -> Result<(Link, ServiceGroup), Failure> {
    let (cable, cable_key) = (&table.cable, |name: &str| key(&format!("cable.{name}")));
    let ends = [cable.local_ip, cable.remote_ip];
    for (name, ip) in ["local_ip", "remote_ip"].into_iter().zip(ends) {
        source.require(is_host_address(ip), &cable_key(name), "it must be a unicast address")?;
    }
    source.require(ends[0] != ends[1], &cable_key("remote_ip"), "it must differ from local_ip")?;
    let ids = match &cable.uepi_id {
        SessionIds::One(id) => std::slice::from_ref(id),
        SessionIds::Several(ids) => ids,
    };
    let upstream: Vec<u32> = ids
        .iter()
        .map(|&id| source.ranged(&cable_key("uepi_id"), id, 1..=u32::MAX))
        .collect::<Result<_, _>>()?;
    let listed =
        |(place, entry)| channel(source, &|name| cable_key(&format!("downstream[{place}].{name}")), entry);
    let downstream: Vec<Channel> = match (cable.depi_id, &cable.downstream) {
        (Some(id), None) => vec![Channel::new(
            1,
            source.ranged(&cable_key("depi_id"), id, 1..=u32::MAX)?,
            0,
            Channel::usual_rate(),
        )],
        (None, Some(channels)) => channels.iter().enumerate().map(listed).collect::<Result<_, _>>()?,
        _ => {
            return Err(source.mistake(
                &cable_key("depi_id"),
                "give either `depi_id` or [[domain.cable.downstream]] tables",
            ));
        }
    };
    let [local_ip, remote_ip] =
        ends.map(|end| if let IpAddr::V4(end) = end { end } else { Ipv4Addr::UNSPECIFIED });
    let least_mtu = if ends[0].is_ipv4() { 576 } else { 1280 };
    let link = Link {
        mac: table.mac,
        local_ip,
        remote_ip,
        depi_id: downstream.first().map_or(0, |first| first.depi_id),
        uepi_id: upstream.first().copied().unwrap_or(0),
        mtu: source.optional(&cable_key("mtu"), cable.mtu, least_mtu..=9216)?.unwrap_or(DEFAULT_MTU),
    };
    let mut group = ServiceGroup::of(&link);
    let small = |name, value, range, usual: u8| {
        Ok::<_, Failure>(source.optional(&cable_key(name), value, range)?.unwrap_or(usual))
    };
    group.frames_per_packet = small(
        "frames_per_packet",
        cable.frames_per_packet,
        1..=MAX_FRAMES_PER_PACKET,
        group.frames_per_packet,
    )?;
    group.dscp = small("dscp", cable.dscp, 0..=63, group.dscp)?;
    group.management_dscp = small("management_dscp", cable.management_dscp, 0..=63, group.dscp)?;
    group.management_flow = small("management_flow", cable.management_flow, 0..=7, group.management_flow)?;
    source.require(
group.management_flow != 0 || group.management_dscp == group.dscp,
&cable_key("management_dscp"),
"it needs a management_flow, since the network could reorder one flow's packets if their DSCPs differed",
)?;
    group.reorder_ms =
        source.optional(&cable_key("reorder_ms"), cable.reorder_ms, 0..=1000)?.unwrap_or(group.reorder_ms);
    group.vlan = source.optional(&cable_key("vlan"), cable.vlan, 1..=4094)?;
    (group.ends, group.upstream, group.downstream, group.multicast_dsid) =
        (ends, upstream, downstream, table.multicast_dsid);
    group.check().map_err(|cause| source.mistake(&cable_key(key_at_fault(&cause)), cause))?;

    for (place, entry) in table.multicast.iter().enumerate() {
        let key = key(&format!("multicast[{place}]"));
        source.require(
            entry.dsid.is_some() || entry.channels.is_empty(),
            &key,
            "channels needs a dsid beside it",
        )?;
        if let Some(dsid) = entry.dsid {
            let mut session = MulticastSession::new(dsid, entry.groups.clone());
            // A reload can remove the map's row but not the session, which must not then go in the clear.
            (session.channels, session.said) = (entry.channels.clone(), Some(entry.said));
            group.multicast.push(session);
            group.check().map_err(|cause| source.mistake(&key, cause))?;
        }
    }
    Ok((link, group))
}

fn channel(
    source: &Source,
    key: &dyn Fn(&str) -> String,
    entry: &schema::Channel,
) -> Result<Channel, Failure> {
    let mbps = source.optional(&key("mbps"), entry.mbps.map(|mbps| mbps.round() as i64), 1..=100_000)?;
    let mut channel = Channel::new(
        source.ranged(&key("channel"), entry.channel, 1..=u8::MAX)?,
        source.ranged(&key("depi_id"), entry.depi_id, 1..=u32::MAX)?,
        source.optional(&key("tag"), entry.tag, 0..=u8::MAX)?.unwrap_or(0),
        mbps.unwrap_or(Channel::usual_rate()),
    );
    (channel.profile, channel.multicast_dsid) =
        (source.optional(&key("profile"), entry.profile, 0..=15)?.unwrap_or(0), entry.multicast_dsid);
    Ok(channel)
}

fn key_at_fault(cause: &GroupError) -> &'static str {
    match cause {
        GroupError::Families => "remote_ip",
        GroupError::SessionTwice(_) | GroupError::TooMany("upstream sessions", _) => "uepi_id",
        _ => "downstream",
    }
}
