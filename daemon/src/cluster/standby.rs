//! A standby: it follows the group's state, and stands for election when the group has no leader.

use std::time::{Duration, Instant};

use etcd_client::{
    Compare, CompareOp, EventType, GetOptions, KeyValue, Txn, TxnOp, WatchOptions, WatchResponse,
};
use sheath_control::sharing::Freshness;
use sheath_dataplane::Millis;
use sheath_snmp::Engine;
use tokio::time::sleep;

use super::board::Concern;
use super::etcd::{self, Trouble};
use super::format::{Head, Phase, Stopwatch};
use super::pack::{Pack, Packs};
use super::presence::Presence;
use super::reckoning::Reckoning;
use super::replica::{Mismatch, Replica};
use super::seal::Unsealable;

const RETRY: Duration = Duration::from_millis(100);
/// The time for a node with a better right to come forward: a named successor, or an active node that had lost etcd.
const DEFERENCE: Duration = Duration::from_secs(5);
/// How much of the last node's promise must be left, for this one to start and be heard.
const MARGIN: Millis = 2000;
/// Later than this after a handover, the last node may have taken the group back and rolled keys over.
const STILL_CLOSED: Millis = 2000;
/// Where a new clock starts, so that it can be wound back to the start of any run.
const DAWN: Millis = 1 << 40;

/// An active node that has been silent this long has probably died, though its lease has yet to end.
const SUSPICION: Duration = Duration::from_millis(600);

/// A state, with an instant and the cluster's time then.
pub(super) type Foresight<'a> = &'a dyn Fn(Option<(&Packs, (Instant, Millis))>);

/// What a node has when it has been elected.
pub(super) struct Election {
    pub(super) head: Head,
    pub(super) head_revision: i64,
    /// An instant, and the cluster's time then. The run's own clock counts from it.
    pub(super) origin: (Instant, Millis),
    pub(super) packs: Packs,
    pub(super) freshness: Freshness,
    /// By then it must be heard, or the last node may have gone on without etcd.
    pub(super) deadline: Millis,
    /// No other node has been active since this one.
    pub(super) may_use_own_keys: bool,
    /// This node's own store is newer than the cluster's.
    pub(super) keeps_own_settings: bool,
    /// etcd does not have what `packs` says.
    pub(super) needs_repair: bool,
    /// The last node's.
    pub(super) old_stopwatch: Option<Stopwatch>,
}

pub(super) struct Standby<'a> {
    presence: &'a Presence,
    /// This node's last run, by its own store.
    last_run: Option<Engine>,
    replica: Replica,
    /// How far etcd has been read. `None` has everything read again.
    revision: Option<i64>,
    /// As it is in etcd, which need not be the replica's.
    head: Option<Result<Head, Unsealable>>,
    head_revision: i64,
    is_vouched_for: bool,
    has_missed_etcd: bool,
    /// Since when etcd has been seen to have no leader for the group.
    leaderless_since: Option<Instant>,
    /// When a head was last read.
    heard_at: Instant,
    reckoning: Reckoning,
    /// Told when a takeover looks likely, and when it no longer does.
    foresee: Foresight<'a>,
    /// The head that it was last told of, by its revision, and the origin that it was given.
    foreseen: Option<(i64, (Instant, Millis))>,
}

impl<'a> Standby<'a> {
    pub(super) fn new(presence: &'a Presence, last_run: Option<Engine>, foresee: Foresight<'a>) -> Self {
        Self {
            presence,
            last_run,
            replica: Replica::default(),
            revision: None,
            head: None,
            head_revision: 0,
            is_vouched_for: false,
            has_missed_etcd: false,
            leaderless_since: None,
            heard_at: Instant::now(),
            reckoning: Reckoning::default(),
            foresee,
            foreseen: None,
        }
    }

    /// It fails only if the first state that it finds is not for this node to read.
    pub(super) async fn run(mut self) -> Result<Election, String> {
        let Presence { board, is_member, .. } = self.presence;
        loop {
            let mut outcome = if self.revision.is_none() { self.load().await } else { Ok(()) };
            if let Some(Err(cause @ (Unsealable::WrongKey | Unsealable::Newer(_)))) = self.head
                && !is_member.get()
            {
                return Err(self.complaint(&cause));
            }
            if outcome.is_ok() {
                is_member.set(true);
                outcome = match self.follow().await {
                    Ok(Some(election)) => return Ok(election),
                    other => other.map(drop),
                };
            }
            let Err(trouble) = outcome else { continue };
            self.has_missed_etcd = true;
            self.revision.take_if(|_| trouble == Trouble::Compacted);
            board.report_trouble(Concern::Following, &trouble);
            board.update(|state| (state.progress.is_protected, state.has_looked) = (false, true));
            sleep(RETRY).await;
        }
    }

    async fn load(&mut self) -> Result<(), Trouble> {
        let Presence { etcd, layout, .. } = self.presence;
        let gets = [&layout.head, &layout.leader].map(|key| TxnOp::get(key.as_str(), None));
        let response = etcd.transact(Txn::new().and_then(gets)).await?;
        let ([head, leader], revision) =
            (etcd::found_keys(&response), response.header().map_or(0, |own| own.revision()));
        self.replica.assume_empty();
        let options = GetOptions::new().with_revision(revision);
        etcd.scan(&layout.packs, options, |pack| self.note_pack(pack, true)).await?;
        self.note_head(head.as_ref());
        (self.revision, self.leaderless_since) = (Some(revision), leader.is_none().then(Instant::now));
        Ok(())
    }

    /// `None` if everything must be read again.
    async fn follow(&mut self) -> Result<Option<Election>, Trouble> {
        let Presence { etcd, layout, board, .. } = self.presence;
        let from = self.revision.unwrap_or(0);
        let options = WatchOptions::new().with_prefix().with_start_revision(from + 1);
        let watch = async |client: etcd_client::Client| {
            let mut watches = client.watch_client().max_decoding_message_size(etcd::LARGEST_ANSWER);
            let mut stream = watches.watch(layout.group.as_str(), Some(options)).await?;
            Ok((stream.message().await?, stream))
        };
        let (created, mut stream) = etcd.call(etcd::PATIENCE, watch).await?;
        // An etcd that was emptied or restored counts its revisions again, and its history is not the one that was read.
        if created.as_ref().and_then(WatchResponse::header).is_none_or(|header| header.revision() < from) {
            self.revision = None;
            return Ok(None);
        }
        let (mut moved, mut is_unchecked) = (std::pin::pin!(etcd.moved()), self.is_vouched_for);
        self.leaderless_since = self.leaderless_since.map(|_| Instant::now());
        board.report(Concern::Following, None);
        loop {
            self.reckoning.read_stopwatch(etcd, self.replica.head.as_ref()).await;
            self.show();
            self.look_ahead();
            if let Some(election) = self.stand().await? {
                return Ok(Some(election));
            }
            tokio::select! {
                message = stream.message() => self.take_events(message?)?,
                trouble = &mut moved => return Err(trouble),
                () = sleep(RETRY) => {}
            }
            // Such an etcd may also have counted past the old revision by now.
            if is_unchecked && !self.is_vouched_for {
                self.revision = None;
                return Ok(None);
            }
            is_unchecked &= self.head_revision <= from;
        }
    }

    fn take_events(&mut self, message: Option<WatchResponse>) -> Result<(), Trouble> {
        let layout = &self.presence.layout;
        let message = match message {
            Some(message) if message.compact_revision() > 0 => return Err(Trouble::Compacted),
            Some(message) if !message.canceled() => message,
            _ => return Err(Trouble::Unreachable("it has ended the watch".into())),
        };
        for event in message.events() {
            let (Some(key), is_put) = (event.kv(), event.event_type() == EventType::Put) else { continue };
            self.revision = Some(key.mod_revision());
            if key.key() == layout.head.as_bytes() {
                self.note_head(Some(key).filter(|_| is_put));
            } else if key.key() == layout.leader.as_bytes() {
                self.leaderless_since = (!is_put).then(Instant::now);
            } else {
                self.note_pack(key, is_put);
            }
        }
        // A node's own changes always come with a head, so what is left is somebody else's.
        if self.is_vouched_for && self.replica.has_pending() {
            self.is_vouched_for = false;
            self.presence.board.report(Concern::Contents, Some(self.complaint(&Mismatch::Packs)));
        }
        Ok(())
    }

    fn note_pack(&mut self, key: &KeyValue, is_put: bool) {
        let Presence { layout, seal, .. } = self.presence;
        let Some(number) = layout.number_of(key.key()) else { return };
        let pack = is_put.then(|| Pack::parse(seal.open(key.key(), key.value()).ok()?)).flatten();
        self.replica.note(number, pack.map(|pack| (seal.fingerprint(number, pack.bytes()), pack)));
    }

    fn note_head(&mut self, key: Option<&KeyValue>) {
        self.head = key.map(|key| self.presence.seal.open_value(key.key(), key.value()));
        (self.head_revision, self.heard_at) = (etcd::revision_of(key), Instant::now());
        let fault = match &self.head {
            Some(Ok(head)) => self.replica.accept(head).err().map(|cause| cause.to_string()),
            Some(Err(cause)) => Some(cause.to_string()),
            None => self.replica.head.as_ref().map(|_| "is gone".into()),
        };
        self.is_vouched_for = fault.is_none() && !self.replica.has_pending();
        self.replica.head.iter().filter(|_| self.is_vouched_for).for_each(|head| self.reckoning.note(head));
        if self.presence.board.report(Concern::Contents, fault.map(|cause| self.complaint(&cause))) {
            tracing::info!("the state in etcd is whole again");
        }
    }

    fn complaint(&self, cause: &dyn std::fmt::Display) -> String {
        format!("the state of group {} in etcd {cause}", self.presence.settings.group)
    }

    /// The head and the cluster's time, if the keys can be believed now.
    fn believed(&self) -> Option<(&Head, Millis)> {
        let head = self.replica.head.as_ref().filter(|_| self.is_vouched_for && !self.has_newer_store())?;
        self.reckoning.time(head).filter(|&now| now + MARGIN < head.promised_until).map(|now| (head, now))
    }

    /// Whether this node wrote the last head, and its store has seen that run.
    fn was_active(&self) -> bool {
        self.run_and_head()
            .is_some_and(|(run, head)| run.boots >= head.term && head.node == self.presence.settings.node)
    }

    /// It has run outside the cluster since, or etcd has been set back.
    fn has_newer_store(&self) -> bool {
        self.run_and_head().is_some_and(|(run, head)| run.boots > head.term)
    }

    fn run_and_head(&self) -> Option<(&Engine, &Head)> {
        self.last_run.as_ref().zip(self.replica.head.as_ref()).filter(|(run, head)| run.id == head.engine_id)
    }

    fn show(&self) {
        let (is_current, head) = (self.believed().is_some(), self.replica.head.as_ref());
        // A node that is about to be current or active says what it is only then.
        let is_settled = !self.is_due() && (is_current || self.leaderless_since.is_some());
        self.presence.board.update(|state| {
            (state.progress.is_protected, state.wants_repair) = (is_current, !self.is_vouched_for);
            state.term = head.map(|head| head.term);
            state.has_looked |= is_settled;
        });
    }

    /// Lets the tables be filled while the lease runs out. Of a spare's groups, only one that it could take does so.
    fn look_ahead(&mut self) {
        // The head's own age would also count the time that this node took to read it.
        let is_silent = self.heard_at.elapsed() > SUSPICION;
        let is_likely = |head: &Head| is_silent && head.phase == Phase::Serving && !self.is_busy();
        let now = self.believed().filter(|own| is_likely(own.0)).map(|own| own.1);
        if self.foreseen.take_if(|own| own.0 != self.head_revision || now.is_none()).is_some() {
            (self.foresee)(None);
        }
        if let Some(now) = now.filter(|_| self.foreseen.is_none()) {
            let origin = (Instant::now(), now);
            self.foreseen = Some((self.head_revision, origin));
            (self.foresee)(Some((&self.replica.packs, origin)));
        }
    }

    fn is_busy(&self) -> bool {
        let Presence { settings, board, .. } = self.presence;
        board.read().nodes.iter().any(|own| own.node == settings.node && own.busy_with.is_some())
    }

    /// Whether to stand for election now.
    fn is_due(&self) -> bool {
        let settings = &self.presence.settings;
        let Some(since) = self.leaderless_since else { return false };
        let defers = match (&self.replica.head, &self.head) {
            // Nothing may overwrite a state that another node could read, and nothing unvouched may be used.
            (_, Some(Err(Unsealable::WrongKey | Unsealable::Newer(_)))) | (None, Some(_)) => return false,
            // An etcd that has been away may have come back empty, while the active node goes on.
            (None, None) => self.has_missed_etcd,
            (Some(Head { phase: Phase::Closed { successor: Some(named) }, .. }), _)
                if *named != settings.node =>
            {
                true
            }
            (Some(_), _) => self.believed().is_none() && !self.was_active(),
        };
        !self.is_busy() && (!defers || since.elapsed() >= DEFERENCE)
    }

    async fn stand(&mut self) -> Result<Option<Election>, Trouble> {
        let Presence { etcd, layout, seal, lease, .. } = self.presence;
        let (true, Ok(leadership), own_lease) = (self.is_due(), self.presence.leadership(), lease.get())
        else {
            return Ok(None);
        };
        let (origin, head) = (Instant::now(), self.first_head());
        let sealed = seal.seal_value(&layout.head, &head);
        let is_as_seen = [(&layout.leader, 0), (&layout.claim, 0), (&layout.head, self.head_revision)];
        let txn = Txn::new()
            .when(
                is_as_seen
                    .map(|(key, revision)| Compare::mod_revision(key.as_str(), CompareOp::Equal, revision)),
            )
            .and_then([&leadership[..], &[TxnOp::put(layout.head.as_str(), sealed.clone(), None)]].concat())
            .or_else([TxnOp::get(layout.head.as_str(), None)]);
        // An attempt that got no answer may have won, which the next one shows.
        let response = loop {
            match etcd.transact(txn.clone()).await {
                Err(Trouble::Unreachable(_) | Trouble::Moved) if lease.get() == own_lease => {
                    sleep(RETRY).await
                }
                outcome => break outcome?,
            }
        };
        let head_revision = match etcd::found_keys(&response) {
            _ if response.succeeded() => response.header().map_or(0, |header| header.revision()),
            [Some(found)] if found.value() == sealed => found.mod_revision(),
            _ => return Ok(None),
        };
        // Judged again, since the election took time too.
        let freshness = match self.believed().filter(|_| head.promised_until > 0) {
            Some((&Head { phase: Phase::Closed { .. }, time, promised_until, .. }, now))
                if promised_until == Millis::MAX || now < time + STILL_CLOSED =>
            {
                Freshness::Exact
            }
            Some(_) => Freshness::Recent,
            None => Freshness::Doubtful,
        };
        let last_promise = self.replica.head.as_ref().map_or(0, |head| head.promised_until);
        let foreseen =
            self.foreseen.filter(|own| own.0 == self.head_revision && freshness == Freshness::Recent);
        if foreseen.is_none() {
            (self.foresee)(None);
        }
        Ok(Some(Election {
            origin: foreseen.map_or((origin, head.time), |own| own.1),
            deadline: if freshness == Freshness::Doubtful || self.was_active() {
                Millis::MAX
            } else {
                last_promise
            },
            may_use_own_keys: self.replica.head.is_none() || self.was_active(),
            head,
            head_revision,
            freshness,
            keeps_own_settings: self.replica.head.is_none() || self.has_newer_store(),
            needs_repair: !self.is_vouched_for,
            old_stopwatch: self.replica.head.as_ref().and_then(|head| head.stopwatch),
            packs: std::mem::take(&mut self.replica.packs),
        }))
    }

    /// It carries the last node's promise on, so that nothing is lost if this node fails at once too.
    fn first_head(&self) -> Head {
        let (settings, last) = (&self.presence.settings, self.replica.head.as_ref());
        let engine_id = last.map(|head| &head.engine_id).or(self.last_run.as_ref().map(|run| &run.id));
        let engine_id = engine_id.map_or_else(|| Engine::random().id, Vec::clone);
        let heads = last.into_iter().chain(self.head.iter().flatten()).map(|head| head.term);
        let terms = heads.chain(self.last_run.iter().filter(|run| run.id == engine_id).map(|run| run.boots));
        let fresh = Head {
            term: terms.max().unwrap_or(0).saturating_add(1).min(i32::MAX as u32),
            sequence: 0,
            engine_id,
            node: settings.node.clone(),
            phase: Phase::Starting,
            digest: last.map_or(0, |head| head.digest),
            clock_id: rand::random(),
            time: DAWN,
            promised_until: 0,
            stopwatch: None,
        };
        let Some((last, time)) = self.believed() else { return fresh };
        let promised_until = last.promised_until.min(time + settings.hold);
        Head { clock_id: last.clock_id, time, promised_until, stopwatch: last.stopwatch, ..fresh }
    }
}
