//! One modem's way downstream.

use sheath_wire::label::Dsid;

/// How a modem's unicast goes downstream. The default is the domain's first channel.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Path {
    /// From the top: 11 bits that count the uses of `stream`, the sequence change count, and the DSID or else zero.
    pub(crate) label: u32,
    /// The place of its sequence number in the worker.
    pub(crate) stream: u16,
    /// With a DSID the place of its wheel, and otherwise its channel.
    pub(crate) way: u16,
}

impl Path {
    pub fn single(channel: u8) -> Self {
        Self { way: channel.into(), ..Self::default() }
    }

    /// `stream` is below 16,384. Its sequence starts again from 0 whenever `generation` or the DSID changes.
    pub fn bonded(dsid: Dsid, change_count: bool, (stream, generation): (u16, u16), wheel: u16) -> Self {
        Self {
            label: u32::from(generation) << 21 | u32::from(change_count) << 20 | dsid.get(),
            stream,
            way: wheel,
        }
    }

    pub fn stream(self) -> u16 {
        self.stream
    }

    #[inline]
    pub(crate) fn dsid(self) -> Option<Dsid> {
        Dsid::new(self.label & 0xf_ffff)
    }

    /// Whether both number their frames in one sequence.
    pub fn continues(self, other: Self) -> bool {
        (self.label, self.stream) == (other.label, other.stream)
    }

    #[inline]
    pub(crate) fn change_count(self) -> bool {
        self.label >> 20 & 1 == 1
    }
}
