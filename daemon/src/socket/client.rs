//! A client's end of the control socket.

use std::io::{self, BufRead, BufReader, Write};
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};
use std::time::Duration;

use serde_json::Value;

use super::request::{Request, VERSION};
use crate::failure::Failure;

const PATIENCE: Duration = Duration::from_secs(30);

pub struct Client {
    stream: BufReader<UnixStream>,
    path: PathBuf,
}

impl Client {
    pub fn connect(path: &Path) -> Result<Self, Failure> {
        let stream = UnixStream::connect(path)
            .and_then(|stream| stream.set_read_timeout(Some(PATIENCE)).map(|()| stream));
        Ok(Self {
            stream: BufReader::new(stream.map_err(|cause| unreachable(path, &cause))?),
            path: path.into(),
        })
    }

    pub fn call(&mut self, request: &Request) -> Result<Value, Failure> {
        let mut response = self.exchange(request).map_err(|cause| unreachable(&self.path, &cause))?;
        match response["error"].as_str() {
            Some(error) => Err(Failure::failed(error)),
            None => Ok(response["result"].take()),
        }
    }

    /// Every event from number `from` on, or from now. The iterator waits for each, and ends with the connection.
    pub fn events(mut self, from: Option<u64>) -> impl Iterator<Item = Result<Value, Failure>> {
        let refusal = self.call(&Request::Events { from }).err();
        let Self { stream, path } = self;
        let _ = stream.get_ref().set_read_timeout(None);
        let lines = stream.lines().take(if refusal.is_some() { 0 } else { usize::MAX });
        let events = lines.map(move |line| {
            line.and_then(|line| Ok(serde_json::from_str(&line)?)).map_err(|cause| unreachable(&path, &cause))
        });
        refusal.map(Err).into_iter().chain(events)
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
