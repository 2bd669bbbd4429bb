//! The state as named entries, for standby nodes. Changes leave in numbered batches, and whatever tells of a change waits
//! until its batch is released.

use std::collections::BTreeSet;

use zeroize::Zeroizing;

use crate::domain::Domain;
use crate::error::Fault;
pub use crate::records::Freshness;
use crate::records::{Clock, Record, Subject};
use crate::services::Services;

/// More than the largest record.
const SCRATCH: usize = 2 << 20;

/// The first byte of an entry's name.
const SETTING: u8 = b's';
const MODEM: u8 = b'm';
const OTHER_RECORD: u8 = b'r';
/// Of the name of a modem's record: the kind, the domain and the address.
const MODEM_NAME_LEN: usize = 11;
/// After that name. A certificate is most of a record and seldom changes, so it is an entry of its own.
const CERTIFICATE: u8 = b'c';

/// Its name and its encoding are part of the cluster's format.
pub struct Entry {
    pub name: Vec<u8>,
    /// `None` removes it.
    pub value: Option<Zeroizing<Vec<u8>>>,
}

impl Entry {
    pub(crate) fn setting(name: &[u8], value: Option<Vec<u8>>) -> Self {
        Self { name: [&[SETTING], name].concat(), value: value.map(Zeroizing::new) }
    }

    /// A modem's entries stand alone. The others belong together, and must be stored no later than they.
    pub fn is_modem(&self) -> bool {
        self.name.first() == Some(&MODEM)
    }

    /// The same for all entries of one modem, which must be stored at once.
    pub fn owner(&self) -> &[u8] {
        self.name.get(..MODEM_NAME_LEN).filter(|_| self.is_modem()).unwrap_or(&self.name)
    }
}

pub struct Batch {
    /// The first is number 1, and has every entry that there is.
    pub number: u64,
    pub entries: Vec<Entry>,
}

/// The entries that another node left, each as its name and its value.
pub type Legacy<'a> = [(&'a [u8], &'a [u8])];

pub(crate) fn settings<'a>(legacy: &Legacy<'a>) -> impl Iterator<Item = (&'a [u8], &'a [u8])> {
    legacy.iter().filter_map(|&(name, value)| Some((name.strip_prefix(&[SETTING])?, value)))
}

pub(crate) fn records<'a>(legacy: &Legacy<'a>) -> Result<Vec<Record<'a>>, Fault> {
    let mut entries: Vec<_> = legacy.iter().filter(|(name, _)| name.first() != Some(&SETTING)).collect();
    // This puts each certificate behind its modem, and ordered tables are filled faster in order.
    entries.sort_unstable_by_key(|(name, _)| *name);
    let mut records = Vec::new();
    for &(name, value) in entries {
        match (name, records.last_mut()) {
            (&[MODEM, .., CERTIFICATE], Some(Record::PlacedModem { modem, .. }))
                if name.len() > MODEM_NAME_LEN && name[..MODEM_NAME_LEN].ends_with(&modem.mac) =>
            {
                modem.certificate = Some(value)
            }
            _ => records.push(postcard::from_bytes(value)?),
        }
    }
    Ok(records)
}

/// What has been saved, and is in no batch yet.
pub(crate) struct Unshared {
    clock: Clock,
    cas: BTreeSet<u32>,
    /// For each domain.
    subjects: Vec<BTreeSet<Subject>>,
    scratch: Zeroizing<Vec<u8>>,
}

impl Unshared {
    /// It begins with everything.
    pub(crate) fn new(domains: &[Domain], services: &mut Services, clock: Clock) -> Self {
        services.progress.has_more = true;
        Self {
            clock,
            cas: services.trust.authorities().keys().copied().collect(),
            subjects: domains.iter().map(|domain| domain.subjects().collect()).collect(),
            scratch: vec![0; SCRATCH].into(),
        }
    }

    pub(crate) fn note(
        &mut self,
        services: &mut Services,
        cas: &BTreeSet<u32>,
        subjects: &[BTreeSet<Subject>],
    ) {
        services.progress.has_more |= !cas.is_empty() || subjects.iter().any(|changed| !changed.is_empty());
        self.cas.extend(cas);
        self.subjects.iter_mut().zip(subjects).for_each(|(all, changed)| all.extend(changed));
    }

    pub(crate) fn len(&self) -> usize {
        self.cas.len() + self.subjects.iter().map(BTreeSet::len).sum::<usize>()
    }

    pub(crate) fn take(&mut self, domains: &[Domain], services: &Services) -> Vec<Entry> {
        let Self { clock, cas, subjects, scratch } = self;
        let cas = std::mem::take(cas).into_iter();
        let cas =
            cas.map(|index| (name(OTHER_RECORD, 0, &index.to_be_bytes()), services.trust.record(index)));
        let rest = domains.iter().zip(subjects).flat_map(|(domain, changed)| {
            let (if_index, clock) = (domain.if_index(), *clock);
            std::mem::take(changed).into_iter().map(move |subject| {
                let name = match subject {
                    Subject::Modem(mac) => name(MODEM, if_index, &mac.0),
                    Subject::Multicast(said) => name(OTHER_RECORD, if_index, &said.get().to_be_bytes()),
                    Subject::Sessions => name(OTHER_RECORD, if_index, &[]),
                };
                (name, domain.record(subject, clock))
            })
        });
        let mut entries = Vec::new();
        for (name, mut record) in cas.chain(rest) {
            let certificate = match &mut record {
                Some(Record::PlacedModem { modem, .. }) => modem.certificate.take(),
                _ => None,
            };
            let entry = Entry { name, value: record.and_then(|record| encode(&record, scratch)) };
            let certificate = entry.is_modem().then(|| Entry {
                name: [&entry.name[..], &[CERTIFICATE]].concat(),
                value: entry.value.as_ref().and(certificate).map(|der| der.to_vec().into()),
            });
            entries.extend([entry].into_iter().chain(certificate));
        }
        entries
    }
}

fn name(kind: u8, if_index: u32, subject: &[u8]) -> Vec<u8> {
    [&[kind][..], &if_index.to_be_bytes(), subject].concat()
}

/// A growing buffer would leave keys behind as it moved. A record that fails is removed, so no older one is believed.
fn encode(record: &Record<'_>, scratch: &mut [u8]) -> Option<Zeroizing<Vec<u8>>> {
    let encoded = postcard::to_slice(record, scratch).map(|used| Zeroizing::new(used.to_vec()));
    let used = encoded.as_ref().map_or(scratch.len(), |value| value.len());
    scratch[..used].fill(0);
    encoded.inspect_err(|cause| tracing::error!("a record cannot be shared: {cause}")).ok()
}
