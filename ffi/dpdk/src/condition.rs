//! How a port is doing.

use std::time::Instant;

#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Condition {
    pub is_up: bool,
    /// 0 if the link is down, or the driver cannot tell.
    pub mbps: u32,
    /// Without the CRC and a VLAN tag.
    pub longest_frame: usize,
    pub receive_queues: u16,
    /// On a shared port, the packets that came on their own user's queue, and those that came on another's.
    pub own: u64,
    pub strays: u64,
    pub outage: Option<Outage>,
    /// Its link is up, but it has been turning every packet away.
    pub is_stuck: bool,
    /// How often in a row it has hung and been started again, with little traffic in between.
    pub hangs: u32,
    /// How often it has been started after an outage.
    pub recoveries: u64,
    pub losses: Losses,
}

/// Why a port is stopped. It starts again by itself when its device or peer is back.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Outage {
    pub cause: String,
    /// Since when that has been back, and every start has failed.
    pub failing_since: Option<Instant>,
}

/// Packets that never reached a worker, or never left.
#[derive(Clone, Copy, Debug, Default)]
pub struct Losses(pub(crate) [u64; 4]);

impl Losses {
    pub fn by_name(&self) -> [(&'static str, u64); 4] {
        let [full, no_buffer, damaged, unsent] = self.0;
        [
            ("receive-full", full),
            ("no-buffer", no_buffer),
            ("receive-error", damaged),
            ("transmit-error", unsent),
        ]
    }

    pub(crate) fn plus(self, other: Self) -> Self {
        Self(std::array::from_fn(|cause| self.0[cause].wrapping_add(other.0[cause])))
    }
}
