//! Modems boot through Sheath's pipelines, with the stand-in MAC software and server, under a simulated clock.

mod bonding;
mod booting;
mod garbage;
mod harness;
mod transactions;
mod wireshark;
