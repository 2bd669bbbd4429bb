//! Opening Ethernet ports.

use std::ptr::NonNull;
use std::sync::Arc;

use dpdk_sys as sys;

use crate::probe::probe;
use crate::setup::{Setup, Shape};
use crate::started::Started;
use crate::upkeep::Upkeep;
use crate::{Device, Eal, Error, Pool, Receiver, Request, Selector, Transmitter, c_string, heap, ring};

const ANY_SOCKET: i32 = -1;

/// A started, promiscuous port. It closes when both of its halves are dropped.
#[derive(Debug)]
pub struct Port {
    pub receiver: Receiver,
    pub transmitter: Transmitter,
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
        Self::open_for(eal, device, Request { selectors: selectors.into(), ..Request::new(max_frame) })
    }

    pub fn open_for(eal: Eal, device: &Device, request: Request) -> Result<Self, Error> {
        let lobby =
            device.blocks_for_caller().filter(|_| request.waits_for_peer).map(|socket| socket.stand_in());
        let lobby = lobby.transpose().map_err(|_| Error::UnusableVirtualDevice(device.to_string()))?;
        let lacks_server =
            request.waits_for_peer && device.calls_once().is_some_and(|socket| !socket.has_listener());
        let is_early = lacks_server || lobby.is_some();
        let id = (!is_early).then(|| probe(eal, device, request.longest)).transpose()?;
        let pool = buffers(eal, device, &request, device.copies(), id)?;
        let shape = match id {
            Some(id) => Setup::new(id, device, &request, pool)?.start_best()?,
            None => Shape { receivers: 1, transmitters: 1, longest: request.longest },
        };
        let mut upkeep = Upkeep::new(eal, device.clone(), request, (pool, shape), id);
        upkeep.lobby = lobby;
        Ok(Self::of(upkeep))
    }

    fn of(upkeep: Upkeep) -> Self {
        let (pool, Shape { receivers, transmitters, longest }) = (upkeep.pool, upkeep.shape);
        let port = Arc::new(Started::new(upkeep));
        let receiver = |queue| Receiver {
            gate: port.gates.receive[usize::from(queue)].clone(),
            port: port.clone(),
            queue,
        };
        let transmitter = |queue| Transmitter {
            gate: port.gates.transmit[usize::from(queue)].clone(),
            _port: port.clone(),
            queue,
            pool,
            longest,
        };
        Self {
            receivers: (0..receivers).map(receiver).collect(),
            transmitters: (0..transmitters).map(transmitter).collect(),
        }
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
            let (device, request) = (Device::new(name), Request::new(max_frame));
            let pool = buffers(eal, &device, &request, true, Some(id))?;
            let shape = Shape { receivers: queues, transmitters: queues, longest: max_frame };
            Setup::new(id, &device, &request, pool)?.start(shape)?;
            Ok::<_, Error>(
                Queues::of(Upkeep::new(eal, device, request, (pool, shape), Some(id))).into_ports(),
            )
        };
        Ok(device("a", &one, &other)?.zip(device("b", &other, &one)?).collect())
    }
}

fn buffers(
    eal: Eal,
    device: &Device,
    request: &Request,
    copies: bool,
    id: Option<u16>,
) -> Result<Pool, Error> {
    if !copies {
        heap::forbid();
    }
    // SAFETY: DPDK checks the ID.
    let own_node = || id.map_or(ANY_SOCKET, |id| unsafe { sys::rte_eth_dev_socket_id(id) });
    let socket = heap::grow(eal, request.buffer_bytes(device)?).unwrap_or_else(own_node);
    Pool::new(eal, request.buffers(), request.room(device)?, socket, device.name())
}
