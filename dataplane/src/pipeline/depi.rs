//! Puts MAC frames on the downstream pseudowires.

use arrayvec::ArrayVec;
use sheath_wire::tunnel::Headers;
use sheath_wire::{MacAddr, l2tp, psp};

use super::{Buffer, Output};
use crate::DropReason;
use crate::counters::Counters;
use crate::group::{MAX_DOWNSTREAM, MAX_FRAMES_PER_PACKET};
use crate::link::Link;
use crate::tables::Routing;

const ENTRY_LEN: usize = psp::Table::Downstream as usize;
/// The sublayer header and one table entry.
const PSP_LEN: usize = psp::HEADER_LEN + ENTRY_LEN;
/// Sharing a packet takes a copy, which a longer frame does not repay.
const MAX_SHARING: usize = 512;
/// The most bytes of frames in a shared packet.
const MAX_SHARED: usize = 1800;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Class {
    Data,
    Management,
}

pub(super) struct Depi {
    link: Link,
    /// The version of the routing, and the next hop, that the rest was made from.
    made_from: Option<(u64, Option<MacAddr>)>,
    /// By channel ID. Place 0 stands for the first channel.
    places: [u8; 256],
    channels: ArrayVec<Channel, MAX_DOWNSTREAM>,
    /// Empty until the next hop is known.
    sessions: ArrayVec<Session, MAX_DOWNSTREAM>,
    /// For each session, the frames that wait for the end of the batch, and one bit if there are any.
    bundles: Box<[Bundle]>,
    waiting: u64,
    frames_per_packet: usize,
    /// The most bytes in a sublayer, and of a frame in a packet of its own.
    max_sublayer: usize,
    max_segment: usize,
    management_flow: u8,
}

#[derive(Clone, Copy)]
struct Channel {
    id: u8,
    /// The place of its session.
    session: u8,
    tag: u8,
    profile: u8,
    sequence: u8,
}

#[derive(Clone, Copy)]
struct Session {
    id: u32,
    /// By [`Class`].
    headers: [Headers; 2],
    /// Of flow 0, and of the management flow if that is another. The low 16 bits count. The compiler would read a `u16` as a
    /// whole word, which waits until the last packet's stores have reached the cache.
    sequences: [u32; 2],
}

#[derive(Clone, Default)]
struct Bundle {
    table: ArrayVec<[u8; ENTRY_LEN], { MAX_FRAMES_PER_PACKET as usize }>,
    frames: ArrayVec<u8, MAX_SHARED>,
}

impl Depi {
    pub(super) fn new(link: Link) -> Self {
        Self {
            link,
            made_from: None,
            places: [u8::MAX; 256],
            channels: ArrayVec::new(),
            sessions: ArrayVec::new(),
            bundles: vec![Bundle::default(); MAX_DOWNSTREAM].into(),
            waiting: 0,
            frames_per_packet: 1,
            max_sublayer: 0,
            max_segment: 1,
            management_flow: 0,
        }
    }

    #[inline]
    pub(super) fn follow(&mut self, routing: &Routing, next_hop: Option<MacAddr>) {
        if self.made_from != Some((routing.version, next_hop)) {
            self.rebuild(routing, next_hop);
        }
    }

    /// Sessions and channels that stay keep their sequence numbers.
    #[cold]
    fn rebuild(&mut self, routing: &Routing, next_hop: Option<MacAddr>) {
        let (group, old_sessions, old_channels) =
            (&routing.group, self.sessions.take(), self.channels.take());
        let mut ids = ArrayVec::<u32, MAX_DOWNSTREAM>::new();
        self.places.fill(u8::MAX);
        for (place, channel) in (0..).zip(group.downstream.iter().take(MAX_DOWNSTREAM)) {
            let session = ids.iter().position(|&id| id == channel.depi_id).unwrap_or(ids.len()) as u8;
            ids.extend((usize::from(session) == ids.len()).then_some(channel.depi_id));
            let is_same = |old: &&Channel| {
                old.id == channel.channel
                    && old_sessions.get(usize::from(old.session)).is_some_and(|old| old.id == channel.depi_id)
            };
            let sequence = old_channels.iter().find(is_same).map_or(0, |old| old.sequence);
            self.channels.push(Channel {
                id: channel.channel,
                session,
                tag: channel.tag,
                profile: channel.profile,
                sequence,
            });
            self.places[usize::from(channel.channel)] = place;
        }
        self.places[0] = 0;
        self.sessions.extend(
            next_hop.into_iter().flat_map(|next_hop| ids.iter().map(move |&id| (next_hop, id))).map(
                |(next_hop, id)| Session {
                    id,
                    headers: [group.dscp, group.management_dscp].map(|dscp| {
                        Headers::new([self.link.mac, next_hop], group.vlan, group.ends, dscp, id)
                    }),
                    sequences: old_sessions
                        .iter()
                        .find(|old| old.id == id)
                        .map_or([0; 2], |old| old.sequences),
                },
            ),
        );
        self.max_sublayer = self.link.mtu.saturating_sub(Headers::overhead(group.ends[0]));
        self.max_segment = self.max_sublayer.saturating_sub(PSP_LEN).clamp(1, psp::MAX_SEGMENT_LEN);
        self.frames_per_packet = group.frames_per_packet.min(MAX_FRAMES_PER_PACKET).into();
        (self.management_flow, self.made_from) = (group.management_flow, Some((routing.version, next_hop)));
    }

    /// The ID of a channel that exists. 0 stands for the first.
    #[inline]
    pub(super) fn find(&self, channel: u8) -> Option<u8> {
        self.channels.get(usize::from(self.places[usize::from(channel)])).map(|channel| channel.id)
    }

    /// Sends a whole MAC frame, in its own buffer unless it shares a packet or must be split. Call [`Self::flush`] after the last.
    #[inline(always)]
    pub(super) fn send<O: Output>(
        &mut self,
        counters: &Counters,
        (channel, class): (u8, Class),
        frame: O::Buffer,
        cable: &mut O,
    ) -> Result<(), DropReason> {
        let (place, len) = (usize::from(self.places[usize::from(channel)]), frame.bytes().len());
        let Channel { id, session, .. } = *self.channels.get(place).ok_or(DropReason::NoChannel)?;
        if usize::from(session) >= self.sessions.len() {
            return Err(DropReason::NoNextHop);
        }
        counters.carried(id, len);
        match len <= self.max_segment {
            _ if self.frames_per_packet > 1 && self.share(counters, place, class, frame.bytes(), cable) => {
                Ok(())
            }
            true => self.send_segment(place, class, frame, [true; 2], cable),
            false => self.send_split(place, class, frame.bytes(), cable),
        }
    }

    /// Makes a data PDU a packet of its own, with all its headers in one step. `emit` writes the MAC header. Returns false, and
    /// changes nothing, if it must go by [`Self::send`].
    #[inline(always)]
    pub(super) fn wrap(
        &mut self,
        counters: &Counters,
        channel: u8,
        pdu: &mut impl Buffer,
        header_len: usize,
        emit: impl FnOnce(&mut [u8]),
    ) -> bool {
        let len = header_len + pdu.bytes().len();
        let Some(channel) = self.channels.get_mut(usize::from(self.places[usize::from(channel)])) else {
            return false;
        };
        let session = self.sessions.get_mut(usize::from(channel.session));
        let Some(session) = session.filter(|_| self.frames_per_packet <= 1 && len <= self.max_segment) else {
            return false;
        };
        // Two calls, so that the usual case is compiled with fixed offsets.
        let header = match session.headers[Class::Data as usize].size() {
            l2tp::HEADER_LEN => {
                session.prepend(channel, (Class::Data, 0), pdu, [l2tp::HEADER_LEN, header_len], [true; 2])
            }
            size => {
                std::hint::cold_path();
                session.prepend(channel, (Class::Data, 0), pdu, [size, header_len], [true; 2])
            }
        };
        let Some(header) = header else { return false };
        emit(header);
        counters.carried(channel.id, len);
        true
    }

    /// Sends the packets that frames share, however empty they are.
    #[inline]
    pub(super) fn flush<O: Output>(&mut self, counters: &Counters, cable: &mut O) {
        while self.waiting != 0 {
            self.send_bundle(counters, self.waiting.trailing_zeros() as usize, cable);
        }
    }

    /// Returns false if the frame must go alone. Whatever waited before it has then gone.
    #[inline(never)]
    fn share<O: Output>(
        &mut self,
        counters: &Counters,
        place: usize,
        class: Class,
        frame: &[u8],
        cable: &mut O,
    ) -> bool {
        let session = usize::from(self.channels[place].session);
        let shares = class == Class::Data && frame.len() <= MAX_SHARING.min(self.max_segment);
        let Bundle { table, frames } = &self.bundles[session];
        let sublayer_len = PSP_LEN + table.len() * ENTRY_LEN + frames.len() + frame.len();
        let fits = table.len() < self.frames_per_packet
            && frame.len() <= frames.remaining_capacity()
            && sublayer_len <= self.max_sublayer;
        if !(table.is_empty() || shares && fits) {
            self.send_bundle(counters, session, cable);
        }
        let bundle = &mut self.bundles[session];
        let is_kept = shares && bundle.frames.try_extend_from_slice(frame).is_ok();
        if is_kept {
            bundle.table.push(self.channels[place].entry(class, [true; 2], frame.len()));
            self.waiting |= 1 << session;
        }
        is_kept
    }

    fn send_bundle<O: Output>(&mut self, counters: &Counters, place: usize, cable: &mut O) {
        let (Bundle { table, frames }, session) = (&mut self.bundles[place], &mut self.sessions[place]);
        let (headers, sublayer_len) =
            (session.headers[Class::Data as usize], psp::HEADER_LEN + table.len() * ENTRY_LEN + frames.len());
        let packet = cable.copy(&[]).and_then(|mut packet| {
            let bytes = packet.append(headers.size() + sublayer_len)?;
            headers.emit(bytes, sublayer_len);
            let (header, rest) = bytes[headers.size()..].split_at_mut(psp::HEADER_LEN);
            header.copy_from_slice(&session.header(0, table.len() as u8));
            let (entries, segments) = rest.split_at_mut(table.len() * ENTRY_LEN);
            entries.copy_from_slice(table.as_flattened());
            segments.copy_from_slice(frames);
            Some(packet)
        });
        match packet {
            Some(packet) => cable.send(packet),
            None => counters.dropped_many(DropReason::NoBuffer, table.len() as u64),
        }
        table.clear();
        frames.clear();
        self.waiting &= !(1 << place);
    }

    #[inline(never)]
    fn send_split<O: Output>(
        &mut self,
        place: usize,
        class: Class,
        frame: &[u8],
        cable: &mut O,
    ) -> Result<(), DropReason> {
        let pieces = frame.chunks(self.max_segment);
        let last = pieces.len() - 1;
        for (number, piece) in pieces.enumerate() {
            let segment = cable.copy(piece).ok_or(DropReason::NoBuffer)?;
            self.send_segment(place, class, segment, [number == 0, number == last], cable)?;
        }
        Ok(())
    }

    /// `bounds` says whether it begins its frame, and whether it ends it.
    #[inline(always)]
    fn send_segment<O: Output>(
        &mut self,
        place: usize,
        class: Class,
        mut segment: O::Buffer,
        bounds: [bool; 2],
        cable: &mut O,
    ) -> Result<(), DropReason> {
        let (channel, flow) =
            (&mut self.channels[place], if class == Class::Data { 0 } else { self.management_flow });
        let session = &mut self.sessions[usize::from(channel.session)];
        let size = session.headers[class as usize].size();
        session
            .prepend(channel, (class, flow), &mut segment, [size, 0], bounds)
            .ok_or(DropReason::NoBuffer)?;
        cable.send(segment);
        Ok(())
    }
}

impl Session {
    /// Grows a segment at its front by `gap` bytes, which it returns, and puts before them the headers of a packet of its own.
    #[inline(always)]
    fn prepend<'a>(
        &mut self,
        channel: &mut Channel,
        (class, flow): (Class, u8),
        segment: &'a mut impl Buffer,
        [size, gap]: [usize; 2],
        bounds: [bool; 2],
    ) -> Option<&'a mut [u8]> {
        let len = gap + segment.bytes().len();
        let (bytes, gap) = segment.prepend(size + PSP_LEN + gap)?.split_at_mut(size + PSP_LEN);
        self.headers[class as usize].emit(bytes, PSP_LEN + len);
        let (header, entry) = bytes[size..].split_at_mut(psp::HEADER_LEN);
        header.copy_from_slice(&self.header(flow, 1));
        entry.copy_from_slice(&channel.entry(class, bounds, len));
        Some(gap)
    }

    /// The sublayer header of a flow's next packet.
    #[inline(always)]
    fn header(&mut self, flow: u8, segments: u8) -> [u8; psp::HEADER_LEN] {
        let sequence = &mut self.sequences[usize::from(flow != 0)];
        psp::header(flow, segments, std::mem::replace(sequence, sequence.wrapping_add(1)) as u16)
    }
}

impl Channel {
    /// The table entry of its next segment.
    #[inline(always)]
    fn entry(&mut self, class: Class, bounds: [bool; 2], len: usize) -> [u8; ENTRY_LEN] {
        let (sequence, profile) = (self.sequence, if class == Class::Data { self.profile } else { 0 });
        self.sequence = sequence.wrapping_add(1);
        psp::downstream_entry(bounds, len, self.tag, sequence, profile)
    }
}
