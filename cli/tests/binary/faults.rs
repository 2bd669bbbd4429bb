//! The daemon is killed, stalled, flooded and starved of disk.

use std::io::Write;
use std::net::UdpSocket;
use std::os::unix::net::UnixStream;
use std::time::{Duration, Instant};

use nix::sys::{ptrace, wait};
use nix::unistd::Pid;
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};
use serde_json::json;

use crate::daemon::{SIM, prepared};
use crate::monitoring::get;
use crate::support::*;

pub(crate) fn traffic(place: &Place, modems: usize) -> Process {
    let sim = place.spawn(&format!("{SIM} --seconds 600 --rate 200"), "sim.log");
    eventually("every host is known", || place.show("cpe")["addresses"].as_array().unwrap().len() == modems);
    sim
}

pub(crate) fn each_modem_passes_more(place: &Place) {
    let frames = || {
        let modems = place.show("modems")["modems"].take();
        let both = modems
            .as_array()
            .unwrap()
            .iter()
            .flat_map(|modem| ["downstream", "upstream"].map(|way| modem[way]["frames"].as_u64()));
        both.collect::<Vec<_>>()
    };
    let before = frames();
    eventually("each modem has passed more frames", || {
        !before.is_empty() && frames().iter().zip(&before).all(|(now, before)| now > before)
    });
}

#[test]
fn modems_ride_through_sigkill_unless_that_is_switched_off() {
    let _turn = exclusive();
    let Some(place) = prepared(6, "") else { return };
    let mut daemon = place.daemon();
    let sim = traffic(&place, 6);
    for signal in ["KILL", "TERM", "KILL"] {
        let hosts = place.show("cpe");
        daemon.signal(signal);
        daemon = place.daemon();
        assert_eq!(place.show("cpe"), hosts);
        each_modem_passes_more(&place);
        let messages = place.show("runtime")["domains"][0]["messages"].take();
        assert!(messages.as_object().unwrap().values().all(|count| count == 0), "{messages}");
    }
    assert_eq!(sim.signal("INT").json()["mismatches"], 0);
    let status = |name: &str| std::fs::read_to_string(format!("/proc/{}/{name}", daemon.id())).unwrap();
    assert!(
        status("limits")
            .lines()
            .any(|line| line.split_whitespace().eq("Max core file size 0 0 bytes".split(' ')))
    );

    place.run("sheath modem block 02:00:00:00:00:77").ok();
    daemon.signal("KILL");
    place.write("state/keys.db", "damage");
    let daemon = place.daemon();
    assert!(place.read("daemon.log").contains("cold start") && place.show("modems")["totals"] == json!({}));
    assert_eq!(place.show("certs")["hot_list"], json!(["02:00:00:00:00:77"]));

    drop(daemon);
    place.write("sheath.toml", format!("key_state_dir = false\n{}", place.read("sheath.toml")));
    let _daemon = place.daemon();
    assert!(!place.path("state/keys.db").exists() && place.show("runtime")["key_state"].is_null());
}

struct Mount<'a>(&'a str);

impl Drop for Mount<'_> {
    fn drop(&mut self) {
        let _ = std::process::Command::new("umount").args(["--lazy", self.0]).status();
    }
}

#[test]
fn a_full_disk_costs_only_the_warm_start_until_there_is_room() {
    let _turn = exclusive();
    let Some(place) = prepared(3, "") else { return };
    let state = place.path("state");
    let mount = Mount(state.to_str().unwrap());
    std::fs::create_dir(&state).unwrap();
    assert!(
        std::process::Command::new("mount")
            .args(["-t", "tmpfs", "-o", "size=1m", "tmpfs", mount.0])
            .status()
            .unwrap()
            .success()
    );
    let daemon = place.daemon();
    let _sim = traffic(&place, 3);
    std::fs::write(state.join("filler"), vec![1; 1 << 20]).unwrap_err();
    place.run("sheath modem block 02:00:00:00:00:77").fails(1, "cannot be written");
    place.run("sheath sa rekey 1").ok();
    assert!(!state.join("keys.db").exists(), "it would have held the old keys");
    assert_eq!(place.show("runtime")["key_state"], json!({ "current": false, "failures": 1 }));
    each_modem_passes_more(&place);

    std::fs::remove_file(state.join("filler")).unwrap();
    eventually("it saves again", || place.show("runtime")["key_state"]["current"] == true);
    daemon.signal("KILL");
    let _daemon = place.daemon();
    assert!(place.read("daemon.log").contains("warm start: 3 modems"));
    each_modem_passes_more(&place);
}

/// Holds one thread of the daemon still, as a debugger would.
fn while_stalled(daemon: &Process, name: &str, work: impl FnOnce()) {
    let threads = std::fs::read_dir(format!("/proc/{}/task", daemon.id())).unwrap().flatten();
    let mut named = threads.filter(|thread| {
        std::fs::read_to_string(thread.path().join("comm")).is_ok_and(|own| own.starts_with(name))
    });
    let thread = Pid::from_raw(named.next().unwrap().file_name().to_str().unwrap().parse().unwrap());
    ptrace::seize(thread, ptrace::Options::empty()).and_then(|()| ptrace::interrupt(thread)).unwrap();
    wait::waitpid(thread, Some(wait::WaitPidFlag::__WALL)).unwrap();
    let outcome = std::panic::catch_unwind(std::panic::AssertUnwindSafe(work));
    ptrace::detach(thread, None).unwrap();
    outcome.unwrap();
}

#[test]
fn a_stalled_thread_fails_the_health_check_and_workers_go_on_without_control() {
    let _turn = exclusive();
    let Some(place) = prepared(2, "[metrics]\n") else { return };
    let daemon = place.daemon();
    let sim = traffic(&place, 2);
    while_stalled(&daemon, "sheath", || {
        eventually("the check fails", || get(&place, "/healthz") == "the control thread is stalled\n503");
        let summary = sim.signal("INT").json();
        assert!(summary["lost"] == 0 && summary["seconds"].as_f64() > Some(4.0), "{summary}");
    });
    while_stalled(&daemon, "worker", || {
        eventually("the check fails", || {
            get(&place, "/healthz").ends_with(" is stalled\n503")
                && get(&place, "/healthz").starts_with("the worker")
        });
        assert!(
            get(&place, "/metrics")
                .lines()
                .any(|line| line.starts_with("sheath_worker_stalled") && line.ends_with(" 1"))
        );
    });
    eventually("it is healthy again", || get(&place, "/healthz") == "ok\n200");
}

#[test]
fn traffic_outlasts_links_that_go_down() {
    let _turn = exclusive();
    let Some(place) = prepared(2, "[metrics]\n") else { return };
    let _daemon = place.daemon();
    let sim = traffic(&place, 2);
    for interface in ["rf0", "nsi0"] {
        place.run(&format!("ip link set {interface} down")).ok();
        eventually("the link is missed", || get(&place, "/readyz").ends_with("is down\n503"));
        std::thread::sleep(Duration::from_millis(1500));
        assert_eq!(get(&place, "/healthz"), "ok\n200");
        place.run(&format!("ip link set {interface} up")).ok();
        each_modem_passes_more(&place);
    }
    assert!(place.show("runtime")["ports"].as_array().unwrap().iter().all(|port| port["link_losses"] == 1));
    assert_eq!(sim.signal("INT").json()["mismatches"], 0);
}

fn ber(tag: u8, parts: &[&[u8]]) -> Vec<u8> {
    [&[tag, parts.concat().len() as u8][..], &parts.concat()].concat()
}

/// A v2c message with sysContact, sysName and sysLocation, which are settings, and the first modem's
/// docsSubMgtCpeControlMaxCpeIp, which is key state. All have values made from `number`, or else none.
fn message(kind: u8, number: Option<u32>) -> Vec<u8> {
    let values =
        |number: u32| [ber(4, &[format!("#{number:08}").as_bytes()]), vec![2, 1, (number % 128) as u8]];
    let [text, limit] = number.map_or([vec![5, 0], vec![5, 0]], values);
    let binding = |oid: &[u8], value: &[u8]| ber(0x30, &[&ber(6, &[oid]), value]);
    let mut bindings = [4, 5, 6].map(|object| binding(&[0x2b, 6, 1, 2, 1, 1, object, 0], &text)).concat();
    bindings.extend(binding(&[0x2b, 6, 1, 3, 83, 4, 1, 1, 1, 1, 1], &limit));
    let repetitions = if kind == 0xa5 { 100 } else { 0 };
    ber(
        0x30,
        &[
            b"\x02\x01\x01\x04\x02rw",
            &ber(kind, &[&[2, 1, 7, 2, 1, 0, 2, 1, repetitions], &ber(0x30, &[&bindings])]),
        ],
    )
}

const AGENT: &str =
    "[snmp]\nlisten = [\"127.0.0.1:1161\"]\n[[snmp.community]]\nname = \"rw\"\naccess = \"read-write\"\n";

fn manager(place: &Place) -> UdpSocket {
    let socket = place.inside(|| UdpSocket::bind("127.0.0.1:0").unwrap());
    socket.connect("127.0.0.1:1161").unwrap();
    socket
}

#[test]
fn rekeys_go_on_under_an_snmp_flood_and_stalled_clients() {
    let _turn = exclusive();
    let Some(place) = prepared(4, &format!("tek_lifetime = 8\n[metrics]\n{AGENT}")) else { return };
    let daemon = place.daemon();
    let (sim, flooder) = (traffic(&place, 4), manager(&place));
    let stalled = |request: &[u8]| {
        let mut client = UnixStream::connect(place.path("sheath.sock")).unwrap();
        client.write_all(request).unwrap();
        client
    };
    let _deaf_and_mute =
        [stalled(&b"{\"version\":1,\"op\":\"modems\"}\n".repeat(2000)), stalled(b"{\"version")];
    let _silent = place.inside(|| [(); 40].map(|()| std::net::TcpStream::connect("127.0.0.1:9184").unwrap()));
    assert_eq!(get(&place, "/healthz"), "ok\n200");
    let flood = |seconds| {
        let (start, request) = (Instant::now(), message(0xa5, None));
        while start.elapsed().as_secs() < seconds {
            (0..200).for_each(|_| _ = flooder.send(&request));
            std::thread::sleep(Duration::from_millis(2));
        }
        daemon.resident_kib()
    };
    let (early, late) = (flood(3), flood(6));
    assert!(late < early + 2048, "{early} KiB grew to {late}");
    let summary = sim.signal("INT").json();
    assert!(summary["lost"] == 0 && summary["least_rekeys"].as_u64() >= Some(1), "{summary}");
}

#[test]
fn two_hundred_sigkills_lose_no_acknowledged_set_and_leave_none_half_applied() {
    let (_turn, Some(place)) = (exclusive(), Place::wired()) else { return };
    let quick = DOMAIN
        .replace("af_packet0,iface=nsi0", "ring0")
        .replace("af_packet1,iface=rf0", "ring1")
        .replace("256", "32");
    place.write("sheath.toml", quick + AGENT);
    let (mut rng, mut sent, mut acknowledged, mut cut_short) = (StdRng::seed_from_u64(1), 0_u32, 0, 0);
    for run in 0..=200 {
        let (daemon, socket, mut answer) = (place.daemon(), manager(&place), [0; 256]);
        socket.set_read_timeout(Some(Duration::from_secs(30))).unwrap();
        if run == 0 {
            place.run("sheath modem add 02:00:00:00:00:99 --sid 1").ok();
            socket.send(&message(0xa3, Some(0))).and_then(|_| socket.recv(&mut answer)).unwrap();
        }
        socket.send(&message(0xa0, None)).unwrap();
        let len = socket.recv(&mut answer).unwrap();
        let stored = (acknowledged..=sent).find(|&number| answer[..len] == message(0xa2, Some(number)));
        let stored =
            stored.unwrap_or_else(|| panic!("{} after {acknowledged}", answer[..len].escape_ascii()));
        cut_short += usize::from(sent > acknowledged);
        acknowledged = stored;

        let (deadline, mut is_answered) =
            (Instant::now() + Duration::from_micros(rng.random_range(100..20_000)), true);
        socket.set_nonblocking(true).unwrap();
        let mut take_answer = |sent| {
            let len = socket.recv(&mut answer).ok()?;
            assert_eq!(answer[..len], message(0xa2, Some(sent)));
            Some(sent)
        };
        while Instant::now() < deadline {
            if std::mem::take(&mut is_answered) {
                sent += 1;
                socket.send(&message(0xa3, Some(sent))).unwrap();
            }
            std::thread::sleep(Duration::from_micros(50));
            (acknowledged, is_answered) =
                take_answer(sent).map_or((acknowledged, false), |sent| (sent, true));
        }
        drop(daemon);
        acknowledged = take_answer(sent).unwrap_or(acknowledged);
    }
    assert!(
        acknowledged > 20 && cut_short > 50,
        "{acknowledged} SETs were acknowledged, and {cut_short} cut short"
    );
}

/// What a reset of the keys adds to the key state is the new keys, and a few times.
#[test]
fn no_key_reaches_a_log_a_trace_a_metric_a_status_or_an_snmp_reply() {
    let _turn = exclusive();
    let Some(place) =
        prepared(1, &format!("[metrics]\n{AGENT}")).filter(|_| sheath_testkit::has_tool("snmpbulkwalk"))
    else {
        return;
    };
    let _daemon = place.daemon_by("sheath --log trace");
    let _sim = traffic(&place, 1);
    let saved = || std::fs::read(place.path("state/keys.db")).unwrap();
    let old = saved();
    place.run("sheath modem reset 02:cb:00:00:00:01 keys").ok();
    eventually("it has new keys", || place.show("keys")["associations"][0]["replies"].as_u64() > Some(1));
    let new = saved();
    let is_random = |window: &&[u8]| window.iter().collect::<std::collections::HashSet<_>>().len() == 8;
    let old: std::collections::HashSet<_> = old.windows(8).collect();
    let fresh: Vec<&[u8]> = new.windows(8).filter(is_random).filter(|window| !old.contains(window)).collect();
    assert!(fresh.len() > 40, "an AK, and two TEKs with their IVs");

    let commands = ["show modem 02:cb:00:00:00:01", "show keys", "show runtime", "trace 02:cb:00:00:00:01"];
    let mut outputs: Vec<String> =
        commands.map(|command| place.run(&format!("sheath {command} --json")).ok()).into();
    outputs.extend([
        get(&place, "/metrics"),
        place.read("daemon.log"),
        place.run("snmpbulkwalk -Ox -v2c -c rw 127.0.0.1:1161 1.3").ok(),
    ]);
    let all: String = outputs.concat().to_lowercase().chars().filter(char::is_ascii_hexdigit).collect();
    for window in fresh {
        let [hex, decimal]: [String; 2] = [
            window.iter().map(|byte| format!("{byte:02x}")).collect(),
            window.iter().map(u8::to_string).collect(),
        ];
        assert!(!all.contains(&hex) && !all.contains(&decimal));
    }
}
