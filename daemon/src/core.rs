//! What the control thread owns.

use std::time::{Duration, Instant};

use sheath_control::provisioning::Manager;
use sheath_dataplane::cipher::Kernel;

use crate::health::Health;

/// A worker that has not finished a batch in this time is stalled, and is not waited for.
const WORKER_PATIENCE: Duration = Duration::from_millis(500);

pub(crate) struct Core {
    pub(crate) manager: Manager,
    pub(crate) kernel: Kernel,
    pub(crate) worker_cores: Vec<usize>,
    pub(crate) health: Health,

    pub(crate) origin: Instant,
    pub(crate) cycles_a_second: u64,
}

impl Core {
    /// Returns once the latest change is saved, and every packet that is still to be sent will have met it.
    pub(crate) fn wait_for_workers(&mut self) {
        let start = Instant::now();
        while !self.manager.cmts.is_settled() {
            if start.elapsed() > WORKER_PATIENCE {
                return tracing::warn!(
                    "a worker is stalled, and may send its current batch under the old settings"
                );
            }
            std::thread::yield_now();
        }
    }
}
