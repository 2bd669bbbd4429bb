//! A manager in a cluster: taking over from another node, and sharing every change for the next.

use std::path::Path;

use sheath_dataplane::Millis;
use sheath_wire::takeover::Beacon;

use super::{Error, Manager};
use crate::records::Clock;
use crate::restart::{self, Keeper, Run};
use crate::sharing::{self, Batch, Freshness, Legacy, Unshared};

/// How many of an operator's changes have been accepted.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Accepted {
    pub settings: u64,
    /// SETs that only reset something.
    pub resets: u64,
}

impl Manager {
    /// Takes up another node's modems, in place of [`Self::resume`]. `origin` is the cluster's time when
    /// [`crate::Now::millis`] was zero. Returns how many came back.
    pub fn inherit(
        &mut self,
        legacy: &Legacy<'_>,
        freshness: Freshness,
        origin: Millis,
    ) -> Result<usize, Error> {
        let (records, cmts) = (sharing::records(legacy).map_err(Error::Undecodable)?, &mut self.cmts);
        let count = restart::revive(
            &mut cmts.domains,
            &mut cmts.services,
            &records,
            None,
            (Clock(origin), freshness),
        );
        Ok(count)
    }

    /// Saves the key state in `folder` from now on, and takes nothing from it.
    pub fn keep_afresh(&mut self, folder: &Path, run: Run) {
        self.cmts.keeper = Some(Keeper::fresh(folder, run));
    }

    /// From now on, changes wait for [`Self::take_batch`], and messages to modems for [`Self::release`].
    pub fn start_sharing(&mut self, origin: Millis) {
        let cmts = &mut self.cmts;
        cmts.unshared = Some(Unshared::new(&cmts.domains, &mut cmts.services, Clock(origin)));
        self.store.start_sharing();
    }

    /// The batch that holds the latest change, or 0 if nothing is shared.
    pub fn ticket(&mut self) -> u64 {
        self.cmts.save();
        self.cmts.services.progress.has_more |= self.store.has_unshared();
        self.cmts.services.progress.ticket()
    }

    /// How many records have changed since the last batch. `None` if there is nothing for the next.
    pub fn unshared(&mut self) -> Option<usize> {
        self.ticket();
        self.cmts.unshared.as_ref().filter(|_| self.cmts.services.progress.has_more).map(Unshared::len)
    }

    pub fn take_batch(&mut self) -> Option<Batch> {
        let (number, cmts) = (self.ticket(), &mut self.cmts);
        let unshared = cmts.unshared.as_mut().filter(|_| cmts.services.progress.has_more)?;
        let mut entries = self.store.take_unshared();
        entries.extend(unshared.take(&cmts.domains, &cmts.services));
        (cmts.services.progress.taken, cmts.services.progress.has_more) = (number, false);
        Some(Batch { number, entries })
    }

    /// Sends what has waited for batch `number` or an earlier one.
    pub fn release(&mut self, number: u64) {
        self.ticket();
        let cmts = &mut self.cmts;
        cmts.services.progress.released = number;
        cmts.domains.iter_mut().for_each(|domain| _ = domain.send_backlog(&mut cmts.services));
    }

    /// While it is unprotected, changes to settings are refused, since a takeover would lose them. Resets still work.
    pub fn set_unprotected(&mut self, is_unprotected: bool) {
        self.is_unprotected = is_unprotected;
    }

    pub fn accepted(&self) -> Accepted {
        self.accepted
    }

    /// Tells the switches and the cable side's next hop that every address is now at this node.
    pub fn announce_addresses(&mut self) {
        self.cmts.domains.iter_mut().for_each(|domain| domain.announce(&mut self.cmts.services));
    }

    /// Sends it on every domain's cable port.
    pub fn send_beacon(&mut self, beacon: Beacon) {
        self.cmts.domains.iter().for_each(|domain| domain.send_beacon(&mut self.cmts.services, beacon));
    }

    /// One that was heard there. Anybody could have sent it.
    pub fn take_beacon(&mut self) -> Option<Beacon> {
        (0..self.cmts.domains.len()).find_map(|domain| self.cmts.services.tables.take_beacon(domain))
    }
}
