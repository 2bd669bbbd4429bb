//! Starting DPDK's environment abstraction layer, and registering threads with it.

use std::ffi::c_char;
use std::marker::PhantomData;
use std::sync::atomic::{AtomicBool, Ordering};

use crate::{Error, c_string, describe, last_errno};

/// Proof that DPDK has started. It stays up until the process ends, so pools and their buffers never dangle.
#[derive(Clone, Copy, Debug)]
pub struct Eal(());

impl Eal {
    /// Starts DPDK. The calling thread keeps the cores that it had.
    pub fn start(arguments: &[String]) -> Result<Self, Error> {
        static STARTED: AtomicBool = AtomicBool::new(false);
        if STARTED.swap(true, Ordering::AcqRel) {
            return Err(Error::AlreadyStarted);
        }
        let fixed = ["sheath", "--no-telemetry", "--log-level=*:warning"];
        let all = fixed.into_iter().chain(arguments.iter().map(String::as_str));
        // DPDK reorders the array and keeps pointers into the strings, so both are leaked.
        let argv: Result<Vec<*mut c_char>, Error> = all.map(|text| Ok(c_string(text)?.into_raw())).collect();
        let mut argv = argv?;
        let argc = argv.len() as i32;
        argv.push(std::ptr::null_mut());
        // SAFETY: `argv` has `argc` terminated strings that live for ever, this runs once, and the affinity
        // calls get a set of the size stated, for which all zeros is a valid value.
        let (status, errno) = unsafe {
            let mut cores: libc::cpu_set_t = std::mem::zeroed();
            let known = libc::sched_getaffinity(0, size_of_val(&cores), &mut cores) == 0;
            let outcome = (dpdk_sys::rte_eal_init(argc, argv.leak().as_mut_ptr()), last_errno());
            if known {
                libc::sched_setaffinity(0, size_of_val(&cores), &cores);
            }
            outcome
        };
        if status >= 0 && !arguments.iter().any(|argument| argument.starts_with("--log-level")) {
            // Without shared files, memif warns on every start that it cannot serve a second process.
            // SAFETY: the pattern is terminated.
            unsafe { dpdk_sys::rte_log_set_level_pattern(c"pmd.net.memif".as_ptr(), dpdk_sys::RTE_LOG_ERR) };
        }
        let wants_huge_pages = !arguments.iter().any(|argument| argument == "--no-huge");
        match errno {
            _ if status >= 0 => Ok(Self(())),
            libc::EACCES | libc::ENOMEM if wants_huge_pages => Err(Error::NoHugePages),
            _ => Err(Error::Eal(describe(errno))),
        }
    }

    /// The rate of [`crate::cycles`].
    pub fn cycles_a_second(self) -> u64 {
        // SAFETY: the EAL has started, and has measured it.
        unsafe { dpdk_sys::rte_get_tsc_hz() }
    }

    /// Gives the calling thread its own cache in every pool. Pools work without one, but more slowly.
    pub fn register_thread(self) -> Option<Lcore> {
        // SAFETY: the EAL has started.
        (unsafe { dpdk_sys::rte_thread_register() } == 0).then(|| Lcore(PhantomData))
    }
}

/// A thread's registration with DPDK, which ends when this is dropped.
#[derive(Debug)]
pub struct Lcore(PhantomData<*const ()>);

impl Drop for Lcore {
    fn drop(&mut self) {
        // SAFETY: the type is not `Send`, so this is the thread that registered.
        unsafe { dpdk_sys::rte_thread_unregister() }
    }
}
