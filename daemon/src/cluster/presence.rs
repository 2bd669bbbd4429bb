//! What a node does in every role: it keeps its lease alive, says what it is, and sees who else is there.

use std::cell::{Cell, RefCell};
use std::sync::Arc;
use std::time::Duration;

use etcd_client::{GetOptions, KeyValue, PutOptions, Txn, TxnOp};
use tokio::time::sleep;

use super::board::{Board, Concern, NodeStatus};
use super::etcd::{self, Etcd, Trouble};
use super::format::{Layout, Member, Role, Switchover};
use super::seal::Seal;
use crate::config::Cluster;

/// The shortest that etcd grants with its default election timeout.
const LEASE_SECONDS: i64 = 2;
const RENEWAL_INTERVAL: Duration = Duration::from_millis(200);
/// A renewal touches no disk, and a second member must be reached before the lease ends.
const RENEWAL_PATIENCE: Duration = Duration::from_millis(700);
const SURVEY_INTERVAL: Duration = Duration::from_millis(200);

/// What the tasks of the cluster's thread share.
pub(super) struct Presence {
    pub(super) settings: Cluster,
    pub(super) layout: Layout,
    pub(super) seal: Seal,
    pub(super) etcd: Etcd,
    pub(super) board: Arc<Board>,
    /// The value of the leader key while this process holds it.
    pub(super) token: String,
    pub(super) lease: Cell<Option<i64>>,
    /// Until it has read the state, it may have the wrong key, and shows itself to nobody.
    pub(super) is_member: Cell<bool>,
    pub(super) switchover: RefCell<Option<Switchover>>,
    /// Whether any member has asked for it.
    pub(super) is_repair_wanted: Cell<bool>,
}

impl Presence {
    pub(super) fn new(settings: Cluster, board: Arc<Board>) -> Self {
        Self {
            layout: Layout::new(&settings.group, &settings.node),
            seal: Seal::new(&settings.key, &settings.group),
            etcd: Etcd::new(settings.clone()),
            board,
            token: format!("{} {:016x}", settings.node, rand::random::<u64>()),
            lease: Cell::default(),
            is_member: Cell::default(),
            switchover: RefCell::default(),
            is_repair_wanted: Cell::default(),
            settings,
        }
    }

    /// The puts that make this node the group's leader, for as long as its lease lasts.
    pub(super) fn leadership(&self) -> Result<[TxnOp; 2], Trouble> {
        let leased = self.leased()?;
        let keys = [(&self.layout.leader, &self.token), (&self.layout.claim, &self.settings.group)];
        Ok(keys.map(|(key, value)| TxnOp::put(key.as_str(), value.as_str(), Some(leased.clone()))))
    }

    pub(super) async fn keep_lease(&self) -> ! {
        loop {
            let outcome = match self.lease.get() {
                Some(lease) => {
                    self.etcd
                        .call(RENEWAL_PATIENCE, async |mut client| {
                            client.lease_keep_alive(lease).await.map(drop)
                        })
                        .await
                }
                None => {
                    let granted = self.etcd.call(etcd::PATIENCE, async |mut client| {
                        client.lease_grant(LEASE_SECONDS, None).await
                    });
                    granted.await.map(|granted| self.lease.set(Some(granted.id())))
                }
            };
            if outcome == Err(Trouble::NoLease) {
                self.lease.set(None);
                continue;
            }
            match &outcome {
                Err(trouble) => self.board.report_trouble(Concern::Connection, trouble),
                Ok(()) if self.board.report(Concern::Connection, None) => {
                    tracing::info!("etcd answers again")
                }
                Ok(()) => {}
            }
            sleep(if outcome.is_ok() { RENEWAL_INTERVAL } else { RENEWAL_INTERVAL / 2 }).await;
        }
    }

    pub(super) async fn keep_surveying(&self) -> ! {
        let mut shown = None;
        loop {
            if self.survey(&mut shown).await.is_err() {
                self.board.update(|state| state.nodes.clear());
            }
            // A change of its own is shown without delay.
            for _ in 0..10 {
                sleep(SURVEY_INTERVAL / 10).await;
                if self.board.read().wish.is_some()
                    || shown.as_ref().is_some_and(|(_, member)| *member != self.member())
                {
                    break;
                }
            }
        }
    }

    /// `shown` is what etcd has of this node, with the lease that it is under.
    async fn survey(&self, shown: &mut Option<(i64, Member)>) -> Result<(), Trouble> {
        let own_key = self.layout.members.clone() + &self.settings.node;
        let due = self.lease.get().filter(|_| self.is_member.get()).map(|lease| (lease, self.member()));
        let (wish, mut puts) = (self.board.read().wish.take(), Vec::new());
        if let Some((_, member)) = due.as_ref().filter(|_| due != *shown) {
            puts.push(TxnOp::put(
                own_key.as_str(),
                self.seal.seal_value(&own_key, member),
                Some(self.leased()?),
            ));
        }
        if let Some(wish) = wish {
            let place = self.layout.switchover.as_str();
            puts.push(TxnOp::put(place, self.seal.seal_value(place, &wish), Some(self.leased()?)));
        }
        // A full etcd refuses puts, and can still be read.
        if !puts.is_empty() {
            *shown = self.etcd.transact(Txn::new().and_then(puts)).await.ok().and(due);
        }
        let gets = [self.layout.live.as_str(), Layout::CLAIMS]
            .map(|prefix| TxnOp::get(prefix, Some(GetOptions::new().with_prefix())));
        let mut found = etcd::found(&self.etcd.transact(Txn::new().and_then(gets)).await?).into_iter();
        let (live, claims) = (found.next().unwrap_or_default(), found.next().unwrap_or_default());
        shown.take_if(|_| live.iter().all(|key| key.key() != own_key.as_bytes()));
        self.take_in(&live, &claims);
        Ok(())
    }

    fn take_in(&self, live: &[KeyValue], claims: &[KeyValue]) {
        let value = |keys: &'_ [KeyValue], key: &str| {
            Some(keys.iter().find(|own| own.key() == key.as_bytes())?.value().to_vec())
        };
        let place = &self.layout.switchover;
        self.switchover.replace(
            value(live, place).and_then(|sealed| self.seal.open_value(place.as_bytes(), &sealed).ok()),
        );
        let members = live.iter().filter_map(|key| {
            let node = key.key_str().ok()?.strip_prefix(&self.layout.members)?;
            Some((node, self.seal.open_value::<Member>(key.key(), key.value()).ok()?))
        });
        let (members, leader): (Vec<_>, _) =
            (members.collect(), value(live, &self.layout.leader).unwrap_or_default());
        self.is_repair_wanted.set(members.iter().any(|(_, member)| member.wants_repair));
        let status = |(node, member): (&str, Member)| {
            let runs = value(claims, &format!("{}{node}", Layout::CLAIMS));
            let is_leader = leader.starts_with(format!("{node} ").as_bytes());
            NodeStatus {
                node: node.into(),
                // Its own word may be older than its loss of the group.
                role: if member.role == Role::Standby || is_leader { member.role } else { Role::HandingOver },
                version: member.version,
                current: member.is_current,
                busy_with: runs
                    .map(|group| group.escape_ascii().to_string())
                    .filter(|group| *group != self.settings.group),
            }
        };
        let nodes = members.into_iter().map(status).collect();
        self.board.update(|state| state.nodes = nodes);
    }

    fn member(&self) -> Member {
        let state = self.board.read();
        Member {
            role: state.role,
            version: env!("CARGO_PKG_VERSION").into(),
            is_current: state.progress.is_protected,
            wants_repair: state.wants_repair,
        }
    }

    fn leased(&self) -> Result<PutOptions, Trouble> {
        Ok(PutOptions::new().with_lease(self.lease.get().ok_or(Trouble::NoLease)?))
    }
}
