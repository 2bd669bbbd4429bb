//! A change to a domain's channels and sessions, which reaches its modems and its multicast SAs.

use std::collections::BTreeMap;

use sheath_dataplane::Direction;
use sheath_wire::Suite;
use sheath_wire::bpkm::SaType;

use super::device::Device;
use super::parts::Parts;
use super::privacy::Privacy;
use crate::Error;
use crate::channels::{ChannelStatus, GroupStatus, ServiceGroup};
use crate::config::{FIRST_SESSION_ROW, MulticastRow};
use crate::records::Subject;
use crate::services::Services;

/// Whether a group could be put in force.
pub(super) fn check(parts: &Parts, group: &ServiceGroup) -> Result<(), Error> {
    group.check()?;
    if let Some((dsid, mac)) =
        group.multicast_dsids().find_map(|dsid| Some((dsid, parts.link.bonding.owner_of(dsid)?)))
    {
        return Err(Error::DsidInUse(dsid, mac));
    }
    let now = parts.link.sessions.group();
    let first = |group: &ServiceGroup| group.downstream.first().map(|first| first.channel);
    // A modem that was given no channel hears only the domain's first.
    let keeps_one = |device: &Device| {
        if device.downstream.is_some() { device.has_a_channel(group) } else { first(group) == first(now) }
    };
    if let Some(modem) =
        parts.roster.modems().find(|modem| modem.device.has_a_channel(now) && !keeps_one(&modem.device))
    {
        return Err(Error::NoUsableChannel(modem.device.mac));
    }
    Privacy::check_multicast_map(&parts.roster, &with_sessions(parts.privacy.multicast_map(), group))
        .map_err(|(_, cause)| cause)
}

/// Puts a checked group in force, but for the workers' routing, which concerns other domains too.
pub(super) fn apply(parts: &mut Parts, services: &mut Services, group: ServiceGroup, is_configured: bool) {
    let (map, has_new_channels) = (
        with_sessions(parts.privacy.multicast_map(), &group),
        group.downstream != parts.link.sessions.group().downstream,
    );
    if map != *parts.privacy.multicast_map() {
        parts.privacy.set_multicast_map(services, &parts.roster, map);
    }
    parts.link.set_group(services, group, is_configured);
    let placed = parts
        .roster
        .modems()
        .map(|modem| &modem.device)
        .filter(|device| has_new_channels && device.downstream.is_some());
    placed.map(|device| device.mac).collect::<Vec<_>>().into_iter().for_each(|mac| parts.touch(mac));
    parts.unsaved().insert(Subject::Sessions);
}

/// The operator's rows of a multicast map, with a row for each group of a session that has an SA.
pub(super) fn with_sessions(
    map: &BTreeMap<u64, MulticastRow>,
    group: &ServiceGroup,
) -> BTreeMap<u64, MulticastRow> {
    let mut all: BTreeMap<_, _> = map.range(..FIRST_SESSION_ROW).map(|(&place, &row)| (place, row)).collect();
    let groups = group.multicast.iter().filter_map(|session| Some((session, session.said?)));
    let groups =
        groups.flat_map(|(session, said)| session.groups.iter().map(move |&net| (net, said, session.suite)));
    for (place, (net, said, suite)) in (FIRST_SESSION_ROW..).zip(groups) {
        let (kind, usual) = all
            .values()
            .find(|row| row.said == said)
            .map_or((SaType::Dynamic, Suite::Aes128), |row| (row.kind, row.suite));
        all.insert(place, MulticastRow { groups: net.into(), said, kind, suite: suite.unwrap_or(usual) });
    }
    all
}

pub(super) fn describe(parts: &Parts, index: usize, services: &Services) -> GroupStatus {
    let (sessions, mut modems) = (&parts.link.sessions, [0; 256]);
    let group = sessions.group();
    for device in parts.roster.modems().map(|modem| &modem.device) {
        let first =
            group.downstream.first().map(|first| first.channel).filter(|_| device.downstream.is_none());
        device
            .downstream
            .iter()
            .flat_map(|own| own.channels.iter().copied())
            .chain(first)
            .for_each(|id| modems[usize::from(id)] += 1);
    }
    let downstream = group.downstream.iter().map(|&channel| {
        let [frames, bytes] = services.tables.channel_totals(index, Direction::Downstream, channel.channel);
        ChannelStatus { channel, modems: modems[usize::from(channel.channel)], frames, bytes }
    });
    GroupStatus {
        if_index: parts.if_index,
        downstream: downstream.collect(),
        upstream: sessions.upstream_statuses(services),
        multicast: group.multicast.clone(),
        multicast_dsid: group.multicast_dsid,
    }
}
