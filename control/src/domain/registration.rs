//! Takes a modem's REG-REQ or REG-REQ-MP. The MAC software gets only one that is accepted.

use std::ops::Range;

use sheath_dataplane::Inbound;
use sheath_wire::management::{Management, with_body};
use sheath_wire::registration::{self as reg, Request, Response};
use sheath_wire::settings::Settings;
use sheath_wire::{MacAddr, Sid};

use super::device::{Device, Stage};
use super::judging::{Application, Approval, judge};
use super::parts::Parts;
use super::reassembly::{MAX_PARTS, Reassembly};
use super::roster::Claim;
use crate::event::Kind;
use crate::services::Services;
use crate::status::Refused;

pub(super) struct Registrar {
    /// False if MAC software does.
    answers: bool,
    pub(super) reassembly: Reassembly<Sid, Piece>,
    pub(super) judged: u64,
    pub(super) refused: u64,
}

/// A REG-REQ, or one part of a REG-REQ-MP.
pub(super) struct Piece {
    mac: MacAddr,
    is_authentic: bool,
    /// From its destination address to the end of its TLVs.
    message: Vec<u8>,
    tlvs_len: usize,
}

impl Piece {
    fn tlvs(&self) -> &[u8] {
        &self.message[self.message.len() - self.tlvs_len..]
    }
}

impl Registrar {
    pub(super) fn new(answers: bool) -> Self {
        Self { answers, reassembly: Reassembly::new(), judged: 0, refused: 0 }
    }

    /// Returns `None` for a message that is dropped silently.
    pub(super) fn handle(
        &mut self,
        parts: &mut Parts,
        services: &mut Services,
        inbound: &Inbound,
        management: &Management<'_>,
    ) -> Option<()> {
        let (mac, request) = (management.source, Request::parse(management.message_type, management.body)?);
        let sid = Sid::new(request.sid)?;
        (inbound.sid.is_some() || parts.heeds_contention(mac, Some(sid))).then_some(())?;
        let holder = holder_on(parts, mac, sid);
        // A device may register only the SID that it was granted, or another of the same modem's.
        let is_granted = inbound.sid.is_none_or(|grant| grant == sid)
            || holder.is_some_and(|holder| holder.could_have_sent(inbound.sid));
        is_granted.then_some(())?;
        let piece = Piece {
            mac,
            is_authentic: holder.is_some_and(|holder| inbound.encrypted_by == Some(holder.id)),
            message: inbound.message.get(..management.wire_len())?.into(),
            tlvs_len: request.tlvs.len(),
        };
        let pieces = match request.part {
            None => Some(vec![piece]),
            Some(part) if part.count > MAX_PARTS => return None,
            Some(part) => {
                self.reassembly.add(services.now.millis, sid, part, |other| other.mac == mac, piece)
            }
        };
        let code = pieces.and_then(|pieces| self.decide(parts, services, mac, sid, pieces));
        if let Some(code) = code {
            let (message_type, body) =
                Response { sid: sid.get(), code, multipart: request.part.is_some() }.emit();
            parts.link.send(mac, message_type, &body);
        }
        Some(())
    }

    /// Returns the code to answer with, or `None` if the MAC software will answer.
    fn decide(
        &mut self,
        parts: &mut Parts,
        services: &mut Services,
        mac: MacAddr,
        sid: Sid,
        pieces: Vec<Piece>,
    ) -> Option<u8> {
        let tlvs: Vec<u8> = pieces.iter().flat_map(Piece::tlvs).copied().collect();
        let is_authentic = pieces.iter().all(|piece| piece.is_authentic);
        let claim = claim_on(parts, mac, sid).filter(|_| !is_authentic).map(|claim| &claim.device);
        let earlier = claim.or(holder_on(parts, mac, sid));
        self.judged += 1;
        let mut approval =
            match judge(parts, services, &Application { mac, sid, tlvs: &tlvs, is_authentic, earlier }) {
                Ok(approval) => approval,
                Err((code, refused)) => {
                    self.refused += 1;
                    services.tell(parts.if_index, mac, &[sid], || Kind::RegistrationRefused {
                        code,
                        reason: refused.reason.clone(),
                    });
                    refuse(parts, services, mac, sid, refused);
                    return Some(code);
                }
            };
        let ignored = std::mem::take(&mut approval.ignored);
        if let Some(file) = approval.file.as_ref().filter(|file| !file.ignored_tlvs.is_empty()) {
            services.warn(format_args!(
                "ignored TLVs {:?} of modem {mac}, which no MIC covers",
                file.ignored_tlvs
            ));
        }
        services.tell(parts.if_index, mac, &[sid], || Kind::Registered);
        self.accept(parts, services, mac, sid, approval, is_authentic);
        if !self.answers {
            without(pieces, &ignored).for_each(|message| parts.link.relay(message));
        }
        self.answers.then_some(reg::OKAY)
    }

    fn accept(
        &self,
        parts: &mut Parts,
        services: &mut Services,
        mac: MacAddr,
        sid: Sid,
        approval: Approval,
        is_authentic: bool,
    ) {
        let Approval { settings, reservation, max_frame, file, .. } = approval;
        if is_authentic && settings.privacy {
            parts.roster.note_file(mac, file, max_frame);
            return parts.reconfigure(services, mac, settings, reservation);
        }
        let (holder, claim) =
            (holder_on(parts, mac, sid), claim_on(parts, mac, sid).filter(|_| !is_authentic));
        let repeats = |device: &Device| {
            device.stage == Stage::Registered
                && device.settings == settings
                && device.reservation == reservation
        };
        // The MAC software's answer was lost or late, and what it has set up since must stay.
        let is_starting =
            parts.roster.modem(mac).is_some_and(|modem| !modem.in_service || modem.device.sid() != sid);
        let is_repeat = match claim {
            Some(claim) => repeats(&claim.device) && parts.protected(mac).is_some(),
            None => !self.answers && !is_authentic && is_starting && holder.is_some_and(repeats),
        };
        if is_repeat {
            return;
        }
        // Only MAC software gives a modem more SIDs, and it may have done so already.
        let earlier = claim.map(|claim| &claim.device).or(holder).filter(|old| {
            old.stage == Stage::Ranged || !self.answers || old.downstream.is_some() || !old.flows.is_empty()
        });
        let is_announced = claim.is_some_and(|claim| claim.is_announced);
        let mut device = match earlier {
            Some(earlier) => Device { stage: Stage::Registered, settings, ..earlier.successor(services) },
            None => parts.device(services, mac, vec![sid], Stage::Registered, settings),
        };
        (device.reservation, device.epoch) = (reservation, device.id);
        (device.file, device.max_frame) = (file.map(Box::new), max_frame.or(device.max_frame));
        match is_authentic {
            true => parts.install(services, device),
            false => parts.admit(services, Claim { is_announced, ..Claim::new(device) }),
        }
    }
}

/// The modem, if it ranged on `sid`. A retransmission may still name the SID that the MAC software has replaced.
fn holder_on(parts: &Parts, mac: MacAddr, sid: Sid) -> Option<&Device> {
    parts
        .roster
        .modem(mac)
        .map(|modem| &modem.device)
        .filter(|device| device.sid() == sid || device.retired.contains(&sid))
}

fn claim_on(parts: &Parts, mac: MacAddr, sid: Sid) -> Option<&Claim> {
    let own = parts.roster.claim(sid).filter(|claim| claim.device.mac == mac && !claim.has_other_key);
    own.or_else(|| parts.roster.claims_to(mac).find(|claim| claim.device.retired.contains(&sid)))
}

/// Each message, less the `ignored` bytes of the joined TLVs. The MAC software has no secret to tell them by.
fn without(pieces: Vec<Piece>, ignored: &[Range<usize>]) -> impl Iterator<Item = Vec<u8>> {
    let (mut offset, mut ignored) = (0, ignored.iter().peekable());
    pieces.into_iter().filter_map(move |piece| {
        let body = Management::parse(&piece.message)?.body;
        let mut kept = body[..body.len() - piece.tlvs_len].to_vec();
        for &byte in piece.tlvs() {
            ignored.next_if(|range| range.end <= offset);
            kept.extend(ignored.peek().is_none_or(|range| offset < range.start).then_some(byte));
            offset += 1;
        }
        Some(with_body(&piece.message, &kept))
    })
}

/// Lists the refusal, unless that would displace a modem that has got further.
fn refuse(parts: &mut Parts, services: &mut Services, mac: MacAddr, sid: Sid, refused: Refused) {
    let reason = refused.reason.clone();
    services.warn(format_args!("refused the registration of {mac} on SID {sid}: {reason}"));
    services.report(refused.topic.about(mac, parts.if_index, format_args!("registration refused: {reason}")));
    let displaces = parts.roster.modem(mac).is_some_and(|modem| {
        let has_only_ranged = modem.device.stage == Stage::Ranged && modem.device.sid() == sid;
        let is_announced_elsewhere =
            modem.device.ranging.is_some() && !modem.device.could_have_sent(Some(sid));
        modem.in_service && !has_only_ranged || is_announced_elsewhere || parts.privacy.protects(modem)
    });
    if !displaces && parts.check_sid(mac, sid).is_ok() {
        // How it ranged and what address it has must count against its next try too.
        let mut device = match holder_on(parts, mac, sid) {
            Some(earlier) => earlier.successor(services),
            None => parts.device(services, mac, vec![sid], Stage::Ranged, Settings::default()),
        };
        (device.stage, device.settings, device.file) = (Stage::Refused(refused), Settings::default(), None);
        parts.install(services, device);
    }
    let is_announced = claim_on(parts, mac, sid).is_some_and(|claim| claim.is_announced);
    if is_announced || holder_on(parts, mac, sid).is_some() {
        parts.roster.note_refusal(mac, Some(reason));
    }
}
