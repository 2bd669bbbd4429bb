//! Decides whether a frame from the network goes out, to which modem or group, and under which key.

use std::net::IpAddr;

use sheath_wire::dhcp::HostType;
use sheath_wire::mac::{Element, Kind, Privacy};
use sheath_wire::packet::{
    Content, ETHERTYPE_IPV4, ETHERTYPE_IPV6, Ip, NEIGHBOUR_SOLICITATION, is_link_scoped,
};
use sheath_wire::{KeySeq, MacAddr, Said, Sid, lease};

use super::transmitter::Route;
use super::{check_frame_len, snooping};
use crate::cipher::Schedule;
use crate::counters::LateCount;
use crate::group::ServiceGroup;
use crate::tables::{Hint, Keys, Modem, Path, Protection, View, prefetch};
use crate::tap::{Summary, Trace};
use crate::{Direction, DropReason};

/// What is known of a frame. It is filled in place, since copying its small fields as words stalls the processor.
#[derive(Clone, Copy, Default)]
pub(super) struct Verdict<'a> {
    pub(super) schedule: Option<&'a Schedule>,
    /// The modem's, and then the route that it leads to.
    pub(super) path: Path,
    pub(super) route: Route,
    pub(super) modem: Option<Sid>,
    said: u16,
    sequence: KeySeq,
    pub(super) passes: bool,
}

const _: () = assert!(size_of::<Verdict<'_>>() == 32);

/// Who else gets a frame, whatever becomes of it.
#[derive(Default)]
pub(super) struct Copies<'a> {
    /// A device that boots under the modem's name, in the clear.
    pub(super) newcomer: bool,
    /// A modem behind which the host has just turned up, under its own key.
    pub(super) visitor: Option<&'a Modem>,
}

impl<'a> Verdict<'a> {
    #[inline]
    pub(super) fn privacy(&self) -> Privacy {
        Privacy { element: Element::Down, key: Some(self.sequence), id: self.said }
    }

    /// Chooses a modem's key, unless its privacy is off.
    #[inline(always)]
    pub(super) fn key_for(
        &mut self,
        view: &View<'a>,
        modem: &Modem,
        hint: &Hint<'a>,
    ) -> Result<(), DropReason> {
        let profile = &modem.profile;
        match profile.protection {
            Protection::Clear => Ok(()),
            _ => choose_key(view, view.primary_keys(profile, hint), modem.said, self),
        }
    }

    #[cold]
    pub(super) fn trace(&self, view: &View<'_>, frame: &[u8], decision: Result<(), DropReason>) -> Trace {
        Trace {
            key: self.schedule.and(Said::new(self.said)).map(|said| (said, self.sequence)),
            frame: Summary::of(frame, Kind::Packet),
            dropped: decision.err().or(view.next_hop().is_none().then_some(DropReason::NoNextHop)),
            ..Trace::default()
        }
    }
}

/// Who a unicast frame is for.
#[derive(Clone, Copy)]
enum Receiver {
    Modem,
    Host(HostType),
    /// It is over the modem's limit.
    DhcpOnly(HostType),
}

#[inline(always)]
pub(super) fn decide<'a>(
    view: &View<'a>,
    group: &ServiceGroup,
    frame: &[u8],
    hint: &Hint<'a>,
    verdict: &mut Verdict<'a>,
    copies: &mut Copies<'a>,
    matches: &mut LateCount<'a>,
) -> Result<(), DropReason> {
    check_frame_len(frame.len())?;
    let destination = MacAddr::at(frame, 0).unwrap_or_default();
    if destination.is_group() {
        return decide_multicast(view, group, destination, frame, verdict, copies);
    }
    let (modem, receiver) = find(view, destination, hint.modem).ok_or(DropReason::UnknownDestination)?;
    let profile = &modem.profile;
    (verdict.modem, verdict.path) = (Some(profile.sid), modem.path);
    if matches!(receiver, Receiver::Modem) {
        copies.newcomer = is_awaited(view, modem, frame);
    }
    if frame.len() > modem.max_frame.into() {
        return Err(DropReason::TooLongForModem);
    }
    verdict.key_for(view, modem, hint)?;
    let host = match receiver {
        Receiver::Modem => None,
        _ if !profile.network_access => return Err(DropReason::NoAccess),
        Receiver::Host(host_type) | Receiver::DhcpOnly(host_type) => Some(host_type),
    };
    let recipient = Recipient { modem, host, dhcp_only: matches!(receiver, Receiver::DhcpOnly(_)) };
    // Three calls, so that each usual kind of frame is compiled alone, and its fields stay in registers.
    match frame.get(12..).and_then(<[u8]>::first_chunk).map(|&bytes| u16::from_be_bytes(bytes)) {
        Some(ETHERTYPE_IPV4) if !recipient.dhcp_only => recipient.judge(view, frame, copies, matches),
        Some(ETHERTYPE_IPV6) if !recipient.dhcp_only => recipient.judge(view, frame, copies, matches),
        _ => Recipient::judge_unusual(modem, (host, recipient.dhcp_only), view, frame, copies),
    }
}

#[derive(Clone, Copy)]
struct Recipient<'a> {
    modem: &'a Modem,
    /// `None` for the modem itself.
    host: Option<HostType>,
    dhcp_only: bool,
}

impl<'a> Recipient<'a> {
    /// Whether it may have what a frame carries.
    #[inline(always)]
    fn judge(
        self,
        view: &View<'a>,
        frame: &[u8],
        copies: &mut Copies<'a>,
        matches: &mut LateCount<'a>,
    ) -> Result<(), DropReason> {
        let (ip, policy) = (ip_of(frame)?, &self.modem.profile.policy);
        if self.dhcp_only && !ip.is_some_and(|ip| lease::is_for_a_client(&ip) || ip.is_neighbour_discovery())
        {
            return Err(if self.modem.is_shut() { DropReason::AddressLimit } else { DropReason::MacLimit });
        }
        let Some(ip) = ip else { return Ok(()) };
        if policy.active {
            view.filter_counting_later(policy.groups.group(self.host, Direction::Downstream), &ip, matches)?;
        }
        if ip.is_to_a_dhcp_port() { follow_dhcp(view, frame, copies) } else { Ok(()) }
    }

    #[cold]
    #[inline(never)]
    fn judge_unusual(
        modem: &'a Modem,
        (host, dhcp_only): (Option<HostType>, bool),
        view: &View<'a>,
        frame: &[u8],
        copies: &mut Copies<'a>,
    ) -> Result<(), DropReason> {
        Self { modem, host, dhcp_only }.judge(view, frame, copies, &mut LateCount::default())
    }
}

/// Whether a frame to a modem's own address answers a newcomer. That does not depend on the modem's keys or filters.
#[cold]
fn is_awaited(view: &View<'_>, modem: &Modem, frame: &[u8]) -> bool {
    match Content::parse(frame)
        .ok()
        .filter(|content| modem.newcomers().any(|newcomer| newcomer.awaits(content)))
    {
        Some(Content::Ip(ip)) => snooping::check_server(view, &ip)
            .map(|()| snooping::note_confirmed(view, modem.profile.mac, &ip))
            .is_ok(),
        awaited => awaited.is_some(),
    }
}

/// A DHCP answer also goes to the modem behind which its host has just turned up.
#[cold]
fn follow_dhcp<'a>(view: &View<'a>, frame: &[u8], copies: &mut Copies<'a>) -> Result<(), DropReason> {
    let (Some(to_mac), Some(ip)) = (MacAddr::at(frame, 0), &ip_of(frame)?) else { return Ok(()) };
    snooping::check_server(view, ip)?;
    if !copies.newcomer {
        copies.visitor = snooping::note_answer(view, to_mac, ip);
    }
    Ok(())
}

/// As in DOCSIS, broadcasts and groups that no map covers go to every modem in the clear.
#[inline(never)]
fn decide_multicast<'a>(
    view: &View<'a>,
    group: &ServiceGroup,
    to_mac: MacAddr,
    frame: &[u8],
    verdict: &mut Verdict<'a>,
    copies: &mut Copies<'a>,
) -> Result<(), DropReason> {
    verdict.route = if to_mac == MacAddr::BROADCAST { Route::Broadcast } else { Route::LinkLocal };
    let resolve = |target: IpAddr| view.may_resolve(target).then_some(()).ok_or(DropReason::ResolutionRate);
    let ip = match Content::parse(frame).map_err(|_| DropReason::BadPacket)? {
        Content::Ip(ip) => ip,
        Content::Arp(arp) if !arp.is_reply => return resolve(arp.target_ip.into()),
        Content::Arp(_) | Content::Other => return Ok(()),
    };
    if ip.icmpv6_type() == Some(NEIGHBOUR_SOLICITATION) {
        resolve(ip.neighbour_target().map_or(ip.destination(), IpAddr::V6))?;
    }
    if ip.is_to_a_dhcp_port() {
        follow_dhcp(view, frame, copies)?;
    }
    let (source, destination) = (ip.source(), ip.destination());
    if is_well_known(destination) {
        return Ok(());
    }
    let session = (0..).zip(&group.multicast).find(|(_, session)| session.carries(source, destination));
    let said = session.and_then(|(_, session)| session.said).or_else(|| view.multicast()?.find(destination));
    verdict.route = match (session, said) {
        (Some((place, _)), _) => Route::Session(place),
        _ if is_link_scoped(destination) => verdict.route,
        // For modems that find their SAs by SA Map Request.
        (None, Some(_)) => Route::Broadcast,
        (None, None) if group.labels_multicast() => return Err(DropReason::NoMulticastSession),
        (None, None) => Route::Broadcast,
    };
    said.map_or(Ok(()), |said| choose_key(view, view.keys(said, None), said, verdict))
}

/// All nodes, all routers, DHCPv6's agents and the solicited-node groups. A modem needs them before it has keys (SEC 8.3).
fn is_well_known(group: IpAddr) -> bool {
    let IpAddr::V6(group) = group else { return false };
    matches!(
        group.segments(),
        [0xff01 | 0xff02, 0, 0, 0, 0, 0, 0, 1 | 2]
            | [0xff02, 0, 0, 0, 0, 0, 1, 2]
            | [0xff02, 0, 0, 0, 0, 1, 0xff00..=0xffff, _]
    )
}

#[inline(always)]
fn ip_of(frame: &[u8]) -> Result<Option<Ip<'_>>, DropReason> {
    match Content::parse(frame) {
        Ok(Content::Ip(ip)) => Ok(Some(ip)),
        Ok(Content::Arp(_) | Content::Other) => Ok(None),
        Err(_) => Err(DropReason::BadPacket),
    }
}

/// The modem that has a MAC address, as its own or a host's.
#[inline(always)]
fn find<'a>(view: &View<'a>, mac: MacAddr, hinted: Option<&'a Modem>) -> Option<(&'a Modem, Receiver)> {
    let receiver = match hinted.and_then(|modem| modem.host(mac)) {
        Some((host, _)) if !host.dhcp_only => Receiver::Host(host.host_type),
        _ if hinted.is_some_and(|modem| modem.profile.mac == mac) => Receiver::Modem,
        _ => return find_recent(view, mac, hinted),
    };
    Some((hinted?, receiver))
}

#[cold]
fn find_recent<'a>(
    view: &View<'a>,
    mac: MacAddr,
    hinted: Option<&'a Modem>,
) -> Option<(&'a Modem, Receiver)> {
    let sighted = view.sightings().rfind(|(_, new)| new.host.mac == mac).and_then(|(_, new)| {
        Some((view.modem(new.sid).filter(|modem| modem.profile.id == new.modem)?, new.host))
    });
    let (modem, host) = sighted.or_else(|| Some((hinted?, hinted?.host(mac)?.0)))?;
    let receiver =
        if host.dhcp_only { Receiver::DhcpOnly(host.host_type) } else { Receiver::Host(host.host_type) };
    Some((modem, receiver))
}

#[inline(always)]
fn choose_key<'a>(
    view: &View<'a>,
    keys: Option<&'a Keys>,
    said: Said,
    verdict: &mut Verdict<'a>,
) -> Result<(), DropReason> {
    let keys = keys.ok_or(DropReason::NoKey)?;
    let (sequence, schedule) = keys.for_downstream(view.now).ok_or(DropReason::NoKey)?;
    // The kernels fetch whatever else they need of it.
    prefetch(schedule);
    (verdict.schedule, verdict.said, verdict.sequence) = (Some(schedule), said.get(), sequence);
    Ok(())
}
