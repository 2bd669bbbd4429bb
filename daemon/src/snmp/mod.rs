//! An SNMP agent's UDP sockets. A thread for each waits for datagrams, and the agent's owner answers them.

mod udp;

use std::collections::HashMap;
use std::io;
use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::sync::Arc;
use std::sync::mpsc::SyncSender;
use std::thread;
use std::time::{Duration, Instant, SystemTime};

use sheath_snmp::{Agent, Clock, Contexts, Engine};
pub(crate) use udp::wildcard;
use udp::{Ends, Socket};

use crate::config::Snmp;
use crate::failure::Failure;

pub struct Datagram {
    /// Where to answer. `None` for an answer to one of our notifications.
    socket: Option<Arc<Socket>>,
    ends: Ends,
    bytes: Vec<u8>,
}

/// A response that has not been sent yet.
pub struct Response(Arc<Socket>, Ends, Vec<u8>);

impl Response {
    /// A manager that does not get it asks again.
    pub fn send(self) {
        let _ = self.0.answer(self.1, &self.2);
    }
}

pub struct Endpoint<T> {
    pub agent: Agent,
    /// As bound, so with the port that the system chose for a 0.
    pub addresses: Vec<SocketAddr>,
    origin: Instant,
    /// For notifications, by the address that each is bound to. They are made when first needed.
    notifiers: HashMap<SocketAddr, Arc<Socket>>,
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
        let mut endpoint = Self { agent, addresses: Vec::new(), origin, notifiers: HashMap::new(), queue };
        for address in settings.listen {
            let bound = endpoint.listen(address, true).and_then(|socket| socket.address());
            let advice = "Choose a free port, or for one below 1024 grant CAP_NET_BIND_SERVICE";
            endpoint.addresses.push(bound.map_err(|cause| {
                Failure::Failed(format!("cannot listen for SNMP on {address} ({cause}). {advice}"))
            })?);
        }
        Ok(endpoint)
    }

    fn clock(&self) -> Clock {
        clock(self.origin)
    }

    pub fn handle(
        &mut self,
        Datagram { socket, ends, bytes }: Datagram,
        contexts: &mut dyn Contexts,
    ) -> Option<Response> {
        let Some(socket) = socket else {
            self.agent.handle_acknowledgement(self.clock(), ends.peer, &bytes);
            return None;
        };
        self.agent
            .handle(self.clock(), ends.peer, &bytes, contexts)
            .map(|response| Response(socket, ends, response))
    }

    pub(crate) fn send_notifications(&mut self) {
        loop {
            let (clock, own) = (self.clock(), &self.addresses);
            let Some((target, message)) =
                self.agent.poll_transmit_from(clock, |target| v1_address(own, target))
            else {
                return;
            };
            if let Err(cause) =
                self.notifier(source(own, target)).and_then(|socket| socket.send(target, &message))
            {
                tracing::warn!("cannot send a notification to {target}: {cause}");
            }
        }
    }

    fn notifier(&mut self, source: SocketAddr) -> io::Result<Arc<Socket>> {
        let socket = self.notifiers.get(&source).cloned().map_or_else(|| self.listen(source, false), Ok)?;
        self.notifiers.insert(source, socket.clone());
        Ok(socket)
    }

    fn listen(&self, address: SocketAddr, takes_requests: bool) -> io::Result<Arc<Socket>> {
        let (socket, queue) = (Arc::new(Socket::bind(address)?), self.queue.clone());
        let (reader, mut buffer) = (socket.clone(), vec![0; 1 << 16]);
        thread::Builder::new().name("snmp".into()).spawn(move || {
            loop {
                let Ok((len, ends)) = reader.receive(&mut buffer) else {
                    thread::sleep(Duration::from_millis(1));
                    continue;
                };
                let datagram = Datagram {
                    socket: takes_requests.then(|| reader.clone()),
                    ends,
                    bytes: buffer[..len].to_vec(),
                };
                if queue.send(datagram.into()).is_err() {
                    return;
                }
            }
        })?;
        Ok(socket)
    }
}

pub(crate) fn clock(origin: Instant) -> Clock {
    let unix_millis = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_millis() as i64;
    Clock { millis: origin.elapsed().as_millis() as u64, unix_millis }
}

/// Where to send a notification from, with port 0: an address at which its target can poll the agent, if there is one.
fn source(own: &[SocketAddr], target: SocketAddr) -> SocketAddr {
    let routed = udp::routed_source(target).ok().map(|routed| routed.ip());
    let reaches = |own: &&SocketAddr| {
        own.is_ipv4() == target.is_ipv4() && (target.ip().is_loopback() || !own.ip().is_loopback())
    };
    let is_routed = |own: &SocketAddr| own.ip().is_unspecified() || Some(own.ip()) == routed;
    let mut source =
        own.iter().filter(reaches).min_by_key(|own| !is_routed(own)).copied().unwrap_or(wildcard(target));
    source.set_port(0);
    source
}

/// What a v1 trap names as the agent. It has no room for IPv6.
fn v1_address(own: &[SocketAddr], target: SocketAddr) -> Ipv4Addr {
    let stated = Some(source(own, target)).filter(|source| !source.ip().is_unspecified());
    let sent_from = stated.or_else(|| udp::routed_source(target).ok());
    let ipv4 =
        |address: &SocketAddr| if let IpAddr::V4(address) = address.ip() { Some(address) } else { None };
    sent_from.iter().chain(own).find_map(ipv4).unwrap_or(Ipv4Addr::UNSPECIFIED)
}
