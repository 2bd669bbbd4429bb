//! What MAC software says of channels and sessions, and readings of them.

use serde::{Deserialize, Serialize};
pub use sheath_dataplane::group::{Channel, GroupError, MulticastSession, ServiceGroup};
use sheath_wire::label::Dsid;

/// The channels that a modem receives.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct Downstream {
    /// The primary channel first.
    pub channels: Vec<u8>,
    /// Labels and numbers its unicast frames. More than one channel needs it.
    #[serde(default)]
    pub dsid: Option<Dsid>,
    /// Whether it takes multicast by DSID, and so learns multicast SAs from the MAC software. By default it does if it has a DSID.
    #[serde(default)]
    pub dsid_forwarding: Option<bool>,
}

impl Downstream {
    pub fn new(channels: Vec<u8>, dsid: Option<Dsid>) -> Self {
        Self { channels, dsid, dsid_forwarding: None }
    }
}

/// A change to a running domain's sessions.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Edit {
    /// Adds a downstream channel, or replaces the one with its ID.
    SetChannel(Channel),
    RemoveChannel(u8),
    /// By the ID of an upstream data session.
    AddSession(u32),
    RemoveSession(u32),
    /// Adds a multicast session, or replaces the one with its DSID.
    SetMulticast(MulticastSession),
    RemoveMulticast(Dsid),
}

#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct GroupStatus {
    pub if_index: u32,
    pub downstream: Vec<ChannelStatus>,
    pub upstream: Vec<SessionStatus>,
    pub multicast: Vec<MulticastSession>,
    pub multicast_dsid: Option<Dsid>,
}

#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct ChannelStatus {
    #[serde(flatten)]
    pub channel: Channel,
    /// Those that receive it.
    pub modems: usize,
    /// MAC frames, with their headers.
    pub frames: u64,
    pub bytes: u64,
}

#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct SessionStatus {
    pub uepi_id: u32,
    pub packets: u64,
    pub bytes: u64,
}
