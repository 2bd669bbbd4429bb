//! A few rules, laid out so that vectors compare a key with all of them at once.

use super::pattern::Pattern;

/// The most rules for which a scan beats the bitsets.
pub(super) const MAX_SCAN: usize = 32;

const LANES: usize = 16;

/// One 32-bit word of the values and masks of 16 rules.
#[repr(C, align(64))]
pub(super) struct Column {
    pub(super) values: [u32; LANES],
    pub(super) masks: [u32; LANES],
}

/// Patterns in blocks of 16, a column for each word of the key.
pub(super) struct Scan<const N: usize> {
    columns: Box<[Column]>,
}

impl<const N: usize> Scan<N> {
    pub(super) fn new(patterns: &[Pattern<N>]) -> Self {
        let column = |block: &[Pattern<N>], word: usize| {
            let lanes = |bytes: fn(&Pattern<N>) -> &[u8; N]| {
                std::array::from_fn(|lane| block.get(lane).map_or(0, |rule| word_of(bytes(rule), word)))
            };
            Column { values: lanes(|rule| &rule.value), masks: lanes(|rule| &rule.mask) }
        };
        let columns =
            patterns.chunks(LANES).flat_map(|block| (0..N / 4).map(move |word| column(block, word)));
        Self { columns: columns.collect() }
    }

    /// The first pattern that matches, or a number past the last. `matching` gives one bit for each rule of a block.
    #[inline(always)]
    pub(super) fn find(&self, matching: impl Fn(&[Column]) -> u16) -> usize {
        let mut matched = 0_u64;
        for (block, columns) in self.columns.chunks_exact(N / 4).enumerate() {
            matched |= u64::from(matching(columns)) << (LANES * block);
        }
        // Unused lanes match anything, and come last.
        matched.trailing_zeros() as usize
    }
}

#[inline(always)]
pub(super) fn word_of<const N: usize>(bytes: &[u8; N], word: usize) -> u32 {
    u32::from_le_bytes(bytes.as_chunks().0[word])
}
