//! CPE control: which hosts and source addresses may send upstream, and which are learned.

use std::net::IpAddr;
use std::sync::atomic::Ordering::Relaxed;

use sheath_wire::MacAddr;
use sheath_wire::dhcp::HostType;
use sheath_wire::lease::{self, Message};
use sheath_wire::packet::{self, Content, Ip, NEIGHBOUR_ADVERTISEMENT, TCP, UDP};

use super::claims::{Claims, is_link_local};
use super::snooping;
use crate::DropReason;
use crate::tables::{Host, Modem, OwnAddresses, Sighting, View};

/// Why a frame may not pass, and the address at fault.
pub(super) struct Refusal(pub(super) DropReason, pub(super) Option<IpAddr>);

/// Admits a frame's source, and returns the type of its host, or `None` if it is the modem itself.
#[inline]
pub(super) fn admit(
    view: &View<'_>,
    modem: &Modem,
    cmts: MacAddr,
    source: MacAddr,
    content: &Content<'_>,
) -> Result<Option<HostType>, Refusal> {
    if let (Content::Ip(ip), Some((host, host_seen))) = (content, modem.host(source))
        && let Some(address_seen) = modem.address(ip.source())
        && modem.profile.network_access
        && !host.dhcp_only
        && is_ordinary(ip)
    {
        let second = (view.now / 1000) as u32;
        host_seen.touch(second);
        address_seen.touch(second);
        return Ok(Some(host.host_type));
    }
    admit_slowly(view, modem, cmts, source, content)
}

/// Whether nothing but a packet's source needs checking.
#[inline(always)]
fn is_ordinary(ip: &Ip<'_>) -> bool {
    match (ip.protocol == TCP) | (ip.protocol == UDP) {
        true => !ip.is_to_a_dhcp_port(),
        false => !ip.only_routers_send() && ip.icmpv6_type() != Some(NEIGHBOUR_ADVERTISEMENT),
    }
}

#[inline(never)]
fn admit_slowly(
    view: &View<'_>,
    modem: &Modem,
    cmts: MacAddr,
    source: MacAddr,
    content: &Content<'_>,
) -> Result<Option<HostType>, Refusal> {
    let ip = if let Content::Ip(ip) = content { Some(ip) } else { None };
    let verifies = view.source_rules().is_some_and(|rules| rules.verify);
    let admission = Admission { view, modem, cmts, source, ip, verifies, claims: Claims::of(content) };
    admission.run().inspect_err(|Refusal(reason, _)| {
        let is_spoofed =
            matches!(reason, DropReason::Unverified | DropReason::AddressTaken | DropReason::NotOwnAddress);
        modem.guard().filter(|_| is_spoofed).inspect(|guard| _ = guard.discards.fetch_add(1, Relaxed));
    })
}

/// The slow path, for anything but a known host's ordinary packet.
struct Admission<'a> {
    view: &'a View<'a>,
    modem: &'a Modem,
    cmts: MacAddr,
    source: MacAddr,
    ip: Option<&'a Ip<'a>>,
    verifies: bool,
    claims: Claims,
}

impl Admission<'_> {
    fn run(&self) -> Result<Option<HostType>, Refusal> {
        let (profile, policy) = (&self.modem.profile, &self.modem.profile.policy);
        let refuse = |reason| Refusal(reason, self.claims.addresses[0]);
        match self.ip {
            Some(ip) if lease::only_servers_send(ip) => return Err(refuse(DropReason::DhcpServer)),
            Some(ip) if ip.only_routers_send() => return Err(refuse(DropReason::RouterOnly)),
            _ if self.source == profile.mac => return self.admit_modem().map(|()| None),
            _ if !profile.network_access => return Err(refuse(DropReason::NoAccess)),
            _ => {}
        }
        let is_shut = self.modem.is_shut();
        if (is_shut || self.claimed().any(|address| policy.forbids(address))) && !self.claims.passes_limits()
        {
            return Err(refuse(DropReason::AddressLimit));
        }
        let known = self.known_host();
        let host = match self.admit_host(known) {
            Ok(host) => Host { dhcp_only: host.dhcp_only || is_shut, ..host },
            Err(DropReason::MacTaken) if self.may_visit()? => {
                return Ok(Some(self.declared_type().unwrap_or_default()));
            }
            Err(reason) => return Err(refuse(reason)),
        };
        let new_addresses = self.check_addresses(host)?;
        let learn =
            |address| self.view.learn(&Sighting { modem: profile.id, sid: profile.sid, host, address });
        let learned = match new_addresses {
            [None, None] => known == Some(host) || is_shut && known.is_some() || learn(None),
            _ => new_addresses.into_iter().flatten().all(|address| learn(Some(address))),
        };
        let needs_learning = known.is_none_or(|known| known.dhcp_only) || policy.active;
        if !learned && needs_learning && !self.claims.passes_limits() {
            return Err(Refusal(DropReason::LearningFull, self.claims.addresses[0]));
        }
        Ok(Some(host.host_type))
    }

    fn claimed(&self) -> impl Iterator<Item = IpAddr> {
        self.claims.addresses.into_iter().flatten()
    }

    fn declared_type(&self) -> Option<HostType> {
        self.claims.dhcp.and_then(|request| request.host_type)
    }

    fn admit_modem(&self) -> Result<(), Refusal> {
        if self.claims.is_docsis_3 && self.modem.stack().is_some_and(|stack| stack.must_be_legacy) {
            return Err(Refusal(DropReason::SkippedEae, None));
        }
        self.claimed().try_for_each(|address| {
            self.check_own(address).map_err(|reason| Refusal(reason, Some(address)))
        })?;
        self.note_dhcp(false).map(drop)
    }

    /// Returns whether the frame is a client's DHCP message that will be followed.
    fn note_dhcp(&self, is_visit: bool) -> Result<bool, Refusal> {
        let Some(message) = self.ip.and_then(Message::parse) else { return Ok(false) };
        snooping::note_request(self.view, self.modem, self.source, &message, is_visit)
            .map(|is_followed| is_followed && !message.is_relayed())
            .map_err(|(reason, address)| Refusal(reason, address.or(self.claims.addresses[0])))
    }

    /// Whether a host that another modem has may send this: DHCP, or the neighbour discovery that DHCPv6 needs.
    fn may_visit(&self) -> Result<bool, Refusal> {
        let holder = self.view.mac_hint(self.source).and_then(|sid| self.view.modem(sid));
        let Some(holder) = holder.filter(|holder| holder.host(self.source).is_some()) else {
            return Ok(false);
        };
        if self.claims.dhcp.is_some() {
            return Ok(self.is_for_a_server() && self.note_dhcp(true)?);
        }
        // Saying that the host's own address is at the host's own MAC address misleads nobody.
        let is_its_own = |address: IpAddr| {
            let is_sole = address == self.source.link_local() || holder.hosts().count() == 1;
            is_link_local(address)
                && self.view.holders(address).all(|other| other.profile.id == holder.profile.id && is_sole)
        };
        let is_plain =
            self.claims.finds_neighbour && !self.ip.is_some_and(|ip| ip.points_away_from(self.source));
        Ok(is_plain && self.claimed().all(|address| address.is_unspecified() || is_its_own(address)))
    }

    /// Whether the frame can reach nobody but a DHCP server, as far as the servers are known.
    fn is_for_a_server(&self) -> bool {
        self.ip.map(Ip::destination).is_some_and(|to| {
            !packet::is_host_address(to)
                || self.view.source_rules().and_then(|rules| rules.lists(to)) != Some(false)
        })
    }

    /// Returns the addresses to learn.
    fn check_addresses(&self, host: Host) -> Result<[Option<IpAddr>; 2], Refusal> {
        let policy = &self.modem.profile.policy;
        // Whatever address a host still has, it must be able to ask for a better one.
        let is_asking = self.claims.dhcp.is_some() && self.note_dhcp(false)? && self.is_for_a_server();
        let mut used = self.modem.used();
        self.pending()
            .filter_map(|new| new.address)
            .for_each(|address| used[policy.allowance(address).0] += 1);
        let mut new_addresses = [None; 2];
        for (address, new) in self.claimed().zip(&mut new_addresses) {
            match self.is_new(address, used) {
                Ok(true) if !host.dhcp_only => {
                    used[policy.allowance(address).0] += 1;
                    *new = Some(address);
                }
                Ok(_) => {}
                Err(DropReason::AddressLimit | DropReason::NotLearnable)
                    if !policy.active || self.claims.passes_limits() => {}
                Err(reason) if is_asking && reason != DropReason::BadSource => {}
                Err(reason) if policy.active || self.verifies || self.is_kept_from_it(address) => {
                    return Err(Refusal(reason, Some(address)));
                }
                Err(_) => {}
            }
        }
        if self.claims.dhcp.is_none() {
            self.note_dhcp(false)?;
        }
        Ok(new_addresses)
    }

    /// Whether `address` is reserved for other modems.
    fn is_kept_from_it(&self, address: IpAddr) -> bool {
        !is_link_local(address)
            && self.view.is_reserved(address)
            && self.modem.reserves(address).is_none_or(|len| len == 0)
    }

    /// The modem itself may use only its lease, or else the first address of each kind that it was seen with.
    fn check_own(&self, address: IpAddr) -> Result<(), DropReason> {
        let (profile, mut own) = (&self.modem.profile, OwnAddresses::default());
        own.extend(
            self.unpublished().rev().filter(|new| new.host.mac == profile.mac).filter_map(|new| new.address),
        );
        own.extend(self.modem.stack().into_iter().flat_map(|stack| stack.addresses.iter()));
        let host = Host { mac: profile.mac, host_type: HostType::default(), dhcp_only: false };
        match own.like(address) {
            Some(known) if known == address => Ok(()),
            _ if address.is_unspecified() && self.claims.may_be_unaddressed => Ok(()),
            _ if !packet::is_host_address(address) => Err(DropReason::BadSource),
            _ if (profile.policy.active || self.verifies) && self.held_by_another(address)
                || self.is_kept_from_it(address) =>
            {
                Err(DropReason::AddressTaken)
            }
            Some(_) => Err(DropReason::NotOwnAddress),
            None => {
                let first = Sighting { modem: profile.id, sid: profile.sid, host, address: Some(address) };
                self.view.learn_own(&first).then_some(()).ok_or(DropReason::LearningFull)
            }
        }
    }

    /// The sightings of the modem's hosts that its entry does not reflect yet.
    fn pending(&self) -> impl DoubleEndedIterator<Item = Sighting> + Clone {
        self.unpublished().filter(|new| new.host.mac != self.modem.profile.mac)
    }

    fn unpublished(&self) -> impl DoubleEndedIterator<Item = Sighting> + Clone {
        let (id, from) = (self.modem.profile.id, self.modem.journal_position);
        self.view
            .sightings()
            .filter_map(move |(position, new)| (new.modem == id && position >= from).then_some(new))
    }

    fn known_host(&self) -> Option<Host> {
        let published = self.modem.host(self.source).map(|(host, seen)| {
            seen.touch((self.view.now / 1000) as u32);
            *host
        });
        self.pending().map(|new| new.host).rfind(|host| host.mac == self.source).or(published)
    }

    /// The host as it should be recorded after this frame.
    fn admit_host(&self, known: Option<Host>) -> Result<Host, DropReason> {
        let host_type = self.declared_type().or(known.map(|host| host.host_type)).unwrap_or_default();
        let host = Host { mac: self.source, host_type, dhcp_only: false };
        match known {
            Some(Host { dhcp_only: false, .. }) => Ok(host),
            _ if !self.source.is_station() => Err(DropReason::BadSource),
            None if self.source == self.cmts
                || self.view.mac_is_anothers(self.source, self.modem.profile.id) =>
            {
                Err(DropReason::MacTaken)
            }
            _ if self.host_count() < self.modem.profile.policy.max_hosts.into() => Ok(host),
            _ if self.claims.passes_limits() => Ok(Host { dhcp_only: true, ..host }),
            _ => Err(DropReason::MacLimit),
        }
    }

    fn host_count(&self) -> usize {
        let is_published = |mac| self.modem.host(mac).is_some_and(|(host, _)| !host.dhcp_only);
        // A modem has at most 255 hosts, so at most that many different ones are pending.
        let mut pending = arrayvec::ArrayVec::<MacAddr, 256>::new();
        for Sighting { host, .. } in self.pending() {
            if !host.dhcp_only && !is_published(host.mac) && !pending.contains(&host.mac) {
                let _ = pending.try_push(host.mac);
            }
        }
        self.modem.hosts().filter(|host| !host.dhcp_only).count() + pending.len()
    }

    /// Whether an address should be learned, or why it may not be used.
    fn is_new(&self, address: IpAddr, used: [usize; 2]) -> Result<bool, DropReason> {
        let policy = &self.modem.profile.policy;
        if let Some(seen) = self.modem.address(address) {
            seen.touch((self.view.now / 1000) as u32);
            return Ok(false);
        }
        let may_learn = !self.verifies || is_link_local(address);
        match address {
            _ if address.is_unspecified() && self.claims.may_be_unaddressed => Ok(false),
            _ if !packet::is_host_address(address) => Err(DropReason::BadSource),
            _ if self.pending().any(|new| new.address == Some(address)) => Ok(false),
            _ if self.held_by_another(address) || self.is_kept_from_it(address) => {
                Err(DropReason::AddressTaken)
            }
            _ if self.modem.may_use(address) || self.modem.reserves(address).is_some() => Ok(false),
            _ if !may_learn && !self.view.was_just_granted(address, self.modem.profile.id) => {
                Err(DropReason::Unverified)
            }
            _ if !policy.learnable => Err(DropReason::NotLearnable),
            _ if !policy.has_room(used, address) && !self.can_make_room(used, address) => {
                Err(DropReason::AddressLimit)
            }
            _ => Ok(may_learn),
        }
    }

    /// Idle leases give way to any address, and a host's silent IPv6 addresses to its next.
    fn can_make_room(&self, mut used: [usize; 2], address: IpAddr) -> bool {
        let (policy, mut freed) = (&self.modem.profile.policy, self.modem.idle());
        freed[policy.allowance(address).0] += self.modem.replaceable(self.source, address, self.view.now);
        used.iter_mut().zip(freed).for_each(|(used, freed)| *used = used.saturating_sub(freed));
        policy.has_room(used, address)
    }

    fn held_by_another(&self, address: IpAddr) -> bool {
        let id = self.modem.profile.id;
        self.view.held_by_another(address, id)
            || self.view.sightings().any(|(_, new)| new.modem != id && new.address == Some(address))
    }
}
