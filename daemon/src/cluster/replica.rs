//! A standby's copy of the state. It takes changes only together with a head that vouches for them.

use std::collections::HashMap;

use super::format::{Content, Head};
use super::seal::{Fingerprint, Label};

pub(super) type Entries = HashMap<Label, (Fingerprint, Content)>;

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub(super) enum Mismatch {
    #[error("has an entry that was changed, removed or replayed")]
    Entries,
    #[error("is older than one that this node has seen")]
    Older,
}

#[derive(Default)]
pub(super) struct Replica {
    /// The last state that was vouched for.
    pub(super) entries: Entries,
    pub(super) head: Option<Head>,
    /// How etcd differs from that.
    pending: HashMap<Label, Option<(Fingerprint, Content)>>,
    /// Of what etcd has.
    digest: Fingerprint,
}

impl Replica {
    /// Before everything is read again.
    pub(super) fn assume_empty(&mut self) {
        (self.pending, self.digest) = (self.entries.keys().map(|&label| (label, None)).collect(), 0);
    }

    /// `None` is an entry that is gone, or does not open.
    pub(super) fn note(&mut self, label: Label, entry: Option<(Fingerprint, Content)>) {
        let held = self.entries.get(&label).map(|entry| entry.0);
        let old = self.pending.remove(&label).map_or(held, |pending| pending.map(|entry| entry.0));
        let new = entry.as_ref().map(|entry| entry.0);
        self.digest ^= old.unwrap_or(0) ^ new.unwrap_or(0);
        if new != held {
            self.pending.insert(label, entry);
        }
    }

    pub(super) fn has_pending(&self) -> bool {
        !self.pending.is_empty()
    }

    pub(super) fn accept(&mut self, head: &Head) -> Result<(), Mismatch> {
        let order = |head: &Head| (head.term, head.sequence);
        if self.head.as_ref().is_some_and(|own| own.engine_id == head.engine_id && order(own) > order(head)) {
            return Err(Mismatch::Older);
        }
        if head.digest != self.digest {
            return Err(Mismatch::Entries);
        }
        for (label, entry) in std::mem::take(&mut self.pending) {
            match entry {
                Some(entry) => self.entries.insert(label, entry),
                None => self.entries.remove(&label),
            };
        }
        self.head = Some(head.clone());
        Ok(())
    }
}
