//! Takes a datagram through version, security and access checks to its operation.

use std::net::SocketAddr;

use subtle::ConstantTimeEq;

use crate::ber::Reader;
use crate::keys::{Keys, MasterKeys, Salts};
use crate::notify::Notifier;
use crate::operations::{Operation, refusal};
use crate::pdu::{self, GET, GET_BULK, GET_NEXT, Pdu, REPORT, SET, V1, V2C, V3};
use crate::usm::{self, AUTHENTICATED, ENCRYPTED, Header, MAX_MESSAGE, REPORTABLE, Received, Scoped};
use crate::{
    Access, Clock, Community, Contexts, Counters, Engine, Env, Failure, Oid, Status, Target, User, Value,
    VarBind, standard,
};

/// RFC 3414's limit on how far a message's time may be from ours, in seconds.
const TIME_WINDOW: u32 = 150;
/// More than the headers of a v3 message take, not counting its names.
const V3_OVERHEAD: usize = 200;
const COMMUNITY_OVERHEAD: usize = 16;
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
    engine: Engine,
    counters: Counters,
    communities: Vec<Community>,
    users: Vec<(User, Keys)>,
    salts: Salts,
    notifier: Notifier,
}

impl Agent {
    /// It queues a coldStart for each target.
    pub fn new(config: Config, engine: Engine) -> Result<Self, ConfigError> {
        let (salts, counters) = (Salts::new().ok_or(ConfigError::Random)?, Counters::default());
        let mut agent = Self {
            engine,
            counters,
            communities: Vec::new(),
            users: Vec::new(),
            salts,
            notifier: Notifier::default(),
        };
        agent.reconfigure(config)?;
        agent.notify(Clock::default(), &standard::COLD_START, Vec::new());
        Ok(agent)
    }

    /// Replaces the communities, users and targets, or changes nothing.
    pub fn reconfigure(&mut self, config: Config) -> Result<(), ConfigError> {
        let keyed = |user: User| {
            let keys = MasterKeys::new(&user).map(|master| master.localize(&self.engine.id));
            keys.ok_or_else(|| ConfigError::Keys(user.name.escape_ascii().to_string()))
                .map(|keys| (user, keys))
        };
        self.users = config.users.into_iter().map(keyed).collect::<Result<_, _>>()?;
        self.communities = config.communities;
        self.notifier.set_targets(config.targets);
        Ok(())
    }

    /// Sends a notification to every target. Each kind is limited to one a second, after a burst of ten.
    pub fn notify(&mut self, clock: Clock, kind: &[u32], bindings: Vec<VarBind>) {
        self.notifier.notify(clock, kind, bindings);
    }

    /// The next notification that is due, with where it goes.
    pub fn poll_transmit(&mut self, clock: Clock) -> Option<(SocketAddr, Vec<u8>)> {
        self.notifier.poll_transmit(clock, &self.engine, &self.salts)
    }

    /// Takes a datagram that came to the socket from which notifications are sent.
    pub fn handle_acknowledgement(&mut self, clock: Clock, peer: SocketAddr, datagram: &[u8]) {
        self.notifier.handle_answer(clock, peer, datagram);
    }

    /// Takes a request, and returns the response if it gets one.
    pub fn handle(
        &mut self,
        clock: Clock,
        peer: SocketAddr,
        datagram: &[u8],
        contexts: &mut dyn Contexts,
    ) -> Option<Vec<u8>> {
        self.counters.received += 1;
        let mut outer = Reader(datagram);
        let message = outer.sequence().filter(|_| outer.is_empty());
        let parsed = message.and_then(|mut message| match message.integer()? {
            version @ (V1 | V2C) => {
                let community = message.octets()?;
                let request = Pdu::decode(&mut message).filter(|pdu| version == V2C || pdu.kind <= SET)?;
                Some(self.handle_community(clock, peer, version, community, request, contexts))
            }
            V3 => Some(self.handle_v3(clock, peer, &Received::parse(datagram)?, contexts)),
            _ => {
                self.counters.bad_versions += 1;
                Some(None)
            }
        });
        self.counters.parse_errors += u64::from(parsed.is_none());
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
        let split =
            stated.iter().rposition(|&byte| byte == b'@').map(|at| (&stated[..at], &stated[at + 1..]));
        let find = |(name, context)| {
            let is_it =
                |known: &&Community| bool::from(known.name.ct_eq(name)) && known.access.admits(peer.ip());
            self.communities.iter().find(is_it).map(|known| (&known.access, context))
        };
        let Some((access, context)) = find((stated, &[][..])).or_else(|| find(split?)) else {
            self.counters.bad_community_names += 1;
            self.notifier.notify(clock, &standard::AUTHENTICATION_FAILURE, Vec::new());
            return None;
        };
        self.counters.bad_community_uses += u64::from(request.kind == SET && !access.writable);
        let counters = &mut self.counters;
        let mut mib = contexts.open(context).or_else(|| count(&mut counters.unknown_contexts))?;
        is_request(&request).then_some(()).or_else(|| count(&mut counters.unknown_pdu_handlers))?;
        let (env, overhead) = (
            Env { clock, engine: &self.engine, counters: &self.counters },
            COMMUNITY_OVERHEAD + stated.len(),
        );
        let response =
            Operation { mib: &mut *mib, env, access, is_v1: version == V1, max_size: MAX_MESSAGE, overhead }
                .answer(request);
        let message = pdu::community_message(version, stated, |out| response.encode(out));
        message
            .filter(|message| message.len() <= MAX_MESSAGE)
            .or_else(|| count(&mut self.counters.silent_drops))
    }

    fn handle_v3(
        &mut self,
        clock: Clock,
        peer: SocketAddr,
        received: &Received<'_>,
        contexts: &mut dyn Contexts,
    ) -> Option<Vec<u8>> {
        let (asked, time) = (&received.header, (clock.millis / 1000) as u32);
        let level = asked.flags & (AUTHENTICATED | ENCRYPTED);
        let user =
            self.users.iter().find(|(user, _)| user.name == asked.user && user.access.admits(peer.ip()));
        let keys = user.map(|(_, keys)| keys);
        let is_timely = asked.boots == self.engine.boots && asked.time.abs_diff(time) <= TIME_WINDOW;
        let checked = match user {
            _ if asked.engine_id != self.engine.id => Err(UsmFault::UnknownEngine),
            None => Err(UsmFault::UnknownUser),
            Some((_, keys)) if level & !keys.level() != 0 => Err(UsmFault::UnsupportedLevel),
            Some((_, keys)) if level != 0 && !received.is_signed_with(keys) => Err(UsmFault::WrongDigest),
            Some(_) if level != 0 && !is_timely => Err(UsmFault::NotInTimeWindow),
            Some((user, keys)) => match received.open(Some(keys)) {
                Some(scoped) => Ok((&user.access, level == keys.level(), scoped)),
                None if level & ENCRYPTED != 0 => Err(UsmFault::Decryption),
                None => return count(&mut self.counters.parse_errors),
            },
        };
        let report = |id, oid: &[u32], counter: &mut u64| {
            *counter += 1;
            let binding =
                VarBind::new(Oid::new(oid.iter().copied().chain([0])), Value::Counter32(*counter as u32));
            let pdu = Pdu::new(REPORT, id, vec![binding]);
            (asked.flags & REPORTABLE != 0).then(|| Scoped {
                engine_id: self.engine.id.clone(),
                context: Vec::new(),
                pdu,
            })
        };
        let (flags, answer) = match checked {
            Err(fault) => {
                if !matches!(fault, UsmFault::UnknownEngine | UsmFault::NotInTimeWindow) {
                    self.notifier.notify(clock, &standard::AUTHENTICATION_FAILURE, Vec::new());
                }
                let (id, oid) = (
                    received.open(None).map_or(0, |scoped| scoped.pdu.id),
                    [&standard::USM_STATS[..], &[fault as u32 + 1]].concat(),
                );
                (
                    u8::from(fault == UsmFault::NotInTimeWindow),
                    report(id, &oid, &mut self.counters.usm[fault as usize])?,
                )
            }
            Ok((_, _, scoped))
                if !is_request(&scoped.pdu)
                    || ![&self.engine.id[..], &LOCAL_ENGINE, &[]].contains(&&scoped.engine_id[..]) =>
            {
                (
                    level,
                    report(
                        scoped.pdu.id,
                        &standard::UNKNOWN_PDU_HANDLERS,
                        &mut self.counters.unknown_pdu_handlers,
                    )?,
                )
            }
            Ok((_, false, scoped)) => (
                level,
                Scoped { pdu: refusal(scoped.pdu, Failure(Status::AuthorizationError, 0), false), ..scoped },
            ),
            Ok((access, true, scoped)) => match self.serve_v3(clock, asked, access, &scoped, contexts) {
                Some(pdu) => (level, Scoped { pdu, ..scoped }),
                None => (
                    level,
                    report(scoped.pdu.id, &standard::UNKNOWN_CONTEXTS, &mut self.counters.unknown_contexts)?,
                ),
            },
        };
        let header = Header {
            flags,
            engine_id: self.engine.id.clone(),
            boots: self.engine.boots,
            time,
            ..asked.clone()
        };
        let message =
            usm::seal(&header, &answer, keys, &self.salts).filter(|message| message.len() <= asked.max_size);
        message.or_else(|| count(&mut self.counters.silent_drops))
    }

    fn serve_v3(
        &self,
        clock: Clock,
        asked: &Header,
        access: &Access,
        scoped: &Scoped,
        contexts: &mut dyn Contexts,
    ) -> Option<Pdu> {
        let (mut mib, env) =
            (contexts.open(&scoped.context)?, Env { clock, engine: &self.engine, counters: &self.counters });
        let overhead = V3_OVERHEAD + asked.user.len() + scoped.context.len();
        Some(
            Operation { mib: &mut *mib, env, access, is_v1: false, max_size: asked.max_size, overhead }
                .answer(scoped.pdu.clone()),
        )
    }
}

fn is_request(pdu: &Pdu) -> bool {
    matches!(pdu.kind, GET | GET_NEXT | GET_BULK | SET)
}

/// Counts a message that is dropped.
fn count<T>(counter: &mut u64) -> Option<T> {
    *counter += 1;
    None
}
