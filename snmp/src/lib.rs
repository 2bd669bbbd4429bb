//! An SNMP v1, v2c and v3 agent. It does no I/O: datagrams and the time go in, datagrams come out.
//!
//! A SET reaches its MIB as a whole, and a walk costs one seek for each value.
//!
//! With the default feature, `async-snmp`, [`Oid`], [`Value`] and [`VarBind`] are that crate's types. Without it they
//! are plain ones with the same variants, and no async runtime is built. The agent is the same either way.
#![forbid(unsafe_code)]

mod access;
mod agent;
mod ber;
mod engine;
mod keys;
mod notify;
mod operations;
mod pdu;
mod receiver;
mod registry;
pub mod standard;
mod statistics;
#[cfg(not(feature = "async-snmp"))]
mod types;
mod usm;
pub mod values;

pub use access::{Access, Auth, Community, Privacy, User, View};
pub use agent::{Agent, Config, ConfigError};
#[cfg(feature = "async-snmp")]
pub use async_snmp::{Oid, Value, VarBind};
pub use engine::{Counters, Engine};
pub use pdu::{Failure, Status};
pub use receiver::{Credential, Target};
pub use registry::{Assignment, Cell, Column, NamedRows, Registry, Rows, Syntax};
#[cfg(not(feature = "async-snmp"))]
pub use types::{Oid, Value, VarBind};

/// The time, as the agent's caller reads it.
#[derive(Clone, Copy, Debug, Default)]
pub struct Clock {
    /// Milliseconds since the agent started, on a monotonic clock.
    pub millis: u64,
    /// Milliseconds since 1970.
    pub unix_millis: i64,
}

/// What an object may need to know of the agent that serves it.
#[derive(Clone, Copy, Debug)]
pub struct Env<'a> {
    pub clock: Clock,
    pub engine: &'a Engine,
    pub counters: &'a Counters,
}

/// The objects of one context.
pub trait Mib {
    /// The value, `NoSuchObject` or `NoSuchInstance`.
    fn get(&self, env: Env<'_>, oid: &[u32]) -> Value;
    /// The first instance after `oid`.
    fn next(&self, env: Env<'_>, oid: &[u32]) -> Option<VarBind>;
    /// Applies all of the bindings or none.
    fn set(&mut self, env: Env<'_>, bindings: &[VarBind]) -> Result<(), Failure>;
}

/// Every context that an agent serves. The default one has an empty name.
pub trait Contexts {
    fn open(&mut self, name: &[u8]) -> Option<Box<dyn Mib + '_>>;
}

#[cfg(test)]
mod tests;
