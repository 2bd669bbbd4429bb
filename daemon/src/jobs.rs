//! How other threads get work done on the control thread.

use std::sync::mpsc::{self, SyncSender};

use crate::core::Core;
use crate::snmp::Datagram;

pub(crate) enum Job {
    Run(Box<dyn FnOnce(&mut Core) + Send>),
    Snmp(Datagram),
}

impl From<Datagram> for Job {
    fn from(datagram: Datagram) -> Self {
        Self::Snmp(datagram)
    }
}

#[derive(Clone)]
pub(crate) struct Jobs(pub(crate) SyncSender<Job>);

impl Jobs {
    /// Waits for the control thread to do `work`.
    pub(crate) fn call<T: Send + 'static>(
        &self,
        work: impl FnOnce(&mut Core) -> T + Send + 'static,
    ) -> Result<T, String> {
        let (reply, answer) = mpsc::sync_channel(1);
        let sent = self.0.send(Job::Run(Box::new(move |core| _ = reply.send(work(core)))));
        sent.ok().and_then(|()| answer.recv().ok()).ok_or_else(|| "the daemon is stopping".into())
    }
}
