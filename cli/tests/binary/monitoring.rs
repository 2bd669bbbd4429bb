//! The HTTP routes and systemd's notifications, judged by curl and promtool.

use std::collections::BTreeSet;
use std::os::unix::net::UnixDatagram;
use std::time::Duration;

use sheath_testkit::{Value, has_tool};

use crate::daemon::{SIM, prepared};
use crate::support::*;

/// The body, then the status.
pub(crate) fn get(place: &Place, route: &str) -> String {
    place.run(&format!("curl -s --noproxy * -m 20 -w %{{http_code}} http://127.0.0.1:9184{route}")).ok()
}

fn metric_names(text: &str) -> BTreeSet<&str> {
    text.split(|character: char| !character.is_alphanumeric() && character != '_')
        .filter(|word| word.starts_with("sheath_"))
        .collect()
}

#[test]
fn metrics_pass_promtool_and_cover_the_rules_the_dashboard_and_the_manual() {
    let _turn = exclusive();
    let Some(place) = prepared(3, "[metrics]\n").filter(|_| has_tool("promtool")) else { return };
    let daemon = place.daemon();
    let summary = place.run(&format!("{SIM} --seconds 0.5")).json();
    let page = get(&place, "/metrics");
    let frames = format!(
        "sheath_forwarded_frames_total{{direction=\"upstream\",domain=\"1\"}} {}\n",
        summary["upstream_frames"]
    );
    assert!(
        page.contains(&frames)
            && page.contains("sheath_modems{state=\"online(pt)\"} 3\n")
            && !page.contains("02:cb"),
        "{page}"
    );

    drop(daemon);
    place.write("sheath.toml", place.read("sheath.toml") + "per_modem = true\n");
    let daemon = place.daemon();
    place.run(&format!("{SIM} --seconds 0.2")).ok();
    let page = get(&place, "/metrics").strip_suffix("200").unwrap().to_owned();
    drop(daemon);
    // Nothing listens there, so it stays a standby.
    let cluster =
        format!("[cluster]\netcd = ['http://127.0.0.1:1']\ngroup = 'a'\nnode = 'a'\nkey = '{:032}'", 0);
    place.write("sheath.toml", place.read("sheath.toml") + &cluster);
    let _standby = place.spawn("sheath run --config sheath.toml", "daemon.log");
    eventually("it answers", || place.run("curl -s --noproxy * http://127.0.0.1:9184/healthz").out == "ok\n");
    let page = page + get(&place, "/metrics").strip_suffix("200").unwrap();
    place.write("page", &page);
    Ran::of(
        place
            .command("promtool check metrics")
            .stdin(std::fs::File::open(place.path("page")).unwrap())
            .output()
            .unwrap(),
    )
    .ok();
    assert_eq!(metric_names(&page), metric_names(include_str!("../../../docs/monitoring.md")));
    let dashboard = include_str!("../../../deploy/monitoring/dashboard.json");
    for user in [include_str!("../../../deploy/monitoring/alerts.yml"), dashboard] {
        assert!(metric_names(user).is_subset(&metric_names(&page)));
    }
    let panels =
        serde_json::from_str::<Value>(&dashboard.replace("$__rate_interval", "5m")).unwrap()["panels"].take();
    let rule = |panel: &Value| serde_json::json!({ "record": format!("panel{}", panel["id"]), "expr": panel["targets"][0]["expr"] });
    let rules: Value = panels.as_array().unwrap().iter().map(rule).collect();
    place.write(
        "rules.yml",
        serde_json::json!({ "groups": [{ "name": "panels", "rules": rules }] }).to_string(),
    );
    assert!(place.run("promtool check rules rules.yml").ok().contains("8 rules"));
}

#[test]
fn readiness_follows_the_next_hop_and_the_links_and_systemd_is_told() {
    let _turn = exclusive();
    let Some(place) = prepared(1, "[metrics]\n") else { return };
    let systemd = UnixDatagram::bind(place.path("notify")).unwrap();
    systemd.set_read_timeout(Some(Duration::from_secs(30))).unwrap();
    let daemon = place.daemon_by(&format!("env NOTIFY_SOCKET={} sheath", place.path("notify").display()));
    let told = || {
        let mut message = [0; 64];
        let len = systemd.recv(&mut message).unwrap();
        String::from_utf8_lossy(&message[..len]).trim().to_owned()
    };
    assert_eq!([told(), told()], ["READY=1", "WATCHDOG=1"]);
    // Nothing reads the socket from here on, which must not hold up the daemon.
    assert_eq!(get(&place, "/healthz"), "ok\n200");
    assert_eq!(get(&place, "/readyz"), "domain 1 has not found its next hop\n503");
    place.run(&format!("{SIM} --seconds 2")).ok();
    eventually("it is ready", || get(&place, "/readyz?verbose") == "ok\n200");
    place.run("ip link set rf1 down").ok();
    eventually("the link is missed", || get(&place, "/readyz") == "the link of net_af_packet1 is down\n503");
    place.run("ip link set rf1 up").ok();
    eventually("it is ready again", || get(&place, "/readyz") == "ok\n200");
    assert!(get(&place, "/metrics").contains("sheath_link_losses_total{port=\"net_af_packet1\"} 1\n"));
    assert!(place.run(&format!("{SIM} --seconds 0.3")).json()["lost"] == 0);

    for (request, status) in
        [("/other", "404"), ("/metrics -X POST", "405"), (&format!("/{}", "a".repeat(8150)), "400")]
    {
        assert!(
            place
                .run(&format!("curl -s --noproxy * -w %{{http_code}} http://127.0.0.1:9184{request}"))
                .out
                .ends_with(status),
            "{status}"
        );
    }
    daemon.signal("TERM").ok();
}
