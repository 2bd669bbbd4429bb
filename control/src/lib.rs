//! The control plane: registration, key management, certificates and subscriber management.
//!
//! It does no I/O. [`Cmts`] owns all state and the tables' one writer; its caller supplies the time.
#![forbid(unsafe_code)]

pub mod certs;
mod cmts;
pub mod config;
mod domain;
mod filters;
mod mib;
pub mod provisioning;
pub mod restart;
mod services;
pub mod status;
mod timers;

pub use cmts::{Cmts, Error};
pub use domain::{AuthReset, NewModem};
use sheath_dataplane::Millis;

/// The two clocks.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Now {
    /// Key lifetimes and every timer run on this one.
    pub millis: Millis,
    /// Seconds since 1970, for certificate dates, if the time of day is known.
    pub unix: Option<i64>,
}

const SECOND: Millis = 1000;
