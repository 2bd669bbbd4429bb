//! Finds whole MAC frames in a stream of bytes that arrives in pieces and may have gaps.

use sheath_wire::Sid;
use sheath_wire::mac::{self, Header, Kind, MAX_MAC_FRAME, STUFFING};

use crate::DropReason;

/// Where a stream keeps the start of an unfinished frame.
pub(super) type Storage = [u8; MAX_MAC_FRAME];

/// Takes each frame's header with the whole frame, or the reason that there is none.
pub(super) trait Sink: FnMut(Result<(Header, &[u8]), DropReason>) {}
impl<F: FnMut(Result<(Header, &[u8]), DropReason>)> Sink for F {}

/// Where a burst came from.
#[derive(Clone, Copy, Default)]
pub(super) struct Source {
    /// The SID that its grant was for, unless any modem could have used it.
    pub(super) grant: Option<Sid>,
    /// The place of its session.
    pub(super) session: u8,
}

/// Takes each frame with its source.
pub(super) trait BurstSink: FnMut(Source, Result<(Header, &[u8]), DropReason>) {}

impl<F: FnMut(Source, Result<(Header, &[u8]), DropReason>)> BurstSink for F {}

impl Source {
    #[inline]
    pub(super) fn of(self, sink: &mut impl BurstSink) -> impl Sink {
        move |frame: Result<(Header, &[u8]), DropReason>| sink(self, frame)
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
enum Mode {
    /// The next byte follows on from the last.
    #[default]
    InStep,
    /// Bytes were lost, so any byte may start a frame. The HCS tells, and the CRC confirms it later.
    Hunting,
    /// Nothing is trusted until the next restart.
    Discarding,
}

#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Deframer {
    mode: Mode,
    held: u16,
    /// What is left of a frame that is too long to keep.
    skip: u32,
}

impl Deframer {
    pub(super) fn is_empty(&self) -> bool {
        self.held == 0
    }

    /// Ends the stream so far. The next byte starts a frame.
    #[inline]
    pub(super) fn restart(&mut self, storage: &Storage, sink: &mut impl Sink) {
        match self.mode {
            _ if self.held == 0 => {}
            // What looked like the start of a long frame may hide short ones.
            Mode::Hunting => drop(self.scan(&storage[..self.held.into()], true, sink)),
            Mode::InStep | Mode::Discarding => sink(Err(DropReason::Incomplete)),
        }
        *self = Self::default();
    }

    /// Ends the stream so far, and searches what follows for the next frame.
    pub(super) fn hunt(&mut self, storage: &Storage, sink: &mut impl Sink) {
        self.restart(storage, sink);
        self.mode = Mode::Hunting;
    }

    /// Ends the stream so far, and ignores what follows until a restart.
    pub(super) fn discard(&mut self, storage: &Storage, sink: &mut impl Sink) {
        self.restart(storage, sink);
        self.mode = Mode::Discarding;
    }

    pub(super) fn feed(&mut self, storage: &mut Storage, mut bytes: &[u8], sink: &mut impl Sink) {
        while self.held > 0 && !bytes.is_empty() {
            let held = usize::from(self.held);
            let (taken, rest) = bytes.split_at(bytes.len().min(storage.len() - held));
            storage[held..][..taken.len()].copy_from_slice(taken);
            let (len, used) = (held + taken.len(), self.scan(&storage[..held + taken.len()], false, sink));
            storage.copy_within(used..len, 0);
            (self.held, bytes) = ((len - used) as u16, rest);
        }
        if !bytes.is_empty() {
            let rest = &bytes[self.scan(bytes, false, sink)..];
            storage[..rest.len()].copy_from_slice(rest);
            self.held = rest.len() as u16;
        }
    }

    /// Returns how many bytes it is done with. It leaves less than one whole frame.
    fn scan(&mut self, bytes: &[u8], is_last: bool, sink: &mut impl Sink) -> usize {
        let mut rest = bytes;
        loop {
            let skipped = rest.len().min(self.skip as usize);
            (self.skip, rest) = (self.skip - skipped as u32, &rest[skipped..]);
            let hunting = self.mode == Mode::Hunting;
            self.skip = match rest {
                [] => return bytes.len(),
                _ if self.mode == Mode::Discarding => return bytes.len(),
                [STUFFING, ..] => 1,
                [first, second, ..] if hunting && !could_start_frame(*first, *second) => 1,
                _ => match self.take_frame(rest, sink) {
                    Some(len) => len as u32,
                    None if is_last && hunting => 1,
                    None => return bytes.len() - rest.len(),
                },
            };
        }
    }

    /// How far to move on, or `None` if more bytes are needed.
    fn take_frame(&mut self, bytes: &[u8], sink: &mut impl Sink) -> Option<usize> {
        let header = match Header::parse(bytes) {
            Err(mac::Error::Truncated) => return None,
            Ok(header) if self.mode == Mode::InStep || header.frame_len() <= MAX_MAC_FRAME => header,
            _ if self.mode == Mode::Hunting => return Some(1),
            other => {
                sink(Err(if other == Err(mac::Error::BadHcs) {
                    DropReason::BadHcs
                } else {
                    DropReason::BadHeader
                }));
                self.mode = Mode::Discarding;
                return Some(1);
            }
        };
        match header.kind {
            // Its frames follow as if it were not there.
            Kind::Concatenation => return Some(header.header_len.into()),
            _ if header.frame_len() > MAX_MAC_FRAME => sink(Err(DropReason::TooLong)),
            _ => sink(Ok((header, bytes.get(..header.frame_len())?))),
        }
        self.mode = Mode::InStep;
        Some(header.frame_len())
    }
}

/// Keeps a hunt cheap, by trying only the usual frames with short extended headers.
fn could_start_frame(frame_control: u8, mac_parm: u8) -> bool {
    matches!((frame_control, mac_parm), (0x00 | 0x80 | 0xc2, 0) | (0x01 | 0x81 | 0xc3 | 0xc7, ..=24))
}

/// A stream for each SID, so that no modem can take another's room.
pub(super) struct Streams<S> {
    states: Box<[S]>,
    /// Never touched, and so never resident, for a SID that leaves no frame unfinished.
    storage: Vec<u8>,
}

impl<S: Clone + Default> Streams<S> {
    pub(super) fn new() -> Self {
        let count = Sid::MAX.index() + 1;
        Self { states: vec![S::default(); count].into(), storage: vec![0; count * MAX_MAC_FRAME] }
    }

    #[inline]
    pub(super) fn of(&mut self, sid: Sid) -> (&mut S, &mut Storage) {
        (&mut self.states[sid.index()], &mut self.storage.as_chunks_mut().0[sid.index()])
    }
}

#[cfg(test)]
mod tests {
    use proptest::collection::vec;
    use proptest::prelude::*;
    use rand::rngs::StdRng;
    use rand::{Rng, SeedableRng};

    use super::*;

    proptest! {
        #![proptest_config(sheath_testkit::seeded(500))]

        #[test]
        fn a_lost_piece_costs_only_the_frames_in_it(
            lens in vec(18..2004_usize, 1..12), piece_len in 1..3000_usize, lost in 0..12_usize, seed: u64
        ) {
            let mut rng = StdRng::seed_from_u64(seed);
            let (mut stream, mut expected) = (Vec::new(), Vec::new());
            for len in lens {
                let mut body = vec![0; len];
                rng.fill_bytes(&mut body);
                let start = stream.len();
                stream.extend(mac::frame(Kind::Packet, None, &body));
                if stream.len() <= lost * piece_len || start >= (lost + 1) * piece_len {
                    expected.push(body);
                }
                stream.extend(vec![STUFFING; len % 3]);
            }
            let mut found = Vec::new();
            let mut sink = |frame: Result<(Header, &[u8]), _>| found.extend(frame.ok().map(|(_, whole)| whole[6..].to_vec()));
            let (mut deframer, mut storage) = (Deframer::default(), [0; MAX_MAC_FRAME]);
            for (number, piece) in stream.chunks(piece_len).enumerate() {
                match number == lost {
                    true => deframer.hunt(&storage, &mut sink),
                    false => deframer.feed(&mut storage, piece, &mut sink),
                }
            }
            deframer.restart(&storage, &mut sink);
            prop_assert_eq!(found, expected);
        }
    }

    #[test]
    fn an_overlong_frame_is_skipped_and_a_bad_header_ends_the_stream() {
        let good = mac::frame(Kind::Packet, None, &[7; 20]);
        let stream = [&mac::frame(Kind::Packet, None, &[0; 9000])[..], &good, &[0; 6], &good].concat();
        let mut found = Vec::new();
        let (mut deframer, mut storage) = (Deframer::default(), [0; MAX_MAC_FRAME]);
        for piece in stream.chunks(1000) {
            deframer.feed(&mut storage, piece, &mut |frame: Result<(Header, &[u8]), _>| {
                found.push(frame.map(|(_, whole)| whole.len() - 6));
            });
        }
        assert_eq!(found, [Err(DropReason::TooLong), Ok(20), Err(DropReason::BadHcs)]);
    }
}
