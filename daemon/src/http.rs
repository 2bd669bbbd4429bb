//! The HTTP routes for monitoring: `/metrics`, `/healthz` and `/readyz`. They change nothing.

use std::collections::VecDeque;
use std::io::{self, Read, Write};
use std::net::{Shutdown, SocketAddr, TcpListener, TcpStream};
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use crate::config::Metrics;
use crate::failure::Failure;
use crate::health::Vitals;
use crate::jobs::Jobs;
use crate::{clients, metrics};

const MAX_CLIENTS: usize = 16;
/// The thread of a client that has given way may still be waiting for the control thread.
const MAX_THREADS: usize = 128;
const MAX_REQUEST: usize = 8192;
/// For the whole of a request, and again for the whole of its response.
const PATIENCE: Duration = Duration::from_secs(5);
const TEXT: &str = "text/plain; version=0.0.4; charset=utf-8";

/// Returns the address as bound.
pub(crate) fn start(settings: Metrics, jobs: Jobs, vitals: Vitals) -> Result<SocketAddr, Failure> {
    let serve = move |stream: Arc<TcpStream>| {
        let _ = exchange(&stream, |path| match path {
            "/metrics" => metrics::scrape(&jobs, settings.per_modem)
                .map_or_else(|cause| verdict(vec![cause]), |text| ("200 OK", text)),
            "/healthz" => verdict(vitals.faults()),
            "/readyz" => verdict(vitals.waits()),
            _ => ("404 Not Found", "the routes are /metrics, /healthz and /readyz\n".into()),
        });
    };
    let started = TcpListener::bind(settings.listen).and_then(|listener| {
        let address = listener.local_addr()?;
        let mut seated = VecDeque::<Weak<TcpStream>>::new();
        // The oldest client gives way, so that silent ones cannot keep a health probe out.
        let accept = move || {
            let stream = Arc::new(listener.accept()?.0);
            seated.retain(|other| other.strong_count() > 0);
            seated.push_back(Arc::downgrade(&stream));
            if seated.len() > MAX_CLIENTS
                && let Some(oldest) = seated.pop_front().and_then(|oldest| oldest.upgrade())
            {
                let _ = oldest.shutdown(Shutdown::Both);
            }
            Ok(stream)
        };
        clients::spawn("http", MAX_THREADS, accept, drop, serve).map(|()| address)
    });
    started.map_err(|cause| {
        Failure::Failed(format!("cannot listen on {} ({cause}). Change metrics.listen", settings.listen))
    })
}

fn verdict(troubles: Vec<String>) -> (&'static str, String) {
    if troubles.is_empty() {
        ("200 OK", "ok\n".into())
    } else {
        ("503 Service Unavailable", troubles.join("\n") + "\n")
    }
}

fn exchange(mut stream: &TcpStream, route: impl FnOnce(&str) -> (&'static str, String)) -> io::Result<()> {
    let time_left = |start: Instant| Some(PATIENCE.saturating_sub(start.elapsed()));
    let (mut bytes, mut len, start) = ([0; MAX_REQUEST], 0, Instant::now());
    let (head_only, (status, body)) = loop {
        // A timeout of zero is an error, which ends a client that drips.
        stream.set_read_timeout(time_left(start))?;
        let read = stream.read(&mut bytes[len..])?;
        len += read;
        let mut headers = [httparse::EMPTY_HEADER; 64];
        let mut request = httparse::Request::new(&mut headers);
        match (request.parse(&bytes[..len]), request.method, request.path) {
            (Ok(httparse::Status::Partial), ..) if read > 0 => {}
            (Ok(httparse::Status::Complete(_)), Some(method @ ("GET" | "HEAD")), Some(path)) => {
                break (method == "HEAD", route(path.split('?').next().unwrap_or_default()));
            }
            (Ok(httparse::Status::Complete(_)), ..) => {
                break (false, ("405 Method Not Allowed", "use GET\n".into()));
            }
            _ => break (false, ("400 Bad Request", "the request is malformed, or over 8 KiB\n".into())),
        }
    };
    let headers = format!(
        "Allow: GET, HEAD\r\nContent-Type: {TEXT}\r\nContent-Length: {}\r\nConnection: close",
        body.len()
    );
    let response = format!("HTTP/1.1 {status}\r\n{headers}\r\n\r\n{}", if head_only { "" } else { &body });
    let (mut rest, start) = (response.as_bytes(), Instant::now());
    while !rest.is_empty() {
        stream.set_write_timeout(time_left(start))?;
        rest = &rest[stream.write(rest)?..];
    }
    Ok(())
}
