//! Every domain's modems by status index, so that a walk of a sparse table finds its next row without a scan.

use std::collections::{BTreeMap, BTreeSet};

use sheath_wire::MacAddr;

#[derive(Default)]
pub(crate) struct Directory {
    /// Each modem's domain, by its place, and its MAC address.
    pub(crate) modems: BTreeMap<u32, (usize, MacAddr)>,
    pub(crate) with_addresses: BTreeSet<u32>,
    last_index: u32,
}

impl Directory {
    /// Lists a modem under the index that it had, or else a new one, and returns that index.
    pub(crate) fn list(&mut self, index: Option<u32>, domain: usize, mac: MacAddr) -> u32 {
        self.last_index = index.map_or(self.last_index % i32::MAX as u32 + 1, |old| old.max(self.last_index));
        let index = index.unwrap_or(self.last_index);
        self.modems.insert(index, (domain, mac));
        index
    }

    pub(crate) fn unlist(&mut self, index: u32) {
        self.modems.remove(&index);
        self.with_addresses.remove(&index);
    }

    pub(crate) fn note_addresses(&mut self, index: u32, has_any: bool) {
        match has_any {
            true => self.with_addresses.insert(index),
            false => self.with_addresses.remove(&index),
        };
    }
}
