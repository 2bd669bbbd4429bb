//! The control plane: registration, key management, certificates and subscriber management.
//!
//! It does no I/O. [`Cmts`] owns all state and the tables' one writer; its caller supplies the time.
#![forbid(unsafe_code)]

pub mod certs;
mod change;
pub mod channels;
mod cmts;
pub mod config;
mod directory;
mod domain;
mod error;
pub mod event;
mod filters;
mod locked;
mod mib;
pub mod notice;
mod placement;
pub mod provisioning;
mod records;
pub mod restart;
pub mod revocation;
mod rows;
mod services;
pub mod sharing;
pub mod sources;
pub mod status;
mod summary;
mod timers;
mod tuning;

pub use cmts::Cmts;
pub use error::Error;
pub use placement::{NewModem, Placement, Ranging};
use sheath_dataplane::Millis;
pub use tuning::AuthReset;

/// The two clocks.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Now {
    /// Key lifetimes and every timer run on this one.
    pub millis: Millis,
    /// Seconds since 1970, for certificate dates, if the time of day is known.
    pub unix: Option<i64>,
}

const SECOND: Millis = 1000;
