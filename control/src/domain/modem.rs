//! What the control plane knows of one modem.

use std::net::IpAddr;
use std::sync::Arc;

use sheath_dataplane::tables::{self, ModemId, Policy, Profile, Protection};
use sheath_dataplane::{Millis, ModemTotals};
use sheath_wire::bpkm::Version;
use sheath_wire::settings::Settings;
use sheath_wire::{MacAddr, Said, Sid, Suite};

use super::auth_keys::AuthKeys;
use super::holdings::{self, Holdings};
use crate::certs::Accepted;
use crate::services::Services;
use crate::status::{History, Refused};

/// The device that has a MAC address in a domain.
pub(super) struct Modem {
    pub(super) id: ModemId,
    pub(super) mac: MacAddr,
    /// Kept when the modem registers again.
    pub(super) status_index: u32,
    pub(super) attachment: Attachment,
    pub(super) policy: Policy,
    pub(super) holdings: Holdings,
    /// Whether it has proved its identity, or needs no proof. Only then does it hold addresses.
    pub(super) in_service: bool,
    /// The modem's own address, from a DHCP acknowledgement.
    pub(super) ip: Option<IpAddr>,
    /// When it took its SID.
    pub(super) since: Millis,
    pub(super) history: History,
    /// The SID's counters when the modem took it.
    pub(super) baseline: [ModemTotals; 2],
    pub(super) published: Option<Arc<tables::Modem>>,
    pub(super) last_invalid_sent: Option<Millis>,
    pub(super) last_refusal_logged: Option<Millis>,
}

/// A device on its way to service: its SIDs, its registration and its authorization.
pub(super) struct Attachment {
    /// The primary SID first.
    pub(super) sids: Vec<Sid>,
    pub(super) stage: Stage,
    pub(super) settings: Settings,
    pub(super) keys: AuthKeys,
    pub(super) credential: Option<Credential>,
    /// The identifier of an Auth Request that was left unanswered to wait for Auth Info.
    pub(super) deferred_request: Option<u8>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) enum Stage {
    /// Not registered yet. Only the modem's own traffic passes.
    Ranged,
    Registered,
    Refused(Refused),
}

/// What the last acceptable Auth Request established.
#[derive(Clone)]
pub(super) struct Credential {
    pub(super) version: Version,
    pub(super) public_key: Vec<u8>,
    pub(super) suite: Suite,
    pub(super) certificate: Option<Accepted>,
}

/// A second device with a protected modem's address: a clone, or the modem itself after a restart.
pub(super) struct Claim {
    pub(super) mac: MacAddr,
    pub(super) attachment: Attachment,
    pub(super) history: History,
    /// It began with a request on the modem's own SID under another public key, so the modem's requests are
    /// not its own.
    pub(super) has_other_key: bool,
}

impl Attachment {
    pub(super) fn new(sids: Vec<Sid>, stage: Stage, settings: Settings) -> Self {
        Self { sids, stage, settings, keys: AuthKeys::default(), credential: None, deferred_request: None }
    }

    pub(super) fn sid(&self) -> Sid {
        self.sids[0]
    }

    pub(super) fn version(&self) -> Option<Version> {
        self.credential.as_ref().map(|credential| credential.version)
    }

    /// The SAs that belong to this device alone.
    pub(super) fn own_saids(&self) -> impl Iterator<Item = Said> + use<'_> {
        let count = if self.version() == Some(Version::Bpi) { self.sids.len() } else { 1 };
        self.sids.iter().take(count).map(|&sid| sid.into())
    }
}

impl Modem {
    /// Not in service yet. `domain` is its place in the tables.
    pub(super) fn new(
        services: &mut Services,
        domain: usize,
        mac: MacAddr,
        status_index: u32,
        attachment: Attachment,
        history: History,
    ) -> Self {
        Self {
            id: services.tables.new_modem_id(),
            mac,
            status_index,
            policy: holdings::policy(&attachment.settings, &services.subscribers),
            baseline: services.tables.modem_totals(domain, attachment.sid()),
            attachment,
            holdings: Holdings::default(),
            in_service: false,
            ip: None,
            since: services.now.millis,
            history,
            published: None,
            last_invalid_sent: None,
            last_refusal_logged: None,
        }
    }

    /// Whether unauthenticated messages must leave it as it is.
    pub(super) fn is_protected(&self) -> bool {
        !self.attachment.keys.is_empty() || self.in_service && self.attachment.settings.privacy
    }

    /// Whether a message in this grant could be from this modem.
    pub(super) fn could_have_sent(&self, grant: Option<Sid>) -> bool {
        grant.is_none_or(|sid| self.attachment.sids.contains(&sid))
    }

    /// `None` for a modem whose registration was refused, which the workers do not know at all.
    pub(super) fn profile(&self) -> Option<Profile> {
        let Attachment { stage, settings, .. } = &self.attachment;
        let protection = match self.attachment.version() {
            _ if !settings.privacy => Protection::Clear,
            Some(Version::Bpi) => Protection::EachSid,
            Some(Version::BpiPlus) | None => Protection::Primary,
        };
        (!matches!(stage, Stage::Refused(_))).then(|| Profile {
            id: self.id,
            mac: self.mac,
            sid: self.attachment.sid(),
            protection,
            network_access: *stage == Stage::Registered && settings.network_access,
            segment_headers: settings.segment_headers,
            policy: self.policy,
        })
    }
}
