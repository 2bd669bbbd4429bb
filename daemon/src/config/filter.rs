//! A filter rule as it is written in the configuration file and on the control socket.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use ipnet::IpNet;
use serde::{Deserialize, Serialize};
use sheath_dataplane::classifier::{Action, MaskedByte, Rule, RuleError, RuleIndex};
use sheath_dataplane::tables::MaskedAddress;
use sheath_wire::GroupId;

/// The MIB's wildcards, which are accepted in place of leaving the key out.
const ANY_PROTOCOL: i64 = 256;
const ANY_PORT: i64 = 65_536;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Filter {
    pub group: GroupId,
    pub index: RuleIndex,
    /// An address, or a prefix such as `10.0.0.0/8`.
    src_addr: Option<String>,
    src_mask: Option<IpAddr>,
    dst_addr: Option<String>,
    dst_mask: Option<IpAddr>,
    protocol: Option<i64>,
    tos: Option<u8>,
    tos_mask: Option<u8>,
    src_port: Option<i64>,
    dst_port: Option<i64>,
    tcp_flags: Option<Vec<TcpFlag>>,
    tcp_flags_mask: Option<Vec<TcpFlag>>,
    #[serde(default)]
    action: Action,
}

/// In the order of their bits in the TCP header, from the lowest.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
enum TcpFlag {
    Fin,
    Syn,
    Rst,
    Psh,
    Ack,
    Urg,
}

/// A key of the rule, and what is wrong or doubtful about it.
pub type Remark = (&'static str, String);

impl Filter {
    pub fn from_rule(group: GroupId, index: RuleIndex, rule: &Rule) -> Self {
        let written = |test: Option<MaskedAddress>| match test
            .map(|test| (test, IpNet::with_netmask(test.address(), test.mask())))
        {
            None => (None, None),
            Some((_, Ok(prefix))) => (Some(prefix.to_string()), None),
            Some((test, Err(_))) => (Some(test.address().to_string()), Some(test.mask())),
        };
        let ((src_addr, src_mask), (dst_addr, dst_mask)) = (written(rule.source), written(rule.destination));
        let flags = |bits: u8| {
            use TcpFlag::*;
            let set = [Fin, Syn, Rst, Psh, Ack, Urg].into_iter().filter(|&flag| bits >> flag as u8 & 1 == 1);
            (rule.tcp_flags.mask != 0).then(|| set.collect())
        };
        Self {
            group,
            index,
            src_addr,
            src_mask,
            dst_addr,
            dst_mask,
            protocol: rule.protocol.map(i64::from),
            tos: (rule.tos.mask != 0).then_some(rule.tos.value),
            tos_mask: (rule.tos.mask != 0).then_some(rule.tos.mask),
            src_port: rule.source_port.map(i64::from),
            dst_port: rule.destination_port.map(i64::from),
            tcp_flags: flags(rule.tcp_flags.value),
            tcp_flags_mask: flags(rule.tcp_flags.mask),
            action: rule.action,
        }
    }

    /// The checked rule. What is valid but probably not meant goes in `doubts`.
    pub fn to_rule(&self, doubts: &mut Vec<Remark>) -> Result<Rule, Remark> {
        if self.group == GroupId::NONE {
            return Err(("group", sheath_control::Error::GroupZero.to_string()));
        }
        if self.tos.is_some() && self.tos_mask.is_none() {
            doubts.push(("tos", "without tos_mask it matches every TOS; add tos_mask = 0xff".into()));
        }
        let bits = |flags: &Vec<TcpFlag>| flags.iter().fold(0, |bits, &flag| bits | 1 << flag as u8);
        let flags = self.tcp_flags.as_ref().map_or(0, bits);
        let rule = Rule {
            source: address(["src_addr", "src_mask"], self.src_addr.as_deref(), self.src_mask, doubts)?,
            destination: address(["dst_addr", "dst_mask"], self.dst_addr.as_deref(), self.dst_mask, doubts)?,
            protocol: number("protocol", self.protocol, ANY_PROTOCOL)?,
            tos: MaskedByte { value: self.tos.unwrap_or(0), mask: self.tos_mask.unwrap_or(0) },
            source_port: number("src_port", self.src_port, ANY_PORT)?,
            destination_port: number("dst_port", self.dst_port, ANY_PORT)?,
            tcp_flags: MaskedByte { value: flags, mask: self.tcp_flags_mask.as_ref().map_or(flags, bits) },
            action: self.action,
        };
        rule.check().map(|()| rule).map_err(|cause| {
            let key = match cause {
                RuleError::Families => "dst_addr",
                RuleError::Flags | RuleError::FlagsOnUdp => "tcp_flags",
                RuleError::NoPorts(_) => "protocol",
                RuleError::Index(_) => "index",
            };
            (key, cause.to_string())
        })
    }
}

fn number<T: TryFrom<i64>>(
    key: &'static str,
    value: Option<i64>,
    wildcard: i64,
) -> Result<Option<T>, Remark> {
    let checked =
        |value| T::try_from(value).map_err(|_| (key, format!("{value} is outside 0 to {}", wildcard - 1)));
    value.filter(|&value| value != wildcard).map(checked).transpose()
}

fn address(
    [key, mask_key]: [&'static str; 2],
    text: Option<&str>,
    mask: Option<IpAddr>,
    doubts: &mut Vec<Remark>,
) -> Result<Option<MaskedAddress>, Remark> {
    let Some(text) = text else {
        return mask.map_or(Ok(None), |_| Err((mask_key, format!("it needs {key} beside it"))));
    };
    let (address, mask) = match (text.parse::<IpNet>(), text.parse::<IpAddr>(), mask) {
        (Ok(prefix), _, None) => return Ok(Some(prefix.into())),
        (Ok(_), _, Some(_)) => return Err((mask_key, format!("{key} already has a prefix length"))),
        (_, Ok(address), Some(mask)) => (address, mask),
        (_, Ok(address), None) => {
            let host = IpNet::from(address);
            doubts.push((
                key,
                format!(
                    "an address without a mask matches every address; write \"{host}\" to match only that one"
                ),
            ));
            (address, zeros_like(address))
        }
        _ => return Err((key, format!("{text:?} is not an IP address or prefix"))),
    };
    MaskedAddress::new(address, mask).map(Some).map_err(|cause| (mask_key, cause.to_string()))
}

/// The all-zero address of the same family.
pub fn zeros_like(address: IpAddr) -> IpAddr {
    if address.is_ipv4() { Ipv4Addr::UNSPECIFIED.into() } else { Ipv6Addr::UNSPECIFIED.into() }
}
