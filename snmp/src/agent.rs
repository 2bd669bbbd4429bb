//! Takes a datagram through version, security and access checks to its operation.

use std::net::{Ipv4Addr, SocketAddr};

use subtle::ConstantTimeEq;

use crate::ber::{self, Reader};
use crate::keys::{Keys, MasterKeys, Salts};
use crate::notify::Notifier;
use crate::operations::{Operation, refusal};
use crate::pdu::{self, Envelope, Pdu, REPORT, RESPONSE, SET, V1, V2C, V3};
use crate::receiver::Sender;
use crate::statistics::Statistics;
use crate::usm::{
    self, AUTHENTICATED, ENCRYPTED, Header, LAST_BOOT, MAX_MESSAGE, REPORTABLE, Received, Scoped,
    TIME_WINDOW, Unreadable,
};
use crate::{
    Access, Clock, Community, Contexts, Counters, Engine, Env, Failure, Mib, Oid, Status, Target, User,
    Value, VarBind, standard, values,
};

/// With this engine ID, a request is for whichever engine receives it (RFC 5343).
const LOCAL_ENGINE: [u8; 5] = [0x80, 0, 0, 0, 6];

#[derive(Clone, Default, PartialEq, Eq)]
pub struct Config {
    pub communities: Vec<Community>,
    pub users: Vec<User>,
    pub targets: Vec<Target>,
}

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum ConfigError {
    #[error("the keys of SNMP user {0} cannot be derived; a password needs at least 8 characters")]
    Keys(String),
    #[error("the system has no random source")]
    Random,
}

/// The usmStats counters, which also name the reports.
#[derive(Clone, Copy, PartialEq, Eq)]
enum UsmFault {
    UnsupportedLevel,
    NotInTimeWindow,
    UnknownUser,
    UnknownEngine,
    WrongDigest,
    Decryption,
}

pub struct Agent {
    responder: Responder,
    communities: Vec<Community>,
    /// Each with its keys under every extension that it could be using.
    users: Vec<(User, Vec<Keys>)>,
    salts: Salts,
    notifier: Notifier,
}

/// What a request changes, apart from the MIB.
struct Responder {
    engine: Engine,
    counters: Counters,
    statistics: Statistics,
}

impl Agent {
    /// It queues a coldStart for each target.
    pub fn new(config: Config, engine: Engine) -> Result<Self, ConfigError> {
        let responder =
            Responder { engine, counters: Counters::default(), statistics: Statistics::default() };
        let (salts, (communities, users, notifier)) =
            (Salts::new().ok_or(ConfigError::Random)?, Default::default());
        let mut agent = Self { responder, communities, users, salts, notifier };
        agent.reconfigure(config)?;
        agent.notify(Clock::default(), &standard::COLD_START, Vec::new());
        Ok(agent)
    }

    /// Replaces the communities, users and targets, or changes nothing. A target that stays keeps its unacknowledged informs.
    pub fn reconfigure(&mut self, config: Config) -> Result<(), ConfigError> {
        let keyed = |user: User| {
            let master = MasterKeys::new(&user)
                .ok_or_else(|| ConfigError::Keys(user.name.escape_ascii().to_string()))?;
            let keys = master
                .extensions()
                .iter()
                .map(|&extension| master.localize(&self.responder.engine.id, extension));
            Ok((user, keys.collect()))
        };
        self.users = config.users.into_iter().map(keyed).collect::<Result<_, _>>()?;
        self.communities = config.communities;
        self.notifier.set_targets(config.targets);
        Ok(())
    }

    /// Names the present targets that extend AES-192 and AES-256 keys in Reeder's way. The rest use Blumenthal's.
    pub fn set_reeder_targets(&mut self, addresses: &[SocketAddr]) {
        self.notifier.set_reeder_targets(addresses);
    }

    /// Sends a notification to every target. Each kind is limited to one a second, after a burst of ten.
    pub fn notify(&mut self, clock: Clock, kind: &[u32], bindings: Vec<VarBind>) {
        self.notify_about(clock, kind, 0, bindings);
    }

    /// The same, with a limit for each of the kind's few subjects, so that a flood about one hides no other.
    pub fn notify_about(&mut self, clock: Clock, kind: &[u32], subject: u32, bindings: Vec<VarBind>) {
        self.notifier.notify(clock, kind, subject, bindings);
    }

    /// The next notification that is due, with where it goes. A v1 trap names the agent as 0.0.0.0.
    pub fn poll_transmit(&mut self, clock: Clock) -> Option<(SocketAddr, Vec<u8>)> {
        self.poll_transmit_from(clock, |_| Ipv4Addr::UNSPECIFIED)
    }

    /// The same, where `address` gives the agent's own address towards a target.
    pub fn poll_transmit_from(
        &mut self,
        clock: Clock,
        address: impl Fn(SocketAddr) -> Ipv4Addr,
    ) -> Option<(SocketAddr, Vec<u8>)> {
        let sender = Sender { clock, engine: &self.responder.engine, salts: &self.salts, address: &address };
        let (target, message, pdu) = self.notifier.poll_transmit(&sender)?;
        self.responder.statistics.count_sent(&pdu);
        Some((target, message))
    }

    /// Takes a datagram that came to the socket from which notifications are sent.
    pub fn handle_acknowledgement(&mut self, clock: Clock, peer: SocketAddr, datagram: &[u8]) {
        self.responder.counters.received += 1;
        if let Some(response) = self.notifier.handle_answer(clock, peer, datagram) {
            self.responder.statistics.count_received(&response);
        }
    }

    /// Takes a request, and returns the response if it gets one.
    pub fn handle(
        &mut self,
        clock: Clock,
        peer: SocketAddr,
        datagram: &[u8],
        contexts: &mut dyn Contexts,
    ) -> Option<Vec<u8>> {
        self.responder.counters.received += 1;
        let mut outer = Reader(datagram);
        let message = outer.sequence().filter(|_| outer.is_empty());
        let parsed = message.and_then(|mut message| match message.integer()? {
            version @ (V1 | V2C) => {
                let community = message.octets()?;
                let request =
                    if version == V1 { Pdu::decode_v1(&mut message) } else { Pdu::decode(&mut message) }?;
                Some(self.handle_community(clock, peer, version, community, request, contexts))
            }
            V3 => match Received::parse(datagram) {
                Ok(received) => Some(self.handle_v3(clock, peer, &received, contexts)),
                Err(Unreadable::SecurityModel) => {
                    Some(count(&mut self.responder.statistics.unknown_security_models))
                }
                Err(Unreadable::Flags) => Some(count(&mut self.responder.statistics.invalid_messages)),
                Err(Unreadable::Syntax) => None,
            },
            _ => Some(count(&mut self.responder.counters.bad_versions)),
        });
        self.responder.counters.parse_errors += u64::from(parsed.is_none());
        parsed.flatten()
    }

    /// `community@context` chooses a context.
    fn handle_community(
        &mut self,
        clock: Clock,
        peer: SocketAddr,
        version: i32,
        stated: &[u8],
        request: Pdu,
        contexts: &mut dyn Contexts,
    ) -> Option<Vec<u8>> {
        let Self { responder, communities, notifier, .. } = self;
        let split =
            stated.iter().rposition(|&byte| byte == b'@').map(|at| (&stated[..at], &stated[at + 1..]));
        let find = |(name, context)| {
            let is_it =
                |known: &&Community| bool::from(known.name.ct_eq(name)) && known.access.admits(peer.ip());
            communities.iter().find(is_it).map(|known| (&known.access, context))
        };
        let Some((access, context)) = find((stated, &[][..])).or_else(|| find(split?)) else {
            responder.tell_of_failure(clock, notifier, contexts);
            return count(&mut responder.counters.bad_community_names);
        };
        responder.statistics.count_received(&request);
        let counters = &mut responder.counters;
        request.is_request().then_some(()).or_else(|| count(&mut counters.unknown_pdu_handlers))?;
        counters.bad_community_uses += u64::from(request.kind == SET && !access.writable);
        let mut mib = contexts.open(context).or_else(|| count(&mut counters.unknown_contexts))?;
        let envelope = Envelope {
            layers: vec![ber::integer_size(version) + ber::framed(stated.len())],
            max_size: MAX_MESSAGE,
        };
        let response = responder.serve(clock, &mut *mib, access, version == V1, &envelope, request);
        responder.send(
            pdu::community_message(version, stated, |out| response.encode(out)),
            &response,
            MAX_MESSAGE,
        )
    }

    fn handle_v3(
        &mut self,
        clock: Clock,
        peer: SocketAddr,
        received: &Received<'_>,
        contexts: &mut dyn Contexts,
    ) -> Option<Vec<u8>> {
        let Self { responder, users, salts, notifier, .. } = self;
        let (asked, Engine { id: engine_id, boots }) = (&received.header, responder.engine.clone());
        let (level, time) = (asked.flags & (AUTHENTICATED | ENCRYPTED), (clock.millis / 1000) as u32);
        let mut header =
            Header { flags: level, max_size: MAX_MESSAGE, engine_id, boots, time, ..asked.clone() };
        let user = users.iter().find(|(user, _)| user.name == asked.user && user.access.admits(peer.ip()));
        let (answer, keys) = match unseal(received, &header, user) {
            Ok(None) => return count(&mut responder.counters.parse_errors),
            Ok(Some((access, keys, scoped))) => (
                responder.answer_v3(clock, (&header, asked.max_size), access, keys, scoped, contexts)?,
                Some(keys),
            ),
            Err(fault) => {
                if !matches!(fault, UsmFault::UnknownEngine | UsmFault::NotInTimeWindow) {
                    responder.tell_of_failure(clock, notifier, contexts);
                }
                let request = received.open(None).map(|scoped| scoped.pdu);
                let oid = [&standard::USM_STATS[..], &[fault as u32 + 1]].concat();
                let report = report(
                    &header,
                    request.as_ref().map_or(0, |pdu| pdu.id),
                    &oid,
                    &mut responder.counters.usm[fault as usize],
                );
                // The flag only stands in for a PDU that cannot be read (RFC 3412, section 6.4).
                request.map_or(asked.flags & REPORTABLE != 0, |pdu| pdu.is_confirmed()).then_some(())?;
                header.flags = if fault == UsmFault::NotInTimeWindow { AUTHENTICATED } else { 0 };
                (report, user.and_then(|(_, keys)| keys.first()))
            }
        };
        responder.send(usm::seal(&header, &answer, keys, salts), &answer.pdu, asked.max_size)
    }
}

impl Responder {
    /// The response or report to a message that has passed security, if it gets one. The header and size are the answer's.
    fn answer_v3(
        &mut self,
        clock: Clock,
        (header, max_size): (&Header, usize),
        access: &Access,
        keys: &Keys,
        scoped: Scoped,
        contexts: &mut dyn Contexts,
    ) -> Option<Scoped> {
        // It answers nothing that was sent from here, so it is never dispatched (RFC 3412, section 7.2, step 10).
        if matches!(scoped.pdu.kind, RESPONSE | REPORT) {
            return None;
        }
        self.statistics.count_received(&scoped.pdu);
        let is_for_us = [&self.engine.id[..], &LOCAL_ENGINE, &[]].contains(&&scoped.engine_id[..]);
        if !scoped.pdu.is_request() || !is_for_us {
            let report = report(
                header,
                scoped.pdu.id,
                &standard::UNKNOWN_PDU_HANDLERS,
                &mut self.counters.unknown_pdu_handlers,
            );
            return scoped.pdu.is_confirmed().then_some(report);
        }
        let envelope = usm::envelope(header, &scoped, keys, max_size);
        // Before the context is looked for, so that a sender with no keys cannot learn which exist.
        if header.flags != keys.level() {
            return Some(Scoped {
                pdu: refusal(scoped.pdu, Failure(Status::AuthorizationError, 0), false, &envelope),
                ..scoped
            });
        }
        Some(match contexts.open(&scoped.context) {
            Some(mut mib) => {
                Scoped { pdu: self.serve(clock, &mut *mib, access, false, &envelope, scoped.pdu), ..scoped }
            }
            None => report(
                header,
                scoped.pdu.id,
                &standard::UNKNOWN_CONTEXTS,
                &mut self.counters.unknown_contexts,
            ),
        })
    }

    fn serve(
        &mut self,
        clock: Clock,
        mib: &mut dyn Mib,
        access: &Access,
        is_v1: bool,
        envelope: &Envelope,
        request: Pdu,
    ) -> Pdu {
        let (kind, env) = (request.kind, Env { clock, engine: &self.engine, counters: &self.counters });
        let response =
            Operation { mib, env, statistics: &self.statistics, access, is_v1, envelope }.answer(request);
        self.statistics.count_served(kind, &response);
        response
    }

    /// Counts a message as sent, or as dropped because not even that fits.
    fn send(&mut self, message: Option<Vec<u8>>, pdu: &Pdu, max_size: usize) -> Option<Vec<u8>> {
        let message = message
            .filter(|message| message.len() <= max_size)
            .or_else(|| count(&mut self.counters.silent_drops))?;
        self.statistics.count_sent(pdu);
        Some(message)
    }

    /// Raises authenticationFailure, unless the default context's snmpEnableAuthenTraps forbids it.
    fn tell_of_failure(&self, clock: Clock, notifier: &mut Notifier, contexts: &mut dyn Contexts) {
        let env = Env { clock, engine: &self.engine, counters: &self.counters };
        if contexts
            .open(b"")
            .is_none_or(|mib| mib.get(env, &standard::ENABLE_AUTHENTICATION_TRAPS) != values::truth(false))
        {
            notifier.notify(clock, &standard::AUTHENTICATION_FAILURE, 0, Vec::new());
        }
    }
}

/// The checks of RFC 3414, section 3.2, where `own` has our engine and time. `None` if a clear PDU is malformed.
fn unseal<'a>(
    received: &Received<'_>,
    own: &Header,
    user: Option<&'a (User, Vec<Keys>)>,
) -> Result<Option<(&'a Access, &'a Keys, Scoped)>, UsmFault> {
    let (asked, level) = (&received.header, own.flags);
    let is_timely =
        asked.boots == own.boots && own.boots != LAST_BOOT && asked.time.abs_diff(own.time) <= TIME_WINDOW;
    match user {
        _ if asked.engine_id != own.engine_id => Err(UsmFault::UnknownEngine),
        None => Err(UsmFault::UnknownUser),
        Some((_, keys)) if level & !keys[0].level() != 0 => Err(UsmFault::UnsupportedLevel),
        Some((_, keys)) if level != 0 && !received.is_signed_with(&keys[0]) => Err(UsmFault::WrongDigest),
        Some(_) if level != 0 && !is_timely => Err(UsmFault::NotInTimeWindow),
        // The message is authentic, so whichever key makes sense of it is the one that its sender uses.
        Some((user, keys)) => {
            match keys.iter().find_map(|keys| Some((&user.access, keys, received.open(Some(keys))?))) {
                None if level & ENCRYPTED != 0 => Err(UsmFault::Decryption),
                opened => Ok(opened),
            }
        }
    }
}

/// Counts a fault, and returns the report of it.
fn report(header: &Header, id: i32, oid: &[u32], counter: &mut u64) -> Scoped {
    *counter += 1;
    let binding = VarBind::new(Oid::new(oid.iter().copied().chain([0])), Value::Counter32(*counter as u32));
    Scoped {
        engine_id: header.engine_id.clone(),
        context: Vec::new(),
        pdu: Pdu::new(REPORT, id, vec![binding]),
    }
}

/// Counts a message that is dropped.
fn count<T>(counter: &mut u64) -> Option<T> {
    *counter += 1;
    None
}
