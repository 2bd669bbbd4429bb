//! A hash table from a 48-bit key to a SID, with one writer and readers that never wait.
//!
//! An entry is one word and never moves, so a reader sees it or does not. The answer is only a hint: the
//! modem's own entry says what it really holds.

use std::hash::{BuildHasher, RandomState};
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};

use ipnet::IpNet;
use sheath_wire::Sid;

use super::publish::prefetch;

const WAYS: usize = 8;

/// Each word is a key above a SID, or zero.
#[derive(Default)]
#[repr(align(64))]
struct Bucket([AtomicU64; WAYS]);

impl Bucket {
    #[inline(always)]
    fn find(&self, key: u64) -> Option<u64> {
        self.0.iter().map(|word| word.load(Acquire)).find(|&word| word >> 16 == key && word != 0)
    }
}

pub(super) struct Index {
    buckets: Box<[Bucket]>,
    /// Secret and odd, so that subscribers cannot choose addresses that collide.
    multipliers: [u64; 2],
    net_hasher: RandomState,
}

/// A lookup whose bucket is on its way from memory.
#[derive(Clone, Copy)]
pub(crate) struct Search<'a> {
    key: u64,
    first: &'a Bucket,
}

impl Index {
    pub(super) fn new(entries: usize) -> Self {
        let buckets = (2 * entries).div_ceil(WAYS).next_power_of_two();
        Self {
            buckets: (0..buckets).map(|_| Bucket::default()).collect(),
            multipliers: rand::random::<[u64; 2]>().map(|multiplier| multiplier | 1),
            net_hasher: RandomState::new(),
        }
    }

    /// The key of an address or prefix.
    pub(super) fn key_of(&self, net: IpNet) -> u64 {
        self.net_hasher.hash_one(net) >> 16
    }

    /// Starts to fetch a key's first bucket.
    #[inline(always)]
    pub(super) fn seek(&self, key: u64) -> Search<'_> {
        let first = self.bucket(key, 0);
        prefetch(first);
        Search { key, first }
    }

    #[inline(always)]
    pub(super) fn finish(&self, Search { key, first }: Search<'_>) -> Option<Sid> {
        let word = match first.find(key) {
            Some(word) => word,
            None => self.bucket(key, 1).find(key)?,
        };
        Sid::new(word as u16)
    }

    #[inline]
    pub(super) fn find(&self, key: u64) -> Option<Sid> {
        self.finish(Search { key, first: self.bucket(key, 0) })
    }

    /// Sets or clears a key's entry. Returns false if there is no room for it.
    pub(super) fn set(&self, key: u64, sid: Option<Sid>) -> bool {
        let [first, second] = [0, 1].map(|choice| &self.bucket(key, choice).0);
        let holds_key = |word: &&AtomicU64| word.load(Relaxed) >> 16 == key && word.load(Relaxed) != 0;
        let free = |bucket: &[AtomicU64; WAYS]| bucket.iter().filter(|word| word.load(Relaxed) == 0).count();
        // Readers try the first bucket first, so it is preferred until it is half full.
        let roomier = if free(first) >= free(second).min(WAYS / 2) { first } else { second };
        let existing = first.iter().chain(second).find(holds_key);
        let word = existing.or_else(|| roomier.iter().find(|word| word.load(Relaxed) == 0));
        word.inspect(|word| word.store(sid.map_or(0, |sid| key << 16 | u64::from(sid.get())), Release))
            .is_some()
    }

    #[inline]
    fn bucket(&self, key: u64, choice: usize) -> &Bucket {
        // Two rounds, because one multiplication keeps runs of addresses in a lattice.
        let mixed = key.wrapping_mul(self.multipliers[choice]);
        let mixed = (mixed ^ mixed >> 32).wrapping_mul(self.multipliers[1 - choice]);
        &self.buckets[(mixed >> 32) as usize & (self.buckets.len() - 1)]
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn holds_its_stated_number_of_sequential_keys() {
        let index = Index::new(1 << 16);
        let sid = |key: u64| Sid::new(1 + key as u16 % 9000);
        assert!((0..1 << 16).all(|key| index.set(key, sid(key))));
        (0..1 << 16).step_by(2).for_each(|key| assert!(index.set(key, None)));
        assert!((0..1 << 16).all(|key| index.find(key) == sid(key).filter(|_| key % 2 == 1)));
    }
}
