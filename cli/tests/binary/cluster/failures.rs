//! Each failure under traffic, while a manager keeps making changes.

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::time::{Duration, Instant};

use rand::rngs::SmallRng;
use rand::seq::{IndexedRandom, SliceRandom};
use rand::{RngExt, SeedableRng};

use super::rig::*;
use crate::support::*;

#[derive(Clone, Copy, Debug, PartialEq)]
enum Failure {
    Kill,
    KillTwice,
    Stop,
    Switchover,
    CutOff,
    Freeze,
    FreezeAndCutOff,
    KillEtcdLeader,
    LoseEtcd,
}

use Failure::*;

const ALL: [Failure; 9] =
    [Kill, KillTwice, Stop, Switchover, CutOff, Freeze, FreezeAndCutOff, KillEtcdLeader, LoseEtcd];
/// A busy test machine may take seconds longer over a takeover than a line card.
const PATIENT: &str = "hold_seconds = 12\n";

impl Rig {
    /// Returns once another node than `old` is active.
    fn await_successor(&self, old: usize) -> usize {
        let is_active = |&node: &usize| node != old && self.nodes[node].status()["role"] == "active";
        let mut found = None;
        eventually("another node is active", || {
            found = (0..self.nodes.len()).find(is_active);
            found.is_some()
        });
        found.unwrap()
    }

    fn frames_from(&self, node: usize) -> u64 {
        let port = |switch| self.plant.run(&format!("ip -json -stats link show {switch}-n{node}")).json();
        ["nsi", "rf"].map(|switch| port(switch)[0]["stats64"]["rx"]["packets"].as_u64().unwrap()).iter().sum()
    }

    fn suffer(&mut self, failure: Failure, active: usize) {
        match failure {
            Kill | KillTwice | Stop => {
                let ended = self.nodes[active].daemon.take().unwrap().signal(if failure == Stop {
                    "TERM"
                } else {
                    "KILL"
                });
                assert_eq!(ended.status, (failure == Stop).then_some(0));
                let second = self.await_successor(active);
                if failure == KillTwice {
                    self.nodes[second].daemon = None;
                    self.await_successor(second);
                }
                let dead = self.nodes.iter_mut().filter(|node| node.daemon.is_none());
                dead.for_each(|node| assert!(node.start().starts_with("standby")));
            }
            Switchover => {
                let next = (active + 1) % self.nodes.len();
                let said =
                    self.nodes[active].place.run(&format!("sheath cluster switchover --to n{next}")).ok();
                assert_eq!((said, self.await_successor(active)), (format!("n{next} is active\n"), next));
            }
            CutOff => {
                self.connect(active, false);
                self.await_successor(active);
                self.nodes[active].await_role("standby");
                assert!(self.nodes[active].times_logged("the cable port has heard the node of term") > 0);
                self.connect(active, true);
            }
            Freeze | FreezeAndCutOff => {
                self.nodes[active].daemon.as_ref().unwrap().send("STOP");
                self.connect(active, failure == Freeze);
                eventually("it has been replaced", || {
                    self.nodes
                        .iter()
                        .enumerate()
                        .any(|(node, own)| node != active && own.status()["role"] == "active")
                });
                let before = self.frames_from(active);
                self.nodes[active].daemon.as_ref().unwrap().send("CONT");
                self.nodes[active].await_role("standby");
                assert!(
                    self.frames_from(active) - before < 20,
                    "only what it had in hand, of the hundreds that waited"
                );
                self.connect(active, true);
            }
            KillEtcdLeader => {
                let statuses = self.etcdctl("endpoint status -w json").json();
                let leads = |own: &sheath_testkit::Value| {
                    own["Status"]["leader"] == own["Status"]["header"]["member_id"]
                };
                let leader = statuses.as_array().unwrap().iter().position(leads).unwrap();
                self.members[leader] = None;
                eventually("etcd has another leader", || {
                    self.etcdctl("--command-timeout 1s put x y").status == Some(0)
                });
                self.settle();
                self.start_member(leader);
                eventually("it is back", || self.etcdctl("endpoint status").status == Some(0));
            }
            LoseEtcd => {
                self.members.fill_with(|| None);
                let node = &self.nodes[active];
                node.await_fault("unprotected");
                set_location(&node.place, "refused").fails(2, "commitFailed");
                node.place
                    .run("sheath modem block 02:00:00:00:00:99")
                    .fails(1, "a takeover would lose this change");
                let replies = || node.domain()["messages"]["key_replies"].as_u64();
                let before = replies();
                node.place.run("sheath sa rekey 2").ok();
                eventually("the modem has new keys", || replies() > before);
                node.await_traffic();
                (0..self.members.len()).for_each(|member| self.start_member(member));
                assert_eq!(self.settle(), active);
            }
        }
    }
}

/// `keys_last` says that no key runs out meanwhile, so any BPKM is the failure's doing.
fn endure(mut rig: Rig, failures: &[Failure], rng: &mut SmallRng, keys_last: bool) -> sheath_testkit::Value {
    rig.nodes
        .iter()
        .for_each(|node| node.place.write("sheath.toml", node.place.read("sheath.toml") + PATIENT));
    rig.start(3);
    let (acknowledged, is_over) = (AtomicU64::new(0), AtomicBool::new(false));
    let namespaces: Vec<String> =
        rig.nodes.iter().map(|node| node.place.namespace.as_ref().unwrap().0.clone()).collect();
    let manage = || {
        let place = Place::new();
        let mut nodes = namespaces.iter().cycle().peekable();
        for number in (1..).take_while(|_| !is_over.load(SeqCst)) {
            let set =
                format!("snmpset -v2c -c private -r 0 -t 0.3 127.0.0.1:1161 1.3.6.1.2.1.1.6.0 s {number}");
            match place.run(&format!("ip netns exec {} {set}", nodes.peek().unwrap())).status {
                Some(0) => acknowledged.store(number, SeqCst),
                _ => _ = nodes.next(),
            }
            std::thread::sleep(Duration::from_millis(50));
        }
    };
    std::thread::scope(|scope| {
        scope.spawn(manage);
        let _ending = Ending(&is_over);
        let mut active = 0;
        for (round, &failure) in failures.iter().enumerate() {
            eprintln!("{failure:?} of n{active}");
            let (node, before) = (&rig.nodes[active], acknowledged.load(SeqCst));
            eventually("a SET is acknowledged", || acknowledged.load(SeqCst) > before);
            node.place.run(&format!("sheath modem block 02:00:00:00:01:{round:02x}")).ok();
            let said = rng.random_range(1..=MODEMS);
            let replies = || node.place.show("keys")["associations"][said - 1]["replies"].as_u64();
            let fetched = replies();
            node.place.run(&format!("sheath sa rekey {said}")).ok();
            eventually("the modem has fetched its keys", || replies() > fetched);
            node.await_traffic();
            let (since, keys) = (Instant::now(), node.keys());

            rig.suffer(failure, active);
            let (old, last) = (std::mem::replace(&mut active, rig.settle()), acknowledged.load(SeqCst));
            let node = &rig.nodes[active];
            assert!(node.location().parse::<u64>().unwrap() >= last);
            assert_eq!(node.place.show("certs")["hot_list"].as_array().unwrap().len(), round + 1);
            let messages = node.domain()["messages"].take();
            assert!(
                active == old || messages["registrations"] == 0 && messages["auth_requests"] == 0,
                "{messages}"
            );
            if keys_last && failure != LoseEtcd {
                assert!(active == old || messages["key_requests"] == 0, "{messages}");
                for ((sequences, left), (old_sequences, had)) in node.keys().into_iter().zip(keys) {
                    assert_eq!(sequences, old_sequences);
                    assert!((had - left).abs_diff(since.elapsed().as_secs()) <= 3, "{had} and then {left}");
                }
            }
        }
    });
    assert!(rig.nodes.iter().all(|node| node.times_logged("without their keys") == 0));
    rig.finish()
}

/// Ends the manager's thread, even if the test fails.
struct Ending<'a>(&'a AtomicBool);

impl Drop for Ending<'_> {
    fn drop(&mut self) {
        self.0.store(true, SeqCst);
    }
}

#[test]
fn each_failure_once_loses_no_key_and_no_acknowledged_change() {
    let _turn = exclusive();
    let Some(rig) = Rig::new(3, 3, "") else { return };
    let (mut rng, mut failures) =
        (SmallRng::seed_from_u64(19), [KillTwice, Switchover, CutOff, Freeze, KillEtcdLeader, LoseEtcd]);
    failures.shuffle(&mut rng);
    endure(rig, &failures, &mut rng, true);
}

/// `SHEATH_SEED` chooses another run.
#[test]
#[ignore = "it takes minutes; run it with `make test-long`"]
fn many_failures_while_keys_roll_over() {
    let _turn = exclusive();
    let Some(rig) = Rig::new(3, 3, "tek_lifetime = 20\n") else { return };
    let mut rng =
        SmallRng::seed_from_u64(std::env::var("SHEATH_SEED").map_or(19, |seed| seed.parse().unwrap()));
    let mut failures: Vec<Failure> = (0..15).map(|_| *ALL.choose(&mut rng).unwrap()).chain(ALL).collect();
    failures.shuffle(&mut rng);
    let summary = endure(rig, &failures, &mut rng, false);
    assert!(summary["least_rekeys"].as_u64() > Some(10), "{summary}");
}
