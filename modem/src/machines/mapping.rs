//! The SA Map state machine, of which a modem has one for each multicast group.

use std::net::IpAddr;

use sheath_wire::Said;
use sheath_wire::bpkm::Body;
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
    Reject,
    Unmap,
}

#[derive(Default)]
pub(crate) struct MapMachine {
    pub(crate) state: MapState,
    pub(crate) timer: Option<Millis>,
    pub(crate) identifier: u8,
    /// Requests sent, replies and rejects.
    pub(crate) counters: [u64; 3],
    retries: u32,
}

impl MapMachine {
    pub(crate) fn handle(&mut self, group: IpAddr, event: MapEvent, context: &mut Context<'_>) {
        use MapState::*;
        self.counters[1] += u64::from(matches!(event, MapEvent::Reply(_)));
        self.counters[2] += u64::from(matches!(event, MapEvent::Reject));
        self.state = match (self.state, event) {
            (Start, MapEvent::Map) => {
                (self.identifier, self.retries) = (context.new_identifier(), 0);
                MapWait
            }
            (MapWait, MapEvent::Timeout) if self.retries < context.config.timers.value(Timer::MapRetries) => {
                self.retries += 1;
                MapWait
            }
            (MapWait, MapEvent::Timeout | MapEvent::Reject) | (_, MapEvent::Unmap) => Start,
            (MapWait, MapEvent::Reply(said)) => Mapped(said),
            _ => return,
        };
        self.timer = (self.state == MapWait).then(|| context.now + context.config.duration(Timer::MapWait));
        if self.state == MapWait {
            self.counters[0] += 1;
            context.send(
                self.identifier,
                Body::MapRequest { identification: context.identification(), group },
                None,
            );
        }
    }
}
