//! The control socket: one JSON request a line, one JSON response a line. See `docs/control-socket.md`.

mod handler;
mod server;
mod tap;

use std::io::{self, BufRead, BufReader, Write};
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};
use std::time::Duration;

use serde::{Deserialize, Serialize};
use serde_json::Value;
pub(crate) use server::Server;
use sheath_control::certs::Trust;
use sheath_control::{AuthReset, NewModem};
use sheath_wire::{GroupId, MacAddr, Said};
pub(crate) use tap::MAX_COUNT;
#[cfg(feature = "fuzzing")]
pub(crate) use {handler::handle, server::parse};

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
    States,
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
    SetModemTrust { mac: MacAddr, trusted: Option<bool> },
    Trace { mac: MacAddr, domain: Option<u32>, count: u64 },
    Capture { mac: Option<MacAddr>, domain: Option<u32>, count: u64 },
    Read,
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
        self.connect()?.call(request)
    }

    pub(crate) fn connect(&self) -> Result<Client, Failure> {
        let stream = UnixStream::connect(&self.socket)
            .and_then(|stream| stream.set_read_timeout(Some(CLIENT_PATIENCE)).map(|()| stream));
        Ok(Client {
            stream: BufReader::new(stream.map_err(|cause| unreachable(&self.socket, &cause))?),
            path: self.socket.clone(),
        })
    }
}

pub(crate) struct Client {
    stream: BufReader<UnixStream>,
    path: PathBuf,
}

impl Client {
    pub(crate) fn call(&mut self, request: &Request) -> Result<Value, Failure> {
        let mut response = self.exchange(request).map_err(|cause| unreachable(&self.path, &cause))?;
        match response["error"].as_str() {
            Some(error) => Err(Failure::failed(error)),
            None => Ok(response["result"].take()),
        }
    }

    fn exchange(&mut self, request: &Request) -> io::Result<Value> {
        let (mut request, mut line) = (serde_json::to_value(request)?, String::new());
        request["version"] = VERSION.into();
        // A daemon that has no room says so and hangs up, perhaps before the request is written.
        let sent = self.stream.get_mut().write_all(format!("{request}\n").as_bytes());
        match self.stream.read_line(&mut line)? {
            0 => sent.and(Err(io::Error::other("it closed the connection"))),
            _ => Ok(serde_json::from_str(&line)?),
        }
    }
}

fn unreachable(path: &Path, cause: &io::Error) -> Failure {
    let advice = match cause.kind() {
        io::ErrorKind::PermissionDenied => "Run as root, or join the socket's group",
        _ => "Start it, or name its control_socket with --socket",
    };
    Failure::Failed(format!("cannot talk to the daemon at {} ({cause}). {advice}", path.display()))
}
