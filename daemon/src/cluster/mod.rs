//! Standby nodes: election and the shared state, both through etcd. `docs/cluster.md` has the rules.
//!
//! One thread talks to etcd. It is a [`standby`] until it is elected, and then serves one term as the [`active`] node.

mod active;
mod backlog;
mod board;
mod channel;
mod duty;
mod etcd;
mod format;
mod gathering;
mod ledger;
mod pack;
mod presence;
mod reckoning;
mod replica;
mod seal;
mod standby;
mod standing;
mod writer;

use std::sync::Arc;
use std::sync::mpsc::{self, Receiver, RecvTimeoutError, Sender};
use std::time::{Duration, Instant};

use active::Term;
pub(crate) use board::{Board, Order, Status};
use board::{Concern, Word};
pub use duty::Duty;
pub(crate) use format::Role;
use pack::Packs;
use presence::Presence;
use sheath_control::sharing::Freshness;
use sheath_dataplane::Millis;
use sheath_dataplane::worker::Permit;
use sheath_snmp::Engine;
use standby::Standby;
use tokio::sync::mpsc::{UnboundedReceiver, unbounded_channel};
use writer::{Replaced, Writer};

use crate::config::Cluster;
use crate::failure::Failure;

/// The right to run the group.
pub struct Mandate {
    pub duty: Duty,
    pub estate: Estate,
    pub(crate) engine: Engine,
    pub(crate) freshness: Freshness,
    pub(crate) may_use_own_keys: bool,
    pub(crate) keeps_own_settings: bool,
}

/// What the last node left.
pub struct Estate {
    /// The cluster's time at `origin`, from which this run's clock counts.
    pub time: Millis,
    pub(crate) origin: Instant,
    packs: Packs,
}

impl Estate {
    fn of(packs: &Packs, (origin, time): (Instant, Millis)) -> Self {
        Self { time, origin, packs: packs.clone() }
    }

    pub(crate) fn legacy(&self) -> Vec<(&[u8], &[u8])> {
        pack::entries(&self.packs)
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.packs.is_empty()
    }
}

pub enum News {
    /// What a mandate that follows will have, with [`Freshness::Recent`]. `None` takes that back.
    Forecast(Option<Estate>),
    Elected(Mandate),
}

/// This daemon as a member of its group.
pub struct Node {
    pub(crate) board: Arc<Board>,
    news: Receiver<Result<News, Failure>>,
}

impl Node {
    /// `last_run` is what this node's own store says.
    pub fn join(settings: Cluster, last_run: Option<Engine>) -> Result<Self, Failure> {
        let ((say, words), (grant, news)) = (unbounded_channel(), mpsc::channel());
        let board = Arc::new(Board::new(settings.group.clone(), settings.node.clone(), say));
        let (ending, runtime) =
            (Ending(board.clone()), tokio::runtime::Builder::new_current_thread().enable_all().build());
        let thread = std::thread::Builder::new().name("cluster".into());
        let started = runtime.and_then(|runtime| {
            thread.spawn(move || {
                let presence = Presence::new(settings, ending.0.clone());
                runtime.block_on(async {
                    tokio::select! {
                        biased;
                        () = take_part(&presence, last_run, grant, words) => {}
                        _ = presence.keep_lease() => {}
                        _ = presence.keep_surveying() => {}
                    }
                });
                drop(ending);
            })
        });
        started.map_err(|cause| Failure::Failed(format!("cannot start the cluster's thread: {cause}")))?;
        Ok(Self { board, news })
    }

    pub fn await_news(&self, patience: Duration) -> Result<Option<News>, Failure> {
        match self.news.recv_timeout(patience) {
            Err(RecvTimeoutError::Timeout) => Ok(None),
            outcome => outcome.map_err(|_| Failure::failed(DIED))?.map(Some),
        }
    }

    /// Whether it has found that it is not to be active for now.
    pub(crate) fn has_looked(&self) -> bool {
        self.board.read().has_looked
    }
}

const DIED: &str = "the cluster's thread has died";

/// However the thread ends, the node does not go on as if it were protected.
struct Ending(Arc<Board>);

impl Drop for Ending {
    fn drop(&mut self) {
        self.0.update(|state| {
            if !matches!(state.order, Order::FallSilent(_)) {
                state.order = Order::FallSilent(DIED.into());
            }
        });
    }
}

async fn take_part(
    presence: &Presence,
    last_run: Option<Engine>,
    grant: Sender<Result<News, Failure>>,
    mut words: UnboundedReceiver<Word>,
) {
    let foresee = |likely: Option<(&Packs, _)>| {
        let _ = grant.send(Ok(News::Forecast(likely.map(|(packs, origin)| Estate::of(packs, origin)))));
    };
    let election = match Standby::new(presence, last_run, &foresee).run().await {
        Ok(election) => election,
        Err(cause) => return drop(grant.send(Err(Failure::Usage(cause)))),
    };
    let (board, head, permit) = (&presence.board, &election.head, Arc::new(Permit::default()));
    permit.begin_at(Millis::MAX);
    board.update(|state| {
        (state.role, state.term, state.progress, state.wants_repair) =
            (Role::TakingOver, Some(head.term), Default::default(), false);
    });
    [Concern::Following, Concern::Contents].into_iter().for_each(|concern| _ = board.report(concern, None));
    let _ = grant.send(Ok(News::Elected(Mandate {
        duty: Duty::new(board.clone(), permit.clone(), presence.seal.beacon(&head.engine_id, head.term)),
        estate: Estate::of(&election.packs, election.origin),
        engine: Engine { id: head.engine_id.clone(), boots: head.term },
        freshness: election.freshness,
        may_use_own_keys: election.may_use_own_keys,
        keeps_own_settings: election.keeps_own_settings,
    })));
    let term = Term::new(presence, &election, permit);
    let Replaced(reason) = term.run(Writer::new(presence, election), &mut words).await;
    board.update(|state| (state.role, state.order) = (Role::HandingOver, Order::FallSilent(reason)));
}
