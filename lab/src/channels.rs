//! The channels of a lab's domain, as Sheath has them and as the plant has them.

use sheath_control::channels::{Channel, ServiceGroup};
use sheath_control::config::DomainConfig;
use sheath_dataplane::pipeline::Link;
use sheath_modem::{Millis, Topology, Wiring};
use sheath_wire::MacAddr;
use sheath_wire::label::Dsid;

/// The Remote PHY device's address, unless the configuration states one.
pub const PLANT_MAC: MacAddr = MacAddr([2, 0xdd, 0, 0, 0, 1]);
/// The usual difference between the fastest channel and the slowest, in each direction.
pub const SKEW: Millis = 3;

/// 256-QAM in 6 MHz, the same in 8 MHz, and 64-QAM in 6 MHz.
const RATES: [u32; 3] = [38, 50, 27];
const CHANNELS_PER_SESSION: u8 = 4;
/// Between the IDs of one direction's sessions.
const SESSION_STEP: u32 = 0x100;
/// A channel's DSID for link-local multicast is this and its ID.
const MULTICAST_DSIDS: u32 = 0x100;

/// With this many downstream and upstream channels. The first of each has the session of `link`.
pub(crate) fn service_group(link: &Link, (downstream, upstream): (u8, u8)) -> ServiceGroup {
    let channel = |place: u8| {
        let session = link.depi_id + SESSION_STEP * u32::from(place / CHANNELS_PER_SESSION);
        let rate = RATES[usize::from(place) % RATES.len()];
        let mut channel = Channel::new(place + 1, session, place % CHANNELS_PER_SESSION, rate);
        channel.multicast_dsid =
            Dsid::new(MULTICAST_DSIDS + u32::from(channel.channel)).filter(|_| downstream > 1);
        channel
    };
    let mut group = ServiceGroup::of(link);
    group.downstream = (0..downstream).map(channel).collect();
    group.upstream = (0..upstream.into()).map(|place: u32| link.uepi_id + SESSION_STEP * place).collect();
    group
}

/// The far end of a domain's first pseudowire each way.
pub fn wiring(domain: &DomainConfig) -> Wiring {
    let link = domain.link;
    let (downstream, upstream) = (link.downstream_session(), link.upstream_session());
    Wiring {
        mac: domain.remote_mac.unwrap_or(PLANT_MAC),
        cmts_mac: link.mac,
        downstream,
        upstream,
        mtu: link.mtu,
    }
}

/// The far end of all of them. Upstream channels are numbered from 1, in the order of their sessions.
///
/// In each direction, every channel is a millisecond slower than the one before, up to `skew` and then from 0 again.
pub fn topology(domain: &DomainConfig, group: &ServiceGroup, skew: Millis) -> Topology {
    let (mut topology, [local, remote]) = (Topology::from(wiring(domain)), group.ends);
    (topology.downstream_ends, topology.upstream_ends) = ([local, remote], [remote, local]);
    topology.vlan = group.vlan;
    let channel = |place: Millis, id, session| {
        let mut channel = sheath_modem::Channel::new(id, session);
        channel.delay = place % (skew + 1);
        channel
    };
    let downstream = (0..).zip(&group.downstream).map(|(place, own)| {
        let mut channel = channel(place, own.channel, own.depi_id);
        (channel.tag, channel.profile) = (own.tag, own.profile);
        channel
    });
    topology.downstream = downstream.collect();
    topology.upstream =
        (0..).zip(&group.upstream).map(|(place, &id)| channel(place, place as u8 + 1, id)).collect();
    topology
}
