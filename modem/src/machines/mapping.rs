//! The SA Map state machine, of which a modem has one for each multicast group.

use std::net::IpAddr;

use sheath_wire::Said;
use sheath_wire::bpkm::{Body, Fault};
use sheath_wire::settings::Timer;

use super::Context;
use crate::Millis;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum MapState {
    #[default]
    Start,
    MapWait,
    Mapped(Said),
}

pub(crate) enum MapEvent {
    Map,
    Timeout,
    Reply(Said),
    /// Without a fault, a reply whose suite the modem lacks.
    Reject(Option<Fault>),
    Unmap,
}

#[derive(Default)]
pub(crate) struct MapMachine {
    pub(crate) state: MapState,
    pub(crate) timer: Option<Millis>,
    pub(crate) identifier: u8,
    /// Its row in the MIB.
    pub(crate) index: u32,
    pub(crate) counters: MapCounters,
    retries: u32,
}

#[derive(Clone, Default)]
pub(crate) struct MapCounters {
    pub(crate) requests: u64,
    pub(crate) replies: u64,
    pub(crate) rejects: u64,
    pub(crate) reject: Option<Fault>,
}

impl MapMachine {
    pub(crate) fn new(index: u32) -> Self {
        Self { index, ..Self::default() }
    }

    pub(crate) fn handle(&mut self, group: IpAddr, event: MapEvent, context: &mut Context<'_>) {
        use MapState::*;
        self.counters.replies += u64::from(matches!(event, MapEvent::Reply(_) | MapEvent::Reject(None)));
        if let MapEvent::Reject(Some(fault)) = &event {
            self.counters.rejects += 1;
            self.counters.reject = Some(fault.clone());
        }
        self.state = match (self.state, event) {
            (Start, MapEvent::Map) => {
                (self.identifier, self.retries) = (context.new_identifier(), 0);
                MapWait
            }
            (MapWait, MapEvent::Timeout) if self.retries < context.config.timers.value(Timer::MapRetries) => {
                self.retries += 1;
                MapWait
            }
            (MapWait, MapEvent::Timeout | MapEvent::Reject(_)) | (_, MapEvent::Unmap) => Start,
            (MapWait, MapEvent::Reply(said)) => Mapped(said),
            _ => return,
        };
        self.timer = (self.state == MapWait).then(|| context.now + context.config.duration(Timer::MapWait));
        if self.state == MapWait {
            self.counters.requests += 1;
            context.send(
                self.identifier,
                Body::MapRequest { identification: context.identification(), group },
                None,
            );
        }
    }
}
