//! The control socket's operations and events, however they are reached.

use std::path::{Path, PathBuf};
use std::sync::mpsc::{self, Receiver, TryRecvError};

use serde_json::Value;
use sheath_daemon::socket::{Client, Request};
use sheath_daemon::{Control, Daemon, Failure};

/// Past this, events wait in the daemon.
const QUEUED_EVENTS: usize = 1024;

pub trait ControlSocket {
    fn call(&mut self, request: Request) -> Result<Value, Failure>;

    /// Events that have come since the last time. It does not wait.
    fn events(&mut self) -> Result<Vec<Value>, Failure>;
}

/// Two connections to a daemon's socket: one for requests, and one that a thread reads events from.
pub struct Connection {
    path: PathBuf,
    client: Option<Client>,
    events: Receiver<Result<Value, Failure>>,
}

impl Connection {
    pub fn open(path: &Path) -> Result<Self, Failure> {
        let (mut stream, (sender, events)) =
            (Client::connect(path)?.events(None), mpsc::sync_channel(QUEUED_EVENTS));
        std::thread::spawn(move || stream.all(|event| sender.send(event).is_ok()));
        Ok(Self { path: path.into(), client: Some(Client::connect(path)?), events })
    }
}

impl ControlSocket for Connection {
    fn call(&mut self, request: Request) -> Result<Value, Failure> {
        // A daemon closes an idle connection when it is short of room, so the call after a failure has a new one.
        let mut client = self.client.take().map_or_else(|| Client::connect(&self.path), Ok)?;
        client.call(&request).inspect(|_| self.client = Some(client))
    }

    fn events(&mut self) -> Result<Vec<Value>, Failure> {
        match self.events.try_recv() {
            Ok(first) => [first].into_iter().chain(self.events.try_iter().take(QUEUED_EVENTS)).collect(),
            Err(TryRecvError::Empty) => Ok(Vec::new()),
            Err(TryRecvError::Disconnected) => {
                Err(Failure::failed("the daemon has closed its control socket"))
            }
        }
    }
}

impl ControlSocket for Daemon {
    fn call(&mut self, request: Request) -> Result<Value, Failure> {
        Daemon::call(self, request).map_err(Failure::Failed)
    }

    fn events(&mut self) -> Result<Vec<Value>, Failure> {
        Ok(self.take_events())
    }
}

impl ControlSocket for Control {
    fn call(&mut self, request: Request) -> Result<Value, Failure> {
        Control::call(self, request).map_err(Failure::Failed)
    }

    fn events(&mut self) -> Result<Vec<Value>, Failure> {
        Ok(self.take_events())
    }
}
