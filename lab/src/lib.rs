//! A whole simulated plant. The demo, the simulator, the benchmark and the tests all build theirs here.
//!
//! A [`HeadEnd`] describes the CMTS. A [`Site`] runs modems and traffic against a daemon in real time. The two rigs
//! step a CMTS under their caller's clock: [`RingRig`] with real workers on DPDK ports, and [`HeapRig`] without DPDK.
//! These items may change in any release.
#![forbid(unsafe_code)]

mod demo;
mod exercise;
mod fleet;
mod head_end;
mod heap;
mod outcome;
pub mod pki;
mod progress;
pub mod rings;
mod site;
mod stall;

pub use demo::Demo;
pub use exercise::exercise;
pub use fleet::{FRAMINGS, Fleet, MAX_MODEMS};
pub use head_end::{HeadEnd, PLANT_MAC, blocking_rule, link, wiring};
pub use heap::HeapRig;
pub use outcome::Outcome;
pub use rings::RingRig;
pub use site::{Load, Ports, Site};
