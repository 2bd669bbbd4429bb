//! Lines about privacy, shared secrets and source verification.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::RangeInclusive;

use ipnet::IpNet;
use sheath_control::config::{AUTH_LIFETIMES, TEK_LIFETIMES};
use sheath_wire::MacAddr;
use sheath_wire::reservation::Reservation;
use toml::{Table, Value};

use super::Remarks;
use super::lines::{Line, Security};

const MAX_SECRETS: usize = 16;

/// A table of Sheath's configuration, and a key in it.
type Key = (&'static str, &'static str);

#[derive(Default)]
pub(super) struct Settings {
    /// Each value, with the interface that set it and the line.
    values: BTreeMap<Key, (Value, Option<String>, usize)>,
    lists: BTreeMap<&'static str, BTreeSet<String>>,
    /// By the vendor's index, with 0 for the primary, and then by interface.
    secrets: BTreeMap<(u8, Option<String>), String>,
    groups: BTreeMap<String, Vec<String>>,
}

impl Settings {
    pub(super) fn take(&mut self, line: &Line<'_>, statement: &Security, remarks: &mut Remarks) {
        let Security { words, negated, interface } = statement;
        let lower: Vec<String> = words.iter().map(|word| word.to_lowercase()).collect();
        let (lower, is_on): (Vec<&str>, _) = (lower.iter().map(String::as_str).collect(), !negated);
        let mut set = |key: Key, value: Result<Value, String>| self.set(key, value?, interface, line.number);
        let privacy = |key| ("privacy", key);
        let outcome = match lower[..] {
            ["privacy", "mandatory"] | ["privacy", "mandatory", "bpi-plus"] => {
                set(privacy("mandatory"), Ok(is_on.into()))
            }
            ["privacy", "bpi-plus-enforce"] => set(privacy("allow_bpi_1_0"), Ok((!is_on).into())),
            ["privacy", "kek", "life-time", seconds] if is_on => {
                set(privacy("auth_lifetime"), lifetime(seconds, AUTH_LIFETIMES))
            }
            ["privacy", "tek", "life-time", seconds] if is_on => {
                set(privacy("tek_lifetime"), lifetime(seconds, TEK_LIFETIMES))
            }
            ["privacy", "accept-self-signed-certificate"] => {
                set(privacy("trust_self_signed"), Ok(is_on.into()))
            }
            ["privacy", "default-cert-trust", trust @ ("trusted" | "untrusted")] if is_on => {
                set(privacy("trust_self_signed"), Ok((trust == "trusted").into()))
            }
            ["privacy", "chk-validity-period"] => set(privacy("check_dates"), Ok(is_on.into())),
            ["privacy", "skip-validity-period"] => set(privacy("check_dates"), Ok((!is_on).into())),
            ["privacy", "eae-policy", policy] if is_on => set(privacy("eae"), eae(policy)),
            ["privacy", "encrypt-alg-priority", order] if is_on => set(privacy("suites"), suites(order)),
            ["privacy", "hotlist", "cm", address] => self.list("hot_list", mac(address), is_on),
            ["privacy", "eae-exclude", address] => self.list("eae_exclude", mac(address), is_on),
            ["privacy", "eae-exclude", address, mask] => self.list(
                "eae_exclude",
                mac(address).and_then(|address| Ok(format!("{address}/{}", mac(mask)?))),
                is_on,
            ),
            ["shared-secret", ..] => self.secret(Some(0), &words[1..], statement, line, remarks),
            ["shared-secondary-secret", "index", index, ..] => self.secret(
                index.parse().ok().filter(|&index| index > 0),
                &words[3..],
                statement,
                line,
                remarks,
            ),
            ["source-verify", "group", _, "prefix", prefix] if is_on => self.add_prefix(&words[2], prefix),
            ["source-verify", "group", _] if *negated => Ok(_ = self.groups.remove(&words[2])),
            // Sheath always uses the prefixes in modems' files.
            ["source-verify", "group", _] | ["source-verify", "enable-sav-static"] if is_on => Ok(()),
            ["source-verify", ref how @ ..] | ["ipv6", "source-verify", ref how @ ..]
                if matches!(how, [] | ["dhcp"] | ["dhcp", "authoritative"]) =>
            {
                is_on.then(|| remarks.note(line.number, verification_note(how.is_empty())));
                set(("submgt", "verify_source"), Ok(is_on.into()))
            }
            _ => Err("Sheath has no equivalent that the import knows".into()),
        };
        outcome.unwrap_or_else(|why| remarks.left_out(line, &why));
    }

    /// The `[registration]` and `[privacy]` tables, and then the keys for `[submgt]`.
    pub(super) fn to_toml(&self, remarks: &mut Remarks) -> (String, String) {
        let mut tables = BTreeMap::<&str, Table>::new();
        let mut put =
            |(table, key): Key, value: Value| _ = tables.entry(table).or_default().insert(key.into(), value);
        for (&key, (value, interface, line)) in &self.values {
            put(key, value.clone());
            interface.is_some().then(|| {
                remarks.note(
                    *line,
                    format!("{} is set for one interface there, and for every domain here", key.1),
                )
            });
        }
        let lists = self.lists.iter().filter(|(_, list)| !list.is_empty());
        lists.for_each(|(key, list)| put(("privacy", key), Vec::from_iter(list.iter().cloned()).into()));
        match &self.distinct_secrets()[..] {
            [] => {}
            [only] => put(("registration", "shared_secret"), (*only).into()),
            several => put(("registration", "shared_secret"), several.to_vec().into()),
        }
        if !self.groups.is_empty() {
            put(("submgt", "source_groups"), self.groups.clone().into());
        }
        let mut keys = |name| {
            tables
                .remove(name)
                .into_iter()
                .flatten()
                .map(|(key, value)| format!("{key} = {value}\n"))
                .collect::<String>()
        };
        let whole = ["registration", "privacy"].map(|name| (name, keys(name)));
        let whole = whole
            .iter()
            .filter(|(_, keys)| !keys.is_empty())
            .map(|(name, keys)| format!("[{name}]\n{keys}\n"));
        (whole.collect(), keys("submgt"))
    }

    fn set(&mut self, key: Key, value: Value, interface: &Option<String>, line: usize) -> Result<(), String> {
        match self.values.get(&key) {
            Some((old, by, line)) if *old != value && by != interface => {
                Err(format!("line {line} sets {} to {old}, and Sheath has one value for every domain", key.1))
            }
            Some((old, ..)) if *old == value => Ok(()),
            _ => Ok(_ = self.values.insert(key, (value, interface.clone(), line))),
        }
    }

    fn list(
        &mut self,
        key: &'static str,
        entry: Result<String, String>,
        is_listed: bool,
    ) -> Result<(), String> {
        let (entry, list) = (entry?, self.lists.entry(key).or_default());
        _ = if is_listed { list.insert(entry) } else { list.remove(&entry) };
        Ok(())
    }

    fn secret(
        &mut self,
        index: Option<u8>,
        words: &[String],
        statement: &Security,
        line: &Line<'_>,
        remarks: &mut Remarks,
    ) -> Result<(), String> {
        let place = (index.ok_or("the index must be from 1 to 255")?, statement.interface.clone());
        let secret = match words {
            _ if statement.negated => return Ok(_ = self.secrets.remove(&place)),
            [kind, hidden] if kind == "7" => reveal(hidden).ok_or("it is not in Cisco's type 7 form")?,
            [kind, secret] if kind == "0" => secret.clone(),
            [secret] => {
                secret.strip_prefix('"').and_then(|quoted| quoted.strip_suffix('"')).unwrap_or(secret).into()
            }
            _ => return Err(
                "the secret is encrypted, or has spaces; write it into registration.shared_secret yourself"
                    .into(),
            ),
        };
        let known = self.distinct_secrets();
        if secret.is_empty() || known.len() >= MAX_SECRETS && !known.contains(&secret.as_str()) {
            return Err("Sheath takes up to 16 secrets, none of them empty".into());
        }
        if self.secrets.iter().any(|(other, old)| other.0 == place.0 && other.1 != place.1 && *old != secret)
        {
            remarks.note(
                line.number,
                "interfaces have different secrets there; here every domain accepts each of them",
            );
        }
        self.secrets.insert(place, secret);
        Ok(())
    }

    fn distinct_secrets(&self) -> Vec<&str> {
        let mut seen = BTreeSet::new();
        self.secrets.values().map(String::as_str).filter(|secret| seen.insert(*secret)).collect()
    }

    fn add_prefix(&mut self, group: &str, prefix: &str) -> Result<(), String> {
        let prefix = prefix.parse::<IpNet>().map_err(|_| "it is not an address with a length")?;
        if !Reservation::is_group_name(group)
            || self.groups.get(group).is_some_and(|all| all.len() >= Reservation::MAX_PREFIXES)
        {
            return Err("a group has a name of up to 16 ASCII characters, and up to 64 prefixes".into());
        }
        self.groups.entry(group.into()).or_default().push(prefix.trunc().to_string());
        Ok(())
    }
}

fn verification_note(is_bare: bool) -> &'static str {
    match is_bare {
        true => {
            "verify_source is stricter: it refuses a static address that no modem's file provisions. It covers IPv4 and IPv6"
        }
        false => {
            "verify_source covers IPv4 and IPv6. Add [submgt.lease_query] with the DHCP servers, as no line here names them for it"
        }
    }
}

fn lifetime(text: &str, range: RangeInclusive<u32>) -> Result<Value, String> {
    let seconds = text.parse().ok().filter(|seconds| range.contains(seconds));
    seconds
        .map(Value::from)
        .ok_or_else(|| format!("the lifetime must be from {} to {} seconds", range.start(), range.end()))
}

fn mac(text: &str) -> Result<String, String> {
    text.parse::<MacAddr>().map(|mac| mac.to_string()).map_err(|_| "it has no valid MAC address".into())
}

fn eae(policy: &str) -> Result<Value, String> {
    match policy.strip_suffix("-enforcement") {
        Some(name @ ("ranging" | "capability" | "total")) => Ok(name.into()),
        _ => Err("Sheath's policies are off, ranging, capability and total".into()),
    }
}

fn suites(order: &str) -> Result<Value, String> {
    let names: Vec<&str> = order.split('-').collect();
    let is_known = |(place, name): (usize, &&str)| {
        ["aes256", "aes128", "des56", "des40"].contains(name) && !names[..place].contains(name)
    };
    names
        .iter()
        .enumerate()
        .all(is_known)
        .then(|| names.clone().into())
        .ok_or_else(|| "Sheath has no such cipher".into())
}

/// Undoes Cisco's type 7: two decimal digits of offset into a fixed key, and then hexadecimal bytes XORed with it.
fn reveal(hidden: &str) -> Option<String> {
    const KEY: &[u8] = b"dsfd;kfoA,.iyewrkldJKDHSUBsgvca69834ncxv9873254k;fg87";
    let (offset, digits) = hidden.split_at_checked(2)?;
    let key = KEY.iter().cycle().skip(offset.parse().ok()?);
    let bytes = (0..digits.len())
        .step_by(2)
        .zip(key)
        .map(|(at, key)| Some(u8::from_str_radix(digits.get(at..at + 2)?, 16).ok()? ^ key));
    String::from_utf8(bytes.collect::<Option<_>>()?).ok().filter(|secret| !secret.contains(char::is_control))
}
