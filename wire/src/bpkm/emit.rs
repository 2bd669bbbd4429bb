//! From a BPKM message to bytes.

use super::attribute::{self as attr, Writer};
use super::keys::DIGEST_LEN;
use super::*;

impl Message {
    /// The message from its Code byte on. With a key, it ends in an HMAC-Digest.
    pub fn emit(&self, key: Option<&HmacKey>) -> Vec<u8> {
        let mut out = Writer(vec![self.body.code(), self.identifier, 0, 0]);
        body(&mut out, &self.body);
        let len = out.0.len() - 4 + key.map_or(0, |_| attr::HEADER_LEN + DIGEST_LEN);
        out.0[2..4].copy_from_slice(&(len as u16).to_be_bytes());
        if let Some(key) = key {
            let digest = key.digest(&out.0);
            out.put(attr::HMAC_DIGEST, &digest);
        }
        out.0
    }
}

fn body(out: &mut Writer, body: &Body) {
    match body {
        Body::AuthRequest(request) => auth_request(out, request),
        Body::AuthReply(reply) => {
            out.put(attr::AUTH_KEY, &reply.encrypted_key);
            out.put(attr::KEY_LIFETIME, &reply.lifetime.to_be_bytes());
            out.put(attr::KEY_SEQUENCE, &[reply.sequence.get()]);
            reply.associations.iter().for_each(|association| descriptor(out, association));
            reply.sids.iter().for_each(|sid| out.put(attr::SAID, &sid.get().to_be_bytes()));
        }
        Body::AuthReject(reason) | Body::AuthInvalid(reason) => fault(out, reason),
        Body::KeyRequest { identification: modem, auth_sequence, said } => {
            identification(out, modem);
            key_and_said(out, *auth_sequence, *said);
        }
        Body::KeyReply(reply) => key_reply(out, reply),
        Body::KeyReject { auth_sequence, said, fault: reason }
        | Body::TekInvalid { auth_sequence, said, fault: reason } => {
            key_and_said(out, *auth_sequence, *said);
            fault(out, reason);
        }
        Body::AuthInfo { ca_certificate } => out.put(attr::CA_CERTIFICATE, ca_certificate),
        Body::MapRequest { identification: modem, group } => {
            identification(out, modem);
            query(out, *group);
        }
        Body::MapReply { group, association } => {
            query(out, *group);
            descriptor(out, association);
        }
        Body::MapReject { group, fault: reason } => {
            query(out, *group);
            fault(out, reason);
        }
    }
}

fn auth_request(out: &mut Writer, request: &AuthRequest) {
    identification(out, &request.identification);
    if let Some(Credentials { certificate, suites }) = &request.credentials {
        out.put(attr::CM_CERTIFICATE, certificate);
        out.compound(attr::SECURITY_CAPABILITIES, |out| {
            let list: Vec<u8> = suites.iter().flat_map(|suite| suite.to_be_bytes()).collect();
            out.put(attr::SUITE_LIST, &list);
            out.put(attr::BPI_VERSION, &[1]);
        });
    }
    request.saids.iter().for_each(|said| out.put(attr::SAID, &said.to_be_bytes()));
}

fn key_reply(out: &mut Writer, reply: &KeyReply) {
    key_and_said(out, reply.auth_sequence, reply.said);
    if let Some(multicast) = reply.multicast {
        out.put(attr::SA_FLAG, &[multicast.into()]);
    }
    for tek in &reply.teks {
        out.compound(attr::TEK_PARAMETERS, |out| {
            out.put(attr::TEK, &tek.wrapped);
            out.put(attr::KEY_LIFETIME, &tek.lifetime.to_be_bytes());
            out.put(attr::KEY_SEQUENCE, &[tek.sequence.get()]);
            out.put(attr::CBC_IV, &tek.iv);
        });
    }
}

fn key_and_said(out: &mut Writer, auth_sequence: KeySeq, said: u16) {
    out.put(attr::KEY_SEQUENCE, &[auth_sequence.get()]);
    out.put(attr::SAID, &said.to_be_bytes());
}

fn identification(out: &mut Writer, modem: &Identification) {
    out.compound(attr::CM_IDENTIFICATION, |out| {
        out.put(attr::SERIAL_NUMBER, &modem.serial_number);
        out.put(attr::MANUFACTURER_ID, &modem.manufacturer);
        out.put(attr::MAC_ADDRESS, &modem.mac.0);
        out.put(attr::RSA_PUBLIC_KEY, &modem.public_key);
    });
}

fn descriptor(out: &mut Writer, association: &SaDescriptor) {
    out.compound(attr::SA_DESCRIPTOR, |out| {
        out.put(attr::SAID, &association.said.get().to_be_bytes());
        out.put(attr::SA_TYPE, &[association.kind as u8]);
        out.put(attr::SUITE, &association.suite.to_be_bytes());
    });
}

fn query(out: &mut Writer, group: IpAddr) {
    out.compound(attr::SA_QUERY, |out| {
        out.put(attr::SA_QUERY_TYPE, &[QUERY_MULTICAST]);
        match group {
            IpAddr::V4(group) => out.put(attr::IP_ADDRESS, &group.octets()),
            IpAddr::V6(group) => out.put(attr::IP_ADDRESS, &group.octets()),
        }
    });
}

fn fault(out: &mut Writer, fault: &Fault) {
    out.put(attr::ERROR_CODE, &[fault.code.0]);
    let text = fault.text.as_bytes();
    if !text.is_empty() {
        out.put(attr::DISPLAY_STRING, &text[..text.len().min(MAX_DISPLAY_LEN)]);
    }
}
