//! Refused modems, as DOCS-IF3-MIB's docsIf3CmtsEventNotif.

use sheath_snmp::values::{date, gauge, integer, octets, text};
use sheath_snmp::{Agent, Clock, Oid, VarBind, standard};
use sheath_wire::bpkm::ErrorCode;

use crate::provisioning::Manager;
use crate::rows::{Field, Kind};
use crate::status::RefusedModem;

const CMTS_EVENT: [u32; 12] = [1, 3, 6, 1, 4, 1, 4491, 2, 1, 20, 0, 1];
const EVENT_ENTRY: [u32; 11] = [1, 3, 6, 1, 2, 1, 69, 1, 5, 8, 1];
const WARNING: i32 = 5;
const SYS_NAME: u32 = 5;

impl Manager {
    /// Passes on the refusals since the last call. The agent limits their rate.
    pub fn notify_refusals(&mut self, agent: &mut Agent, clock: Clock) {
        while let Some(RefusedModem { mac, if_index, code, reason }) = self.cmts.services.refusals.pop_back()
        {
            self.notices_sent = self.notices_sent % i32::MAX as u32 + 1;
            let column = |number: u32, value| {
                VarBind::new(Oid::new(EVENT_ENTRY.into_iter().chain([number, self.notices_sent])), value)
            };
            let what = if code.is_some() { "authorization" } else { "registration" };
            let name = self.row(&Kind::System.at([SYS_NAME])).unwrap_or_default();
            agent.notify(
                clock,
                &CMTS_EVENT,
                vec![
                    column(5, integer(WARNING)),
                    column(6, gauge(event_id(code))),
                    column(
                        7,
                        text(&format!("CM-MAC={mac};ifIndex={if_index}; {what} refused: {reason}"), 255),
                    ),
                    column(3, date(clock, clock.millis)),
                    VarBind::new(
                        Oid::new(standard::SYSTEM.into_iter().chain([SYS_NAME, 0])),
                        octets(name.bytes(Field::Value)),
                    ),
                ],
            );
        }
    }
}

/// The DOCSIS events I04.0 and B301.x.
fn event_id(code: Option<ErrorCode>) -> u32 {
    match code {
        None => 73_000_400,
        Some(ErrorCode(code @ (1 | 2 | 6 | 9))) => 66_030_102 + u32::from(code),
        Some(_) => 66_030_102,
    }
}
