//! A domain's sessions and channels: as configured, and as the MAC software has changed them since.

use serde::{Deserialize, Serialize};
use sheath_dataplane::Direction;
use sheath_dataplane::group::MAX_UPSTREAM;
use sheath_dataplane::tables::Routing;

use crate::channels::{Channel, Edit, GroupError, MulticastSession, ServiceGroup, SessionStatus};
use crate::services::Services;

pub(in crate::domain) struct Sessions {
    index: usize,
    configured: Lists,
    current: ServiceGroup,
    /// Each upstream session at its place in the workers, or 0, with that place's counters when it came.
    places: [(u32, [u64; 2]); MAX_UPSTREAM],
}

/// What can change at run time.
#[derive(Clone, PartialEq, Eq, Serialize, Deserialize)]
struct Lists {
    upstream: Vec<u32>,
    downstream: Vec<Channel>,
    multicast: Vec<MulticastSession>,
}

#[derive(Serialize, Deserialize)]
struct Saved {
    configured: Lists,
    current: Lists,
}

impl Lists {
    fn of(group: &ServiceGroup) -> Self {
        Self {
            upstream: group.upstream.clone(),
            downstream: group.downstream.clone(),
            multicast: group.multicast.clone(),
        }
    }
}

impl Sessions {
    pub(super) fn new(index: usize, group: ServiceGroup, services: &Services) -> Self {
        let mut sessions =
            Self { index, configured: Lists::of(&group), current: group.clone(), places: Default::default() };
        sessions.replace(services, group, true);
        sessions
    }

    pub(in crate::domain) fn group(&self) -> &ServiceGroup {
        &self.current
    }

    /// The group as it would be after a change.
    pub(in crate::domain) fn edited(&self, edit: Edit) -> Result<ServiceGroup, GroupError> {
        let mut group = self.current.clone();
        match edit {
            Edit::SetChannel(new) => put(&mut group.downstream, new, |old| old.channel),
            Edit::RemoveChannel(id) => {
                remove(&mut group.downstream, |old| old.channel == id).ok_or(GroupError::NoSuchChannel(id))?
            }
            Edit::AddSession(id) => group.upstream.push(id),
            Edit::RemoveSession(id) => {
                remove(&mut group.upstream, |&old| old == id).ok_or(GroupError::NoSuchSession(id))?
            }
            Edit::SetMulticast(new) => put(&mut group.multicast, new, |old| old.dsid),
            Edit::RemoveMulticast(dsid) => {
                remove(&mut group.multicast, |old| old.dsid == dsid).ok_or(GroupError::NoSuchDsid(dsid))?
            }
        }
        Ok(group)
    }

    /// Takes a checked group. The workers hear of it at the next [`Self::publish`].
    pub(super) fn replace(&mut self, services: &Services, group: ServiceGroup, is_configured: bool) {
        self.places
            .iter_mut()
            .filter(|place| !group.upstream.contains(&place.0))
            .for_each(|place| place.0 = 0);
        for &id in &group.upstream {
            let is_placed = self.places.iter().any(|place| place.0 == id);
            if let Some((number, place)) =
                (0..).zip(&mut self.places).find(|(_, place)| !is_placed && place.0 == 0)
            {
                *place = (id, services.tables.channel_totals(self.index, Direction::Upstream, number));
            }
        }
        if is_configured {
            self.configured = Lists::of(&group);
        }
        self.current = group;
    }

    /// `sharers` are the domains on the same cable device, each with the session ID by which it took its share.
    pub(in crate::domain) fn publish(&self, services: &mut Services, sharers: &[(u32, &ServiceGroup)]) {
        services.tables.set_routing(
            self.index,
            Routing::new(self.current.clone(), self.places.map(|place| place.0), sharers),
        );
    }

    pub(in crate::domain) fn upstream_statuses(&self, services: &Services) -> Vec<SessionStatus> {
        let status = |&uepi_id: &u32| {
            let (number, (_, before)) = (0..).zip(self.places).find(|(_, place)| place.0 == uepi_id)?;
            let now = services.tables.channel_totals(self.index, Direction::Upstream, number);
            Some(SessionStatus { uepi_id, packets: now[0] - before[0], bytes: now[1] - before[1] })
        };
        self.current.upstream.iter().filter_map(status).collect()
    }

    /// `None` if nothing differs from the configuration.
    pub(in crate::domain) fn to_json(&self) -> Option<String> {
        let saved = Saved { configured: self.configured.clone(), current: Lists::of(&self.current) };
        (saved.configured != saved.current).then(|| serde_json::to_string(&saved).ok())?
    }

    /// The group with the last run's changes, except where the configuration has changed too.
    pub(in crate::domain) fn resumed(&self, json: &str) -> Result<ServiceGroup, serde_json::Error> {
        let (Saved { configured: then, current: saved }, now, mut group) =
            (serde_json::from_str(json)?, &self.configured, self.current.clone());
        group.upstream = merge(&then.upstream, saved.upstream, &now.upstream, |&id| id);
        group.downstream =
            merge(&then.downstream, saved.downstream, &now.downstream, |channel| channel.channel);
        group.multicast = merge(&then.multicast, saved.multicast, &now.multicast, |session| session.dsid);
        Ok(group)
    }
}

fn put<T, K: PartialEq>(list: &mut Vec<T>, new: T, key: impl Fn(&T) -> K) {
    match list.iter_mut().find(|old| key(old) == key(&new)) {
        Some(old) => *old = new,
        None => list.push(new),
    }
}

fn remove<T>(list: &mut Vec<T>, chosen: impl Fn(&T) -> bool) -> Option<()> {
    list.iter().position(chosen).map(|place| _ = list.remove(place))
}

/// Applies to `saved` what has changed in the configuration from `then` to `now`.
fn merge<T: Clone + PartialEq, K: PartialEq>(
    then: &[T],
    mut saved: Vec<T>,
    now: &[T],
    key: impl Fn(&T) -> K,
) -> Vec<T> {
    let has = |list: &[T], item: &T| list.iter().any(|other| key(other) == key(item));
    saved.retain(|item| has(now, item) || !has(then, item));
    now.iter().filter(|item| !then.contains(item)).for_each(|item| put(&mut saved, item.clone(), &key));
    saved
}
