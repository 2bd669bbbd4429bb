//! The `sheath` binary, run as its users run it.

mod configuration;
mod daemon;
mod demo;
mod hosts;
mod import;
mod snmp;
mod support;
