//! `cable submgmt default` lines.

use std::collections::BTreeMap;

use sheath_daemon::config::BINDINGS;
use sheath_wire::GroupId;

use super::Remarks;
use super::lines::Line;

#[derive(Default)]
pub(super) struct Defaults {
    /// Keys of `[submgt]`, with their values as TOML.
    values: BTreeMap<&'static str, String>,
    /// Keys of `default_groups`, each with its group and the class that set it.
    groups: BTreeMap<String, (GroupId, String)>,
}

impl Defaults {
    pub(super) fn take(&mut self, line: &Line<'_>, words: &[String], negated: bool, remarks: &mut Remarks) {
        let words: Vec<&str> = words.iter().map(String::as_str).collect();
        let outcome = match words[..] {
            ["active"] => self.set("active", Ok(!negated)),
            ["learnable"] => self.set("learnable", Ok(!negated)),
            ["max-cpe" | "v6-max-cpe" | "max-ipv6-cpe", ..] if negated => {
                Err("the vendors differ on what limit this restores".into())
            }
            ["max-cpe", limit] => self.set("max_cpe_ip", number(limit)),
            ["v6-max-cpe" | "max-ipv6-cpe", limit] => self.set("max_cpe_ipv6", number(limit)),
            ["filter-group", class, direction] | ["filter-group", class, direction, _] if negated => {
                self.bind(class, direction, "0")
            }
            ["filter-group", class, direction, group] => self.bind(class, direction, group),
            _ => Err("Sheath has no such default".into()),
        };
        match (outcome, &words[..]) {
            (Err(why), _) => remarks.left_out(line, &why),
            (Ok(()), ["filter-group", "host", ..]) => {
                remarks.note(line.number, "`host` became the subscriber group; hosts of type ps, mta and stb use only their own groups");
            }
            _ => {}
        }
    }

    /// The `[submgt]` table. Remarks on what is absent are put at `line`.
    pub(super) fn to_toml(&self, line: usize, remarks: &mut Remarks) -> String {
        if !self.values.contains_key("active") {
            remarks.note(line, "there is no `cable submgmt default active`. Sheath's default is off, as Cisco's is, and nothing is then filtered; Arris's is on");
        }
        if self.values.contains_key("max_cpe_ip") && !self.values.contains_key("max_cpe_ipv6") {
            remarks.note(line, "there is no IPv6 limit, so IPv6 addresses count against max_cpe_ip; set max_cpe_ipv6 to count them apart");
        }
        let mut table: String = self.values.iter().map(|(key, value)| format!("{key} = {value}\n")).collect();
        let groups: Vec<String> =
            BINDINGS.iter().filter_map(|&key| Some(format!("{key} = {}", self.groups.get(key)?.0))).collect();
        if !groups.is_empty() {
            table += &format!("default_groups = {{ {} }}\n", groups.join(", "));
        }
        format!("[submgt]\n{table}")
    }

    fn set(&mut self, key: &'static str, value: Result<impl ToString, String>) -> Result<(), String> {
        self.values.insert(key, value?.to_string());
        Ok(())
    }

    fn bind(&mut self, class: &str, direction: &str, group: &str) -> Result<(), String> {
        let key = format!("{}_{direction}", if matches!(class, "host" | "cpe") { "sub" } else { class });
        let group = group.parse().ok().and_then(GroupId::new).ok_or("the group must be from 0 to 1024")?;
        match self
            .groups
            .get(&key)
            .filter(|(other, by)| by != class && ![group, GroupId::NONE].contains(other))
        {
            _ if !BINDINGS.contains(&key.as_str()) => {
                return Err("Sheath has no such class or direction".into());
            }
            Some(_) if group == GroupId::NONE => {}
            Some((other, by)) => {
                return Err(format!("`{by}` already binds group {other}, and Sheath has one group for both"));
            }
            None => drop(self.groups.insert(key, (group, class.to_owned()))),
        }
        Ok(())
    }
}

fn number(text: &str) -> Result<u16, String> {
    text.parse().ok().filter(|&limit| limit <= 1024).ok_or_else(|| "the limit must be from 0 to 1024".into())
}
