//! The devices that have ranged, and the numbers that they hold. SIDs and SAIDs come from one pool.

use std::collections::{BTreeMap, BTreeSet, HashMap};

use serde_json::Value;
use sheath_wire::registration::Request;
use sheath_wire::{MacAddr, Said, Sid};

use super::assignment::{Abilities, Assignment};

/// With this many numbers in use, a flow gets one SID for all its channels.
const CROWD: usize = 2048;

/// Several devices may have one MAC address: a modem, the same after a restart, and clones.
pub(super) type Id = u64;

#[derive(Clone, Default)]
pub(super) struct Device {
    pub(super) mac: MacAddr,
    /// As Sheath has it.
    pub(super) assigned: Assignment,
    /// What its REG-RSP gave it, until it has acknowledged that.
    pub(super) promised: Option<Assignment>,
    /// The downstream and the upstream channel that it ranged on.
    pub(super) home: (u8, u8),
    /// `None` before DOCSIS 3.0, where it is the primary SID.
    pub(super) said: Option<Said>,
    pub(super) abilities: Abilities,
    /// Kept until its REG-ACK.
    temporary: Option<Sid>,
    /// All that it has taken from the pool.
    numbers: Vec<Sid>,
    /// The parts of its registration so far.
    parts: Vec<Vec<u8>>,
}

impl Device {
    /// From one of Sheath's events or rows.
    fn listed(row: &Value) -> Option<Self> {
        let said = serde_json::from_value::<Said>(row["said"].clone()).ok();
        let sids: Vec<Sid> = serde_json::from_value(row["sids"].clone()).ok()?;
        let (mac, primary) = (row["mac"].as_str()?.parse().ok()?, *sids.first()?);
        let flows = sids.into_iter().map(|sid| vec![(0, sid)]).collect();
        let assigned = Assignment { flows, ..Assignment::default() };
        Some(Self { mac, said: said.filter(|&said| said != primary.into()), assigned, ..Self::default() })
    }

    pub(super) fn is_registered(&self) -> bool {
        self.temporary.is_none()
    }

    fn in_use(&self) -> impl Iterator<Item = Sid> {
        self.assigned.sids().into_iter().chain(self.temporary).chain(self.said.map(Sid::from))
    }
}

#[derive(Default)]
pub(super) struct Devices {
    all: BTreeMap<Id, Device>,
    owners: HashMap<Sid, Id>,
    multicast: BTreeSet<Said>,
    last_id: Id,
    /// Numbers are given in turn, so that a freed one rests.
    last_number: u16,
}

impl Devices {
    pub(super) fn get(&self, id: Id) -> Option<&Device> {
        self.all.get(&id)
    }

    pub(super) fn get_mut(&mut self, id: Id) -> Option<&mut Device> {
        self.all.get_mut(&id)
    }

    pub(super) fn ids(&self) -> Vec<Id> {
        self.all.keys().copied().collect()
    }

    pub(super) fn is_crowded(&self) -> bool {
        self.owners.len() >= CROWD
    }

    /// The device that one of Sheath's events or rows is about.
    pub(super) fn find(&self, row: &Value) -> Option<Id> {
        let Device { mac, assigned, .. } = Device::listed(row)?;
        let sid = assigned.primary_sid()?;
        let is_it = |own: &Device| own.mac == mac && own.assigned.sids().contains(&sid);
        self.owners.get(&sid).copied().filter(|id| self.all.get(id).is_some_and(is_it))
    }

    /// A new device and its temporary SID. `None` if the numbers have run out.
    pub(super) fn add(&mut self, mac: MacAddr, home: (u8, u8), needs_said: bool) -> Option<(Id, Sid)> {
        let id = self.insert(Device { mac, home, ..Device::default() });
        let (temporary, said) = (self.take_number(id), needs_said.then(|| self.take_number(id)));
        let Some(sid) = temporary.filter(|_| said != Some(None)) else {
            self.free_unused(id);
            return None;
        };
        let device = self.all.get_mut(&id)?;
        (device.temporary, device.said) = (temporary, said.flatten().map(Said::from));
        Some((id, sid))
    }

    pub(super) fn take_number(&mut self, id: Id) -> Option<Sid> {
        let in_turn =
            (self.last_number + 1..=Sid::MAX.get()).chain(1..=self.last_number).filter_map(Sid::new);
        let number = in_turn
            .filter(|number| number.is_unicast() && !self.multicast.contains(&(*number).into()))
            .find(|number| !self.owners.contains_key(number))?;
        self.all.get_mut(&id)?.numbers.push(number);
        self.owners.insert(number, id);
        self.last_number = number.get();
        Some(number)
    }

    /// Returns the TLVs of a registration once it is whole. Sheath passes on its parts together and in order.
    pub(super) fn collect(&mut self, mac: MacAddr, request: &Request<'_>) -> Option<(Id, Vec<u8>)> {
        let sid = Sid::new(request.sid)?;
        let id = *self.owners.get(&sid)?;
        let device =
            self.all.get_mut(&id).filter(|device| device.mac == mac && device.temporary == Some(sid))?;
        let (number, count) = request.part.map_or((1, 1), |part| (part.number, part.count));
        device.parts.truncate(usize::from(number) - 1);
        device.parts.push(request.tlvs.to_vec());
        (device.parts.len() == usize::from(count)).then(|| (id, std::mem::take(&mut device.parts).concat()))
    }

    pub(super) fn finish_registration(&mut self, id: Id) -> Option<()> {
        self.all.get_mut(&id)?.temporary = None;
        self.free_unused(id)
    }

    pub(super) fn remove(&mut self, id: Id) -> Option<()> {
        self.all.get_mut(&id)?.assigned.flows.clear();
        self.free_unused(id)
    }

    /// Returns a device's spare numbers to the pool. One that Sheath does not have is forgotten.
    pub(super) fn free_unused(&mut self, id: Id) -> Option<()> {
        let device = self.all.get_mut(&id)?;
        let in_use: Vec<Sid> = device.in_use().filter(|_| !device.assigned.flows.is_empty()).collect();
        for number in device.numbers.extract_if(.., |number| !in_use.contains(number)) {
            self.owners.remove(&number);
        }
        in_use.is_empty().then(|| _ = self.all.remove(&id))
    }

    /// Keeps the devices that Sheath lists as modems or as their claims, and adopts the modems that are new here.
    pub(super) fn reconcile(&mut self, modems: &[Value], multicast: impl Iterator<Item = Said>) {
        let listed = modems.iter().flat_map(|row| [&row["sids"], &row["claims"]]).filter_map(Value::as_array);
        let listed: BTreeSet<u64> = listed.flatten().filter_map(Value::as_u64).collect();
        self.all
            .retain(|_, device| device.assigned.sids().iter().any(|sid| listed.contains(&sid.get().into())));
        self.owners.retain(|_, id| self.all.contains_key(id));
        for mut device in modems.iter().filter_map(Device::listed) {
            if device.assigned.primary_sid().is_some_and(|sid| !self.owners.contains_key(&sid)) {
                device.numbers = device.in_use().collect();
                self.insert(device);
            }
        }
        self.multicast = multicast.collect();
    }

    fn insert(&mut self, device: Device) -> Id {
        self.last_id += 1;
        self.owners.extend(device.numbers.iter().map(|&number| (number, self.last_id)));
        self.all.insert(self.last_id, device);
        self.last_id
    }
}
