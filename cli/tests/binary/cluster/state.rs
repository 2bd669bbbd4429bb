//! What is in etcd, what a node makes of a state that is wrong, and how the roles show.

use std::time::Duration;

use sheath_testkit::has_tool;

use super::rig::*;
use crate::monitoring::get;
use crate::support::*;

const HEAD: &str = "sheath/groups/a/head";
const PACKS: &str = "sheath/groups/a/packs/";

#[test]
fn a_wrong_table_is_named() {
    let place = Place::new();
    place.write("short.key", "0123456789012345678901234567890\n");
    place.write("cluster.key", [b'\n', 0xff].repeat(16));
    let table = "[cluster]\netcd = ['http://127.0.0.1:2379']\ngroup = 'a'\nnode = 'one'\nkey = { file = 'cluster.key' }\n";
    let check = |from: &str, to: &str| {
        place.write("sheath.toml", format!("{DOMAIN}{}", table.replace(from, to)));
        place.run("sheath check --config sheath.toml")
    };
    ["127.0.0.1", "[::1]", "localhost"].iter().for_each(|host| _ = check("127.0.0.1", host).ok());
    for (from, to, message) in [
        ("127.0.0.1", "192.0.2.10", "cluster.etcd: plain http is allowed only on loopback"),
        ("127.0.0.1", "127.0.0.1.example.com", "only on loopback"),
        ("127.0.0.1:2379", "127.0.0.1:1@192.0.2.10:2379", "with no user"),
        ("http://", "", "like https://HOST:PORT"),
        ("http", "https", "https needs cluster.ca"),
        ("'http://127.0.0.1:2379'", "", "one or more URLs"),
        ("cluster.key", "short.key", "cluster.key: it needs at least 32 bytes"),
        ("cluster.key", "absent.key", "absent.key"),
        ("'a'", "'a/b'", "cluster.group: it needs 1 to 253 letters"),
        ("'one'", "'env:SHEATH_ABSENT'", "the environment has no SHEATH_ABSENT"),
        ("group", "ca = 'short.key'\ngroup", "cluster.ca: the file has no certificate"),
        ("group", "cert = 'short.key'\ngroup", "cert and cert_key go together"),
        ("group", "hold_seconds = 1\ngroup", "1 is outside 6 to 25"),
    ] {
        check(from, to).fails(2, message);
    }
}

#[test]
fn roles_show_and_nothing_wrong_in_etcd_is_used() {
    let _turn = exclusive();
    let Some(mut rig) = Rig::new(1, 2, "") else { return };
    rig.start(1);
    set_location(&rig.nodes[0].place, "Secretville").ok();

    let (place, good) = (&rig.nodes[1].place, rig.nodes[1].place.read("sheath.toml"));
    place.write("wrong.toml", good.replace("cluster.key", "own.pem"));
    place.run("sheath run --config wrong.toml").fails(2, "sealed with another cluster key");
    rig.put("sheath/groups/b/head", b"SHC\x02").ok();
    place.write("wrong.toml", good.replace("'a'", "'b'"));
    place.run("sheath run --config wrong.toml").fails(2, "has format 2, and this Sheath reads only 1");
    place.write("wrong.toml", good.replace("ca.pem", "other.pem"));
    let distrustful = rig.nodes[1].spawn("wrong.toml", "out");
    rig.nodes[1].await_fault("certificate verify failed");
    drop(distrustful);

    assert!(rig.nodes[1].start().starts_with("standby: group a, node n1"));
    rig.settle();
    let [active, standby] = [0, 1].map(|node| &rig.nodes[node].place);
    assert_eq!(standby.run("cat /proc/net/packet").ok().lines().count(), 1, "it has no port");
    let threads = format!("ps -L -o comm= -p {}", rig.nodes[1].daemon.as_ref().unwrap().id());
    assert!(!standby.run(&threads).ok().contains("worker"));
    standby.run("sheath show modems").fails(1, "this node is a standby");
    let table = standby.run("sheath cluster status").ok();
    let rows: Vec<Vec<_>> =
        table.lines().skip(3).map(|row| row.split_whitespace().take(3).collect()).collect();
    assert_eq!(rows, [["n0", "active", "protected"], ["n1", "standby", "current"]], "{table}");
    standby.run("sheath cluster switchover --to n7").fails(1, "\"n7\" is not a standby");
    assert_eq!(
        [get(active, "/readyz"), get(standby, "/healthz"), get(standby, "/readyz")],
        ["ok\n200", "ok\n200", "it is a standby\n503"]
    );
    for (place, role) in [(active, "active"), (standby, "standby")] {
        let page = get(place, "/metrics");
        assert!(page.contains(&format!("sheath_cluster_role{{group=\"a\",role=\"{role}\"}} 1\n")), "{page}");
        assert!(
            page.contains("sheath_cluster_standbys{group=\"a\"} 1\n")
                && page.contains("sheath_cluster_protected{group=\"a\"} 1\n")
        );
        assert_eq!(page.contains("sheath_modems{"), role == "active");
    }

    // The node's own file has the keys unsealed. A random run of bytes from it must not be in etcd.
    let (file, old) = (std::fs::read(active.path("state/keys.db")).unwrap(), rig.dump(PACKS));
    let runs: std::collections::HashSet<&[u8]> = file.windows(7).collect();
    assert!(
        old.iter().map(|(_, value)| value.len()).sum::<usize>() > MODEMS * 1000,
        "it has the certificates"
    );
    assert!(old.iter().all(|(key, _)| !key.contains("02cb0000")));
    assert!(old.iter().all(|(_, value)| !value.windows(7).any(|run| runs.contains(run))));
    assert!(old.iter().all(|(_, value)| !value.windows(6).any(|run| run == b"Secret")));

    // The second rekey outdates the pack of the first, which is then played back in the place of the second.
    let [replayed, newest] = [(); 2].map(|()| {
        active.run("sheath sa rekey 1").ok();
        rig.dump(PACKS).pop().unwrap()
    });
    let keys = rig.nodes[0].keys();
    rig.etcdctl(&format!("del {}", newest.0)).ok();
    rig.put(&replayed.0, &replayed.1).ok();
    eventually("the replay is seen and mended", || rig.nodes[1].times_logged("whole again") > 0);
    assert!(rig.nodes[1].times_logged("has a pack that was changed, removed or replayed") > 0);
    rig.settle();

    rig.connect(1, false);
    rig.nodes[1].await_fault("etcd cannot be used");
    let revision = rig.etcdctl("put x y -w json").json()["header"]["revision"].take();
    rig.etcdctl(&format!("compact {revision}")).ok();
    rig.connect(1, true);
    eventually("the compaction is named", || rig.nodes[1].times_logged("etcd has compacted") > 0);
    rig.settle();

    assert_eq!(standby.run("sheath cluster switchover").ok(), "n1 is active\n");
    assert_eq!((rig.settle(), rig.nodes[1].location()), (1, "Secretville".into()));
    assert_eq!(rig.nodes[1].keys()[0].0, keys[0].0);
    eventually("its old keys are gone", || !rig.nodes[0].place.path("state/keys.db").exists());
    rig.finish();
}

#[test]
fn a_key_that_was_reset_without_etcd_does_not_come_back() {
    let _turn = exclusive();
    let Some(mut rig) = Rig::new(1, 2, "") else { return };
    rig.start(2);
    set_location(&rig.nodes[0].place, "kept").ok();
    rig.members[0] = None;
    rig.nodes[0].place.run("sheath sa rekey 1").ok();
    rig.nodes[0].daemon = None;
    rig.start_member(0);
    assert_eq!((rig.settle(), rig.nodes[1].location()), (1, "kept".into()));
    assert_eq!(rig.nodes[1].times_logged("6 modems are taken over without their keys"), 1);
    eventually("each has authorized again", || rig.nodes[1].keys().len() == MODEMS);
    let messages = rig.nodes[1].domain()["messages"].take();
    assert!(
        messages["registrations"] == 0 && messages["auth_replies"].as_u64() >= Some(MODEMS as u64),
        "{messages}"
    );
    rig.finish();
}

#[test]
#[ignore = "run it with `make test-long`"]
fn a_full_or_emptied_etcd_is_named_and_loses_nothing() {
    let _turn = exclusive();
    let Some(mut rig) = Rig::new(1, 2, "") else { return };
    (rig.members[0], rig.options) = (None, "--quota-backend-bytes 8000000".into());
    rig.start_member(0);
    eventually("etcd answers", || rig.etcdctl("get x").status == Some(0));
    rig.start(2);
    set_location(&rig.nodes[0].place, "kept").ok();
    eventually("etcd is full", || rig.put("filler", &[1; 1_000_000]).status != Some(0));
    rig.nodes[0].await_fault("etcd is full");
    rig.nodes[0].place.run("sheath sa rekey 1").ok();
    rig.nodes[0].await_traffic();
    let revision = rig.etcdctl("del filler -w json").json()["header"]["revision"].take();
    [&format!("compact --physical {revision}"), "defrag", "alarm disarm"]
        .iter()
        .for_each(|step| _ = rig.etcdctl(step).ok());
    assert_eq!(rig.settle(), 0);

    rig.members[0] = None;
    rig.nodes[0].await_fault("unprotected");
    std::fs::remove_dir_all(rig.plant.path("m0.etcd")).unwrap();
    rig.start_member(0);
    assert_eq!(rig.settle(), 0);
    let keys = rig.nodes[0].keys();
    rig.nodes[0].daemon = None;
    assert_eq!((rig.settle(), rig.nodes[1].location()), (1, "kept".into()));
    assert!(rig.nodes[1].keys().iter().zip(keys).all(|(now, before)| now.0 == before.0));
    assert_eq!(rig.nodes[1].domain()["messages"]["key_requests"], 0);
    rig.finish();
}

#[test]
#[ignore = "run it with `make test-long`"]
fn a_node_that_starts_late_uses_only_what_it_can_be_sure_of() {
    let _turn = exclusive();
    let Some(mut rig) = Rig::new(1, 2, "") else { return };
    // It has run outside any cluster, and brings its keys and stored changes along.
    let (place, clustered) = (&rig.nodes[0].place, rig.nodes[0].place.read("sheath.toml"));
    place.write("sheath.toml", &clustered[..clustered.find("[cluster]").unwrap()]);
    rig.start_plant();
    set_location(&rig.nodes[0].place, "kept").ok();
    let (since, keys) = (std::time::Instant::now(), rig.nodes[0].keys());
    rig.nodes[0].place.write("sheath.toml", clustered);
    let hand_on = |rig: &mut Rig, (from, signal): (usize, &str), pause, to: usize| {
        rig.nodes[from].daemon.take().unwrap().signal(signal);
        std::thread::sleep(Duration::from_secs(pause));
        rig.nodes[to].start();
        assert_eq!((rig.settle(), rig.nodes[to].location()), (to, "kept".into()));
        assert_eq!(rig.nodes[to].domain()["messages"]["key_requests"], 0);
        assert!((keys[0].1 - rig.nodes[to].keys()[0].1).abs_diff(since.elapsed().as_secs()) <= 3);
    };
    hand_on(&mut rig, (0, "KILL"), 0, 0);
    hand_on(&mut rig, (0, "KILL"), 9, 0);
    hand_on(&mut rig, (0, "KILL"), 0, 1);
    hand_on(&mut rig, (1, "TERM"), 9, 0);

    // Two packs have changed places, and no node is left that knows better.
    rig.nodes[0].daemon.take().unwrap().signal("TERM").ok();
    let (packs, head) = (rig.dump(PACKS), rig.dump(HEAD));
    [(0, 1), (1, 0)].iter().for_each(|&(to, from)| _ = rig.put(&packs[to].0, &packs[from].1).ok());
    assert!(rig.nodes[1].start().starts_with("standby"));
    rig.nodes[1].await_fault("changed, removed or replayed");
    assert_eq!(rig.dump(HEAD), head);
    rig.finish();
}

#[test]
#[ignore = "run it with `make test-long`"]
fn a_spare_stands_by_for_two_groups_and_takes_only_the_first_that_fails() {
    let _turn = exclusive();
    let Some(mut rig) = Rig::new(1, 3, "") else { return };
    let of_b = |node: &Node| {
        let file = node
            .place
            .read("sheath.toml")
            .replace("'a'", "'b'")
            .replace("sheath.sock", "b.sock")
            .replace("\"state\"", "\"b\"");
        let ports = file
            .replace("af_packet0,iface=nsi0", "null0,no-rx=1")
            .replace("af_packet1,iface=rf0", "null1,no-rx=1");
        node.place.write("b.toml", ports.replace("[metrics]", "").replace("1161", "1162"));
        let daemon = node.spawn("b.toml", "b.out");
        eventually("it has said what it is", || !node.place.read("b.out").is_empty());
        daemon
    };
    let (active_of_b, _spare_for_b) = (of_b(&rig.nodes[2]), of_b(&rig.nodes[1]));
    rig.start(2);
    rig.nodes[0].daemon = None;
    assert_eq!(rig.settle(), 1);
    drop(active_of_b);
    let status = |rig: &Rig| rig.nodes[1].place.run("sheath cluster status --json --socket b.sock").json();
    eventually("it is alone in group b", || status(&rig)["nodes"].as_array().unwrap().len() == 1);
    std::thread::sleep(Duration::from_secs(1));
    assert!(status(&rig)["role"] == "standby" && status(&rig)["nodes"][0]["busy_with"] == "a");

    rig.nodes[0].start();
    rig.settle();
    rig.nodes[0].place.run("sheath cluster switchover").ok();
    eventually("it is free for group b", || status(&rig)["role"] == "active");
    rig.finish();
}

#[test]
#[ignore = "run it with `make test-long`"]
fn tshark_reads_the_announcements_and_the_switch_learns_of_a_silent_station() {
    let _turn = exclusive();
    let Some(mut rig) = Rig::new(1, 2, "").filter(|_| has_tool("tshark")) else { return };
    rig.start(2);
    rig.nodes[0].place.run("sheath modem add 02:00:00:00:00:99 --sid 99").ok();
    let tshark = rig.plant.spawn("tshark -q -i nsi-n1 -i rf-n1 -w both.pcapng", "tshark.log");
    eventually("tshark listens", || rig.plant.read("tshark.log").contains("Capturing on"));
    rig.nodes[0].daemon = None;
    rig.settle();
    eventually("the switch knows its new port", || {
        rig.plant.run("bridge fdb show brport nsi-n1").ok().contains("02:00:00:00:00:99")
    });
    let seen =
        |filter: &str| rig.plant.run(&format!("tshark -r both.pcapng -Y {filter}")).out.lines().count();
    eventually("both are in the capture", || {
        seen("arp.isgratuitous&&arp.src.proto_ipv4==192.0.2.1") > 0
            && seen("arp.opcode==3&&arp.src.hw_mac==02:00:00:00:00:99") > 0
    });
    tshark.signal("INT");
    rig.finish();
}
