//! How one simulated modem is built and provisioned.

use std::net::IpAddr;

use sheath_wire::bpkm::Version;
use sheath_wire::settings::{Settings, Timer, Timers};
use sheath_wire::{Sid, Suite, mic, tlv};

use crate::pki::Identity;
use crate::{Framing, Millis, SECOND};

/// The TLVs of [`Settings`] that count only under an extended MIC.
const BEYOND_THE_LEGACY_MIC: [u8; 4] = [14, 61, 63, 67];

/// Something that a modem does wrong on purpose.
#[derive(Clone, Copy, Debug, PartialEq, Eq, serde::Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Misbehaviour {
    /// Its certificate's signature is damaged.
    BadCertificate,
    /// It signs Key Requests with the wrong key.
    BadHmac,
    /// It labels its traffic with the sequence number of a retired TEK.
    StaleKey,
    /// It has its identity's certificate but not the private key, so it guesses each AK.
    Clone,
}

#[derive(Clone)]
pub struct Config {
    pub identity: Identity,
    /// The primary SID first.
    pub sids: Vec<Sid>,
    pub version: Version,
    pub suites: Vec<Suite>,
    /// Whether it runs Baseline Privacy.
    pub privacy: bool,
    /// Whether it authenticates before it registers.
    pub early_authentication: bool,
    pub framing: Framing,
    pub timers: Timers,
    /// Multicast groups that its hosts join once it is online.
    pub groups: Vec<IpAddr>,
    /// The TLVs of its registration, MICs included.
    pub registration: Vec<u8>,
    pub misbehaviour: Option<Misbehaviour>,
}

impl Config {
    /// A BPI+ modem that offers every suite, and obeys a configuration file with `settings`.
    pub fn new(identity: Identity, sid: Sid, settings: &Settings, shared_secret: &[u8]) -> Self {
        let mut registration = settings.to_tlvs();
        let uncovered = |tlv: &tlv::Tlv<'_>| BEYOND_THE_LEGACY_MIC.contains(&tlv.kind);
        match tlv::parse(&registration).is_ok_and(|tlvs| tlvs.iter().any(uncovered)) {
            true => mic::sign_extended(
                &mut registration,
                shared_secret,
                mic::Algorithm::Md5,
                &BEYOND_THE_LEGACY_MIC,
                true,
            ),
            false => tlv::sign(&mut registration, shared_secret),
        }
        Self {
            identity,
            sids: vec![sid],
            version: Version::BpiPlus,
            suites: Suite::ALL.into(),
            privacy: settings.privacy,
            early_authentication: false,
            framing: if settings.segment_headers { Framing::Segments } else { Framing::Frames },
            timers: settings.timers,
            groups: Vec::new(),
            registration,
            misbehaviour: None,
        }
    }

    pub(crate) fn duration(&self, timer: Timer) -> Millis {
        let seconds = match (self.version, timer, self.timers.stated(timer)) {
            (Version::Bpi, Timer::OperationalWait | Timer::RekeyWait, None) => 1,
            (Version::Bpi, Timer::TekGrace, None) => 600,
            _ => self.timers.value(timer),
        };
        Millis::from(seconds) * SECOND
    }

    /// How long to wait before renewing a key. A grace time that leaves none would make the modem spin.
    pub(crate) fn renewal(&self, lifetime: u32, grace: Timer) -> Millis {
        let lifetime = Millis::from(lifetime) * SECOND;
        lifetime
            .checked_sub(self.duration(grace))
            .filter(|&wait| wait > 0)
            .unwrap_or(lifetime / 2)
            .max(SECOND / 4)
    }
}
