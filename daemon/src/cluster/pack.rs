//! Changes to many entries as one value, because etcd's work goes by the key far more than by the byte.
//!
//! A pack is never altered. The state is all packs laid over one another, in the order of their numbers.

use std::collections::BTreeMap;
use std::sync::Arc;

use zeroize::Zeroizing;

use super::seal::Fingerprint;

/// A pack is closed once it is this long.
pub(super) const FULL: usize = 64 << 10;
/// The lengths of a name and of a value.
const HEADER_LEN: usize = 6;
/// In place of a value's length.
const REMOVED: u32 = u32::MAX;

pub(super) type PackNumber = u64;
pub(super) type Packs = BTreeMap<PackNumber, (Fingerprint, Pack)>;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Change<'a> {
    pub(super) name: &'a [u8],
    /// `None` removes the entry.
    pub(super) value: Option<&'a [u8]>,
}

impl<'a> Change<'a> {
    pub(super) fn encoded_len(&self) -> usize {
        HEADER_LEN + self.name.len() + self.value.map_or(0, <[u8]>::len)
    }

    fn read(bytes: &'a [u8]) -> Option<Self> {
        let (name_len, rest) = bytes.split_first_chunk()?;
        let (value_len, rest) = rest.split_first_chunk()?;
        let (name, rest) = rest.split_at_checked(u16::from_be_bytes(*name_len).into())?;
        let value = match u32::from_be_bytes(*value_len) {
            REMOVED => None,
            len => Some(rest.get(..len as usize)?),
        };
        Some(Self { name, value })
    }

    fn write(&self, bytes: &mut Vec<u8>) {
        bytes.extend((self.name.len() as u16).to_be_bytes());
        bytes.extend(self.value.map_or(REMOVED, |value| value.len() as u32).to_be_bytes());
        bytes.extend(self.name);
        bytes.extend(self.value.unwrap_or_default());
    }
}

#[derive(Clone)]
pub(super) struct Pack(Arc<Zeroizing<Vec<u8>>>);

impl Pack {
    /// As many packs as the changes need.
    pub(super) fn fill(mut changes: &[Change<'_>]) -> Vec<Self> {
        let mut packs = Vec::new();
        while !changes.is_empty() {
            let (mut count, mut len) = (0, 0);
            while len < FULL && count < changes.len() {
                (count, len) = (count + 1, len + changes[count].encoded_len());
            }
            // A growing buffer would leave keys behind as it moved.
            let mut bytes = Zeroizing::new(Vec::with_capacity(len));
            changes[..count].iter().for_each(|change| change.write(&mut bytes));
            packs.push(Self(bytes.into()));
            changes = &changes[count..];
        }
        packs
    }

    pub(super) fn parse(bytes: Zeroizing<Vec<u8>>) -> Option<Self> {
        let pack = Self(bytes.into());
        let len: usize = pack.changes().map(|(_, change)| change.encoded_len()).sum();
        (len == pack.bytes().len()).then_some(pack)
    }

    pub(super) fn bytes(&self) -> &[u8] {
        &self.0
    }

    /// Each with its offset.
    pub(super) fn changes(&self) -> impl Iterator<Item = (usize, Change<'_>)> {
        let at = |offset| Some((offset, self.change_at(offset)?));
        std::iter::successors(at(0), move |(offset, change)| at(offset + change.encoded_len()))
    }

    pub(super) fn change_at(&self, offset: usize) -> Option<Change<'_>> {
        Change::read(self.0.get(offset..)?)
    }
}

/// The names and values that the packs come to, sorted by name.
pub(super) fn entries(packs: &Packs) -> Vec<(&[u8], &[u8])> {
    let mut changes: Vec<_> = packs.values().flat_map(|own| own.1.changes()).map(|own| own.1).collect();
    changes.sort_by_key(|change| change.name);
    let latest = changes.chunk_by(|one, next| one.name == next.name).filter_map(<[_]>::last);
    latest.filter_map(|change| Some((change.name, change.value?))).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn format_1_is_read_and_a_later_pack_wins() {
        let parse = |text: &str| Pack::parse(hex::decode(text.replace(' ', "")).unwrap().into());
        let first = "0001 00000002 62 0102  0001 00000001 61 03  0002 00000000 6363";
        let second = "0001 ffffffff 62  0001 00000001 61 04";
        let packs: Packs = [(9, (0, parse(second).unwrap())), (2, (0, parse(first).unwrap()))].into();
        assert_eq!(entries(&packs), [(&b"a"[..], &[4][..]), (b"cc", &[])]);
        for (_, pack) in packs.values() {
            let changes: Vec<_> = pack.changes().map(|own| own.1).collect();
            assert_eq!(Pack::fill(&changes)[0].bytes(), pack.bytes());
        }
        for cut_short in ["00", "0001 00000002 62 01", "0002 ffffffff 62", "0001 ffffffff 62 00"] {
            assert!(parse(cut_short).is_none(), "{cut_short}");
        }
    }
}
