//! A control thread with no workers, threads or sockets, for rigs that drive it themselves.

use std::time::Instant;

use serde_json::{Value, json};
use sheath_control::provisioning::Manager;
use sheath_dataplane::cipher::Kernel;

use crate::core::Core;
use crate::health::{Health, Vitals};
use crate::socket::{self, Request};

pub struct Control(Core);

impl Control {
    pub fn new(manager: Manager) -> Self {
        let (health, origin) =
            (Health::new(Vitals::new(), std::iter::empty(), Vec::new(), Vec::new()), Instant::now());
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

    /// Carries out a request as the control socket would.
    pub fn call(&mut self, request: Request) -> Result<Value, String> {
        let render = socket::handle(&mut self.0, request).map_err(|cause| cause.to_string())?;
        Ok(render.map_or(Value::Null, |render| render()))
    }

    /// The events since the last call, and none at the first, as the control socket would send them, but without their numbers.
    pub fn take_events(&mut self) -> Vec<Value> {
        self.0.manager.cmts.take_events().iter().map(|event| json!(event)).collect()
    }

    /// Returns whether the line was a request, and was carried out.
    pub fn request(&mut self, line: &[u8]) -> bool {
        Request::parse(line).and_then(|request| self.call(request)).is_ok()
    }
}
