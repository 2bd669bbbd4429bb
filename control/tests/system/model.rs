//! Random histories of leases, moves and restarts, against a plain account of who should have what.

use std::collections::BTreeMap;

use rand::rngs::StdRng;
use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};

use crate::frames::*;
use crate::harness::*;
use crate::verification::verifying;

const MODEMS: usize = 3;
const HOSTS: u16 = 4;
/// Each lease, with a source address that it covers.
const POOL: [(&str, &str); 7] = [
    ("10.0.0.1", "10.0.0.1"),
    ("10.0.0.2", "10.0.0.2"),
    ("10.0.0.3", "10.0.0.3"),
    ("2001:db8::1", "2001:db8::1"),
    ("2001:db8::2", "2001:db8::2"),
    ("2001:db8:1::/56", "2001:db8:1:7::1"),
    ("2001:db8:2::/60", "2001:db8:2:7::1"),
];

struct Reference {
    /// Each host's modem.
    places: Vec<usize>,
    /// Each lease's host, and its end.
    leases: BTreeMap<&'static str, (u16, u64)>,
}

impl Reference {
    fn grant(&mut self, number: u16, net: &'static str, end: u64) {
        self.leases.retain(|old, held| net.contains(':') || old.contains(':') || held.0 != number);
        self.leases.insert(net, (number, end));
    }

    fn check(&mut self, lab: &mut Lab, history: &[String]) {
        self.leases.retain(|_, held| held.1 > lab.now);
        for (net, source) in POOL {
            let owner = self.leases.get(net).map(|held| self.places[usize::from(held.0)]);
            let holders: Vec<_> =
                (0..MODEMS).filter(|&modem| lab.routable(modem).contains(&net.into())).collect();
            assert_eq!(holders, Vec::from_iter(owner), "{net} after {history:#?}");
            for (number, &modem) in (0..).zip(&self.places) {
                assert_eq!(
                    lab.up(modem, &udp(number, source)).is_ok(),
                    owner == Some(modem),
                    "{net} after {history:#?}"
                );
            }
        }
        // Every host is in use.
        (0..)
            .zip(&self.places)
            .for_each(|(number, &modem)| lab.up(modem, &udp(number, &link_local(number))).unwrap());
    }
}

fn step(lab: &mut Lab, reference: &mut Reference, rng: &mut StdRng) -> String {
    let (number, net, seconds) =
        (rng.random_range(0..HOSTS), POOL.choose(rng).unwrap().0, rng.random_range(30..400));
    let (home, end) = (reference.places[usize::from(number)], lab.now + u64::from(seconds) * SECOND);
    let elsewhere = (home + rng.random_range(1..MODEMS)) % MODEMS;
    let holder = reference.leases.get(net).map(|held| (held.0, reference.places[usize::from(held.0)]));
    match (rng.random_range(0..10), holder) {
        (0, Some((number, modem))) => {
            let release = match net.contains(':') {
                true => up_v6(number, &dhcpv6(8, 2, &[(net, 0)])),
                false => Dhcp { ciaddr: octets(net), ..Dhcp::new(RELEASE, host(number)) }.up(net),
            };
            lab.up(modem, &release).unwrap();
            reference.leases.remove(net);
            format!("{net} is released")
        }
        (1, Some((number, _))) => {
            let nak = Dhcp::new(NAK, host(number)).down("255.255.255.255");
            lab.down(&if net.contains(':') { down_v6(number, &dhcpv6(7, 3, &[(net, 0)])) } else { nak })
                .unwrap();
            reference.leases.remove(net);
            format!("{net} is withdrawn")
        }
        (2, _) => {
            lab.advance(11 * SECOND);
            lab.lease(elsewhere, number, net, seconds);
            lab.advance(11 * SECOND);
            reference.places[usize::from(number)] = elsewhere;
            reference.grant(number, net, end + 11 * SECOND);
            format!("host {number} moves to modem {elsewhere}, and gets {net}")
        }
        (3, _) => {
            lab.advance(11 * SECOND);
            lab.lease(elsewhere, number, net, seconds);
            lab.advance(SECOND);
            lab.up(home, &udp(number, &link_local(number))).unwrap();
            lab.advance(30 * SECOND);
            format!("host {number} is imitated behind modem {elsewhere}")
        }
        (4, _) => format!(
            "{} modems are back after a restart",
            lab.restart_cmts(u64::from(seconds / 10) * SECOND, |_| {})
        ),
        (5, _) => {
            lab.restart(home);
            format!("modem {home} reboots")
        }
        (6, _) => {
            lab.advance(u64::from(seconds / 3) * SECOND);
            format!("it is {} ms", lab.now)
        }
        _ => {
            lab.lease(home, number, net, seconds);
            reference.grant(number, net, end);
            format!("host {number} gets {net} until {end}")
        }
    }
}

#[test]
fn no_address_has_two_holders_and_no_live_lease_is_refused() {
    for seed in 0..16 {
        let (mut lab, mut rng, mut history) =
            (verifying(MODEMS, |_| {}), StdRng::seed_from_u64(seed), vec![format!("seed {seed}")]);
        let mut reference = Reference {
            places: (0..HOSTS.into()).map(|number: usize| number % MODEMS).collect(),
            leases: BTreeMap::new(),
        };
        for _ in 0..80 {
            reference.check(&mut lab, &history);
            history.push(step(&mut lab, &mut reference, &mut rng));
        }
    }
}
