//! How a plant is joined to the CMTS, and what channels it has.

use std::net::IpAddr;

use sheath_wire::MacAddr;
use sheath_wire::l2tp::Session;
use sheath_wire::ranging::CHANNEL;

use crate::Millis;

/// How the plant is joined to the CMTS.
#[derive(Clone, Copy, Debug)]
pub struct Wiring {
    /// The Remote PHY device's address.
    pub mac: MacAddr,
    pub cmts_mac: MacAddr,
    pub downstream: Session,
    pub upstream: Session,
    pub mtu: usize,
}

/// All that a [`Wiring`] says, for any number of channels. Make it from one, which has a channel each way.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Topology {
    /// The Remote PHY device's address.
    pub mac: MacAddr,
    pub cmts_mac: MacAddr,
    /// The source and the destination of downstream packets. Both are of one family.
    pub downstream_ends: [IpAddr; 2],
    pub upstream_ends: [IpAddr; 2],
    pub vlan: Option<u16>,
    pub mtu: usize,
    pub downstream: Vec<Channel>,
    /// Each has a session of its own.
    pub upstream: Vec<Channel>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Channel {
    pub id: u8,
    pub session: u32,
    /// Downstream, what tells it from the other channels of its session.
    pub tag: u8,
    /// Downstream, the OFDM profile that its segments may name beside 0, which every modem receives.
    pub profile: u8,
    /// How long a frame or a burst takes on it. Unequal delays are skew.
    pub delay: Millis,
    /// Whether a booting modem may range on it.
    pub is_primary_capable: bool,
}

impl Channel {
    pub fn new(id: u8, session: u32) -> Self {
        Self { id, session, tag: 0, profile: 0, delay: 0, is_primary_capable: true }
    }

    /// Deals out the primary-capable ones among `channels` in turn.
    pub(crate) fn primary(channels: &[Self], turn: usize) -> u8 {
        let capable = channels.iter().filter(|channel| channel.is_primary_capable);
        capable.clone().nth(turn % capable.count().max(1)).map_or(CHANNEL, |channel| channel.id)
    }
}

impl From<Wiring> for Topology {
    fn from(Wiring { mac, cmts_mac, downstream, upstream, mtu }: Wiring) -> Self {
        let ends = |session: Session| [session.source.into(), session.destination.into()];
        Self {
            mac,
            cmts_mac,
            downstream_ends: ends(downstream),
            upstream_ends: ends(upstream),
            vlan: None,
            mtu,
            downstream: vec![Channel::new(CHANNEL, downstream.id)],
            upstream: vec![Channel::new(CHANNEL, upstream.id)],
        }
    }
}
