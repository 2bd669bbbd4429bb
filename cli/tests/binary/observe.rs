//! Looking inside a running daemon: traces, captures, diagnoses and `top`.

use serde_json::{Value, json};
use sheath_testkit::has_tool;

use crate::daemon::{SIM, prepared};
use crate::support::*;

const FILTER: &str = "[submgt]\nactive = true\ndefault_groups = { sub_upstream = 10 }\n\
    [[submgt.filter]]\ngroup = 10\nindex = 3\ndst_port = 445\naction = \"drop\"\n";
const FIRST: &str = "02:cb:00:00:00:01";

fn passing(place: &Place, modems: usize) {
    eventually("every host is known", || place.show("cpe")["addresses"].as_array().unwrap().len() == modems);
}

#[test]
fn a_trace_names_the_rule_or_the_reason() {
    let _turn = exclusive();
    let Some(place) = prepared(4, FILTER) else { return };
    let _daemon = place.daemon();
    let _sim = place.spawn(
        &format!("{SIM} --seconds 600 --rate 400 --block-every 3 --misbehave bad-certificate,stale-key"),
        "sim.log",
    );
    passing(&place, 2);

    let lines = place.run(&format!("sheath trace {FIRST} -n 100 --json")).ok();
    let records: Vec<Value> = lines.lines().map(|line| serde_json::from_str(line).unwrap()).collect();
    assert!(
        records.len() == 100
            && records.iter().all(|record| record["modem"]["mac"] == FIRST && record["key"]["said"] == 1)
    );
    let (blocked, passed): (Vec<_>, Vec<_>) =
        records.iter().partition(|record| record["packet"]["ports"][1] == 445);
    let by_rule = |record: &&Value| {
        record["filter"] == json!({ "group": 10, "rule": 3, "action": "drop" })
            && record["drop"]["reason"] == "filtered"
    };
    assert!(!blocked.is_empty() && blocked.iter().all(by_rule), "{blocked:?}");
    assert!(passed.iter().all(|record| record["drop"].is_null()
        && record["filter"].is_null() == (record["direction"] == "downstream")));
    let text = place.run(&format!("sheath trace {FIRST} -n 100")).ok();
    assert!(
        ["group 10, rule 3: drop", "no rule matches: accept", "to the cable", "SAID 1, key "]
            .iter()
            .all(|words| text.contains(words)),
        "{text}"
    );

    eventually("the stale modem has sent", || place.run("sheath show errors").ok().contains("unknown-key"));
    assert!(
        place.run("sheath trace 02cb.0000.0004 -n 8").ok().contains("unknown-key. The frame's key sequence")
    );
    let nobody = place.run("sheath trace 02:00:00:00:09:09 --seconds 0.2");
    assert!(nobody.err.contains("0 packets, 0 missed; the time ran out") && nobody.ok().is_empty());
    let mut waiting = place.spawn("sheath trace 02:00:00:00:09:09", "waiting.log");
    eventually("a later trace has replaced it", || {
        place.run(&format!("sheath trace {FIRST} -n 1"));
        waiting.0.as_mut().unwrap().try_wait().unwrap().is_some()
    });
    assert!(place.read("waiting.log").contains("another trace or capture took over"));

    let diagnosis =
        |mac: &str| place.run(&format!("sheath show modem {mac}")).ok().lines().next().unwrap().to_owned();
    assert!(
        diagnosis(FIRST).starts_with("It has passed traffic under aes128. Dropped upstream"),
        "{}",
        diagnosis(FIRST)
    );
    let refused = "02:cb:00:00:00:03";
    assert!(
        diagnosis(refused)
            .contains("because its authorization was refused: the modem's certificate has a signature")
    );
    assert_eq!(place.show("certs")["refused"][0]["mac"], refused);
    place.write("refused.pem", place.run(&format!("sheath show certs --export {refused}")).ok());
    assert_eq!(place.run("sheath inspect refused.pem --json").json()["certificates"][0]["mac"], refused);

    place.run(&format!("sheath cert block {FIRST}")).ok();
    assert_eq!(place.show("certs")["provisioned"], json!([{ "mac": FIRST, "trusted": false }]));
    place.run(&format!("sheath modem reset {FIRST} auth")).ok();
    eventually("it is refused", || {
        place.run(&format!("sheath show modem {FIRST}")).ok().contains("provisioned as untrusted")
    });
    place.run(&format!("sheath cert chain {FIRST}")).ok();
    place.run(&format!("sheath cert chain {FIRST}")).fails(1, "no certificate is provisioned");
}

#[test]
fn tshark_opens_a_capture_as_docsis_and_inspect_reads_the_wire() {
    let _turn = exclusive();
    let Some(place) = prepared(12, "").filter(|_| has_tool("tshark")) else { return };
    let _daemon = place.daemon();
    let _sim = place.spawn(
        &format!("{SIM} --seconds 600 --rate 500 --framing frames,concatenations,fragments,segments"),
        "sim.log",
    );
    passing(&place, 12);
    place.run("sheath capture all.pcapng -n 400").ok();
    place.run(&format!("sheath capture one.pcapng -n 20 --modem {FIRST}")).ok();
    let fields = |file: &str, names: &str| {
        let lines = place
            .run(&format!("tshark -r {file} -T fields -E occurrence=f -e {}", names.replace(' ', " -e ")))
            .ok();
        // Since 4.2, tshark spells out its booleans.
        let lines = lines.replace("True", "1");
        (lines.lines().count(), lines.lines().map(String::from).collect::<std::collections::BTreeSet<_>>())
    };
    let seen =
        fields("all.pcapng", "docsis.hcs.status docsis.ehdr.type docsis.bpi_en frame.packet_flags_direction");
    // Wireshark does not look inside BP_UP2, which is type 7.
    assert_eq!(
        seen,
        (400, ["1\t3\t1\t0x00000001", "1\t4\t1\t0x00000002", "1\t7\t\t0x00000001"].map(String::from).into()),
        "good, encrypted, both ways"
    );
    assert_eq!(
        fields("one.pcapng", "docsis.ehdr.said docsis.ehdr.sid"),
        (20, ["\t1".into(), "1\t".into()].into())
    );
    let time: f64 = fields("one.pcapng", "frame.time_epoch").1.first().unwrap().parse().unwrap();
    assert!((std::time::UNIX_EPOCH.elapsed().unwrap().as_secs_f64() - time).abs() < 600.0);
    let ours = place.run("sheath inspect all.pcapng --json").json();
    assert_eq!(json!([ours["mac_frames"], ours["encrypted"], ours["bad_hcs"]]), json!([400, 400, 0]));

    place.run("dumpcap -q -i rf0 -i rf1 -a duration:2 -w wire.pcapng").ok();
    let wire = place.run("sheath inspect wire.pcapng --json").json();
    let [down, up] = [0, 1].map(|place| &wire["pseudowires"][place]);
    assert_eq!(
        json!([down["carries"], down["mac_frames"], up["carries"]]),
        json!(["depi-psp", down["packets"], "uepi-data"])
    );
    assert!(
        wire["bad_hcs"] == 0
            && wire["encrypted"] == wire["mac_frames"]
            && up["mac_frames"].as_u64() > Some(100),
        "{wire}"
    );
}

#[test]
fn top_draws_in_a_terminal_and_gives_it_back() {
    let _turn = exclusive();
    let Some(place) = prepared(2, FILTER).filter(|_| has_tool("tmux")) else { return };
    let daemon = place.daemon();
    let _sim = place.spawn(&format!("{SIM} --seconds 600 --rate 300 --block-every 3"), "sim.log");
    place.run("sheath top").fails(2, "needs a terminal");
    let tmux = |line: &str| place.run(&format!("tmux -S tmux.sock {line}")).ok();
    let script = format!("timeout --foreground 100 {SHEATH} top; echo ended $?; sleep 5");
    Ran::of(place.command("tmux -S tmux.sock new-session -d -x 80 -y 24").arg(script).output().unwrap()).ok();
    eventually("it shows rates", || {
        let screen = tmux("capture-pane -p");
        let rate = |name: &str, column: usize| {
            let line = screen.lines().find(|line| line.contains(name));
            line.and_then(|line| line.split_whitespace().nth(column)?.parse::<u32>().ok()).unwrap_or_default()
        };
        screen.contains("online(pt) 2")
            && screen.contains("Worker core")
            && rate("downstream", 3) > 0
            && rate("filtered", 1) > 0
    });
    drop(daemon);
    eventually("it waits for the daemon", || tmux("capture-pane -p").contains("cannot talk to the daemon"));
    tmux("send-keys q");
    eventually("it has ended, on a clean screen", || tmux("capture-pane -p").trim() == "ended 0");
    tmux("kill-server");
}
