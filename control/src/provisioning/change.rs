//! A change to settings and to modems at once. They are kept in two files, and must still change together.

use std::path::Path;

use serde::{Deserialize, Serialize};

use super::rows::{Key, Row};
use super::{Error, Manager};
use crate::domain::Tuning;
use crate::restart::Run;

/// Its JSON is part of the key state's format.
#[derive(Serialize, Deserialize)]
pub(crate) struct Change {
    pub(crate) edits: Vec<(Key, Option<Row>)>,
    /// Each with the ifIndex of its domain.
    pub(crate) tunings: Vec<(Tuning, u32)>,
}

impl Manager {
    /// As [`crate::Cmts::resume`], and finishes a change that the last run was killed in.
    pub fn resume(&mut self, folder: &Path, run: Run) -> usize {
        let count = self.cmts.resume(folder, run);
        match self.cmts.unfinished().map(|change| self.change(change)) {
            Some(Ok(())) => tracing::info!("finished the SET that the last run was stopped in"),
            Some(Err(cause)) => tracing::warn!("dropped the SET that the last run was stopped in: {cause}"),
            None => {}
        }
        count
    }

    /// Makes all of the change or none. The key state names it until the transaction that saves its tunings.
    pub(crate) fn change(&mut self, change: Change) -> Result<(), Error> {
        if !change.edits.is_empty() && !change.tunings.is_empty() {
            self.cmts.save_with(Some(&change));
        }
        let outcome = self.commit(change.edits.into_iter().collect());
        for (tuning, if_index) in change.tunings.into_iter().filter(|_| outcome.is_ok()) {
            // After a restart, the domain may be gone.
            let _ = self.cmts.in_domain(if_index, |domain, services| {
                domain.tune(services, tuning);
                Ok(())
            });
        }
        self.cmts.save_with(None);
        outcome
    }
}
