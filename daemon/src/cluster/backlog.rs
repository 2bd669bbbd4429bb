//! The active node's state, and what of it etcd lacks. However long etcd is away, each entry waits only once.

use std::collections::{HashMap, HashSet, VecDeque};

use sheath_control::sharing::Batch;

use super::format::Content;
use super::replica::Entries;
use super::seal::{Fingerprint, Label, Seal};

/// The most that a transaction takes, within etcd's default limits. Modems leave half, so that it commits sooner.
pub(super) const MAX_CHANGES: usize = 3600;
const MAX_BYTES: usize = 1 << 20;
/// About what a change takes beside its content.
const OVERHEAD: usize = 140;

/// The changes of one transaction.
pub(super) struct Parcel {
    pub(super) changes: Vec<(Label, Option<Content>)>,
    /// Of the state after them.
    pub(super) digest: Fingerprint,
    /// The last batch that they complete.
    pub(super) completes: u64,
}

#[derive(Default)]
pub(super) struct Backlog {
    /// Each with whether it is a modem's.
    wanted: HashMap<Label, (bool, Content)>,
    /// As it is once every parcel has arrived.
    stored: HashMap<Label, Fingerprint>,
    digest: Fingerprint,
    /// Those that belong together, and then the modems'. Each has the first batch that waits for it.
    queues: [VecDeque<(u64, Label)>; 2],
    queued: HashSet<Label>,
    /// To be written even if they seem to be stored.
    suspect: HashSet<Label>,
    pub(super) received: u64,
}

impl Backlog {
    pub(super) fn new(stored: &Entries) -> Self {
        let stored: HashMap<_, _> = stored.iter().map(|(&label, entry)| (label, entry.0)).collect();
        Self { digest: stored.values().fold(0, |digest, own| digest ^ own), stored, ..Self::default() }
    }

    pub(super) fn is_empty(&self) -> bool {
        self.queued.is_empty()
    }

    pub(super) fn receive(&mut self, seal: &Seal, batch: Batch) {
        for entry in batch.entries {
            let (label, is_modem) = (seal.label(&entry.name), entry.is_modem());
            match entry.value {
                Some(value) => self.wanted.insert(label, (is_modem, Content::new(&entry.name, &value))),
                None => self.wanted.remove(&label),
            };
            self.queue(batch.number, label, is_modem);
        }
        if self.received == 0 {
            let gone: Vec<Label> =
                self.stored.keys().filter(|label| !self.wanted.contains_key(*label)).copied().collect();
            gone.into_iter().for_each(|label| self.queue(batch.number, label, true));
        }
        self.received = batch.number;
    }

    /// Has every entry written again, and whatever else of `listed` removed.
    pub(super) fn rewrite(&mut self, listed: Vec<Label>) {
        let wanted = self.wanted.iter().map(|(&label, entry)| (label, entry.0));
        let all: Vec<_> = wanted.chain(listed.into_iter().map(|label| (label, true))).collect();
        for (label, is_modem) in all {
            self.suspect.insert(label);
            self.queue(self.received + 1, label, is_modem);
        }
    }

    pub(super) fn take(&mut self, seal: &Seal) -> Parcel {
        let (mut changes, mut bytes, mut looked_at) = (Vec::new(), 0, 0);
        for (queue, room) in self.queues.iter_mut().zip([MAX_BYTES, MAX_BYTES / 2]) {
            while looked_at < MAX_CHANGES
                && bytes < room
                && let Some((_, label)) = queue.pop_front()
            {
                looked_at += 1;
                self.queued.remove(&label);
                let content = self.wanted.get(&label).map(|entry| entry.1.clone());
                let new = content.as_ref().map(|content| seal.fingerprint(&content.0));
                let old = match new {
                    Some(new) => self.stored.insert(label, new),
                    None => self.stored.remove(&label),
                };
                self.digest ^= old.unwrap_or(0) ^ new.unwrap_or(0);
                if self.suspect.remove(&label) || old != new {
                    bytes += OVERHEAD + content.as_ref().map_or(0, |content| content.0.len());
                    changes.push((label, content));
                }
            }
        }
        let waiting = self.queues.iter().filter_map(|queue| Some(queue.front()?.0 - 1));
        Parcel { changes, digest: self.digest, completes: waiting.fold(self.received, u64::min) }
    }

    fn queue(&mut self, batch: u64, label: Label, is_modem: bool) {
        if self.queued.insert(label) {
            self.queues[usize::from(is_modem)].push_back((batch, label));
        }
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;
    use sheath_control::sharing::Entry;

    use super::super::format::{Head, Phase};
    use super::super::replica::{Mismatch, Replica};
    use super::*;

    fn head(sequence: u64, digest: Fingerprint) -> Head {
        let (engine_id, node, stopwatch) = Default::default();
        Head {
            term: 1,
            sequence,
            engine_id,
            node,
            phase: Phase::Serving,
            digest,
            clock_id: 0,
            time: 0,
            promised_until: 0,
            stopwatch,
        }
    }

    fn deliver(seal: &Seal, replica: &mut Replica, changes: &[(Label, Option<Content>)]) {
        for (label, content) in changes.iter().cloned() {
            replica.note(label, content.map(|content| (seal.fingerprint(&content.0), content)));
        }
    }

    /// Each value starts with its batch's number, and is large enough for a batch to need several parcels.
    fn entry(kind: u8, name: u8, batch: Option<u64>) -> Entry {
        Entry { name: vec![kind, name], value: batch.map(|number| vec![number as u8; 100_000].into()) }
    }

    fn versions(replica: &Replica) -> BTreeMap<Vec<u8>, u64> {
        replica
            .entries
            .values()
            .map(|entry| entry.1.parts().unwrap())
            .map(|(name, value)| (name.into(), value[0].into()))
            .collect()
    }

    proptest! {
        #![proptest_config(ProptestConfig { cases: 24, rng_seed: RngSeed::Fixed(19), ..Default::default() })]

        #[test]
        fn a_standby_has_every_batch_that_is_called_complete(
            steps in prop::collection::vec((prop::collection::vec((any::<bool>(), 0..20_u8), 0..12), 0..3_usize), 1..12),
        ) {
            let (seal, mut backlog, mut replica) = (Seal::new(&[1; 32], "a"), Backlog::default(), Replica::default());
            let (mut written, mut sequence) = (Vec::new(), 0);
            for (number, (names, parcels)) in (1..).zip(steps.into_iter().chain([(Vec::new(), 20)])) {
                let entries: Vec<_> = names.iter().map(|&(is_modem, name)| {
                    if is_modem { entry(b'm', name, Some(number)) } else { entry(b's', name % 5, Some(number)) }
                }).collect();
                written.extend(entries.iter().map(|entry| (entry.name.clone(), number)));
                backlog.receive(&seal, Batch { number, entries });
                for _ in 0..parcels {
                    let parcel = backlog.take(&seal);
                    deliver(&seal, &mut replica, &parcel.changes);
                    sequence += 1;
                    prop_assert_eq!(replica.accept(&head(sequence, parcel.digest)), Ok(()));
                    let held = versions(&replica);
                    for (name, batch) in written.iter().filter(|(name, batch)| *batch <= parcel.completes || name[0] == b's') {
                        prop_assert!(held.get(name) >= Some(batch));
                    }
                    prop_assert_eq!(backlog.is_empty(), parcel.completes == number);
                }
            }
            prop_assert!(backlog.is_empty());
        }
    }

    #[test]
    fn a_replayed_or_removed_entry_changes_nothing_and_a_rewrite_mends_it() {
        let (seal, mut backlog, mut replica) =
            (Seal::new(&[1; 32], "a"), Backlog::default(), Replica::default());
        let mut parcels = Vec::new();
        for (number, second) in [(1, Some(1)), (2, None)] {
            backlog.receive(
                &seal,
                Batch { number, entries: vec![entry(b'm', 1, Some(number)), entry(b'm', 2, second)] },
            );
            let parcel = backlog.take(&seal);
            deliver(&seal, &mut replica, &parcel.changes);
            assert_eq!(replica.accept(&head(number, parcel.digest)), Ok(()));
            parcels.push(parcel);
        }
        let (first, latest) = (&parcels[0].changes, head(3, parcels[1].digest));
        for forged in [&first[..1], &first[1..], &[(first[0].0, None)]] {
            deliver(&seal, &mut replica, forged);
            assert_eq!(replica.accept(&latest), Err(Mismatch::Entries));
            assert_eq!(versions(&replica), [(vec![b'm', 1], 2)].into());
            backlog.rewrite(forged.iter().map(|change| change.0).collect());
            deliver(&seal, &mut replica, &backlog.take(&seal).changes);
            assert_eq!(replica.accept(&latest), Ok(()));
        }
        deliver(&seal, &mut replica, first);
        assert_eq!(replica.accept(&head(1, parcels[0].digest)), Err(Mismatch::Older));
    }
}
