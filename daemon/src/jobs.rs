//! How other threads get work done on the control thread.

use std::sync::Arc;
use std::sync::mpsc::{self, SyncSender};

use crate::cluster::{Board, Role};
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
pub(crate) struct Jobs {
    pub(crate) queue: SyncSender<Job>,
    pub(crate) cluster: Option<Arc<Board>>,
}

impl Jobs {
    /// Waits for the control thread to do `work`.
    pub(crate) fn call<T: Send + 'static>(
        &self,
        work: impl FnOnce(&mut Core) -> T + Send + 'static,
    ) -> Result<T, String> {
        self.check_role()?;
        let (reply, answer) = mpsc::sync_channel(1);
        let sent = self.queue.send(Job::Run(Box::new(move |core| _ = reply.send(work(core)))));
        sent.ok().and_then(|()| answer.recv().ok()).ok_or_else(|| "the daemon is stopping".into())
    }

    /// Only the active node of a cluster has a control thread that works.
    pub(crate) fn check_role(&self) -> Result<(), String> {
        let state = match self.cluster.as_ref().map(|board| board.role()) {
            None | Some(Role::Active | Role::TakingOver) => return Ok(()),
            Some(Role::Standby) => "a standby",
            Some(Role::HandingOver) => "handing over",
        };
        Err(format!("this node is {state}. Ask the active one, which `sheath cluster status` names"))
    }
}
