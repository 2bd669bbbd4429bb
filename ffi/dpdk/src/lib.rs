//! A safe wrapper for DPDK: the EAL, ports and their queues, rings, pools and packet buffers.
#![allow(unsafe_code)]

mod alarms;
mod allocator;
mod condition;
mod device;
mod eal;
mod gate;
mod heap;
mod interface;
mod mbuf;
mod monitor;
mod port;
mod probe;
mod queue;
mod rendezvous;
mod request;
mod ring;
mod setup;
mod stall;
mod started;
mod unmapping;
mod upkeep;

use std::ffi::{CStr, CString};

pub use allocator::{map_heaps_whole, trim_heaps};
pub use condition::{Condition, Losses, Outage};
pub use device::Device;
pub use eal::{Eal, Lcore};
pub use heap::reserve_buffers;
pub use mbuf::{Mbuf, Pool};
pub use monitor::Monitor;
pub use port::{Port, Queues};
pub use queue::{Receiver, Transmitter};
pub use request::{Request, Selector};
pub use ring::{Consumer, Producer};

/// A failure, worded so that it says what to do.
#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("DPDK can be started only once in a process")]
    AlreadyStarted,
    #[error("{0:?} contains a NUL byte; remove it")]
    Nul(String),
    #[error(
        "DPDK found no huge pages that it may use. Reserve some as root with \
         `echo 1024 > /proc/sys/vm/nr_hugepages` and run Sheath with access to /dev/hugepages, \
         or add \"--no-huge\", \"-m\", \"512\" to dpdk.eal_args"
    )]
    NoHugePages,
    #[error("DPDK did not start ({0}). Check dpdk.eal_args against its messages above")]
    Eal(String),
    #[error("DPDK has no memory left for {0}. Raise \"-m\" in dpdk.eal_args, or reserve more huge pages")]
    NoMemory(String),
    #[error("there is no network interface named {0:?}. Create it, or choose one that `ip link` lists")]
    NoInterface(String),
    #[error("{0} needs a raw socket. Run as root, or grant CAP_NET_RAW and CAP_NET_ADMIN")]
    NoPermission(String),
    #[error("there is no PCI device {0}. Choose one that `lspci -D` lists")]
    NoPciDevice(String),
    #[error(
        "DPDK cannot drive PCI device {0}. Bind it with `dpdk-devbind.py --bind=vfio-pci {0}`, give this \
         user access to /dev/vfio, and keep \"--no-pci\" out of dpdk.eal_args"
    )]
    UnusablePciDevice(String),
    #[error("DPDK could not create {0:?}. Check the driver's name and arguments against the messages above")]
    UnusableVirtualDevice(String),
    #[error(
        "{device} carries frames of at most {most} bytes, not {wanted}. Lower `mtu`, or use another device"
    )]
    FrameTooLong { device: String, most: usize, wanted: usize },
    #[error("could not {step} {device} ({cause}). See the driver's messages above")]
    Port { device: String, step: &'static str, cause: String },
}

/// The time-stamp counter. It ticks at one rate, whatever the core's own speed.
#[inline]
pub fn cycles() -> u64 {
    // SAFETY: every x86-64 processor has the instruction.
    unsafe { std::arch::x86_64::_rdtsc() }
}

/// DPDK's descriptors would outlive an `exec`, and keep its devices and huge pages from the new program.
pub fn close_all_at_exec() {
    let open = std::fs::read_dir("/proc/self/fd").into_iter().flatten().flatten();
    for descriptor in open.filter_map(|entry| entry.file_name().to_str()?.parse().ok()).filter(|&own| own > 2)
    {
        // SAFETY: the flag changes nothing before an `exec`, and a descriptor that has been closed is an error.
        unsafe { libc::fcntl(descriptor, libc::F_SETFD, libc::FD_CLOEXEC) };
    }
}

fn c_string(text: &str) -> Result<CString, Error> {
    CString::new(text).map_err(|_| Error::Nul(text.to_owned()))
}

fn last_errno() -> i32 {
    // SAFETY: reads a thread-local integer.
    unsafe { dpdk_sys::rte_errno_value() }
}

fn describe(errno: i32) -> String {
    // SAFETY: DPDK returns a terminated string in a thread-local buffer, for any number.
    unsafe { CStr::from_ptr(dpdk_sys::rte_strerror(errno)) }.to_string_lossy().into_owned()
}
