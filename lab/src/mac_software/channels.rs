//! The domain's channels, and which of them each device gets.

use sheath_control::channels::ServiceGroup;
use sheath_daemon::socket::Request;
use sheath_wire::label::Dsid;

use super::assignment::{Assignment, Flow};
use super::devices::{Device, Devices, Id};

/// The most SIDs that Sheath takes for a modem, less one for each flow that it may yet be given.
const MAX_SIDS: usize = 48;
/// DSIDs are given in blocks of this many, so that a SAID fits in.
const BLOCK: u32 = 1 << 14;

/// Some downstream channels, and some upstream ones.
pub(super) type Ids = [Vec<u8>; 2];

pub(super) struct Channels {
    group: ServiceGroup,
    /// Those that no modem is given.
    pub(super) resting: Ids,
    /// A modem's DSID is this and its SAID, so that MAC software which restarts gives none twice.
    dsids: u32,
}

impl Channels {
    pub(super) fn new(group: ServiceGroup) -> Self {
        let is_free = |block: &u32| group.multicast_dsids().all(|dsid| dsid.get() / BLOCK != *block);
        Self { dsids: (8..64).find(is_free).unwrap_or(1) * BLOCK, group, resting: Ids::default() }
    }

    /// Those in service. Upstream ones are numbered from 1, in the order of their sessions.
    pub(super) fn in_service(&self) -> Ids {
        let downstream = self.group.downstream.iter().map(|channel| channel.channel);
        let mut all = [downstream.collect(), (1..=self.group.upstream.len() as u8).collect::<Vec<_>>()];
        all.iter_mut().zip(&self.resting).for_each(|(all, resting)| all.retain(|id| !resting.contains(id)));
        all
    }

    /// The VLAN ID by which a message at the mac port names its channel. With one channel, none is needed.
    pub(super) fn tag(&self, channel: u8) -> Option<u8> {
        (self.group.downstream.len() > 1).then_some(channel)
    }

    /// The DSID of link-local multicast for a modem with this primary channel.
    pub(super) fn multicast_dsid(&self, channel: u8) -> Option<Dsid> {
        self.group.channel(channel).and_then(|channel| channel.multicast_dsid).or(self.group.multicast_dsid)
    }

    /// The requests that take channels from Sheath, or give them back.
    pub(super) fn requests(
        &self,
        domain: Option<u32>,
        [downstream, upstream]: &Ids,
        add: bool,
    ) -> Vec<Request> {
        let channels = downstream.iter().filter_map(|&id| self.group.channel(id)).map(|&channel| match add {
            true => Request::SetChannel { domain, channel },
            false => Request::RemoveChannel { domain, channel: channel.channel },
        });
        let sessions = (1..).zip(&self.group.upstream).filter(|(id, _)| upstream.contains(id));
        let sessions = sessions.map(|(_, &uepi_id)| match add {
            true => Request::AddSession { domain, uepi_id },
            false => Request::RemoveSession { domain, uepi_id },
        });
        channels.chain(sessions).collect()
    }

    /// As many channels as a device can use, for `flows` of which it keeps the SIDs where it can.
    pub(super) fn assign(&self, devices: &mut Devices, id: Id, flows: &[Flow]) -> Option<Assignment> {
        let (&Device { home, abilities, said, .. }, [downstream, upstream]) =
            (devices.get(id)?, self.in_service());
        let upstream = starting_at(upstream, home.1, abilities.transmit);
        // The same SID on each channel is just as valid, and leaves numbers for more modems.
        let shares = flows.len() * self.group.upstream.len() > MAX_SIDS || devices.is_crowded();
        let mut spread = |old: &Flow| -> Option<Flow> {
            let first = old.first().map(|lane| lane.1).or_else(|| devices.take_number(id))?;
            let sid = |&channel: &u8| match old.iter().find(|lane| lane.0 == channel) {
                Some(&lane) => lane,
                None if channel == home.1 || shares => (channel, first),
                None => (channel, devices.take_number(id).unwrap_or(first)),
            };
            Some(upstream.iter().map(sid).collect())
        };
        let is_bonded = abilities.receive > 1 && self.group.downstream.len() > 1;
        let dsid = said.filter(|_| is_bonded).and_then(|said| Dsid::new(self.dsids + u32::from(said.get())));
        Some(Assignment {
            channels: starting_at(downstream, home.0, dsid.map_or(1, |_| abilities.receive)),
            dsid,
            multicast_dsid: self.multicast_dsid(home.0).filter(|_| abilities.forwards_by_dsid),
            flows: flows.iter().map(&mut spread).collect::<Option<_>>()?,
        })
    }
}

/// `first`, and then those that follow it round the list, up to `count` in all.
fn starting_at(mut channels: Vec<u8>, first: u8, count: usize) -> Vec<u8> {
    match channels.iter().position(|&channel| channel == first) {
        Some(place) => channels.rotate_left(place),
        None => channels.insert(0, first),
    }
    channels.truncate(count.max(1));
    channels
}
