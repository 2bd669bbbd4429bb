//! The CMTS's notifications: linkDown, linkUp, and events as DOCS-IF3-MIB's docsIf3CmtsEventNotif.

use sheath_snmp::values::{date, gauge, integer, octets};
use sheath_snmp::{Agent, Clock, Oid, VarBind};

use crate::notice::{Level, Notice};
use crate::provisioning::Manager;
use crate::rows::DomainSetting;
use crate::status::Condition;

const CMTS_EVENT: [u32; 12] = [1, 3, 6, 1, 4, 1, 4491, 2, 1, 20, 0, 1];
const EVENT_ENTRY: [u32; 11] = [1, 3, 6, 1, 2, 1, 69, 1, 5, 8, 1];
const SYS_NAME: [u32; 9] = [1, 3, 6, 1, 2, 1, 1, 5, 0];
const LINK_DOWN: [u32; 10] = [1, 3, 6, 1, 6, 3, 1, 1, 5, 3];
const LINK_UP: [u32; 10] = [1, 3, 6, 1, 6, 3, 1, 1, 5, 4];
const IF_ENTRY: [u32; 9] = [1, 3, 6, 1, 2, 1, 2, 2, 1];

impl Manager {
    /// Passes on what has happened since the last call. The agent limits its rate.
    pub fn notify_refusals(&mut self, agent: &mut Agent, clock: Clock) {
        let notices = self.cmts.take_notices();
        self.notify(agent, clock, &notices);
    }

    /// The same, for a caller that has taken the events.
    pub fn notify(&mut self, agent: &mut Agent, clock: Clock, notices: &[Notice]) {
        self.notify_links(agent, clock);
        for notice in notices.iter().filter(|notice| notice.level != Level::Information) {
            self.notices_sent = self.notices_sent % i32::MAX as u32 + 1;
            let column = |number: u32, value| {
                VarBind::new(Oid::new(EVENT_ENTRY.into_iter().chain([number, self.notices_sent])), value)
            };
            let bindings = vec![
                column(5, integer(notice.level as i32)),
                column(6, gauge(notice.id)),
                column(7, octets(&notice.text)),
                column(3, date(clock, clock.millis)),
                VarBind::new(Oid::from_slice(&SYS_NAME), octets(self.name())),
            ];
            agent.notify_about(clock, &CMTS_EVENT, notice.id, bindings);
        }
    }

    fn notify_links(&mut self, agent: &mut Agent, clock: Clock) {
        for domain in &self.cmts.domains {
            let (if_index, condition) = (domain.if_index(), domain.condition());
            let (has_changed, kind) = match condition {
                Condition::Down => (self.links_down.insert(if_index), LINK_DOWN),
                _ => (self.links_down.remove(&if_index), LINK_UP),
            };
            if has_changed && self.is_on(&DomainSetting::LinkTraps.key(if_index)) {
                let cells = [
                    (1, integer(if_index)),
                    (7, integer(Condition::Up as i32)),
                    (8, integer(condition as i32)),
                ];
                let binding = |(column, value)| {
                    VarBind::new(Oid::new(IF_ENTRY.into_iter().chain([column, if_index])), value)
                };
                agent.notify_about(clock, &kind, if_index, cells.map(binding).into());
            }
        }
    }
}
