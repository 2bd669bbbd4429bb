//! TLV 43.7: the source prefixes that are a modem's own (MULPI C.1.1.18.1.7).

use std::net::IpAddr;

use ipnet::IpNet;
use serde::{Deserialize, Serialize};

use crate::encoding::{self as tlv, EXTENSION, GENERAL_EXTENSION, Tlv};
use crate::settings::Error;

const SOURCE_VERIFICATION: u8 = 7;
const GROUP: u8 = 1;
const PREFIX_RULE: u8 = 2;

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct Reservation {
    /// The name of a list of prefixes that the CMTS has.
    pub group: Option<String>,
    pub prefixes: Vec<IpNet>,
}

impl Reservation {
    /// The most prefixes of one modem, and of one group.
    pub const MAX_PREFIXES: usize = 64;

    pub fn from_tlvs(tlvs: &[Tlv<'_>]) -> Result<Self, Error> {
        let malformed =
            |expected| Error::Value { kind: EXTENSION, value: "a sub-TLV 7".into(), what: expected };
        let general = tlvs
            .iter()
            .filter(|tlv| tlv.kind == EXTENSION)
            .filter_map(|tlv| tlv.value.strip_prefix(&GENERAL_EXTENSION));
        let mut reservation = Self::default();
        for outer in general.flat_map(tlv::walk) {
            let fields = match outer {
                Ok(outer) if outer.kind == SOURCE_VERIFICATION => tlv::parse(outer.value).ok(),
                Err(cut) if cut.kind == SOURCE_VERIFICATION => None,
                _ => continue,
            };
            for field in fields.ok_or_else(|| malformed("43.7, as it is cut short"))? {
                match field.kind {
                    GROUP => {
                        let name = field.value.strip_suffix(&[0]).unwrap_or(field.value);
                        reservation.group = Some(String::from_utf8_lossy(name).into());
                    }
                    PREFIX_RULE => reservation.prefixes.push(
                        prefix(field.value)
                            .ok_or_else(|| malformed("43.7.2, with an address and a length"))?,
                    ),
                    _ => {}
                }
            }
        }
        reservation.check().map(|()| reservation)
    }

    pub fn check(&self) -> Result<(), Error> {
        let invalid = |value: String, what| Err(Error::Value { kind: EXTENSION, value, what });
        if let Some(name) = self.group.as_ref().filter(|name| !Self::is_group_name(name)) {
            return invalid(
                format!("\"{}\"", name.escape_default()),
                "group name (43.7.1) of 1 to 16 ASCII characters",
            );
        }
        match self.prefixes.len() {
            ..=Self::MAX_PREFIXES => Ok(()),
            count => invalid(count.to_string(), "number of prefixes (43.7.2), which is at most 64"),
        }
    }

    pub fn is_group_name(name: &str) -> bool {
        (1..=16).contains(&name.len()) && name.bytes().all(|byte| byte.is_ascii_graphic() || byte == b' ')
    }

    pub fn is_empty(&self) -> bool {
        self.group.is_none() && self.prefixes.is_empty()
    }
}

fn prefix(rule: &[u8]) -> Option<IpNet> {
    let fields = tlv::parse(rule).ok()?;
    let [address, len] =
        [1, 2].map(|kind| fields.iter().find(|field| field.kind == kind).map(|field| field.value));
    let (address, &[len]) = (address?, len?) else { return None };
    let address = <[u8; 4]>::try_from(address)
        .map(IpAddr::from)
        .or_else(|_| <[u8; 16]>::try_from(address).map(IpAddr::from));
    Some(IpNet::new(address.ok()?, len).ok()?.trunc())
}
