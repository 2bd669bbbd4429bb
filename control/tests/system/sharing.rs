//! Sharing the state with another node: what waits for it, and what that node makes of it.

use std::collections::BTreeMap;

use sheath_control::Cmts;
use sheath_control::config::{MulticastRow, PrivacyPolicy};
use sheath_control::provisioning::{Manager, Store};
use sheath_control::sharing::Freshness;
use sheath_wire::bpkm::SaType;
use sheath_wire::settings::Settings;
use sheath_wire::{Said, Suite};

use crate::harness::*;
use crate::restart::lasting_state;

/// How far the cluster's clock is ahead of the lab's.
const EPOCH: u64 = 1 << 40;

/// What etcd would have.
#[derive(Clone, Default)]
struct Shared(BTreeMap<Vec<u8>, Vec<u8>>);

fn managed<T>(lab: &mut Lab, work: impl FnOnce(&mut Manager) -> T) -> T {
    let cmts = std::mem::replace(&mut lab.cmts, lab.setup.cmts(0).0);
    let mut manager = Manager::new(cmts, Store::in_memory().unwrap());
    let result = work(&mut manager);
    lab.cmts = manager.cmts;
    result
}

impl Shared {
    fn begin(lab: &mut Lab) -> Self {
        let (mut shared, origin) = (Self::default(), EPOCH + lab.run.origin);
        managed(lab, |manager| manager.start_sharing(origin));
        while shared.store_batch(lab) {}
        shared
    }

    /// Returns whether there was one.
    fn store_batch(&mut self, lab: &mut Lab) -> bool {
        let Some(batch) = managed(lab, Manager::take_batch) else { return false };
        for entry in batch.entries {
            match entry.value {
                Some(value) => self.0.insert(entry.name, value.to_vec()),
                None => self.0.remove(&entry.name),
            };
        }
        managed(lab, |manager| manager.release(batch.number));
        lab.settle();
        true
    }

    /// Returns how many modems came back.
    fn take_over(&self, lab: &mut Lab, freshness: Freshness, configure: impl FnOnce(&mut Cmts)) -> usize {
        lab.stop_cmts();
        (lab.run.origin, lab.run.number) = (lab.now, lab.run.number + 1);
        configure(&mut lab.cmts);
        let (legacy, origin) =
            (Vec::from_iter(self.0.iter().map(|(name, value)| (&name[..], &value[..]))), EPOCH + lab.now);
        managed(lab, |manager| manager.inherit(&legacy, freshness, origin).unwrap())
    }
}

fn key_replies(lab: &Lab, index: usize) -> u64 {
    let modem = lab.plant.modem(index);
    modem.tek_counters(modem.said()).map_or(0, |counters| counters.replies)
}

#[test]
fn at_every_step_a_modem_knows_only_what_another_node_would_have() {
    for steps in 0..=3 {
        let mut lab = Lab::new(Setup::default());
        let mut shared = Shared::begin(&mut lab);
        lab.power_on(modem(0, &Settings::default()));
        for _ in 0..steps {
            lab.advance(600);
            assert!(!lab.plant.modem(0).is_online() && shared.store_batch(&mut lab));
        }
        assert_eq!(
            lab.plant.modem(0).is_online(),
            steps == 3,
            "registration, authorization and keys each wait"
        );
        assert_eq!(shared.take_over(&mut lab, Freshness::Recent, |_| {}), usize::from(steps > 0));
        lab.advance(30 * SECOND);
        assert!(lab.passes_traffic(0));
        assert_eq!(lab.domain().counters.key_requests, u64::from(steps < 3));
    }
}

#[test]
fn the_state_passes_whole_from_node_to_node() {
    let mut lab = Lab::with_modems(Setup::default(), 3);
    for time in [HOUR, 6 * HOUR, 7 * DAY] {
        lab.advance(time);
        assert!((0..3).all(|index| lab.passes_traffic(index)));
        let (before, shared) = (lasting_state(&lab), Shared::begin(&mut lab));
        assert_eq!(shared.take_over(&mut lab, Freshness::Exact, |_| {}), 3);
        lab.settle();
        assert_eq!((lasting_state(&lab), lab.domain().counters), (before, Default::default()));
    }
}

#[test]
fn a_renewal_waits_only_briefly_and_the_next_node_has_it_fetched_again() {
    let mut lab = Lab::with_modems(Setup::default(), 1);
    assert!(lab.passes_traffic(0));
    let shared = Shared::begin(&mut lab);
    lab.advance(11 * HOUR + HOUR / 2);
    assert_eq!(key_replies(&lab, 0), 3, "it has a key that was never shared");
    shared.take_over(&mut lab, Freshness::Recent, |_| {});
    lab.advance(2 * SECOND);
    assert_eq!((lab.domain().counters.tek_invalids, key_replies(&lab, 0)), (1, 4));
    lab.advance(HOUR);
    assert!(lab.passes_traffic(0));
}

#[test]
fn keys_that_replace_reset_ones_wait_as_long_as_it_takes() {
    let mut lab = Lab::with_modems(Setup::default(), 1);
    let mut shared = Shared::begin(&mut lab);
    lab.cmts.reset_teks(IF_INDEX, sid(1).into()).unwrap();
    // Its frame under the old key draws a TEK Invalid too.
    assert!(lab.up(0, &from_host(host(1), "10.0.0.1", UDP, b"old")).is_err());
    lab.advance(12 * HOUR);
    assert!(lab.domain().counters.key_replies > 1 && key_replies(&lab, 0) == 1);
    while shared.store_batch(&mut lab) {}
    lab.advance(30 * SECOND);
    while shared.store_batch(&mut lab) {}
    assert!(lab.passes_traffic(0));
}

#[test]
fn from_a_doubtful_state_comes_no_key_no_host_and_no_clear_frame() {
    let privacy = PrivacyPolicy { mandatory: false, ..Default::default() };
    let mut lab = Lab::with_modems(Setup { privacy, ..Default::default() }, 1);
    lab.bring_online(modem(1, &Settings { privacy: false, ..Settings::default() }));
    let (said, member) = (Said::new(9000).unwrap(), lab.plant.modem(0).mac());
    let provide = |cmts: &mut Cmts| {
        let groups = "239.0.0.0/8".parse::<ipnet::IpNet>().unwrap().into();
        let row = MulticastRow { groups, said, kind: SaType::Static, suite: Suite::Aes128 };
        cmts.set_multicast_row(IF_INDEX, 1, Some(row)).unwrap();
        cmts.set_multicast_member(IF_INDEX, said, member, true).unwrap();
    };
    provide(&mut lab.cmts);
    lab.settle();
    let addresses = ["10.0.0.1", "10.0.0.2"];
    (0..2).for_each(|index| {
        lab.up(index, &from_host(host(index as u16), addresses[index], UDP, b"hello")).unwrap()
    });
    let newer = |lab: &Lab| lab.cmts.associations().find(|sa| sa.said == said).unwrap().teks[1].sequence;
    let (old, shared) = (newer(&lab), Shared::begin(&mut lab));

    assert_eq!(shared.take_over(&mut lab, Freshness::Doubtful, provide), 1);
    assert!(lab.status(0).auth_keys.is_empty() && lab.cmts.associations().count() == 1);
    assert_eq!(newer(&lab), old.next().next());
    lab.advance(30 * SECOND);
    assert!(!lab.status(0).auth_keys.is_empty(), "it has authorized again without sending a frame");
    assert!(
        (0..2)
            .all(|index| lab.down(&to_host(host(index as u16), addresses[index], UDP, b"private")).is_err())
    );
    let _ = lab.up(0, &from_host(host(0), addresses[0], UDP, b"under its old key"));
    lab.advance(30 * SECOND);
    assert!(lab.passes_traffic(0) && lab.domain().counters.registrations == 0);
}

/// A cluster holds the records of `keys.db`, under these names.
#[test]
fn the_names_of_format_1_stay() {
    let mut lab = Lab::with_modems(Setup::default(), 1);
    let names: Vec<_> = Shared::begin(&mut lab).0.into_keys().collect();
    let modem = b"m\0\0\0\x07\x02\xcb\0\0\0\x01";
    assert_eq!(names, [&modem[..], &[&modem[..], b"c"].concat(), b"r\0\0\0\0\0\0\0\x02"]);
}
