//! Readings of the control plane's state. None holds a key.

use std::fmt;
use std::mem::take;
use std::net::IpAddr;

use ipnet::IpNet;
use serde::{Deserialize, Serialize, Serializer};
use sheath_dataplane::pipeline::Link;
use sheath_dataplane::{Direction, Millis, Totals};
use sheath_wire::bpkm::{Fault, SaType, Version};
use sheath_wire::dhcp::HostType;
use sheath_wire::{GroupId, KeySeq, MacAddr, Said, Sid, Suite};

use crate::certs::{Source, Trust, Validity};
use crate::notice::Topic;
use crate::{AuthReset, Ranging};

/// How far a modem has got. `disabled` means that its network access is off.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum State {
    /// It has traffic keys: the healthy state.
    Keyed {
        disabled: bool,
    },
    Authorized {
        disabled: bool,
    },
    Registered {
        disabled: bool,
    },
    Ranged,
    Expired,
    RejectAuth,
    RejectKey,
    RejectMic,
    RejectSettings,
}

impl State {
    pub const ALL: [Self; 12] = [
        Self::Keyed { disabled: false },
        Self::Keyed { disabled: true },
        Self::Authorized { disabled: false },
        Self::Authorized { disabled: true },
        Self::Registered { disabled: false },
        Self::Registered { disabled: true },
        Self::Ranged,
        Self::Expired,
        Self::RejectAuth,
        Self::RejectKey,
        Self::RejectMic,
        Self::RejectSettings,
    ];
}

impl fmt::Display for State {
    /// The names that CMTS operators know.
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.pad(match self {
            Self::Keyed { disabled: false } => "online(pt)",
            Self::Keyed { disabled: true } => "online(ptd)",
            Self::Authorized { disabled: false } => "online(pk)",
            Self::Authorized { disabled: true } => "online(pkd)",
            Self::Registered { disabled: false } => "online",
            Self::Registered { disabled: true } => "online(d)",
            Self::Ranged => "init",
            Self::Expired => "expire(pk)",
            Self::RejectAuth => "reject(pk)",
            Self::RejectKey => "reject(pt)",
            Self::RejectMic => "reject(m)",
            Self::RejectSettings => "reject(c)",
        })
    }
}

impl Serialize for State {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(self)
    }
}

#[derive(Clone, Debug, Serialize)]
pub struct ModemStatus {
    pub if_index: u32,
    pub mac: MacAddr,
    /// Unique across domains, and kept when the modem registers again.
    pub index: u32,
    pub sids: Vec<Sid>,
    /// The primary SAID.
    pub said: Said,
    pub state: State,
    /// Its IPv4 address, or else its global IPv6 one.
    pub ip: Option<IpAddr>,
    /// The sources that its own packets may have.
    pub own_addresses: Vec<IpAddr>,
    /// `None` if the MAC software has not said.
    pub ranging: Option<Ranging>,
    /// The longest PDU that it takes, with the CRC, if it has said.
    pub max_frame: Option<u16>,
    /// The downstream channels that the MAC software has given it, the primary first.
    pub channels: Vec<u8>,
    pub dsid: Option<sheath_wire::label::Dsid>,
    pub dsid_forwarding: bool,
    /// The SIDs that carry each upstream flow, where the MAC software has said.
    pub flows: Vec<Vec<Sid>>,
    /// `None` unless a shared secret was checked.
    pub file: Option<FileStatus>,
    /// The primary SIDs of other devices with its address: the modem as it restarts, or clones.
    pub claims: Vec<Sid>,
    pub privacy: bool,
    pub network_access: bool,
    pub version: Option<Version>,
    pub suite: Option<Suite>,
    /// The index of the CA that issued its certificate.
    pub ca: Option<u32>,
    pub auth_keys: Vec<KeyStatus>,
    pub active: bool,
    pub learnable: bool,
    pub max_cpe_ip: u16,
    pub max_cpe_ipv6: Option<u16>,
    pub max_cpe_mac: u16,
    /// In the order of TLV 37.
    pub filter_groups: [GroupId; 10],
    pub hosts: Vec<MacAddr>,
    pub addresses: Vec<AddressStatus>,
    /// For each of them that will go unless it is renewed or used.
    #[serde(skip)]
    pub seconds_left: std::collections::BTreeMap<IpNet, u64>,
    /// An address limit of 0 stops all of its subscribers' traffic.
    #[serde(skip)]
    pub is_shut: bool,
    /// The name in TLV 43.7.1.
    pub source_group: Option<String>,
    /// Its own prefixes from TLV 43.7, and its group's.
    pub reserved: Vec<IpNet>,
    /// Upstream frames that were dropped for a source that it may not use.
    pub source_discards: u64,
    /// The modem that had what the last refused host wanted.
    #[serde(skip)]
    pub refusal_holder: Option<MacAddr>,
    pub downstream: Traffic,
    pub upstream: Traffic,
    /// In seconds.
    pub auth_lifetime: u32,
    #[serde(flatten)]
    pub history: History,
    #[serde(skip)]
    pub(crate) since: Millis,
}

/// How a modem's configuration file was signed.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct FileStatus {
    /// As [`sheath_wire::mic::Method`] shows it.
    pub mic: String,
    /// The place, from 1, of the shared secret that matched.
    pub secret: usize,
    pub explicit_digest_wrong: bool,
    /// The types that had no effect, because no MIC covers them.
    pub ignored_tlvs: Vec<u8>,
}

/// The BPKM counters of a MAC address, and the last refusal of each kind. A later success does not clear those.
#[derive(Clone, Debug, Default, Serialize)]
pub struct History {
    pub auth_infos: u64,
    pub auth_requests: u64,
    pub auth_replies: u64,
    pub auth_rejects: u64,
    pub auth_invalids: u64,
    /// Whether or not they passed authentication.
    pub key_requests: u64,
    pub registration_refusal: Option<String>,
    pub auth_reject: Option<Fault>,
    pub auth_invalid: Option<Fault>,
    pub key_reject: Option<Fault>,
    pub host_refusal: Option<HostRefusal>,
    pub last_reset: Option<AuthReset>,
    /// The verdict on the certificate in its last Auth Request.
    pub validity: Validity,
    /// That certificate, as DER.
    #[serde(skip)]
    pub certificate: Option<Vec<u8>>,
    #[serde(skip)]
    pub(crate) outcome: Option<Outcome>,
    #[serde(skip)]
    pub(crate) request: Option<LastRequest>,
    /// The CA that signed the last certificate, if a fault in its chain had it refused.
    #[serde(skip)]
    pub(crate) refused_issuer: Option<u32>,
    /// The operator's choice for this registration, in seconds.
    #[serde(skip)]
    pub(crate) auth_lifetime: Option<u32>,
}

/// What a modem's last Auth Request said, accepted or not.
#[derive(Clone, Debug)]
pub(crate) struct LastRequest {
    pub(crate) version: Version,
    pub(crate) public_key: Vec<u8>,
    /// When its first request came.
    pub(crate) first: Millis,
}

/// The answers to SA Map Requests that matched one row.
#[derive(Clone, Debug, Default)]
pub(crate) struct MapCounters {
    pub(crate) replies: u64,
    pub(crate) rejects: u64,
    pub(crate) reject: Option<Fault>,
}

impl History {
    /// Takes over what a claim has been asked and told. Its certificate comes only with the modem's own public key,
    /// so that a clone cannot choose what the operator trusts by this modem's name.
    pub(crate) fn credit(&mut self, claim: &mut Self) {
        self.auth_infos += take(&mut claim.auth_infos);
        self.auth_requests += take(&mut claim.auth_requests);
        self.auth_replies += take(&mut claim.auth_replies);
        self.auth_rejects += take(&mut claim.auth_rejects);
        let Some(fault) = claim.auth_reject.take() else { return };
        (self.auth_reject, self.validity) = (Some(fault), claim.validity);
        if self
            .request
            .as_ref()
            .zip(claim.request.as_ref())
            .is_some_and(|(own, its)| own.public_key == its.public_key)
        {
            (self.certificate, self.refused_issuer) = (claim.certificate.clone(), claim.refused_issuer);
        }
    }

    /// Takes the last request of a claim that has proved to be the modem.
    pub(crate) fn absorb(&mut self, claim: Self) {
        (self.validity, self.certificate, self.request) = (claim.validity, claim.certificate, claim.request);
        self.refused_issuer = claim.refused_issuer;
    }
}

/// The last setback since the modem was last authorized.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Outcome {
    /// Anyone could have sent the request.
    AuthRejected,
    /// The refusal was of the modem itself, so the keys that it was given earlier say nothing of it.
    Disowned,
    KeyRejected,
    Expired,
}

/// A refused registration.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Refused {
    pub(crate) topic: Topic,
    pub(crate) reason: String,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
pub struct HostRefusal {
    pub host: MacAddr,
    pub address: Option<IpAddr>,
    /// The name of a drop reason.
    pub reason: &'static str,
}

/// A modem's frames in one direction since it registered.
#[derive(Clone, Copy, Debug, Serialize)]
pub struct Traffic {
    pub frames: u64,
    pub bytes: u64,
    pub drops: u64,
    pub last_drop: Option<&'static str>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
pub struct AddressStatus {
    pub slot: u16,
    pub address: IpNet,
    pub origin: Origin,
    pub host: Option<MacAddr>,
    pub host_type: HostType,
}

/// How a modem came to hold an address.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Origin {
    /// From a host's traffic.
    Learned,
    /// From a DHCP acknowledgement.
    Leased,
    /// From the modem's registration.
    Provisioned,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
pub struct KeyStatus {
    pub sequence: KeySeq,
    pub seconds_left: u64,
    #[serde(skip)]
    pub(crate) expires: Millis,
}

#[derive(Clone, Debug, Serialize)]
pub struct AssociationStatus {
    pub if_index: u32,
    pub said: Said,
    #[serde(rename = "type")]
    pub kind: SaType,
    pub suite: Suite,
    /// `None` for a multicast SA.
    pub modem: Option<MacAddr>,
    /// How many modems have fetched its keys.
    pub holders: usize,
    /// Of each new TEK, in seconds.
    pub lifetime: u32,
    /// The older first.
    pub teks: [KeyStatus; 2],
    #[serde(flatten)]
    pub counters: KeyCounters,
}

/// One SAID's Key Requests and answers, and its last Key Reject and TEK Invalid. They outlast the SA.
#[derive(Clone, Debug, Default, Serialize)]
pub struct KeyCounters {
    pub requests: u64,
    pub replies: u64,
    pub rejects: u64,
    pub invalids: u64,
    pub reject: Option<Fault>,
    pub invalid: Option<Fault>,
}

#[derive(Clone, Debug)]
pub struct DomainStatus {
    pub if_index: u32,
    pub(crate) link: Link,
    pub next_hop: Option<MacAddr>,
    pub ports: PortState,
    /// When it last became able, or unable, to pass traffic for one of those reasons.
    pub(crate) changed: Millis,
    pub counters: DomainCounters,
    pub downstream: Totals,
    pub upstream: Totals,
}

impl DomainStatus {
    pub fn totals(&self, direction: Direction) -> &Totals {
        [&self.downstream, &self.upstream][direction as usize]
    }
}

/// The links of a domain's two ports, as their drivers report them.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct PortState {
    pub cable_is_up: bool,
    pub network_is_up: bool,
    /// The cable port's speed, or 0 if it is unknown.
    pub mbps: u32,
}

impl Default for PortState {
    fn default() -> Self {
        Self { cable_is_up: true, network_is_up: true, mbps: 0 }
    }
}

/// ifOperStatus.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Condition {
    Up = 1,
    Down = 2,
    /// It waits for its next hop.
    Dormant = 5,
}

impl PortState {
    pub(crate) fn condition(self, next_hop: Option<MacAddr>) -> Condition {
        match next_hop {
            _ if !self.cable_is_up || !self.network_is_up => Condition::Down,
            None => Condition::Dormant,
            Some(_) => Condition::Up,
        }
    }
}

/// The management messages of one domain.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize)]
pub struct DomainCounters {
    pub registrations: u64,
    pub refused_registrations: u64,
    /// Devices that appeared with an authorized modem's address: restarts, and clones.
    pub claims: u64,
    pub auth_infos: u64,
    pub auth_requests: u64,
    pub auth_replies: u64,
    pub auth_rejects: u64,
    pub auth_invalids: u64,
    pub key_requests: u64,
    pub key_replies: u64,
    pub key_rejects: u64,
    pub tek_invalids: u64,
    pub map_requests: u64,
    pub map_replies: u64,
    pub map_rejects: u64,
    pub malformed_messages: u64,
    pub unsent_messages: u64,
}

#[derive(Clone, Debug, Serialize)]
pub struct AuthorityStatus {
    pub index: u32,
    pub subject: String,
    pub issuer: String,
    pub trust: Trust,
    pub source: Source,
    /// As YYYY-MM-DD.
    pub expires: String,
    pub expires_unix: i64,
    /// Negative once it has expired. `None` without the time of day.
    pub days_left: Option<i64>,
    /// The modems authorized under it.
    pub modems: usize,
    /// Why a modem under it would be refused now, if it would.
    pub fault: Option<String>,
}
