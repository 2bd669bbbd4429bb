//! Warm restart: modems, keys and addresses are saved as they change, and always before anyone is told of the change.

mod store;

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};

use serde::Serialize;
use sheath_dataplane::Millis;
use store::{Contents, KeyFile, Place};

use crate::SECOND;
use crate::certs::Certificate;
use crate::change::Change;
use crate::domain::Domain;
use crate::error::Fault;
use crate::records::{Clock, Freshness, Record, Subject};
use crate::services::Services;

const FILE: &str = "keys.db";
const RETRY: Millis = 10 * SECOND;
/// While a new file is being filled, this many of each domain's modems go into it in one poll.
pub(crate) const REFILL: usize = 128;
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

/// Whether `folder` has key state that was written since the machine started, by the run before `run`.
pub fn is_from_last_run(folder: &Path, run: &Run) -> bool {
    KeyFile::inspect(&folder.join(FILE), run).is_ok()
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
        Subject::Sessions => (if_index, 0),
    }
}

/// Returns how many modems came back, and any unfinished change. Everything is decoded before anything is used, so
/// that damage means a start with nothing.
fn restore(
    domains: &mut [Domain],
    services: &mut Services,
    mut file: KeyFile,
    contents: &Contents,
    clock: Clock,
) -> Result<(KeyFile, usize, Option<String>), Fault> {
    let records = contents.decode()?;
    let unfinished = records.iter().find_map(|record| match record {
        &Record::Unfinished { json } => Some(json),
        _ => None,
    });
    let change = unfinished.map(serde_json::from_str::<Change>).transpose()?;
    // Whatever does not come back under the same name must not be found by the next run either.
    let is_configured = |if_index| domains.iter().any(|domain| domain.if_index() == if_index);
    let orphans = contents.places().filter(|&(if_index, _)| if_index != 0 && !is_configured(if_index));
    file.write(orphans.map(|place| (place, None)))?;
    let count = revive(domains, services, &records, change.as_ref(), (clock, Freshness::Exact));
    Ok((file, count, unfinished.map(String::from)))
}

/// Puts records into force. Returns how many modems came back.
pub(crate) fn revive(
    domains: &mut [Domain],
    services: &mut Services,
    records: &[Record<'_>],
    unfinished: Option<&Change>,
    reading: (Clock, Freshness),
) -> usize {
    let trusts_self_signed = domains.iter().any(|domain| domain.privacy().policy.trust_self_signed);
    for record in records {
        if let &Record::Ca { index, der, trusted } = record {
            // The unfinished change may have made it the operator's, and out of service.
            let is_taken_over =
                !services.trust.is_free(index) && unfinished.is_some_and(|change| change.edits_ca(index));
            let certificate = Certificate::parse(der).ok().filter(|_| !is_taken_over);
            services.trust.relearn(index, certificate, trusted && trusts_self_signed);
        }
    }
    resume_sessions(domains, services, records);
    let issuers = services.trust.standing_issuers();
    domains.iter_mut().map(|domain| domain.restore(services, records, &issuers, reading)).sum()
}

/// One domain may have taken a session ID that another gave up, so those that are refused at first get a second try.
fn resume_sessions(domains: &mut [Domain], services: &mut Services, records: &[Record<'_>]) {
    let mut waiting: Vec<usize> = (0..domains.len()).collect();
    for is_last in [false, true] {
        waiting.retain(|&place| {
            let Some(group) = domains[place].resumed_group(records) else { return false };
            let outcome = group
                .map_err(Fault::from)
                .and_then(|group| Ok(Domain::regroup(domains, place, services, group, false)?));
            if let (Err(cause), true) = (&outcome, is_last) {
                tracing::warn!(
                    "domain {} starts with only the sessions in its configuration: {cause}",
                    domains[place].if_index()
                );
            }
            outcome.is_err()
        });
    }
}

impl Keeper {
    /// Takes up what the last run left in `folder`. Returns how many modems came back.
    pub(crate) fn resume(
        domains: &mut [Domain],
        services: &mut Services,
        folder: &Path,
        run: Run,
    ) -> (Self, usize) {
        let (path, clock) = (folder.join(FILE), Clock(run.origin));
        if !path.exists() {
            tracing::info!("cold start: there is no key state {}", path.display());
        }
        let opened = path.exists().then(|| KeyFile::open(&path, &run)).transpose();
        let restored = opened.and_then(|opened| {
            opened.map(|(file, contents)| restore(domains, services, file, &contents, clock)).transpose()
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
        (Self { file, unfinished, ..Self::fresh(folder, run) }, count)
    }

    /// Its first save replaces whatever is in `folder`.
    pub(crate) fn fresh(folder: &Path, run: Run) -> Self {
        Self {
            path: folder.join(FILE),
            run,
            file: None,
            retry_at: 0,
            failures: 0,
            refill: Vec::new(),
            unfinished: None,
        }
    }

    pub(crate) fn status(&self) -> KeyStateStatus {
        KeyStateStatus {
            current: self.file.is_some() && self.refill.iter().all(Vec::is_empty),
            failures: self.failures,
        }
    }

    pub(crate) fn unfinished(&self) -> Option<Change> {
        serde_json::from_str(self.unfinished.as_ref()?).ok()
    }

    /// Names the change that a restart must finish, from the next save on.
    pub(crate) fn set_unfinished(&mut self, change: Option<&Change>) {
        self.unfinished = change.and_then(|change| serde_json::to_string(change).ok());
    }

    /// Writes the CAs and each domain's subjects that have changed, and `refill` more if the file is new. If it cannot, the
    /// file is destroyed, since it might hold a key that has been reset.
    pub(crate) fn save(
        &mut self,
        domains: &[Domain],
        services: &Services,
        mut cas: BTreeSet<u32>,
        mut changes: Vec<BTreeSet<Subject>>,
        refill: usize,
    ) {
        let now = services.now.millis;
        if self.file.is_none() && now >= self.retry_at {
            self.file = KeyFile::create(&self.path, &self.run).map_err(|cause| self.fail(now, &cause)).ok();
            self.refill = domains.iter().map(|domain| domain.subjects().collect()).collect();
            cas.extend(services.trust.authorities().keys());
        }
        let Some(file) = &mut self.file else { return };
        for (changed, lacking) in changes.iter_mut().zip(&mut self.refill) {
            changed.extend(lacking.drain(lacking.len().saturating_sub(refill)..));
        }
        let clock = Clock(self.run.origin);
        let cas = cas.into_iter().map(|index| ((0, index.into()), services.trust.record(index)));
        let rest = domains.iter().zip(changes).flat_map(|(domain, changed)| {
            changed
                .into_iter()
                .map(move |subject| (place(domain.if_index(), subject), domain.record(subject, clock)))
        });
        let unfinished = (UNFINISHED, self.unfinished.as_deref().map(|json| Record::Unfinished { json }));
        if let Err(cause) = file.write(cas.chain(rest).chain([unfinished])) {
            self.fail(now, &cause);
        }
    }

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
