//! A modem that a test drives one message at a time.

use openssl::rsa::Padding;
use sheath_control::{NewModem, Placement};
use sheath_dataplane::DropReason;
use sheath_modem::cipher::PacketCipher;
use sheath_modem::pki::Identity;
use sheath_wire::bpkm::*;
use sheath_wire::checksum::{crc, strip_crc};
use sheath_wire::mac::{self, Element, Header, Kind, Privacy};
use sheath_wire::management::{BPKM_REQ, BPKM_RSP, Management};
use sheath_wire::registration::{Request, Response};
use sheath_wire::settings::Settings;
use sheath_wire::{KeySeq, Sid, Suite, TrafficKey, tlv};

use crate::harness::*;

pub(crate) struct Peer {
    pub(crate) identity: Identity,
    pub(crate) sid: Sid,
    /// The primary SAID of its last Auth Reply.
    pub(crate) said: Option<u16>,
    pub(crate) identifier: u8,
    /// Every AK that it has been sent, the newest last.
    pub(crate) keys: Vec<(KeySeq, AuthKey)>,
}

impl Peer {
    pub(crate) fn new(identity: Identity, sid: Sid) -> Self {
        Self { identity, sid, said: None, identifier: 0, keys: Vec::new() }
    }

    pub(crate) fn registered(lab: &mut Lab, identity: Identity, sid: Sid) -> Self {
        let peer = Self::new(identity, sid);
        assert_eq!(peer.register(lab, &Settings::default(), SECRET), 0);
        peer
    }

    pub(crate) fn authorized(lab: &mut Lab, number: usize) -> Self {
        let mut peer = Self::registered(lab, identity(number), sid(number + 1));
        peer.authorize(lab).unwrap();
        peer
    }

    /// What MAC software says once it has ranged.
    pub(crate) fn ranged(&self) -> Placement {
        NewModem { mac: self.identity.mac, sids: vec![self.sid], settings: None }.into()
    }

    pub(crate) fn send_clear(&self, lab: &mut Lab, frame: &[u8]) -> Result<(), DropReason> {
        let sent = mac::frame(Kind::Packet, None, &[frame, &crc(frame)].concat());
        lab.up_with(frame, |lab| lab.plant.send_burst(self.sid, &sent))
    }

    /// Under the newer of a reply's TEKs.
    pub(crate) fn send(&self, lab: &mut Lab, reply: &KeyReply, frame: &[u8]) -> Result<(), DropReason> {
        let sent = self.encrypt(reply, 1, reply.teks[1].sequence, frame);
        lab.up_with(frame, |lab| lab.plant.send_burst(self.sid, &sent))
    }

    /// Sends a management message, and returns the type and body of each answer.
    pub(crate) fn exchange(&self, lab: &mut Lab, message_type: u8, body: &[u8]) -> Vec<(u8, Vec<u8>)> {
        self.burst(
            lab,
            &Management { destination: CMTS, source: self.identity.mac, message_type, body }.to_frame(),
        )
    }

    pub(crate) fn burst(&self, lab: &mut Lab, payload: &[u8]) -> Vec<(u8, Vec<u8>)> {
        lab.on_cable.clear();
        lab.plant.send_burst(self.sid, payload);
        lab.settle();
        self.answers(lab)
    }

    pub(crate) fn answers(&self, lab: &Lab) -> Vec<(u8, Vec<u8>)> {
        let pdus = lab.on_cable.iter().filter_map(|frame| strip_crc(Header::parse(frame).ok()?.body(frame)?));
        let messages =
            pdus.filter_map(Management::parse).filter(|message| message.destination == self.identity.mac);
        messages.map(|message| (message.message_type, message.body.to_vec())).collect()
    }

    /// Returns the response code.
    pub(crate) fn register(&self, lab: &mut Lab, settings: &Settings, secret: &[u8]) -> u8 {
        self.register_tlvs(lab, settings.to_tlvs(), secret)
    }

    pub(crate) fn register_tlvs(&self, lab: &mut Lab, mut tlvs: Vec<u8>, secret: &[u8]) -> u8 {
        tlv::sign(&mut tlvs, secret);
        self.register_signed(lab, &tlvs)
    }

    pub(crate) fn register_signed(&self, lab: &mut Lab, tlvs: &[u8]) -> u8 {
        let (message_type, body) = Request { sid: self.sid.get(), part: None, tlvs }.emit();
        let [(message_type, body)] = &self.exchange(lab, message_type, &body)[..] else {
            panic!("expected one answer")
        };
        Response::parse(*message_type, body).unwrap().code
    }

    /// Sends a new request. A signed answer must verify under the AK that it names.
    pub(crate) fn ask(&mut self, lab: &mut Lab, body: Body, key: Option<&HmacKey>) -> Option<Body> {
        self.identifier = self.identifier.wrapping_add(1);
        let answers = self.exchange(lab, BPKM_REQ, &Message { identifier: self.identifier, body }.emit(key));
        assert!(answers.len() <= 1);
        answers.first().map(|answer| self.read(answer, self.identifier))
    }

    pub(crate) fn read(&self, (message_type, bytes): &(u8, Vec<u8>), identifier: u8) -> Body {
        let (message, signature) = Message::parse(bytes).unwrap();
        assert_eq!((*message_type, message.identifier), (BPKM_RSP, identifier));
        if let Body::KeyReply(KeyReply { auth_sequence, .. })
        | Body::KeyReject { auth_sequence, .. }
        | Body::TekInvalid { auth_sequence, .. } = message.body
        {
            assert!(signature.verifies(self.key(auth_sequence).downstream()));
        }
        message.body
    }

    pub(crate) fn key(&self, sequence: KeySeq) -> &AuthKey {
        &self.keys.iter().rfind(|key| key.0 == sequence).unwrap().1
    }

    pub(crate) fn request(&self) -> AuthRequest {
        let credentials = Credentials {
            certificate: self.identity.certificate.clone(),
            suites: vec![Suite::Des56.to_wire()],
        };
        AuthRequest {
            identification: self.identity.identification(),
            credentials: Some(credentials),
            saids: vec![self.sid.get()],
        }
    }

    pub(crate) fn announce(&mut self, lab: &mut Lab, ca: &[u8]) {
        assert_eq!(self.ask(lab, Body::AuthInfo { ca_certificate: ca.to_vec() }, None), None);
    }

    pub(crate) fn authorize(&mut self, lab: &mut Lab) -> Result<AuthReply, Fault> {
        self.authorize_with(lab, self.request())
    }

    pub(crate) fn authorize_with(&mut self, lab: &mut Lab, request: AuthRequest) -> Result<AuthReply, Fault> {
        self.announce(lab, &self.identity.ca_certificate.clone());
        match self.ask(lab, Body::AuthRequest(request), None) {
            Some(Body::AuthReply(reply)) => {
                let mut secret = vec![0; self.identity.key.size() as usize];
                let len = self
                    .identity
                    .key
                    .private_decrypt(&reply.encrypted_key, &mut secret, Padding::PKCS1_OAEP)
                    .unwrap();
                self.keys.push((reply.sequence, AuthKey::new(Version::BpiPlus, &secret[..len]).unwrap()));
                self.said = reply.associations.first().map(|primary| primary.said.get());
                Ok(reply)
            }
            Some(Body::AuthReject(fault)) => Err(fault),
            other => panic!("{other:?}"),
        }
    }

    pub(crate) fn ask_key(
        &mut self,
        lab: &mut Lab,
        said: u16,
        auth_sequence: KeySeq,
        key: &AuthKey,
    ) -> Option<Body> {
        self.ask(
            lab,
            Body::KeyRequest { identification: self.identity.identification(), auth_sequence, said },
            Some(key.upstream()),
        )
    }

    /// Asks for an SA's keys under the newest AK.
    pub(crate) fn ask_for(&mut self, lab: &mut Lab, said: u16) -> Body {
        let (sequence, key) = self.keys.last().unwrap().clone();
        self.ask_key(lab, said, sequence, &key).unwrap()
    }

    pub(crate) fn ask_map(&mut self, lab: &mut Lab, group: &str) -> Option<Body> {
        let identification = self.identity.identification();
        self.ask(lab, Body::MapRequest { identification, group: group.parse().unwrap() }, None)
    }

    pub(crate) fn fetch(&mut self, lab: &mut Lab) -> KeyReply {
        match self.ask_for(lab, self.said.unwrap_or(self.sid.get())) {
            Body::KeyReply(reply) => reply,
            other => panic!("{other:?}"),
        }
    }

    /// A DES data frame under one of a reply's TEKs, labelled with `sequence`.
    pub(crate) fn encrypt(&self, reply: &KeyReply, which: usize, sequence: KeySeq, frame: &[u8]) -> Vec<u8> {
        let tek = &reply.teks[which];
        let key =
            TrafficKey::new(Suite::Des56, &self.key(reply.auth_sequence).unwrap_tek(&tek.wrapped), &tek.iv)
                .unwrap();
        let mut pdu = [frame, &crc(frame)].concat();
        PacketCipher::new(&key).encrypt(&mut pdu[12..]);
        mac::frame(
            Kind::Packet,
            Some(Privacy { element: Element::Up, key: Some(sequence), id: self.sid.get() }),
            &pdu,
        )
    }
}

/// The BPKM code and error code of a refusal.
pub(crate) fn refusal(body: Option<Body>) -> (u8, u8) {
    let body = body.expect("an answer");
    match &body {
        Body::AuthReject(fault)
        | Body::AuthInvalid(fault)
        | Body::KeyReject { fault, .. }
        | Body::TekInvalid { fault, .. }
        | Body::MapReject { fault, .. } => (body.code(), fault.code.0),
        other => panic!("{other:?} is not a refusal"),
    }
}

pub(crate) const AUTH_REJECT: u8 = 6;
pub(crate) const KEY_REJECT: u8 = 9;
pub(crate) const AUTH_INVALID: u8 = 10;
pub(crate) const TEK_INVALID: u8 = 11;
pub(crate) const MAP_REJECT: u8 = 15;
