//! The daemon on DPDK's PCI drivers, in QEMU guests under software emulation. `make test-nics` runs these.

mod drivers;
mod guest;
mod installed;
#[allow(dead_code, reason = "the other tests of the binary use the rest")]
#[path = "../binary/support.rs"]
mod support;
