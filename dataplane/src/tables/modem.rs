//! Everything that the workers know of one modem, as one value that is replaced whole.

use std::net::IpAddr;
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::Relaxed;

use ipnet::IpNet;
use sheath_wire::checksum::CRC_LEN;
use sheath_wire::dhcp::HostType;
use sheath_wire::settings::MAX_ADDRESSES;
use sheath_wire::{GroupId, MAX_FRAME, MacAddr, Said, Sid};
use smallvec::SmallVec;

use super::sources::Guard;
use super::stack::{Newcomer, Stack};
use crate::address::address_bits;
use crate::modem_id::ModemId;
use crate::path::Path;
use crate::{Direction, Millis};

/// How a modem's traffic is protected.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Protection {
    Clear,
    /// BPI+: all traffic uses the primary SA.
    Primary,
    /// BPI 1.0: each SID has its own keys.
    EachSid,
}

/// Filter groups in the order of TLV 37: down then up, for subscriber, modem, PS, MTA and set-top box.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Bindings(pub [GroupId; 10]);

impl Bindings {
    /// The group for a host of some type, or for the modem itself.
    #[inline]
    pub fn group(&self, host: Option<HostType>, direction: Direction) -> GroupId {
        let pair = match host {
            Some(HostType::Cpe) => 0,
            None => 1,
            Some(HostType::Ps) => 2,
            Some(HostType::Mta) => 3,
            Some(HostType::Stb) => 4,
        };
        self.0[2 * pair + direction as usize]
    }
}

/// A modem's subscriber management settings.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Policy {
    /// Whether address checks and filters apply.
    pub active: bool,
    pub learnable: bool,
    pub max_hosts: u16,
    pub max_addresses: u16,
    /// A separate limit for IPv6. Without it, IPv6 shares `max_addresses`.
    pub max_ipv6: Option<u16>,
    pub groups: Bindings,
}

impl Policy {
    /// Which of the modem's two allowances an address counts against, and that allowance's limit.
    ///
    /// Without a limit for IPv6, link-local addresses count on their own. Otherwise a host's link-local
    /// address, which it uses first, would take the place of the address that it needs.
    pub fn allowance(&self, address: IpAddr) -> (usize, usize) {
        let (allowance, limit) = match (address, self.max_ipv6) {
            (IpAddr::V6(_), Some(limit)) => (1, limit),
            (IpAddr::V6(address), None) if address.is_unicast_link_local() => (1, self.max_addresses),
            _ => (0, self.max_addresses),
        };
        (allowance, limit.into())
    }

    /// Whether a limit of 0 stops every address like this one.
    pub(crate) fn forbids(&self, address: IpAddr) -> bool {
        self.active && self.allowance(address).1 == 0
    }

    /// Whether `address` can join the addresses that `used` counts for each allowance.
    pub fn has_room(&self, used: [usize; 2], address: IpAddr) -> bool {
        let (allowance, limit) = self.allowance(address);
        used[allowance] < limit && used[0] + used[1] < MAX_ADDRESSES
    }
}

/// A modem's identity and settings.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Profile {
    pub id: ModemId,
    pub mac: MacAddr,
    pub sid: Sid,
    pub protection: Protection,
    /// Whether hosts behind the modem get service. The modem's own traffic always does.
    pub network_access: bool,
    pub segment_headers: bool,
    pub policy: Policy,
}

impl Profile {
    /// Where in the table the keys for traffic on one of the modem's SIDs are.
    #[inline]
    pub(crate) fn key_slot(&self, sid: Sid) -> Said {
        if self.protection == Protection::EachSid { sid } else { self.sid }.into()
    }
}

/// A device behind a modem.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Host {
    pub mac: MacAddr,
    pub host_type: HostType,
    /// It is over the modem's limit of hosts, so only DHCP passes.
    pub dhcp_only: bool,
}

/// In place of the time at which a lease was last used: it has not been since its modem registered. Until it is,
/// it takes no room.
pub const NOT_SEEN: Millis = u32::MAX as Millis * 1000;

/// An IPv6 address that has been silent for this long gives way to its host's next.
const REPLACEABLE_AFTER: Millis = 3000;

/// When something was last used, in seconds. The upstream worker advances it.
#[derive(Debug)]
pub(crate) struct Seen(AtomicU32);

impl Seen {
    fn at(time: Millis) -> Self {
        Self(AtomicU32::new((time / 1000) as u32))
    }

    fn time(&self) -> Millis {
        Millis::from(self.0.load(Relaxed)) * 1000
    }

    #[inline]
    pub(crate) fn touch(&self, second: u32) {
        // Writing only on a change keeps the line shared with the downstream worker.
        if self.0.load(Relaxed) != second {
            self.0.store(second, Relaxed);
        }
    }
}

#[derive(Debug)]
struct HeldAddress {
    bits: [u64; 2],
    seen: Seen,
}

impl HeldAddress {
    fn address(&self) -> IpAddr {
        std::net::Ipv6Addr::from_bits(u128::from(self.bits[1]) << 64 | u128::from(self.bits[0]))
            .to_canonical()
    }
}

/// A modem as the workers see it. The usual few hosts and addresses lie inside it.
#[derive(Debug)]
#[repr(C, align(64))]
pub struct Modem {
    pub(crate) profile: Profile,
    /// Names its primary SA on the wire. The keys are always in the table at the primary SID.
    pub(crate) said: Said,
    /// The longest frame that it takes, without the CRC.
    pub(crate) max_frame: u16,
    pub(crate) path: Path,
    hosts: SmallVec<[(Host, Seen); 4]>,
    addresses: SmallVec<[HeldAddress; 3]>,
    prefixes: Vec<(IpNet, Seen)>,
    used: [u16; 2],
    /// Sightings before this position in the journal have been taken into account.
    pub(crate) journal_position: u64,
    rare: Option<Box<Rare>>,
}

/// Out of line, since few frames need it.
#[derive(Debug, Default)]
struct Rare {
    stack: Stack,
    guard: Guard,
    /// The primary channel, and those of the devices that boot under its name. Empty if all are on the first.
    listening: Vec<u8>,
}

const _: () = assert!(size_of::<Modem>() <= 256);
// The downstream fetches only two cache lines.
const _: () = assert!(std::mem::offset_of!(Modem, addresses) <= 128);

impl Modem {
    /// Each host and address comes with the time at which it was last used.
    pub fn new(
        profile: Profile,
        hosts: impl IntoIterator<Item = (Host, Millis)>,
        nets: impl IntoIterator<Item = (IpNet, Millis)>,
    ) -> Self {
        let hosts = hosts.into_iter().map(|(host, time)| (host, Seen::at(time))).collect();
        let (addresses, prefixes) = (SmallVec::new(), Vec::new());
        let (said, max_frame) = (profile.sid.into(), MAX_FRAME as u16);
        let mut modem = Self {
            profile,
            said,
            max_frame,
            path: Path::default(),
            rare: None,
            hosts,
            addresses,
            prefixes,
            used: [0; 2],
            journal_position: 0,
        };
        for (net, time) in nets {
            modem.used[profile.policy.allowance(net.addr()).0] += 1;
            match net.prefix_len() == net.max_prefix_len() {
                true => modem.addresses.push(HeldAddress { bits: halves(net.addr()), seen: Seen::at(time) }),
                false => modem.prefixes.push((net, Seen::at(time))),
            }
        }
        modem.hosts.sort_by_key(|(host, _)| host.mac.to_bits());
        modem.addresses.sort_by_key(|held| held.bits);
        modem
    }

    /// Its primary SAID, where that is not its primary SID, and the longest PDU that it takes, where it has said.
    #[must_use]
    pub fn with_limits(self, said: Said, max_pdu: Option<u16>) -> Self {
        let max_frame = max_pdu.map_or(self.max_frame, |len| len.saturating_sub(CRC_LEN as u16));
        Self { said, max_frame, ..self }
    }

    #[must_use]
    pub fn with_stack(mut self, stack: Stack) -> Self {
        self.rare.get_or_insert_default().stack = stack;
        self
    }

    /// `listening` is its primary channel, and then that of each device that boots under its name. 0 stands for the first.
    #[must_use]
    pub fn with_path(mut self, path: Path, listening: Vec<u8>) -> Self {
        (self.path, self.rare.get_or_insert_default().listening) = (path, listening);
        self
    }

    /// Where management messages for its address must go, its own primary channel first.
    pub(crate) fn listening(&self) -> impl Iterator<Item = u8> {
        let named = self.rare.as_ref().map_or(&[][..], |rare| &rare.listening);
        named.iter().copied().chain(named.is_empty().then_some(0))
    }

    /// How many addresses each allowance counts.
    pub(crate) fn used(&self) -> [usize; 2] {
        self.used.map(usize::from)
    }

    /// It also hides whatever a limit of 0 forbids, so that the path for known hosts need not ask.
    #[must_use]
    pub fn with_guard(mut self, guard: Guard) -> Self {
        let reserved = guard.reserved.iter().filter(|net| net.prefix_len() > 0);
        self.prefixes.extend(reserved.map(|&net| (net, Seen::at(0))));
        self.rare.get_or_insert_default().guard = guard;
        let (policy, is_shut) = (self.profile.policy, self.is_shut());
        let is_open = |address| !is_shut && !policy.forbids(address);
        self.addresses.retain(|held| is_open(held.address()));
        self.prefixes.retain(|(net, _)| is_open(net.addr()));
        self.hosts.iter_mut().for_each(|(host, _)| host.dhcp_only |= is_shut);
        self
    }

    #[inline]
    pub(crate) fn stack(&self) -> Option<&Stack> {
        self.rare.as_ref().map(|rare| &rare.stack)
    }

    pub(crate) fn guard(&self) -> Option<&Guard> {
        self.rare.as_ref().map(|rare| &rare.guard)
    }

    /// Whether a limit of 0 stops all of its subscribers' traffic.
    pub fn is_shut(&self) -> bool {
        let Policy { active, max_addresses, max_ipv6, .. } = self.profile.policy;
        active
            && max_addresses == 0
            && (max_ipv6.unwrap_or(0) == 0 || self.guard().is_some_and(|guard| guard.zero_stops_all))
    }

    /// How many of the addresses that each allowance counts are [`NOT_SEEN`].
    pub(crate) fn idle(&self) -> [usize; 2] {
        let addresses = self.addresses.iter().map(|held| (held.address(), &held.seen));
        let all = addresses.chain(self.prefixes.iter().map(|(net, seen)| (net.addr(), seen)));
        let mut idle = [0; 2];
        all.filter(|(_, seen)| seen.time() == NOT_SEEN)
            .for_each(|(address, _)| idle[self.profile.policy.allowance(address).0] += 1);
        idle
    }

    /// How many of a host's learned IPv6 addresses would give way to `new`.
    pub(crate) fn replaceable(&self, host: MacAddr, new: IpAddr, now: Millis) -> usize {
        let allowance = |address| self.profile.policy.allowance(address).0;
        let is_silent = |old| self.address(old).is_some_and(|seen| seen.time() + REPLACEABLE_AFTER <= now);
        let learned = self.guard().into_iter().flat_map(|guard| &guard.replaceable);
        learned
            .filter(|&&(owner, old)| {
                new.is_ipv6() && owner == host && allowance(old) == allowance(new) && is_silent(old)
            })
            .count()
    }

    /// The length of its longest reserved prefix that covers `address`.
    pub(crate) fn reserves(&self, address: IpAddr) -> Option<u8> {
        self.guard()?.reserved.iter().filter(|net| net.contains(&address)).map(IpNet::prefix_len).max()
    }

    pub(crate) fn newcomers(&self) -> impl Iterator<Item = &Newcomer> {
        self.stack().into_iter().flat_map(|stack| &stack.newcomers).map(AsRef::as_ref)
    }

    /// The SA for traffic on one of its SIDs.
    #[inline]
    pub(crate) fn said_for(&self, sid: Sid) -> Said {
        if self.profile.protection == Protection::EachSid { sid.into() } else { self.said }
    }

    pub fn host_last_seen(&self, mac: MacAddr) -> Option<Millis> {
        self.host(mac).map(|(_, seen)| seen.time())
    }

    pub fn net_last_seen(&self, net: IpNet) -> Option<Millis> {
        let prefix = self.prefixes.iter().find(|(prefix, _)| *prefix == net).map(|(_, seen)| seen);
        prefix.or_else(|| self.address(net.addr())).map(Seen::time)
    }

    #[inline(always)]
    pub(crate) fn host(&self, mac: MacAddr) -> Option<&(Host, Seen)> {
        // Most modems have one.
        match &self.hosts[..] {
            [only] => (only.0.mac == mac).then_some(only),
            _ => self.search_hosts(mac),
        }
    }

    #[inline]
    fn search_hosts(&self, mac: MacAddr) -> Option<&(Host, Seen)> {
        let found = self.hosts.binary_search_by_key(&mac.to_bits(), |(host, _)| host.mac.to_bits());
        self.hosts.get(found.ok()?)
    }

    pub(crate) fn hosts(&self) -> impl Iterator<Item = Host> {
        self.hosts.iter().map(|&(host, _)| host)
    }

    /// Whether any of its prefixes covers `address`, exclusive or not.
    pub(crate) fn may_use(&self, address: IpAddr) -> bool {
        self.prefixes.iter().any(|(prefix, _)| prefix.contains(&address))
    }

    /// The held address or exclusive prefix that covers `address`.
    #[inline]
    pub(crate) fn address(&self, address: IpAddr) -> Option<&Seen> {
        // An IPv6 packet must not pass for the IPv4 address that it embeds.
        if matches!(address, IpAddr::V6(address) if address.to_ipv4_mapped().is_some()) {
            return None;
        }
        match self.addresses.binary_search_by_key(&halves(address), |held| held.bits) {
            Ok(found) => self.addresses.get(found).map(|held| &held.seen),
            Err(_) => self
                .prefixes
                .iter()
                .find(|(prefix, _)| is_exclusive(*prefix) && prefix.contains(&address))
                .map(|(_, seen)| seen),
        }
    }
}

/// Whether holding `net` keeps other modems from it. A prefix wider than any one
/// subscriber's only lets its modem use the addresses in it that nobody holds.
pub fn is_exclusive(net: IpNet) -> bool {
    net.addr().is_ipv4() || net.prefix_len() >= 48
}

/// Two words take less padding than one `u128`.
#[inline]
fn halves(address: IpAddr) -> [u64; 2] {
    let bits = address_bits(address);
    [bits as u64, (bits >> 64) as u64]
}
