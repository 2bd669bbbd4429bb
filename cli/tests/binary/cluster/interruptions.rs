//! A join, a handover or a takeover that does not go as it began.

use std::io::Write;
use std::time::Duration;

use super::rig::*;
use crate::support::*;

/// Kills a node's daemon, and starts it on another configuration.
fn restart_with(node: &mut Node, file: &str) -> String {
    node.daemon = None;
    node.place.write("sheath.toml", file);
    node.start()
}

/// DPDK's start will wait for a capture that is a pipe.
fn hold_up_dpdk(Node { place, .. }: &Node) {
    place.run("mkfifo slow.pcap").ok();
    let with_pipe = "\"--no-pci\", \"--vdev=net_pcap9,rx_pcap=slow.pcap\"";
    place.write("sheath.toml", place.read("sheath.toml").replace("\"--no-pci\"", with_pipe));
}

fn let_dpdk_start(Node { place, .. }: &Node) {
    let empty_capture = hex::decode("d4c3b2a1020004000000000000000000ffff000001000000").unwrap();
    let mut pipe = std::fs::File::create(place.path("slow.pcap")).unwrap();
    std::fs::remove_file(place.path("slow.pcap")).unwrap();
    place.write("slow.pcap", &empty_capture);
    pipe.write_all(&empty_capture).unwrap();
}

#[test]
#[ignore = "run it with `make test-long`"]
fn a_switchover_to_a_node_that_is_slower_than_the_hold_keeps_the_keys() {
    let _turn = exclusive();
    let Some(mut rig) = Rig::new(1, 2, "") else { return };
    hold_up_dpdk(&rig.nodes[1]);
    rig.start(2);
    let keys = rig.nodes[0].keys();
    let _asking = rig.nodes[0].place.spawn("sheath cluster switchover", "switchover.log");
    rig.nodes[1].await_role("taking-over");
    std::thread::sleep(Duration::from_secs(9));
    let_dpdk_start(&rig.nodes[1]);
    rig.nodes[1].await_role("active");
    assert_eq!((rig.settle(), rig.nodes[1].times_logged("elected")), (1, 1));
    assert_eq!(rig.nodes[1].keys()[0].0, keys[0].0);
    rig.finish();
}

#[test]
#[ignore = "run it with `make test-long`"]
fn a_false_alarm_takes_no_port_and_spoils_no_later_takeover() {
    let _turn = exclusive();
    let Some(mut rig) = Rig::new(1, 2, "") else { return };
    let place = &rig.nodes[1].place;
    let asking = "[submgt.lease_query]\nservers = ['127.0.0.2']\nsources = ['127.0.0.1']\n";
    place.write("sheath.toml", place.read("sheath.toml") + asking);
    rig.start(2);
    let asks = |node: &Node| node.place.run("ss -Hlnu").ok().contains("127.0.0.1:67 ");
    let (etcd, standby) = (rig.members[0].as_ref().unwrap(), &rig.nodes[1]);
    etcd.send("STOP");
    eventually("the standby looks ahead", || standby.times_logged("fills its tables") > 0);
    rig.nodes[0].await_fault("unprotected");
    assert!(!asks(standby), "another group's daemon may need that port");
    etcd.send("CONT");
    // The lease may have run out, so either node can have won.
    if rig.settle() == 0 {
        rig.nodes[0].daemon = None;
        rig.nodes[1].await_role("active");
    }
    assert!(rig.settle() == 1 && asks(&rig.nodes[1]));
    assert_eq!(rig.nodes[1].domain()["messages"]["auth_requests"], 0);
    rig.finish();
}

#[test]
#[ignore = "run it with `make test-long`"]
fn a_node_that_joins_an_emptied_etcd_waits_for_the_active_one() {
    let _turn = exclusive();
    let Some(mut rig) = Rig::new(1, 2, "") else { return };
    rig.start(1);
    rig.members[0] = None;
    std::fs::remove_dir_all(rig.plant.path("m0.etcd")).unwrap();
    assert!(rig.nodes[1].start().starts_with("standby"));
    rig.connect(0, false);
    rig.start_member(0);
    eventually("only the new node has etcd", || rig.nodes[1].status()["nodes"][0]["node"] == "n1");
    rig.connect(0, true);
    assert_eq!((rig.settle(), rig.nodes[1].times_logged("elected")), (0, 0));
    assert_eq!(rig.finish()["lost"], 0);
}

#[test]
#[ignore = "run it with `make test-long`"]
fn a_switchover_that_loses_etcd_is_given_up() {
    let _turn = exclusive();
    let Some(mut rig) = Rig::new(1, 2, "") else { return };
    rig.start(2);
    rig.nodes[1].daemon.as_ref().unwrap().send("STOP");
    let _asking = rig.nodes[0].place.spawn("sheath cluster switchover", "switchover.log");
    rig.nodes[0].await_role("handing-over");
    rig.members[0] = None;
    let active = &rig.nodes[0];
    active.await_role("active");
    active.place.run("sheath sa rekey 1").ok();
    active.await_traffic();
    rig.nodes[1].daemon.as_ref().unwrap().send("CONT");
    rig.start_member(0);
    assert_eq!((rig.settle(), rig.nodes[1].times_logged("elected")), (0, 0));
    rig.finish();
}

#[test]
#[ignore = "run it with `make test-long`"]
fn a_takeover_that_outlasts_the_promise_begins_again_without_the_keys() {
    let _turn = exclusive();
    let Some(mut rig) = Rig::new(1, 2, "") else { return };
    hold_up_dpdk(&rig.nodes[1]);
    rig.start(2);
    rig.nodes[0].daemon = None;
    let standby = &rig.nodes[1];
    standby.await_role("handing-over");
    let_dpdk_start(standby);
    assert_eq!(rig.settle(), 1);
    assert_eq!(standby.times_logged("its takeover has outlasted cluster.hold_seconds"), 1);
    assert_eq!(standby.times_logged("6 modems are taken over without their keys"), 1);
    rig.finish();
}

#[test]
#[ignore = "run it with `make test-long`"]
fn what_a_node_did_outside_the_cluster_outweighs_etcd() {
    let _turn = exclusive();
    let Some(mut rig) = Rig::new(1, 1, "") else { return };
    rig.start(1);
    let node = &mut rig.nodes[0];
    let clustered = node.place.read("sheath.toml");
    set_location(&node.place, "inside").ok();
    node.daemon.take().unwrap().signal("TERM").ok();
    restart_with(node, &clustered[..clustered.find("[cluster]").unwrap()]);
    set_location(&node.place, "outside").ok();
    node.place.run("sheath sa rekey 1").ok();
    node.await_traffic();
    let keys = node.keys();
    restart_with(node, &clustered);
    assert_eq!((rig.settle(), rig.nodes[0].location()), (0, "outside".into()));
    assert_eq!(rig.nodes[0].keys()[0].0, keys[0].0);
    rig.finish();
}
