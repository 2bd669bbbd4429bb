//! CPE control: which hosts and source addresses may send upstream, and which are learned.

use std::net::IpAddr;

use sheath_wire::MacAddr;
use sheath_wire::dhcp::{self, HostType};
use sheath_wire::packet::{self, Addresses, Content, IGMP, NEIGHBOUR_ADVERTISEMENT};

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
        && ip.icmpv6_type() != Some(NEIGHBOUR_ADVERTISEMENT)
        && dhcp::Request::parse(ip).is_none()
    {
        let second = (view.now / 1000) as u32;
        host_seen.touch(second);
        address_seen.touch(second);
        return Ok(Some(host.host_type));
    }
    Admission { view, modem, cmts, source, claims: Claims::of(content) }.run()
}

/// What a frame says about its sender.
#[derive(Default)]
struct Claims {
    /// Its source, and the address that it advertises as its own.
    addresses: [Option<IpAddr>; 2],
    dhcp: Option<dhcp::Request>,
    /// Whether its DHCP says that it is a modem of DOCSIS 3.0 or later.
    is_docsis_3: bool,
    /// Whether it is of a kind that a host sends before it has an address.
    may_be_unaddressed: bool,
    finds_neighbour: bool,
}

impl Claims {
    fn of(content: &Content<'_>) -> Self {
        let ip = match content {
            Content::Other => return Self::default(),
            Content::Arp(arp) => {
                return Self {
                    addresses: [Some(arp.sender_ip.into()), None],
                    may_be_unaddressed: true,
                    ..Self::default()
                };
            }
            Content::Ip(ip) => ip,
        };
        let dhcp = dhcp::Request::parse(ip);
        let joins = ip.protocol == IGMP && matches!(ip.addresses, Addresses::V4(_));
        Self {
            addresses: [Some(ip.source()), ip.advertised().filter(|&target| target != ip.source())],
            dhcp,
            is_docsis_3: dhcp
                .and_then(|_| dhcp::ClientMessage::parse(ip))
                .is_some_and(|message| message.is_docsis_3_or_later()),
            may_be_unaddressed: dhcp.is_some()
                || joins
                || ip.prepares_an_address() && ip.icmpv6_type() != Some(NEIGHBOUR_ADVERTISEMENT),
            finds_neighbour: ip.is_neighbour_discovery(),
        }
    }

    /// DHCP, the link-local neighbour discovery that DHCPv6 needs, and duplicate address detection.
    fn passes_limits(&self) -> bool {
        let is_link_local =
            |address: &IpAddr| matches!(address, IpAddr::V6(address) if address.is_unicast_link_local());
        self.dhcp.is_some()
            || self.finds_neighbour && self.addresses.iter().flatten().all(is_link_local)
            || self.may_be_unaddressed && self.addresses[0].is_some_and(|source| source.is_unspecified())
    }
}

/// The slow path, for anything but a known host's ordinary packet.
struct Admission<'a> {
    view: &'a View<'a>,
    modem: &'a Modem,
    cmts: MacAddr,
    source: MacAddr,
    claims: Claims,
}

impl Admission<'_> {
    #[inline(never)]
    fn run(&self) -> Result<Option<HostType>, Refusal> {
        let (profile, policy) = (&self.modem.profile, &self.modem.profile.policy);
        let claimed = || self.claims.addresses.into_iter().flatten();
        if self.source == profile.mac {
            if self.claims.is_docsis_3 && self.modem.stack().is_some_and(|stack| stack.must_be_legacy) {
                return Err(Refusal(DropReason::SkippedEae, None));
            }
            let check = |address| self.check_own(address).map_err(|reason| Refusal(reason, Some(address)));
            return claimed().try_for_each(check).map(|()| None);
        }
        if !profile.network_access {
            return Err(Refusal(DropReason::NoAccess, None));
        }
        if policy.active
            && policy.max_addresses == 0
            && policy.max_ipv6.unwrap_or(0) == 0
            && !self.claims.passes_limits()
        {
            return Err(Refusal(DropReason::AddressLimit, self.claims.addresses[0]));
        }
        let known = self.known_host();
        let host = self.admit_host(known).map_err(|reason| Refusal(reason, self.claims.addresses[0]))?;

        let mut used = self.modem.used;
        self.pending()
            .filter_map(|new| new.address)
            .for_each(|address| used[policy.allowance(address).0] += 1);
        let mut new_addresses = [None; 2];
        for (address, new) in claimed().zip(&mut new_addresses) {
            match self.is_new(address, used) {
                Ok(true) if !host.dhcp_only => {
                    used[policy.allowance(address).0] += 1;
                    *new = Some(address);
                }
                Ok(_) => {}
                Err(DropReason::AddressLimit | DropReason::NotLearnable) if self.claims.passes_limits() => {}
                Err(reason) if policy.active => return Err(Refusal(reason, Some(address))),
                Err(_) => {}
            }
        }

        let learn =
            |address| self.view.learn(&Sighting { modem: profile.id, sid: profile.sid, host, address });
        let learned = match new_addresses {
            [None, None] => known == Some(host) || learn(None),
            _ => new_addresses.into_iter().flatten().all(|address| learn(Some(address))),
        };
        let needs_learning = known.is_none_or(|known| known.dhcp_only) || policy.active;
        if !learned && needs_learning && !self.claims.passes_limits() {
            return Err(Refusal(DropReason::LearningFull, self.claims.addresses[0]));
        }
        Ok(Some(host.host_type))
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
            _ if profile.policy.active && self.held_by_another(address) => Err(DropReason::AddressTaken),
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
        let declared = self.claims.dhcp.and_then(|request| request.host_type);
        let host_type = declared.or(known.map(|host| host.host_type)).unwrap_or_default();
        let host = Host { mac: self.source, host_type, dhcp_only: false };
        match known {
            Some(Host { dhcp_only: false, .. }) => Ok(host),
            _ if !self.source.is_station() => Err(DropReason::BadSource),
            None if self.mac_is_taken() => Err(DropReason::MacTaken),
            _ if self.host_count() < self.modem.profile.policy.max_hosts.into() => Ok(host),
            _ if self.claims.passes_limits() => Ok(Host { dhcp_only: true, ..host }),
            _ => Err(DropReason::MacLimit),
        }
    }

    fn mac_is_taken(&self) -> bool {
        let (mac, id) = (self.source, self.modem.profile.id);
        let holder = self.view.mac_hint(mac).and_then(|sid| self.view.modem(sid));
        mac == self.cmts
            || holder.is_some_and(|other| {
                other.profile.id != id && (other.profile.mac == mac || other.host(mac).is_some())
            })
            || self.view.sightings().any(|(_, new)| new.modem != id && new.host.mac == mac)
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
        match address {
            _ if address.is_unspecified() && self.claims.may_be_unaddressed => Ok(false),
            _ if !packet::is_host_address(address) => Err(DropReason::BadSource),
            _ if self.pending().any(|new| new.address == Some(address)) => Ok(false),
            _ if self.held_by_another(address) => Err(DropReason::AddressTaken),
            _ if self.modem.may_use(address) => Ok(false),
            _ if !policy.learnable => Err(DropReason::NotLearnable),
            _ if !policy.has_room(used, address) => Err(DropReason::AddressLimit),
            _ => Ok(true),
        }
    }

    fn held_by_another(&self, address: IpAddr) -> bool {
        let id = self.modem.profile.id;
        self.view.held_by_another(address, id)
            || self.view.sightings().any(|(_, new)| new.modem != id && new.address == Some(address))
    }
}
