//! The Authorization state machine.

use openssl::rsa::Padding;
use sheath_wire::bpkm::*;
use sheath_wire::settings::Timer;
use sheath_wire::{KeySeq, Said, Sid, Suite};

use super::Context;
use crate::{Millis, Misbehaviour, SECOND};

/// Numbered as in docsBpi2CmAuthState.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum AuthState {
    #[default]
    Start = 1,
    AuthWait = 2,
    Authorized = 3,
    ReauthWait = 4,
    AuthRejectWait = 5,
    Silent = 6,
}

/// Messages sent and received, with the last refusal of each kind.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct AuthCounters {
    pub infos: u64,
    pub requests: u64,
    pub replies: u64,
    pub rejects: u64,
    pub invalids: u64,
    pub reject: Option<Fault>,
    pub invalid: Option<Fault>,
}

pub(crate) enum AuthEvent<'a> {
    /// With whether the modem has registered, and so knows its SAID.
    Provisioned {
        registered: bool,
    },
    Timeout,
    Reply(&'a AuthReply),
    Reject(ErrorCode),
    Reauthorize,
    /// With the SA whose TEK machine is involved, if one is.
    Invalid(Option<Said>),
}

/// What the TEK machines must hear.
pub(crate) enum Notice {
    /// These SAs are the modem's primary and static ones now.
    Authorized(Vec<(Said, SaType, Suite)>),
    Pending(Said),
    Stop,
}

#[derive(Default)]
pub(crate) struct Authorization {
    pub(crate) state: AuthState,
    pub(crate) timer: Option<Millis>,
    /// Of the request that is outstanding.
    pub(crate) identifier: u8,
    pub(crate) counters: AuthCounters,
    /// Of the key before the newest, and of the newest. Until there are two, when the machine started.
    pub(crate) expiries: [Millis; 2],
    /// Whether it takes its primary SAID from the Auth Reply, and that SAID once it has.
    is_told_said: bool,
    pub(crate) primary: Option<Said>,
    /// The newest first.
    keys: Vec<(KeySeq, AuthKey)>,
    knows_said: bool,
}

impl Authorization {
    pub(crate) fn new(is_told_said: bool) -> Self {
        Self { is_told_said, ..Self::default() }
    }

    pub(crate) fn newest_key(&self) -> Option<&(KeySeq, AuthKey)> {
        self.keys.first()
    }

    pub(crate) fn key(&self, sequence: KeySeq) -> Option<&AuthKey> {
        self.keys.iter().find(|key| key.0 == sequence).map(|key| &key.1)
    }

    pub(crate) fn handle(&mut self, event: AuthEvent<'_>, context: &mut Context<'_>) -> Option<Notice> {
        use AuthState::*;
        match (self.state, event) {
            (Start, AuthEvent::Provisioned { registered }) => {
                (self.knows_said, self.expiries) = (registered, [context.now; 2]);
                self.identifier = context.new_identifier();
                self.request(AuthWait, context);
            }
            (AuthWait | ReauthWait, AuthEvent::Timeout) => self.request(self.state, context),
            (AuthWait | ReauthWait, AuthEvent::Reply(reply)) => return self.accept(reply, context),
            (AuthWait | ReauthWait, AuthEvent::Reject(code)) => {
                let is_final =
                    code == ErrorCode::PERMANENT_FAILURE && context.config.version == Version::BpiPlus;
                let wait = context.now + context.config.duration(Timer::AuthRejectWait);
                (self.state, self.timer) =
                    if is_final { (Silent, None) } else { (AuthRejectWait, Some(wait)) };
                self.keys.clear();
                return Some(Notice::Stop);
            }
            (AuthRejectWait, AuthEvent::Timeout) => {
                self.state = Start;
                return self.handle(AuthEvent::Provisioned { registered: self.knows_said }, context);
            }
            (Authorized, event @ (AuthEvent::Timeout | AuthEvent::Reauthorize | AuthEvent::Invalid(_))) => {
                self.identifier = context.new_identifier();
                self.request(ReauthWait, context);
                if let AuthEvent::Invalid(said) = event {
                    return said.map(Notice::Pending);
                }
            }
            (ReauthWait, AuthEvent::Invalid(said)) => return said.map(Notice::Pending),
            _ => {}
        }
        None
    }

    fn request(&mut self, next: AuthState, context: &mut Context<'_>) {
        let (config, is_initial) = (context.config, next == AuthState::AuthWait);
        let credentials = (config.version == Version::BpiPlus).then(|| {
            let mut certificate = config.identity.certificate.clone();
            if let (Some(Misbehaviour::BadCertificate), Some(last)) =
                (config.misbehaviour, certificate.last_mut())
            {
                *last ^= 1;
            }
            Credentials { certificate, suites: config.suites.iter().map(|suite| suite.to_wire()).collect() }
        });
        if is_initial && credentials.is_some() {
            self.counters.infos += 1;
            context.send(
                self.identifier,
                Body::AuthInfo { ca_certificate: config.identity.ca_certificate.to_vec() },
                None,
            );
        }
        let listed = config.sids.iter().take(if credentials.is_some() { 1 } else { usize::MAX });
        let said = |sid: &Sid| self.primary.map_or(sid.get(), Said::get);
        let saids = listed.map(|sid| if self.knows_said { said(sid) } else { 0 }).collect();
        let request = AuthRequest { identification: context.identification(), credentials, saids };
        self.counters.requests += 1;
        context.send(self.identifier, Body::AuthRequest(request), None);
        let wait = config.duration(if is_initial { Timer::AuthWait } else { Timer::ReauthWait });
        (self.state, self.timer) = (next, Some(context.now + wait));
    }

    /// A reply whose key does not decrypt is ignored, and the request is sent again in time.
    fn accept(&mut self, reply: &AuthReply, context: &mut Context<'_>) -> Option<Notice> {
        let config = context.config;
        let key = if config.misbehaviour == Some(Misbehaviour::Clone) {
            AuthKey::generate(config.version, |guess| guess.fill(0x5a))
        } else {
            let padding =
                if config.version == Version::BpiPlus { Padding::PKCS1_OAEP } else { Padding::PKCS1 };
            let mut secret = vec![0; config.identity.key.size() as usize];
            let len = config.identity.key.private_decrypt(&reply.encrypted_key, &mut secret, padding).ok()?;
            AuthKey::new(config.version, &secret[..len])?
        };
        let is_new = self.newest_key().is_none_or(|old| old.0 != reply.sequence);
        self.expiries =
            [self.expiries[usize::from(is_new)], context.now + Millis::from(reply.lifetime) * SECOND];
        self.keys.retain(|old| old.0 != reply.sequence);
        self.keys.insert(0, (reply.sequence, key));
        self.keys.truncate(2);
        (self.state, self.knows_said) = (AuthState::Authorized, true);
        let primary = reply.associations.iter().find(|sa| sa.kind == SaType::Primary);
        self.primary = primary.filter(|_| self.is_told_said).map(|sa| sa.said);
        self.timer = Some(context.now + config.renewal(reply.lifetime, Timer::AuthGrace));

        let supported = |suite| Suite::from_wire(suite).filter(|suite| config.suites.contains(suite));
        let described =
            reply.associations.iter().filter_map(|sa| Some((sa.said, sa.kind, supported(sa.suite)?)));
        let kind_of =
            |said: Said| if config.sids.contains(&said.into()) { SaType::Primary } else { SaType::Static };
        // A 40-bit key is sent already masked, so BPI 1.0 needs only the one cipher.
        let listed = reply.sids.iter().map(|&said| (said, kind_of(said), Suite::Des56));
        Some(Notice::Authorized(described.chain(listed).collect()))
    }
}
