//! The UDP sockets by which the control thread asks DHCP servers who has an address.

use std::net::{IpAddr, SocketAddr, UdpSocket};

use sheath_control::Cmts;
use sheath_control::sources::SourcePolicy;
use sheath_wire::lease::query;

use crate::failure::Failure;

/// The most answers taken from one socket in a turn, so that a flood holds up no key reply.
const TURN: usize = 64;

/// At most one socket for each family.
#[derive(Default)]
pub(crate) struct Querier(Vec<(IpAddr, UdpSocket)>);

impl Querier {
    /// Binds the sources that `policy` names, and then runs `commit`. If either fails, the old sockets stay.
    pub(crate) fn follow(
        &mut self,
        policy: &SourcePolicy,
        commit: impl FnOnce() -> Result<(), Failure>,
    ) -> Result<(), Failure> {
        let is_wanted = |source| policy.query_servers.iter().any(|asked| asked.source == source);
        let mut added = Vec::new();
        for source in policy.query_servers.iter().map(|asked| asked.source) {
            if self.0.iter().chain(&added).all(|bound| bound.0 != source) {
                added.push((source, bind(SocketAddr::new(source, query::ports(source).asker))?));
            }
        }
        commit()?;
        self.0.retain(|bound| is_wanted(bound.0));
        self.0.extend(added);
        Ok(())
    }

    /// A query that cannot be sent is asked again with the host's next packet.
    pub(crate) fn turn(&self, cmts: &mut Cmts) {
        for (server, message) in cmts.take_lease_queries() {
            if let Some((_, socket)) = self.0.iter().find(|bound| bound.0.is_ipv4() == server.is_ipv4()) {
                let _ = socket.send_to(&message, (server, query::ports(server).server));
            }
        }
        for (_, socket) in &self.0 {
            let mut buffer = [0; 4096];
            for _ in 0..TURN {
                let Ok((len, server)) = socket.recv_from(&mut buffer) else { break };
                cmts.handle_lease_answer(server.ip(), &buffer[..len]);
            }
        }
    }
}

fn bind(address: SocketAddr) -> Result<UdpSocket, Failure> {
    UdpSocket::bind(address).and_then(|socket| socket.set_nonblocking(true).map(|()| socket)).map_err(|cause| {
        Failure::Failed(format!(
            "cannot listen for lease query answers on {address} ({cause}). submgt.lease_query.sources must name \
             addresses of this machine on which no DHCP program listens, and the daemon needs CAP_NET_BIND_SERVICE"
        ))
    })
}
