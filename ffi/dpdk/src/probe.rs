//! A device that DPDK has taken, as an Ethernet port.

use std::sync::{Mutex, PoisonError};

use dpdk_sys as sys;

use crate::{Device, Eal, Error, c_string, interface};

/// The address of each port's device, which a driver may not tell after a failed reset. The lock also covers DPDK's
/// lists of devices, which have none.
static DEVICES: Mutex<[usize; PORTS]> = Mutex::new([0; PORTS]);
const PORTS: usize = sys::RTE_MAX_ETHPORTS as usize;

/// Returns the port's ID.
pub(crate) fn probe(_: Eal, device: &Device, max_frame: usize) -> Result<u16, Error> {
    device.prepare()?;
    let (name, arguments) = (c_string(device.name())?, c_string(&device.sized_for(max_frame)?.0)?);
    let find = || {
        let mut iterator = sys::rte_dev_iterator::default();
        // SAFETY: the EAL has started, and the name outlives the iterator.
        let id = unsafe {
            if sys::rte_eth_iterator_init(&mut iterator, name.as_ptr()) != 0 {
                return None;
            }
            let id = sys::rte_eth_iterator_next(&mut iterator);
            sys::rte_eth_iterator_cleanup(&mut iterator);
            id
        };
        (u32::from(id) < sys::RTE_MAX_ETHPORTS).then_some(id)
    };
    let mut devices = DEVICES.lock().unwrap_or_else(PoisonError::into_inner);
    // The EAL may have probed it, and would log an error if it were asked to again.
    if find().is_none() {
        // SAFETY: the EAL has started, and DPDK copies the string.
        let probe = || _ = unsafe { sys::rte_dev_probe(arguments.as_ptr()) };
        if device.packet_interface().is_some() { interface::without_fanout(probe) } else { probe() }
    }
    let remember = |&id: &u16| {
        let mut info = sys::rte_eth_dev_info::default();
        // SAFETY: `info` is writable. It stays zero if the call fails.
        unsafe { sys::rte_eth_dev_info_get(id, &mut info) };
        devices[usize::from(id)] = info.device.expose_provenance();
    };
    find().inspect(remember).ok_or_else(|| match device.is_pci() {
        true => Error::UnusablePciDevice(device.name().to_owned()),
        false => Error::UnusableVirtualDevice(device.to_string()),
    })
}

/// Gives the device back, so that the kernel can unplug it, and so that it can be probed anew.
///
/// # Safety
/// The port must be ours, with no burst in progress. Its ID may not be used again.
pub(crate) unsafe fn release(id: u16) {
    let mut devices = DEVICES.lock().unwrap_or_else(PoisonError::into_inner);
    let device: *mut sys::rte_device =
        std::ptr::with_exposed_provenance_mut(std::mem::take(&mut devices[usize::from(id)]));
    // SAFETY: the caller's promise. A device outlives its ports, and one that has others is left to them.
    unsafe {
        sys::rte_eth_dev_stop(id);
        sys::rte_eth_dev_close(id);
        if !device.is_null() && usize::from(sys::rte_eth_find_next_of(0, device)) >= PORTS {
            sys::rte_dev_remove(device);
        }
    }
}
