//! A whole simulated plant. The demo, the simulator, the benchmark and the tests all build theirs here.
//!
//! A [`HeadEnd`] describes the CMTS. A [`Site`] runs modems and traffic against a daemon in real time. The two rigs
//! step a CMTS under their caller's clock: [`RingRig`] with real workers on DPDK ports, and [`HeapRig`] without DPDK.
//! Modems that boot also need [`MacSoftware`], and a [`Server`] or a real one.
//! These items may change in any release.
#![forbid(unsafe_code)]

mod bonding;
mod channels;
mod control_socket;
mod demo;
mod exercise;
mod file;
mod fleet;
mod generation;
mod head_end;
mod heap;
mod loops;
mod mac_software;
mod outcome;
pub mod pki;
mod progress;
mod reboots;
mod regroupings;
pub mod rings;
mod server;
mod site;
mod stall;

pub use bonding::bond;
pub use channels::{PLANT_MAC, SKEW, topology, wiring};
pub use control_socket::{Connection, ControlSocket};
pub use demo::Demo;
pub use exercise::{Turn, exercise};
pub use file::modem_file;
pub use fleet::{FRAMINGS, Fleet, MAX_MODEMS};
pub use head_end::{HeadEnd, blocking_rule, link};
pub use heap::HeapRig;
pub use loops::Loops;
pub use mac_software::MacSoftware;
pub use outcome::Outcome;
pub use rings::RingRig;
pub use server::Server;
pub use site::{Booting, Load, Ports, Site};
