//! Upstream segments that have come before their turn. All memory is set aside at the start.

use sheath_wire::Sid;
use sheath_wire::uepi::SegmentHeader;

use super::deframer::Source;
use crate::Millis;

/// The most segments that may wait in a domain, and the most chunks of their bytes.
const PLACES: usize = 8192;
/// It holds what a usual packet brings, so that few frames lie across two.
const CHUNK: usize = 2048;

/// A place in either list. 0 is none.
pub(super) type Place = u16;

#[derive(Clone, Copy)]
pub(super) struct Held {
    /// 0 once it has gone.
    pub(super) ticket: u32,
    pub(super) header: SegmentHeader,
    pub(super) source: Source,
    pub(super) flow: Sid,
    /// The next of its flow, by sequence number.
    pub(super) next: Place,
    /// Its burst has ended.
    pub(super) is_whole: bool,
    pub(super) deadline: Millis,
    chunks: [Place; 2],
    /// Its neighbours by arrival, the older first. They form a ring with place 0.
    by_age: [Place; 2],
}

#[derive(Clone, Copy, Default)]
struct Chunk {
    next: Place,
    len: u16,
    /// Bytes were lost before it.
    follows_gap: bool,
}

pub(super) struct Waiting {
    held: Box<[Held]>,
    chunks: Box<[Chunk]>,
    /// Never touched, and so never resident, while segments come in order.
    bytes: Vec<u8>,
    /// The last to be freed is used first, while it is still in cache.
    free_held: Vec<Place>,
    free_chunks: Vec<Place>,
}

impl Held {
    pub(super) fn new(
        ticket: u32,
        header: SegmentHeader,
        source: Source,
        flow: Sid,
        deadline: Millis,
    ) -> Self {
        Self {
            ticket,
            header,
            source,
            flow,
            next: 0,
            is_whole: false,
            deadline,
            chunks: [0; 2],
            by_age: [0; 2],
        }
    }
}

impl Waiting {
    pub(super) fn new() -> Self {
        let blank =
            Held::new(0, SegmentHeader { pointer: None, sequence: 0 }, Source::default(), Sid::MIN, 0);
        let free = || (1..=PLACES as Place).rev().collect();
        Self {
            held: vec![blank; PLACES + 1].into(),
            chunks: vec![Chunk::default(); PLACES + 1].into(),
            bytes: vec![0; (PLACES + 1) * CHUNK],
            free_held: free(),
            free_chunks: free(),
        }
    }

    #[inline]
    pub(super) fn at(&mut self, place: Place) -> &mut Held {
        &mut self.held[usize::from(place)]
    }

    #[inline]
    pub(super) fn oldest(&self) -> Option<(Place, &Held)> {
        let place = self.held[0].by_age[1];
        (place != 0).then(|| (place, &self.held[usize::from(place)]))
    }

    /// Whether one more segment, and `len` more bytes, are sure to fit.
    #[inline]
    pub(super) fn has_room(&self, len: usize) -> bool {
        !self.free_held.is_empty() && self.free_chunks.len() > len.div_ceil(CHUNK)
    }

    pub(super) fn add(&mut self, held: Held) -> Option<Place> {
        let (place, newest) = (self.free_held.pop()?, self.held[0].by_age[0]);
        *self.at(place) = Held { by_age: [newest, 0], ..held };
        (self.at(newest).by_age[1], self.at(0).by_age[0]) = (place, place);
        Some(place)
    }

    /// Adds to a segment's bytes.
    pub(super) fn append(&mut self, place: Place, bytes: &[u8], mut follows_gap: bool) {
        for piece in bytes.chunks(CHUNK) {
            let [first, last] = self.at(place).chunks;
            let fits = last != 0
                && !follows_gap
                && usize::from(self.chunks[usize::from(last)].len) + piece.len() <= CHUNK;
            let Some(chunk) = (if fits { Some(last) } else { self.free_chunks.pop() }) else { return };
            if !fits {
                self.chunks[usize::from(last)].next = chunk;
                self.chunks[usize::from(chunk)] =
                    Chunk { next: 0, len: 0, follows_gap: std::mem::take(&mut follows_gap) };
                self.at(place).chunks = [if first == 0 { chunk } else { first }, chunk];
            }
            let len = &mut self.chunks[usize::from(chunk)].len;
            self.bytes[usize::from(chunk) * CHUNK + usize::from(*len)..][..piece.len()]
                .copy_from_slice(piece);
            *len += piece.len() as u16;
        }
    }

    /// Frees a segment, and gives `read` each run of its bytes, with whether any were lost before it.
    pub(super) fn take(&mut self, place: Place, mut read: impl FnMut(&[u8], bool)) {
        let Held { chunks: [mut next, _], by_age: [older, newer], .. } = *self.at(place);
        (self.at(older).by_age[1], self.at(newer).by_age[0], self.at(place).ticket) = (newer, older, 0);
        self.free_held.push(place);
        while next != 0 {
            let chunk = self.chunks[usize::from(next)];
            read(&self.bytes[usize::from(next) * CHUNK..][..chunk.len.into()], chunk.follows_gap);
            self.free_chunks.push(std::mem::replace(&mut next, chunk.next));
        }
    }
}
