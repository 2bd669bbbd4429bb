//! The daemon's end of the control socket.

use std::fs::{self, Permissions};
use std::io::{self, BufRead, BufReader, Read, Write};
use std::os::unix::fs::{FileTypeExt, PermissionsExt};
use std::os::unix::net::{UnixListener, UnixStream};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use serde_json::{Value, json};

use super::follow::follow;
use super::handler;
use super::request::{Request, VERSION};
use super::seats::{Activity, MAX_CLIENTS, Seat, Seats};
use super::tap::Session;
use crate::clients;
use crate::events::EventLog;
use crate::failure::Failure;
use crate::jobs::Jobs;

/// The thread of a client that has given way takes a moment to end.
const MAX_THREADS: usize = 8 * MAX_CLIENTS;
const MAX_REQUEST: u64 = 1 << 20;
const WRITE_PATIENCE: Duration = Duration::from_secs(10);
const OWNER_AND_GROUP: u32 = 0o660;

/// Removes its socket when dropped.
pub(crate) struct Server(PathBuf);

impl Server {
    pub(crate) fn start(path: &Path, jobs: Jobs, events: Arc<EventLog>) -> Result<Self, Failure> {
        let shown = path.display();
        if UnixStream::connect(path).is_ok() {
            return Err(Failure::Failed(format!(
                "another daemon answers at {shown}. Stop it, or change control_socket"
            )));
        }
        let started = listen(path).and_then(|listener| {
            let mut seats = Seats::default();
            let accept = move || loop {
                match seats.take(listener.accept()?.0) {
                    Ok(seat) => return Ok(seat),
                    Err(stream) => {
                        _ = respond(&stream, Err(format!("the daemon is busy with {MAX_CLIENTS} clients")))
                    }
                }
            };
            clients::spawn("socket", MAX_THREADS, accept, drop, move |seat: Arc<Seat>| {
                _ = serve(&seat, &jobs, &events)
            })
        });
        let advice =
            "Set control_socket to a path of under 100 bytes, in a folder that this user may write to";
        started.map_err(|cause| {
            Failure::Failed(format!("cannot create the control socket {shown} ({cause}). {advice}"))
        })?;
        Ok(Self(path.to_owned()))
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        let _ = fs::remove_file(&self.0);
    }
}

/// The socket is made in a private folder and moved into place, so it is never open to others.
fn listen(path: &Path) -> io::Result<UnixListener> {
    if fs::symlink_metadata(path).is_ok_and(|old| !old.file_type().is_socket()) {
        return Err(io::Error::other("a file that is not a socket is there"));
    }
    let folder = path.parent().filter(|folder| !folder.as_os_str().is_empty()).unwrap_or(Path::new("."));
    fs::create_dir_all(folder)?;
    std::os::unix::net::SocketAddr::from_pathname(path)?;
    let private = tempfile::Builder::new()
        .prefix(".")
        .rand_bytes(4)
        .permissions(Permissions::from_mode(0o700))
        .tempdir_in(folder)?;
    let staged = folder.join(private.path().file_name().unwrap_or_default()).join("s");
    let listener = UnixListener::bind(&staged)?;
    fs::set_permissions(&staged, Permissions::from_mode(OWNER_AND_GROUP))?;
    fs::rename(&staged, path).map(|()| listener)
}

fn serve(seat: &Seat, jobs: &Jobs, events: &EventLog) -> io::Result<()> {
    let stream = &seat.stream;
    stream.set_write_timeout(Some(WRITE_PATIENCE))?;
    let (mut reader, mut session) = (BufReader::new(stream), None);
    loop {
        let mut line = Vec::new();
        let request = match reader.by_ref().take(MAX_REQUEST).read_until(b'\n', &mut line)? as u64 {
            0 => return Ok(()),
            MAX_REQUEST => return respond(stream, Err("the request is longer than 1 MiB".into())),
            _ => Request::parse(&line),
        };
        seat.note(Activity::Busy);
        let outcome = match request {
            Ok(Request::Events { from }) => match (from, events.end()) {
                _ if let Err(refusal) = jobs.check_role() => Err(refusal),
                (Some(from), end) if from > end => {
                    Err(format!("there is no event {from} yet; the daemon has restarted, and is at {end}"))
                }
                (from, end) => {
                    let next = from.unwrap_or(end);
                    seat.note(Activity::Following);
                    return respond(stream, Ok(json!({ "next": next, "run": events.run })))
                        .and_then(|()| follow(stream, events, next));
                }
            },
            request => request.and_then(|request| submit(request, jobs, &mut session)),
        };
        seat.note(Activity::Idle);
        respond(stream, outcome)?;
    }
}

fn submit(request: Request, jobs: &Jobs, session: &mut Option<Session>) -> Result<Value, String> {
    let started = match request {
        Request::Trace { mac, domain, count } => Session::start(jobs, Some(mac), domain, count, false)?,
        Request::Capture { mac, domain, count } => Session::start(jobs, mac, domain, count, true)?,
        Request::Read => {
            return session
                .as_ref()
                .map(Session::read)
                .ok_or_else(|| "this connection has no trace or capture".into());
        }
        Request::Cluster if let Some(board) = &jobs.cluster => return Ok(json!(board.status())),
        Request::Switchover { to } if let Some(board) = &jobs.cluster => {
            return board.switch_over(to.as_deref()).map(|active| json!({ "active": active }));
        }
        request => return carry_out(request, jobs),
    };
    *session = Some(started);
    Ok(Value::Null)
}

/// In a cluster, a change is acknowledged only once etcd has it.
fn carry_out(request: Request, jobs: &Jobs) -> Result<Value, String> {
    let (render, ticket, is_setting) = jobs.call(move |core| {
        let changes = core.manager.accepted().settings;
        (
            handler::carry_out(core, request),
            core.manager.ticket(),
            core.manager.accepted().settings != changes,
        )
    })?;
    match (render.map_err(|cause| cause.to_string())?, &jobs.cluster) {
        (Some(render), _) => Ok(render()),
        (None, Some(board)) => board.await_release(ticket, is_setting).map(|()| Value::Null),
        (None, None) => Ok(Value::Null),
    }
}

fn respond(mut stream: &UnixStream, outcome: Result<Value, String>) -> io::Result<()> {
    let response = match outcome {
        Ok(result) => json!({ "version": VERSION, "ok": true, "result": result }),
        Err(error) => json!({ "version": VERSION, "ok": false, "error": error }),
    };
    stream.write_all(format!("{response}\n").as_bytes())
}
