//! What is in etcd, and where. Any change to these types, to a pack, or to the records in `sheath-control`, is a new format.

use serde::{Deserialize, Serialize};
use sheath_dataplane::Millis;

use super::pack::PackNumber;
use super::seal::Fingerprint;

/// One for each group, written in every transaction. It vouches for all the packs together.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct Head {
    /// It rises with each takeover, and is also snmpEngineBoots.
    pub(super) term: u32,
    /// It rises with each transaction of a term.
    pub(super) sequence: u64,
    pub(super) engine_id: Vec<u8>,
    pub(super) node: String,
    pub(super) phase: Phase,
    pub(super) digest: Fingerprint,
    /// Names the cluster's clock, which starts anew after a takeover that could not read it.
    pub(super) clock_id: u64,
    /// The time on that clock when this was sealed.
    pub(super) time: Millis,
    /// Until then the node tells nobody of a change that etcd lacks. It is 0 if it already has.
    pub(super) promised_until: Millis,
    pub(super) stopwatch: Option<Stopwatch>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(super) enum Phase {
    Starting,
    Serving,
    /// The node has stopped changing anything.
    Closed {
        successor: Option<String>,
    },
}

/// A long lease that is never renewed, from which a node that has just started can tell the cluster's time.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct Stopwatch {
    pub(super) lease: i64,
    pub(super) started: Millis,
    /// A new leader of etcd starts every lease again.
    pub(super) raft_term: u64,
}

impl Stopwatch {
    pub(super) const SECONDS: i64 = 30 * 86_400;
}

/// What each running daemon says of itself.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct Member {
    pub(super) role: Role,
    pub(super) version: String,
    /// A standby that could take over with every key, or an active node whose state is all in etcd.
    pub(super) is_current: bool,
    /// It has found packs that the head does not vouch for.
    pub(super) wants_repair: bool,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(crate) enum Role {
    #[default]
    Standby,
    TakingOver,
    Active,
    HandingOver,
}

impl Role {
    pub(crate) const ALL: [Self; 4] = [Self::Standby, Self::TakingOver, Self::Active, Self::HandingOver];

    pub(crate) fn name(self) -> &'static str {
        ["standby", "taking-over", "active", "handing-over"][self as usize]
    }
}

/// An operator's wish, which counts only in its own term.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct Switchover {
    pub(super) term: u32,
    pub(super) successor: String,
}

/// The etcd keys of one node of one group.
pub(super) struct Layout {
    pub(super) group: String,
    pub(super) head: String,
    pub(super) packs: String,
    /// The prefix of the next three, which go with their writers' leases.
    pub(super) live: String,
    pub(super) leader: String,
    pub(super) members: String,
    pub(super) switchover: String,
    /// Holds the name of the one group that this node runs.
    pub(super) claim: String,
}

impl Layout {
    pub(super) const CLAIMS: &str = "sheath/nodes/";

    pub(super) fn new(group: &str, node: &str) -> Self {
        let under = |rest: &str| format!("sheath/groups/{group}/{rest}");
        Self {
            group: under(""),
            head: under("head"),
            packs: under("packs/"),
            live: under("live/"),
            leader: under("live/leader"),
            members: under("live/members/"),
            switchover: under("live/switchover"),
            claim: format!("{}{node}", Self::CLAIMS),
        }
    }

    pub(super) fn pack(&self, number: PackNumber) -> String {
        format!("{}{number:016x}", self.packs)
    }

    pub(super) fn number_of(&self, key: &[u8]) -> Option<PackNumber> {
        let digits = str::from_utf8(key.strip_prefix(self.packs.as_bytes())?).ok()?;
        PackNumber::from_str_radix(digits, 16).ok().filter(|&number| self.pack(number).as_bytes() == key)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_head_of_format_1_is_read() {
        let literal = hex::decode("0207018001610201016209050b0c01020304").unwrap();
        let head = Head {
            term: 2,
            sequence: 7,
            engine_id: vec![0x80],
            node: "a".into(),
            phase: Phase::Closed { successor: Some("b".into()) },
            digest: 9,
            clock_id: 5,
            time: 11,
            promised_until: 12,
            stopwatch: Some(Stopwatch { lease: 1, started: 3, raft_term: 4 }),
        };
        assert_eq!(postcard::from_bytes(&literal), Ok(head));
    }
}
