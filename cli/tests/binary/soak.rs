//! Traffic under rollover, churn, rule edits and walks. `make soak` runs it for ten minutes.

use std::time::{Duration, Instant};

use serde_json::Value;

use crate::daemon::{SIM, prepared};
use crate::support::*;

const MODEMS: usize = 100;
const SETTINGS: &str = "tek_lifetime = 8\nauth_lifetime = 60\n\
    [submgt]\nactive = true\ndefault_groups = { sub_upstream = 10, sub_downstream = 11 }\n\
    [[submgt.filter]]\ngroup = 10\nindex = 1\ndst_port = 445\naction = \"drop\"\n\
    [snmp]\nlisten = [\"127.0.0.1:1161\"]\n[[snmp.community]]\nname = \"rw\"\naccess = \"read-write\"\n";

#[test]
fn every_frame_is_accounted_for_and_memory_stays_flat() {
    let _turn = exclusive();
    let Some(place) = prepared(MODEMS, SETTINGS).filter(|_| sheath_testkit::has_tool("snmpset")) else {
        return;
    };
    let seconds = std::env::var("SHEATH_SOAK_SECONDS").map_or(10, |text| text.parse().unwrap());
    let daemon = place.daemon();
    let rate = if cfg!(debug_assertions) { 2000 } else { 8000 };
    let sim = place.spawn(
        &format!("{SIM} --seconds 86400 --rate {rate} --block-every 50 --framing frames,concatenations"),
        "sim.log",
    );
    eventually("every host is known", || place.show("cpe")["addresses"].as_array().unwrap().len() == MODEMS);

    place.write("modem.cm", modem_file());
    let (start, mut memory) = (Instant::now(), Vec::new());
    for round in (0..).take_while(|_| start.elapsed().as_secs() < seconds) {
        let number = round * 7 % MODEMS + 1;
        let mac = format!("02:cb:00:00:00:{number:02x}");
        let changes = match round % 5 {
            0 => {
                vec![format!("modem remove {mac}"), format!("modem add {mac} --sid {number} --file modem.cm")]
            }
            kind => vec![format!(
                "modem reset {mac} {}",
                ["auth", "auth-silently", "keys", "addresses"][kind - 1]
            )],
        };

        changes.iter().for_each(|change| _ = place.run(&format!("sheath {change}")).ok());
        let (status, row) = (if round / 50 % 2 == 0 { 4 } else { 6 }, round % 50 + 2);
        place
            .run(&format!(
                "snmpset -t 20 -r 0 -v2c -c rw 127.0.0.1:1161 1.3.6.1.3.83.4.1.6.1.12.{}.{row} i {status}",
                10 + round % 2
            ))
            .ok();
        if round % 10 == 0 {
            assert!(
                place.run("snmpbulkwalk -t 20 -v2c -c rw 127.0.0.1:1161 1.3").ok().lines().count()
                    > 20 * MODEMS
            );
        }
        memory.push(daemon.resident_kib());
        std::thread::sleep(Duration::from_millis(100));
    }
    eventually("every modem is back", || place.show("modems")["totals"]["online(pt)"] == MODEMS);
    let seen = sim.signal("INT").json();

    let count = |value: &Value| value.as_u64().unwrap();
    let traffic = place.show("runtime")["domains"][0]["traffic"].take();
    let [down, up] = ["downstream", "upstream"].map(|way| &traffic[way]);
    let drops = count(&down["drops"]) + count(&up["drops"]);
    // A modem discards what comes under a key that it has not fetched yet.
    let undecryptable = count(&down["frames"]) - count(&seen["downstream_frames"]);
    let (early, late) = (memory[memory.len() / 4], memory[memory.len() - 1]);
    println!(
        "{seen}\n{}rounds {}, undecryptable {undecryptable}, resident KiB {early} then {late}",
        place.run("sheath show errors").ok(),
        memory.len()
    );
    assert_eq!(count(&seen["mismatches"]), 0);
    assert_eq!(count(&down["received"]), count(&down["frames"]) + count(&down["drops"]));
    assert_eq!(up["frames"], seen["upstream_frames"]);
    assert_eq!(count(&seen["lost"]) + count(&seen["sent_to_block"]), drops + undecryptable);
    assert!(
        count(&seen["lost"]) < count(&seen["upstream_frames"]) / 20 && count(&seen["rekeys"]) > seconds * 10
    );
    assert!(late < early + 2048);
}

/// With the short grace times that the simulator's own files have.
fn modem_file() -> Vec<u8> {
    use sheath_wire::settings::{Settings, Timer, Timers};
    let mut file =
        Settings { timers: Timers::default().with(Timer::TekGrace, 2), ..Default::default() }.to_tlvs();
    sheath_wire::tlv::sign(&mut file, b"s3cret");
    file
}
