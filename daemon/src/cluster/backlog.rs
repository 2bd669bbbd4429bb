//! What etcd lacks of the active node's state. However long etcd is away, each entry waits only once.

use std::collections::{HashMap, VecDeque};

use sheath_control::sharing::{Batch, Entry};

use super::ledger::{Ledger, MAX_BYTES, Operations};
use super::pack::{Change, PackNumber, Packs};
use super::seal::{Fingerprint, Seal};

/// The changes of one transaction.
pub(super) struct Parcel {
    pub(super) operations: Operations,
    /// Of the state after them.
    pub(super) digest: Fingerprint,
    /// The last batch that they complete.
    pub(super) completes: u64,
}

#[derive(Default)]
pub(super) struct Backlog {
    ledger: Ledger,
    /// By owner.
    waiting: HashMap<Vec<u8>, Vec<Entry>>,
    /// The owners of those that belong together, and then the modems. Each has the first batch that waits for it.
    queues: [VecDeque<(u64, Vec<u8>)>; 2],
    pub(super) received: u64,
}

impl Backlog {
    pub(super) fn new(stored: Packs) -> Self {
        Self { ledger: Ledger::new(stored), ..Self::default() }
    }

    pub(super) fn is_empty(&self) -> bool {
        self.waiting.is_empty() && self.ledger.is_trusted()
    }

    pub(super) fn receive(&mut self, batch: Batch) {
        // The first batch has everything, so what it does not name is gone.
        let names = (self.received == 0).then(|| self.ledger.names()).into_iter().flatten();
        let removals: Vec<_> = names.map(|name| Entry { name: name.into(), value: None }).collect();
        batch.entries.into_iter().for_each(|entry| self.queue(batch.number, entry, true));
        removals.into_iter().for_each(|entry| self.queue(batch.number, entry, false));
        self.received = batch.number;
    }

    /// Has everything written again, and whatever else of `listed` removed.
    pub(super) fn rewrite(&mut self, listed: Vec<PackNumber>) {
        self.ledger.distrust(listed);
    }

    pub(super) fn take(&mut self, seal: &Seal) -> Parcel {
        let (mut entries, mut bytes) = (Vec::new(), 0);
        // Modems leave half, so that it commits sooner and has room for the ledger's chores.
        for (queue, room) in self.queues.iter_mut().zip([MAX_BYTES, MAX_BYTES / 2]) {
            while bytes < room
                && let Some((_, owner)) = queue.pop_front()
            {
                for entry in self.waiting.remove(&owner).into_iter().flatten() {
                    if self.ledger.value(&entry.name) != change(&entry).value {
                        bytes += change(&entry).encoded_len();
                        entries.push(entry);
                    }
                }
            }
        }
        let operations = self.ledger.write(seal, &entries.iter().map(change).collect::<Vec<_>>());
        let waiting = self.queues.iter().filter_map(|queue| Some(queue.front()?.0 - 1));
        Parcel { operations, digest: self.ledger.digest, completes: waiting.fold(self.received, u64::min) }
    }

    fn queue(&mut self, batch: u64, entry: Entry, replaces: bool) {
        let own = self.waiting.entry(entry.owner().into()).or_insert_with_key(|owner| {
            self.queues[usize::from(entry.is_modem())].push_back((batch, owner.clone()));
            Vec::with_capacity(2)
        });
        match own.iter_mut().find(|older| older.name == entry.name) {
            Some(older) if replaces => *older = entry,
            Some(_) => {}
            None => own.push(entry),
        }
    }
}

fn change(entry: &Entry) -> Change<'_> {
    Change { name: &entry.name, value: entry.value.as_deref().map(Vec::as_slice) }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::super::format::{Head, Phase};
    use super::super::pack;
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

    fn deliver(seal: &Seal, replica: &mut Replica, operations: &Operations) {
        for (number, pack) in operations.clone() {
            replica.note(number, pack.map(|pack| (seal.fingerprint(number, pack.bytes()), pack)));
        }
    }

    /// Each value starts with its batch's number, and is large enough for a batch to need several parcels.
    fn entry(kind: u8, name: u8, batch: Option<u64>) -> Entry {
        Entry { name: vec![kind, name], value: batch.map(|number| vec![number as u8; 100_000].into()) }
    }

    fn versions(replica: &Replica) -> BTreeMap<Vec<u8>, u64> {
        pack::entries(&replica.packs)
            .into_iter()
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
                backlog.receive(Batch { number, entries });
                for _ in 0..parcels {
                    let parcel = backlog.take(&seal);
                    deliver(&seal, &mut replica, &parcel.operations);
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
    fn a_replayed_or_removed_pack_changes_nothing_and_a_rewrite_mends_it() {
        let (seal, mut backlog, mut replica) =
            (Seal::new(&[1; 32], "a"), Backlog::default(), Replica::default());
        let mut parcels = Vec::new();
        for (number, second) in [(1, Some(1)), (2, None)] {
            backlog.receive(Batch {
                number,
                entries: vec![entry(b'm', 1, Some(number)), entry(b'm', 2, second)],
            });
            let parcel = backlog.take(&seal);
            deliver(&seal, &mut replica, &parcel.operations);
            assert_eq!(replica.accept(&head(number, parcel.digest)), Ok(()));
            parcels.push(parcel);
        }
        let (first, latest) = (&parcels[0].operations, head(3, parcels[1].digest));
        let (old, newest) = (first[&0].clone(), *replica.packs.keys().next_back().unwrap());
        for forged in [(0, old.clone()), (newest, old.clone()), (newest + 1, old), (newest, None)] {
            deliver(&seal, &mut replica, &[forged.clone()].into());
            assert_eq!(replica.accept(&latest), Err(Mismatch::Packs));
            assert_eq!(versions(&replica), [(vec![b'm', 1], 2)].into());
            backlog.rewrite(vec![forged.0]);
            assert!(!backlog.is_empty());
            deliver(&seal, &mut replica, &backlog.take(&seal).operations);
            assert_eq!((replica.accept(&latest), backlog.is_empty()), (Ok(()), true));
        }
        deliver(&seal, &mut replica, first);
        assert_eq!(replica.accept(&head(1, parcels[0].digest)), Err(Mismatch::Older));
    }

    #[test]
    fn a_modems_entries_are_never_parted_and_an_unchanged_one_is_not_written_again() {
        let (seal, mut backlog) = (Seal::new(&[1; 32], "a"), Backlog::default());
        let part = |modem, suffix: &[u8], batch| Entry {
            name: [&b"m"[..], &[modem; 10], suffix].concat(),
            ..entry(0, 0, Some(batch))
        };
        for (number, count) in [(1, 2), (2, 1)] {
            let records = (0..20).map(|modem| part(modem, b"", number));
            let entries = records.chain((0..20).map(|modem| part(modem, b"c", 1))).collect();
            backlog.receive(Batch { number, entries });
            let mut parcels = 0;
            while !backlog.is_empty() {
                let mut parts = BTreeMap::new();
                for pack in backlog.take(&seal).operations.into_values().flatten() {
                    pack.changes().for_each(|(_, change)| *parts.entry(change.name[1]).or_insert(0) += 1);
                }
                assert!(parts.values().all(|&parts| parts == count), "{parts:?}");
                parcels += 1;
            }
            assert!(parcels > 1);
        }
    }

    #[test]
    fn a_new_term_writes_only_what_differs_and_removes_what_it_has_not() {
        let (seal, mut replica) = (Seal::new(&[1; 32], "a"), Replica::default());
        for (term, names, packs) in [(1, &[1, 2, 3][..], 3), (2, &[1, 3, 4], 2)] {
            let mut backlog = Backlog::new(replica.packs.clone());
            let entries = names.iter().map(|&name| entry(b'm', name, Some(1))).collect();
            backlog.receive(Batch { number: 1, entries });
            let parcel = backlog.take(&seal);
            assert_eq!(parcel.operations.values().flatten().count(), packs);
            deliver(&seal, &mut replica, &parcel.operations);
            assert_eq!(replica.accept(&head(term, parcel.digest)), Ok(()));
            assert!(versions(&replica).keys().map(|name| &name[1]).eq(names));
        }
    }
}
