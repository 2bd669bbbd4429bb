//! Warm restart: modems, keys and addresses are saved as they change, and always before anyone is told of the change.

pub(crate) mod records;
mod store;

use std::path::{Path, PathBuf};

use records::{Clock, Record};
use serde::Serialize;
use sheath_dataplane::Millis;
use store::{Contents, KeyFile, Place};

use crate::certs::Certificate;
use crate::domain::Subject;
use crate::provisioning::{Change, Fault};
use crate::{Cmts, SECOND};

const FILE: &str = "keys.db";
const RETRY: Millis = 10 * SECOND;
/// While a new file is being filled, this many of each domain's modems go into it in one turn.
const REFILL: usize = 128;
/// Beside the CAs, whose indices start at 1.
const UNFINISHED: Place = (0, 0);

/// What tells this run of the daemon from every other.
#[derive(Clone, Debug)]
pub struct Run {
    /// The kernel's name for this boot of the machine.
    pub boot: String,
    /// The time since that boot, when [`crate::Now::millis`] was zero.
    pub origin: Millis,
    /// The ID of the operator's store, and how many runs it has seen.
    pub store: Vec<u8>,
    pub number: u32,
}

#[derive(Clone, Copy, Debug, Default, Serialize)]
pub struct KeyStateStatus {
    /// Whether a restart now would be warm.
    pub current: bool,
    pub failures: u64,
}

pub(crate) struct Keeper {
    path: PathBuf,
    run: Run,
    /// `None` while it cannot be written.
    file: Option<KeyFile>,
    retry_at: Millis,
    failures: u64,
    /// For each domain, what a new file still lacks.
    refill: Vec<Vec<Subject>>,
    /// The JSON of a change that has been begun.
    unfinished: Option<String>,
}

/// Removes the key state that an earlier run left in `folder`.
pub fn discard(folder: &Path) {
    let path = folder.join(FILE);
    store::remove(&path).unwrap_or_else(|cause| tracing::warn!("cannot remove {} ({cause})", path.display()));
}

fn place(if_index: u32, subject: Subject) -> Place {
    match subject {
        Subject::Modem(mac) => (if_index, mac.to_bits() as i64),
        Subject::Multicast(said) => (if_index, -i64::from(said.get())),
    }
}

impl Cmts {
    /// Takes up what the last run left in `folder`, and saves there from now on. Call it once the settings are in force,
    /// and before any worker runs. Returns how many modems came back.
    pub fn resume(&mut self, folder: &Path, run: Run) -> usize {
        let (path, clock) = (folder.join(FILE), Clock(run.origin));
        if !path.exists() {
            tracing::info!("cold start: there is no key state {}", path.display());
        }
        let opened = path.exists().then(|| KeyFile::open(&path, &run)).transpose();
        let restored = opened.and_then(|opened| {
            opened.map(|(file, contents)| self.restore(file, &contents, clock)).transpose()
        });
        let restored = restored.unwrap_or_else(|cause| {
            tracing::warn!(
                "cold start: the key state {} is discarded ({cause}). Every modem must register again",
                path.display()
            );
            None
        });
        let (file, count, unfinished) = match restored {
            Some((file, count, unfinished)) => {
                tracing::info!("warm start: {count} modems are restored from {}", path.display());
                (Some(file), count, unfinished)
            }
            None => (None, 0, None),
        };
        self.keeper =
            Some(Keeper { path, run, file, retry_at: 0, failures: 0, refill: Vec::new(), unfinished });
        self.save();
        count
    }

    /// `None` if it is switched off.
    pub fn key_state(&self) -> Option<KeyStateStatus> {
        let keeper = self.keeper.as_ref()?;
        Some(KeyStateStatus {
            current: keeper.file.is_some() && keeper.refill.iter().all(Vec::is_empty),
            failures: keeper.failures,
        })
    }

    pub(crate) fn unfinished(&self) -> Option<Change> {
        serde_json::from_str(self.keeper.as_ref()?.unfinished.as_ref()?).ok()
    }

    /// Saves, and in the same transaction names the change that a restart must finish.
    pub(crate) fn save_with(&mut self, unfinished: Option<&Change>) {
        if let Some(keeper) = &mut self.keeper {
            keeper.unfinished = unfinished.and_then(|change| serde_json::to_string(change).ok());
        }
        self.save();
    }

    /// Returns how many modems came back, and any unfinished change. Everything is decoded before anything is used, so
    /// that damage means a start with nothing.
    fn restore(
        &mut self,
        mut file: KeyFile,
        contents: &Contents,
        clock: Clock,
    ) -> Result<(KeyFile, usize, Option<String>), Fault> {
        let (records, services) = (contents.decode()?, &mut self.services);
        let unfinished = records.iter().find_map(|record| match record {
            &Record::Unfinished { json } => Some(json),
            _ => None,
        });
        let change = unfinished.map(serde_json::from_str::<Change>).transpose()?;
        // Whatever does not come back under the same name must not be found by the next run either.
        let is_configured = |if_index| self.domains.iter().any(|domain| domain.config.if_index == if_index);
        let orphans = contents.places().filter(|&(if_index, _)| if_index != 0 && !is_configured(if_index));
        file.write(orphans.map(|place| (place, None)))?;
        let trusts_self_signed = self.domains.iter().any(|domain| domain.config.privacy.trust_self_signed);
        for record in &records {
            if let &Record::Ca { index, der, trusted } = record {
                // The unfinished change may have made it the operator's, and out of service.
                let is_taken_over = !services.trust.is_free(index)
                    && change.as_ref().is_some_and(|change| change.edits_ca(index));
                let certificate = Certificate::parse(der).ok().filter(|_| !is_taken_over);
                services.trust.relearn(index, certificate, trusted && trusts_self_signed);
            }
        }
        let issuers = services.trust.standing_issuers();
        let count =
            self.domains.iter_mut().map(|domain| domain.restore(services, &records, &issuers, clock)).sum();
        Ok((file, count, unfinished.map(String::from)))
    }

    /// Writes what has changed. If it cannot, the file is destroyed, since it might hold a key that has been reset.
    pub(crate) fn save(&mut self) {
        let (mut cas, now) = (self.services.trust.take_changes(), self.services.now.millis);
        let mut changes: Vec<_> =
            self.domains.iter_mut().map(|domain| std::mem::take(&mut domain.unsaved)).collect();
        let Some(keeper) = &mut self.keeper else { return };
        if keeper.file.is_none() && now >= keeper.retry_at {
            keeper.file =
                KeyFile::create(&keeper.path, &keeper.run).map_err(|cause| keeper.fail(now, &cause)).ok();
            keeper.refill = self.domains.iter().map(|domain| domain.subjects().collect()).collect();
            cas.extend(self.services.trust.authorities().keys());
        }
        let Some(file) = &mut keeper.file else { return };
        for (changed, refill) in changes.iter_mut().zip(&mut keeper.refill) {
            changed.extend(refill.drain(refill.len().saturating_sub(REFILL)..));
        }
        let clock = Clock(keeper.run.origin);
        let cas = cas.into_iter().map(|index| ((0, index.into()), self.services.trust.record(index)));
        let rest = self.domains.iter().zip(changes).flat_map(|(domain, changed)| {
            changed
                .into_iter()
                .map(move |subject| (place(domain.config.if_index, subject), domain.record(subject, clock)))
        });
        let unfinished = (UNFINISHED, keeper.unfinished.as_deref().map(|json| Record::Unfinished { json }));
        if let Err(cause) = file.write(cas.chain(rest).chain([unfinished])) {
            keeper.fail(now, &cause);
        }
    }
}

impl Keeper {
    fn fail(&mut self, now: Millis, cause: &Fault) {
        let path = self.path.display();
        tracing::error!(
            "cannot save the key state in {path} ({cause}). Until that is mended, a restart will be cold"
        );
        if let Some(Err(cause)) = self.file.take().map(|file| file.destroy(&self.path)) {
            tracing::error!(
                "cannot remove {path} either ({cause}). Remove it before the next start, as it is out of date"
            );
        }
        (self.retry_at, self.failures) = (now + RETRY, self.failures + 1);
    }
}
