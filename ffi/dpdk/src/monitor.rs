//! A port's link and its own counters, for a thread that is not a worker.

use std::sync::Arc;

use crate::started::Started;
use crate::{Condition, Device, Losses};

/// It keeps the port open. A driver may take seconds over any of these calls.
#[derive(Debug)]
pub struct Monitor(pub(crate) Arc<Started>);

impl Monitor {
    pub fn link_is_up(&self) -> bool {
        self.0.upkeep().link().is_some()
    }

    /// Zeros where the driver does not count.
    pub fn losses(&self) -> Losses {
        self.0.upkeep().losses()
    }

    pub fn device(&self) -> Device {
        self.0.upkeep().device.clone()
    }

    /// Stops a port that was reset, removed, hung or left by its peer, and starts it again when it can.
    ///
    /// Call it several times a second. Meanwhile the port's queues receive nothing, and take nothing.
    pub fn tend(&self) -> Condition {
        self.0.upkeep().tend()
    }
}
