//! A modem's side of the DSx, DCC and DBC transactions that the CMTS starts.
//!
//! It derives the HMAC keys and makes the digests itself, with OpenSSL, so that it checks Sheath's (SEC 10.3).

use openssl::hash::MessageDigest;
use openssl::pkey::PKey;
use openssl::sha::sha1;
use openssl::sign::Signer;
use sheath_wire::bpkm::AuthKey;
use sheath_wire::management::*;
use sheath_wire::registration::{OKAY, Part, REJECT_AUTHENTICATION};
use sheath_wire::{KeySeq, tlv};

use super::record::BootRecord;
use super::response::{Flows, Fragments};
use crate::machines::{Authorization, Context};
use crate::{Millis, Misbehaviour};

const DIGEST: u8 = 27;
const KEY_SEQUENCE: u8 = 31;
const UPSTREAM_PAD: u8 = 0x5c;
const DOWNSTREAM_PAD: u8 = 0x3a;
const DEPART: u8 = 180;
const ARRIVE: u8 = 181;
/// T8, and how often a response is sent again.
const ACK_WAIT: Millis = 300;
const RETRIES: u8 = 3;

#[derive(Default)]
pub(crate) struct Transactions {
    pub(crate) flows: Flows,
    fragments: Fragments,
    /// The oldest first, and at most one of each type.
    responses: Vec<Response>,
}

/// A response that waits for its acknowledgement.
struct Response {
    message_type: u8,
    fixed: [u8; 3],
    due: Millis,
    retries: u8,
}

impl Transactions {
    pub(crate) fn deadline(&self) -> Option<Millis> {
        self.responses.iter().map(|response| response.due).min()
    }

    pub(crate) fn handle_timeout(&mut self, auth: &Authorization, context: &mut Context<'_>) {
        let now = context.now;
        self.responses.retain(|response| response.due > now || response.retries < RETRIES);
        for response in self.responses.iter_mut().filter(|response| response.due <= now) {
            (response.due, response.retries) = (now + ACK_WAIT, response.retries + 1);
            send(response.message_type, &response.fixed, auth, context);
        }
    }

    /// Returns `None` for a message that needs no answer.
    pub(crate) fn handle(
        &mut self,
        (message_type, body): (u8, &[u8]),
        auth: &Authorization,
        context: &mut Context<'_>,
        record: &mut BootRecord,
    ) -> Option<()> {
        let fixed_len = match message_type {
            DSA_REQ | DSC_REQ | DCC_REQ | DCC_ACK | DBC_ACK => 2,
            DSA_ACK | DSC_ACK => 3,
            DBC_REQ => 4,
            DSD_REQ => 8,
            _ => return None,
        };
        let (fixed, tlvs) = body.split_at_checked(fixed_len)?;
        let (high, low, whole) = (fixed[0], fixed[1], &mut Vec::new());
        let (signed, tlvs) = if message_type == DBC_REQ {
            let part = Part { count: fixed[2], number: fixed[3] };
            *whole = self.fragments.add(u16::from_be_bytes([high, low]), part, tlvs)?;
            (&whole[..], &whole[..])
        } else {
            (body, tlvs)
        };
        let is_authentic = !context.config.privacy || verify(signed, tlvs, auth).is_some();
        record.bad_digests += u64::from(!is_authentic);
        let mut code = if is_authentic { OKAY } else { REJECT_AUTHENTICATION };
        match message_type {
            DSA_ACK | DSC_ACK | DCC_ACK | DBC_ACK => {
                let is_answered = |response: &Response| {
                    is_authentic
                        && response.message_type + 1 == message_type
                        && response.fixed[..2] == fixed[..2]
                };
                let response = self.responses.remove(self.responses.iter().position(is_answered)?);
                record.transactions += u64::from(response.fixed[2] != REJECT_AUTHENTICATION);
                return None;
            }
            DSD_REQ => {
                if is_authentic {
                    self.flows.delete(u32::from_be_bytes(*fixed.last_chunk()?));
                    record.transactions += 1;
                }
                context.outbox.messages.push_back((DSD_RSP, vec![high, low, code, 0]));
                return Some(());
            }
            DSA_REQ | DSC_REQ if is_authentic => self.flows.learn(&tlv::parse(tlvs).ok()?),
            // The plant has one channel, so it arrives as soon as it has left.
            DCC_REQ if is_authentic => {
                send(DCC_RSP, &[high, low, DEPART], auth, context);
                code = ARRIVE;
            }
            _ => {}
        }
        let (message_type, fixed) = (message_type + 1, [high, low, code]);
        send(message_type, &fixed, auth, context);
        self.responses.retain(|response| response.message_type != message_type);
        self.responses.push(Response { message_type, fixed, due: context.now + ACK_WAIT, retries: 0 });
        Some(())
    }
}

/// A modem with privacy and no AK cannot answer.
fn send(message_type: u8, fixed: &[u8], auth: &Authorization, context: &mut Context<'_>) -> Option<()> {
    let mut body = fixed.to_vec();
    if context.config.privacy {
        let (sequence, key) = auth.newest_key()?;
        let is_honest = context.config.misbehaviour != Some(Misbehaviour::BadHmac);
        tlv::put(&mut body, KEY_SEQUENCE, &[sequence.get()]);
        let digest = digest(key, if is_honest { UPSTREAM_PAD } else { DOWNSTREAM_PAD }, &body)?;
        tlv::put(&mut body, DIGEST, &digest);
    }
    context.outbox.messages.push_back((message_type, body));
    Some(())
}

/// `signed` ends with `tlvs`, whose last must be the digest of all before it.
fn verify(signed: &[u8], tlvs: &[u8], auth: &Authorization) -> Option<()> {
    let sequence = tlv::parse(tlvs).ok()?.iter().find(|tlv| tlv.kind == KEY_SEQUENCE)?.value;
    let (&[sequence @ 0..16], (covered, [DIGEST, 20, given @ ..])) =
        (sequence, signed.split_last_chunk::<22>()?)
    else {
        return None;
    };
    (digest(auth.key(KeySeq::wrapping(sequence))?, DOWNSTREAM_PAD, covered)? == given).then_some(())
}

fn digest(key: &AuthKey, pad: u8, covered: &[u8]) -> Option<Vec<u8>> {
    let key = PKey::hmac(&sha1(&[&[pad; 64], key.secret()].concat())).ok()?;
    Signer::new(MessageDigest::sha1(), &key).ok()?.sign_oneshot_to_vec(covered).ok()
}
