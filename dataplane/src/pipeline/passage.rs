//! What is not Sheath's own passes between the cable port and the MAC software: L2TPv3 control, GCP, ranging, requests and MAPs.

use sheath_wire::packet::{Content, ICMP, ICMPV6, IGMP, Ip, Neighbour, TCP, UDP};
use sheath_wire::{MacAddr, tunnel};

use crate::tables::{Routing, View};
use crate::{DropReason, Event};

/// Takes a cable port frame that is on none of Sheath's sessions. Returns whether it is for the MAC software.
///
/// Sheath answers for the shared address itself. The MAC software hears answers only while it has been asking too.
#[cold]
pub(super) fn inbound(
    view: &View<'_>,
    routing: &Routing,
    frame: &[u8],
    otherwise: DropReason,
) -> Result<bool, DropReason> {
    let [local, remote] = routing.group.ends;
    let tell = |event, is_answer: bool| {
        view.queues()
            .events
            .push(event)
            .map(|()| is_answer && view.is_resolving())
            .map_err(|_| DropReason::ControlBusy)
    };
    match Content::parse(frame) {
        Ok(Content::Arp(arp)) if remote == arp.sender_ip || local == arp.target_ip => {
            tell(Event::Arp(arp), arp.is_reply)
        }
        Ok(Content::Arp(_)) => Err(DropReason::WrongSession),
        Ok(Content::Ip(ip)) => match MacAddr::at(frame, 6).and_then(|sender| Neighbour::parse(&ip, sender)) {
            Some(message)
                if remote == message.sender() || local == message.target || local == ip.destination() =>
            {
                tell(Event::Neighbour(message), message.is_advertisement)
            }
            _ if ip.destination() == local => Ok(true),
            _ => Err(otherwise),
        },
        _ if view.hear_beacon(frame) => Ok(false),
        _ => Err(otherwise),
    }
}

/// Checks a frame from the MAC software for the cable port. It must not be able to put data on a downstream session, which
/// modems would take as Sheath's, and in the clear.
pub(super) fn outbound(view: &View<'_>, routing: &Routing, frame: &[u8]) -> Result<(), DropReason> {
    let local = routing.group.ends[0];
    let ip = match Content::parse(frame) {
        Ok(Content::Arp(arp)) if local == arp.sender_ip => {
            view.note_resolving();
            return Ok(());
        }
        Ok(Content::Ip(ip)) if ip.source() == local => ip,
        _ => return Err(DropReason::BadManagement),
    };
    ip.is_neighbour_discovery().then(|| view.note_resolving());
    // Any other protocol could be a tunnel.
    let is_plain = matches!(ip.protocol, ICMP | IGMP | TCP | UDP | ICMPV6 | tunnel::PROTOCOL);
    (is_plain && !could_be_on_a_session(routing, &ip)).then_some(()).ok_or(DropReason::OwnSession)
}

/// A session ID comes first in L2TPv3 over IP. Over UDP it follows four bytes that say version 3 and no control flag.
fn could_be_on_a_session(routing: &Routing, ip: &Ip<'_>) -> bool {
    let is_own = |id: [u8; 4]| routing.sends(u32::from_be_bytes(id));
    match (ip.protocol, ip.fragment_offset, ip.payload) {
        (tunnel::PROTOCOL, 0, payload) => payload.first_chunk().is_none_or(|&id| is_own(id)),
        (UDP, 0, [_, _, _, _, _, _, _, _, data @ ..]) | (UDP, 1, data) => {
            matches!(*data, [..0x80, version, _, _, a, b, c, d, ..] if version & 15 == 3 && is_own([a, b, c, d]))
        }
        _ => false,
    }
}
