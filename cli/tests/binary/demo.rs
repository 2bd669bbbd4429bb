//! `sheath demo`: real workers on ring ports.

use crate::support::*;

#[test]
fn three_hundred_modems_pass_checked_traffic_on_each_kernel() {
    let (_turn, place) = (exclusive(), Place::new());
    for kernel in sheath_dataplane::cipher::Kernel::available() {
        let ran = place.run(&format!("sheath demo --seconds 1 --json --kernel {kernel}"));
        assert!(ran.err.contains(&format!("use the {kernel} kernel")), "{}", ran.err);
        let summary = ran.json();
        assert!(
            summary["modems_online"] == 300
                && summary["mismatches"] == 0
                && summary["kernel"] == kernel.to_string(),
            "{summary}"
        );
        assert!(
            summary["downstream_frames"].as_u64() > Some(0) && summary["upstream_frames"].as_u64() > Some(0),
            "{summary}"
        );
        assert_eq!(summary["filtered"], summary["sent_to_block"]);
        // Of every 16 modems, 6 are of DOCSIS 1.1, and 4 send segments.
        let count = |name: &str| summary[name].as_u64().unwrap();
        let bonding = ["bonded_downstream", "bonded_upstream", "lost", "out_of_range", "sequence_gaps"];
        assert_eq!(bonding.map(count), [184, 74, 0, 0, 0], "{summary}");
        let channels = summary["channel_frames"].as_object().unwrap();
        assert!(count("resequenced") > 0 && channels.len() == 8, "{summary}");
    }
}

#[test]
#[ignore = "long; `make test-long` runs it"]
fn twenty_rollovers_under_traffic_lose_and_misorder_nothing() {
    let (_turn, place) = (exclusive(), Place::new());
    let summary = place.run("sheath demo --modems 32 --tek-lifetime 6 --seconds 75 --json").json();
    assert!(
        summary["least_rekeys"].as_u64() >= Some(20) && summary["lost"] == 0 && summary["mismatches"] == 0,
        "{summary}"
    );
    assert!(summary["filtered"].as_u64() > Some(0));
    assert!(
        summary["reboots"].as_u64() >= Some(32) && summary["transactions"].as_u64() >= Some(32),
        "{summary}"
    );
    assert_eq!(summary["drops"], serde_json::json!({ "filtered": summary["sent_to_block"] }));
    println!("{summary}");
}

#[test]
fn a_signal_ends_the_demo_with_its_summary() {
    let (_turn, place) = (exclusive(), Place::new());
    for signal in ["INT", "TERM"] {
        let demo = place.spawn("sheath demo --modems 5 --seconds 600 --socket sheath.sock", "demo.log");
        eventually("modems are online", || {
            place.run("sheath show modems").out.contains("Total 5: online(pt) 5")
        });
        assert!(demo.signal(signal).ok().contains("5 of 5"));
        assert!(!place.path("sheath.sock").exists());
    }
}

#[test]
fn wrong_options_are_usage_errors() {
    let place = Place::new();
    for line in [
        "demo --modems 0",
        "demo --seconds nan",
        "demo --kernel sse",
        "sim",
        "show modem 12",
        "pki . --bits 512",
    ] {
        place.run(&format!("sheath {line}")).fails(2, "error");
    }
    place.run("sheath show modems").fails(1, "cannot talk to the daemon at sheath.sock");
}
