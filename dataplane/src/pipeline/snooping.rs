//! Follows subscribers' DHCP in both directions, for the control thread.

use std::net::IpAddr;

use sheath_wire::lease::{self, Kind, Message};
use sheath_wire::packet::Ip;
use sheath_wire::{MacAddr, dhcp};

use crate::news::{LeaseNews, Step, Word};
use crate::tables::{Exchange, Granted, Modem, View};
use crate::{Direction, DropReason, Event, Millis};

/// Each modem may have one DHCP message followed in this many microseconds, in each direction.
const INTERVAL: u64 = 50_000;
const BURST: u64 = 128;
/// For this long, no visitor can take over the transaction of the host's own modem.
const PRECEDENCE: Millis = 10_000;

/// How much of the ring each kind of news may fill, in quarters, so that none crowds out a more trusted one.
#[derive(Clone, Copy)]
enum Share {
    Unasked = 1,
    Subscriber = 2,
    Answer = 4,
}

/// Notes a client's message. Returns false if the modem sends more than can be followed.
///
/// A message that would act on another modem's lease is refused, with the address at fault.
#[cold]
pub(super) fn note_request(
    view: &View<'_>,
    modem: &Modem,
    host: MacAddr,
    message: &Message<'_>,
    is_visit: bool,
) -> Result<bool, (DropReason, Option<IpAddr>)> {
    let (profile, kind, client) = (&modem.profile, message.kind(), message.hardware().unwrap_or(host));
    let speaks_for_another =
        client != host && (client == profile.mac || view.mac_is_anothers(client, profile.id));
    if speaks_for_another || is_visit && matches!(kind, Kind::Releases | Kind::Declines) {
        return Err((DropReason::MacTaken, None));
    }
    // A decline must pass, as it is how a server hears that it has leased an address that is in use.
    let mut released = message.leases().filter(|_| kind == Kind::Releases).map(|lease| lease.net.addr());
    if let Some(address) = released.find(|&address| view.held_by_another(address, profile.id)) {
        return Err((DropReason::AddressTaken, Some(address)));
    }
    if !view.dhcp_pace(Direction::Upstream, profile.sid).allows(view.now, INTERVAL, BURST) {
        return Ok(false);
    }
    let (name, asker) = ((client, message.transaction()), Some((profile.id, profile.sid)));
    let is_holders = |earlier: Exchange| !earlier.is_visit && view.now < earlier.at + PRECEDENCE;
    if !is_visit || !view.exchanges().find(name, view.now).is_some_and(is_holders) {
        let exchange = Exchange {
            modem: profile.id,
            sid: profile.sid,
            host,
            client: message.client(),
            address: message.client_address(),
            is_visit,
            may_lease: kind == Kind::Asks,
            at: view.now,
        };
        view.exchanges().note(name, &exchange);
    }
    let steps =
        message.leases().map(|lease| Step::GivenUp(lease.net)).chain(is_visit.then_some(Step::Visited));
    steps.for_each(|step| tell(view, Share::Subscriber, LeaseNews { host, asker, step, settles: None }));
    Ok(true)
}

/// Refuses an answer to a client from a server that is not on the list.
#[cold]
pub(super) fn check_server(view: &View<'_>, ip: &Ip<'_>) -> Result<(), DropReason> {
    match view.source_rules().and_then(|rules| rules.lists(ip.source())) {
        Some(false) if lease::is_for_a_client(ip) => Err(DropReason::UnknownDhcpServer),
        _ => Ok(()),
    }
}

/// Notes a server's message. Returns the modem that must get a copy, because its host is still another's.
#[cold]
pub(super) fn note_answer<'a>(view: &View<'a>, to_mac: MacAddr, ip: &Ip<'_>) -> Option<&'a Modem> {
    let listed = view.source_rules().and_then(|rules| rules.lists(ip.source()));
    let message = Message::parse(ip).filter(|message| message.is_from_a_server() && listed != Some(false))?;
    note_confirmed(view, to_mac, ip);
    let client = message.hardware().unwrap_or(to_mac);
    let exchange = view.exchanges().find((client, message.transaction()), view.now);
    let asker = exchange
        .and_then(|exchange| view.modem(exchange.sid).filter(|modem| modem.profile.id == exchange.modem));
    let exchange = exchange.filter(|_| asker.is_some());
    let visitor =
        asker.filter(|_| exchange.is_some_and(|exchange| exchange.is_visit && exchange.host == to_mac));

    let is_on_link = is_on_link(ip.destination());
    let is_paced = |exchange: Exchange| {
        view.dhcp_pace(Direction::Downstream, exchange.sid).allows(view.now, INTERVAL, BURST)
    };
    if !is_on_link && !exchange.is_none_or(is_paced) {
        return visitor;
    }
    let host = exchange.map_or(if message.is_relayed() { to_mac } else { client }, |exchange| exchange.host);
    let share = if is_on_link || exchange.is_some() { Share::Answer } else { Share::Unasked };
    let asker = exchange.map(|exchange| (exchange.modem, exchange.sid));
    let send = |step, settles| tell(view, share, LeaseNews { host, asker, step, settles });
    let word = Word {
        client: exchange.map(|exchange| exchange.client),
        server: message.server(),
        is_direct: host == client && !message.is_relayed(),
        may_take: is_on_link || exchange.is_some() && listed.is_some(),
        may_shorten: is_on_link || exchange.is_some(),
    };
    match message.kind() {
        Kind::Refuses if word.may_shorten && word.is_direct => {
            let address = exchange.and_then(|exchange| exchange.address);
            send(Step::Refused { is_ipv6: ip.source().is_ipv6(), address, word }, None);
        }
        Kind::Answers if word.may_take && exchange.is_some_and(|exchange| exchange.is_visit) => {
            send(Step::Answered, None)
        }
        _ => {}
    }
    for grant in message.leases().filter(|_| exchange.is_none_or(|exchange| exchange.may_lease)) {
        let word =
            Word { may_take: word.may_take || is_to_its_lease(to_mac, client, ip, grant.net.addr()), ..word };
        let is_usable = word.may_take && grant.seconds != Some(0) && !view.queues().leases.is_full();
        let usable_by = exchange.filter(|exchange| is_usable && !exchange.is_visit);
        let settles = usable_by
            .and_then(|exchange| view.note_grant(&Granted { modem: exchange.modem, net: grant.net }));
        if word.may_take || word.may_shorten {
            send(Step::Granted(grant, word), settles);
        }
    }
    visitor
}

/// Tells a newcomer or the control thread of each lease that is addressed as a server on the link would address it.
pub(super) fn note_confirmed(view: &View<'_>, to_mac: MacAddr, ip: &Ip<'_>) {
    let Some(reply) = dhcp::Reply::parse(ip) else { return };
    let (host, to_ip) = (reply.client().unwrap_or(to_mac), ip.destination());
    let modem = view.mac_hint(host).and_then(|sid| view.modem(sid)).filter(|modem| modem.profile.mac == host);
    let newcomer =
        modem.and_then(|modem| modem.newcomers().find(|newcomer| newcomer.asked_for(&reply, to_ip)));
    reply.for_each_lease(|net| match newcomer {
        _ if !is_on_link(to_ip) && !is_to_its_lease(to_mac, host, ip, net.addr()) => {}
        Some(_) if net.prefix_len() < net.max_prefix_len() => {}
        Some(newcomer) => newcomer.set_lease(net.addr()),
        None => _ = view.queues().events.push(Event::Lease { host, net }),
    });
}

/// No router forwards a packet to such a destination.
fn is_on_link(destination: IpAddr) -> bool {
    match destination {
        IpAddr::V4(destination) => destination.is_broadcast(),
        IpAddr::V6(destination) => destination.is_unicast_link_local(),
    }
}

/// A forged answer that was routed here can reach only an address that its sender's accomplice already has.
fn is_to_its_lease(to_mac: MacAddr, client: MacAddr, ip: &Ip<'_>, lease: IpAddr) -> bool {
    lease.is_ipv4() && ip.destination() == lease && (to_mac == client || to_mac.is_group())
}

/// If there is no room, the address is learned from the host's traffic, or found by lease query.
fn tell(view: &View<'_>, share: Share, news: LeaseNews) {
    let ring = &view.queues().leases;
    if ring.len() < ring.capacity() / 4 * share as usize {
        let _ = ring.push(news);
    }
}
