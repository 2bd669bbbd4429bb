//! Gives the daemon's user its own PCI devices, and no virtual machine's.

use std::os::unix::fs::{MetadataExt, chown};

use dpdk::Device;
use nix::unistd::User;

use super::Machine;
use crate::failure::Failure;

/// With `only`, it also takes back the vfio devices that `user` owns and that are not among these.
pub fn grant<'a>(devices: impl Iterator<Item = &'a Device>, user: &str, only: bool) -> Result<(), Failure> {
    let account = User::from_name(user).ok().flatten();
    let id = account.ok_or_else(|| Failure::Usage(format!("there is no user {user:?}")))?.uid.as_raw();
    if id == 0 {
        return Ok(());
    }
    let machine = Machine::this();
    let named: Vec<_> = devices.filter_map(|device| machine.vfio_node(&device.pci_address()?)).collect();
    for node in machine.names("dev/vfio").into_iter().map(|name| machine.root.join("dev/vfio").join(name)) {
        let is_owned = node.metadata().is_ok_and(|file| file.uid() == id);
        if is_owned != named.contains(&node) && (only || !is_owned) {
            chown(&node, Some(if is_owned { 0 } else { id }), None).map_err(|cause| {
                Failure::Failed(format!(
                    "cannot change the owner of {} ({cause}). Run this as root",
                    node.display()
                ))
            })?;
        }
    }
    Ok(())
}
