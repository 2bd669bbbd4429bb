//! The active node's transactions. Each takes effect only while this node leads and the head is the one it last wrote.

use std::time::Duration;

use etcd_client::{Compare, CompareOp, KeyValue, Txn, TxnOp, TxnResponse};
use tokio::time::sleep;

use super::board::Concern;
use super::etcd::{self, Trouble};
use super::format::{Head, Phase, Stopwatch};
use super::ledger::Operations;
use super::presence::Presence;
use super::seal::Unsealable;
use super::standby::Election;

const RETRY: Duration = Duration::from_millis(100);

/// Why the node must fall silent.
pub(super) struct Replaced(pub(super) String);

pub(super) enum Successor {
    Nobody,
    Starting,
    Serving(String),
    Failed(String),
}

pub(super) struct Writer<'a> {
    presence: &'a Presence,
    pub(super) head: Head,
    head_revision: i64,
    /// As of the last commit.
    pub(super) raft_term: u64,
    /// One that is no longer in the head.
    pub(super) old_stopwatch: Option<Stopwatch>,
    /// Somebody else has changed the state, or etcd has lost it.
    pub(super) needs_repair: bool,
}

impl<'a> Writer<'a> {
    pub(super) fn new(presence: &'a Presence, election: Election) -> Self {
        let Election { head, head_revision, old_stopwatch, needs_repair, .. } = election;
        Self { presence, head, head_revision, raft_term: 0, old_stopwatch, needs_repair }
    }

    /// Writes the packs and the head together. A closed head also gives up the leadership.
    pub(super) async fn commit(&mut self, packs: Operations) -> Result<(), Replaced> {
        let Presence { layout, seal, board, .. } = self.presence;
        let packs = packs.into_iter().map(|(number, pack)| (layout.pack(number), pack));
        let mut operations: Vec<TxnOp> = packs
            .map(|(key, pack)| match pack {
                Some(pack) => TxnOp::put(key.as_str(), seal.seal(key.as_bytes(), pack.bytes()), None),
                None => TxnOp::delete(key, None),
            })
            .collect();
        self.head.sequence += 1;
        let sealed = seal.seal_value(&layout.head, &self.head);
        operations.push(TxnOp::put(layout.head.as_str(), sealed.clone(), None));
        if let Phase::Closed { .. } = self.head.phase {
            operations.extend(
                [&layout.leader, &layout.claim, &layout.switchover]
                    .map(|key| TxnOp::delete(key.as_str(), None)),
            );
        }
        // After an attempt that got no answer, only a small one is made until etcd answers.
        let mut is_in_doubt = false;
        loop {
            let outcome = self.attempt((!is_in_doubt).then_some(&operations), &sealed).await?;
            is_in_doubt = outcome.is_err();
            match outcome {
                Ok(true) => break,
                Ok(false) => {}
                Err(trouble) => {
                    board.report_trouble(Concern::Writing, &trouble);
                    sleep(if trouble == Trouble::Full { 5 * RETRY } else { RETRY }).await;
                }
            }
        }
        board.report(Concern::Writing, None);
        Ok(())
    }

    /// Who has been elected since this node closed.
    pub(super) async fn successor(&self) -> Result<Successor, Trouble> {
        let [head, leader, _] =
            etcd::found_keys(&self.presence.etcd.transact(Txn::new().and_then(self.gets())).await?);
        Ok(match head.map(|head| self.open(&head)) {
            Some(Ok(head)) if head.term <= self.head.term => Successor::Nobody,
            Some(Ok(Head { phase: Phase::Starting, .. })) if leader.is_some() => Successor::Starting,
            Some(Ok(Head { phase: Phase::Starting, node, .. })) => Successor::Failed(node),
            Some(Ok(head)) => Successor::Serving(head.node),
            Some(Err(Unsealable::Newer(_))) => Successor::Serving("a node of a newer release".into()),
            _ => Successor::Nobody,
        })
    }

    /// Returns whether `sealed` is now the head. Without `operations` it only looks.
    async fn attempt(
        &mut self,
        operations: Option<&Vec<TxnOp>>,
        sealed: &[u8],
    ) -> Result<Result<bool, Trouble>, Replaced> {
        let Presence { etcd, layout, token, .. } = self.presence;
        let txn = match operations {
            Some(operations) => Txn::new()
                .when([
                    Compare::value(layout.leader.as_str(), CompareOp::Equal, token.as_str()),
                    is_at(&layout.head, self.head_revision),
                ])
                .and_then(operations.clone())
                .or_else(self.gets()),
            None => Txn::new().and_then(self.gets()),
        };
        let response = match etcd.transact(txn).await {
            Ok(response) => response,
            Err(trouble) => return Ok(Err(trouble)),
        };
        let header = |response: &TxnResponse| {
            response.header().map_or((0, 0), |own| (own.revision(), own.raft_term()))
        };
        if operations.is_some() && response.succeeded() {
            (self.head_revision, self.raft_term) = header(&response);
            return Ok(Ok(true));
        }
        let [head, leader, claim] = etcd::found_keys(&response);
        self.check_right(head.as_ref(), leader.as_ref(), claim.as_ref())?;
        let (is_written, revision) =
            (head.as_ref().is_some_and(|head| head.value() == sealed), etcd::revision_of(head.as_ref()));
        self.needs_repair |= !is_written && revision != self.head_revision;
        (self.head_revision, self.raft_term) = (revision, header(&response).1);
        Ok(if is_written || leader.is_some() {
            Ok(is_written)
        } else {
            self.lead_again(claim.as_ref()).await.map(|()| false)
        })
    }

    fn check_right(
        &self,
        head: Option<&KeyValue>,
        leader: Option<&KeyValue>,
        claim: Option<&KeyValue>,
    ) -> Result<(), Replaced> {
        let Presence { token, settings, .. } = self.presence;
        let is_own = |head: &Head| {
            head.term < self.head.term || (head.term, &head.node) == (self.head.term, &self.head.node)
        };
        let reason = match (head.map(|head| self.open(head)), leader) {
            (_, Some(leader)) if leader.value() == token.as_bytes() => return Ok(()),
            (Some(Ok(head)), _) if !is_own(&head) => {
                format!("{} was elected in term {}", head.node, head.term)
            }
            (_, Some(_)) => "another node was elected".into(),
            (Some(Err(cause)), _) if cause != Unsealable::Damaged => format!("the state in etcd now {cause}"),
            _ if claim.is_some_and(|claim| claim.value() != settings.group.as_bytes()) => {
                "its node now runs another group".into()
            }
            _ => return Ok(()),
        };
        Err(Replaced(reason))
    }

    /// The lease has run out, and nobody has been elected meanwhile.
    async fn lead_again(&self, claim: Option<&KeyValue>) -> Result<(), Trouble> {
        let layout = &self.presence.layout;
        let is_as_seen = [
            is_at(&layout.leader, 0),
            is_at(&layout.head, self.head_revision),
            is_at(&layout.claim, etcd::revision_of(claim)),
        ];
        self.presence
            .etcd
            .transact(Txn::new().when(is_as_seen).and_then(self.presence.leadership()?))
            .await
            .map(drop)
    }

    fn gets(&self) -> [TxnOp; 3] {
        let layout = &self.presence.layout;
        [&layout.head, &layout.leader, &layout.claim].map(|key| TxnOp::get(key.as_str(), None))
    }

    fn open(&self, head: &KeyValue) -> Result<Head, Unsealable> {
        self.presence.seal.open_value(head.key(), head.value())
    }
}

fn is_at(key: &str, revision: i64) -> Compare {
    Compare::mod_revision(key, CompareOp::Equal, revision)
}
