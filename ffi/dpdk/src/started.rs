//! A port that is open, as its queues and monitors share it.

use std::sync::{Mutex, MutexGuard, PoisonError};

use crate::upkeep::{Gates, Upkeep};

/// The port closes when the last queue and monitor are dropped.
#[derive(Debug)]
pub(crate) struct Started {
    pub(crate) gates: Gates,
    pub(crate) node: Option<usize>,
    /// DPDK's control calls are not thread-safe. No worker takes this lock.
    upkeep: Mutex<Upkeep>,
}

impl Started {
    pub(crate) fn new(upkeep: Upkeep) -> Self {
        Self { gates: upkeep.gates.clone(), node: upkeep.node(), upkeep: upkeep.into() }
    }

    pub(crate) fn upkeep(&self) -> MutexGuard<'_, Upkeep> {
        self.upkeep.lock().unwrap_or_else(PoisonError::into_inner)
    }
}
