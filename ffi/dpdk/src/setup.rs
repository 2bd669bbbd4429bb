//! Configuring and starting a port, with as much of a request as its device can meet.

use std::ffi::CStr;
use std::ptr::null;

use dpdk_sys as sys;

use crate::interface::ETHERNET_HEADER;
use crate::{Device, Error, Pool, Request, Selector, alarms, describe};

const DESCRIPTORS: u16 = 1024;
const STANDARD_FRAME: usize = 1514;

/// What a port was started with.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Shape {
    pub(crate) receivers: u16,
    pub(crate) transmitters: u16,
    /// Without the CRC. A VLAN tag may come on top.
    pub(crate) longest: usize,
}

/// A port that is not started, and that no queue's user can reach.
pub(crate) struct Setup<'a> {
    id: u16,
    device: &'a Device,
    request: &'a Request,
    info: sys::rte_eth_dev_info,
    pool: Pool,
}

impl<'a> Setup<'a> {
    pub(crate) fn new(id: u16, device: &'a Device, request: &'a Request, pool: Pool) -> Result<Self, Error> {
        let mut setup = Self { id, device, request, info: Default::default(), pool };
        // SAFETY: `info` is writable, and DPDK checks the ID.
        let status = unsafe { sys::rte_eth_dev_info_get(id, &mut setup.info) };
        setup.check("query", status).map(|()| setup)
    }

    /// Starts with the best shape that works. Drivers promise more queues and longer frames than they may then grant.
    pub(crate) fn start_best(&self) -> Result<Shape, Error> {
        let users = self.request.users();
        let each_or_one =
            |most: u16| if users <= most && self.device.chooses_its_queues() { users } else { 1 };
        let best = Shape {
            receivers: each_or_one(self.info.max_rx_queues),
            transmitters: each_or_one(self.info.max_tx_queues),
            longest: self.longest()?,
        };
        first_that_works(best, self.request.least, |shape| {
            self.start(shape)?;
            if shape.receivers > 1 && !self.steer() {
                // SAFETY: no queue has been handed out yet.
                self.check("stop", unsafe { sys::rte_eth_dev_stop(self.id) })?;
                return self.check("steer on", -libc::ENOTSUP);
            }
            Ok(())
        })
    }

    /// Starts as it was before a fault. If the rules are refused this time, the workers sort the packets.
    pub(crate) fn start_again(&self, shape: Shape) -> Result<(), Error> {
        self.start(shape).map(|()| _ = shape.receivers > 1 && self.steer())
    }

    fn longest(&self) -> Result<usize, Error> {
        let (&Request { longest, least, .. }, most) = (self.request, self.stated_limit());
        match self.device.packet_interface() {
            Some(interface) => Ok(interface.widen(longest)),
            None if longest <= most || !self.device.has_true_limit() => Ok(longest),
            // Like an interface, a tap device that is too narrow has never stopped a start.
            None if least <= most || self.device.virtual_driver() == Some("tap") => Ok(most),
            None => Err(Error::FrameTooLong { device: self.device.to_string(), most, wanted: least }),
        }
    }

    fn stated_limit(&self) -> usize {
        usize::from(self.info.max_mtu).min((self.info.max_rx_pktlen as usize).saturating_sub(18))
            + ETHERNET_HEADER
    }

    pub(crate) fn start(&self, Shape { receivers, transmitters, longest }: Shape) -> Result<(), Error> {
        let (id, pool, mut settings) = (self.id, self.pool.0.as_ptr(), sys::rte_eth_conf::default());
        let (mut receive_slots, mut transmit_slots) = (DESCRIPTORS, DESCRIPTORS);
        let mtu = longest.saturating_sub(ETHERNET_HEADER) as u16;
        if longest <= self.stated_limit() || self.device.has_true_limit() {
            settings.rxmode.mtu = mtu.into();
        }
        if self.filters_vlans() {
            settings.rxmode.offloads |= sys::ETH_VLAN_FILTER_OFFLOAD;
        }
        alarms::listen(id);
        // SAFETY: the calls come in the order that DPDK requires, with pointers that outlive them. DPDK
        // refuses to configure a started port, so no port gets two owners. The flags live as long as the port.
        unsafe {
            let flags = self.info.dev_flags.as_ref().copied().unwrap_or_default();
            settings.intr_conf.set_rmv(u32::from(flags & sys::ETH_REPORTS_REMOVAL != 0));
            self.check("configure", sys::rte_eth_dev_configure(id, receivers, transmitters, &settings))?;
            // Older mlx5 drivers ignore the MTU in the settings, and an 82599 VF only logs that it was refused.
            if self.device.is_pci() || self.device.virtual_driver() == Some("tap") {
                let status = sys::rte_eth_dev_set_mtu(id, mtu);
                self.check("set the MTU of", if status == -libc::ENOTSUP { 0 } else { status })?;
            }
            self.check(
                "size",
                sys::rte_eth_dev_adjust_nb_rx_tx_desc(id, &mut receive_slots, &mut transmit_slots),
            )?;
            // With several queues, one that is full must lose its own packets, and not hold up the others.
            let (mut reception, socket) = (self.info.default_rxconf, sys::rte_eth_dev_socket_id(id) as u32);
            reception.rx_drop_en |= u8::from(receivers > 1);
            for queue in 0..receivers {
                let status = sys::rte_eth_rx_queue_setup(id, queue, receive_slots, socket, &reception, pool);
                self.check("set up reception on", status)?;
            }
            for queue in 0..transmitters {
                let status = sys::rte_eth_tx_queue_setup(id, queue, transmit_slots, socket, null());
                self.check("set up transmission on", status)?;
            }
            self.check("start", sys::rte_eth_dev_start(id))?;
        }
        self.admit();
        Ok(())
    }

    /// Lets every frame in. A virtual function may refuse that, or agree and do nothing, so it also gets filters.
    fn admit(&self) {
        let (id, Request { addresses, vlans, .. }) = (self.id, self.request);
        let warn = |step, status, loss: &str| {
            if let Err(error) = self.check(step, status) {
                tracing::warn!("{error}; {loss} may not arrive");
            }
        };
        // SAFETY: the port has started, and DPDK copies each address.
        unsafe {
            // On a virtual function, multicast is a mode of its own; elsewhere it may not exist.
            sys::rte_eth_allmulticast_enable(id);
            warn(
                "make promiscuous",
                sys::rte_eth_promiscuous_enable(id),
                "frames for subscribers' addresses",
            );
            for (place, &addr_bytes) in addresses.iter().enumerate().filter(|_| self.is_virtual_function()) {
                let mut address = sys::rte_ether_addr { addr_bytes };
                let status = match sys::rte_eth_dev_mac_addr_add(id, &mut address, 0) {
                    // Some have room for their own address alone.
                    ..0 if place == 0 => sys::rte_eth_dev_default_mac_addr_set(id, &mut address),
                    status => status,
                };
                warn("add an address to", status, "frames for the domain's own address");
            }
            for &vlan in vlans.iter().filter(|_| self.filters_vlans()) {
                warn("add a VLAN to", sys::rte_eth_dev_vlan_filter(id, vlan, 1), "its frames");
            }
        }
    }

    pub(crate) fn is_virtual_function(&self) -> bool {
        // SAFETY: a driver's name is a terminated constant.
        !self.info.driver_name.is_null()
            && unsafe { CStr::from_ptr(self.info.driver_name) }.to_bytes().ends_with(b"vf")
    }

    fn filters_vlans(&self) -> bool {
        let offered = self.info.rx_offload_capa & sys::ETH_VLAN_FILTER_OFFLOAD != 0;
        offered && self.is_virtual_function() && !self.request.vlans.is_empty()
    }

    /// Returns false, and leaves no rule behind, unless the device takes a rule for every selector.
    fn steer(&self) -> bool {
        // SAFETY: the port has started, with a queue for each selector, and the error is writable.
        unsafe {
            let steered = self.request.selectors.iter().zip(0..).all(|(selector, queue)| match *selector {
                Selector::Vlan(vlan) => sys::rte_flow_steer(self.id, vlan, 0, queue),
                Selector::Session(session) => sys::rte_flow_steer(self.id, 0, session, queue),
            });
            if !steered {
                sys::rte_flow_flush(self.id, &mut Default::default());
            }
            steered
        }
    }

    fn check(&self, step: &'static str, status: i32) -> Result<(), Error> {
        match status {
            0 => Ok(()),
            _ => Err(Error::Port { device: self.device.to_string(), step, cause: describe(-status) }),
        }
    }
}

/// Gives up receive queues first, then transmit queues, and frames of over 1,514 bytes last.
fn first_that_works<E>(
    best: Shape,
    least: usize,
    mut start: impl FnMut(Shape) -> Result<(), E>,
) -> Result<Shape, E> {
    let queues = [(best.receivers, best.transmitters), (1, best.transmitters), (1, 1)];
    let lengths = [best.longest, best.longest.min(STANDARD_FRAME.max(least))];
    let (mut tried, mut outcome) = (vec![best], start(best).map(|()| best));
    for longest in lengths {
        for (receivers, transmitters) in queues {
            let shape = Shape { receivers, transmitters, longest };
            if outcome.is_err() && !tried.contains(&shape) {
                tried.push(shape);
                outcome = start(shape).map(|()| shape);
            }
        }
    }
    outcome
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_port_falls_back_only_as_far_as_its_driver_needs() {
        let outcome = |least, works: fn(Shape) -> bool| {
            let best = Shape { receivers: 3, transmitters: 3, longest: 2000 };
            let shape = first_that_works(best, least, |shape| works(shape).then_some(()).ok_or(())).ok()?;
            Some((shape.receivers, shape.transmitters, shape.longest))
        };
        assert_eq!(outcome(0, |_| true), Some((3, 3, 2000)));
        assert_eq!(outcome(0, |shape| shape.receivers.is_power_of_two()), Some((1, 3, 2000)));
        assert_eq!(outcome(0, |shape| shape.receivers + shape.transmitters < 4), Some((1, 1, 2000)));
        assert_eq!(outcome(0, |shape| shape.longest <= 1514), Some((3, 3, 1514)));
        assert_eq!(outcome(1800, |shape| shape.longest <= 1514), None);
    }
}
