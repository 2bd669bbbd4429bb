//! A search whose cost barely grows with the number of rules.
//!
//! For each key byte that any rule tests, a table gives the set of rules that each value satisfies. The few
//! most selective bytes narrow the rules to about one, which is then compared in full. If that keeps failing,
//! the remaining bytes are intersected too, so no traffic can force a scan.

use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};

use super::pattern::Pattern;

/// Failed comparisons before the remaining bytes are used.
const PATIENCE: usize = 3;
/// Keys made from the rules, with which the leading bytes are chosen.
const SAMPLES: usize = 256;
/// The leading bytes suffice when the samples cause this few failed comparisons.
const TOLERATED_FAILURES: usize = SAMPLES / 8;

type Set<const WORDS: usize> = [u64; WORDS];

#[repr(C, align(64))]
struct Table<const WORDS: usize>([Set<WORDS>; 256]);

/// Up to `64 * WORDS` patterns over keys of `N` bytes.
pub(super) struct Bitsets<const N: usize, const WORDS: usize> {
    everything: Set<WORDS>,
    /// The key byte of each table, most selective first.
    bytes: Box<[u8]>,
    tables: Box<[Table<WORDS>]>,
    leading: usize,
    patterns: Box<[Pattern<N>]>,
}

impl<const N: usize, const WORDS: usize> Bitsets<N, WORDS> {
    pub(super) fn new(patterns: Vec<Pattern<N>>) -> Self {
        let mut everything = [0; WORDS];
        (0..patterns.len()).for_each(|rule| everything[rule / 64] |= 1 << (rule % 64));
        let bytes: Vec<usize> =
            (0..N).filter(|&byte| patterns.iter().any(|rule| rule.mask[byte] != 0)).collect();
        let tables = bytes.iter().map(|&byte| Table::new(&patterns, byte)).collect();
        let bytes = bytes.into_iter().map(|byte| byte as u8).collect();
        let mut search = Self { everything, bytes, tables, leading: 0, patterns: patterns.into() };
        search.choose_leading_bytes();
        search
    }

    /// The first pattern that matches. `first` finds a set's lowest member.
    #[inline(always)]
    pub(super) fn find(&self, key: &[u8; N], first: impl Fn(&Set<WORDS>) -> Option<usize>) -> Option<usize> {
        let mut candidates = self.narrow(self.everything, 0..self.leading, key);
        for _ in 0..PATIENCE {
            let candidate = first(&candidates)?;
            if self.patterns[candidate].matches(key) {
                return Some(candidate);
            }
            candidates[candidate / 64 % WORDS] &= !(1 << (candidate % 64));
        }
        first(&self.narrow(candidates, self.leading..self.tables.len(), key))
    }

    #[inline(always)]
    fn narrow(&self, mut set: Set<WORDS>, tables: std::ops::Range<usize>, key: &[u8; N]) -> Set<WORDS> {
        for (table, &byte) in self.tables[tables.clone()].iter().zip(&self.bytes[tables]) {
            let row = &table.0[usize::from(key[usize::from(byte)])];
            set.iter_mut().zip(row).for_each(|(word, allowed)| *word &= allowed);
        }
        set
    }

    /// Greedily moves to the front the byte that rules out the most wrong candidates.
    fn choose_leading_bytes(&mut self) {
        let mut rng = SmallRng::seed_from_u64(0);
        // Each sample is a key, and the rules before its true match that are not yet ruled out.
        let sample = |_| {
            let rule = self.patterns.get(rng.random_range(0..self.patterns.len().max(1)))?;
            let key: [u8; N] =
                std::array::from_fn(|byte| rule.value[byte] | rng.random::<u8>() & !rule.mask[byte]);
            let answer = lowest(&self.narrow(self.everything, 0..self.tables.len(), &key))?;
            let below = |word: usize| u64::MAX.unbounded_shr((64 * (word + 1)).saturating_sub(answer) as u32);
            Some((key, std::array::from_fn(below)))
        };
        let mut samples: Vec<([u8; N], Set<WORDS>)> = (0..SAMPLES).filter_map(sample).collect();
        while let Some((failures, best)) = (self.leading..self.tables.len())
            .map(|table| {
                let left = samples.iter().flat_map(|(key, wrong)| self.narrow(*wrong, table..table + 1, key));
                (left.map(|word| word.count_ones() as usize).sum::<usize>(), table)
            })
            .min()
        {
            samples.iter_mut().for_each(|(key, wrong)| *wrong = self.narrow(*wrong, best..best + 1, key));
            self.bytes.swap(self.leading, best);
            self.tables.swap(self.leading, best);
            self.leading += 1;
            if failures <= TOLERATED_FAILURES {
                return;
            }
        }
    }
}

impl<const WORDS: usize> Table<WORDS> {
    fn new<const N: usize>(patterns: &[Pattern<N>], byte: usize) -> Self {
        let mut indifferent = [0; WORDS];
        let rules = || patterns.iter().map(|rule| (rule.value[byte], rule.mask[byte])).enumerate();
        rules().for_each(|(rule, (_, mask))| indifferent[rule / 64] |= u64::from(mask == 0) << (rule % 64));
        let mut table = Self([indifferent; 256]);
        for (rule, (value, mask)) in rules().filter(|(_, (_, mask))| *mask != 0) {
            // Every subset of the bits that the rule ignores.
            let ignored = std::iter::successors(Some(!mask), |bits| Some(bits.checked_sub(1)? & !mask));
            ignored.for_each(|bits| table.0[usize::from(value | bits)][rule / 64] |= 1 << (rule % 64));
        }
        table
    }
}

/// A set's lowest member.
#[inline(always)]
pub(super) fn lowest<const WORDS: usize>(set: &Set<WORDS>) -> Option<usize> {
    set.iter().position(|&word| word != 0).map(|word| 64 * word + set[word].trailing_zeros() as usize)
}
