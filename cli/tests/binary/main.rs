//! The `sheath` binary, run as its users run it.

mod bonding;
mod boot;
mod captures;
mod cluster;
mod configuration;
mod conformance;
mod daemon;
mod demo;
mod deploy;
mod events;
mod faults;
mod hosts;
mod import;
mod inspect;
mod leases;
mod monitoring;
mod observe;
mod ports;
mod promises;
mod self_test;
mod snmp;
mod soak;
mod support;
