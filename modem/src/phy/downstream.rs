//! Turns the PSP packets of downstream sessions into the frames of each channel.

use std::collections::HashMap;

use sheath_wire::mac::MAX_MAC_FRAME;

use super::delay::DelayLine;
use super::topology::Channel;
use crate::Millis;

const VCCV: u8 = 0x80;
const SEQUENCED: u8 = 0x40;
const BEGINS: u8 = 0x80;
const ENDS: u8 = 0x40;
const FLOWS: usize = 8;
/// Frames that find this many on their way are lost, as at a full queue.
const MAX_DELAYED: usize = 1 << 16;

pub(crate) struct Downstream {
    lanes: Vec<Lane>,
    /// The next packet sequence number of each session's flows.
    sessions: HashMap<u32, [Option<u16>; FLOWS]>,
    /// Frames, each with its channel.
    line: DelayLine<(u8, Vec<u8>)>,
    /// Whether every segment of a session is for its first channel, whatever its tag and profile.
    pub(crate) ignores_tags: bool,
    pub(crate) packet_gaps: u64,
    pub(crate) channel_gaps: u64,
}

struct Lane {
    channel: Channel,
    frames: u64,
    next_sequence: Option<u8>,
    /// The start of a split frame.
    partial: [Option<Vec<u8>>; FLOWS],
}

impl Downstream {
    pub(crate) fn new(channels: &[Channel]) -> Self {
        let lane = |&channel| Lane { channel, frames: 0, next_sequence: None, partial: Default::default() };
        Self {
            lanes: channels.iter().map(lane).collect(),
            sessions: channels.iter().map(|channel| (channel.session, [None; _])).collect(),
            line: DelayLine::new(),
            ignores_tags: false,
            packet_gaps: 0,
            channel_gaps: 0,
        }
    }

    pub(crate) fn has(&self, session: u32) -> bool {
        self.sessions.contains_key(&session)
    }

    /// Each channel, and how many frames it has carried.
    pub(crate) fn loads(&self) -> impl Iterator<Item = (u8, u64)> {
        self.lanes.iter().map(|lane| (lane.channel.id, lane.frames))
    }

    /// `None` if the sublayer is malformed, or names a tag or a profile that its session does not have.
    pub(crate) fn take(&mut self, now: Millis, session: u32, sublayer: &[u8]) -> Option<()> {
        let (&[flags, count, high, low], rest) = sublayer.split_first_chunk()?;
        let (table, mut data) = rest.split_at_checked(4 * usize::from(count & 0x7f))?;
        let (table, flow) = (table.as_chunks::<4>().0, usize::from(flags >> 1 & 7));
        let len = |entry: &[u8; 4]| usize::from(u16::from_be_bytes([entry[0] & 0x3f, entry[1]]));
        (flags & VCCV == 0 && table.iter().map(len).sum::<usize>() <= data.len()).then_some(())?;
        let sequence = (flags & SEQUENCED != 0).then_some(u16::from_be_bytes([high, low]));
        let next = sequence.map(|sequence| sequence.wrapping_add(1));
        let expected = std::mem::replace(&mut self.sessions.get_mut(&session)?[flow], next);
        if expected != sequence {
            self.packet_gaps += u64::from(expected.is_some());
            for lane in self.lanes.iter_mut().filter(|lane| lane.channel.session == session) {
                (lane.partial[flow], lane.next_sequence) = (None, None);
            }
        }
        for entry @ &[marks, _, tag, last] in table {
            let bytes = data.split_off(..len(entry))?;
            let is_named = |it: &Channel| it.tag == tag && [0, it.profile].contains(&(last & 15));
            let mut lanes = self.lanes.iter_mut().filter(|lane| lane.channel.session == session);
            let lane = lanes.find(|lane| self.ignores_tags || is_named(&lane.channel))?;
            let expected = lane.next_sequence.replace(((last >> 4) + 1) % 16);
            self.channel_gaps += u64::from(expected.is_some_and(|expected| expected != last >> 4));
            let earlier = lane.partial[flow].take();
            let Some(mut frame) = (marks & BEGINS != 0).then(Vec::new).or(earlier) else { continue };
            frame.extend(bytes);
            if marks & ENDS == 0 {
                lane.partial[flow] = Some(frame).filter(|frame| frame.len() < MAX_MAC_FRAME);
            } else if self.line.len() < MAX_DELAYED {
                lane.frames += 1;
                self.line.push(now + lane.channel.delay, (lane.channel.id, frame));
            }
        }
        Some(())
    }

    pub(crate) fn deadline(&self) -> Option<Millis> {
        self.line.deadline()
    }

    /// The next frame that has reached the modems by `now`: when it did, its channel, and its bytes.
    pub(crate) fn pop(&mut self, now: Millis) -> Option<(Millis, (u8, Vec<u8>))> {
        self.line.pop(now)
    }
}
