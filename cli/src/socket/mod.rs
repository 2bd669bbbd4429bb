//! The control socket: one JSON request a line, one JSON response a line. See `docs/control-socket.md`.

mod handler;
mod server;

use std::io::{BufRead, BufReader, Write};
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};
use std::time::Duration;

use serde::{Deserialize, Serialize};
use serde_json::Value;
pub(crate) use server::Server;
use sheath_control::certs::Trust;
use sheath_control::{AuthReset, NewModem};
use sheath_wire::{GroupId, MacAddr, Said};

use crate::config::filter::Filter;
use crate::failure::Failure;

const VERSION: u32 = 1;
const CLIENT_PATIENCE: Duration = Duration::from_secs(30);

/// Where a domain is optional, it may be left out if there is only one.
#[derive(Debug, Serialize, Deserialize)]
#[serde(tag = "op", rename_all = "kebab-case", deny_unknown_fields)]
pub(crate) enum Request {
    Modems,
    Modem { mac: MacAddr },
    Keys,
    Filters,
    Cpe,
    Certs,
    Errors,
    Runtime,
    ModemCertificate { mac: MacAddr },
    AddModem { domain: Option<u32>, modem: Box<NewModem> },
    RemoveModem { mac: MacAddr },
    ResetAuthorization { mac: MacAddr, reset: AuthReset },
    ResetAddresses { mac: MacAddr },
    ResetKeys { domain: Option<u32>, said: Said },
    SetMulticastMember { domain: Option<u32>, said: Said, mac: MacAddr, allowed: bool },
    SetFilterGroup { group: GroupId, rules: Vec<Filter> },
    SetCaTrust { index: u32, trust: Trust },
    SetHotListed { mac: MacAddr, listed: bool },
}

/// Where the daemon is.
#[derive(clap::Args)]
pub(crate) struct Address {
    /// The daemon's control socket.
    #[arg(long, global = true, value_name = "PATH", env = "SHEATH_SOCKET", default_value = crate::config::DEFAULT_SOCKET)]
    socket: PathBuf,
}

impl Address {
    pub(crate) fn call(&self, request: &Request) -> Result<Value, Failure> {
        let mut response = exchange(&self.socket, request).map_err(|cause| {
            let path = self.socket.display();
            Failure::Failed(format!("cannot talk to the daemon at {path} ({cause}). Start it, or name its control_socket with --socket"))
        })?;
        match response["error"].as_str() {
            Some(error) => Err(Failure::failed(error)),
            None => Ok(response["result"].take()),
        }
    }
}

fn exchange(path: &Path, request: &Request) -> std::io::Result<Value> {
    let mut request = serde_json::to_value(request)?;
    request["version"] = VERSION.into();
    let mut stream = UnixStream::connect(path)?;
    stream.set_read_timeout(Some(CLIENT_PATIENCE))?;
    stream.write_all(format!("{request}\n").as_bytes())?;
    let mut line = String::new();
    BufReader::new(stream).read_line(&mut line)?;
    Ok(serde_json::from_str(&line)?)
}
