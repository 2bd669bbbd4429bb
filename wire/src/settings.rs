//! The privacy and subscriber management settings among a modem's TLVs.

use std::net::{Ipv4Addr, Ipv6Addr};
use std::ops::RangeInclusive;

use ipnet::Ipv6Net;
use serde::{Deserialize, Serialize};

use crate::tlv::{self, Overrun, Tlv};
use crate::{GroupId, MacAddr};

const NETWORK_ACCESS: u8 = 3;
const CLASS_OF_SERVICE: u8 = 4;
const CLASS_PRIVACY: u8 = 7;
pub(crate) const CAPABILITIES: u8 = 5;
const TRANSMIT_CHANNELS: u8 = 24;
const CPE_MAC: u8 = 14;
const PRIVACY_TIMERS: u8 = 17;
const MAX_CPE_MAC: u8 = 18;
const PRIVACY_ENABLE: u8 = 29;
const CPE_CONTROL: u8 = 35;
const CPE_IPV4: u8 = 36;
const FILTER_GROUPS: u8 = 37;
const CPE_IPV6_PREFIXES: u8 = 61;
const MAX_CPE_IPV6: u8 = 63;
const CPE_IPV6: u8 = 67;

/// Two for each of the five classes of device.
const GROUPS: usize = 10;

/// The most addresses that one modem may hold.
pub const MAX_ADDRESSES: usize = 1024;

/// Why a modem's settings are refused.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Error {
    #[error(transparent)]
    Overrun(#[from] Overrun),
    #[error("TLV {kind} has {len} bytes, but must have {expected}")]
    Length { kind: u8, len: usize, expected: &'static str },
    #[error("TLV {kind} holds {value}, which is not a valid {what}")]
    Value { kind: u8, value: String, what: &'static str },
    #[error("TLV 17.{0} is out of range")]
    Timer(u8),
    #[error("more than {MAX_ADDRESSES} addresses are provisioned")]
    TooManyAddresses,
}

/// What a modem signals at registration. `None` and empty lists leave the choice to the CMTS's defaults.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Settings {
    pub network_access: bool,
    pub privacy: bool,
    /// Whether the file has a DOCSIS 1.0 class of service.
    pub docsis_1_0: bool,
    /// Whether its bursts start with DOCSIS 3.0 segment headers, as with multiple transmit channels.
    pub segment_headers: bool,
    pub timers: Timers,
    pub max_cpe_mac: Option<u8>,
    pub cpe_macs: Vec<MacAddr>,
    pub cpe_control: Option<CpeControl>,
    pub max_cpe_ipv6: Option<u16>,
    pub cpe_ipv4: Vec<Ipv4Addr>,
    pub cpe_ipv6: Vec<Ipv6Addr>,
    pub cpe_ipv6_prefixes: Vec<Ipv6Net>,
    /// Downstream then upstream, for subscriber, modem, PS, MTA and set-top box. A missing tail means the
    /// CMTS's defaults. TLV 37 cannot say that: it gives all ten, with the subscriber's for any it leaves out.
    pub filter_groups: Vec<GroupId>,
}

/// TLV 35.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct CpeControl {
    pub max_cpe_ip: u16,
    pub active: bool,
    pub learnable: bool,
}

/// The sub-TLVs of TLV 17. All are in seconds, except the retry count.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Timer {
    AuthWait,
    ReauthWait,
    AuthGrace,
    OperationalWait,
    RekeyWait,
    TekGrace,
    AuthRejectWait,
    MapWait,
    MapRetries,
}

/// Each timer's range and BPI+ default.
const TIMERS: [(RangeInclusive<u32>, u32); 9] = [
    (1..=30, 10),
    (1..=30, 10),
    (1..=6_047_999, 600),
    (1..=10, 10),
    (1..=10, 10),
    (1..=302_399, 3600),
    (1..=600, 60),
    (1..=10, 1),
    (0..=10, 4),
];

/// The timers that a modem's file sets, in the order of [`Timer`].
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Timers([Option<u32>; 9]);

impl Timers {
    /// The value in the file, if there is one.
    pub fn stated(&self, timer: Timer) -> Option<u32> {
        self.0[timer as usize]
    }

    /// The value in the file, or else the BPI+ default.
    pub fn value(&self, timer: Timer) -> u32 {
        self.stated(timer).unwrap_or(TIMERS[timer as usize].1)
    }

    #[must_use]
    pub fn with(mut self, timer: Timer, value: u32) -> Self {
        self.0[timer as usize] = Some(value);
        self
    }
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            network_access: true,
            privacy: true,
            docsis_1_0: false,
            segment_headers: false,
            timers: Timers::default(),
            max_cpe_mac: None,
            cpe_macs: Vec::new(),
            cpe_control: None,
            max_cpe_ipv6: None,
            cpe_ipv4: Vec::new(),
            cpe_ipv6: Vec::new(),
            cpe_ipv6_prefixes: Vec::new(),
            filter_groups: Vec::new(),
        }
    }
}

impl Settings {
    /// Reads the settings, ignoring TLVs that concern the rest of the CMTS.
    pub fn from_tlvs(tlvs: &[Tlv<'_>]) -> Result<Self, Error> {
        let mut settings = Self::default();
        let (mut privacy_enable, mut class_privacy) = (None, false);
        for tlv in tlvs {
            match tlv.kind {
                NETWORK_ACCESS => settings.network_access = flag(tlv)?,
                PRIVACY_ENABLE => privacy_enable = Some(flag(tlv)?),
                CLASS_OF_SERVICE => {
                    settings.docsis_1_0 = true;
                    let class = nested(tlv)?;
                    class_privacy |= class.iter().any(|sub| sub.kind == CLASS_PRIVACY && sub.value == [1]);
                }
                _ => settings.read(tlv)?,
            }
        }
        settings.privacy = privacy_enable.unwrap_or(class_privacy || !settings.docsis_1_0);
        settings.check()?;
        Ok(settings)
    }

    /// Checks the ranges that the field types do not enforce.
    pub fn check(&self) -> Result<(), Error> {
        let invalid =
            |kind, value: &dyn ToString, what| Err(Error::Value { kind, value: value.to_string(), what });
        for (index, (value, (range, _))) in self.timers.0.iter().zip(&TIMERS).enumerate() {
            if value.is_some_and(|value| !range.contains(&value)) {
                return Err(Error::Timer(index as u8 + 1));
            }
        }
        let limits =
            [(CPE_CONTROL, self.cpe_control.map(|c| c.max_cpe_ip)), (MAX_CPE_IPV6, self.max_cpe_ipv6)];
        if let Some((kind, Some(limit))) = limits.into_iter().find(|(_, limit)| *limit > Some(1023)) {
            return invalid(kind, &limit, "limit (0 to 1023)");
        }
        if let Some(mac) = self.cpe_macs.iter().find(|mac| !mac.is_station()) {
            return invalid(CPE_MAC, mac, "host address");
        }
        if let Some(ip) = self.cpe_ipv4.iter().find(|ip| !crate::packet::is_host_address((**ip).into())) {
            return invalid(CPE_IPV4, ip, "host address");
        }
        if let Some(ip) = self.cpe_ipv6.iter().find(|ip| !crate::packet::is_host_address((**ip).into())) {
            return invalid(CPE_IPV6, ip, "host address");
        }
        if let Some(net) = self
            .cpe_ipv6_prefixes
            .iter()
            .find(|net| net.prefix_len() == 0 || net.prefix_len() < 128 && net.addr().is_unicast_link_local())
        {
            return invalid(CPE_IPV6_PREFIXES, net, "prefix");
        }
        if self.filter_groups.len() > GROUPS {
            let len = 2 * self.filter_groups.len();
            return Err(Error::Length { kind: FILTER_GROUPS, len, expected: "at most 20" });
        }
        let addresses = self.cpe_ipv4.len() + self.cpe_ipv6.len() + self.cpe_ipv6_prefixes.len();
        if addresses > MAX_ADDRESSES || self.cpe_macs.len() > usize::from(u8::MAX) {
            return Err(Error::TooManyAddresses);
        }
        Ok(())
    }

    /// The settings as TLVs, without MICs.
    pub fn to_tlvs(&self) -> Vec<u8> {
        let mut out = Vec::new();
        tlv::put(&mut out, NETWORK_ACCESS, &[self.network_access.into()]);
        match self.docsis_1_0 {
            true => tlv::put(&mut out, CLASS_OF_SERVICE, &[1, 1, 1, CLASS_PRIVACY, 1, self.privacy.into()]),
            false => tlv::put(&mut out, PRIVACY_ENABLE, &[self.privacy.into()]),
        }
        let timers = (1..).zip(self.timers.0).filter_map(|(kind, value)| {
            let [a, b, c, d] = value?.to_be_bytes();
            Some([kind, 4, a, b, c, d])
        });
        put_list(&mut out, PRIVACY_TIMERS, timers);
        put_list(&mut out, CAPABILITIES, self.segment_headers.then_some([TRANSMIT_CHANNELS, 1, 4]));
        put_list(&mut out, MAX_CPE_MAC, self.max_cpe_mac.map(|limit| [limit]));
        self.cpe_macs.iter().for_each(|mac| tlv::put(&mut out, CPE_MAC, &mac.0));
        if let Some(CpeControl { max_cpe_ip, active, learnable }) = self.cpe_control {
            let [high, low] = max_cpe_ip.to_be_bytes();
            tlv::put(&mut out, CPE_CONTROL, &[high, low, u8::from(active) | u8::from(learnable) << 1]);
        }
        put_list(&mut out, CPE_IPV4, self.cpe_ipv4.iter().map(Ipv4Addr::octets));
        put_list(&mut out, FILTER_GROUPS, self.filter_groups.iter().map(|group| group.get().to_be_bytes()));
        let prefixes = self.cpe_ipv6_prefixes.iter().map(|net| {
            let mut entry = [net.prefix_len(); 17];
            entry[..16].copy_from_slice(&net.addr().octets());
            entry
        });
        put_list(&mut out, CPE_IPV6_PREFIXES, prefixes);
        put_list(&mut out, MAX_CPE_IPV6, self.max_cpe_ipv6.map(u16::to_be_bytes));
        put_list(&mut out, CPE_IPV6, self.cpe_ipv6.iter().map(Ipv6Addr::octets));
        out
    }

    fn read(&mut self, tlv: &Tlv<'_>) -> Result<(), Error> {
        let invalid = |value: u16, what| Error::Value { kind: tlv.kind, value: value.to_string(), what };
        match tlv.kind {
            CAPABILITIES => {
                let capabilities = nested(tlv)?;
                self.segment_headers |=
                    capabilities.iter().any(|sub| sub.kind == TRANSMIT_CHANNELS && sub.value != [0]);
            }
            CPE_MAC => self.cpe_macs.push(MacAddr(exact(tlv, "6")?)),
            PRIVACY_TIMERS => {
                for sub in nested(tlv)? {
                    if let Some(timer) = self.timers.0.get_mut(usize::from(sub.kind).wrapping_sub(1)) {
                        let value = sub.value.try_into().map_err(|_| Error::Timer(sub.kind))?;
                        *timer = Some(u32::from_be_bytes(value));
                    }
                }
            }
            MAX_CPE_MAC => self.max_cpe_mac = Some(u8::from_be_bytes(exact(tlv, "1")?)),
            CPE_CONTROL => {
                let [high, low, flags] = exact(tlv, "3")?;
                let max_cpe_ip = u16::from_be_bytes([high, low]) & 0x3ff;
                self.cpe_control =
                    Some(CpeControl { max_cpe_ip, active: flags & 1 != 0, learnable: flags & 2 != 0 });
            }
            CPE_IPV4 => self.cpe_ipv4.extend(list::<4>(tlv, "a multiple of 4")?.map(Ipv4Addr::from)),
            CPE_IPV6 => self.cpe_ipv6.extend(list::<16>(tlv, "a multiple of 16")?.map(Ipv6Addr::from)),
            FILTER_GROUPS => {
                // MULPI C.1.1.19.4.
                let (given @ [_, _, _, _, ..], []) =
                    tlv.value.get(..2 * GROUPS).unwrap_or(tlv.value).as_chunks()
                else {
                    return Err(wrong_length(tlv, "an even number from 8 to 20, or more"));
                };
                let ids = (0..GROUPS).map(|at| u16::from_be_bytes(*given.get(at).unwrap_or(&given[at % 2])));
                let groups = ids.map(|id| GroupId::new(id).ok_or_else(|| invalid(id, "group (0 to 1024)")));
                self.filter_groups = groups.collect::<Result<_, _>>()?;
            }
            CPE_IPV6_PREFIXES => {
                for [address @ .., len] in list::<17>(tlv, "a multiple of 17")? {
                    let net = Ipv6Net::new(address.into(), len);
                    self.cpe_ipv6_prefixes.push(net.map_err(|_| invalid(len.into(), "prefix length"))?);
                }
            }
            MAX_CPE_IPV6 => self.max_cpe_ipv6 = Some(u16::from_be_bytes(exact(tlv, "2")?) & 0x3ff),
            _ => {}
        }
        Ok(())
    }
}

fn wrong_length(tlv: &Tlv<'_>, expected: &'static str) -> Error {
    Error::Length { kind: tlv.kind, len: tlv.value.len(), expected }
}

pub(crate) fn nested<'a>(tlv: &Tlv<'a>) -> Result<Vec<Tlv<'a>>, Error> {
    tlv::parse(tlv.value).map_err(|_| wrong_length(tlv, "whole sub-TLVs"))
}

pub(crate) fn exact<const N: usize>(tlv: &Tlv<'_>, expected: &'static str) -> Result<[u8; N], Error> {
    tlv.value.try_into().map_err(|_| wrong_length(tlv, expected))
}

fn list<const N: usize>(
    tlv: &Tlv<'_>,
    expected: &'static str,
) -> Result<impl Iterator<Item = [u8; N]>, Error> {
    match tlv.value.as_chunks() {
        (items, []) => Ok(items.iter().copied()),
        _ => Err(wrong_length(tlv, expected)),
    }
}

fn flag(tlv: &Tlv<'_>) -> Result<bool, Error> {
    match exact(tlv, "1")? {
        [value @ (0 | 1)] => Ok(value == 1),
        [value] => Err(Error::Value { kind: tlv.kind, value: value.to_string(), what: "flag (0 or 1)" }),
    }
}

/// Writes `items` in as many TLVs as they need.
fn put_list<const N: usize>(out: &mut Vec<u8>, kind: u8, items: impl IntoIterator<Item = [u8; N]>) {
    let items: Vec<[u8; N]> = items.into_iter().collect();
    items.chunks(usize::from(u8::MAX) / N).for_each(|chunk| tlv::put(out, kind, chunk.as_flattened()));
}

#[cfg(test)]
mod tests {
    use super::*;

    fn read(bytes: &[u8]) -> Result<Settings, Error> {
        Settings::from_tlvs(&tlv::parse(bytes)?)
    }

    #[test]
    fn cpe_control_takes_ten_bits_and_two_flags() {
        let control = CpeControl { max_cpe_ip: 0x105, active: false, learnable: true };
        assert_eq!(read(&[35, 3, 0xfd, 0x05, 2]).unwrap().cpe_control, Some(control));
    }

    #[test]
    fn field_case_13_a_short_tlv_37_repeats_the_subscriber_groups_and_a_long_one_is_cut() {
        let groups = |len: u8| {
            let ids = (1..=10).chain([u16::MAX; 2]).flat_map(u16::to_be_bytes).take(len.into());
            let settings = read(&[37, len].into_iter().chain(ids).collect::<Vec<_>>())?;
            Ok::<Vec<_>, Error>(settings.filter_groups.iter().map(|group| group.get()).collect())
        };
        assert_eq!(groups(8).unwrap(), [1, 2, 3, 4, 1, 2, 1, 2, 1, 2]);
        assert_eq!(groups(10).unwrap(), [1, 2, 3, 4, 5, 2, 1, 2, 1, 2]);
        assert_eq!(groups(12).unwrap(), [1, 2, 3, 4, 5, 6, 1, 2, 1, 2]);
        assert_eq!(groups(16).unwrap(), [1, 2, 3, 4, 5, 6, 7, 8, 1, 2]);
        for len in 20..=24 {
            assert_eq!(groups(len).unwrap(), [1, 2, 3, 4, 5, 6, 7, 8, 9, 10]);
        }
        for len in [0, 4, 6, 7, 9, 19] {
            assert_eq!(
                groups(len).unwrap_err().to_string(),
                format!("TLV 37 has {len} bytes, but must have an even number from 8 to 20, or more")
            );
        }
    }

    #[test]
    fn each_fault_has_the_standards_response_code() {
        let too_many = [14, 6, 2, 0, 0, 0, 0, 1].repeat(256);
        let cases: [(&[u8], u8); 5] = [
            (&[3, 2, 1], 204),
            (&[3, 2, 1, 1], 204),
            (&[3, 1, 2], 2),
            (&[17, 6, 1, 4, 0, 0, 0, 0], 2),
            (&too_many, 4),
        ];
        for (bytes, code) in cases {
            assert_eq!(read(bytes).unwrap_err().response_code(), code, "{bytes:?}");
        }
    }

    #[test]
    fn bad_values_are_refused_with_their_reason() {
        let cases: [(&[u8], &str); 6] = [
            (&[5, 3, 24, 2, 1], "TLV 5 has 3 bytes, but must have whole sub-TLVs"),
            (&[37, 8, 4, 1, 0, 0, 0, 0, 0, 0], "TLV 37 holds 1025, which is not a valid group (0 to 1024)"),
            (&[36, 4, 224, 0, 0, 1], "TLV 36 holds 224.0.0.1, which is not a valid host address"),
            (&[36, 3, 10, 0, 0], "TLV 36 has 3 bytes, but must have a multiple of 4"),
            (&[17, 6, 1, 4, 0, 0, 0, 31], "TLV 17.1 is out of range"),
            (&[29, 1, 2], "TLV 29 holds 2, which is not a valid flag (0 or 1)"),
        ];
        for (bytes, message) in cases {
            assert_eq!(read(bytes).unwrap_err().to_string(), message);
        }
    }

    #[test]
    fn long_lists_survive_a_round_trip() {
        let settings = Settings {
            timers: Timers::default().with(Timer::TekGrace, 7),
            max_cpe_mac: Some(3),
            cpe_macs: vec![MacAddr([2, 0, 0, 0, 0, 9])],
            cpe_control: Some(CpeControl { max_cpe_ip: 700, active: true, learnable: false }),
            max_cpe_ipv6: Some(20),
            cpe_ipv4: (1..200).map(|last| Ipv4Addr::new(10, 0, 0, last)).collect(),
            cpe_ipv6: (1..40).map(|last| Ipv6Addr::new(0x2001, 0xdb8, 0, 0, 0, 0, 0, last)).collect(),
            cpe_ipv6_prefixes: vec!["2001:db8:1::/48".parse().unwrap()],
            filter_groups: (1..=10).filter_map(GroupId::new).collect(),
            ..Settings::default()
        };
        assert_eq!(read(&settings.to_tlvs()), Ok(settings));
    }
}
