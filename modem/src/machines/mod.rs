//! The Authorization, TEK and SA Map state machines. An event that has no transition is ignored.

mod authorization;
mod mapping;
mod tek;

use std::collections::VecDeque;

pub use authorization::{AuthCounters, AuthState};
pub(crate) use authorization::{AuthEvent, Authorization, Notice};
pub use mapping::MapState;
pub(crate) use mapping::{MapCounters, MapEvent, MapMachine};
use sheath_wire::bpkm::{Body, HmacKey, Identification, Message};
use sheath_wire::management::BPKM_REQ;
pub use tek::{TekCounters, TekState};
pub(crate) use tek::{TekEvent, TekMachine};

use crate::{Config, Millis};

/// The management messages that a modem has yet to send, each as its type and body.
#[derive(Default)]
pub(crate) struct Outbox {
    pub(crate) messages: VecDeque<(u8, Vec<u8>)>,
    last_identifier: u8,
}

/// What a machine needs of its modem while it handles an event.
pub(crate) struct Context<'a> {
    pub(crate) config: &'a Config,
    pub(crate) outbox: &'a mut Outbox,
    pub(crate) now: Millis,
}

impl Context<'_> {
    /// For a new request. It is never 0, which marks an unsolicited message.
    fn new_identifier(&mut self) -> u8 {
        self.outbox.last_identifier = self.outbox.last_identifier % u8::MAX + 1;
        self.outbox.last_identifier
    }

    fn send(&mut self, identifier: u8, body: Body, key: Option<&HmacKey>) {
        self.outbox.messages.push_back((BPKM_REQ, Message { identifier, body }.emit(key)));
    }

    fn identification(&self) -> Identification {
        self.config.identity.identification()
    }
}
