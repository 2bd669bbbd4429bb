//! What a device can use, and the channels, DSID and SIDs that it is given.

use sheath_control::Placement;
use sheath_control::channels::Downstream;
use sheath_wire::Sid;
use sheath_wire::label::Dsid;

/// An upstream flow's channels, with its SID on each. The first is on the channel that the modem ranged on, and never changes.
pub(super) type Flow = Vec<(u8, Sid)>;

/// From a modem's registration request.
#[derive(Clone, Copy, Default)]
pub(super) struct Abilities {
    /// How many channels it can use at once. 0 if it lacks the mode for several, and so takes no SID clusters.
    pub(super) transmit: usize,
    pub(super) receive: usize,
    pub(super) forwards_by_dsid: bool,
    /// The TLV with the ID of its receive channel profile. DOCSIS 3.1 does without.
    pub(super) profile: Option<[u8; 7]>,
}

#[derive(Clone, Default, PartialEq, Eq)]
pub(super) struct Assignment {
    /// Downstream, the primary one first. Empty if other MAC software placed the modem.
    pub(super) channels: Vec<u8>,
    pub(super) dsid: Option<Dsid>,
    /// That of link-local multicast, if it has DSID forwarding.
    pub(super) multicast_dsid: Option<Dsid>,
    /// The primary one first.
    pub(super) flows: Vec<Flow>,
}

impl Assignment {
    /// The primary SID first, and each only once.
    pub(super) fn sids(&self) -> Vec<Sid> {
        self.flows.iter().flat_map(sids).collect()
    }

    pub(super) fn primary_sid(&self) -> Option<Sid> {
        Some(self.flows.first()?.first()?.1)
    }

    /// What Sheath must have while a modem changes from this to `next`, when it could be using either.
    ///
    /// That is every SID of both, but only the downstream channels that they have in common.
    pub(super) fn on_the_way_to(&self, next: &Self) -> Self {
        let mut both = self.clone();
        both.channels.retain(|channel| next.channels.contains(channel));
        for (flow, next) in both.flows.iter_mut().zip(&next.flows) {
            let new: Flow = next.iter().copied().filter(|lane| !flow.contains(lane)).collect();
            flow.extend(new);
        }
        both
    }

    pub(super) fn describe(&self, placement: &mut Placement) {
        if !self.channels.is_empty() {
            let mut downstream = Downstream::new(self.channels.clone(), self.dsid);
            downstream.dsid_forwarding = Some(self.multicast_dsid.is_some());
            placement.downstream = Some(downstream);
            placement.flows = Some(self.flows.iter().map(sids).filter(|sids| sids.len() > 1).collect());
        }
    }
}

fn sids(flow: &Flow) -> Vec<Sid> {
    let is_new =
        |&(place, lane): &(usize, &(u8, Sid))| flow[..place].iter().all(|earlier| earlier.1 != lane.1);
    flow.iter().enumerate().filter(is_new).map(|(_, lane)| lane.1).collect()
}
