//! Opening and starting Ethernet ports.

use std::ptr::{NonNull, null};
use std::sync::Arc;

use dpdk_sys as sys;

use crate::started::Started;
use crate::{Device, Eal, Error, Pool, Receiver, Transmitter, c_string, describe, heap, ring};

const DESCRIPTORS: u16 = 1024;
/// For each user: enough for a full queue at each end, a worker's batch and the threads' caches.
const BUFFERS: u32 = 6143;
/// At most what DPDK adds to each buffer: headers, headroom and padding.
const BUFFER_OVERHEAD: usize = 448;
const ETHERNET_HEADER: usize = 14;
/// Room for a CRC and two VLAN tags, which drivers add to the MTU when they size buffers.
const FRAME_SLACK: usize = 12;

/// A started, promiscuous port. It closes when both of its halves are dropped.
#[derive(Debug)]
pub struct Port {
    pub receiver: Receiver,
    pub transmitter: Transmitter,
}

/// What marks the packets of one of a shared port's users.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Selector {
    /// From 1 to 4094.
    Vlan(u16),
    /// L2TPv3 over IPv4.
    Session(u32),
}

/// The queues of a port with several users. Each list has one for each user, or else just one.
#[derive(Debug)]
pub struct Queues {
    pub receivers: Vec<Receiver>,
    pub transmitters: Vec<Transmitter>,
}

impl Queues {
    /// As [`Port::open`]. If the device can, it sends what each selector picks to a queue of its own, and the rest to any.
    pub fn open(eal: Eal, device: &Device, max_frame: usize, selectors: &[Selector]) -> Result<Self, Error> {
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
        let users = u16::try_from(selectors.len()).unwrap_or(u16::MAX).max(1);
        let setup = Setup::new(eal, id, device, max_frame, room, users)?;
        let each_or_one = |most: u16| if users <= most && device.chooses_its_queues() { users } else { 1 };
        let (mut receivers, transmitters) =
            (each_or_one(setup.info.max_rx_queues), each_or_one(setup.info.max_tx_queues));
        setup.start(receivers, transmitters)?;
        if receivers > 1 && !setup.steer(selectors) {
            receivers = 1;
            // SAFETY: no queue has been handed out yet.
            setup.check("stop", unsafe { sys::rte_eth_dev_stop(id) })?;
            setup.start(receivers, transmitters)?;
        }
        Ok(setup.into_queues(receivers, transmitters))
    }

    fn into_ports(self) -> impl Iterator<Item = Port> {
        self.receivers
            .into_iter()
            .zip(self.transmitters)
            .map(|(receiver, transmitter)| Port { receiver, transmitter })
    }
}

impl From<Port> for Queues {
    fn from(Port { receiver, transmitter }: Port) -> Self {
        Self { receivers: vec![receiver], transmitters: vec![transmitter] }
    }
}

impl Port {
    /// Opens a device for frames of up to `max_frame` bytes, not counting the CRC.
    pub fn open(eal: Eal, device: &Device, max_frame: usize) -> Result<Self, Error> {
        let Queues { mut receivers, mut transmitters } = Queues::open(eal, device, max_frame, &[])?;
        Ok(Self { receiver: receivers.remove(0), transmitter: transmitters.remove(0) })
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
        let rings = || {
            (0..queues).map(|_| ring::create(eal, None).map(NonNull::as_ptr)).collect::<Result<Vec<_>, _>>()
        };
        let (one, other) = (rings()?, rings()?);
        let device = |end: &str, from: &[*mut sys::rte_ring], to: &[*mut sys::rte_ring]| {
            let (device_name, count) = (c_string(&format!("{name}{end}"))?, queues.into());
            // SAFETY: the rings are never freed, and each has one producer and one consumer.
            let id = unsafe {
                sys::rte_eth_from_rings(
                    device_name.as_ptr(),
                    from.as_ptr(),
                    count,
                    to.as_ptr(),
                    count,
                    sys::rte_socket_id(),
                )
            };
            let id = u16::try_from(id).map_err(|_| no_memory())?;
            let device = Device::new(name);
            let setup = Setup::new(eal, id, &device, max_frame, max_frame, 1)?;
            setup.start(queues, queues).map(|()| setup.into_queues(queues, queues).into_ports())
        };
        Ok(device("a", &one, &other)?.zip(device("b", &other, &one)?).collect())
    }
}

/// A port that is about to start, with its buffers.
struct Setup<'a> {
    id: u16,
    device: &'a Device,
    info: sys::rte_eth_dev_info,
    settings: sys::rte_eth_conf,
    socket: i32,
    pool: Pool,
}

impl<'a> Setup<'a> {
    fn new(
        eal: Eal,
        id: u16,
        device: &'a Device,
        max_frame: usize,
        room: usize,
        users: u16,
    ) -> Result<Self, Error> {
        let (mut info, buffers) = (sys::rte_eth_dev_info::default(), BUFFERS * u32::from(users));
        // SAFETY: `id` is a port, and `info` is writable.
        let socket = unsafe {
            check(device, "query", sys::rte_eth_dev_info_get(id, &mut info))?;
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
        let pool_bytes = buffers as usize * (usize::from(room) + BUFFER_OVERHEAD);
        let transparent = if device.is_pci() { None } else { heap::grow(eal, pool_bytes) };
        let pool = Pool::new(eal, buffers, room, transparent.unwrap_or(socket), device.name())?;
        Ok(Self { id, device, info, settings, socket, pool })
    }

    fn start(&self, receivers: u16, transmitters: u16) -> Result<(), Error> {
        let (id, socket, pool) = (self.id, self.socket as u32, self.pool.0.as_ptr());
        let (mut receive_slots, mut transmit_slots) = (DESCRIPTORS, DESCRIPTORS);
        // SAFETY: the calls come in the order that DPDK requires, with pointers that outlive them. DPDK
        // refuses to configure a started port, so no port gets two owners.
        unsafe {
            self.check("configure", sys::rte_eth_dev_configure(id, receivers, transmitters, &self.settings))?;
            self.check(
                "size",
                sys::rte_eth_dev_adjust_nb_rx_tx_desc(id, &mut receive_slots, &mut transmit_slots),
            )?;
            // With several queues, one that is full must lose its own packets, and not hold up the others.
            let mut reception = self.info.default_rxconf;
            reception.rx_drop_en |= u8::from(receivers > 1);
            for queue in 0..receivers {
                let status = sys::rte_eth_rx_queue_setup(id, queue, receive_slots, socket, &reception, pool);
                self.check("set up reception on", status)?;
            }
            for queue in 0..transmitters {
                let status = sys::rte_eth_tx_queue_setup(id, queue, transmit_slots, socket, null());
                self.check("set up transmission on", status)?;
            }
            self.check("start", sys::rte_eth_dev_start(id))
        }
    }

    /// Returns false, and leaves no rule behind, unless the device takes a rule for every selector.
    fn steer(&self, selectors: &[Selector]) -> bool {
        // SAFETY: the port has started, with a queue for each selector, and the error is writable.
        unsafe {
            let steered = selectors.iter().zip(0..).all(|(selector, queue)| match *selector {
                Selector::Vlan(vlan) => sys::rte_flow_steer(self.id, vlan, 0, queue),
                Selector::Session(session) => sys::rte_flow_steer(self.id, 0, session, queue),
            });
            if !steered {
                sys::rte_flow_flush(self.id, &mut Default::default());
            }
            steered
        }
    }

    fn into_queues(self, receivers: u16, transmitters: u16) -> Queues {
        let (port, pool) = (
            Arc::new(Started {
                id: self.id,
                interface: self.device.packet_interface().and_then(|name| c_string(name).ok()),
            }),
            self.pool,
        );
        // SAFETY: the port has started. On a virtual function, multicast is a mode of its own; elsewhere it may not exist.
        let status = unsafe {
            sys::rte_eth_allmulticast_enable(self.id);
            sys::rte_eth_promiscuous_enable(self.id)
        };
        if let Err(error) = self.check("make promiscuous", status) {
            tracing::warn!("{error}; frames for subscribers' addresses may not arrive");
        }
        Queues {
            receivers: (0..receivers).map(|queue| Receiver { port: port.clone(), queue }).collect(),
            transmitters: (0..transmitters)
                .map(|queue| Transmitter { port: port.clone(), queue, pool })
                .collect(),
        }
    }

    fn check(&self, step: &'static str, status: i32) -> Result<(), Error> {
        check(self.device, step, status)
    }
}

fn check(device: &Device, step: &'static str, status: i32) -> Result<(), Error> {
    match status {
        0 => Ok(()),
        _ => Err(Error::Port { device: device.to_string(), step, cause: describe(-status) }),
    }
}
