//! Counts DOCSIS MAC frames, and checks what can be checked without keys.

use std::collections::BTreeMap;

use serde::Serialize;
use sheath_wire::checksum::strip_crc;
use sheath_wire::mac::{self, Header, Kind, STUFFING};
use sheath_wire::management::{BPKM_REQ, BPKM_RSP, Management};

use super::dsids::Label;

const MESSAGES: &[(u8, &str)] = &[
    (1, "SYNC"),
    (2, "UCD"),
    (3, "MAP"),
    (4, "RNG-REQ"),
    (5, "RNG-RSP"),
    (6, "REG-REQ"),
    (7, "REG-RSP"),
    (14, "REG-ACK"),
    (15, "DSA-REQ"),
    (16, "DSA-RSP"),
    (17, "DSA-ACK"),
    (18, "DSC-REQ"),
    (19, "DSC-RSP"),
    (20, "DSC-ACK"),
    (21, "DSD-REQ"),
    (22, "DSD-RSP"),
    (23, "DCC-REQ"),
    (24, "DCC-RSP"),
    (25, "DCC-ACK"),
    (29, "UCD"),
    (33, "MDD"),
    (35, "UCD"),
    (36, "DBC-REQ"),
    (37, "DBC-RSP"),
    (38, "DBC-ACK"),
    (44, "REG-REQ-MP"),
    (45, "REG-RSP-MP"),
    (51, "UCD"),
];
/// From code 4 on.
const BPKM: [&str; 12] = [
    "Auth Request",
    "Auth Reply",
    "Auth Reject",
    "Key Request",
    "Key Reply",
    "Key Reject",
    "Auth Invalid",
    "TEK Invalid",
    "Auth Info",
    "SA Map Request",
    "SA Map Reply",
    "SA Map Reject",
];

#[derive(Default, Serialize)]
pub(super) struct Tally {
    /// Those with a good header. A concatenation counts as the frames in it.
    mac_frames: u64,
    bad_hcs: u64,
    /// Only clear frames can be checked.
    bad_crc: u64,
    encrypted: u64,
    /// Frames that the capture does not have whole.
    incomplete: u64,
    bad_header: u64,
    kinds: BTreeMap<String, u64>,
    /// Those of the latest frames, until they are taken. A DSID spans sessions, so they are followed elsewhere.
    #[serde(skip)]
    pub(super) labels: Vec<Label>,
}

impl Tally {
    pub(super) fn absorb(&mut self, other: &Self) {
        self.mac_frames += other.mac_frames;
        self.bad_hcs += other.bad_hcs;
        self.bad_crc += other.bad_crc;
        self.encrypted += other.encrypted;
        self.incomplete += other.incomplete;
        self.bad_header += other.bad_header;
        other.kinds.iter().for_each(|(kind, count)| *self.kinds.entry(kind.clone()).or_default() += count);
    }

    /// One frame, with whatever padding follows it.
    pub(super) fn take_one(&mut self, bytes: &[u8]) {
        let len = Header::parse(bytes).map_or(bytes.len(), |header| header.frame_len().min(bytes.len()));
        self.take_all(&bytes[..len]);
    }

    /// Frames that end with `bytes`.
    pub(super) fn take_all(&mut self, bytes: &[u8]) {
        self.incomplete += u64::from(self.take(bytes).is_some_and(|used| used < bytes.len()));
    }

    /// Takes whole frames. Returns how many bytes they had, or `None` if a bad header hides the rest.
    fn take(&mut self, bytes: &[u8]) -> Option<usize> {
        let mut rest = bytes;
        loop {
            rest = &rest[rest.iter().take_while(|&&byte| byte == STUFFING).count()..];
            let used = match Header::parse(rest).map(|header| (header, header.body(rest))) {
                Ok((header, _)) if header.kind == Kind::Concatenation => header.header_len.into(),
                Ok((header, Some(body))) => {
                    self.count(&header, body);
                    self.labels.extend(Label::find(&rest[4..usize::from(header.header_len) - 2]));
                    header.frame_len()
                }
                Ok((_, None)) | Err(mac::Error::Truncated) => return Some(bytes.len() - rest.len()),
                Err(fault) => {
                    *if fault == mac::Error::BadHcs { &mut self.bad_hcs } else { &mut self.bad_header } += 1;
                    return None;
                }
            };
            rest = &rest[used..];
        }
    }

    fn count(&mut self, header: &Header, body: &[u8]) {
        let encrypted = header.privacy.is_some_and(|privacy| privacy.key.is_some());
        let has_crc = !encrypted && !header.suppressed && !body.is_empty() && header.kind != Kind::Reserved;
        self.mac_frames += 1;
        self.encrypted += u64::from(encrypted);
        self.bad_crc += u64::from(has_crc && strip_crc(body).is_none());
        let kind = match header.kind {
            Kind::Management | Kind::Timing => {
                Management::parse(body).filter(|_| !encrypted).map_or("management".into(), name)
            }
            Kind::Packet => "data".into(),
            Kind::Request => "request".into(),
            Kind::Fragment => "fragment".into(),
            Kind::Concatenation | Kind::Reserved => "reserved".into(),
        };
        *self.kinds.entry(kind).or_default() += 1;
    }
}

fn name(Management { message_type, body, .. }: Management<'_>) -> String {
    let known = match message_type {
        BPKM_REQ | BPKM_RSP => body.first().and_then(|code| BPKM.get(usize::from(code.checked_sub(4)?))),
        _ => MESSAGES.iter().find(|(number, _)| *number == message_type).map(|(_, name)| name),
    };
    known.map_or_else(|| format!("management type {message_type}"), |name| (*name).into())
}

/// Frames that run on from one piece to the next, as in MPEG-TS packets and DOCSIS 3.0 segments.
#[derive(Default)]
pub(super) struct Stream {
    /// The start of an unfinished frame. `None` until a pointer shows where one starts.
    held: Option<Vec<u8>>,
}

impl Stream {
    /// `pointer` is how many of the bytes come before the first frame that starts among them.
    pub(super) fn feed(&mut self, tally: &mut Tally, bytes: &[u8], pointer: Option<usize>) {
        let (before, after) = bytes.split_at(pointer.unwrap_or(usize::MAX).min(bytes.len()));
        self.extend(tally, before);
        if pointer.is_some() {
            self.lose_place(tally);
            self.held = Some(Vec::new());
            self.extend(tally, after);
        }
    }

    pub(super) fn lose_place(&mut self, tally: &mut Tally) {
        tally.incomplete += u64::from(self.held.take().is_some_and(|held| !held.is_empty()));
    }

    fn extend(&mut self, tally: &mut Tally, bytes: &[u8]) {
        self.held = self.held.take().and_then(|mut held| {
            held.extend(bytes);
            let used = tally.take(&held)?;
            held.drain(..used);
            Some(held)
        });
    }
}
