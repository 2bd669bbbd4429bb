//! The control socket and the HTTP routes. A standby has them too, so they are opened apart from the rest.

use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::mpsc::{self, Receiver};

use crate::cluster::Board;
use crate::config::Fixed;
use crate::events::EventLog;
use crate::failure::Failure;
use crate::health::Vitals;
use crate::http;
use crate::jobs::{Job, Jobs};
use crate::socket::Server;

const QUEUED_JOBS: usize = 64;

pub(crate) struct Front {
    pub(crate) jobs: Jobs,
    pub(crate) queued: Receiver<Job>,
    /// `None` if there is nobody to read them.
    pub(crate) events: Option<Arc<EventLog>>,
    pub(crate) metrics: Option<SocketAddr>,
    pub(crate) vitals: Vitals,
    _server: Option<Server>,
}

impl Front {
    pub(crate) fn open(fixed: &Fixed, cluster: Option<Arc<Board>>) -> Result<Self, Failure> {
        let ((queue, queued), events, vitals) =
            (mpsc::sync_channel(QUEUED_JOBS), Arc::new(EventLog::new()), Vitals::new());
        let jobs = Jobs { queue, cluster };
        let server = fixed
            .control_socket
            .as_ref()
            .map(|path| Server::start(path, jobs.clone(), events.clone()))
            .transpose()?;
        let metrics =
            fixed.metrics.map(|settings| http::start(settings, jobs.clone(), vitals.clone())).transpose()?;
        Ok(Self {
            jobs,
            queued,
            events: server.is_some().then_some(events),
            metrics,
            vitals,
            _server: server,
        })
    }
}
