//! Puts MAC frames on the downstream pseudowire.

use sheath_wire::l2tp::{self, Template};
use sheath_wire::{MacAddr, Sid, psp};

use super::{Buffer, Link, Output};
use crate::tables::View;
use crate::{Direction, DropReason};

/// The sublayer header and one table entry.
const PSP_LEN: usize = psp::HEADER_LEN + psp::Table::Downstream as usize;

pub(super) struct Depi {
    link: Link,
    next_hop: Option<(MacAddr, Template)>,
    /// The most bytes of a frame in one packet.
    max_segment: usize,
    sequence: u16,
}

impl Depi {
    pub(super) fn new(link: Link) -> Self {
        let overhead = l2tp::HEADER_LEN - l2tp::ETHERNET_LEN + PSP_LEN;
        let max_segment = link.mtu.saturating_sub(overhead).clamp(1, psp::MAX_SEGMENT_LEN);
        Self { link, next_hop: None, max_segment, sequence: 0 }
    }

    #[inline]
    pub(super) fn set_next_hop(&mut self, next_hop: Option<MacAddr>) {
        if self.next_hop.map(|(known, _)| known) != next_hop {
            self.next_hop =
                next_hop.map(|mac| (mac, self.link.downstream_session().template(self.link.mac, mac)));
        }
    }

    /// Sends a whole MAC frame, in its own buffer unless the MTU makes it necessary to split it.
    #[inline(always)]
    pub(super) fn send<O: Output>(
        &mut self,
        view: &View<'_>,
        modem: Option<Sid>,
        frame: O::Buffer,
        cable: &mut O,
    ) -> Result<(), DropReason> {
        view.capture(Direction::Downstream, modem, frame.bytes());
        if frame.bytes().len() <= self.max_segment {
            return self.send_segment(frame, true, true, cable);
        }
        self.send_split(frame.bytes(), cable)
    }

    #[inline(never)]
    fn send_split<O: Output>(&mut self, frame: &[u8], cable: &mut O) -> Result<(), DropReason> {
        let pieces = frame.chunks(self.max_segment);
        let last = pieces.len() - 1;
        for (number, piece) in pieces.enumerate() {
            let segment = cable.copy(piece).ok_or(DropReason::NoBuffer)?;
            self.send_segment(segment, number == 0, number == last, cable)?;
        }
        Ok(())
    }

    #[inline(always)]
    fn send_segment<O: Output>(
        &mut self,
        mut segment: O::Buffer,
        begins: bool,
        ends: bool,
        cable: &mut O,
    ) -> Result<(), DropReason> {
        let (_, template) = self.next_hop.as_ref().ok_or(DropReason::NoNextHop)?;
        let len = segment.bytes().len();
        let headers = segment.prepend(l2tp::HEADER_LEN + PSP_LEN).and_then(<[u8]>::split_first_chunk_mut);
        let (outer, sublayer) = headers.ok_or(DropReason::NoBuffer)?;
        template.emit(outer, PSP_LEN + len);
        sublayer.copy_from_slice(&psp::downstream_header(self.sequence, begins, ends, len));
        self.sequence = self.sequence.wrapping_add(1);
        cable.send(segment);
        Ok(())
    }
}
