//! What its users ask of a port, and the buffers that this takes.

use crate::{Device, Error};

/// For each user: enough for a full queue at each end, a worker's batch and the threads' caches.
const BUFFERS: u32 = 6143;
/// At most what DPDK adds to each buffer: headers, headroom and padding.
const BUFFER_OVERHEAD: usize = 448;
/// Room for a CRC and two VLAN tags, which drivers add to the MTU when they size buffers.
const FRAME_SLACK: usize = 12;

/// What marks the packets of one of a shared port's users.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Selector {
    /// From 1 to 4094.
    Vlan(u16),
    /// L2TPv3 over IPv4.
    Session(u32),
}

/// Frame lengths do not count the CRC.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Request {
    /// The longest frame to carry, if the device can.
    pub longest: usize,
    /// A device that cannot carry frames of this length is refused.
    pub least: usize,
    /// One for each user, or none for a port with one.
    pub selectors: Vec<Selector>,
    /// What a virtual function must let in, since it may ignore promiscuous mode.
    pub addresses: Vec<[u8; 6]>,
    pub vlans: Vec<u16>,
    /// A memif or vhost-user port then opens without its peer, and [`crate::Monitor::tend`] connects it.
    pub waits_for_peer: bool,
}

impl Request {
    pub fn new(max_frame: usize) -> Self {
        Self { longest: max_frame, least: max_frame, ..Self::default() }
    }

    /// The memory that the port's buffers take, on the device's NUMA node.
    pub fn buffer_bytes(&self, device: &Device) -> Result<usize, Error> {
        Ok(self.buffers() as usize * (usize::from(self.room(device)?) + BUFFER_OVERHEAD))
    }

    pub(crate) fn users(&self) -> u16 {
        u16::try_from(self.selectors.len()).unwrap_or(u16::MAX).max(1)
    }

    pub(crate) fn buffers(&self) -> u32 {
        BUFFERS * u32::from(self.users())
    }

    /// In each buffer.
    pub(crate) fn room(&self, device: &Device) -> Result<u16, Error> {
        // Some NICs round their buffer size down to a multiple of 1,024.
        let room = device.sized_for(self.longest)?.1.max((self.longest + FRAME_SLACK).next_multiple_of(1024));
        let room = u16::try_from(room).ok().filter(|&room| room <= 1 << 15);
        room.ok_or_else(|| Error::NoMemory(format!("frames as long as those of {device}")))
    }
}
