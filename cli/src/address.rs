//! The option by which a command finds the daemon.

use std::path::PathBuf;

use serde_json::Value;
use sheath_daemon::Failure;
use sheath_daemon::config::DEFAULT_SOCKET;
use sheath_daemon::socket::{Client, Request};

/// Where the daemon is.
#[derive(clap::Args)]
pub(crate) struct Address {
    /// The daemon's control socket.
    #[arg(long, global = true, value_name = "PATH", env = "SHEATH_SOCKET", default_value = DEFAULT_SOCKET)]
    socket: PathBuf,
}

impl Address {
    pub(crate) fn call(&self, request: &Request) -> Result<Value, Failure> {
        self.connect()?.call(request)
    }

    pub(crate) fn connect(&self) -> Result<Client, Failure> {
        Client::connect(&self.socket)
    }
}
