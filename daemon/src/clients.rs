//! Accepts a bounded number of clients. Each has a thread, so a slow one holds up only itself.

use std::sync::Arc;
use std::time::Duration;
use std::{io, thread};

pub(crate) fn spawn<S: Send + 'static>(
    name: &'static str,
    most: usize,
    mut accept: impl FnMut() -> io::Result<S> + Send + 'static,
    refuse: impl Fn(S) + Send + 'static,
    serve: impl Fn(S) + Send + Sync + 'static,
) -> io::Result<()> {
    // Each client's thread holds a clone.
    let serve = Arc::new(serve);
    let run = move || {
        loop {
            match accept() {
                // Out of descriptors, probably. Trying again at once would spin.
                Err(_) => thread::sleep(Duration::from_millis(100)),
                Ok(stream) if Arc::strong_count(&serve) > most => refuse(stream),
                Ok(stream) => {
                    let serve = serve.clone();
                    let _ =
                        thread::Builder::new().name(format!("{name}-client")).spawn(move || serve(stream));
                }
            }
        }
    };
    thread::Builder::new().name(name.into()).spawn(run).map(drop)
}
