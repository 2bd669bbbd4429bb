//! The command line's parsers, for the fuzz targets. None of this is a promise.

use std::io::Cursor;
use std::time::Instant;

use sheath_control::provisioning::Manager;
use sheath_dataplane::cipher::Kernel;

use crate::daemon::Core;
use crate::daemon::health::Health;
use crate::{files, import, inspect, socket};

/// The configuration that a vendor's lines become.
pub fn import(bytes: &[u8]) -> Option<String> {
    import::to_toml(&files::decode(bytes))
}

pub fn inspect(bytes: &[u8]) -> Option<String> {
    inspect::examine(Cursor::new(bytes), Some("secret")).ok().map(|(found, render)| render(&found))
}

/// A control thread with no workers.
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
        let outcome = socket::parse(line).ok().and_then(|request| socket::handle(&mut self.0, request).ok());
        outcome.map(|render| render.map(|render| render())).is_some()
    }
}
