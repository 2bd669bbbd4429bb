//! Events as DOCS-IF3-MIB's docsIf3CmtsEventNotif.

use sheath_snmp::values::{date, gauge, integer, octets};
use sheath_snmp::{Agent, Clock, Oid, VarBind, standard};

use crate::notice::{Level, Notice};
use crate::provisioning::Manager;
use crate::rows::{Field, Kind};

const CMTS_EVENT: [u32; 12] = [1, 3, 6, 1, 4, 1, 4491, 2, 1, 20, 0, 1];
const EVENT_ENTRY: [u32; 11] = [1, 3, 6, 1, 2, 1, 69, 1, 5, 8, 1];
const SYS_NAME: u32 = 5;

impl Manager {
    /// Passes on the events since the last call. The agent limits their rate.
    pub fn notify_refusals(&mut self, agent: &mut Agent, clock: Clock) {
        self.cmts.take_notices().iter().for_each(|notice| self.notify(agent, clock, notice));
    }

    /// The same for an event that the caller has taken.
    pub fn notify(&mut self, agent: &mut Agent, clock: Clock, notice: &Notice) {
        if notice.level == Level::Information {
            return;
        }
        self.notices_sent = self.notices_sent % i32::MAX as u32 + 1;
        let column = |number: u32, value| {
            VarBind::new(Oid::new(EVENT_ENTRY.into_iter().chain([number, self.notices_sent])), value)
        };
        let name = self.row(&Kind::System.at([SYS_NAME])).unwrap_or_default();
        let bindings = vec![
            column(5, integer(notice.level as i32)),
            column(6, gauge(notice.id)),
            column(7, octets(&notice.text)),
            column(3, date(clock, clock.millis)),
            VarBind::new(
                Oid::new(standard::SYSTEM.into_iter().chain([SYS_NAME, 0])),
                octets(name.bytes(Field::Value)),
            ),
        ];
        agent.notify(clock, &CMTS_EVENT, bindings);
    }
}
