//! The DOCSIS events that the operator's monitoring is told of, by SNMP and by syslog.

use std::fmt::Display;

use sheath_wire::MacAddr;
use sheath_wire::bpkm::{Body, printable};

/// The most that docsDevEvText holds.
const MAX_TEXT: usize = 255;

#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Notice {
    /// As docsDevEvId: B301.8 is 66030108.
    pub id: u32,
    pub level: Level,
    /// Printable ASCII.
    pub text: String,
}

/// As docsDevEvLevel numbers it, which is one more than syslog does.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Level {
    Error = 4,
    Warning = 5,
    /// It causes no SNMP notification.
    Information = 7,
}

/// An event's ID with its level.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Topic(u32, Level);

impl Topic {
    pub(crate) const REGISTRATION_REFUSED: Self = Self::warning(73_000_400);
    pub(crate) const SETTING_UNRECOGNIZED: Self = Self::warning(73_000_401);
    pub(crate) const MIC_INVALID: Self = Self::warning(73_000_500);
    pub(crate) const PRIVACY_SETTING_MISSING: Self = Self::warning(66_010_100);
    pub(crate) const PRIVACY_SETTING_INVALID: Self = Self::warning(66_010_200);
    pub(crate) const UNSUPPORTED_SUITE: Self = Self::warning(66_030_300);
    pub(crate) const CRL_NOT_RETRIEVED: Self = Self::warning(66_030_400);
    pub(crate) const OCSP_NOT_RETRIEVED: Self = Self::warning(66_030_401);
    pub(crate) const CRL_MISSING: Self = Self::warning(66_030_402);

    const fn warning(id: u32) -> Self {
        Self(id, Level::Warning)
    }

    pub(crate) fn notice(self, text: impl Display) -> Notice {
        let mut text = printable(text.to_string().as_bytes());
        text.truncate(MAX_TEXT);
        Notice { id: self.0, level: self.1, text }
    }

    pub(crate) fn about(self, mac: MacAddr, if_index: u32, text: impl Display) -> Notice {
        self.notice(format_args!("CM-MAC={mac};ifIndex={if_index}; {text}"))
    }
}

impl Notice {
    /// The event of a BPKM message to a modem, if it is a refusal.
    pub(crate) fn of_refusal(mac: MacAddr, if_index: u32, message: &Body) -> Option<Self> {
        let (what, fault) = match message {
            Body::AuthReject(fault) => ("authorization refused", fault),
            Body::AuthInvalid(fault) => ("authorization invalid", fault),
            Body::KeyReject { fault, .. } => ("keys refused", fault),
            Body::TekInvalid { fault, .. } => ("keys invalid", fault),
            Body::MapReject { fault, .. } => ("mapping refused", fault),
            _ => return None,
        };
        let code = u32::from(fault.code.0);
        // Most IDs end in the code plus 2, and "no information" stands for any code that has none.
        let numbered =
            |first: u32, known: &[u32]| Topic::warning(first + if known.contains(&code) { code } else { 0 });
        let topic = match (message, code) {
            (Body::AuthReject(_), 6) => Topic(66_030_108, Level::Error),
            (Body::AuthReject(_), 9) => Topic::warning(66_030_109),
            (Body::AuthReject(_), 10) => Topic(66_030_110, Level::Information),
            (Body::AuthReject(_), _) => numbered(66_030_102, &[1, 2]),
            (Body::AuthInvalid(_), _) => numbered(66_030_202, &[1, 3, 4, 5]),
            (Body::KeyReject { .. }, 2) => Topic::warning(66_050_103),
            (Body::KeyReject { .. }, _) => Topic::warning(66_050_102),
            (Body::TekInvalid { .. }, 4) => Topic::warning(66_050_206),
            (Body::TekInvalid { .. }, _) => Topic::warning(66_050_203),
            (_, 7) => Topic::warning(66_060_509),
            _ => Topic(66_060_510, Level::Information),
        };
        Some(topic.about(mac, if_index, format_args!("{what}: {}", fault.text)))
    }
}
