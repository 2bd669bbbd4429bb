//! A standby's copy of the state. It takes changes only together with a head that vouches for them.

use std::collections::HashMap;

use super::format::Head;
use super::pack::{Pack, PackNumber, Packs};
use super::seal::Fingerprint;

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub(super) enum Mismatch {
    #[error("has a pack that was changed, removed or replayed")]
    Packs,
    #[error("is older than one that this node has seen")]
    Older,
}

#[derive(Default)]
pub(super) struct Replica {
    /// The last state that was vouched for.
    pub(super) packs: Packs,
    pub(super) head: Option<Head>,
    /// How etcd differs from that.
    pending: HashMap<PackNumber, Option<(Fingerprint, Pack)>>,
    /// Of what etcd has.
    digest: Fingerprint,
}

impl Replica {
    /// Before everything is read again.
    pub(super) fn assume_empty(&mut self) {
        (self.pending, self.digest) = (self.packs.keys().map(|&number| (number, None)).collect(), 0);
    }

    /// `None` is a pack that is gone, or does not open.
    pub(super) fn note(&mut self, number: PackNumber, pack: Option<(Fingerprint, Pack)>) {
        let held = self.packs.get(&number).map(|pack| pack.0);
        let old = self.pending.remove(&number).map_or(held, |pending| pending.map(|pack| pack.0));
        let new = pack.as_ref().map(|pack| pack.0);
        self.digest ^= old.unwrap_or(0) ^ new.unwrap_or(0);
        if new != held {
            self.pending.insert(number, pack);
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
            return Err(Mismatch::Packs);
        }
        for (number, pack) in std::mem::take(&mut self.pending) {
            match pack {
                Some(pack) => self.packs.insert(number, pack),
                None => self.packs.remove(&number),
            };
        }
        self.head = Some(head.clone());
        Ok(())
    }
}
