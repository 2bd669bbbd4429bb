//! A client's trace or capture. It ends with the client's connection.

use std::sync::Arc;
use std::time::SystemTime;

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use serde_json::{Value, json};
use sheath_dataplane::tap::{Payload, Record, Selection, Summary, Tap, Trace, Way};
use sheath_wire::MacAddr;

use crate::jobs::Jobs;

pub const MAX_COUNT: u64 = 1_000_000;
/// The most records in one answer.
const PAGE: usize = 1024;

pub(super) struct Session {
    tap: Arc<Tap>,
    if_indices: Vec<u32>,
    jobs: Jobs,
}

impl Session {
    pub(super) fn start(
        jobs: &Jobs,
        mac: Option<MacAddr>,
        domain: Option<u32>,
        count: u64,
        captures: bool,
    ) -> Result<Self, String> {
        if !(1..=MAX_COUNT).contains(&count) {
            return Err(format!("the count must be from 1 to {MAX_COUNT}"));
        }
        let if_indices: Vec<u32> =
            jobs.call(|core| core.manager.cmts.domains().map(|domain| domain.if_index).collect())?;
        let place = |wanted| {
            if_indices
                .iter()
                .position(|&own| own == wanted)
                .ok_or(sheath_control::Error::NoSuchDomain(wanted))
        };
        let domain = domain.map(place).transpose().map_err(|cause| cause.to_string())?;
        let tap = Arc::new(Tap::new(Selection { mac, domain, count, captures }));
        let published = tap.clone();
        jobs.call(move |core| {
            core.manager.cmts.set_tap(Some(published));
            core.wait_for_workers();
        })?;
        Ok(Self { tap, if_indices, jobs: jobs.clone() })
    }

    pub(super) fn read(&self) -> Value {
        // Read first, so that nothing can arrive after the last page. The tables hold the only other reference.
        let (is_done, is_replaced) = (self.tap.is_done(), Arc::strong_count(&self.tap) == 1);
        let records: Vec<Value> = std::iter::from_fn(|| self.tap.take_with_way())
            .take(PAGE)
            .map(|(record, way)| self.describe(&record, way))
            .collect();
        let state = match records.len() {
            PAGE => "running",
            _ if is_done => "done",
            _ if is_replaced => "replaced",
            _ => "running",
        };
        json!({ "state": state, "missed": self.tap.missed(), "records": records })
    }

    fn describe(&self, record: &Record, way: Way) -> Value {
        let mut row =
            record.trace.map_or_else(|| json!({ "frame": STANDARD.encode(&record.frame) }), describe_trace);
        if record.trace.is_some() {
            row["cable"] = json!(way);
        }
        let time = record.time.duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default();
        row["unix_micros"] = json!(time.as_micros() as u64);
        (row["if_index"], row["direction"]) =
            (json!(self.if_indices.get(record.domain)), json!(record.direction.name()));
        row
    }
}

impl Drop for Session {
    fn drop(&mut self) {
        let tap = self.tap.clone();
        let _ = self.jobs.call(move |core| core.manager.cmts.end_tap(&tap));
    }
}

fn describe_trace(Trace { grant, modem, key, frame, filter, dropped }: Trace) -> Value {
    json!({
        "grant": grant,
        "modem": modem.map(|(mac, sid)| json!({ "mac": mac, "sid": sid })),
        "key": key.map(|(said, sequence)| json!({ "said": said, "sequence": sequence })),
        "packet": frame.map(describe_frame),
        "filter": filter.map(|(group, rule)| json!({ "group": group, "rule": rule.map(|rule| rule.0), "action": rule.unwrap_or_default().1 })),
        "drop": dropped.map(|reason| json!({ "reason": reason.name(), "meaning": reason.meaning() })),
    })
}

fn describe_frame(Summary { len, macs, payload }: Summary) -> Value {
    let mut row = match payload {
        Payload::Ip { addresses, protocol, ports } => {
            json!({ "type": "ip", "addresses": addresses, "protocol": protocol, "ports": ports })
        }
        Payload::Arp { sender, target } => json!({ "type": "arp", "addresses": [sender, target] }),
        Payload::Management(message_type) => json!({ "type": "management", "message_type": message_type }),
        Payload::Other => json!({ "type": "other" }),
    };
    (row["bytes"], row["macs"]) = (json!(len), json!(macs));
    row
}
