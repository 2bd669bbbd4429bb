//! Follows the L2TPv3 control messages of a capture, and the sessions that they set up.

use std::collections::{BTreeMap, VecDeque};
use std::net::IpAddr;

use serde::Serialize;
use serde_json::{Value, json};
use sheath_wire::l2tp_control::*;

use super::attributes;
use crate::table::{Columns, fields, tables};

/// Later messages are counted and followed, but not listed.
const MAX_LISTED: usize = 1000;
const MAX_SESSIONS: usize = 4096;
/// How many of a sender's last messages are remembered, to tell when it repeats one.
const REMEMBERED: usize = 64;

const SUMMARY: Columns = &[("Control messages", "/kinds"), ("Not listed", "/not_listed")];
const SESSIONS: Columns = &[
    ("Core", "/core"),
    ("Device", "/device"),
    ("ID to device", "/device_id"),
    ("ID to core", "/core_id"),
    ("State", "/state"),
    ("Type", "/type"),
    ("Subtype", "/subtype"),
    ("Carries", "/carries"),
    ("MTU", "/mtu"),
    ("Flows", "/flows"),
    ("Channels", "/channels"),
    ("TSID", "/tsid"),
    ("Multicast", "/join"),
    ("Result", "/result"),
];
const MESSAGES: Columns = &[
    ("Packet", "/packet"),
    ("From", "/source"),
    ("Message", "/type"),
    ("Connection", "/connection"),
    ("Ns", "/ns"),
    ("Nr", "/nr"),
    ("Repeated", "/repeated"),
    ("Fault", "/fault"),
    ("Says", "/attributes"),
];

/// A source and a destination.
type Ends = (IpAddr, IpAddr);

#[derive(Default, Serialize)]
pub(super) struct Control {
    kinds: BTreeMap<&'static str, u64>,
    messages: Vec<Value>,
    not_listed: Option<u64>,
    /// In the order of their requests.
    sessions: Vec<Value>,
    /// The sessions that have not ended, by the core, the device, and the ID that the core chose.
    #[serde(skip)]
    open: BTreeMap<(Ends, u64), usize>,
    /// The connection and the Ns of each sender's last messages.
    #[serde(skip)]
    recent: BTreeMap<Ends, VecDeque<(u32, u16)>>,
}

impl Control {
    /// `bytes` follow the session ID of the capture's packet with this number.
    pub(super) fn take(&mut self, packet: u64, ends: Ends, bytes: &[u8]) {
        let message = Message::parse(bytes);
        let kind = message.map_or("malformed", |message| name(message.kind));
        let mut row = json!({ "packet": packet, "source": ends.0, "destination": ends.1, "type": kind });
        match message {
            Ok(message) => {
                let says = attributes::describe(&message, ends.0.is_ipv4());
                match self.is_repeated(ends, &message) {
                    true => row["repeated"] = true.into(),
                    false => _ = self.follow(ends, &message, &says),
                }
                (row["connection"], row["ns"], row["nr"]) =
                    (message.connection.into(), message.ns.into(), message.nr.into());
                (row["type_number"], row["attributes"]) = (message.kind.into(), says);
            }
            Err(fault) => row["fault"] = fault.to_string().into(),
        }
        *self.kinds.entry(kind).or_default() += 1;
        match self.messages.len() < MAX_LISTED {
            true => self.messages.push(row),
            false => *self.not_listed.get_or_insert(0) += 1,
        }
    }

    fn is_repeated(&mut self, ends: Ends, message: &Message<'_>) -> bool {
        let has_room = self.recent.len() < MAX_SESSIONS || self.recent.contains_key(&ends);
        // An acknowledgement uses up no number.
        if matches!(message.kind, None | Some(ACK)) || !has_room {
            return false;
        }
        // Every SCCRQ has the connection 0, so the ID that it offers tells one from another.
        let offered = message.find(Attribute::CONNECTION_ID).filter(|_| message.kind == Some(SCCRQ));
        let mark = (offered.and_then(|avp| avp.long()).unwrap_or(message.connection), message.ns);
        let recent = self.recent.entry(ends).or_default();
        if recent.contains(&mark) {
            return true;
        }
        recent.truncate(REMEMBERED - 1);
        recent.push_front(mark);
        false
    }

    fn follow(&mut self, ends: Ends, message: &Message<'_>, says: &Value) -> Option<()> {
        let (back, kind) = ((ends.1, ends.0), message.kind?);
        match kind {
            // There is one connection for each pair of addresses, so a new one ends the old.
            SCCRQ | STOP_CCN => {
                for pair in [ends, back] {
                    for (_, place) in self.open.extract_if((pair, 0)..=(pair, u64::MAX), |_, _| true) {
                        close(&mut self.sessions[place], says);
                    }
                }
                return Some(());
            }
            ICRQ => return self.request(ends, says),
            _ => {}
        }
        // The core's ID is the local one in its own messages, and the remote one in the device's.
        let keys = [(ends, &says["local_id"]), (back, &says["remote_id"])];
        let mut keys = keys.into_iter().filter_map(|(ends, id)| Some((ends, id.as_u64()?)));
        let (key, place) = keys.find_map(|key| Some((key, *self.open.get(&key)?)))?;
        let session = &mut self.sessions[place];
        match kind {
            ICRP => {
                (session["state"], session["device_id"]) = ("answered".into(), says["local_id"].clone());
                session["device_mtu"] = says["device_mtu"].clone();
                session["mtu"] =
                    ["core_mtu", "device_mtu"].iter().filter_map(|mtu| session[mtu].as_u64()).min().into();
                says.get("flows_granted").inspect(|&flows| session["flows"] = flows.clone());
            }
            ICCN => session["state"] = "connected".into(),
            SLI => session["state"] = says.get("circuit")?.clone(),
            CDN => {
                close(session, says);
                self.open.remove(&key);
            }
            _ => {}
        }
        Some(())
    }

    /// The core asks for every session, upstream ones too.
    fn request(&mut self, ends: Ends, says: &Value) -> Option<()> {
        let id = says["local_id"].as_u64().filter(|_| self.sessions.len() < MAX_SESSIONS)?;
        let mut session = json!({
            "core": ends.0,
            "device": ends.1,
            "core_id": id,
            "device_id": null,
            "state": "requested",
            "carries": says["subtype"].as_u64().and_then(attributes::carried),
            "flows": says.get("flows_requested").or(says.get("upstream_flows")),
            "mtu": says["core_mtu"],
        });
        for name in ["type", "subtype", "channels", "tsid", "join", "core_mtu"] {
            says.get(name).inspect(|&value| session[name] = value.clone());
        }
        if let Some(replaced) = self.open.insert((ends, id), self.sessions.len()) {
            close(&mut self.sessions[replaced], says);
        }
        self.sessions.push(session);
        Some(())
    }
}

fn close(session: &mut Value, says: &Value) {
    (session["state"], session["result"]) = ("closed".into(), says["result"].clone());
}

/// The parts of the text that have something to say.
pub(super) fn render(control: &Value) -> Vec<String> {
    let summary = Some(fields(control, SUMMARY)).filter(|text| !text.is_empty());
    summary.into_iter().chain(tables(control, &[("sessions", SESSIONS), ("messages", MESSAGES)])).collect()
}

fn name(kind: Option<u16>) -> &'static str {
    match kind {
        None => "empty",
        Some(SCCRQ) => "SCCRQ",
        Some(SCCRP) => "SCCRP",
        Some(SCCCN) => "SCCCN",
        Some(STOP_CCN) => "StopCCN",
        Some(HELLO) => "HELLO",
        Some(ICRQ) => "ICRQ",
        Some(ICRP) => "ICRP",
        Some(ICCN) => "ICCN",
        Some(CDN) => "CDN",
        Some(SLI) => "SLI",
        Some(ACK) => "ACK",
        Some(_) => "unknown",
    }
}
