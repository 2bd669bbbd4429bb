//! A modem's own IP stack, as opposed to the hosts behind it: its addresses, and devices that boot under its name.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU32, AtomicU64};

use sheath_wire::dhcp::{ClientMessage, Reply};
use sheath_wire::packet::{Content, Ip, UDP};
use sheath_wire::{MacAddr, Sid};

use crate::address::address_bits;

const TIME_PORT: u16 = 37;
/// RFC 868's request is empty, but some clients send a few bytes.
const MAX_TIME_REQUEST: usize = 16;
const TFTP_PORT: u16 = 69;
/// Both ends of a transfer use ports from here on, so no service's traffic can be taken for one.
const FIRST_UNPRIVILEGED_PORT: u16 = 1024;
/// Above a transaction ID, so that none is zero.
const ASKED: u64 = 1 << 32;

/// What the workers check in a modem's own traffic.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Stack {
    pub addresses: OwnAddresses,
    /// It has not authenticated early, which a modem of DOCSIS 3.0 or later must have (SEC 8.4.3).
    pub must_be_legacy: bool,
    pub newcomers: Vec<Arc<Newcomer>>,
}

/// One address of each kind: IPv4, global IPv6, and link-local IPv6.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct OwnAddresses([Option<IpAddr>; 3]);

impl OwnAddresses {
    /// The address of the same kind as `other`.
    pub fn like(&self, other: IpAddr) -> Option<IpAddr> {
        self.0[Self::kind(other)]
    }

    /// Its IPv4 address, or else its global IPv6 one.
    pub fn routable(&self) -> Option<IpAddr> {
        self.0[0].or(self.0[1])
    }

    /// Replaces the address of its kind.
    pub fn set(&mut self, address: IpAddr) {
        self.0[Self::kind(address)] = Some(address);
    }

    pub fn iter(&self) -> impl Iterator<Item = IpAddr> + use<> {
        self.0.into_iter().flatten()
    }

    fn kind(address: IpAddr) -> usize {
        match address {
            IpAddr::V4(_) => 0,
            IpAddr::V6(address) => 1 + usize::from(address.is_unicast_link_local()),
        }
    }
}

impl Extend<IpAddr> for OwnAddresses {
    fn extend<T: IntoIterator<Item = IpAddr>>(&mut self, addresses: T) {
        addresses.into_iter().for_each(|address| self.set(address));
    }
}

/// A device that has ranged with an authorized modem's address: the modem after a restart, or a clone.
///
/// It may do DHCP, time of day and TFTP in the clear, and hears only the answers to what it has asked. The upstream
/// worker notes the questions here, and the downstream worker the leases, so neither waits for the control thread.
#[derive(Debug)]
pub struct Newcomer {
    sid: Sid,
    must_be_legacy: bool,
    /// Its last DHCP transaction in each family.
    transactions: [AtomicU64; 2],
    /// The server and its own port in its last TFTP request.
    transfer: AtomicU64,
    ipv4: AtomicU32,
    ipv6: [AtomicU64; 2],
}

/// Why a newcomer's frame may not pass.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Objection {
    NotProvisioning,
    NotLeased,
    SkippedEae,
}

impl Newcomer {
    /// `leases` are those that it has already.
    pub fn new(sid: Sid, must_be_legacy: bool, leases: OwnAddresses) -> Self {
        let (transactions, transfer, ipv4, ipv6) = Default::default();
        let newcomer = Self { sid, must_be_legacy, transactions, transfer, ipv4, ipv6 };
        leases.iter().for_each(|address| newcomer.set_lease(address));
        newcomer
    }

    /// What DHCP has given it.
    pub fn leases(&self) -> impl Iterator<Item = IpAddr> + use<> {
        let [high, low] = self.ipv6.each_ref().map(|half| u128::from(half.load(Relaxed)));
        let both: [IpAddr; 2] = [
            Ipv4Addr::from_bits(self.ipv4.load(Relaxed)).into(),
            Ipv6Addr::from_bits(high << 64 | low).into(),
        ];
        both.into_iter().filter(|address| !address.is_unspecified())
    }

    pub(crate) fn sid(&self) -> Sid {
        self.sid
    }

    /// Judges a frame that it sent from `mac`, and notes what that asks for. It must not be able to draw the traffic
    /// of the modem whose name it uses to another MAC address, nor to speak for anyone else.
    pub(crate) fn admit(&self, mac: MacAddr, content: &Content<'_>) -> Result<(), Objection> {
        let require_lease =
            |source| self.leases().any(|own| own == source).then_some(()).ok_or(Objection::NotLeased);
        let ip = match content {
            Content::Ip(ip) if ip.points_away_from(mac) => return Err(Objection::NotProvisioning),
            Content::Ip(ip) => ip,
            Content::Arp(arp) if arp.sender_mac != mac => return Err(Objection::NotProvisioning),
            Content::Arp(arp) if arp.sender_ip.is_unspecified() => return Ok(()),
            Content::Arp(arp) => return require_lease(arp.sender_ip.into()),
            Content::Other => return Err(Objection::NotProvisioning),
        };
        let require_local = |source: IpAddr| match source {
            _ if source.is_unspecified() || source == mac.link_local() => Ok(()),
            _ => require_lease(source),
        };
        if let Some(message) = ClientMessage::parse(ip) {
            require_local(ip.source())?;
            return match message {
                // That would end the lease of the modem whose name it uses.
                _ if message.gives_up_a_lease => Err(Objection::NotProvisioning),
                _ if message.hardware.is_some_and(|client| client != mac) => Err(Objection::NotProvisioning),
                _ if self.must_be_legacy && message.is_docsis_3_or_later() => Err(Objection::SkippedEae),
                _ => {
                    self.transaction(ip.source()).store(ASKED | u64::from(message.transaction), Relaxed);
                    Ok(())
                }
            };
        }
        if ip.prepares_an_address() {
            return ip.advertised().into_iter().chain([ip.source()]).try_for_each(require_local);
        }
        let (from, to, payload) = udp(ip).ok_or(Objection::NotProvisioning)?;
        let transfer = transfer(ip.destination(), from);
        match (to, payload) {
            (TIME_PORT, _) if payload.len() <= MAX_TIME_REQUEST => require_lease(ip.source()),
            // A read request; then acknowledgements and errors.
            (TFTP_PORT, [0, 1, ..]) if from >= FIRST_UNPRIVILEGED_PORT => {
                require_lease(ip.source()).map(|()| self.transfer.store(transfer, Relaxed))
            }
            (_, [0, 4 | 5, ..]) if is_tftp_server(to) && self.transfer.load(Relaxed) == transfer => {
                require_lease(ip.source())
            }
            _ => Err(Objection::NotProvisioning),
        }
    }

    /// Whether a frame to its MAC address is one that it needs, and may have in the clear.
    pub(crate) fn awaits(&self, content: &Content<'_>) -> bool {
        let ip = match content {
            Content::Ip(ip) => ip,
            Content::Arp(arp) => return self.leases().any(|own| own == arp.target_ip),
            Content::Other => return false,
        };
        if let Some(reply) = Reply::parse(ip) {
            return self.asked_for(&reply, ip.destination());
        }
        let is_to_it = self.leases().any(|own| own == ip.destination());
        match udp(ip) {
            None => ip.is_neighbour_discovery(),
            Some((TIME_PORT, _, [_, _, _, _])) => is_to_it,
            // Data, errors and option acknowledgements.
            Some((from, to, [0, 3 | 5 | 6, ..])) => {
                is_to_it && is_tftp_server(from) && self.transfer.load(Relaxed) == transfer(ip.source(), to)
            }
            Some(_) => false,
        }
    }

    /// `family` is any address of the reply's packet.
    pub(crate) fn asked_for(&self, reply: &Reply<'_>, family: IpAddr) -> bool {
        reply.transaction().is_some_and(|id| self.transaction(family).load(Relaxed) == ASKED | u64::from(id))
    }

    pub(crate) fn set_lease(&self, address: IpAddr) {
        match address {
            IpAddr::V4(address) => self.ipv4.store(address.to_bits(), Relaxed),
            IpAddr::V6(address) => {
                self.ipv6[0].store((address.to_bits() >> 64) as u64, Relaxed);
                self.ipv6[1].store(address.to_bits() as u64, Relaxed);
            }
        }
    }

    fn transaction(&self, family: IpAddr) -> &AtomicU64 {
        &self.transactions[usize::from(family.is_ipv6())]
    }
}

/// The source port, the destination port and the payload.
fn udp<'a>(ip: &Ip<'a>) -> Option<(u16, u16, &'a [u8])> {
    let [a, b, c, d] = ip.ports().filter(|_| ip.protocol == UDP)?;
    Some((u16::from_be_bytes([a, b]), u16::from_be_bytes([c, d]), ip.payload.get(8..)?))
}

fn is_tftp_server(port: u16) -> bool {
    port == TFTP_PORT || port >= FIRST_UNPRIVILEGED_PORT
}

/// One word that is never zero. Servers that fold alike gain the device nothing, as it may name any server.
fn transfer(server: IpAddr, client_port: u16) -> u64 {
    let bits = address_bits(server);
    let folded = (bits ^ bits >> 47 ^ bits >> 94) as u64;
    folded << 17 | 1 << 16 | u64::from(client_port)
}
