//! One target of notifications: their form, and an inform's retries until it is acknowledged.

use std::collections::VecDeque;
use std::net::{Ipv4Addr, SocketAddr};

use crate::ber::Reader;
use crate::keys::{Extension, Keys, MasterKeys, Salts};
use crate::pdu::{self, GET, INFORM, Pdu, REPORT, RESPONSE, TRAP, TRAP_V1, V1, V2C};
use crate::usm::{
    self, AUTHENTICATED, ENCRYPTED, Header, LAST_BOOT, MAX_MESSAGE, REPORTABLE, Received, Scoped, TIME_WINDOW,
};
use crate::{Clock, Engine, Oid, User, Value, VarBind, standard, values};

/// An inform is sent this often until it is acknowledged. Discovery takes one of the attempts.
const ATTEMPTS: i32 = 5;
const RETRY: u64 = 2000;
/// Past this, the oldest is given up.
const MAX_PENDING: usize = 256;
const ENTERPRISE_SPECIFIC: i32 = 6;
/// Under usmStats.
const NOT_IN_TIME_WINDOW: u32 = 2;
const UNKNOWN_ENGINE: u32 = 4;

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

/// The agent, as its notifications need it.
pub(crate) struct Sender<'a> {
    pub(crate) clock: Clock,
    pub(crate) engine: &'a Engine,
    pub(crate) salts: &'a Salts,
    /// Its own address as a target sees it.
    pub(crate) address: &'a dyn Fn(SocketAddr) -> Ipv4Addr,
}

pub(crate) struct Notice {
    /// Its request ID. Each attempt's message ID is that plus the attempts before it (RFC 3412, section 6.2).
    id: i32,
    kind: Vec<u32>,
    raised: u64,
    bindings: Vec<VarBind>,
    due: u64,
    attempts: i32,
}

impl Notice {
    pub(crate) fn new(kind: &[u32], clock: Clock, bindings: Vec<VarBind>) -> Self {
        let id = rand::random_range(1..i32::MAX - ATTEMPTS);
        Self { id, kind: kind.to_vec(), raised: clock.millis, bindings, due: 0, attempts: 0 }
    }
}

pub(crate) struct Receiver {
    pub(crate) target: Target,
    master: Option<MasterKeys>,
    extension: Extension,
    authority: Option<Authority>,
    pending: VecDeque<Notice>,
}

/// The authoritative engine: the sender of a v3 trap, or the receiver of an inform.
struct Authority {
    engine: Engine,
    /// Its clock less ours, in seconds.
    offset: i64,
    /// Whether its boots and time came in an authentic message.
    is_proven: bool,
    keys: Keys,
}

impl Authority {
    /// Follows its clock forwards. Returns whether the message is in the time window (RFC 3414, section 3.2, step 7b).
    fn observe(&mut self, boots: u32, offset: i64) -> bool {
        if !std::mem::replace(&mut self.is_proven, true) || (boots, offset) > (self.engine.boots, self.offset)
        {
            (self.engine.boots, self.offset) = (boots, offset);
        }
        boots != LAST_BOOT && boots == self.engine.boots && self.offset - offset <= TIME_WINDOW.into()
    }
}

impl Receiver {
    pub(crate) fn new(target: Target, predecessor: Option<Self>) -> Self {
        let master = if let Credential::V3(user) = &target.credential { MasterKeys::new(user) } else { None };
        let pending = predecessor.map(|old| old.pending).unwrap_or_default();
        Self { target, master, extension: Extension::Blumenthal, authority: None, pending }
    }

    pub(crate) fn set_extension(&mut self, extension: Extension) {
        if std::mem::replace(&mut self.extension, extension) != extension {
            self.authority = None;
        }
    }

    pub(crate) fn queue(&mut self, notice: Notice) {
        self.pending.drain(..self.pending.len().saturating_sub(MAX_PENDING - 1));
        self.pending.push_back(notice);
    }

    pub(crate) fn poll_transmit(&mut self, sender: &Sender<'_>) -> Option<(Vec<u8>, Pdu)> {
        loop {
            let place = self.pending.iter().position(|notice| notice.due <= sender.clock.millis)?;
            let notice = self.pending.remove(place)?;
            let Some(message) = self.encode(&notice, sender) else { continue };
            let (due, attempts) = (sender.clock.millis + RETRY, notice.attempts + 1);
            if self.target.inform && attempts < ATTEMPTS {
                self.pending.insert(place, Notice { due, attempts, ..notice });
            } else if let Some(authority) = &mut self.authority {
                // A receiver that has lost its boot count would otherwise never be believed again.
                authority.is_proven = false;
            }
            return Some(message);
        }
    }

    /// Returns the response, if the datagram acknowledges an inform.
    pub(crate) fn handle_answer(&mut self, clock: Clock, datagram: &[u8]) -> Option<Pdu> {
        let answer = match &self.target.credential {
            Credential::V1(_) => None,
            Credential::V2c(community) => {
                let mut message = Reader(datagram).sequence()?;
                (message.integer()? == V2C && message.octets()? == community)
                    .then(|| Pdu::decode(&mut message))?
            }
            Credential::V3(_) => self.open(clock, &Received::parse(datagram).ok()?),
        };
        let response = answer.filter(|pdu| pdu.kind == RESPONSE)?;
        self.pending
            .remove(self.pending.iter().position(|notice| notice.id == response.id)?)
            .map(|_| response)
    }

    fn encode(&mut self, notice: &Notice, sender: &Sender<'_>) -> Option<(Vec<u8>, Pdu)> {
        let uptime = VarBind::new(Oid::from_slice(&standard::SYS_UP_TIME), values::ticks(notice.raised));
        let kind = VarBind::new(
            Oid::from_slice(&standard::TRAP_OID),
            Value::ObjectIdentifier(Oid::from_slice(&notice.kind)),
        );
        let bindings = [uptime, kind].into_iter().chain(notice.bindings.iter().cloned()).collect();
        let pdu = Pdu::new(if self.target.inform { INFORM } else { TRAP }, notice.id, bindings);
        let user = match &self.target.credential {
            Credential::V1(community) => {
                let own = (sender.address)(self.target.address);
                return v1_trap(community, notice, own).zip(Some(pdu).filter(Pdu::fits_v1));
            }
            Credential::V2c(community) => {
                return pdu::community_message(V2C, community, |out| pdu.encode(out)).zip(Some(pdu));
            }
            Credential::V3(user) => user.name.clone(),
        };
        if !self.target.inform && self.authority.is_none() {
            self.adopt(sender.engine.clone(), 0);
        }
        let (id, reportable) = (notice.id + notice.attempts, if self.target.inform { REPORTABLE } else { 0 });
        let probe = Header {
            id,
            max_size: MAX_MESSAGE,
            flags: reportable,
            engine_id: Vec::new(),
            boots: 0,
            time: 0,
            user: Vec::new(),
        };
        let (header, scoped) = match &self.authority {
            Some(Authority { engine, offset, keys, .. }) => {
                let (flags, time) =
                    (keys.level() | reportable, (sender.clock.millis as i64 / 1000 + offset) as u32);
                let header =
                    Header { flags, engine_id: engine.id.clone(), boots: engine.boots, time, user, ..probe };
                (header, Scoped { engine_id: sender.engine.id.clone(), context: Vec::new(), pdu })
            }
            None => {
                self.master.as_ref()?;
                (
                    probe,
                    Scoped {
                        engine_id: Vec::new(),
                        context: Vec::new(),
                        pdu: Pdu::new(GET, notice.id, Vec::new()),
                    },
                )
            }
        };
        let keys = self.authority.as_ref().map(|authority| &authority.keys);
        usm::seal(&header, &scoped, keys, sender.salts).zip(Some(scoped.pdu))
    }

    /// The PDU of an authentic answer at the inform's own level. A report teaches the receiver's engine or its clock.
    fn open(&mut self, clock: Clock, received: &Received<'_>) -> Option<Pdu> {
        let Header { id, flags, ref engine_id, boots, time, ref user, .. } = received.header;
        let place =
            self.pending.iter().position(|notice| (notice.id..notice.id + notice.attempts).contains(&id))?;
        let (engine, offset) =
            (Engine { id: engine_id.clone(), boots }, i64::from(time) - clock.millis as i64 / 1000);
        let known = self.authority.as_mut().filter(|known| known.engine.id == *engine_id);
        if flags & AUTHENTICATED == 0 {
            // Anyone could have sent it, so it may start discovery and do nothing else (RFC 3414, section 4).
            if reports(&received.open(None)?.pdu, UNKNOWN_ENGINE) && (5..=32).contains(&engine_id.len()) {
                if known.is_none() {
                    self.adopt(engine, offset);
                }
                self.pending[place].due = clock.millis;
            }
            return None;
        }
        let is_ours = matches!(&self.target.credential, Credential::V3(own) if own.name == *user);
        let known = known.filter(|known| is_ours && received.is_signed_with(&known.keys))?;
        known.observe(boots, offset).then_some(())?;
        let pdu = received.open(Some(&known.keys))?.pdu;
        if reports(&pdu, NOT_IN_TIME_WINDOW) {
            self.pending[place].due = clock.millis;
        }
        (flags & (AUTHENTICATED | ENCRYPTED) == known.keys.level()).then_some(pdu)
    }

    fn adopt(&mut self, engine: Engine, offset: i64) {
        let keys = self.master.as_ref().map(|master| master.localize(&engine.id, self.extension));
        self.authority = keys.map(|keys| Authority { engine, offset, is_proven: false, keys });
    }
}

fn reports(pdu: &Pdu, fault: u32) -> bool {
    let counter =
        pdu.bindings.first().and_then(|binding| binding.oid.arcs().strip_prefix(&standard::USM_STATS));
    pdu.kind == REPORT && counter == Some(&[fault, 0])
}

/// RFC 3584, section 3.2.
fn v1_trap(community: &[u8], notice: &Notice, agent: Ipv4Addr) -> Option<Vec<u8>> {
    let (&last, parent) = notice.kind.split_last()?;
    let (enterprise, generic, specific) = match last {
        1..=6 if *parent == standard::COLD_START[..9] => (parent, last as i32 - 1, 0),
        _ => (parent.strip_suffix(&[0]).unwrap_or(parent), ENTERPRISE_SPECIFIC, last as i32),
    };
    pdu::community_message(V1, community, |out| {
        out.nested(TRAP_V1, |out| {
            out.bindings(&notice.bindings)?;
            out.value(&values::ticks(notice.raised))?;
            out.integer(specific);
            out.integer(generic);
            out.value(&Value::IpAddress(agent.octets()))?;
            out.oid(enterprise)
        })
    })
}
