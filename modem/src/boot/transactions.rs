//! A modem's side of DSx, DCC and DBC transactions.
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

use super::channels::learn_channels;
use super::record::BootRecord;
use super::response::{Flows, Fragments};
use crate::bonding::Receiver;
use crate::machines::{Authorization, Context};
use crate::{Millis, Misbehaviour};

const DIGEST: u8 = 27;
const KEY_SEQUENCE: u8 = 31;
const UPSTREAM_PAD: u8 = 0x5c;
const DOWNSTREAM_PAD: u8 = 0x3a;
const DEPART: u8 = 180;
const ARRIVE: u8 = 181;
/// T7 and T8.
const RESPONSE_WAIT: Millis = 1000;
const ACK_WAIT: Millis = 300;
const RETRIES: u8 = 3;
/// An upstream flow with reference 1, admitted and active.
const NEW_FLOW: [u8; 9] = [24, 7, 1, 2, 0, 1, 6, 1, 6];

#[derive(Default)]
pub(crate) struct Transactions {
    pub(crate) flows: Flows,
    fragments: Fragments,
    /// At most one of each type.
    unanswered: Vec<Sent>,
    last_transaction: u16,
}

/// A message that is repeated until the next type answers it.
struct Sent {
    message_type: u8,
    /// It starts with the transaction, and has no digest.
    body: Vec<u8>,
    due: Millis,
    retries: u8,
}

impl Transactions {
    pub(crate) fn deadline(&self) -> Option<Millis> {
        self.unanswered.iter().map(|sent| sent.due).min()
    }

    pub(crate) fn handle_timeout(&mut self, auth: &Authorization, context: &mut Context<'_>) {
        let overdue: Vec<Sent> = self.unanswered.extract_if(.., |sent| sent.due <= context.now).collect();
        for sent in overdue.into_iter().filter(|sent| sent.retries < RETRIES) {
            self.ask(sent.message_type, sent.body, sent.retries + 1, auth, context);
        }
    }

    pub(crate) fn request_flow(&mut self, auth: &Authorization, context: &mut Context<'_>) {
        // The lower half of the IDs is the modem's.
        self.last_transaction = (self.last_transaction + 1) % 0x8000;
        self.ask(DSA_REQ, [&self.last_transaction.to_be_bytes()[..], &NEW_FLOW].concat(), 0, auth, context);
    }

    /// Returns `None` for a message that needs no answer.
    pub(crate) fn handle(
        &mut self,
        (message_type, body): (u8, &[u8]),
        auth: &Authorization,
        context: &mut Context<'_>,
        record: &mut BootRecord,
        receiver: &mut Receiver,
    ) -> Option<()> {
        let fixed_len = match message_type {
            DSA_REQ | DSC_REQ | DCC_REQ | DCC_ACK | DBC_ACK => 2,
            DSA_RSP | DSA_ACK | DSC_ACK => 3,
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
                let response = is_authentic.then(|| self.settle(message_type, fixed))??;
                record.transactions += u64::from(response.body[2] != REJECT_AUTHENTICATION);
                return None;
            }
            DSA_RSP => {
                if is_authentic && self.settle(message_type, fixed).is_some() && fixed[2] == OKAY {
                    self.flows.learn(&tlv::parse(tlvs).ok()?);
                    record.transactions += 1;
                }
                return is_authentic.then(|| send(DSA_ACK, &[high, low, OKAY], auth, context))?;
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
            DBC_REQ if is_authentic => {
                let tlvs = tlv::parse(tlvs).ok()?;
                self.flows.learn(&tlvs);
                learn_channels(receiver, &tlvs);
            }
            // It stays on its channels, so it arrives as soon as it has left.
            DCC_REQ if is_authentic => {
                send(DCC_RSP, &[high, low, DEPART], auth, context);
                code = ARRIVE;
            }
            _ => {}
        }
        self.ask(message_type + 1, vec![high, low, code], 0, auth, context);
        Some(())
    }

    fn ask(
        &mut self,
        message_type: u8,
        body: Vec<u8>,
        retries: u8,
        auth: &Authorization,
        context: &mut Context<'_>,
    ) {
        send(message_type, &body, auth, context);
        let due = context.now + if message_type == DSA_REQ { RESPONSE_WAIT } else { ACK_WAIT };
        self.unanswered.retain(|sent| sent.message_type != message_type);
        self.unanswered.push(Sent { message_type, body, due, retries });
    }

    /// The message that an answer with these fixed fields is for.
    fn settle(&mut self, answer: u8, fixed: &[u8]) -> Option<Sent> {
        let is_answered = |sent: &mut Sent| sent.message_type + 1 == answer && sent.body[..2] == fixed[..2];
        self.unanswered.extract_if(.., is_answered).next()
    }
}

/// A modem with privacy and no AK cannot answer.
fn send(message_type: u8, body: &[u8], auth: &Authorization, context: &mut Context<'_>) -> Option<()> {
    let mut body = body.to_vec();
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
