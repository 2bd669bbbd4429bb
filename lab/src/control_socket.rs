//! The control socket's operations and events, however they are reached.

use std::path::{Path, PathBuf};
use std::sync::mpsc::{self, Receiver, TryRecvError};
use std::time::{Duration, Instant};

use serde_json::{Value, json};
use sheath_daemon::socket::{Client, Request};
use sheath_daemon::{Control, Daemon, Failure};

/// Past this, events wait in the daemon.
const QUEUED_EVENTS: usize = 1024;
const RESTART_PATIENCE: Duration = Duration::from_secs(30);
const RETRY_INTERVAL: Duration = Duration::from_millis(50);

pub trait ControlSocket {
    fn call(&mut self, request: Request) -> Result<Value, Failure>;

    /// Events that have come since the last time. It does not wait.
    fn events(&mut self) -> Result<Vec<Value>, Failure>;
}

/// Two connections to a daemon's socket: one for requests, and one that a thread reads events from.
///
/// If the daemon restarts, both are made again, and the event `missed` says so.
pub struct Connection {
    path: PathBuf,
    client: Option<Client>,
    events: Receiver<Value>,
    /// When the events stopped, and when to try again.
    absence: Option<(Instant, Instant)>,
}

impl Connection {
    pub fn open(path: &Path) -> Result<Self, Failure> {
        let (stream, (sender, events)) =
            (Client::connect(path)?.events(None), mpsc::sync_channel(QUEUED_EVENTS));
        std::thread::spawn(move || stream.map_while(Result::ok).all(|event| sender.send(event).is_ok()));
        Ok(Self { path: path.into(), client: Some(Client::connect(path)?), events, absence: None })
    }

    fn reopen(&mut self) -> Result<Vec<Value>, Failure> {
        let now = Instant::now();
        let (since, next_try) = self.absence.get_or_insert((now, now));
        if now < *next_try {
            return Ok(Vec::new());
        }
        match Self::open(&self.path).and_then(|mut new| new.call(Request::Runtime).map(|_| new)) {
            Ok(new) => *self = new,
            Err(_) if now < *since + RESTART_PATIENCE => {
                *next_try = now + RETRY_INTERVAL;
                return Ok(Vec::new());
            }
            Err(_) => return Err(Failure::failed("the daemon has closed its control socket")),
        }
        Ok(vec![json!({ "event": "missed" })])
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
            Ok(first) => Ok([first].into_iter().chain(self.events.try_iter().take(QUEUED_EVENTS)).collect()),
            Err(TryRecvError::Empty) => Ok(Vec::new()),
            Err(TryRecvError::Disconnected) => self.reopen(),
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
