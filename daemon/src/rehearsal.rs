//! A start that takes what the daemon needs from the machine and gives it back, and that forwards and stores nothing.

use std::net::{TcpListener, UdpSocket};
use std::path::Path;

use nix::unistd::{AccessFlags, access};

use crate::config::{Fixed, Settings};
use crate::failure::Failure;
use crate::host::{self, Cores};
use crate::ports;

/// It starts DPDK, which a process can do only once.
pub fn rehearse(settings: &Settings) -> Result<(), Failure> {
    host::forbid_core_dumps()?;
    let Fixed { kernel, worker_cores, state_dir, key_state_dir, control_socket, metrics, .. } =
        &settings.fixed;
    kernel.check().map_err(Failure::usage)?.self_test().map_err(Failure::failed)?;
    let sockets = control_socket.as_deref().and_then(Path::parent);
    [state_dir.as_deref(), key_state_dir.as_deref(), sockets]
        .into_iter()
        .flatten()
        .try_for_each(check_folder)?;
    let taken =
        |what, address, cause| Failure::Failed(format!("cannot listen for {what} on {address} ({cause})"));
    for &address in settings.snmp.iter().flat_map(|snmp| &snmp.listen) {
        UdpSocket::bind(address).map_err(|cause| taken("SNMP", address, cause))?;
    }
    if let Some(address) = metrics.map(|metrics| metrics.listen) {
        TcpListener::bind(address).map_err(|cause| taken("metrics", address, cause))?;
    }
    ports::start(&settings.fixed, &settings.provisions.config.domains, &Cores::choose(worker_cores)?)
        .map(drop)
}

/// The daemon makes one that is missing.
fn check_folder(folder: &Path) -> Result<(), Failure> {
    let nearest = folder.ancestors().find(|above| above.exists()).unwrap_or(".".as_ref());
    match access(nearest, AccessFlags::W_OK) {
        Ok(()) if nearest.is_dir() => Ok(()),
        _ => Err(Failure::Failed(format!("this user cannot write in {}", folder.display()))),
    }
}
