//! The daemon: its configuration, ports, threads, control socket, SNMP sockets and HTTP routes.
//!
//! Its public items serve the `sheath` binary and the lab, and may change in any release.
#![forbid(unsafe_code)]

mod clients;
pub mod cluster;
pub mod config;
mod core;
mod daemon;
mod diagnosis;
mod events;
mod failure;
mod fetcher;
pub mod files;
mod front;
mod groundwork;
mod health;
pub mod host;
mod http;
mod jobs;
mod lease_query;
mod metrics;
pub mod nics;
mod offline;
mod port_health;
pub mod ports;
mod rehearsal;
mod run;
pub mod snmp;
pub mod socket;
mod syslog;
mod takeover;
mod untold;
mod workers;

pub use daemon::{Daemon, open_store};
pub use failure::Failure;
pub use offline::Control;
pub use ports::Ports;
pub use rehearsal::rehearse;
pub use run::run;
