//! The control socket's stream of events, and its seats.

use std::io::{BufRead, BufReader, Write};
use std::os::unix::net::UnixStream;

use serde_json::{Value, json};

use crate::daemon::prepared;
use crate::support::*;

pub(crate) struct Connection(BufReader<UnixStream>);

impl Connection {
    pub(crate) fn to(place: &Place) -> Self {
        Self(BufReader::new(UnixStream::connect(place.path("sheath.sock")).unwrap()))
    }

    pub(crate) fn ask(&mut self, mut request: Value) -> Value {
        request["version"] = 1.into();
        self.0.get_mut().write_all(format!("{request}\n").as_bytes()).unwrap();
        self.line()
    }

    fn line(&mut self) -> Value {
        let mut line = String::new();
        self.0.read_line(&mut line).unwrap();
        serde_json::from_str(&line).unwrap()
    }
}

#[test]
fn a_reader_that_falls_behind_holds_nothing_up_and_is_told_what_it_missed() {
    const ADDRESSES: u64 = 1000;
    const ROUNDS: u64 = 75;
    let _turn = exclusive();
    let Some(place) = prepared(1, "mandatory = false") else { return };
    let _daemon = place.daemon();
    let (mut slow, mut commands) = (Connection::to(&place), Connection::to(&place));
    assert_eq!(slow.ask(json!({ "op": "events" }))["result"]["next"], 0);

    let addresses: Vec<_> =
        (1..=ADDRESSES).map(|number| format!("10.0.{}.{}", number / 256, number % 256)).collect();
    let (mac, settings) = ("02:00:00:00:00:99", json!({ "privacy": false, "cpe_ipv4": addresses }));
    for _ in 0..ROUNDS {
        let modem = json!({ "mac": mac, "sids": [9], "settings": settings });
        assert_eq!(commands.ask(json!({ "op": "add-modem", "modem": modem }))["ok"], true);
        assert_eq!(commands.ask(json!({ "op": "remove-modem", "mac": mac }))["ok"], true);
    }
    let (total, mut next, mut missed) = (ROUNDS * (2 * ADDRESSES + 1), 0, 0);
    while next < total {
        let line = slow.line();
        match line["count"].as_u64().filter(|_| line["event"] == "missed") {
            Some(count) => (next, missed) = (next + count, missed + count),
            None => {
                assert_eq!(line["number"], std::mem::replace(&mut next, line["number"].as_u64().unwrap() + 1))
            }
        }
    }
    assert!(missed > 0 && next == total);

    let mut resumed = Connection::to(&place);
    assert!(
        resumed.ask(json!({ "op": "events", "from": total + 1 }))["error"]
            .as_str()
            .unwrap()
            .contains("restarted")
    );
    resumed.ask(json!({ "op": "events", "from": total - 1 }));
    let removal = json!({ "version": 1, "number": total - 1, "event": "removed", "cause": "operator", "if_index": 1, "mac": mac, "sids": [9] });
    assert_eq!(resumed.line(), removal);
}

#[test]
fn idle_clients_neither_fill_the_socket_nor_push_out_the_mac_software() {
    let _turn = exclusive();
    let Some(place) = prepared(1, "") else { return };
    let _daemon = place.daemon();
    let (mut commands, mut follower, states) =
        (Connection::to(&place), Connection::to(&place), json!({ "op": "states" }));
    commands.ask(states.clone());
    follower.ask(json!({ "op": "events" }));
    let _silent = [(); 100].map(|()| Connection::to(&place));
    place.run("sheath modem add 02:00:00:00:00:99 --sid 9").ok();
    assert_eq!(commands.ask(states.clone())["ok"], true);

    let _idle = [(); 100].map(|()| {
        let mut client = Connection::to(&place);
        assert_eq!(client.ask(states.clone())["ok"], true);
        client
    });
    place.run("sheath modem remove 02:00:00:00:00:99").ok();
    assert_eq!(follower.line()["event"], "removed");
}
