//! Ethernet ports, each with one receive queue and one transmit queue.

use std::sync::Arc;

use dpdk_sys as sys;

use crate::{Device, Eal, Error, Mbuf, Pool, c_string, describe, heap};

const DESCRIPTORS: u16 = 1024;
const RING_SLOTS: u32 = 2048;
/// Enough for a full queue at each end, a worker's batch and the threads' caches.
const BUFFERS: u32 = 6143;
/// At most what DPDK adds to each buffer: headers, headroom and padding.
const BUFFER_OVERHEAD: usize = 448;
const ETHERNET_HEADER: usize = 14;
/// Room for a CRC and two VLAN tags, which drivers add to the MTU when they size buffers.
const FRAME_SLACK: usize = 12;
/// Vector drivers receive in multiples of at most this many packets, and return none if asked for fewer.
const BURST: usize = 32;
const ANY_SOCKET: i32 = -1;

/// A started, promiscuous port. It closes when both of its halves are dropped.
#[derive(Debug)]
pub struct Port {
    pub receiver: Receiver,
    pub transmitter: Transmitter,
}

impl Port {
    /// Opens a device for frames of up to `max_frame` bytes, not counting the CRC.
    pub fn open(eal: Eal, device: &Device, max_frame: usize) -> Result<Self, Error> {
        let (arguments, room) = device.prepare(max_frame)?;
        let (name, arguments) = (c_string(device.name())?, c_string(&arguments)?);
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
        // SAFETY: the EAL has started, and DPDK copies the string. A device that the EAL has already
        // probed gives an error here, and is found all the same.
        unsafe { sys::rte_dev_probe(arguments.as_ptr()) };
        let id = find().ok_or_else(|| match device.is_pci() {
            true => Error::UnusablePciDevice(device.name().to_owned()),
            false => Error::UnusableVirtualDevice(device.to_string()),
        })?;
        Self::start(eal, id, device, max_frame, room, 1).map(|mut queues| queues.remove(0))
    }

    /// Two in-process ports, joined as if by a cable. `name` must be short and new.
    pub fn ring_pair(eal: Eal, name: &str, max_frame: usize) -> Result<(Self, Self), Error> {
        Self::ring_pairs(eal, name, max_frame, 1).map(|mut pairs| pairs.remove(0))
    }

    /// Up to 16 such pairs, as the queues of two devices. The queues of a device share its buffers.
    pub fn ring_pairs(
        eal: Eal,
        name: &str,
        max_frame: usize,
        queues: u16,
    ) -> Result<Vec<(Self, Self)>, Error> {
        let no_memory = || Error::NoMemory(format!("the rings of {name}"));
        let ring = |end: &str, queue: u16| {
            let name = c_string(&format!("{name}{end}{queue}"))?;
            let flags = sys::RING_F_SP_ENQ | sys::RING_F_SC_DEQ;
            // SAFETY: the EAL has started, and DPDK copies the name.
            let ring = unsafe { sys::rte_ring_create(name.as_ptr(), RING_SLOTS, ANY_SOCKET, flags) };
            if ring.is_null() { Err(no_memory()) } else { Ok(ring) }
        };
        let rings = |end| (0..queues).map(|queue| ring(end, queue)).collect::<Result<Vec<_>, _>>();
        let (one, other) = (rings("a")?, rings("b")?);
        let device = |end: &str, from: &[*mut sys::rte_ring], to: &[*mut sys::rte_ring]| {
            let (device_name, count) = (c_string(&format!("{name}{end}"))?, queues.into());
            // SAFETY: the rings are never freed, and each has one producer and one consumer.
            let id = unsafe {
                sys::rte_eth_from_rings(device_name.as_ptr(), from.as_ptr(), count, to.as_ptr(), count, 0)
            };
            let id = u16::try_from(id).map_err(|_| no_memory())?;
            Self::start(eal, id, &Device::new(name), max_frame, max_frame, queues)
        };
        Ok(device("a", &one, &other)?.into_iter().zip(device("b", &other, &one)?).collect())
    }

    fn start(
        eal: Eal,
        id: u16,
        device: &Device,
        max_frame: usize,
        room: usize,
        queues: u16,
    ) -> Result<Vec<Self>, Error> {
        let check = |step, status: i32| match status {
            0 => Ok(()),
            _ => Err(Error::Port { device: device.to_string(), step, cause: describe(-status) }),
        };
        let mut info = sys::rte_eth_dev_info::default();
        // SAFETY: `id` is a port, and `info` is writable.
        let socket = unsafe {
            check("query", sys::rte_eth_dev_info_get(id, &mut info))?;
            sys::rte_eth_dev_socket_id(id)
        };
        let mut settings = sys::rte_eth_conf::default();
        let most =
            usize::from(info.max_mtu).min((info.max_rx_pktlen as usize).saturating_sub(18)) + ETHERNET_HEADER;
        if max_frame <= most {
            settings.rxmode.mtu = (max_frame - ETHERNET_HEADER) as u32;
        } else if device.is_pci() {
            // Some virtual drivers also state a limit of 1,518 bytes, but do not enforce it.
            return Err(Error::FrameTooLong { device: device.to_string(), most, wanted: max_frame });
        }
        // Some NICs round their buffer size down to a multiple of 1,024.
        let room = room.max((max_frame + FRAME_SLACK).next_multiple_of(1024));
        let room = u16::try_from(room).ok().filter(|&room| room <= 1 << 15);
        let room = room.ok_or_else(|| Error::NoMemory(format!("frames as long as those of {device}")))?;
        let pool_bytes = BUFFERS as usize * (usize::from(room) + BUFFER_OVERHEAD);
        let transparent = if device.is_pci() { None } else { heap::grow(eal, pool_bytes) };
        let pool = Pool::new(eal, BUFFERS, room, transparent.unwrap_or(socket), device.name())?;
        let (mut receive_slots, mut transmit_slots, defaults) = (DESCRIPTORS, DESCRIPTORS, std::ptr::null());
        // SAFETY: the calls come in the order that DPDK requires, with pointers that outlive them. DPDK
        // refuses to configure a started port, so no port gets two owners.
        unsafe {
            check("configure", sys::rte_eth_dev_configure(id, queues, queues, &settings))?;
            check(
                "size",
                sys::rte_eth_dev_adjust_nb_rx_tx_desc(id, &mut receive_slots, &mut transmit_slots),
            )?;
            for queue in 0..queues {
                let receive = sys::rte_eth_rx_queue_setup(
                    id,
                    queue,
                    receive_slots,
                    socket as u32,
                    defaults,
                    pool.0.as_ptr(),
                );
                check("set up reception on", receive)?;
                let transmit =
                    sys::rte_eth_tx_queue_setup(id, queue, transmit_slots, socket as u32, std::ptr::null());
                check("set up transmission on", transmit)?;
            }
            check("start", sys::rte_eth_dev_start(id))?;
        }
        let started = Arc::new(Started(id));
        // SAFETY: the port has started.
        if let Err(error) = check("make promiscuous", unsafe { sys::rte_eth_promiscuous_enable(id) }) {
            tracing::warn!("{error}; frames for subscribers' addresses may not arrive");
        }
        let queue_pair = |queue| Self {
            receiver: Receiver { port: started.clone(), queue },
            transmitter: Transmitter { port: started.clone(), queue, pool },
        };
        Ok((0..queues).map(queue_pair).collect())
    }
}

#[derive(Debug)]
struct Started(u16);

impl Drop for Started {
    fn drop(&mut self) {
        // SAFETY: all queues have been dropped, so no burst is in progress.
        unsafe {
            sys::rte_eth_dev_stop(self.0);
            sys::rte_eth_dev_close(self.0);
        }
    }
}

/// A receive queue of a port.
#[derive(Debug)]
pub struct Receiver {
    port: Arc<Started>,
    queue: u16,
}

impl Receiver {
    /// Appends packets until the port has no more, or `packets` has no spare capacity for another burst.
    #[inline]
    pub fn receive(&mut self, packets: &mut Vec<Mbuf>) {
        while let Some(spare) = packets.spare_capacity_mut().first_chunk_mut::<BURST>() {
            // SAFETY: we alone use this queue. DPDK writes `count` owned buffers into the spare capacity,
            // and `Mbuf` is a transparent pointer.
            let count = unsafe {
                let count =
                    sys::rte_eth_rx_burst(self.port.0, self.queue, spare.as_mut_ptr().cast(), BURST as u16);
                packets.set_len(packets.len() + usize::from(count));
                count
            };
            if usize::from(count) < BURST {
                return;
            }
        }
    }
}

/// A transmit queue of a port.
#[derive(Debug)]
pub struct Transmitter {
    port: Arc<Started>,
    queue: u16,
    pool: Pool,
}

impl Transmitter {
    /// The port's own buffers, which hold its longest frame.
    #[inline]
    pub fn pool(&self) -> Pool {
        self.pool
    }

    /// Sends from the front of `packets` while the port takes them, and leaves the rest.
    #[inline]
    pub fn transmit(&mut self, packets: &mut Vec<Mbuf>) {
        while !packets.is_empty() {
            let (start, len) = (packets.as_mut_ptr(), packets.len());
            // SAFETY: we alone use this queue. The driver owns the first `sent` buffers from here on, so
            // they are overwritten without being dropped.
            let sent = unsafe {
                let offered = len.min(u16::MAX.into()) as u16;
                let sent = usize::from(sys::rte_eth_tx_burst(self.port.0, self.queue, start.cast(), offered));
                start.copy_from(start.add(sent), len - sent);
                packets.set_len(len - sent);
                sent
            };
            if sent == 0 {
                return;
            }
        }
    }
}
