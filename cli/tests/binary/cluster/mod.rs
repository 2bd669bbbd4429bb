//! Standby nodes, with a real etcd, learning switches and checked traffic.

mod failures;
mod interruptions;
mod rig;
mod state;
