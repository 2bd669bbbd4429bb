//! Simulated cable modems: their state machines, a plant of many, a test PKI, and traffic that checks itself.
//!
//! Like the control plane, the modems do no I/O: packets and the time go in, packets and a deadline come out.
#![forbid(unsafe_code)]

mod bonding;
mod boot;
pub mod cipher;
mod config;
mod impairment;
mod machines;
mod mib;
mod modem;
mod phy;
pub mod pki;
mod plant;
pub mod traffic;
mod uplink;

pub use bonding::{Bonding, ResequencingCounters};
pub use boot::{BootRecord, Generation, Setback};
pub use config::{Config, Misbehaviour};
pub use impairment::Impairment;
pub use machines::{AuthCounters, AuthState, MapState, TekCounters, TekState};
pub use mib::ModemMib;
pub use modem::Modem;
pub use phy::{Channel, Topology, Wiring};
pub use plant::{ChannelCounters, Delivery, Plant, PlantCounters};
pub use uplink::Framing;

/// Milliseconds on a monotonic clock.
pub type Millis = u64;

const SECOND: Millis = 1000;
