//! Adds the digest to the MAC software's DSx, DCC and DBC messages, and checks it on the modems'.

use sheath_dataplane::{Direction, DropReason, Inbound};
use sheath_wire::management::{DBC_REQ, DSA_REQ, DSC_REQ, DSD_REQ, Management, with_body};
use sheath_wire::registration::REJECT_AUTHENTICATION;
use sheath_wire::signed::{self, DbcRequest};
use sheath_wire::{MacAddr, Sid};

use super::device::Device;
use super::parts::Parts;
use super::reassembly::{MAX_PARTS, Reassembly};
use crate::services::Services;

pub(super) struct Signer {
    /// One digest covers all the fragments of a DBC-REQ, so they wait for the last. Each has its transaction.
    pub(super) fragments: Reassembly<MacAddr, (u16, Vec<u8>)>,
}

impl Signer {
    pub(super) fn new() -> Self {
        Self { fragments: Reassembly::new() }
    }

    /// Takes a message from the MAC software. A modem without privacy gets it unchanged.
    pub(super) fn send_down(&mut self, parts: &mut Parts, services: &mut Services, message: &[u8]) {
        let Some(management) = Management::parse(message) else { return };
        let device = parts.roster.modem(management.destination).map(|modem| &modem.device);
        let sid = device.map(Device::sid);
        let bodies = match device {
            None => Err(DropReason::CannotSign),
            Some(device) if !device.settings.privacy => Ok(vec![management.body.to_vec()]),
            Some(_) => self.sign(parts, services, &management),
        };
        match bodies {
            Ok(bodies) => bodies.iter().for_each(|body| parts.link.send_whole(&with_body(message, body))),
            Err(reason) => parts.link.report_drop(services, Direction::Downstream, sid, message, reason),
        }
    }

    /// The bodies to send, which are none while a DBC-REQ lacks fragments.
    fn sign(
        &mut self,
        parts: &Parts,
        services: &mut Services,
        message: &Management<'_>,
    ) -> Result<Vec<Vec<u8>>, DropReason> {
        let (Management { destination, message_type, body, .. }, now) = (*message, services.now.millis);
        let (sequence, key) = parts.privacy.signing_key(destination, now).ok_or(DropReason::CannotSign)?;
        let bodies = if message_type == DBC_REQ {
            let fragment = DbcRequest::parse(body).filter(|fragment| fragment.part.count <= MAX_PARTS);
            let DbcRequest { transaction, part, .. } = fragment.ok_or(DropReason::BadManagement)?;
            let whole = self.fragments.add(
                now,
                destination,
                part,
                |other| other.0 == transaction,
                (transaction, body.into()),
            );
            let Some(whole) = whole else { return Ok(Vec::new()) };
            signed::sign_dbc(&whole.into_iter().map(|(_, body)| body).collect::<Vec<_>>(), sequence, key)
        } else {
            signed::sign(message_type, body, sequence, key).map(|body| vec![body])
        };
        bodies.map_err(|cause| {
            services.warn(format_args!(
                "cannot sign the MAC software's message of type {message_type} for {destination}: {cause}"
            ));
            DropReason::BadManagement
        })
    }
}

/// Passes a modem's message to the MAC software, if it is the modem's own.
pub(super) fn send_up(
    parts: &mut Parts,
    services: &mut Services,
    inbound: &Inbound,
    message: &Management<'_>,
) {
    let device = parts.roster.modem(message.source).map(|modem| &modem.device);
    let owner = device.filter(|device| device.could_have_sent(inbound.sid));
    let (sid, verdict) = (owner.map(Device::sid), verify(parts, services, owner, inbound.sid, message));
    let Err(reason) = verdict else { return parts.link.relay(inbound.message.to_vec()) };
    parts.link.report_drop(services, Direction::Upstream, sid, &inbound.message, reason);
    // Anyone can use a contention grant, and must not be able to end the modem's transactions.
    if reason == DropReason::BadDigest && inbound.sid.is_some() {
        refuse(parts, services, message);
    }
}

fn verify(
    parts: &Parts,
    services: &mut Services,
    owner: Option<&Device>,
    grant: Option<Sid>,
    message: &Management<'_>,
) -> Result<(), DropReason> {
    let Management { source, message_type, body, .. } = *message;
    let is_taken = grant.is_some_and(|sid| parts.roster.user_of(sid).is_some());
    let device = owner.ok_or(if is_taken { DropReason::WrongSid } else { DropReason::UnknownSid })?;
    if !device.settings.privacy {
        return Ok(());
    }
    let fault = match signed::digest(message_type, body) {
        Err(cause) => cause.to_string(),
        Ok(digest) => match parts.privacy.checking_key(source, digest.sequence, services.now.millis) {
            None => "TLV 31 names no live authorization key".into(),
            Some(key) if digest.verifies(key) => return Ok(()),
            Some(_) => "the digest in TLV 27 is wrong".into(),
        },
    };
    services.warn(format_args!("dropped a message of type {message_type} from {source}: {fault}"));
    Err(DropReason::BadDigest)
}

/// Answers a request with an authentication failure (MULPI C.4). Other messages have no answer.
fn refuse(parts: &mut Parts, services: &Services, request: &Management<'_>) {
    let (response, Some(&[high, low])) = (request.message_type + 1, request.body.first_chunk()) else {
        return;
    };
    let body = match request.message_type {
        DSD_REQ => Some(vec![high, low, REJECT_AUTHENTICATION, 0]),
        DSA_REQ | DSC_REQ => {
            parts.privacy.signing_key(request.source, services.now.millis).and_then(|(sequence, key)| {
                signed::sign(response, &[high, low, REJECT_AUTHENTICATION], sequence, key).ok()
            })
        }
        _ => None,
    };
    body.inspect(|body| parts.link.send(request.source, response, body));
}
