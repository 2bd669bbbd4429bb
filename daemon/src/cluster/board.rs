//! What the cluster's thread and the daemon's other threads tell each other.

use std::collections::BTreeMap;
use std::sync::{Condvar, Mutex, MutexGuard};
use std::time::{Duration, Instant};

use serde::Serialize;
use sheath_control::sharing::Batch;
use sheath_wire::takeover::Beacon;
use tokio::sync::mpsc::UnboundedSender;

use super::etcd::Trouble;
use super::format::{Role, Switchover};

/// Shorter than a client's own patience.
const PATIENCE: Duration = Duration::from_secs(28);
/// What is known of the other nodes may be this much behind.
const VIEW_LAG: Duration = Duration::from_secs(2);
/// A fault that lasts is logged again this often, if its words have changed.
const LOG_INTERVAL: Duration = Duration::from_secs(5);

/// From the control thread to the cluster's.
pub(super) enum Word {
    Batch(Batch),
    /// The workers are about to forward.
    Serving,
    /// Nothing more will change.
    Close {
        is_stopping: bool,
    },
    Heard(Beacon),
}

/// What the control thread of the active node is to do.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) enum Order {
    #[default]
    Serve,
    HandOver,
    /// With the reason.
    FallSilent(String),
}

/// How far the batches have come.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Progress {
    pub(crate) stored: u64,
    /// Further, while the node goes on without etcd.
    pub(crate) released: u64,
    pub(crate) is_protected: bool,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
pub(crate) struct NodeStatus {
    pub(crate) node: String,
    pub(crate) role: Role,
    pub(crate) version: String,
    pub(crate) current: bool,
    /// The other group that it runs, which keeps it from taking this one.
    pub(crate) busy_with: Option<String>,
}

impl NodeStatus {
    pub(crate) fn can_take_over(&self) -> bool {
        self.role == Role::Standby && self.current && self.busy_with.is_none()
    }
}

#[derive(Clone, Debug, Serialize)]
pub(crate) struct Status {
    pub(crate) group: String,
    pub(crate) node: String,
    pub(crate) role: Role,
    pub(crate) term: Option<u32>,
    /// Whether etcd has the whole state, and on a standby whether this node has.
    pub(crate) protected: bool,
    pub(crate) faults: Vec<String>,
    /// Empty while etcd cannot be asked.
    pub(crate) nodes: Vec<NodeStatus>,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Concern {
    Connection,
    Writing,
    Following,
    Contents,
    Protection,
}

#[derive(Default)]
pub(super) struct State {
    pub(super) role: Role,
    pub(super) term: Option<u32>,
    pub(super) order: Order,
    pub(super) progress: Progress,
    pub(super) nodes: Vec<NodeStatus>,
    /// Not yet written to etcd.
    pub(super) wish: Option<Switchover>,
    /// The node that this one has handed over to.
    pub(super) successor: Option<String>,
    pub(super) wants_repair: bool,
    /// The node has read the group's state, or has found that it cannot.
    pub(super) has_looked: bool,
    /// Each with when it was last logged.
    faults: BTreeMap<Concern, (String, Instant)>,
}

pub(crate) struct Board {
    group: String,
    node: String,
    state: Mutex<State>,
    changed: Condvar,
    words: UnboundedSender<Word>,
}

impl Board {
    pub(super) fn new(group: String, node: String, words: UnboundedSender<Word>) -> Self {
        Self { group, node, state: Mutex::default(), changed: Condvar::new(), words }
    }

    pub(crate) fn role(&self) -> Role {
        self.read().role
    }

    pub(crate) fn status(&self) -> Status {
        let state = self.read();
        Status {
            group: self.group.clone(),
            node: self.node.clone(),
            role: state.role,
            term: state.term,
            protected: state.progress.is_protected,
            faults: state.faults.values().map(|(text, _)| text.clone()).collect(),
            nodes: state.nodes.clone(),
        }
    }

    /// Waits until a change may be acknowledged. One to settings may be only once it is in etcd.
    pub(crate) fn await_release(&self, ticket: u64, is_setting: bool) -> Result<(), String> {
        let state = self.wait(PATIENCE, |state| {
            state.progress.released >= ticket || matches!(state.order, Order::FallSilent(_))
        });
        match state.progress {
            Progress { stored, .. } if stored >= ticket => Ok(()),
            _ if matches!(state.order, Order::FallSilent(_)) => {
                Err("this node was replaced before the change reached etcd. Repeat it on the active node"
                    .into())
            }
            Progress { released, .. } if released >= ticket && !is_setting => Ok(()),
            _ => {
                Err("the change is in force but not in etcd, so a takeover would lose it. Repeat it later"
                    .into())
            }
        }
    }

    /// Has the active node hand over, and returns its successor once that serves.
    pub(crate) fn switch_over(&self, to: Option<&str>) -> Result<String, String> {
        let is_able = |node: &NodeStatus| node.can_take_over() && to.is_none_or(|to| to == node.node);
        let is_protected = |node: &NodeStatus| node.role == Role::Active && node.current;
        drop(
            self.wait(VIEW_LAG, |state| {
                state.nodes.iter().any(is_able) && state.nodes.iter().any(is_protected)
            }),
        );
        let Status { term, nodes, faults, .. } = self.status();
        let has_active = nodes.iter().any(is_protected);
        let term = term.filter(|_| has_active).ok_or_else(|| {
            ["no active node has its whole state in etcd".into()]
                .into_iter()
                .chain(faults)
                .collect::<Vec<_>>()
                .join("; ")
        })?;
        let able = || nodes.iter().filter(|node| is_able(node));
        let successor = able().min_by_key(|node| node.node != self.node).ok_or_else(|| {
            let who = to.map_or("no node is".into(), |to| format!("{to:?} is not"));
            format!("{who} a standby that is current and free. See: sheath cluster status")
        })?;
        self.update(|state| state.wish = Some(Switchover { term, successor: successor.node.clone() }));
        let active = |state: &State| {
            let has_taken_over =
                |node: &&NodeStatus| node.node == successor.node && node.role == Role::Active;
            state.successor.clone().or_else(|| Some(state.nodes.iter().find(has_taken_over)?.node.clone()))
        };
        // A node that falls silent is about to start again, and could not answer later.
        let mut state = self
            .wait(PATIENCE, |state| active(state).is_some() || matches!(state.order, Order::FallSilent(_)));
        state.wish = None;
        active(&state).ok_or_else(|| format!("{} has not taken over. See its log", successor.node))
    }

    pub(super) fn say(&self, word: Word) {
        // If the thread has ended, its last order says why.
        let _ = self.words.send(word);
    }

    pub(super) fn read(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(|poisoned| poisoned.into_inner())
    }

    pub(super) fn update(&self, change: impl FnOnce(&mut State)) {
        change(&mut self.read());
        self.changed.notify_all();
    }

    pub(super) fn report_trouble(&self, concern: Concern, trouble: &Trouble) {
        let (mut state, text) = (self.read(), trouble.to_string());
        match trouble {
            Trouble::Moved => return,
            Trouble::Unreachable(_)
                if concern != Concern::Connection && state.faults.contains_key(&Concern::Connection) =>
            {
                return;
            }
            // These must be named, however recent the last fault is.
            Trouble::Full | Trouble::Compacted => {
                state.faults.retain(|&other, (said, _)| other != concern || *said == text)
            }
            _ => {}
        }
        drop(state);
        self.report(concern, Some(text));
    }

    /// Returns whether it ends a fault.
    pub(super) fn report(&self, concern: Concern, fault: Option<String>) -> bool {
        let Some(text) = fault else { return self.read().faults.remove(&concern).is_some() };
        let mut state = self.read();
        let is_told = state.faults.values().any(|(other, _)| *other == text);
        if !is_told && state.faults.get(&concern).is_none_or(|(_, logged)| logged.elapsed() >= LOG_INTERVAL) {
            state.faults.insert(concern, (text.clone(), Instant::now()));
            drop(state);
            tracing::warn!("{text}");
        }
        false
    }

    fn wait(&self, patience: Duration, is_over: impl Fn(&State) -> bool) -> MutexGuard<'_, State> {
        let waited = self.changed.wait_timeout_while(self.read(), patience, |state| !is_over(state));
        waited.unwrap_or_else(|poisoned| poisoned.into_inner()).0
    }
}
