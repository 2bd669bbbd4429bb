//! A UDP socket that answers from the address that it was asked at, even when it is bound to a wildcard.

use std::io::{self, IoSlice, IoSliceMut};
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr, UdpSocket};
use std::os::fd::AsRawFd;
use std::time::Duration;

use nix::libc::{in_pktinfo, in6_pktinfo};
use nix::sys::socket::{
    ControlMessage, ControlMessageOwned, MsgFlags, SockaddrStorage, recvmsg, sendmsg, setsockopt, sockopt,
};

pub(super) struct Socket(UdpSocket);

/// The two ends of a datagram that came in.
#[derive(Clone, Copy)]
pub(super) struct Ends {
    pub(super) peer: SocketAddr,
    local: Option<Local>,
}

/// Only a link-local one keeps its interface, so that other answers are routed like any datagram.
#[derive(Clone, Copy)]
enum Local {
    V4(in_pktinfo),
    V6(in6_pktinfo),
}

impl Socket {
    pub(super) fn bind(address: SocketAddr) -> io::Result<Self> {
        let socket = UdpSocket::bind(address)?;
        socket.set_write_timeout(Some(Duration::from_millis(1)))?;
        match address {
            SocketAddr::V4(_) => setsockopt(&socket, sockopt::Ipv4PacketInfo, &true)?,
            SocketAddr::V6(_) => setsockopt(&socket, sockopt::Ipv6RecvPacketInfo, &true)?,
        }
        Ok(Self(socket))
    }

    pub(super) fn address(&self) -> io::Result<SocketAddr> {
        self.0.local_addr()
    }

    pub(super) fn receive(&self, buffer: &mut [u8]) -> io::Result<(usize, Ends)> {
        let (mut parts, mut control) = ([IoSliceMut::new(buffer)], nix::cmsg_space!(in6_pktinfo));
        let message = recvmsg::<SockaddrStorage>(
            self.0.as_raw_fd(),
            &mut parts,
            Some(&mut control),
            MsgFlags::empty(),
        )?;
        let peer = message.address.and_then(|peer| {
            let v4 = peer.as_sockaddr_in().map(|&peer| SocketAddr::V4(peer.into()));
            v4.or_else(|| peer.as_sockaddr_in6().map(|&peer| SocketAddr::V6(peer.into())))
        });
        let local = message.cmsgs()?.find_map(|control| match control {
            ControlMessageOwned::Ipv4PacketInfo(info) => {
                Some(Local::V4(in_pktinfo { ipi_ifindex: 0, ..info }))
            }
            ControlMessageOwned::Ipv6PacketInfo(info)
                if Ipv6Addr::from(info.ipi6_addr.s6_addr).is_unicast_link_local() =>
            {
                Some(Local::V6(info))
            }
            ControlMessageOwned::Ipv6PacketInfo(info) => {
                Some(Local::V6(in6_pktinfo { ipi6_ifindex: 0, ..info }))
            }
            _ => None,
        });
        Ok((message.bytes, Ends { peer: peer.ok_or(io::ErrorKind::InvalidData)?, local }))
    }

    pub(super) fn answer(&self, Ends { peer, local }: Ends, bytes: &[u8]) -> io::Result<usize> {
        let control = local.as_ref().map(|local| match local {
            Local::V4(info) => ControlMessage::Ipv4PacketInfo(info),
            Local::V6(info) => ControlMessage::Ipv6PacketInfo(info),
        });
        let to = SockaddrStorage::from(peer);
        // A broadcast or multicast address cannot be a source.
        sendmsg(self.0.as_raw_fd(), &[IoSlice::new(bytes)], control.as_slice(), MsgFlags::empty(), Some(&to))
            .or_else(|_| self.send(peer, bytes))
    }

    pub(super) fn send(&self, to: SocketAddr, bytes: &[u8]) -> io::Result<usize> {
        self.0.send_to(bytes, to)
    }
}

/// Any address and port in the family of `other`.
pub(crate) fn wildcard(other: SocketAddr) -> SocketAddr {
    SocketAddr::new(
        if other.is_ipv4() { Ipv4Addr::UNSPECIFIED.into() } else { Ipv6Addr::UNSPECIFIED.into() },
        0,
    )
}

/// The address that the system would send to `target` from. It sends nothing.
pub(super) fn routed_source(target: SocketAddr) -> io::Result<SocketAddr> {
    let probe = UdpSocket::bind(wildcard(target))?;
    probe.connect(target)?;
    probe.local_addr()
}
