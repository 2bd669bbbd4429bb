//! What the daemon and the lab tools take from the machine: cores, DPDK, signals and the clocks.

use std::collections::BTreeSet;
use std::os::unix::process::CommandExt;
use std::path::PathBuf;
use std::process::Command;
use std::sync::atomic::AtomicBool;
use std::sync::{Arc, LazyLock};
use std::time::{Duration, Instant, SystemTime};

use dpdk::{Device, Eal};
use nix::sched::{CpuSet, sched_setaffinity};
use nix::sys::prctl;
use nix::sys::resource::{Resource, setrlimit};
use nix::time::{ClockId, clock_gettime};
use nix::unistd::{AccessFlags, Pid, access};
use sheath_control::Now;
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};

use crate::failure::Failure;
use crate::nics;

const HUGE_PAGE_MOUNT: &str = "/dev/hugepages";

/// A wall clock before 2020 has not been set.
const EARLIEST_TIME_OF_DAY: u64 = 1_577_836_800;

/// The size of the C library's affinity mask.
const MAX_CORES: usize = 1024;

/// The cores that the process was started on. The first call must come before any thread is pinned.
pub fn allowed_cores() -> Vec<usize> {
    static ALLOWED: LazyLock<Vec<usize>> = LazyLock::new(|| {
        core_affinity::get_core_ids().unwrap_or_default().iter().map(|core| core.id).collect()
    });
    ALLOWED.clone()
}

/// The cores of the workers, and the one that everything else shares.
#[derive(Clone)]
pub struct Cores {
    pub workers: Vec<usize>,
    pub control: usize,
}

impl Cores {
    /// With no workers named, one takes the last core.
    pub fn choose(workers: &[usize]) -> Result<Self, Failure> {
        let allowed = allowed_cores();
        let &last = allowed
            .last()
            .ok_or_else(|| Failure::failed("cannot find out which cores this process may use"))?;
        // Isolated cores are outside a new process's affinity, but inside its cpuset, so the test is to pin to each.
        let can_pin = |id| {
            std::thread::spawn(move || core_affinity::set_for_current(core_affinity::CoreId { id }))
                .join()
                .unwrap_or(false)
        };
        if let Some(core) = workers.iter().find(|&&core| core >= MAX_CORES || !can_pin(core)) {
            let allowed = format!("this process may use cores {allowed:?}");
            return Err(Failure::Usage(format!(
                "dpdk.worker_cores names core {core}, but {allowed}. Choose among those"
            )));
        }
        let workers = if workers.is_empty() { vec![last] } else { workers.to_vec() };
        let control = allowed.into_iter().find(|core| !workers.contains(core)).unwrap_or_else(|| {
            tracing::warn!("the control thread shares a core with a worker, which slows both");
            workers[0]
        });
        Ok(Self { workers, control })
    }
}

/// A core's NUMA node, if the kernel says.
pub(crate) fn node_of(core: usize) -> Option<usize> {
    let entries = std::fs::read_dir(format!("/sys/devices/system/cpu/cpu{core}")).ok()?;
    entries.flatten().find_map(|entry| entry.file_name().to_str()?.strip_prefix("node")?.parse().ok())
}

pub(crate) fn pin(core: usize) {
    if !core_affinity::set_for_current(core_affinity::CoreId { id: core }) {
        tracing::warn!("cannot pin a thread to core {core}");
    }
}

/// Starts DPDK. Unless `arguments` say otherwise, it gets one core and only the PCI devices named.
pub fn start_dpdk<'a>(
    arguments: &[String],
    core: usize,
    devices: impl Iterator<Item = &'a Device>,
) -> Result<Eal, Failure> {
    let has = |options: &[&str]| {
        arguments.iter().any(|argument| options.iter().any(|option| argument.starts_with(option)))
    };
    let (mut all, devices): (_, Vec<_>) = (arguments.to_vec(), devices.collect());
    if !has(&["-l", "-c", "--lcores"]) {
        all.push(format!("--lcores=0@{core}"));
    }
    if !has(&["-a", "-b", "--allow", "--block", "--no-pci"]) {
        let allowed: BTreeSet<String> = devices
            .iter()
            .filter(|device| device.is_pci())
            .map(|device| format!("--allow={device}"))
            .collect();
        all.extend(if allowed.is_empty() { ["--no-pci".into()].into() } else { allowed });
    }
    if !has(&["--no-huge", "--legacy-mem"]) {
        let chooses_files = has(&["--in-memory", "--huge-", "--file-prefix", "--proc-type", "--no-shconf"]);
        // Huge pages that have no file need no right to their mount.
        let lacks_mount = !chooses_files && access(HUGE_PAGE_MOUNT, AccessFlags::W_OK).is_err();
        all.extend(lacks_mount.then(|| "--in-memory".into()));
        // A vhost-user or memif peer can map only a few files.
        let is_mapped = devices.iter().any(|device| device.shares_its_buffers());
        all.extend(
            (is_mapped && !has(&["--single-file-segments", "--huge-unlink"]))
                .then(|| "--single-file-segments".into()),
        );
    }
    let eal = Eal::start(&all).map_err(|error| nics::explain(error, arguments, devices.iter().copied()))?;
    devices.into_iter().for_each(|device| eal.expect_device(device));
    Ok(eal)
}

/// Replaces this process with a new run of its command, since DPDK can start only once. It returns only if that fails.
pub(crate) fn start_again() -> Failure {
    let mut cores = CpuSet::new();
    let unpinned = allowed_cores().into_iter().try_for_each(|core| cores.set(core));
    let unpinned =
        unpinned.and_then(|()| sched_setaffinity(Pid::from_raw(0), &cores)).map_err(std::io::Error::from);
    let cause = unpinned.and_then(|()| std::env::current_exe()).map(|program| {
        // The kernel says this of a program that an upgrade has replaced.
        let program = program
            .to_str()
            .and_then(|path| path.strip_suffix(" (deleted)"))
            .map_or(program.clone(), PathBuf::from);
        dpdk::close_all_at_exec();
        let mut arguments = std::env::args_os();
        Command::new(&program).arg0(arguments.next().unwrap_or(program.into())).args(arguments).exec()
    });
    Failure::Failed(format!("cannot start again as a standby: {}", cause.unwrap_or_else(|cause| cause)))
}

/// Set by SIGINT or SIGTERM. A second signal ends the process at once.
pub fn stop_signal() -> Result<Arc<AtomicBool>, Failure> {
    let stop = Arc::new(AtomicBool::new(false));
    for signal in [SIGINT, SIGTERM] {
        let registered = signal_hook::flag::register_conditional_shutdown(signal, 1, stop.clone());
        registered
            .and_then(|_| signal_hook::flag::register(signal, stop.clone()))
            .map_err(Failure::failed)?;
    }
    Ok(stop)
}

/// Set by SIGHUP.
pub(crate) fn reload_signal() -> Result<Arc<AtomicBool>, Failure> {
    let reload = Arc::new(AtomicBool::new(false));
    signal_hook::flag::register(SIGHUP, reload.clone()).map(|_| reload).map_err(Failure::failed)
}

/// The kernel's name for this boot, and the milliseconds since it. No step of the wall clock moves them.
pub(crate) fn boot() -> Result<(String, u64), Failure> {
    let unknown = |cause: &dyn std::fmt::Display| {
        Failure::Failed(format!("cannot tell this boot from others ({cause}). Set key_state_dir = false"))
    };
    let since = clock_gettime(ClockId::CLOCK_BOOTTIME).map_err(|cause| unknown(&cause))?;
    let id = std::fs::read_to_string("/proc/sys/kernel/random/boot_id").map_err(|cause| unknown(&cause))?;
    Ok((id.trim().into(), Duration::from(since).as_millis() as u64))
}

/// A dump would hold every key. This also keeps the user's other processes from reading this one's memory.
pub(crate) fn forbid_core_dumps() -> Result<(), Failure> {
    setrlimit(Resource::RLIMIT_CORE, 0, 0)
        .and_then(|()| prctl::set_dumpable(false))
        .map_err(|cause| Failure::Failed(format!("cannot turn core dumps off: {cause}")))
}

/// Seconds since 1970, if the wall clock has been set.
pub fn time_of_day() -> Option<i64> {
    let unix = SystemTime::UNIX_EPOCH.elapsed().ok()?.as_secs();
    (unix >= EARLIEST_TIME_OF_DAY).then_some(unix as i64)
}

pub(crate) fn now(origin: Instant) -> Now {
    Now { millis: origin.elapsed().as_millis() as u64, unix: time_of_day() }
}
