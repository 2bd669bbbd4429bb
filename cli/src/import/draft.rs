//! One vendor rule, gathered from its lines. If any part cannot be carried over, none of it is.

use std::collections::BTreeMap;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use ipnet::{IpNet, Ipv6Net};
use sheath_dataplane::classifier::{Action, MaskedByte, Rule};
use sheath_dataplane::tables::MaskedAddress;
use sheath_wire::packet::{TCP, UDP};

use super::Remarks;
use super::lines::{KEYWORDS, Line};

const ANY_PROTOCOL: u32 = 256;
const TCP_OR_UDP: u32 = 257;
const ANY_PORT: u32 = 65_536;

#[derive(Default)]
pub(super) struct Draft<'a> {
    lines: Vec<Line<'a>>,
    fields: BTreeMap<&'static str, Vec<String>>,
    fault: Option<String>,
}

impl<'a> Draft<'a> {
    pub(super) fn take(&mut self, line: Line<'a>, mut words: &[String], negated: bool) {
        self.lines.push(line);
        while let Some((word, rest)) = words.split_first() {
            let name = if word == "action" { "match-action" } else { word };
            let Some(&(keyword, count)) = KEYWORDS.iter().find(|(keyword, _)| *keyword == name) else {
                self.fault
                    .get_or_insert(format!("Sheath has no equivalent of `{word}` on line {}", line.number));
                return;
            };
            let values;
            (values, words) = rest.split_at(count.min(rest.len()));
            if negated {
                self.fields.remove(keyword);
            } else if values.len() == count {
                self.fields.insert(keyword, values.to_vec());
            } else {
                self.fault.get_or_insert(format!("`{word}` on line {} lacks a value", line.number));
            }
        }
    }

    pub(super) fn first_line(&self) -> usize {
        self.lines.first().map_or(0, |line| line.number)
    }

    pub(super) fn leave_out(&self, why: &str, remarks: &mut Remarks) {
        self.lines.iter().for_each(|line| remarks.left_out(line, why));
    }

    /// The rules that mean the same: one, two for "TCP or UDP", or none.
    pub(super) fn finish(&self, name: &str, remarks: &mut Remarks) -> Vec<Rule> {
        let mut notes = Vec::new();
        match self.fault.clone().map_or_else(|| self.rules(&mut notes), Err) {
            Ok(rules) => {
                notes.iter().for_each(|note| remarks.note(self.first_line(), format!("{name} {note}")));
                rules
            }
            Err(why) => {
                self.leave_out(&format!("{name} is left out, because {why}"), remarks);
                Vec::new()
            }
        }
    }

    fn rules(&self, notes: &mut Vec<String>) -> Result<Vec<Rule>, String> {
        if !self.choice("status", &[("active", true), ("inactive", false)])?.unwrap_or(true) {
            notes.push("is inactive, and so is not in the output".into());
            return Ok(Vec::new());
        }
        let action = self.choice("match-action", &[("accept", Action::Accept), ("drop", Action::Drop)])?;
        let [source, destination] = self.addresses(notes)?;
        let port = |keyword| {
            self.number(keyword, ANY_PORT).map(|port| port.and_then(|port| u16::try_from(port).ok()))
        };
        let protocol = self.number("ip-proto", TCP_OR_UDP)?.unwrap_or(ANY_PROTOCOL);
        let rule = Rule {
            source,
            destination,
            protocol: u8::try_from(protocol).ok(),
            tos: self.masked("ip-tos")?,
            source_port: port("src-port")?,
            destination_port: port("dest-port")?,
            tcp_flags: self.masked("tcp-flags")?,
            action: action.unwrap_or_default(),
        };
        rule.check().map_err(|cause| cause.to_string())?;
        let tests_transport =
            rule.source_port.or(rule.destination_port).is_some() || rule.tcp_flags.mask != 0;
        let remarkable = [
            (action.is_none(), "has no match-action, so it accepts, as in the MIB"),
            (
                rule.tcp_flags.mask != 0,
                "has TCP flags, which were read as in the TCP header, with FIN as 0x01; check them",
            ),
            (
                protocol == ANY_PROTOCOL && tests_transport,
                "tests a port or flag of any protocol, so it matches only packets that have that field",
            ),
            (self.fields.contains_key("log"), "logs its matches; Sheath only counts them"),
        ];
        notes.extend(remarkable.into_iter().filter(|(applies, _)| *applies).map(|(_, note)| note.to_owned()));
        Ok(match protocol {
            TCP_OR_UDP if !tests_transport => {
                [TCP, UDP].map(|protocol| Rule { protocol: Some(protocol), ..rule }).into()
            }
            _ => vec![rule],
        })
    }

    /// The source and destination tests. An IP version alone becomes a source that matches its whole family.
    fn addresses(&self, notes: &mut Vec<String>) -> Result<[Option<MaskedAddress>; 2], String> {
        let any = |address: IpAddr| IpNet::new(address, 0).ok().map(MaskedAddress::from);
        let families = [
            ("ipv4", any(Ipv4Addr::UNSPECIFIED.into())),
            ("ipv6", any(Ipv6Addr::UNSPECIFIED.into())),
            ("unknown", None),
        ];
        let family = self.choice("ip-version", &families)?.flatten();
        let mut tests = [None, None];
        for (test, end) in tests.iter_mut().zip(["src", "dest"]) {
            // Saved configurations spell out the wildcards of the family that a rule does not use.
            let is_wildcard =
                |test: &MaskedAddress| test.address().is_unspecified() && test.mask().is_unspecified();
            let is_foreign = |test: &MaskedAddress| {
                family.is_some_and(|family| family.address().is_ipv4() != test.address().is_ipv4())
            };
            let stated = [self.ipv4(end, notes)?, self.ipv6(end)?].into_iter().flatten();
            *test = match stated.filter(|test| !(is_wildcard(test) && is_foreign(test))).collect::<Vec<_>>()[..]
            {
                [] => None,
                [only] if !is_foreign(&only) => Some(only),
                _ => return Err("it mixes IPv4 and IPv6".into()),
            };
        }
        if tests == [None, None] {
            tests[0] = family;
            notes.extend(
                family.is_none().then(|| "names no IP version, so it applies to IPv4 and IPv6".into()),
            );
        }
        Ok(tests)
    }

    fn ipv4(&self, end: &str, notes: &mut Vec<String>) -> Result<Option<MaskedAddress>, String> {
        let (address, mask) =
            (self.value::<Ipv4Addr>(&format!("{end}-ip"))?, self.value::<Ipv4Addr>(&format!("{end}-mask"))?);
        if address.is_some_and(|address| !address.is_unspecified()) && mask.is_none() {
            notes.push(format!("has {end}-ip without {end}-mask, so it matches every IPv4 address, as on a Cisco and in the MIB"));
        }
        let [or_zero, mask_or_zero] =
            [address, mask].map(|part| IpAddr::V4(part.unwrap_or(Ipv4Addr::UNSPECIFIED)));
        address
            .or(mask)
            .map(|_| MaskedAddress::new(or_zero, mask_or_zero).map_err(|cause| cause.to_string()))
            .transpose()
    }

    fn ipv6(&self, end: &str) -> Result<Option<MaskedAddress>, String> {
        match (
            self.value::<Ipv6Addr>(&format!("v6-{end}-address"))?,
            self.number(&format!("v6-{end}-pfxlen"), 128)?,
        ) {
            (None, None) => Ok(None),
            (Some(_), None) => {
                Err(format!("v6-{end}-address has no v6-{end}-pfxlen, and the vendor's default is not known"))
            }
            (address, Some(len)) => Ok(Ipv6Net::new(address.unwrap_or(Ipv6Addr::UNSPECIFIED), len as u8)
                .ok()
                .map(|net| IpNet::V6(net).into())),
        }
    }

    /// A mask and then a value. Arris reads bare digits as hexadecimal and Cisco may not, so those are refused.
    fn masked(&self, keyword: &str) -> Result<MaskedByte, String> {
        let byte = |text: &String| match text.strip_prefix("0x") {
            None if text.len() > 1 && text.parse::<u32>().is_ok_and(|decimal| decimal > 9) => {
                Err(format!("{keyword} {text} could be decimal or hexadecimal; write it with 0x"))
            }
            digits => u8::from_str_radix(digits.unwrap_or(text), 16)
                .map_err(|_| format!("{text} is not a valid {keyword}")),
        };
        self.fields.get(keyword).map_or(Ok(MaskedByte::default()), |pair| {
            Ok(MaskedByte { mask: byte(&pair[0])?, value: byte(&pair[1])? })
        })
    }

    fn number(&self, keyword: &str, most: u32) -> Result<Option<u32>, String> {
        let number = self.value(keyword)?;
        if number > Some(most) { Err(format!("{keyword} is over {most}")) } else { Ok(number) }
    }

    fn choice<T: Copy>(&self, keyword: &str, choices: &[(&str, T)]) -> Result<Option<T>, String> {
        let find = |text: String| {
            choices
                .iter()
                .find(|choice| choice.0 == text)
                .map(|choice| choice.1)
                .ok_or(format!("{text} is not a valid {keyword}"))
        };
        self.value(keyword)?.map(find).transpose()
    }

    fn value<T: std::str::FromStr>(&self, keyword: &str) -> Result<Option<T>, String> {
        let text = self.fields.get(keyword).and_then(|values| values.first());
        text.map(|text| text.parse().map_err(|_| format!("{text} is not a valid {keyword}"))).transpose()
    }
}
