//! A service group: one MAC domain's channels and pseudowires.

use std::net::IpAddr;

use ipnet::IpNet;
use serde::{Deserialize, Serialize};
use sheath_wire::label::Dsid;
use sheath_wire::{Said, Suite, psp};

use crate::link::Link;

pub const MAX_UPSTREAM: usize = 16;
pub const MAX_DOWNSTREAM: usize = 64;
pub const MAX_FRAMES_PER_PACKET: u8 = 32;
const MAX_MULTICAST: usize = 512;
const MAX_GROUPS: usize = 8;
const MAX_MBPS: u32 = 100_000;
const MAX_PROFILE: u8 = 15;
const MAX_DSCP: u8 = 63;

#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct ServiceGroup {
    /// Sheath's address, then the Remote PHY device's. They take the place of those in [`Link`].
    pub ends: [IpAddr; 2],
    pub vlan: Option<u16>,
    /// Domains with the same number share a cable device.
    pub port: Option<u32>,
    /// The session ID of each upstream channel's data.
    pub upstream: Vec<u32>,
    /// A modem that has been given no channel is on the first.
    pub downstream: Vec<Channel>,
    /// The first that matches counts.
    pub multicast: Vec<MulticastSession>,
    /// Labels link-local multicast.
    pub multicast_dsid: Option<Dsid>,
    pub frames_per_packet: u8,
    pub dscp: u8,
    pub management_flow: u8,
    pub management_dscp: u8,
    /// How long upstream segments wait for a missing one.
    pub reorder_ms: u16,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct Channel {
    /// The downstream channel ID, from 1.
    pub channel: u8,
    pub depi_id: u32,
    /// Its number within the session.
    #[serde(default)]
    pub tag: u8,
    #[serde(default = "Channel::usual_rate")]
    pub mbps: u32,
    /// The OFDM profile of its data. Management messages use profile 0, which every modem receives.
    #[serde(default)]
    pub profile: u8,
    /// In place of the domain's.
    #[serde(default)]
    pub multicast_dsid: Option<Dsid>,
}

/// Multicast groups that go out under one DSID, as a copy on each of its channels.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct MulticastSession {
    pub dsid: Dsid,
    pub groups: Vec<IpNet>,
    #[serde(default)]
    pub source: Option<IpAddr>,
    /// Empty for every channel.
    #[serde(default)]
    pub channels: Vec<u8>,
    /// Without it, the multicast map says whether and how the groups are encrypted.
    #[serde(default)]
    pub said: Option<Said>,
    #[serde(default)]
    pub suite: Option<Suite>,
}

/// Why a service group, or a change to one, is refused.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum GroupError {
    #[error("{0} must be from {1} to {2}")]
    Range(&'static str, u32, u32),
    #[error("a domain may have at most {1} {0}")]
    TooMany(&'static str, usize),
    #[error("the two ends of the pseudowires are of different families")]
    Families,
    #[error("there is no downstream channel {0}")]
    NoSuchChannel(u8),
    #[error("downstream channel {0} is given twice")]
    ChannelTwice(u8),
    #[error("there is no upstream session {0}")]
    NoSuchSession(u32),
    #[error("session ID {0} is used twice")]
    SessionTwice(u32),
    #[error("session ID {0} is used twice with tag {1}; the channels of one session need different tags")]
    TagTwice(u32, u8),
    #[error("session ID {0} belongs to another domain on the same cable device")]
    SessionOfAnother(u32),
    #[error("DSID {0} is used twice")]
    DsidTwice(Dsid),
    #[error("there is no multicast session with DSID {0}")]
    NoSuchDsid(Dsid),
    #[error("multicast session {0} needs 1 to 8 multicast prefixes, in the family of its source")]
    Groups(Dsid),
}

impl Channel {
    pub fn new(channel: u8, depi_id: u32, tag: u8, mbps: u32) -> Self {
        Self { channel, depi_id, tag, mbps, profile: 0, multicast_dsid: None }
    }

    /// That of 256-QAM in 6 MHz.
    pub fn usual_rate() -> u32 {
        38
    }
}

impl MulticastSession {
    pub fn new(dsid: Dsid, groups: Vec<IpNet>) -> Self {
        Self { dsid, groups, source: None, channels: Vec::new(), said: None, suite: None }
    }

    pub(crate) fn carries(&self, source: IpAddr, group: IpAddr) -> bool {
        self.source.is_none_or(|own| own == source) && self.groups.iter().any(|net| net.contains(&group))
    }
}

impl ServiceGroup {
    /// One channel each way.
    pub fn of(link: &Link) -> Self {
        Self {
            ends: [link.local_ip.into(), link.remote_ip.into()],
            vlan: None,
            port: None,
            upstream: vec![link.uepi_id],
            downstream: vec![Channel::new(1, link.depi_id, 0, Channel::usual_rate())],
            multicast: Vec::new(),
            multicast_dsid: None,
            frames_per_packet: 1,
            dscp: 0,
            management_flow: 0,
            management_dscp: 0,
            reorder_ms: 20,
        }
    }

    pub fn channel(&self, id: u8) -> Option<&Channel> {
        self.downstream.iter().find(|channel| channel.channel == id)
    }

    /// Every DSID that labels multicast.
    pub fn multicast_dsids(&self) -> impl Iterator<Item = Dsid> {
        self.link_local_dsids().chain(self.multicast.iter().map(|session| session.dsid))
    }

    /// Whether link-local multicast has a DSID on any channel.
    pub fn labels_multicast(&self) -> bool {
        self.link_local_dsids().next().is_some()
    }

    pub fn check(&self) -> Result<(), GroupError> {
        within("frames_per_packet", self.frames_per_packet.into(), 1, MAX_FRAMES_PER_PACKET.into())?;
        within("dscp", self.dscp.into(), 0, MAX_DSCP.into())?;
        within("management_dscp", self.management_dscp.into(), 0, MAX_DSCP.into())?;
        within("management_flow", self.management_flow.into(), 0, psp::FLOWS as u32 - 1)?;
        require(self.ends[0].is_ipv4() == self.ends[1].is_ipv4(), GroupError::Families)?;
        require(self.upstream.len() <= MAX_UPSTREAM, GroupError::TooMany("upstream sessions", MAX_UPSTREAM))?;
        require(
            self.downstream.len() <= MAX_DOWNSTREAM,
            GroupError::TooMany("downstream channels", MAX_DOWNSTREAM),
        )?;
        require(
            self.multicast.len() <= MAX_MULTICAST,
            GroupError::TooMany("multicast sessions", MAX_MULTICAST),
        )?;
        for (place, &id) in self.upstream.iter().enumerate() {
            within("uepi_id", id, 1, u32::MAX)?;
            require(!self.upstream[..place].contains(&id), GroupError::SessionTwice(id))?;
        }
        for (place, &Channel { channel, depi_id, tag, mbps, profile, .. }) in
            self.downstream.iter().enumerate()
        {
            within("channel", channel.into(), 1, u8::MAX.into())?;
            within("depi_id", depi_id, 1, u32::MAX)?;
            within("mbps", mbps, 1, MAX_MBPS)?;
            within("profile", profile.into(), 0, MAX_PROFILE.into())?;
            self.downstream[..place].iter().try_for_each(|other| {
                require(other.channel != channel, GroupError::ChannelTwice(channel))?;
                require((other.depi_id, other.tag) != (depi_id, tag), GroupError::TagTwice(depi_id, tag))
            })?;
        }
        self.multicast
            .iter()
            .enumerate()
            .try_for_each(|(place, session)| self.check_session(session, &self.multicast[..place]))
    }

    /// Whether it can share a cable device with another domain's.
    pub fn check_beside(&self, other: &Self) -> Result<(), GroupError> {
        let sent =
            self.downstream.iter().map(|channel| channel.depi_id).filter(|_| self.ends[1] == other.ends[1]);
        let sent = sent.filter(|&id| other.downstream.iter().any(|channel| channel.depi_id == id));
        let mut clashes = self.upstream.iter().copied().filter(|id| other.upstream.contains(id)).chain(sent);
        clashes
            .next()
            .filter(|_| self.port.is_some() && self.port == other.port)
            .map_or(Ok(()), |id| Err(GroupError::SessionOfAnother(id)))
    }

    fn check_session(
        &self,
        session: &MulticastSession,
        earlier: &[MulticastSession],
    ) -> Result<(), GroupError> {
        let is_sound = |net: &IpNet| {
            net.network().is_multicast()
                && net.broadcast().is_multicast()
                && session.source.is_none_or(|source| source.is_ipv4() == net.addr().is_ipv4())
        };
        require(
            (1..=MAX_GROUPS).contains(&session.groups.len()) && session.groups.iter().all(is_sound),
            GroupError::Groups(session.dsid),
        )?;
        let mut taken = self.link_local_dsids().chain(earlier.iter().map(|other| other.dsid));
        require(taken.all(|dsid| dsid != session.dsid), GroupError::DsidTwice(session.dsid))?;
        self.check_channels(&session.channels)
    }

    /// Whether a list names only channels that exist, each once.
    pub fn check_channels(&self, channels: &[u8]) -> Result<(), GroupError> {
        channels.iter().enumerate().try_for_each(|(place, &id)| {
            require(self.channel(id).is_some(), GroupError::NoSuchChannel(id))?;
            require(!channels[..place].contains(&id), GroupError::ChannelTwice(id))
        })
    }

    fn link_local_dsids(&self) -> impl Iterator<Item = Dsid> {
        self.downstream.iter().filter_map(|channel| channel.multicast_dsid).chain(self.multicast_dsid)
    }
}

fn require(holds: bool, otherwise: GroupError) -> Result<(), GroupError> {
    holds.then_some(()).ok_or(otherwise)
}

fn within(name: &'static str, value: u32, least: u32, most: u32) -> Result<(), GroupError> {
    require((least..=most).contains(&value), GroupError::Range(name, least, most))
}
