//! A change to settings and to the key state at once. They are kept in two files, and must still change together.

use std::path::Path;

use super::{Error, Manager};
use crate::change::Change;
use crate::restart::Run;
use crate::rows::{Edits, Key, Kind, Rows};
use crate::tuning::Tuning;

impl Manager {
    /// As [`crate::Cmts::resume`], and finishes a change that the last run was killed in.
    pub fn resume(&mut self, folder: &Path, run: Run) -> usize {
        let count = self.cmts.resume(folder, run);
        let Some(Change { mut edits, tunings, file }) = self.cmts.unfinished() else { return count };
        // As with a stored change, a later edit of the file wins.
        let file: Rows = file.into_iter().collect();
        edits.retain(|(key, _)| key.with_other_half().all(|key| file.get(&key) == self.file.get(&key)));
        match self.change(edits.into_iter().collect(), tunings) {
            Ok(()) => tracing::info!("finished the SET that the last run was stopped in"),
            Err(cause) => tracing::warn!("dropped the SET that the last run was stopped in: {cause}"),
        }
        count
    }

    /// Makes all of the change or none. The key state names it until the transaction that saves its own part.
    pub(crate) fn change(&mut self, edits: Edits, tunings: Vec<(Tuning, u32)>) -> Result<(), Error> {
        // A CA that was learned is in the key state too.
        if !edits.is_empty() && (!tunings.is_empty() || edits.keys().any(|key| key.kind == Kind::Ca)) {
            let file =
                edits.keys().flat_map(Key::with_other_half).filter_map(|key| self.file.get_key_value(&key));
            self.cmts.save_with(Some(&Change {
                edits: edits.clone().into_iter().collect(),
                tunings: tunings.clone(),
                file: file.map(|(key, row)| (key.clone(), row.clone())).collect(),
            }));
        }
        let only_resets = edits.is_empty() && tunings.iter().all(|(tuning, _)| tuning.is_reset());
        let outcome = if only_resets {
            self.put_in_force(edits).map(|()| self.accepted.resets += 1)
        } else {
            self.commit(edits)
        };
        for (tuning, if_index) in tunings.into_iter().filter(|_| outcome.is_ok()) {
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
