//! Filter groups, compiled on the control side for the workers to search.

mod bitset;
mod fragments;
mod hidden;
mod pattern;
mod rule;
mod scan;
mod vector;

use std::sync::Arc;

use bitset::Bitsets;
use crossbeam_utils::CachePadded;
pub use hidden::hidden_rules;
use pattern::{Pattern, V4, V6};
pub use rule::{Action, MaskedByte, Rule, RuleError, RuleIndex, Rules};
use scan::{MAX_SCAN, Scan};
use sheath_wire::packet::{Addresses, Ip};
use vector::Vectors;

use crate::cipher::Kernel;
use crate::counters::Counter;

const MAX_RULES: usize = 1024;

/// One group's match counters, by worker and rule index, with 0 for no match. Every compilation of the group shares them.
pub(crate) struct Matches(Box<[CachePadded<[Counter; MAX_RULES + 1]>]>);

impl Matches {
    pub(crate) fn new(workers: usize) -> Self {
        Self((0..workers).map(|_| std::array::from_fn(|_| Counter::default()).into()).collect())
    }

    pub(crate) fn total(&self, index: RuleIndex) -> u64 {
        self.0.iter().map(|counters| counters[usize::from(index.get())].value()).sum()
    }
}

/// A compiled group. It never changes.
pub(crate) struct Group {
    whole: Families,
    /// For later fragments, where they need other rules.
    fragments: Option<Box<Families>>,
    matches: Arc<Matches>,
}

impl Group {
    pub(crate) fn compile(rules: &Rules, kernel: Kernel, matches: Arc<Matches>) -> Self {
        let vector = Vectors::new(kernel);
        let fragments = fragments::rules(rules).map(|rules| Families::compile(&rules, vector).into());
        Self { whole: Families::compile(rules, vector), fragments, matches }
    }

    /// The first rule that matches, and `worker`'s counter for it.
    #[inline(always)]
    pub(crate) fn classify(&self, ip: &Ip<'_>, worker: usize) -> (Outcome, &Counter) {
        let outcome = if ip.fragment_offset == 0 { self.whole.find(ip) } else { self.find_fragment(*ip) };
        (outcome, &self.matches.0[worker][usize::from(outcome.index)])
    }

    /// By value, so that the usual path need not keep the packet in memory.
    #[cold]
    #[inline(never)]
    fn find_fragment(&self, ip: Ip<'_>) -> Outcome {
        let (families, ip) =
            self.fragments.as_ref().map_or((&self.whole, ip), |own| (own, fragments::stand_in(&ip)));
        families.find(&ip)
    }
}

struct Families {
    ipv4: Family<V4>,
    ipv6: Family<V6>,
}

impl Families {
    fn compile(rules: &Rules, vector: Option<Vectors>) -> Self {
        Self { ipv4: Family::compile(rules, vector), ipv6: Family::compile(rules, vector) }
    }

    #[inline(always)]
    fn find(&self, ip: &Ip<'_>) -> Outcome {
        match ip.addresses {
            Addresses::V4(addresses) => self.ipv4.find(&pattern::key(ip, addresses)),
            Addresses::V6(addresses) => self.ipv6.find(&pattern::key(ip, addresses)),
        }
    }
}

/// A rule's index and action. No match is index 0 and accepts, so that it needs no branch of its own.
#[derive(Clone, Copy, Default)]
pub(crate) struct Outcome {
    pub(crate) index: u16,
    pub(crate) action: Action,
}

/// The rules that can match one address family, whose keys have `N` bytes.
struct Family<const N: usize> {
    search: Search<N>,
    vector: Option<Vectors>,
    /// One for each pattern, and then one for no match.
    outcomes: Box<[Outcome]>,
}

enum Search<const N: usize> {
    Scan(Vectors, Scan<N>),
    UpTo64(Box<Bitsets<N, 1>>),
    UpTo128(Box<Bitsets<N, 2>>),
    UpTo512(Box<Bitsets<N, 8>>),
    UpTo1024(Box<Bitsets<N, 16>>),
}

impl<const N: usize> Family<N> {
    fn compile(rules: &Rules, vector: Option<Vectors>) -> Self {
        let in_family = rules.iter().filter_map(|(&index, rule)| {
            Some((Pattern::of(rule)?, Outcome { index: index.get(), action: rule.action }))
        });
        let (patterns, mut outcomes): (Vec<_>, Vec<_>) = in_family.unzip();
        outcomes.push(Outcome::default());
        let search = match (patterns.len(), vector) {
            (..=MAX_SCAN, Some(vector)) => Search::Scan(vector, Scan::new(&patterns)),
            (..=64, _) => Search::UpTo64(Bitsets::new(patterns).into()),
            (..=128, _) => Search::UpTo128(Bitsets::new(patterns).into()),
            (..=512, _) => Search::UpTo512(Bitsets::new(patterns).into()),
            _ => Search::UpTo1024(Bitsets::new(patterns).into()),
        };
        Self { search, vector, outcomes: outcomes.into() }
    }

    #[inline(always)]
    fn find(&self, key: &[u8; N]) -> Outcome {
        let found = match &self.search {
            Search::Scan(vector, scan) => vector.scan(scan, key),
            Search::UpTo64(bitsets) => self.search(bitsets, key),
            Search::UpTo128(bitsets) => self.search(bitsets, key),
            Search::UpTo512(bitsets) => self.search(bitsets, key),
            Search::UpTo1024(bitsets) => self.search(bitsets, key),
        };
        self.outcomes[found.min(self.outcomes.len() - 1)]
    }

    #[inline]
    fn search<const WORDS: usize>(&self, bitsets: &Bitsets<N, WORDS>, key: &[u8; N]) -> usize {
        #[inline(never)]
        fn portable<const N: usize, const WORDS: usize>(
            bitsets: &Bitsets<N, WORDS>,
            key: &[u8; N],
        ) -> Option<usize> {
            bitsets.find(key, bitset::lowest)
        }
        self.vector
            .map_or_else(|| portable(bitsets, key), |vector| vector.search(bitsets, key))
            .unwrap_or(MAX_RULES)
    }
}
