//! Traps and informs.

use std::collections::{HashMap, VecDeque};
use std::net::SocketAddr;

use crate::ber::Reader;
use crate::keys::{MasterKeys, Salts};
use crate::pdu::{self, GET, INFORM, Pdu, REPORT, RESPONSE, TRAP, TRAP_V1, V1, V2C};
use crate::usm::{self, AUTHENTICATED, Header, MAX_MESSAGE, REPORTABLE, Received, Scoped};
use crate::{Clock, Engine, Oid, User, Value, VarBind, standard, values};

const INTERVAL: u64 = 1000;
const BURST: u64 = 10;
/// An inform is sent this often until it is acknowledged. Discovery takes one of the attempts.
const ATTEMPTS: u8 = 5;
const RETRY: u64 = 2000;
/// For each target. Past this, the oldest is given up.
const MAX_PENDING: usize = 64;
const ENTERPRISE_SPECIFIC: i32 = 6;

#[derive(Clone, PartialEq, Eq)]
pub struct Target {
    pub address: SocketAddr,
    pub credential: Credential,
    /// Ask for an acknowledgement, which SNMPv1 cannot.
    pub inform: bool,
}

#[derive(Clone, PartialEq, Eq)]
pub enum Credential {
    V1(Vec<u8>),
    V2c(Vec<u8>),
    V3(User),
}

#[derive(Default)]
pub(crate) struct Notifier {
    receivers: Vec<Receiver>,
    /// When each kind's rate limit has fully recovered.
    paces: HashMap<Vec<u32>, u64>,
}

struct Receiver {
    target: Target,
    master: Option<MasterKeys>,
    /// For v3 informs: its engine, and its clock less ours in seconds.
    remote: Option<(Engine, i64)>,
    pending: VecDeque<Notice>,
}

#[derive(Clone)]
struct Notice {
    id: i32,
    kind: Vec<u32>,
    raised: u64,
    bindings: Vec<VarBind>,
    due: u64,
    attempts: u8,
}

impl Notifier {
    pub(crate) fn set_targets(&mut self, targets: Vec<Target>) {
        let receiver = |target: Target| {
            let master =
                if let Credential::V3(user) = &target.credential { MasterKeys::new(user) } else { None };
            Receiver { target, master, remote: None, pending: VecDeque::new() }
        };
        self.receivers = targets.into_iter().map(receiver).collect();
    }

    pub(crate) fn notify(&mut self, clock: Clock, kind: &[u32], bindings: Vec<VarBind>) {
        let pace = self.paces.entry(kind.to_vec()).or_default();
        if *pace >= clock.millis + BURST * INTERVAL {
            return;
        }
        *pace = clock.millis.max(*pace) + INTERVAL;
        let notice = Notice {
            id: rand::random_range(1..i32::MAX),
            kind: kind.to_vec(),
            raised: clock.millis,
            bindings,
            due: 0,
            attempts: 0,
        };
        for receiver in &mut self.receivers {
            receiver.pending.drain(..receiver.pending.len().saturating_sub(MAX_PENDING - 1));
            receiver.pending.push_back(notice.clone());
        }
    }

    pub(crate) fn poll_transmit(
        &mut self,
        clock: Clock,
        engine: &Engine,
        salts: &Salts,
    ) -> Option<(SocketAddr, Vec<u8>)> {
        self.receivers.iter_mut().find_map(|receiver| {
            let place = receiver.pending.iter().position(|notice| notice.due <= clock.millis)?;
            let notice = receiver.pending.remove(place)?;
            let message = receiver.encode(&notice, clock, engine, salts);
            if receiver.target.inform && notice.attempts + 1 < ATTEMPTS {
                receiver.pending.insert(
                    place,
                    Notice { due: clock.millis + RETRY, attempts: notice.attempts + 1, ..notice },
                );
            }
            Some((receiver.target.address, message?))
        })
    }

    pub(crate) fn handle_answer(&mut self, clock: Clock, peer: SocketAddr, datagram: &[u8]) {
        for receiver in self.receivers.iter_mut().filter(|receiver| receiver.target.address == peer) {
            if let Some(id) = receiver.acknowledged(clock, datagram) {
                receiver.pending.retain(|notice| notice.id != id);
            }
        }
    }
}

impl Receiver {
    fn encode(&self, notice: &Notice, clock: Clock, own: &Engine, salts: &Salts) -> Option<Vec<u8>> {
        let uptime = VarBind::new(Oid::from_slice(&standard::SYS_UP_TIME), values::ticks(notice.raised));
        let kind = VarBind::new(
            Oid::from_slice(&standard::TRAP_OID),
            Value::ObjectIdentifier(Oid::from_slice(&notice.kind)),
        );
        let bindings = [uptime, kind].into_iter().chain(notice.bindings.iter().cloned()).collect();
        let pdu = Pdu::new(if self.target.inform { INFORM } else { TRAP }, notice.id, bindings);
        let user = match &self.target.credential {
            Credential::V1(community) => return v1_trap(community, notice),
            Credential::V2c(community) => {
                return pdu::community_message(V2C, community, |out| pdu.encode(out));
            }
            Credential::V3(user) => user.name.clone(),
        };
        let header = |flags, Engine { id, boots }, time, user| Header {
            id: notice.id,
            max_size: MAX_MESSAGE,
            flags,
            engine_id: id,
            boots,
            time,
            user,
        };
        // The sender is authoritative for a trap, and the receiver for an inform.
        let (engine, offset, reportable) = match &self.remote {
            _ if !self.target.inform => (own, 0, 0),
            Some((engine, offset)) => (engine, *offset, REPORTABLE),
            None => {
                let probe = Scoped {
                    engine_id: Vec::new(),
                    context: Vec::new(),
                    pdu: Pdu::new(GET, notice.id, Vec::new()),
                };
                return usm::seal(
                    &header(REPORTABLE, Engine { id: Vec::new(), boots: 0 }, 0, Vec::new()),
                    &probe,
                    None,
                    salts,
                );
            }
        };
        let (keys, time) =
            (self.master.as_ref()?.localize(&engine.id), (clock.millis as i64 / 1000 + offset) as u32);
        let scoped = Scoped { engine_id: own.id.clone(), context: Vec::new(), pdu };
        usm::seal(&header(keys.level() | reportable, engine.clone(), time, user), &scoped, Some(&keys), salts)
    }

    /// The notice that a datagram acknowledges. A report teaches the receiver's engine instead.
    fn acknowledged(&mut self, clock: Clock, datagram: &[u8]) -> Option<i32> {
        let Some(master) = &self.master else {
            let mut message = Reader(datagram).sequence()?;
            message.integer().and_then(|_| message.octets())?;
            return Pdu::decode(&mut message).filter(|pdu| pdu.kind == RESPONSE).map(|pdu| pdu.id);
        };
        let received = Received::parse(datagram)?;
        let Header { id, flags, ref engine_id, boots, time, .. } = received.header;
        let notice = self.pending.iter_mut().find(|notice| notice.id == id)?;
        let keys = Some(master.localize(engine_id))
            .filter(|keys| flags & AUTHENTICATED != 0 && received.is_signed_with(keys));
        match received.open(keys.as_ref())?.pdu.kind {
            RESPONSE => keys.map(|_| id),
            REPORT => {
                self.remote = Some((
                    Engine { id: engine_id.clone(), boots },
                    i64::from(time) - clock.millis as i64 / 1000,
                ));
                notice.due = clock.millis;
                None
            }
            _ => None,
        }
    }
}

/// RFC 3584, section 3.2.
fn v1_trap(community: &[u8], notice: &Notice) -> Option<Vec<u8>> {
    let (&last, parent) = notice.kind.split_last()?;
    let (enterprise, generic, specific) = match parent == &standard::COLD_START[..parent.len().min(9)] {
        true => (parent, last as i32 - 1, 0),
        false => (parent.strip_suffix(&[0]).unwrap_or(parent), ENTERPRISE_SPECIFIC, last as i32),
    };
    pdu::community_message(V1, community, |out| {
        out.nested(TRAP_V1, |out| {
            out.bindings(&notice.bindings)?;
            out.value(&values::ticks(notice.raised))?;
            out.integer(specific);
            out.integer(generic);
            out.value(&Value::IpAddress([0; 4]))?;
            out.oid(enterprise)
        })
    })
}
