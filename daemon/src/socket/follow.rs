//! Streams events to one client, on that client's thread.

use std::io::{self, Write};
use std::os::unix::net::UnixStream;
use std::time::Duration;

use serde::Serialize;
use serde_json::json;
use sheath_control::event::Event;

use super::request::VERSION;
use crate::events::EventLog;

/// How long a client that has gone may keep its seat while nothing happens.
const CHECK_INTERVAL: Duration = Duration::from_secs(1);

#[derive(Serialize)]
struct Line<'a> {
    version: u32,
    number: u64,
    #[serde(flatten)]
    event: &'a Event,
}

/// Writes a line for each event from number `next` on, until the client goes.
pub(super) fn follow(mut stream: &UnixStream, log: &EventLog, mut next: u64) -> io::Result<()> {
    // A slow reader holds up only this thread, and is told afterwards what it missed.
    stream.set_write_timeout(None)?;
    loop {
        let (first, events) = log.read(next, CHECK_INTERVAL);
        let mut lines = String::new();
        if first > next {
            lines +=
                &format!("{}\n", json!({ "version": VERSION, "event": "missed", "count": first - next }));
        }
        for (number, event) in (first..).zip(&events) {
            lines += &(serde_json::to_string(&Line { version: VERSION, number, event })? + "\n");
        }
        next = first + events.len() as u64;
        match lines.is_empty() {
            // Writing nothing fails once the client has closed its end, but not if it has only stopped sending.
            true => _ = stream.write(&[])?,
            false => stream.write_all(lines.as_bytes())?,
        }
    }
}
