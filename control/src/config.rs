//! What the operator decides. The defaults here are those of the configuration file.

use std::net::IpAddr;
use std::ops::RangeInclusive;

use serde::Deserialize;
use sheath_dataplane::Millis;
use sheath_dataplane::pipeline::Link;
use sheath_dataplane::tables::{Bindings, MaskedAddress};
use sheath_wire::bpkm::{SaDescriptor, SaType};
use sheath_wire::registration::CONFIGURATION_PROCESSING_TIME;
use sheath_wire::{MacAddr, Said, Suite};

use crate::{Error, Ranging, SECOND};

/// The AK lifetimes that may be configured, in seconds.
pub const AUTH_LIFETIMES: RangeInclusive<u32> = 1..=6_048_000;
/// The TEK lifetimes that may be configured, in seconds.
pub const TEK_LIFETIMES: RangeInclusive<u32> = 1..=604_800;

/// The multicast SAs of one modem: as many as fit in an Auth Reply beside the longest key.
pub const MAX_SHARED_PER_MODEM: usize = 48;
/// The multicast map's places from here on are the sessions'. They come after all of the operator's.
pub(crate) const FIRST_SESSION_ROW: u64 = u64::MAX << 16;

#[derive(Clone)]
pub struct Config {
    pub domains: Vec<DomainConfig>,
    /// Verifies the CMTS MIC. Without it, any registration is believed.
    pub shared_secret: Option<Vec<u8>>,
    pub subscribers: SubscriberDefaults,
}

#[derive(Clone, Debug)]
pub struct DomainConfig {
    pub if_index: u32,
    pub link: Link,
    /// Without it, ARP finds the next hop.
    pub remote_mac: Option<MacAddr>,
    /// False if MAC software on a `mac` port does.
    pub answers_registration: bool,
    pub privacy: PrivacyPolicy,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct PrivacyPolicy {
    /// Refuse modems whose files turn privacy off.
    pub mandatory: bool,
    /// Most preferred first.
    pub suites: Vec<Suite>,
    /// In seconds.
    pub auth_lifetime: u32,
    pub tek_lifetime: u32,
    /// The most messages a second that a domain takes from modems that have no traffic keys.
    pub admission_rate: u32,
    pub allow_bpi_1_0: bool,
    pub trust_self_signed: bool,
    pub check_dates: bool,
    /// Every modem must authenticate early. [`Admission::eae`] has the other policies.
    pub eae: bool,
    /// Addresses with masks.
    pub eae_exclude: Vec<(MacAddr, MacAddr)>,
}

impl Default for PrivacyPolicy {
    fn default() -> Self {
        Self {
            mandatory: true,
            suites: vec![Suite::Aes128, Suite::Des56, Suite::Des40],
            auth_lifetime: 604_800,
            tek_lifetime: 43_200,
            admission_rate: 5000,
            allow_bpi_1_0: false,
            trust_self_signed: false,
            check_dates: true,
            eae: false,
            eae_exclude: Vec::new(),
        }
    }
}

/// What a registration must meet beyond [`Config`] and [`PrivacyPolicy`], in every domain.
#[derive(Clone)]
#[non_exhaustive]
pub struct Admission {
    /// Tried in order after [`Config::shared_secret`].
    pub further_secrets: Vec<Vec<u8>>,
    /// How many seconds TLV 19 may be from the time of day. `None` leaves it unchecked.
    pub timestamp_tolerance: Option<u32>,
    /// Where [`PrivacyPolicy::eae`] is set, the policy is [`EaePolicy::Total`] whatever this says.
    pub eae: EaePolicy,
}

impl Default for Admission {
    fn default() -> Self {
        let timestamp_tolerance = Some(CONFIGURATION_PROCESSING_TIME.as_secs() as u32);
        Self { further_secrets: Vec::new(), timestamp_tolerance, eae: EaePolicy::Off }
    }
}

/// Which modems must authenticate before they are provisioned (SEC 8.4).
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum EaePolicy {
    #[default]
    Off,
    /// Those that range with B-INIT-RNG-REQ.
    Ranging,
    /// Those that also set its EAE flag.
    Capability,
    Total,
}

/// What the policy means for one device.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Eae {
    /// An early Auth Request is refused.
    Off,
    /// It may boot in the clear, unless its DHCP shows that it could have authenticated.
    Offered,
    Required,
}

impl PrivacyPolicy {
    /// `general` is [`Admission::eae`], or what stands in for it.
    pub(crate) fn eae_policy(&self, general: EaePolicy) -> EaePolicy {
        if self.eae { EaePolicy::Total } else { general }
    }

    /// `ranging` is `None` for a device that the MAC software has not announced.
    pub(crate) fn eae_for(&self, policy: EaePolicy, mac: MacAddr, ranging: Option<Ranging>) -> Eae {
        let covers =
            |&(base, mask): &(MacAddr, MacAddr)| (base.to_bits() ^ mac.to_bits()) & mask.to_bits() == 0;
        match (self.eae_policy(policy), ranging) {
            (EaePolicy::Off, _) => Eae::Off,
            _ if self.eae_exclude.iter().any(covers) => Eae::Off,
            (EaePolicy::Total, _)
            | (_, Some(Ranging::BondedEae))
            | (EaePolicy::Ranging, Some(Ranging::Bonded)) => Eae::Required,
            _ => Eae::Offered,
        }
    }
}

/// What a modem gets where its registration says nothing. A change does not reach registered modems.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct SubscriberDefaults {
    pub active: bool,
    pub learnable: bool,
    pub max_cpe_ip: u16,
    pub max_cpe_ipv6: Option<u16>,
    pub max_cpe_mac: u8,
    pub groups: Bindings,
    /// Forget a learned host or address that has been silent for this many seconds.
    pub ageing: Option<u32>,
}

impl Default for SubscriberDefaults {
    fn default() -> Self {
        Self {
            active: false,
            learnable: true,
            max_cpe_ip: 16,
            max_cpe_ipv6: None,
            max_cpe_mac: 16,
            groups: Bindings::default(),
            ageing: None,
        }
    }
}

impl SubscriberDefaults {
    /// How long a host or address may be silent. Workers note the time in whole seconds, so one is added.
    pub(crate) fn silence(&self) -> Option<Millis> {
        self.ageing.map(|seconds| (Millis::from(seconds) + 1) * SECOND)
    }
}

/// A row of a domain's multicast map. Rows that share a SAID must agree on its type and suite.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct MulticastRow {
    pub groups: MaskedAddress,
    pub said: Said,
    /// A static SA is announced in the Auth Reply; a dynamic one only in answer to an SA Map Request.
    pub kind: SaType,
    pub suite: Suite,
}

impl MulticastRow {
    /// Whether the row can stand beside `others`.
    pub fn check<'a>(&self, mut others: impl Iterator<Item = &'a Self>) -> Result<(), Error> {
        let (address, mask) = (self.groups.address(), self.groups.mask());
        let fixes_class = match mask {
            IpAddr::V4(mask) => mask.octets()[0] >= 0xf0,
            IpAddr::V6(mask) => mask.octets()[0] == 0xff,
        };
        match self.kind {
            SaType::Primary => Err(Error::MulticastPrimary),
            _ if !address.is_multicast() || !fixes_class => Err(Error::NotMulticast(address)),
            _ if others.any(|other| {
                other.said == self.said && (other.kind, other.suite) != (self.kind, self.suite)
            }) =>
            {
                Err(Error::SaidDisagrees(self.said))
            }
            _ => Ok(()),
        }
    }

    pub(crate) fn descriptor(&self) -> SaDescriptor {
        SaDescriptor { said: self.said, kind: self.kind, suite: self.suite.to_wire() }
    }
}
