//! Where a decrypted upstream frame goes: the network, the control thread, or the MAC software.

use sheath_wire::mac::Kind;
use sheath_wire::management::{BPKM_REQ, Management, REG_ACK, REG_REQ, REG_REQ_MP};
use sheath_wire::packet::{Content, ICMPV6, IGMP, Ip, is_link_scoped};
use sheath_wire::{KeySeq, MacAddr, Said, Sid, signed};

use super::admission::{Refusal, admit};
use super::{Buffer, CONTROL_BURST, Output};
use crate::cipher::Crc;
use crate::tables::{Modem, Objection, Protection, View};
use crate::tap::{Summary, Trace};
use crate::{Direction, DropReason, Event, Inbound, Millis};

/// Each SID may send the control thread one message in this time, after a burst of `MESSAGE_BURST`.
const MESSAGE_INTERVAL: Millis = 10;
const MESSAGE_BURST: Millis = 64;
/// Each SID may cause one complaint of each kind in this time.
const COMPLAINT_INTERVAL: Millis = 100;

/// Each modem may have one join or leave told in this many microseconds.
const MEMBERSHIP_INTERVAL: u64 = 50_000;
const MEMBERSHIP_BURST: u64 = 64;

pub(super) struct Outputs<'a, O> {
    pub(super) network: &'a mut O,
    pub(super) mac_software: Option<&'a mut O>,
}

/// Who sent a frame, as far as its grant or its key shows.
#[derive(Clone, Copy)]
pub(super) struct Origin<'a> {
    pub(super) sid: Option<Sid>,
    pub(super) modem: Option<&'a Modem>,
    pub(super) encrypted: bool,
    /// The key that it names, for a trace.
    pub(super) key: Option<(Said, KeySeq)>,
}

impl<'a> Origin<'a> {
    #[inline]
    pub(super) fn of_grant(view: &View<'a>, sid: Option<Sid>) -> Self {
        Self { sid, modem: sid.and_then(|sid| view.modem(sid)), encrypted: false, key: None }
    }

    /// For a frame that could not be read.
    pub(super) fn count_drop(&self, view: &View<'_>, reason: DropReason) {
        self.conclude(view, None, Err(reason));
    }

    #[inline]
    fn conclude(&self, view: &View<'_>, frame: Option<Summary>, outcome: Result<(), DropReason>) {
        let modem = self.modem.map(|modem| modem.profile.sid);
        outcome.unwrap_or_else(|reason| view.counters(Direction::Upstream).dropped(modem, reason));
        if let Some(tap) = view.tap {
            let trace =
                Trace { grant: self.sid, key: self.key, frame, dropped: outcome.err(), ..Trace::default() };
            view.trace(tap, Direction::Upstream, modem, trace);
        }
    }
}

/// When a SID may next trouble the control thread.
#[derive(Clone, Copy, Default)]
struct Pace {
    message: Millis,
    complaints: [Millis; 2],
}

pub(super) struct Delivery {
    cmts: MacAddr,
    pub(super) crc: Crc,
    paces: Box<[Pace]>,
}

impl Delivery {
    pub(super) fn new(cmts: MacAddr, crc: Crc) -> Self {
        Self { cmts, crc, paces: vec![Pace::default(); Sid::MAX.index() + 1].into() }
    }

    /// Takes a clear PDU that ends in its CRC.
    #[inline]
    pub(super) fn deliver<O: Output>(
        &mut self,
        view: &View<'_>,
        origin: Origin<'_>,
        kind: Kind,
        mut pdu: O::Buffer,
        outputs: &mut Outputs<'_, O>,
    ) {
        let Some(len) = self.crc.strip(pdu.bytes()).map(<[u8]>::len) else {
            return origin.count_drop(view, DropReason::BadCrc);
        };
        pdu.keep(0, len);
        let summary = view.tap.and_then(|_| Summary::of(pdu.bytes(), kind));
        origin.conclude(view, summary, self.route(view, origin, kind, pdu, outputs));
    }

    #[inline]
    fn route<O: Output>(
        &mut self,
        view: &View<'_>,
        origin: Origin<'_>,
        kind: Kind,
        pdu: O::Buffer,
        outputs: &mut Outputs<'_, O>,
    ) -> Result<(), DropReason> {
        if kind != Kind::Packet {
            return self.deliver_management(view, origin, pdu, outputs.mac_software.as_deref_mut());
        }
        let modem = origin.modem.ok_or(DropReason::UnknownSid)?;
        if !origin.encrypted && modem.profile.protection != Protection::Clear {
            admit_newcomer(modem, origin.sid, pdu.bytes())?;
        } else {
            self.check_subscriber(view, modem, pdu.bytes())?;
        }
        let destination = MacAddr::at(pdu.bytes(), 0).unwrap_or_default();
        view.counters(Direction::Upstream).forwarded(Some(modem.profile.sid), destination, pdu.bytes().len());
        outputs.network.send(pdu);
        Ok(())
    }

    /// Tells the control thread of a modem's fault, unless it has just been told.
    #[cold]
    pub(super) fn complain(&mut self, view: &View<'_>, sid: Sid, event: Event) {
        let next =
            &mut self.paces[sid.index()].complaints[usize::from(matches!(event, Event::Refused { .. }))];
        if view.now >= *next && view.queues().complaints.push(event).is_ok() {
            *next = view.now + COMPLAINT_INTERVAL;
        }
    }

    #[inline]
    fn check_subscriber(&mut self, view: &View<'_>, modem: &Modem, frame: &[u8]) -> Result<(), DropReason> {
        let (host, policy) = (MacAddr::at(frame, 6).ok_or(DropReason::TooShort)?, &modem.profile.policy);
        let content = Content::parse(frame).map_err(|_| DropReason::BadPacket)?;
        let host_type =
            admit(view, modem, self.cmts, host, &content).map_err(|Refusal(reason, address)| {
                let sid = modem.profile.sid;
                self.complain(view, sid, Event::Refused { sid, host, address, reason });
                reason
            })?;
        let Content::Ip(ip) = content else { return Ok(()) };
        if policy.active {
            view.filter(policy.groups.group(host_type, Direction::Upstream), &ip)?;
        }
        if matches!(ip.protocol, IGMP | ICMPV6) {
            note_memberships(view, modem, host, &ip);
        }
        Ok(())
    }

    #[cold]
    fn deliver_management<O: Output>(
        &mut self,
        view: &View<'_>,
        origin: Origin<'_>,
        message: O::Buffer,
        mac_software: Option<&mut O>,
    ) -> Result<(), DropReason> {
        let Management { message_type, source, .. } =
            Management::parse(message.bytes()).ok_or(DropReason::BadManagement)?;
        // The MAC software gets these only once the control thread has checked them.
        if matches!(message_type, BPKM_REQ | REG_REQ | REG_REQ_MP)
            || mac_software.is_some() && signed::by_modem(message_type)
        {
            self.pace(origin.sid, view.now)?;
            let inbound = Inbound {
                sid: origin.sid,
                encrypted_by: origin.modem.filter(|_| origin.encrypted).map(|modem| modem.profile.id),
                message: message.bytes().try_into().map_err(|_| DropReason::TooLong)?,
            };
            let sender = origin.modem.map(|modem| &modem.profile).filter(|profile| profile.mac == source);
            let is_keyed =
                sender.is_some_and(|profile| view.keys(profile.sid.into(), Some(profile.id)).is_some());
            let queue = if is_keyed { &view.queues().keyed } else { &view.queues().inbound };
            return queue.push(inbound).map_err(|_| DropReason::ControlBusy);
        }
        match (message_type, mac_software) {
            (REG_ACK, None) => {}
            // One with an error would make the MAC software undo another modem's registration.
            (REG_ACK, _) if origin.modem.is_some_and(|modem| modem.profile.mac != source) => {
                return Err(DropReason::WrongSid);
            }
            (_, Some(port)) => port.send(message),
            (_, None) => return Err(DropReason::OtherManagement),
        }
        Ok(())
    }

    fn pace(&mut self, sid: Option<Sid>, now: Millis) -> Result<(), DropReason> {
        // Contention grants share one allowance, which is ten times a SID's.
        let (place, interval) = sid.map_or((0, MESSAGE_INTERVAL / 10), |sid| (sid.index(), MESSAGE_INTERVAL));
        let next = &mut self.paces[place].message;
        if *next >= now + MESSAGE_BURST * MESSAGE_INTERVAL {
            return Err(DropReason::ManagementRate);
        }
        *next = now.max(*next) + interval;
        Ok(())
    }
}

/// Tells the control thread of the routed groups that a host joins or leaves. Hosts repeat their reports, so a lost one costs only time.
#[inline(never)]
fn note_memberships(view: &View<'_>, modem: &Modem, host: MacAddr, ip: &Ip<'_>) {
    let sid = modem.profile.sid;
    ip.for_each_membership(|change| {
        if !is_link_scoped(change.group)
            && view.membership_pace(sid).allows(view.now, MEMBERSHIP_INTERVAL, MEMBERSHIP_BURST)
        {
            let _ = view.queues().memberships.push(Event::Membership { sid, host, change });
        }
    });
}

/// The only clear frames that pass for a modem that must encrypt: those with which a device boots under its name.
#[cold]
fn admit_newcomer(modem: &Modem, grant: Option<Sid>, frame: &[u8]) -> Result<(), DropReason> {
    let newcomer = modem.newcomers().find(|newcomer| grant == Some(newcomer.sid()));
    let newcomer = newcomer.filter(|_| MacAddr::at(frame, 6) == Some(modem.profile.mac));
    let (newcomer, content) = newcomer.zip(Content::parse(frame).ok()).ok_or(DropReason::NotEncrypted)?;
    newcomer.admit(modem.profile.mac, &content).map_err(|objection| match objection {
        Objection::NotProvisioning => DropReason::NotEncrypted,
        Objection::NotLeased => DropReason::NotOwnAddress,
        Objection::SkippedEae => DropReason::SkippedEae,
    })
}

/// Passes on what the control thread has checked for the MAC software, and counts what it refused.
#[inline]
pub(super) fn relay_from_control<O: Output>(view: &View<'_>, mac_software: Option<&mut O>) {
    let (Some(port), queue) = (mac_software, &view.queues().cleared) else { return };
    for verdict in std::iter::from_fn(|| queue.pop()).take(CONTROL_BURST) {
        match verdict.map(|message| port.copy(&message)) {
            Ok(Some(message)) => port.send(message),
            Ok(None) => view.counters(Direction::Upstream).dropped(None, DropReason::NoBuffer),
            Err(rejected) => view.count_rejected(Direction::Upstream, rejected),
        }
    }
}
