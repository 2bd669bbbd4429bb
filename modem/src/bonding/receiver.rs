//! Which downstream frames a modem takes, by their channel and their DSID.

use std::collections::{BTreeMap, BTreeSet};

use sheath_wire::ranging::CHANNEL;
use sheath_wire::{MacAddr, Sid};

use super::label::Label;
use super::resequencer::Resequencer;
use crate::Millis;

/// The longest resequencing wait time, which is also the default (MULPI C.1.5.4.3.3).
const MAX_WAIT: Millis = 18;
/// As many as its capabilities state.
const MAX_RESEQUENCING_DSIDS: usize = 16;
const MAX_MULTICAST_DSIDS: usize = 16;

/// What a registration response would give a modem, for one that does not boot.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Bonding {
    /// Its downstream channels, the primary one first.
    pub channels: Vec<u8>,
    /// The DSID that it resequences over them.
    pub dsid: Option<u32>,
    /// With these, it has multicast DSID forwarding, and drops all other multicast.
    pub multicast_dsids: Option<Vec<u32>>,
    /// For each upstream flow that is sent in segments, its channels with its SID on each. The first SID names it.
    pub flows: Vec<Vec<(u8, Sid)>>,
}

/// TLV 50.3. What it leaves out is the receive channel set, and the longest wait.
#[derive(Default)]
pub(crate) struct Resequencing {
    pub(crate) channels: Option<Vec<u8>>,
    pub(crate) wait: Option<Millis>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Refusal {
    /// It is on a channel that the modem does not hear, or does not take such a frame from.
    OtherChannel,
    UnknownDsid,
}

/// A frame and whether it was encrypted. A sequenced null packet has none.
pub(crate) type Packet = Option<(Vec<u8>, bool)>;

pub(crate) struct Receiver {
    /// The primary one first. Never empty.
    channels: Vec<u8>,
    pub(crate) forwards_by_dsid: bool,
    multicast: BTreeSet<u32>,
    pub(crate) contexts: BTreeMap<u32, Resequencer<Packet>>,
}

impl Default for Receiver {
    fn default() -> Self {
        Self::new(CHANNEL)
    }
}

impl Receiver {
    pub(crate) fn new(primary: u8) -> Self {
        Self {
            channels: vec![primary],
            forwards_by_dsid: false,
            multicast: BTreeSet::new(),
            contexts: BTreeMap::new(),
        }
    }

    pub(crate) fn channels(&self) -> &[u8] {
        &self.channels
    }

    /// An empty set changes nothing.
    pub(crate) fn tune(&mut self, channels: Vec<u8>) {
        if !channels.is_empty() {
            self.channels = channels;
        }
    }

    /// A DSID that it has already keeps its place in the sequence.
    pub(crate) fn bond(&mut self, bonding: &Bonding) {
        self.tune(bonding.channels.clone());
        self.contexts.retain(|&dsid, _| Some(dsid) == bonding.dsid);
        bonding.dsid.into_iter().for_each(|dsid| self.resequence(dsid, Resequencing::default()));
        self.forwards_by_dsid = bonding.multicast_dsids.is_some();
        self.multicast = bonding.multicast_dsids.iter().flatten().copied().collect();
    }

    pub(crate) fn resequence(&mut self, dsid: u32, Resequencing { channels, wait }: Resequencing) {
        let channels = channels.unwrap_or_else(|| self.channels.clone());
        let has_room = self.contexts.len() < MAX_RESEQUENCING_DSIDS;
        match self.contexts.get_mut(&dsid) {
            Some(context) => (context.channels, context.wait) = (channels, wait.unwrap_or(context.wait)),
            None if has_room => {
                _ = self.contexts.insert(dsid, Resequencer::new(channels, wait.unwrap_or(MAX_WAIT)))
            }
            None => {}
        }
    }

    pub(crate) fn listen(&mut self, dsid: u32) {
        if self.multicast.len() < MAX_MULTICAST_DSIDS {
            self.multicast.insert(dsid);
        }
    }

    pub(crate) fn forget(&mut self, dsid: u32) {
        self.contexts.remove(&dsid);
        self.multicast.remove(&dsid);
    }

    /// Whether it takes a data frame. It asks before it looks for a key.
    pub(crate) fn admit(&self, channel: u8, label: Label, destination: MacAddr) -> Result<(), Refusal> {
        let on = |channels: &[u8]| channels.contains(&channel).then_some(()).ok_or(Refusal::OtherChannel);
        on(&self.channels)?;
        if label.sequence.is_some() {
            return on(&label
                .dsid
                .and_then(|dsid| self.contexts.get(&dsid))
                .ok_or(Refusal::UnknownDsid)?
                .channels);
        }
        if destination.is_group() {
            on(&self.channels[..1])?;
        }
        let is_known = match label.dsid {
            Some(dsid) => self.multicast.contains(&dsid) || self.contexts.contains_key(&dsid),
            None => !destination.is_group() || destination == MacAddr::BROADCAST,
        };
        (is_known || !self.forwards_by_dsid).then_some(()).ok_or(Refusal::UnknownDsid)
    }
}
