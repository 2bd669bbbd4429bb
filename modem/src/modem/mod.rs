//! One modem: registration, and the routing of messages and events between its state machines.

mod booting;

use std::collections::BTreeMap;
use std::net::IpAddr;

use sheath_wire::bpkm::{Body, ErrorCode, Message, SaType, Signature, Version};
use sheath_wire::checksum::strip_crc;
use sheath_wire::mac::CLEAR_PREFIX;
use sheath_wire::management::{BPKM_RSP, REG_ACK};
use sheath_wire::ranging::CHANNEL;
use sheath_wire::registration::{OKAY, Part, Request, Response};
use sheath_wire::{KeySeq, MacAddr, Said, Sid, Suite, tlv};

use crate::bonding::Receiver;
use crate::cipher::PacketCipher;
use crate::machines::*;
use crate::{Config, Framing, Generation, Millis, Misbehaviour, SECOND};

const REGISTRATION_WAIT: Millis = 3 * SECOND;
const REGISTRATION_REJECT_WAIT: Millis = 60 * SECOND;
/// The most bytes of TLVs in one part of a REG-REQ-MP.
const PART_LEN: usize = 1000;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
enum Registration {
    /// Not started, or waiting for early authentication.
    #[default]
    Idle,
    /// Sends a request at this time.
    Due(Millis),
    Done,
}

/// A simulated modem. Feed it messages and timeouts, and take what it wants to send.
pub struct Modem {
    config: Config,
    outbox: Outbox,
    registration: Registration,
    /// `None` if it starts with its SID and its file in hand.
    boot: Option<Box<booting::Boot>>,
    /// The downstream and the upstream channel that it ranges on.
    home: (u8, u8),
    pub(crate) receiver: Receiver,
    /// The channels of each upstream flow that has its own, with its SID on each.
    pub(crate) lanes: Vec<Vec<(u8, Sid)>>,
    pub(crate) auth: Authorization,
    pub(crate) teks: BTreeMap<Said, TekMachine>,
    pub(crate) maps: BTreeMap<IpAddr, MapMachine>,
}

impl Modem {
    /// The modem has ranged, and does nothing until [`Self::restart`].
    pub fn new(config: Config) -> Self {
        let (outbox, auth) = (Outbox::default(), Authorization::default());
        Self {
            config,
            outbox,
            registration: Registration::Idle,
            boot: None,
            home: (CHANNEL, CHANNEL),
            receiver: Receiver::default(),
            lanes: Vec::new(),
            auth,
            teks: BTreeMap::new(),
            maps: BTreeMap::new(),
        }
    }

    pub fn config(&self) -> &Config {
        &self.config
    }

    pub fn mac(&self) -> MacAddr {
        self.config.identity.mac
    }

    pub fn sid(&self) -> Sid {
        self.config.sids[0]
    }

    /// Its primary SAID. That is its primary SID, unless it boots as DOCSIS 3.0 or later and an Auth Reply names another.
    pub fn said(&self) -> Said {
        self.auth.primary.unwrap_or(self.sid().into())
    }

    /// The downstream channels that it hears, the primary one first.
    pub fn channels(&self) -> &[u8] {
        self.receiver.channels()
    }

    /// The upstream channels of the flow that `sid` names, with its SID on each.
    pub fn lanes(&self, sid: Sid) -> Vec<(u8, Sid)> {
        let own = self.lanes.iter().find(|lanes| lanes.first().is_some_and(|first| first.1 == sid));
        own.filter(|_| self.framing() == Framing::Segments)
            .cloned()
            .unwrap_or_else(|| vec![(self.home.1, sid)])
    }

    pub fn is_registered(&self) -> bool {
        self.registration == Registration::Done
    }

    /// Whether it can carry its hosts' traffic.
    pub fn is_online(&self) -> bool {
        self.is_registered() && (!self.config.privacy || self.upstream_key(self.sid()).is_some())
    }

    pub fn auth_state(&self) -> AuthState {
        self.auth.state
    }

    pub fn auth_counters(&self) -> &AuthCounters {
        &self.auth.counters
    }

    pub fn tek_state(&self, said: Said) -> TekState {
        self.teks.get(&said).map_or(TekState::Start, |tek| tek.state)
    }

    pub fn tek_counters(&self, said: Said) -> Option<&TekCounters> {
        self.teks.get(&said).map(|tek| &tek.counters)
    }

    /// The sequence numbers of the TEKs held for an SA, the older first.
    pub fn tek_sequences(&self, said: Said) -> Vec<KeySeq> {
        self.teks.get(&said).iter().flat_map(|tek| &tek.keys).map(|key| key.0).collect()
    }

    pub fn map_state(&self, group: IpAddr) -> MapState {
        self.maps.get(&group).map_or(MapState::Start, |map| map.state)
    }

    /// Powers on, or starts over with nothing remembered.
    pub fn restart(&mut self, now: Millis) {
        match self.boot {
            Some(_) => _ = self.power_on(now),
            None => self.start(now, self.config.early_authentication && self.config.privacy),
        }
    }

    /// Asks for a new AK now.
    pub fn reauthorize(&mut self, now: Millis) {
        self.tell_auth(now, AuthEvent::Reauthorize);
    }

    /// A host joined a group. BPI 1.0 has no SA mapping.
    pub fn join(&mut self, now: Millis, group: IpAddr) {
        if self.config.version == Version::BpiPlus && self.auth.newest_key().is_some() {
            let index = self.maps.len() as u32 + 1;
            self.maps.entry(group).or_insert_with(|| MapMachine::new(index));
            self.tell_map(now, group, MapEvent::Map);
        }
    }

    /// The last host left a group.
    pub fn leave(&mut self, now: Millis, group: IpAddr) {
        let was = self.map_state(group);
        self.tell_map(now, group, MapEvent::Unmap);
        if let MapState::Mapped(said) = was
            && self.maps.values().all(|map| map.state != was)
            && self.teks.get(&said).is_some_and(|tek| tek.kind == SaType::Dynamic)
        {
            self.tell_tek(now, said, TekEvent::Stop);
        }
    }

    /// When [`Self::handle_timeout`] next has work.
    pub fn deadline(&self) -> Option<Millis> {
        let registration = if let Registration::Due(at) = self.registration { Some(at) } else { None };
        let machines = self.teks.values().map(|tek| tek.timer).chain(self.maps.values().map(|map| map.timer));
        machines.chain([registration, self.auth.timer, self.boot_deadline()]).flatten().min()
    }

    pub fn handle_timeout(&mut self, now: Millis) {
        self.handle_boot_timeout(now);
        let is_due = |timer: Option<Millis>| timer.is_some_and(|at| at <= now);
        if matches!(self.registration, Registration::Due(at) if at <= now) {
            self.register(now);
        }
        if is_due(self.auth.timer) {
            self.tell_auth(now, AuthEvent::Timeout);
        }
        let saids: Vec<Said> =
            self.teks.iter().filter(|(_, tek)| is_due(tek.timer)).map(|(&said, _)| said).collect();
        saids.into_iter().for_each(|said| self.tell_tek(now, said, TekEvent::Timeout));
        let groups: Vec<IpAddr> =
            self.maps.iter().filter(|(_, map)| is_due(map.timer)).map(|(&group, _)| group).collect();
        groups.into_iter().for_each(|group| self.tell_map(now, group, MapEvent::Timeout));
    }

    /// Takes a management message that is addressed to the modem.
    pub fn handle_message(&mut self, now: Millis, message_type: u8, body: &[u8]) {
        if self.boot.is_some() && message_type != BPKM_RSP {
            self.handle_boot_message(now, message_type, body);
        } else if let Some(response) = Response::parse(message_type, body) {
            self.handle_registration(now, response);
        } else if let (BPKM_RSP, Ok((message, signature))) = (message_type, Message::parse(body)) {
            self.handle_bpkm(now, &message, signature);
        }
    }

    /// The next management message to send, as its type and body.
    pub fn poll_message(&mut self) -> Option<(u8, Vec<u8>)> {
        self.outbox.messages.pop_front()
    }

    /// Decrypts a downstream PDU, and returns its frame if the modem has the key and the CRC is right.
    pub fn decrypt(&mut self, now: Millis, said: Said, sequence: KeySeq, pdu: &[u8]) -> Option<Vec<u8>> {
        let Some((_, cipher)) = self.teks.get(&said)?.keys.iter().find(|key| key.0 == sequence) else {
            self.tell_tek(now, said, TekEvent::Invalid);
            return None;
        };
        let mut pdu = pdu.to_vec();
        cipher.decrypt(pdu.get_mut(CLEAR_PREFIX..)?);
        pdu.truncate(strip_crc(&pdu)?.len());
        Some(pdu)
    }

    /// The newer TEK for traffic on one of its SIDs, with the sequence number to label it with.
    pub(crate) fn upstream_key(&self, sid: Sid) -> Option<(KeySeq, &PacketCipher)> {
        let said = if self.config.version == Version::Bpi { sid.into() } else { self.said() };
        let (sequence, cipher) = self.teks.get(&said)?.keys.last()?;
        let lag = if self.config.misbehaviour == Some(Misbehaviour::StaleKey) { 14 } else { 0 };
        Some((KeySeq::wrapping(sequence.get() + lag), cipher))
    }

    /// Leaves it with one channel each way, and no DSID.
    pub(crate) fn tune(&mut self, home: (u8, u8)) {
        (self.home, self.receiver, self.lanes) = (home, Receiver::new(home.0), Vec::new());
    }

    pub(crate) fn upstream_channel(&self) -> u8 {
        self.home.1
    }

    fn forget_keys(&mut self) {
        self.auth = Authorization::new(self.generation() >= Some(Generation::Docsis30));
        self.teks.clear();
        self.maps.clear();
    }

    fn start(&mut self, now: Millis, authenticates_first: bool) {
        self.forget_keys();
        self.registration = Registration::Idle;
        match authenticates_first {
            true => self.tell_auth(now, AuthEvent::Provisioned { registered: false }),
            false => self.register(now),
        }
    }

    fn register(&mut self, now: Millis) {
        self.registration = Registration::Due(now + REGISTRATION_WAIT);
        let (config, sid) = (&self.config, self.sid().get());
        let could_be_whole = config.registration.len() <= PART_LEN
            && !config.early_authentication
            && config.framing != Framing::Segments;
        if self.generation().map_or(could_be_whole, |generation| generation == Generation::Docsis11) {
            return self
                .outbox
                .messages
                .push_back(Request { sid, part: None, tlvs: &config.registration }.emit());
        }
        let mut parts: Vec<Vec<u8>> = Vec::new();
        for tlv in tlv::parse(&config.registration).unwrap_or_default() {
            match parts.last_mut().filter(|part| part.len() + tlv.whole.len() <= PART_LEN) {
                Some(part) => part.extend(tlv.whole),
                None => parts.push(tlv.whole.to_vec()),
            }
        }
        let count = parts.len() as u8;
        let requests = (1..)
            .zip(&parts)
            .map(|(number, tlvs)| Request { sid, part: Some(Part { count, number }), tlvs }.emit());
        self.outbox.messages.extend(requests);
    }

    fn handle_registration(&mut self, now: Millis, response: Response) {
        if response.sid != self.sid().get() || !matches!(self.registration, Registration::Due(_)) {
            return;
        }
        if response.code != OKAY {
            self.registration = Registration::Due(now + REGISTRATION_REJECT_WAIT);
            return;
        }
        self.registration = Registration::Done;
        self.outbox.messages.push_back((REG_ACK, [&response.sid.to_be_bytes()[..], &[OKAY]].concat()));
        if self.config.privacy {
            self.tell_auth(now, AuthEvent::Provisioned { registered: true });
        }
    }

    fn handle_bpkm(&mut self, now: Millis, message: &Message, signature: Signature<'_>) {
        let answers_auth = message.identifier == self.auth.identifier;
        match &message.body {
            Body::AuthReply(reply) if answers_auth => {
                self.auth.counters.replies += 1;
                self.tell_auth(now, AuthEvent::Reply(reply));
            }
            Body::AuthReject(fault) if answers_auth && self.auth.state != AuthState::Authorized => {
                self.auth.counters.rejects += 1;
                self.auth.counters.reject = Some(fault.clone());
                if fault.code != ErrorCode::EAE_DISABLED {
                    return self.tell_auth(now, AuthEvent::Reject(fault.code));
                }
                if self.boot.is_some() {
                    self.handle_eae_refusal(now);
                    return;
                }
                // The CMTS wants a registration first, perhaps because it has forgotten the last.
                let counters = std::mem::take(&mut self.auth.counters);
                self.start(now, false);
                self.auth.counters = counters;
            }
            Body::AuthInvalid(fault) => {
                self.auth.counters.invalids += 1;
                self.auth.counters.invalid = Some(fault.clone());
                let asked = self
                    .teks
                    .iter()
                    .find(|(_, tek)| tek.is_waiting() && tek.identifier == message.identifier);
                self.tell_auth(now, AuthEvent::Invalid(asked.map(|(&said, _)| said)));
            }
            Body::MapReply { group, association } if self.asked_for(*group, message.identifier) => {
                let suite =
                    Suite::from_wire(association.suite).filter(|suite| self.config.suites.contains(suite));
                self.tell_map(
                    now,
                    *group,
                    suite.map_or(MapEvent::Reject(None), |_| MapEvent::Reply(association.said)),
                );
                suite.inspect(|&suite| self.start_tek(now, association.said, association.kind, suite));
            }
            Body::MapReject { group, fault } if self.asked_for(*group, message.identifier) => {
                self.tell_map(now, *group, MapEvent::Reject(Some(fault.clone())));
            }
            _ => drop(self.handle_signed(now, message, signature)),
        }
    }

    /// Key Reply, Key Reject and TEK Invalid. Returns `None` for anything else, or for another's SA.
    fn handle_signed(&mut self, now: Millis, message: &Message, signature: Signature<'_>) -> Option<()> {
        let (auth_sequence, said) = match &message.body {
            Body::KeyReply(reply) => (reply.auth_sequence, reply.said),
            Body::KeyReject { auth_sequence, said, .. } | Body::TekInvalid { auth_sequence, said, .. } => {
                (*auth_sequence, *said)
            }
            _ => return None,
        };
        let said = Said::new(said)?;
        let tek = self.teks.get_mut(&said)?;
        let key = self.auth.key(auth_sequence).filter(|key| signature.verifies(key.downstream())).cloned();
        let (is_answer, counters) =
            (tek.is_waiting() && message.identifier == tek.identifier, &mut tek.counters);
        let event = match &message.body {
            Body::KeyReply(reply) => {
                counters.replies += 1;
                is_answer.then(|| key.as_ref().map(|key| TekEvent::Reply(reply, key)))?
            }
            Body::KeyReject { fault, .. } => {
                (counters.rejects, counters.reject) = (counters.rejects + 1, Some(fault.clone()));
                is_answer.then(|| key.as_ref().map(|_| TekEvent::Reject))?
            }
            Body::TekInvalid { fault, .. } => {
                (counters.invalids, counters.invalid) = (counters.invalids + 1, Some(fault.clone()));
                key.as_ref().map(|_| TekEvent::Invalid)
            }
            _ => return None,
        };
        match event {
            Some(event) => self.tell_tek(now, said, event),
            None => self.tell_auth(now, AuthEvent::Invalid(Some(said))),
        }
        self.upstream_key(self.sid())?;
        if self.boot.is_some() {
            self.handle_keys(now);
        } else if self.registration == Registration::Idle {
            self.register(now);
        }
        if self.boot.is_none() || self.is_registered() {
            self.join_groups(now);
        }
        Some(())
    }

    /// With DSID forwarding, the CMTS gives it its multicast SAs unasked (MULPI 9.2.3).
    fn join_groups(&mut self, now: Millis) {
        if self.maps.is_empty() && !self.receiver.forwards_by_dsid {
            self.config.groups.clone().into_iter().for_each(|group| self.join(now, group));
        }
    }

    fn asked_for(&self, group: IpAddr, identifier: u8) -> bool {
        self.maps
            .get(&group)
            .is_some_and(|map| map.state == MapState::MapWait && map.identifier == identifier)
    }

    fn tell_auth(&mut self, now: Millis, event: AuthEvent<'_>) {
        let listed = match self
            .auth
            .handle(event, &mut Context { config: &self.config, outbox: &mut self.outbox, now })
        {
            None => return,
            Some(Notice::Pending(said)) => return self.tell_tek(now, said, TekEvent::AuthPending),
            Some(Notice::Stop) => None,
            Some(Notice::Authorized(listed)) => Some(listed),
        };
        let running: Vec<_> = self.teks.iter().map(|(&said, tek)| (said, tek.kind, tek.suite)).collect();
        for machine in running {
            let stays = listed
                .as_ref()
                .is_some_and(|listed| machine.1 == SaType::Dynamic || listed.contains(&machine));
            self.tell_tek(now, machine.0, if stays { TekEvent::AuthComplete } else { TekEvent::Stop });
        }
        match listed {
            None => self.maps.clear(),
            Some(listed) => {
                listed.into_iter().for_each(|(said, kind, suite)| self.start_tek(now, said, kind, suite))
            }
        }
    }

    /// Does nothing if the SA's machine is running.
    fn start_tek(&mut self, now: Millis, said: Said, kind: SaType, suite: Suite) {
        let tek = self.teks.entry(said).or_insert_with(|| TekMachine::new(said, kind, suite, now));
        if tek.state == TekState::Start {
            (tek.kind, tek.suite) = (kind, suite);
        }
        self.tell_tek(now, said, TekEvent::Authorized);
    }

    fn tell_tek(&mut self, now: Millis, said: Said, event: TekEvent<'_>) {
        if let Some(tek) = self.teks.get_mut(&said) {
            tek.handle(
                event,
                &self.auth,
                &mut Context { config: &self.config, outbox: &mut self.outbox, now },
            );
        }
    }

    fn tell_map(&mut self, now: Millis, group: IpAddr, event: MapEvent) {
        if let Some(map) = self.maps.get_mut(&group) {
            map.handle(group, event, &mut Context { config: &self.config, outbox: &mut self.outbox, now });
        }
    }
}
