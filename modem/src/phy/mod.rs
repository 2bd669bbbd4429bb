//! The Remote PHY device: its link to the CMTS, its pseudowires, and the delay of each channel.
//!
//! It reads downstream packets with code of its own, so that it checks Sheath's.

mod delay;
mod downstream;
mod link;
mod topology;
mod upstream;

pub(crate) use downstream::Downstream;
pub(crate) use link::{Link, Received};
pub use topology::{Channel, Topology, Wiring};
pub(crate) use upstream::Upstream;
