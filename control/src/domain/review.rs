//! Goes through a domain's modems for revocations, a few in each turn.

use sheath_wire::MacAddr;

use super::parts::Parts;
use crate::event::Kind;
use crate::services::Services;

/// Each costs a few hashes, and a revoked one a signature check or two.
const TURN: usize = 64;

#[derive(Default)]
pub(super) struct Review {
    /// That of the review which is under way, or was last finished.
    number: u64,
    next: Option<MacAddr>,
}

impl Review {
    /// Returns whether there was anything to do. One review ends before the next begins, so none starves the last modem.
    pub(super) fn advance(&mut self, parts: &mut Parts, services: &mut Services) -> bool {
        let wanted = services.revocation.review_number(&services.trust);
        if self.next.is_none() && std::mem::replace(&mut self.number, wanted) != wanted {
            self.next = services.revocation.is_of_concern(&services.trust).then(MacAddr::default);
        }
        let is_under_way = self.next.is_some();
        for _ in 0..TURN {
            let Some(mac) = self.next.take().and_then(|from| parts.roster.first_modem(from)) else { break };
            // No modem has the highest address, which is the broadcast one.
            self.next = Some(MacAddr::from_bits(mac.to_bits() + 1));
            if parts.privacy.review(services, mac) {
                parts.leave_service(services, mac, Kind::Revoked);
                parts.settle(services);
            }
        }
        is_under_way
    }
}
