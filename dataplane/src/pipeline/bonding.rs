//! Spreads each bonded modem's frames over its channels, and numbers them.

use sheath_wire::Sid;

use super::depi::Depi;
use crate::DropReason;
use crate::tables::{Path, View, prefetch};

/// The bytes that a channel takes in one turn. Every frame counts as a quarter of a turn at least, and one at most.
const TURN: i16 = 1536;

#[derive(Clone, Copy, Default)]
struct Stream {
    /// That of the [`Path`] which it belongs to.
    label: u32,
    next_number: u16,
    spoke: u16,
    /// What is left of that spoke's turn.
    credit: i16,
}

pub(super) struct Streams(Box<[Stream]>);

impl Streams {
    pub(super) fn new() -> Self {
        Self(vec![Stream::default(); Sid::MAX.index() + 1].into())
    }

    #[inline]
    pub(super) fn prefetch(&self, path: Path) {
        prefetch(self.0.as_ptr().wrapping_add(path.stream.into()));
    }

    /// The channel and the packet sequence number of a modem's next frame.
    #[inline(always)]
    pub(super) fn next(
        &mut self,
        view: &View<'_>,
        depi: &Depi,
        path: Path,
        len: usize,
    ) -> Result<(u8, u16), DropReason> {
        let spokes = view.wheel(path.way).map_or(&[][..], |wheel| &wheel.0);
        let stream = &mut self.0[usize::from(path.stream) & Sid::MAX.index()];
        if stream.label != path.label {
            *stream = begin(view, path, spokes.len());
        }
        // Frame sizes follow no pattern that a branch predictor could learn.
        let is_over = stream.credit <= 0;
        stream.spoke += u16::from(is_over);
        stream.credit += i16::from(is_over) * TURN - (len as i16).clamp(TURN / 4, TURN);
        stream.spoke *= u16::from(usize::from(stream.spoke) < spokes.len());
        let channel = match spokes.get(usize::from(stream.spoke)).and_then(|&channel| depi.find(channel)) {
            Some(channel) => channel,
            // The channel has just been removed, and the wheel is about to be replaced.
            None => spokes.iter().find_map(|&channel| depi.find(channel)).ok_or(DropReason::NoChannel)?,
        };
        let number = stream.next_number;
        stream.next_number = number.wrapping_add(1);
        Ok((channel, number))
    }
}

/// Modems start at different spokes, so that those with little traffic do not all use one channel.
#[cold]
fn begin(view: &View<'_>, path: Path, spokes: usize) -> Stream {
    // The ring has room for every stream.
    let _ = view.queues().begun.push(path);
    Stream {
        label: path.label,
        next_number: 0,
        spoke: (usize::from(path.stream) % spokes.max(1)) as u16,
        credit: TURN,
    }
}
