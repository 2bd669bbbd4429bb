//! The active node's term: it writes the control thread's batches to etcd, and finds out if it has been replaced.

use std::cell::{Cell, RefCell};
use std::sync::Arc;
use std::time::{Duration, Instant};

use etcd_client::GetOptions;
use sheath_control::sharing::Freshness;
use sheath_dataplane::Millis;
use sheath_dataplane::worker::Permit;
use tokio::sync::Notify;
use tokio::sync::mpsc::UnboundedReceiver;
use tokio::time::{sleep, timeout};

use super::backlog::Backlog;
use super::board::{Concern, NodeStatus, Order, Word};
use super::etcd;
use super::format::{Phase, Role, Stopwatch};
use super::presence::Presence;
use super::standby::Election;
use super::standing::Standing;
use super::writer::{Replaced, Successor, Writer};

const TICK: Duration = Duration::from_millis(20);
const HEARTBEAT: Duration = Duration::from_millis(200);
/// A stopwatch is replaced this often, since etcd's clock and this one drift apart.
const STOPWATCH_AGE: Millis = 600_000;
/// And looked for this often. An etcd that was emptied has lost it, and without it no new standby can read the clock.
const STOPWATCH_CHECK: Duration = Duration::from_secs(2);
/// The least time between two rewrites that a standby has asked for.
const REPAIR_INTERVAL: Duration = Duration::from_secs(10);
/// If nobody has been elected this long after a handover, the node takes the group back.
const SUCCESSOR_PATIENCE: Duration = Duration::from_secs(3);
const SUCCESSOR_POLL: Duration = Duration::from_millis(10);

pub(super) struct Term<'a> {
    presence: &'a Presence,
    permit: Arc<Permit>,
    number: u32,
    engine_id: Vec<u8>,
    /// An instant, and the cluster's time then. The workers count from it too.
    origin: (Instant, Millis),
    /// When it must serve at the latest.
    deadline: Millis,
    backlog: RefCell<Backlog>,
    standing: RefCell<Standing>,
    /// What the next head is to say, once etcd has everything.
    phase: RefCell<Phase>,
    is_stopping: Cell<bool>,
    /// The node that the operator has named.
    successor: RefCell<Option<String>>,
    stored: Cell<u64>,
    stopwatch_checked: Cell<Instant>,
    has_news: Notify,
}

impl<'a> Term<'a> {
    pub(super) fn new(presence: &'a Presence, election: &Election, permit: Arc<Permit>) -> Self {
        let (head, is_ahead) = (&election.head, election.freshness == Freshness::Doubtful);
        Self {
            presence,
            permit,
            number: head.term,
            engine_id: head.engine_id.clone(),
            origin: election.origin,
            deadline: election.deadline,
            backlog: Backlog::new(election.packs.clone()).into(),
            standing: Standing::new(presence.settings.hold, head.time, head.promised_until, is_ahead).into(),
            phase: Phase::Starting.into(),
            is_stopping: Cell::default(),
            successor: RefCell::default(),
            stored: Cell::default(),
            stopwatch_checked: Instant::now().into(),
            has_news: Notify::new(),
        }
    }

    pub(super) async fn run(&self, writer: Writer<'_>, words: &mut UnboundedReceiver<Word>) -> Replaced {
        let replaced = tokio::select! {
            biased;
            replaced = self.keep_watch(words) => replaced,
            Err(replaced) = self.keep_writing(writer) => replaced,
        };
        self.permit.end_at(0);
        replaced
    }

    fn now(&self) -> Millis {
        self.origin.1 + self.origin.0.elapsed().as_millis() as Millis
    }

    /// The part that never waits for etcd.
    async fn keep_watch(&self, words: &mut UnboundedReceiver<Word>) -> Replaced {
        loop {
            self.tick();
            let word = timeout(TICK, words.recv()).await.ok().flatten();
            if *self.phase.borrow() == Phase::Starting && self.now() > self.deadline {
                return Replaced(
                    "its takeover has outlasted cluster.hold_seconds, which may need raising".into(),
                );
            }
            match word {
                Some(Word::Batch(batch)) => self.backlog.borrow_mut().receive(batch),
                Some(Word::Serving) => _ = self.phase.replace(Phase::Serving),
                Some(Word::Close { is_stopping }) => {
                    self.is_stopping.set(is_stopping);
                    self.phase.replace(Phase::Closed { successor: self.successor.take() });
                }
                Some(Word::Heard(beacon)) if self.presence.seal.is_genuine(&self.engine_id, beacon) => {
                    match &*self.phase.borrow() {
                        Phase::Closed { successor } => {
                            self.presence.board.update(|state| state.successor = successor.clone())
                        }
                        // Nobody else can have been elected, so it is an old one played back.
                        _ if self.standing.borrow().is_surely_leader(self.now()) => continue,
                        _ => {}
                    }
                    return Replaced(format!("the cable port has heard the node of term {}", beacon.term));
                }
                _ => continue,
            }
            self.has_news.notify_one();
        }
    }

    fn tick(&self) {
        let (now, board, mut standing) = (self.now(), &self.presence.board, self.standing.borrow_mut());
        let (is_alone, stored) = (standing.tick(now), self.stored.get());
        if is_alone && self.is_closed() && !self.is_stopping.get() {
            self.reopen();
        }
        self.permit.end_at(standing.forwards_until().saturating_sub(self.origin.1));
        let (old, mut new) = {
            let state = board.read();
            (state.progress, state.progress)
        };
        new.released = old.released.max(if is_alone { self.backlog.borrow().received } else { stored });
        (new.stored, new.is_protected) = (stored, standing.is_protected(now));
        if new != old {
            board.update(|state| state.progress = new);
        }
        if new.is_protected && board.report(Concern::Protection, None) {
            tracing::info!("this node is protected again: etcd has its whole state");
        } else if !new.is_protected
            && (old.is_protected || is_alone && self.stored.get() > 0)
            && !self.is_closed()
        {
            let text = "this node is unprotected: etcd lacks its latest state. It refuses changes to settings meanwhile";
            board.report(Concern::Protection, Some(text.into()));
        }
    }

    fn is_closed(&self) -> bool {
        matches!(*self.phase.borrow(), Phase::Closed { .. })
    }

    /// Gives a handover up.
    fn reopen(&self) {
        tracing::warn!("no node has taken over, so this one goes on");
        self.phase.replace(Phase::Serving);
        self.presence.board.update(|state| (state.order, state.role) = (Order::Serve, Role::Active));
    }

    async fn keep_writing(&self, mut writer: Writer<'_>) -> Result<(), Replaced> {
        let mut repaired_at: Option<Instant> = None;
        loop {
            let is_rested = repaired_at.is_none_or(|at| at.elapsed() >= REPAIR_INTERVAL);
            writer.needs_repair |= is_rested && self.presence.is_repair_wanted.get();
            if writer.needs_repair && self.begin_repair().await {
                (writer.needs_repair, repaired_at) = (false, Some(Instant::now()));
            }
            self.write(&mut writer).await?;
            let is_idle = self.backlog.borrow().is_empty();
            repaired_at = repaired_at.map(|at| if is_idle || is_rested { at } else { Instant::now() });
            if let Phase::Closed { .. } = writer.head.phase {
                self.await_successor(&writer).await?;
                // The closed head's promise still binds it, so it may go on before it leads again.
                if self.is_closed() {
                    self.reopen();
                }
                continue;
            }
            self.follow_wishes(&writer);
            let is_wound = self.wind_stopwatch(&mut writer).await;
            if is_idle && !is_wound && writer.head.phase == *self.phase.borrow() {
                let _ = timeout(HEARTBEAT, self.has_news.notified()).await;
            }
        }
    }

    /// One transaction, for as long as it takes.
    async fn write(&self, writer: &mut Writer<'_>) -> Result<(), Replaced> {
        // A freeze must be noticed before a head is sealed, or that head would not end the silence.
        self.tick();
        let (parcel, completes) = {
            let mut backlog = self.backlog.borrow_mut();
            (
                backlog.take(&self.presence.seal),
                backlog.is_empty() && backlog.received > 0 && !writer.needs_repair,
            )
        };
        let (now, phase) = (self.now(), self.phase.borrow().clone());
        let promise = match phase {
            Phase::Closed { .. } if completes => {
                self.standing.borrow_mut().last_promise(now, self.is_stopping.get())
            }
            // Until the last node has heard this one, only its own promise holds.
            Phase::Starting => self.standing.borrow_mut().promise(now, completes, self.deadline),
            _ => self.standing.borrow_mut().promise(now, completes, Millis::MAX),
        };
        writer.head.phase =
            if !completes && matches!(phase, Phase::Closed { .. }) { Phase::Serving } else { phase };
        (writer.head.time, writer.head.promised_until, writer.head.digest) = (now, promise, parcel.digest);
        writer.commit(parcel.operations).await?;
        self.standing.borrow_mut().confirm(now, promise);
        if writer.needs_repair {
            self.standing.borrow_mut().fall_ahead();
        } else if promise > 0 {
            self.stored.set(self.stored.get().max(parcel.completes));
        }
        self.tick();
        Ok(())
    }

    /// Returns false if it must be tried again.
    async fn begin_repair(&self) -> bool {
        let (Presence { etcd, layout, .. }, mut listed) = (self.presence, Vec::new());
        self.standing.borrow_mut().fall_ahead();
        let listing = etcd.scan(&layout.packs, GetOptions::new().with_keys_only(), |key| {
            listed.extend(layout.number_of(key.key()))
        });
        if self.backlog.borrow().received == 0 || listing.await.is_err() {
            return false;
        }
        tracing::warn!("etcd does not have what this node wrote, so the whole state is written again");
        self.backlog.borrow_mut().rewrite(listed);
        true
    }

    fn follow_wishes(&self, writer: &Writer<'_>) {
        let Presence { board, switchover, .. } = self.presence;
        if writer.head.phase == Phase::Serving && board.role() == Role::TakingOver {
            board.update(|state| state.role = Role::Active);
        }
        let wish = switchover.take().filter(|wish| wish.term == self.number && board.role() == Role::Active);
        if let Some(wish) = wish {
            tracing::info!("handing over to {}", wish.successor);
            self.successor.replace(Some(wish.successor));
            board.update(|state| (state.order, state.role) = (Order::HandOver, Role::HandingOver));
        }
    }

    /// Returns whether there is a new one for the next head.
    async fn wind_stopwatch(&self, writer: &mut Writer<'_>) -> bool {
        let (etcd, started) = (&self.presence.etcd, self.now());
        // The last node's is replaced too, so that its heads cannot be played back.
        let is_good = |own: Stopwatch| {
            own.raft_term == writer.raft_term
                && (self.origin.1..).contains(&own.started)
                && started < own.started + STOPWATCH_AGE
        };
        if let Some(own) = writer.head.stopwatch.filter(|&own| is_good(own))
            && !self.is_lost(own).await
        {
            if let Some(old) = writer.old_stopwatch.take() {
                // One that is left behind runs out by itself.
                let _ =
                    etcd.call(etcd::PATIENCE, async |mut client| client.lease_revoke(old.lease).await).await;
            }
            return false;
        }
        let granted =
            etcd.call(etcd::PATIENCE, async |mut client| client.lease_grant(Stopwatch::SECONDS, None).await);
        let Ok(granted) = granted.await else { return false };
        let raft_term = granted.header().map_or(0, |header| header.raft_term());
        let old = writer.head.stopwatch.replace(Stopwatch { lease: granted.id(), started, raft_term });
        writer.old_stopwatch = old.or(writer.old_stopwatch);
        true
    }

    async fn is_lost(&self, stopwatch: Stopwatch) -> bool {
        if self.stopwatch_checked.get().elapsed() < STOPWATCH_CHECK {
            return false;
        }
        self.stopwatch_checked.set(Instant::now());
        self.presence.etcd.time_to_live(stopwatch.lease).await.is_ok_and(|left| left.ttl() <= 0)
    }

    /// The workers forward until the successor is about to. Returns if the node is to take the group back.
    async fn await_successor(&self, writer: &Writer<'_>) -> Result<(), Replaced> {
        let (since, board) = (Instant::now(), &self.presence.board);
        let has_standby = board
            .read()
            .nodes
            .iter()
            .any(|node| node.role == Role::TakingOver || NodeStatus::can_take_over(node));
        loop {
            let is_overdue = since.elapsed() >= SUCCESSOR_PATIENCE;
            match writer.successor().await {
                Ok(Successor::Serving(node)) => {
                    board.update(|state| state.successor = Some(node.clone()));
                    return Err(Replaced(format!("{node} has taken over")));
                }
                Ok(Successor::Failed(node)) => {
                    return Err(Replaced(format!("{node} was elected, and has failed")));
                }
                Ok(Successor::Starting) => {}
                _ if self.is_stopping.get() && (is_overdue || !has_standby) => {
                    return Err(Replaced("no node stands by".into()));
                }
                Ok(Successor::Nobody) if is_overdue || !self.is_closed() => return Ok(()),
                Ok(Successor::Nobody) => {}
                Err(_) => sleep(HEARTBEAT).await,
            }
            sleep(SUCCESSOR_POLL).await;
        }
    }
}
