//! The Unix socket at which a memif or vhost-user port meets its peer.

use std::io::ErrorKind;
use std::os::unix::fs::FileTypeExt;
use std::os::unix::net::{UnixDatagram, UnixListener, UnixStream};
use std::path::Path;
use std::sync::mpsc::{self, RecvTimeoutError};
use std::time::Duration;

/// Peers call every second or so. Meanwhile no other device can be probed.
const CALLER_PATIENCE: Duration = Duration::from_secs(4);

pub(crate) struct Rendezvous<'a> {
    pub(crate) name: &'a str,
    pub(crate) is_abstract: bool,
    /// Otherwise the port connects.
    pub(crate) listens: bool,
}

impl Rendezvous<'_> {
    /// The listener notices nothing.
    pub(crate) fn has_listener(&self) -> bool {
        if self.is_abstract {
            let (sockets, ending) = (std::fs::read("/proc/self/net/unix"), format!(" @{}", self.name));
            return sockets.map_or(true, |all| {
                all.split(|&byte| byte == b'\n').any(|line| line.ends_with(ending.as_bytes()))
            });
        }
        !matches!(
            self.knock(),
            Some(ErrorKind::NotFound | ErrorKind::ConnectionRefused | ErrorKind::PermissionDenied)
        )
    }

    /// A listener that was killed leaves its file, on which no driver can listen again.
    pub(crate) fn clear_if_dead(&self) {
        let is_socket =
            Path::new(self.name).symlink_metadata().is_ok_and(|file| file.file_type().is_socket());
        let is_dead = !self.is_abstract && is_socket && self.knock() == Some(ErrorKind::ConnectionRefused);
        if is_dead && std::fs::remove_file(self.name).is_ok() {
            tracing::info!("removed the dead socket {:?}", self.name);
        }
    }

    /// Listens in the driver's place, without blocking.
    pub(crate) fn stand_in(&self) -> std::io::Result<UnixListener> {
        self.clear_if_dead();
        let listener = UnixListener::bind(self.name)?;
        listener.set_nonblocking(true).map(|()| listener)
    }

    /// Runs a probe that waits for a caller. If none comes, a call that hangs up at once makes it fail.
    pub(crate) fn within_patience<T>(&self, probe: impl FnOnce() -> T) -> T {
        let (probing, ended) = mpsc::channel::<()>();
        std::thread::scope(|scope| {
            scope.spawn(move || {
                while ended.recv_timeout(CALLER_PATIENCE) == Err(RecvTimeoutError::Timeout) {
                    let _ = UnixStream::connect(self.name);
                }
            });
            let _until_it_returns = probing;
            probe()
        })
    }

    /// Why the port could not listen or connect, if that can be seen.
    pub(crate) fn obstacle(&self) -> Option<String> {
        let (name, path) = (self.name, Path::new(self.name));
        let folder = path.parent().filter(|folder| !folder.as_os_str().is_empty()).unwrap_or(".".as_ref());
        let is_writable = crate::c_string(&folder.to_string_lossy())
            // SAFETY: the path is terminated.
            .is_ok_and(|folder| unsafe { libc::access(folder.as_ptr(), libc::W_OK) } == 0);
        let is_socket = path.metadata().ok().map(|file| file.file_type().is_socket());
        Some(match (self.listens, self.is_abstract) {
            (_, false) if is_socket == Some(false) => {
                format!("{name:?} is not a socket. Choose another path")
            }
            (true, _) if self.has_listener() => {
                format!(
                    "another process listens on {name:?}. `ss -xlp` names it; stop it, or choose another socket"
                )
            }
            (true, false) if !is_writable => format!(
                "this user cannot create {name:?}. Create its folder, or under systemd put the socket in /run/sheath"
            ),
            (false, false) if self.knock() == Some(ErrorKind::PermissionDenied) => {
                format!(
                    "this user may not connect to {name:?}. Give it write access with `setfacl` or `chgrp`"
                )
            }
            (false, _) if !self.has_listener() => {
                format!("nothing listens on {name:?}. Start the peer first")
            }
            _ => return None,
        })
    }

    /// A datagram socket is of the wrong type for any live listener, so no connection is made.
    fn knock(&self) -> Option<ErrorKind> {
        UnixDatagram::unbound().and_then(|socket| socket.connect(self.name)).err().map(|error| error.kind())
    }
}
