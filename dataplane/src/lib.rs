//! The packet path: the classifier, the shared tables, both pipelines and the worker loop.
//!
//! Once built, nothing that a worker runs takes a lock, allocates, or makes a system call.

mod address;
pub mod classifier;
mod counters;
mod drops;
pub mod group;
mod link;
mod modem_id;
pub mod news;
mod path;
pub mod pipeline;
mod queues;
pub mod tables;
pub mod tap;
pub mod worker;

pub use counters::{ModemTotals, Stage, Totals};
pub use drops::DropReason;
pub use queues::{Event, Inbound};
pub use sheath_cipher as cipher;

/// Milliseconds on the monotonic clock, from an origin that the control thread and the workers share.
pub type Millis = u64;

/// The way that a frame travels.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Direction {
    Downstream,
    Upstream,
}

impl Direction {
    pub const BOTH: [Self; 2] = [Self::Downstream, Self::Upstream];

    pub fn name(self) -> &'static str {
        ["downstream", "upstream"][self as usize]
    }
}
