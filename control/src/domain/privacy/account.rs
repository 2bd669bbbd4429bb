//! What the privacy part holds for one device, and for one SA.

use std::collections::BTreeSet;
use std::sync::Arc;

use sheath_dataplane::Millis;
use sheath_dataplane::tables::ModemId;
use sheath_wire::bpkm::{SaType, Version};
use sheath_wire::{KeySeq, MacAddr, Said, Suite, TrafficKey};

use super::auth_keys::AuthKeys;
use crate::SECOND;
use crate::certs::Accepted;
use crate::domain::device::Device;
use crate::status::{History, KeyStatus};

pub(in crate::domain) struct Account {
    pub(super) id: ModemId,
    pub(in crate::domain) keys: AuthKeys,
    pub(in crate::domain) credential: Option<Credential>,
    pub(in crate::domain) history: History,
    /// Its own SAs that have keys.
    pub(in crate::domain) saids: Vec<Said>,
    /// Those that have none, and for which a Key Request has failed.
    pub(super) keyless: Vec<Said>,
    /// The identifier of an Auth Request that was left unanswered to wait for Auth Info.
    pub(super) deferred_request: Option<u8>,
    pub(super) last_invalid_sent: Option<Millis>,
}

/// What the last acceptable Auth Request established.
#[derive(Clone)]
pub(in crate::domain) struct Credential {
    pub(in crate::domain) version: Version,
    pub(in crate::domain) public_key: Vec<u8>,
    pub(in crate::domain) suite: Suite,
    pub(in crate::domain) certificate: Option<Accepted>,
    /// That certificate, which a later request may not show. Empty under BPI 1.0.
    pub(super) der: Arc<[u8]>,
}

pub(super) struct Association {
    pub(super) kind: SaType,
    /// `None` for a multicast SA.
    pub(super) owner: Option<(ModemId, MacAddr)>,
    /// Where its keys are in the workers' table: at the SID that it serves, or at a multicast SA's SAID.
    pub(super) slot: Said,
    /// The older first. Boxed, so that the map's moves leave no copy behind.
    pub(super) teks: Box<[Tek; 2]>,
    /// The modems that have been sent these keys.
    pub(super) holders: BTreeSet<MacAddr>,
    /// Whether any of them has been sent the newer.
    pub(super) newer_is_sent: bool,
    /// In seconds, in place of the domain's default.
    pub(super) lifetime: Option<u32>,
}

pub(super) struct Tek {
    pub(super) key: TrafficKey,
    pub(super) sequence: KeySeq,
    pub(super) expires: Millis,
}

impl Account {
    pub(super) fn new(id: ModemId) -> Box<Self> {
        Box::new(Self {
            id,
            keys: AuthKeys::default(),
            credential: None,
            history: History::default(),
            saids: Vec::new(),
            keyless: Vec::new(),
            deferred_request: None,
            last_invalid_sent: None,
        })
    }

    pub(in crate::domain) fn version(&self) -> Option<Version> {
        self.credential.as_ref().map(|credential| credential.version)
    }

    /// The SAs that belong to this device alone, whether or not they have keys yet.
    pub(in crate::domain) fn own_saids<'a>(
        &self,
        device: &'a Device,
    ) -> impl Iterator<Item = Said> + use<'a> {
        let (each_sid, primary) = match self.version() {
            Some(Version::Bpi) => (&device.sids[..], None),
            _ => (&[][..], Some(device.said)),
        };
        each_sid.iter().map(|&sid| sid.into()).chain(primary)
    }

    /// Where the workers look for the keys of one of its own SAs.
    pub(super) fn slot(&self, device: &Device, said: Said) -> Said {
        if self.version() == Some(Version::Bpi) { said } else { device.sid().into() }
    }

    pub(in crate::domain) fn key_statuses(&self, now: Millis) -> Vec<KeyStatus> {
        self.keys.live().map(|key| key_status(key.sequence, key.expires, now)).collect()
    }
}

impl Association {
    pub(super) fn new(
        kind: SaType,
        owner: Option<(ModemId, MacAddr)>,
        slot: Said,
        teks: Box<[Tek; 2]>,
    ) -> Self {
        Self { kind, owner, slot, teks, holders: BTreeSet::new(), newer_is_sent: false, lifetime: None }
    }

    pub(super) fn suite(&self) -> Suite {
        self.teks[0].key.suite()
    }
}

pub(super) fn key_status(sequence: KeySeq, expires: Millis, now: Millis) -> KeyStatus {
    KeyStatus { sequence, seconds_left: expires.saturating_sub(now) / SECOND, expires }
}
