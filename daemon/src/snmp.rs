//! An SNMP agent's UDP sockets. A thread for each waits for datagrams, and the agent's owner answers them.

use std::io;
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr, UdpSocket};
use std::sync::Arc;
use std::sync::mpsc::SyncSender;
use std::thread;
use std::time::{Duration, Instant, SystemTime};

use sheath_snmp::{Agent, Clock, Contexts, Engine};

use crate::config::Snmp;
use crate::failure::Failure;

pub struct Datagram {
    /// Where to answer. `None` for an answer to one of our notifications.
    socket: Option<Arc<UdpSocket>>,
    peer: SocketAddr,
    bytes: Vec<u8>,
}

/// A response that has not been sent yet.
pub struct Response(Arc<UdpSocket>, SocketAddr, Vec<u8>);

impl Response {
    /// A manager that does not get it asks again.
    pub fn send(self) {
        let _ = self.0.send_to(&self.2, self.1);
    }
}

pub struct Endpoint<T> {
    pub agent: Agent,
    /// As bound, so with the port that the system chose for a 0.
    pub addresses: Vec<SocketAddr>,
    origin: Instant,
    /// For notifications over IPv4 and IPv6, made when first needed.
    notifiers: [Option<Arc<UdpSocket>>; 2],
    queue: SyncSender<T>,
}

impl<T: From<Datagram> + Send + 'static> Endpoint<T> {
    /// While `queue` is full, datagrams wait or are lost in the kernel's bounded buffer.
    pub fn start(
        settings: Snmp,
        engine: Engine,
        origin: Instant,
        queue: SyncSender<T>,
    ) -> Result<Self, Failure> {
        let agent = Agent::new(settings.config, engine).map_err(Failure::usage)?;
        let mut endpoint = Self { agent, addresses: Vec::new(), origin, notifiers: [None, None], queue };
        for address in settings.listen {
            let bound = endpoint.listen(address, true).and_then(|socket| socket.local_addr());
            let advice = "Choose a free port, or for one below 1024 grant CAP_NET_BIND_SERVICE";
            endpoint.addresses.push(bound.map_err(|cause| {
                Failure::Failed(format!("cannot listen for SNMP on {address} ({cause}). {advice}"))
            })?);
        }
        Ok(endpoint)
    }

    pub(crate) fn clock(&self) -> Clock {
        let unix_millis = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_millis() as i64;
        Clock { millis: self.origin.elapsed().as_millis() as u64, unix_millis }
    }

    pub fn handle(
        &mut self,
        Datagram { socket, peer, bytes }: Datagram,
        contexts: &mut dyn Contexts,
    ) -> Option<Response> {
        let Some(socket) = socket else {
            self.agent.handle_acknowledgement(self.clock(), peer, &bytes);
            return None;
        };
        self.agent
            .handle(self.clock(), peer, &bytes, contexts)
            .map(|response| Response(socket, peer, response))
    }

    pub(crate) fn send_notifications(&mut self) {
        while let Some((target, message)) = self.agent.poll_transmit(self.clock()) {
            let (family, any) = if target.is_ipv4() {
                (0, Ipv4Addr::UNSPECIFIED.into())
            } else {
                (1, Ipv6Addr::UNSPECIFIED.into())
            };
            let socket = self.notifiers[family]
                .clone()
                .map_or_else(|| self.listen(SocketAddr::new(any, 0), false), Ok);
            if let Err(cause) =
                socket.and_then(|socket| self.notifiers[family].insert(socket).send_to(&message, target))
            {
                tracing::warn!("cannot send a notification to {target}: {cause}");
            }
        }
    }

    fn listen(&self, address: SocketAddr, takes_requests: bool) -> io::Result<Arc<UdpSocket>> {
        let (socket, queue) = (Arc::new(UdpSocket::bind(address)?), self.queue.clone());
        socket.set_write_timeout(Some(Duration::from_millis(1)))?;
        let (reader, mut buffer) = (socket.clone(), vec![0; 1 << 16]);
        thread::Builder::new().name("snmp".into()).spawn(move || {
            loop {
                let Ok((len, peer)) = reader.recv_from(&mut buffer) else {
                    thread::sleep(Duration::from_millis(1));
                    continue;
                };
                if queue
                    .send(
                        Datagram {
                            socket: takes_requests.then(|| reader.clone()),
                            peer,
                            bytes: buffer[..len].to_vec(),
                        }
                        .into(),
                    )
                    .is_err()
                {
                    return;
                }
            }
        })?;
        Ok(socket)
    }
}
