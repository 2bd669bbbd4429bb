//! A control thread with no workers, threads or sockets, for rigs that drive it themselves.

use std::time::Instant;

use sheath_control::provisioning::Manager;
use sheath_dataplane::cipher::Kernel;

use crate::core::Core;
use crate::health::Health;
use crate::socket::{self, Request};

pub struct Control(Core);

impl Control {
    pub fn new(manager: Manager) -> Self {
        let (health, origin) = (Health::new(std::iter::empty(), Vec::new()), Instant::now());
        Self(Core {
            manager,
            kernel: Kernel::Portable,
            worker_cores: Vec::new(),
            health,
            origin,
            cycles_a_second: 1,
        })
    }

    pub fn manager(&mut self) -> &mut Manager {
        &mut self.0.manager
    }

    /// Returns whether the line was a request, and was carried out.
    pub fn request(&mut self, line: &[u8]) -> bool {
        let outcome = Request::parse(line).ok().and_then(|request| socket::handle(&mut self.0, request).ok());
        outcome.map(|render| render.map(|render| render())).is_some()
    }
}
