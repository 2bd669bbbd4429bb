//! Each modem's path downstream: its DSID, its place for a sequence number, and the wheel of its channels.

use std::collections::{BTreeMap, HashMap, VecDeque};

use sheath_dataplane::tables::{ModemId, Path, WHEELS, Wheel};
use sheath_wire::label::Dsid;
use sheath_wire::{MacAddr, Sid};

use crate::Error;
use crate::channels::{Downstream, ServiceGroup};
use crate::domain::device::Device;
use crate::services::Services;

pub(in crate::domain) struct Bonding {
    index: usize,
    bonds: HashMap<MacAddr, Bond>,
    dsids: HashMap<Dsid, MacAddr>,
    owners: HashMap<u16, MacAddr>,
    /// Each with how often it has been used. The longest free goes first, so no worker can still have its last owner.
    free_streams: VecDeque<(u16, u16)>,
    /// By their channels, in order.
    wheels: BTreeMap<Vec<u8>, Shared>,
    free_wheels: VecDeque<u16>,
}

struct Bond {
    /// Another epoch is another sequence, even under the same DSID.
    epoch: ModemId,
    dsid: Dsid,
    stream: (u16, u16),
    change_count: bool,
    has_begun: bool,
    channels: Vec<u8>,
}

struct Shared {
    place: u16,
    users: usize,
}

impl Bonding {
    pub(super) fn new(index: usize) -> Self {
        let (bonds, dsids, owners, free_streams, wheels, free_wheels) = Default::default();
        Self { index, bonds, dsids, owners, free_streams, wheels, free_wheels }
    }

    pub(in crate::domain) fn owner_of(&self, dsid: Dsid) -> Option<MacAddr> {
        self.dsids.get(&dsid).copied()
    }

    /// Whether a modem may be given these channels.
    pub(in crate::domain) fn check(
        &self,
        group: &ServiceGroup,
        mac: MacAddr,
        downstream: &Downstream,
    ) -> Result<(), Error> {
        group.check_channels(&downstream.channels)?;
        let has_wheel =
            || self.wheels.len() < WHEELS || self.wheels.contains_key(&sorted(&downstream.channels));
        match (downstream.channels.len(), downstream.dsid) {
            (0, _) => Err(Error::NoUsableChannel(mac)),
            (1, None) => Ok(()),
            (_, None) => Err(Error::NeedsDsid(mac)),
            (_, Some(dsid)) => {
                self.check_dsid(group, mac, dsid)?;
                has_wheel().then_some(()).ok_or(Error::TooManyChannelSets)
            }
        }
    }

    pub(in crate::domain) fn check_dsid(
        &self,
        group: &ServiceGroup,
        mac: MacAddr,
        dsid: Dsid,
    ) -> Result<(), Error> {
        match self.owner_of(dsid).filter(|&owner| owner != mac) {
            Some(owner) => Err(Error::DsidInUse(dsid, owner)),
            None if group.multicast_dsids().any(|taken| taken == dsid) => Err(Error::DsidIsMulticast(dsid)),
            None => Ok(()),
        }
    }

    /// A modem's path, as it stands now.
    pub(in crate::domain) fn path(
        &mut self,
        services: &mut Services,
        group: &ServiceGroup,
        device: &Device,
    ) -> Path {
        let (mac, primary) = (device.mac, Path::single(device.primary_channel(group)));
        let Some((downstream, dsid)) = device.downstream.as_ref().and_then(|own| Some((own, own.dsid?)))
        else {
            self.release(mac);
            return primary;
        };
        let channels = sorted(&downstream.channels);
        let Some(wheel) = self.take_wheel(services, group, &channels) else {
            self.release(mac);
            return primary;
        };
        if self.bonds.get(&mac).is_none_or(|bond| (bond.epoch, bond.dsid) != (device.epoch, dsid)) {
            self.begin(device, dsid, false);
        }
        let Some(bond) = self.bonds.get_mut(&mac) else { return primary };
        let (path, old) = (bond.path(wheel), std::mem::replace(&mut bond.channels, channels));
        self.release_wheel(&old);
        path
    }

    /// Starts a modem's sequence from 0, under a sequence change count.
    pub(in crate::domain) fn begin(&mut self, device: &Device, dsid: Dsid, change_count: bool) {
        self.release(device.mac);
        // Fresh places come first.
        let used = self.bonds.len() + self.free_streams.len();
        let fresh = (used <= Sid::MAX.index()).then_some((used as u16, 0));
        let Some(stream) = fresh.or_else(|| self.free_streams.pop_front()) else { return };
        self.dsids.insert(dsid, device.mac);
        self.owners.insert(stream.0, device.mac);
        self.bonds.insert(
            device.mac,
            Bond { epoch: device.epoch, dsid, stream, change_count, has_begun: false, channels: Vec::new() },
        );
    }

    pub(in crate::domain) fn release(&mut self, mac: MacAddr) {
        let Some(Bond { dsid, stream: (stream, uses), channels, .. }) = self.bonds.remove(&mac) else {
            return;
        };
        if self.owner_of(dsid) == Some(mac) {
            self.dsids.remove(&dsid);
        }
        self.owners.remove(&stream);
        self.free_streams.push_back((stream, uses.wrapping_add(1)));
        self.release_wheel(&channels);
    }

    /// A path's first frame has gone. Returns its modem, whose record has changed.
    pub(in crate::domain) fn note_begun(&mut self, path: Path) -> Option<MacAddr> {
        let mac = *self.owners.get(&path.stream())?;
        self.bonds.get_mut(&mac).filter(|bond| bond.path(0).continues(path))?.has_begun = true;
        Some(mac)
    }

    /// The sequence change count with which a modem would accept a new start from 0 (MULPI 8.2.3). It changes only once the
    /// modem has seen this run's, or two restarts in a row would look like none.
    pub(in crate::domain) fn next_change_count(&self, mac: MacAddr) -> bool {
        self.bonds.get(&mac).is_some_and(|bond| bond.change_count != bond.has_begun)
    }

    /// After a change to the channels or their rates.
    pub(super) fn rebuild_wheels(&self, services: &mut Services, group: &ServiceGroup) {
        self.wheels.iter().for_each(|(channels, wheel)| {
            services.tables.set_wheel(self.index, wheel.place, wheel_of(group, channels))
        });
    }

    fn take_wheel(&mut self, services: &mut Services, group: &ServiceGroup, channels: &[u8]) -> Option<u16> {
        if let Some(wheel) = self.wheels.get_mut(channels) {
            wheel.users += 1;
            return Some(wheel.place);
        }
        let used = self.wheels.len() + self.free_wheels.len();
        let place = (used < WHEELS).then_some(used as u16).or_else(|| self.free_wheels.pop_front())?;
        services.tables.set_wheel(self.index, place, wheel_of(group, channels));
        self.wheels.insert(channels.into(), Shared { place, users: 1 });
        Some(place)
    }

    fn release_wheel(&mut self, channels: &[u8]) {
        let Some(wheel) = self.wheels.get_mut(channels) else { return };
        wheel.users -= 1;
        if wheel.users == 0 {
            self.free_wheels.extend(self.wheels.remove(channels).map(|wheel| wheel.place));
        }
    }
}

impl Bond {
    fn path(&self, wheel: u16) -> Path {
        Path::bonded(self.dsid, self.change_count, self.stream, wheel)
    }
}

fn sorted(channels: &[u8]) -> Vec<u8> {
    let mut channels = channels.to_vec();
    channels.sort_unstable();
    channels
}

fn wheel_of(group: &ServiceGroup, channels: &[u8]) -> Wheel {
    Wheel::new(&channels.iter().filter_map(|&id| Some((id, group.channel(id)?.mbps))).collect::<Vec<_>>())
}
