//! What a script may read: JSON, the control socket, HTTP, drop reasons and OIDs.

use std::io::{BufRead, BufReader, Write};
use std::os::unix::net::UnixStream;

use serde_json::{Value, json};
use sheath_testkit::has_tool;
use sheath_wire::settings::Settings;
use sheath_wire::{l2tp, tlv};

use super::facts::Facts;
use super::*;
use crate::monitoring::get;

/// With `--modems 2`, the third modem is refused authorization and the fourth its keys.
const TROUBLE: &str = "--modems 2 --block-every 3 --join 239.1.1.1 --misbehave bad-certificate,bad-hmac";

/// A connection to the control socket.
fn client(place: &Place) -> impl FnMut(&Value) -> Value + use<> {
    let mut stream = UnixStream::connect(place.path("sheath.sock")).unwrap();
    let mut lines = BufReader::new(stream.try_clone().unwrap()).lines();
    move |request| {
        writeln!(stream, "{request}").unwrap();
        serde_json::from_str(&lines.next().unwrap().unwrap()).unwrap()
    }
}

fn requests() -> Vec<Value> {
    entries(&read_released("requests.txt")).map(|line| serde_json::from_str(line).unwrap()).collect()
}

#[test]
fn every_topic_trace_and_socket_operation_keeps_its_fields() {
    let (_turn, Some(place)) = (exclusive(), inherited()) else { return };
    let _daemon = place.daemon();
    let _sim = plant(&place, &format!("{SIM} {TROUBLE}"), 2);
    let mut ask = client(&place);
    let keep_topics = |read: &mut dyn FnMut(&str, Option<&str>) -> Value| {
        Facts::eventually_keep("topics.txt", |facts| {
            for topic in ["modems", "keys", "filters", "cpe", "certs", "errors", "runtime"] {
                facts.add_shape(topic, &read(topic, None));
            }
            for modem in read("modems", None)["modems"].as_array().unwrap() {
                facts.add_shape("modem", &read("modem", modem["mac"].as_str()));
            }
        });
    };
    keep_topics(&mut |topic, mac| place.show(&mac.map_or(topic.into(), |mac| format!("{topic} {mac}"))));
    keep_topics(&mut |topic, mac| {
        let mut request = json!({ "version": 1, "op": topic });
        mac.inspect(|&mac| request["mac"] = mac.into());
        ask(&request)["result"].take()
    });
    Facts::eventually_keep("trace.txt", |facts| {
        for line in place.run(&format!("sheath trace {FIRST_MODEM} --json")).ok().lines() {
            facts.add_shape("trace", &serde_json::from_str(line).unwrap());
        }
    });

    let mut facts = Facts::default();
    for request in requests() {
        let (op, answer) = (request["op"].as_str().unwrap(), ask(&request));
        assert!(answer["ok"] == true && answer["version"] == 1, "{request}: {answer}");
        facts.add_shape(op, &answer);
        if ["trace", "capture"].contains(&op) {
            eventually("every record is read", || {
                let page = ask(&json!({ "version": 1, "op": "read" }));
                facts.add_shape(&format!("read {op}"), &page["result"]);
                page["result"]["state"] == "done"
            });
        }
    }
    facts.add_shape("refusal", &ask(&json!({ "version": 1, "op": "modem", "mac": "02:00:00:00:09:09" })));
    facts.keep("answers.txt");
}

#[test]
fn the_demo_and_the_simulator_keep_their_fields() {
    let (_turn, mut facts) = (exclusive(), Facts::default());
    let Some(place) = inherited() else { return };
    facts.add_shape("demo", &place.run("sheath demo --modems 4 --seconds 1 --json").json());
    let _daemon = place.daemon();
    facts.add_shape("sim", &place.run(&format!("{SIM} --seconds 0.2")).json());
    facts.keep("summaries.txt");
}

/// A pcap file with one MPEG transport packet in a pseudowire.
fn capture() -> Vec<u8> {
    let session = l2tp::Session { source: [192, 0, 2, 1].into(), destination: [192, 0, 2, 2].into(), id: 7 };
    let mut payload = vec![0x40, 0, 0, 0, 0x47, 0x5f, 0xfe, 0x10, 0];
    payload.resize(4 + 188, 0xff);
    let packet = session.template(Default::default(), Default::default()).packet(&payload);
    let headers = [0xa1b2_c3d4, 0x0004_0002, 0, 0, 65_535, 1, 0, 0, packet.len() as u32, packet.len() as u32];
    [headers.map(u32::to_le_bytes).as_flattened(), &packet].concat()
}

#[test]
fn inspect_and_doctor_keep_their_fields() {
    let (place, mut facts) = (furnish(Place::new()), Facts::default());
    let settings = requests().iter_mut().find_map(|request| request["modem"].get("settings").cloned());
    let mut file = serde_json::from_value::<Settings>(settings.unwrap()).unwrap().to_tlvs();
    tlv::sign(&mut file, b"s3cret");
    let chain = ["modems", "manufacturer", "root"].map(|name| place.read(&format!("pki/{name}.pem")));
    for (kind, bytes) in [("file", file), ("certificates", chain.concat().into()), ("capture", capture())] {
        place.write(kind, bytes);
        let found = place.run(&format!("sheath inspect {kind} --secret s3cret --json")).json();
        facts.add_shape(kind, &found);
        facts.add(kind, format!("type:{}", found["type"].as_str().unwrap()));
    }
    // Its exit status depends on the machine.
    let checks = place.run("sheath doctor --config sheath.toml --json").out;
    facts.add_shape("doctor", &serde_json::from_str(&checks).unwrap());
    facts.keep("inspect.txt");
}

#[test]
fn every_route_metric_label_and_drop_reason_remains() {
    let (_turn, Some(place)) = (exclusive(), inherited().filter(|_| has_tool("curl"))) else { return };
    let _daemon = place.daemon();
    let _sim = plant(&place, &format!("{SIM} {TROUBLE}"), 2);
    Facts::eventually_keep("http.txt", |facts| {
        for route in ["/healthz", "/readyz", "/metrics"] {
            facts.add(route, get(&place, route).lines().last().unwrap());
        }
        for line in get(&place, "/metrics").lines() {
            if let Some((metric, kind)) = line.strip_prefix("# TYPE ").and_then(|rest| rest.split_once(' ')) {
                facts.add(metric, kind);
            } else if let Some((metric, labels)) = line.split_once('{') {
                for (label, rest) in labels.split("\",").filter_map(|pair| pair.split_once("=\"")) {
                    facts.add(metric, format!("{label}="));
                    facts.add(metric, format!("{label}={}", rest.split('"').next().unwrap()));
                }
            }
        }
    });
}

#[test]
fn every_oid_keeps_its_type() {
    let _turn = exclusive();
    let Some(place) = inherited().filter(|_| has_tool("snmpbulkwalk")) else { return };
    let _daemon = place.daemon();
    // The third modem stays listed in BPI mode, which has tables of its own.
    drop(plant(&place, &format!("{SIM} --modems 3 --ciphers des56 --bpi-1-0"), 3));
    for mac in [FIRST_MODEM, "02:cb:00:00:00:02"] {
        place.run(&format!("sheath modem remove {mac}")).ok();
    }
    let _sim = plant(&place, &format!("{SIM} --modems 2 --join 239.1.1.1 --snmp 127.0.0.1:1162"), 3);
    let agents = [("cmts", "rw".to_owned(), 1161), ("modem", format!("rw@{FIRST_MODEM}"), 1162)];
    Facts::eventually_keep("oids.txt", |facts| {
        for (side, community, port) in &agents {
            for [instance, kind, _] in walk(&place, community, *port, ".1") {
                // Only a MIB module says where the index starts, so every prefix counts as the object.
                for (end, _) in instance.match_indices('.').skip(1) {
                    let (parent, last) = instance[..end].rsplit_once('.').unwrap();
                    facts.add(&format!("{side} {parent}"), format!("{last}={kind}"));
                }
            }
        }
    });
}
