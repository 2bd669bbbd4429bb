//! The active node's account of the packs in etcd. It adds packs, and clears away those that newer ones have outdated.

use std::collections::{BTreeMap, BTreeSet, HashMap};

use super::pack::{self, Change, Pack, PackNumber, Packs};
use super::seal::{Fingerprint, Seal};

/// The most that a transaction takes. etcd's default limits are 1.5 MiB and 128 operations.
pub(super) const MAX_BYTES: usize = 1 << 20;
const MAX_CHORES: usize = 100;
/// About what etcd spends on a pack beside its bytes.
const OVERHEAD: usize = 140;
/// A small state may be outdated by this much before any of it is moved.
const SLACK: usize = 256 << 10;

/// The packs that one transaction writes or, with `None`, deletes.
pub(super) type Operations = BTreeMap<PackNumber, Option<Pack>>;

struct Held {
    pack: Pack,
    fingerprint: Fingerprint,
    /// How many of its changes are the latest of their names.
    needed: usize,
}

/// It is as etcd will be once every transaction has arrived.
#[derive(Default)]
pub(super) struct Ledger {
    packs: BTreeMap<PackNumber, Held>,
    /// The pack and the offset of each name's latest change.
    latest: HashMap<Box<[u8]>, (PackNumber, usize)>,
    next: PackNumber,
    pub(super) digest: Fingerprint,
    stored_bytes: usize,
    /// Of the latest values. A removal is of no use but to hide an older value, so it does not count.
    useful_bytes: usize,
    /// Packs that are not needed.
    spent: BTreeSet<PackNumber>,
    /// What etcd has under these numbers is not to be trusted.
    suspect: BTreeSet<PackNumber>,
}

impl Ledger {
    pub(super) fn new(packs: Packs) -> Self {
        let mut ledger = Self::default();
        packs.into_iter().for_each(|(number, (fingerprint, pack))| ledger.enter(number, fingerprint, pack));
        ledger
    }

    pub(super) fn value(&self, name: &[u8]) -> Option<&[u8]> {
        let (number, offset) = self.latest.get(name)?;
        self.packs.get(number)?.pack.change_at(*offset)?.value
    }

    /// It may include entries that have been removed.
    pub(super) fn names(&self) -> impl Iterator<Item = &[u8]> {
        self.latest.keys().map(|name| &**name)
    }

    /// Has every pack written again, and whatever else of `listed` deleted.
    pub(super) fn distrust(&mut self, listed: Vec<PackNumber>) {
        self.suspect.extend(self.packs.keys().copied().chain(listed));
    }

    pub(super) fn is_trusted(&self) -> bool {
        self.suspect.is_empty()
    }

    /// One transaction: the changes, of which no two have one name, and such chores as there is room for.
    pub(super) fn write(&mut self, seal: &Seal, changes: &[Change<'_>]) -> Operations {
        let (mut operations, first_new) = (Operations::new(), self.next);
        let written = self.add(seal, changes, &mut operations);
        let mut room = Room { bytes: written, chores: 0 };
        while let Some(&number) = self.suspect.first() {
            let pack = self.packs.get(&number).map(|held| held.pack.clone());
            if !room.take(pack.as_ref().map_or(0, |pack| pack.bytes().len())) {
                break;
            }
            self.suspect.remove(&number);
            operations.insert(number, pack);
        }
        while let Some(&number) = self.spent.first()
            && room.take(0)
        {
            self.delete(number, &mut operations);
        }
        // Moving as much as is written keeps etcd within three times the state.
        let (mut oldest, mut allowance) = (Vec::new(), written + pack::FULL);
        while self.stored_bytes > 2 * self.useful_bytes + SLACK
            && allowance > 0
            && let Some((&number, held)) = self.packs.first_key_value().filter(|own| *own.0 < first_new)
        {
            let needed: usize = self.latest_in(number, &held.pack).map(|own| own.encoded_len()).sum();
            if !room.take(needed) {
                break;
            }
            allowance = allowance.saturating_sub(needed);
            oldest.push((number, held.pack.clone()));
            self.delete(number, &mut operations);
        }
        self.move_values(seal, &oldest, &mut operations);
        operations
    }

    /// Out of packs that have just been deleted. Nothing is older than those, so their removals have nothing to hide.
    fn move_values(&mut self, seal: &Seal, oldest: &[(PackNumber, Pack)], operations: &mut Operations) {
        let mut changes: Vec<_> = oldest.iter().flat_map(|own| self.latest_in(own.0, &own.1)).collect();
        changes.iter().for_each(|change| _ = self.latest.remove(change.name));
        changes.retain(|change| change.value.is_some());
        self.useful_bytes -= changes.iter().map(Change::encoded_len).sum::<usize>();
        self.add(seal, &changes, operations);
    }

    fn latest_in<'a>(&self, number: PackNumber, pack: &'a Pack) -> impl Iterator<Item = Change<'a>> {
        let changes = pack.changes();
        changes.filter(move |own| self.latest.get(own.1.name) == Some(&(number, own.0))).map(|own| own.1)
    }

    /// Returns how many bytes they take.
    fn add(&mut self, seal: &Seal, changes: &[Change<'_>], operations: &mut Operations) -> usize {
        for pack in Pack::fill(changes) {
            operations.insert(self.next, Some(pack.clone()));
            self.enter(self.next, seal.fingerprint(self.next, pack.bytes()), pack);
        }
        changes.iter().map(Change::encoded_len).sum()
    }

    fn enter(&mut self, number: PackNumber, fingerprint: Fingerprint, pack: Pack) {
        let useful = |change: Change<'_>| change.value.map_or(0, |_| change.encoded_len());
        self.packs.insert(number, Held { pack: pack.clone(), fingerprint, needed: pack.changes().count() });
        for (offset, change) in pack.changes() {
            self.useful_bytes += useful(change);
            if let Some((older, offset)) = self.latest.insert(change.name.into(), (number, offset))
                && let Some(held) = self.packs.get_mut(&older)
            {
                self.useful_bytes -= held.pack.change_at(offset).map_or(0, useful);
                held.needed -= 1;
                self.spent.extend((held.needed == 0).then_some(older));
            }
        }
        self.stored_bytes += OVERHEAD + pack.bytes().len();
        (self.next, self.digest) = (number + 1, self.digest ^ fingerprint);
    }

    fn delete(&mut self, number: PackNumber, operations: &mut Operations) {
        self.spent.remove(&number);
        if let Some(held) = self.packs.remove(&number) {
            self.stored_bytes -= OVERHEAD + held.pack.bytes().len();
            self.digest ^= held.fingerprint;
            operations.insert(number, None);
        }
    }
}

/// What a transaction has in it so far.
struct Room {
    bytes: usize,
    chores: usize,
}

impl Room {
    /// Whether one more chore fits. An empty transaction takes one of any size.
    fn take(&mut self, bytes: usize) -> bool {
        let fits = self.chores < MAX_CHORES && (self.bytes == 0 || self.bytes + bytes <= MAX_BYTES);
        if fits {
            (self.bytes, self.chores) = (self.bytes + bytes, self.chores + 1);
        }
        fits
    }
}

#[cfg(test)]
mod tests {
    use rand::rngs::StdRng;
    use rand::{RngExt, SeedableRng};

    use super::*;

    type State = BTreeMap<Vec<u8>, Vec<u8>>;

    /// A ledger, with what etcd would have and what that should come to.
    struct Model {
        seal: Seal,
        ledger: Ledger,
        etcd: Packs,
        state: State,
    }

    impl Model {
        fn new() -> Self {
            let (ledger, etcd, state) = Default::default();
            Self { seal: Seal::new(&[1; 32], "a"), ledger, etcd, state }
        }

        /// Returns how many bytes went to etcd.
        fn write(&mut self, changes: &BTreeMap<Vec<u8>, Option<Vec<u8>>>) -> usize {
            let listed: Vec<_> =
                changes.iter().map(|(name, value)| Change { name, value: value.as_deref() }).collect();
            let operations = self.ledger.write(&self.seal, &listed);
            let bytes = operations.values().flatten().map(|pack| pack.bytes().len()).sum();
            assert!(operations.len() <= 124 && bytes <= MAX_BYTES, "etcd takes it, with a closing head");
            for (number, pack) in operations {
                match pack {
                    Some(pack) => {
                        self.etcd.insert(number, (self.seal.fingerprint(number, pack.bytes()), pack))
                    }
                    None => self.etcd.remove(&number),
                };
            }
            for (name, value) in changes.clone() {
                match value {
                    Some(value) => self.state.insert(name, value),
                    None => self.state.remove(&name),
                };
            }
            bytes
        }

        fn check(&self) {
            let wanted = self.state.iter().map(|(name, value)| (&name[..], &value[..]));
            assert!(pack::entries(&self.etcd).into_iter().eq(wanted));
            assert!(self.state.iter().all(|(name, value)| self.ledger.value(name) == Some(value)));
            assert_eq!(self.etcd.values().fold(0, |digest, own| digest ^ own.0), self.ledger.digest);
        }
    }

    #[test]
    fn through_churn_takeovers_and_damage_etcd_has_the_state_and_little_more() {
        for seed in 0..6 {
            let (mut rng, mut model) = (StdRng::seed_from_u64(seed), Model::new());
            let (mut asked, mut written, mut largest) = (0, 0, 0);
            for step in 0..400_u32 {
                // Some names are changed all the time, some once, and some come and go for good.
                let mut changes = BTreeMap::new();
                for _ in 0..rng.random_range(0..[3, 60][seed as usize % 2]) {
                    let name =
                        rng.random_range([0..8, 0..300, 1000 + step..1003 + step][seed as usize % 3].clone());
                    let value = rng.random_bool(0.8).then(|| vec![step as u8; rng.random_range(0..4000)]);
                    changes.insert(name.to_be_bytes().to_vec(), value);
                }
                changes.insert((990 + step).to_be_bytes().to_vec(), None);
                changes.insert(vec![9, (step / 4) as u8], Some(vec![step as u8; 1500]));
                asked += changes.values().flatten().map(Vec::len).sum::<usize>();
                written += model.write(&changes);
                match rng.random_range(0..40) {
                    0 => model.ledger = Ledger::new(model.etcd.clone()),
                    1 => {
                        let stranger = model.etcd.pop_first().unwrap().1;
                        model.etcd.insert(model.ledger.next + rng.random_range(0..2), stranger);
                        model.ledger.distrust(model.etcd.keys().copied().collect());
                        while !model.ledger.is_trusted() {
                            model.write(&BTreeMap::new());
                        }
                    }
                    _ => {}
                }
                model.check();
                largest = largest.max(model.state.values().map(|value| value.len() + 10).sum());
                let stored: usize = model.etcd.values().map(|own| own.1.bytes().len()).sum();
                assert!(stored <= 3 * largest + SLACK, "seed {seed}: {stored} for {largest}");
            }
            assert!(written < 2 * asked, "seed {seed}: {written} for {asked}");
        }
    }

    #[test]
    fn names_that_come_and_go_leave_nothing_behind() {
        let mut model = Model::new();
        for step in 0..20_000_u32 {
            let name = |step: u32| step.to_be_bytes().to_vec();
            model.write(&[(name(step), None), (name(step + 1), Some(vec![1; 20]))].into());
            assert!(model.ledger.latest.len() < 2000 && model.etcd.len() < 2000);
        }
        model.check();
    }
}
