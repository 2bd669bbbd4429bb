//! The control plane, both pipelines and simulated modems together, in simulated time and without DPDK.

mod answers;
mod certificates;
mod cpe;
mod distrust;
mod filters;
mod harness;
mod hostility;
mod keys;
mod multicast;
mod peer;
mod registration;
mod restart;
mod unfinished;
mod upstream;
mod wireshark;
