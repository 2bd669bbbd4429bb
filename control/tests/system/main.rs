//! The control plane, both pipelines and simulated modems together, in simulated time and without DPDK.

mod answers;
mod certificates;
mod cpe;
mod distrust;
mod early;
mod events;
mod files;
mod filters;
mod frames;
mod harness;
mod hostility;
mod keys;
mod leases;
mod model;
mod moving;
mod multicast;
mod peer;
mod placing;
mod rebooting;
mod registration;
mod restart;
mod signing;
mod unfinished;
mod upstream;
mod verification;
mod wireshark;
