//! The TEK state machine, of which a modem has one for each SA.

use sheath_wire::bpkm::{AuthKey, Body, Fault, KeyReply, SaType};
use sheath_wire::settings::Timer;
use sheath_wire::{KeySeq, Said, Suite, TrafficKey};

use super::{Authorization, Context};
use crate::cipher::PacketCipher;
use crate::{Millis, Misbehaviour, SECOND};

/// Numbered as in docsBpi2CmTEKState.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum TekState {
    Start = 1,
    OpWait = 2,
    OpReauthWait = 3,
    Operational = 4,
    RekeyWait = 5,
    RekeyReauthWait = 6,
}

/// Messages sent and received, including those that failed authentication.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct TekCounters {
    pub requests: u64,
    pub replies: u64,
    pub rejects: u64,
    pub invalids: u64,
    pub auth_pends: u64,
    pub reject: Option<Fault>,
    pub invalid: Option<Fault>,
}

pub(crate) enum TekEvent<'a> {
    Authorized,
    Timeout,
    /// With the AK that wraps its keys.
    Reply(&'a KeyReply, &'a AuthKey),
    Reject,
    AuthPending,
    AuthComplete,
    Invalid,
    Stop,
}

pub(crate) struct TekMachine {
    said: Said,
    pub(crate) kind: SaType,
    pub(crate) suite: Suite,
    pub(crate) state: TekState,
    pub(crate) timer: Option<Millis>,
    pub(crate) identifier: u8,
    pub(crate) counters: TekCounters,
    /// The older first.
    pub(crate) keys: Vec<(KeySeq, PacketCipher)>,
    /// Of the last keys that it had, or else when it started.
    pub(crate) expiries: [Millis; 2],
}

impl TekMachine {
    pub(crate) fn new(said: Said, kind: SaType, suite: Suite, now: Millis) -> Self {
        let (state, counters) = (TekState::Start, TekCounters::default());
        Self {
            said,
            kind,
            suite,
            state,
            timer: None,
            identifier: 0,
            counters,
            keys: Vec::new(),
            expiries: [now; 2],
        }
    }

    pub(crate) fn is_waiting(&self) -> bool {
        matches!(self.state, TekState::OpWait | TekState::RekeyWait)
    }

    pub(crate) fn handle(&mut self, event: TekEvent<'_>, auth: &Authorization, context: &mut Context<'_>) {
        use TekState::*;
        let (next, is_retransmission) = match (self.state, &event) {
            (Start, TekEvent::Authorized) | (OpReauthWait, TekEvent::AuthComplete) => (OpWait, false),
            (OpWait | RekeyWait, TekEvent::Timeout) => (self.state, true),
            (OpWait | RekeyWait, TekEvent::Reply(reply, key)) => return self.install(reply, key, context),
            (OpWait | RekeyWait, TekEvent::Reject) | (_, TekEvent::Stop) => (Start, false),
            (OpWait, TekEvent::AuthPending) | (RekeyReauthWait, TekEvent::Invalid) => (OpReauthWait, false),
            (RekeyWait, TekEvent::AuthPending) => (RekeyReauthWait, false),
            (RekeyReauthWait, TekEvent::AuthComplete) | (Operational, TekEvent::Timeout) => {
                (RekeyWait, false)
            }
            (Operational | RekeyWait, TekEvent::Invalid) => (OpWait, false),
            _ => return,
        };
        self.counters.auth_pends += u64::from(matches!(event, TekEvent::AuthPending));
        (self.state, self.timer) = (next, None);
        if matches!(next, Start | OpWait | OpReauthWait) {
            self.keys.clear();
        }
        if self.is_waiting() {
            if !is_retransmission {
                self.identifier = context.new_identifier();
            }
            self.request(auth, context);
        }
    }

    fn request(&mut self, auth: &Authorization, context: &mut Context<'_>) {
        let wait = if self.state == TekState::OpWait { Timer::OperationalWait } else { Timer::RekeyWait };
        self.timer = Some(context.now + context.config.duration(wait));
        let Some((auth_sequence, key)) = auth.newest_key() else { return };
        let is_honest = context.config.misbehaviour != Some(Misbehaviour::BadHmac);
        let body = Body::KeyRequest {
            identification: context.identification(),
            auth_sequence: *auth_sequence,
            said: self.said.get(),
        };
        self.counters.requests += 1;
        context.send(self.identifier, body, Some(if is_honest { key.upstream() } else { key.downstream() }));
    }

    /// A reply whose keys do not suit the SA's cipher is ignored.
    fn install(&mut self, reply: &KeyReply, auth: &AuthKey, context: &Context<'_>) {
        let keys = reply.teks.iter().take(2).map(|tek| {
            let key = TrafficKey::new(self.suite, &auth.unwrap_tek(&tek.wrapped), &tek.iv)?;
            Some((tek.sequence, PacketCipher::new(&key)))
        });
        if let (Some(keys), Some(newest)) = (keys.collect(), reply.teks.last()) {
            (self.state, self.keys) = (TekState::Operational, keys);
            self.expiries =
                [&reply.teks[0], newest].map(|tek| context.now + Millis::from(tek.lifetime) * SECOND);
            self.timer = Some(context.now + context.config.renewal(newest.lifetime, Timer::TekGrace));
        }
    }
}
