//! The DSIDs of downstream frames, and how each one's packet sequence runs across channels and sessions.

use std::collections::BTreeMap;

use serde::Serialize;
use serde_json::{Value, json};

use crate::table::Columns;

/// Any further ones are not listed.
const MAX_DSIDS: usize = 1 << 16;

pub(super) const COLUMNS: Columns = &[
    ("DSID", "/dsid"),
    ("Of", "/source"),
    ("Frames", "/frames"),
    ("Sequenced", "/sequenced"),
    ("First", "/first_sequence"),
    ("Last", "/last_sequence"),
    ("Out of order", "/out_of_order"),
    ("Missing", "/missing"),
    ("Restarts", "/sequence_changes"),
];

/// A downstream service extended header that has a DSID (MULPI 6.2.5.6).
#[derive(Clone, Copy)]
pub(super) struct Label {
    dsid: u32,
    /// The sequence change count, and the packet sequence number.
    sequence: Option<(bool, u16)>,
}

impl Label {
    /// Among the elements of an extended header.
    pub(super) fn find(mut elements: &[u8]) -> Option<Self> {
        loop {
            let (&first, rest) = elements.split_first()?;
            let (value, rest) = rest.split_at_checked((first & 15).into())?;
            elements = rest;
            let sequence = match (first, value) {
                (0x83, _) => None,
                (0x85, &[top, _, _, high, low]) => Some((top & 0x10 != 0, u16::from_be_bytes([high, low]))),
                _ => continue,
            };
            return Some(Self { dsid: u32::from_be_bytes([0, value[0] & 15, value[1], value[2]]), sequence });
        }
    }
}

/// Where frames come from, since each MAC domain has DSIDs of its own.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Origin {
    /// A pseudowire's source and destination.
    Link(std::net::IpAddr, std::net::IpAddr),
    /// An interface of a capture of bare frames.
    Interface(usize),
}

#[derive(Default)]
pub(super) struct Dsids(BTreeMap<(Origin, u32), Run>);

#[derive(Default, Serialize)]
struct Run {
    frames: u64,
    sequenced: u64,
    first_sequence: Option<u16>,
    /// The furthest, which is not always the latest.
    last_sequence: Option<u16>,
    out_of_order: u64,
    /// Numbers that were passed over, less those that came later.
    missing: u64,
    sequence_changes: u64,
    #[serde(skip)]
    change_count: Option<bool>,
}

impl Dsids {
    pub(super) fn take(&mut self, origin: Origin, Label { dsid, sequence }: Label) {
        if self.0.len() == MAX_DSIDS && !self.0.contains_key(&(origin, dsid)) {
            return;
        }
        let run = self.0.entry((origin, dsid)).or_default();
        run.frames += 1;
        let Some((change_count, number)) = sequence else { return };
        run.sequenced += 1;
        run.first_sequence.get_or_insert(number);
        if run.change_count.replace(change_count) == Some(!change_count) {
            (run.sequence_changes, run.last_sequence) = (run.sequence_changes + 1, None);
        }
        match run.last_sequence.map_or(1, |last| number.wrapping_sub(last).cast_signed()) {
            step @ 1.. => (run.missing, run.last_sequence) = (run.missing + step as u64 - 1, Some(number)),
            _ => (run.missing, run.out_of_order) = (run.missing.saturating_sub(1), run.out_of_order + 1),
        }
    }

    pub(super) fn rows(&self) -> Value {
        let row = |(&(origin, dsid), run): (&(Origin, u32), &Run)| {
            let mut row = json!(run);
            row["dsid"] = dsid.into();
            row["source"] = match origin {
                Origin::Link(source, destination) => format!("{source} > {destination}").into(),
                Origin::Interface(number) => format!("interface {number}").into(),
            };
            row
        };
        self.0.iter().map(row).collect()
    }
}
