//! Sends DOCSIS events to syslog servers by UDP (RFC 3164). It never waits.

use std::collections::HashMap;
use std::io;
use std::net::{SocketAddr, UdpSocket};

use sheath_control::notice::Notice;
use sheath_snmp::Clock;
use time::OffsetDateTime;

use crate::snmp::wildcard;

/// local0, as DOCSIS asks.
const FACILITY: u8 = 128;
/// Each event ID may have one line in this many milliseconds, after a burst.
const INTERVAL: u64 = 10;
const BURST: u64 = 1000;

pub(crate) struct Syslog {
    servers: Vec<Server>,
    /// When each ID's rate limit has fully recovered.
    paces: HashMap<u32, u64>,
}

struct Server {
    address: SocketAddr,
    socket: Option<UdpSocket>,
    is_failing: bool,
}

impl Syslog {
    pub(crate) fn new(addresses: &[SocketAddr]) -> Self {
        let servers = addresses.iter().map(|&address| Server { address, socket: None, is_failing: false });
        Self { servers: servers.collect(), paces: HashMap::new() }
    }

    pub(crate) fn send(&mut self, clock: Clock, name: &[u8], notice: &Notice) {
        let pace = self.paces.entry(notice.id).or_default();
        if self.servers.is_empty() || *pace >= clock.millis + BURST * INTERVAL {
            return;
        }
        *pace = clock.millis.max(*pace) + INTERVAL;
        let line = line(clock, name, notice);
        for server in &mut self.servers {
            let outcome = server.send(line.as_bytes());
            if let (false, Err(cause)) =
                (std::mem::replace(&mut server.is_failing, outcome.is_err()), outcome)
            {
                tracing::warn!("cannot send events to the syslog server {}: {cause}", server.address);
            }
        }
    }
}

impl Server {
    fn send(&mut self, line: &[u8]) -> io::Result<usize> {
        let open = || {
            UdpSocket::bind(wildcard(self.address))
                .and_then(|socket| socket.set_nonblocking(true).map(|()| socket))
        };
        let socket = self.socket.take().map_or_else(open, Ok)?;
        self.socket.insert(socket).send_to(line, self.address)
    }
}

/// The time is UTC. The name is one word, whatever sysName holds.
fn line(clock: Clock, name: &[u8], notice: &Notice) -> String {
    let at =
        OffsetDateTime::from_unix_timestamp(clock.unix_millis / 1000).unwrap_or(OffsetDateTime::UNIX_EPOCH);
    let (month, day, (hour, minute, second)) = (at.month().to_string(), at.day(), at.to_hms());
    let name = if name.is_empty() { b"-" } else { name };
    let name: String =
        name.iter().map(|&byte| if byte.is_ascii_graphic() { byte.into() } else { '_' }).collect();
    let (priority, Notice { id, text, .. }) = (FACILITY + notice.level as u8 - 1, notice);
    format!(
        "<{priority}>{month:.3} {day:2} {hour:02}:{minute:02}:{second:02} {name} CMTS[DOCSIS]: <{id}> {text}"
    )
}
