//! A service group as the workers use it.

use std::net::IpAddr;

use crate::group::{MAX_UPSTREAM, ServiceGroup};

/// How many different sets of bonded channels a domain may have.
pub const WHEELS: usize = 4096;
/// Long enough to give a 38 Mb/s channel its share beside two OFDM channels to within 5%.
const MAX_SPOKES: u64 = 1024;

pub struct Routing {
    /// Tells a worker that it has changed. Set as it is published.
    pub(crate) version: u64,
    pub(crate) group: ServiceGroup,
    /// Each upstream session at a place that it keeps for as long as it lasts. 0 marks a free one.
    pub(crate) places: [u32; MAX_UPSTREAM],
    /// Every upstream session on the cable device, in order, with the key of its domain.
    owners: Vec<(u32, u32)>,
    /// The ends of every domain on the device, with its key.
    ends: Vec<([IpAddr; 2], u32)>,
    /// Every downstream session on the device, in order.
    sent: Vec<u32>,
}

impl Routing {
    /// `sharers` are all the domains on the cable device, each with the session ID by which its share was opened.
    pub fn new(group: ServiceGroup, places: [u32; MAX_UPSTREAM], sharers: &[(u32, &ServiceGroup)]) -> Self {
        let mut owners: Vec<_> = sharers
            .iter()
            .flat_map(|&(key, other)| other.upstream.iter().map(move |&id| (id, key)))
            .collect();
        let all = sharers.iter().map(|sharer| sharer.1).chain([&group]);
        let mut sent: Vec<_> =
            all.flat_map(|other| &other.downstream).map(|channel| channel.depi_id).collect();
        owners.sort_unstable();
        sent.sort_unstable();
        Self {
            version: 0,
            places,
            owners,
            ends: sharers.iter().map(|(key, other)| (other.ends, *key)).collect(),
            sent,
            group,
        }
    }

    /// For a pipeline whose control plane has published none.
    pub(crate) fn of(link: &crate::link::Link) -> Self {
        Self::new(
            ServiceGroup::of(link),
            std::array::from_fn(|place| if place == 0 { link.uepi_id } else { 0 }),
            &[],
        )
    }

    #[inline]
    pub(crate) fn owner_of_session(&self, id: u32) -> Option<u32> {
        self.owners.binary_search_by_key(&id, |owner| owner.0).ok().map(|place| self.owners[place].1)
    }

    /// The domain between these two addresses, or else the first that has `local`.
    pub(crate) fn owner_of_address(&self, local: IpAddr, remote: IpAddr) -> Option<u32> {
        self.ends
            .iter()
            .filter(|(ends, _)| ends[0] == local)
            .min_by_key(|(ends, _)| ends[1] != remote)
            .map(|owner| owner.1)
    }

    pub(crate) fn sends(&self, session: u32) -> bool {
        self.sent.binary_search(&session).is_ok()
    }
}

/// The order in which a set of channels take turns. Each has spokes in proportion to its rate, evenly spaced.
pub struct Wheel(pub(crate) Box<[u8]>);

impl Wheel {
    /// Each channel comes with its rate.
    pub fn new(channels: &[(u8, u32)]) -> Self {
        let rates = || channels.iter().map(|channel| u64::from(channel.1.max(1)));
        let gcd = |one, other| {
            std::iter::successors(Some((one, other)), |&(a, b): &(u64, u64)| Some((b, a.checked_rem(b)?)))
                .last()
                .map_or(1, |last| last.0)
        };
        let (total, unit) = (rates().sum::<u64>(), rates().reduce(gcd).unwrap_or(1));
        let len = (total / unit).min(MAX_SPOKES);
        let counts = rates().map(|rate| ((rate * len + total / 2) / total).max(1));
        let mut spokes = Vec::new();
        for (place, (&(channel, _), count)) in (0..).zip(channels.iter().zip(counts)) {
            // Each starts at its own angle, so that equal channels do not all come between the same two of a fast one's.
            let start = (f64::from(place) + 0.5) / channels.len() as f64;
            spokes.extend((0..count).map(|turn| ((turn as f64 + start) / count as f64, channel)));
        }
        spokes.sort_by(|one, other| one.0.total_cmp(&other.0));
        Self(spokes.into_iter().map(|spoke| spoke.1).collect())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn spokes_follow_the_rates() {
        assert_eq!(*Wheel::new(&[(1, 114), (2, 38)]).0, [1, 1, 1, 2]);
        let channels: Vec<_> =
            (1..=32).map(|channel| (channel, 38)).chain([(33, 1900), (34, 1699)]).collect();
        let Wheel(spokes) = Wheel::new(&channels);
        for &(channel, rate) in &channels {
            let share = spokes.iter().filter(|&&spoke| spoke == channel).count() as f64 / spokes.len() as f64;
            assert!((share * 4815.0 / f64::from(rate) - 1.0).abs() < 0.05, "{channel}");
        }
    }
}
