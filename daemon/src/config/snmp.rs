//! The `[snmp]` table.

use std::collections::{BTreeMap, HashSet};
use std::net::SocketAddr;

use ipnet::IpNet;
use serde::Deserialize;
use sheath_snmp::{Access, Auth, Community, Config, Credential, Oid, Privacy, Target, User, View};

use super::secret::Secret;
use super::source::Source;
use crate::failure::Failure;

/// The shortest password that USM takes.
const MIN_PASSWORD: usize = 8;

/// An agent's addresses and who may use it.
#[derive(Clone)]
pub struct Snmp {
    pub listen: Vec<SocketAddr>,
    pub config: Config,
}

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(super) struct Table {
    listen: Option<Vec<SocketAddr>>,
    contact: String,
    name: String,
    location: String,
    object_id: Option<String>,
    view: BTreeMap<String, ViewTable>,
    community: Vec<CommunityTable>,
    user: Vec<UserTable>,
    target: Vec<TargetTable>,
}

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
struct ViewTable {
    include: Vec<String>,
    exclude: Vec<String>,
}

#[derive(Clone, Copy, Default, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "kebab-case")]
enum Level {
    #[default]
    ReadOnly,
    ReadWrite,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct CommunityTable {
    name: Secret,
    #[serde(default)]
    access: Level,
    view: Option<String>,
    #[serde(default)]
    sources: Vec<IpNet>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct UserTable {
    name: String,
    #[serde(default)]
    access: Level,
    view: Option<String>,
    #[serde(default)]
    sources: Vec<IpNet>,
    auth: Auth,
    auth_password: Secret,
    privacy: Option<Privacy>,
    privacy_password: Option<Secret>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct TargetTable {
    address: SocketAddr,
    community: Option<Secret>,
    user: Option<String>,
    #[serde(default)]
    inform: bool,
    #[serde(default)]
    v1: bool,
    #[serde(default)]
    key_extension: KeyExtension,
}

#[derive(Clone, Copy, Default, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "lowercase")]
enum KeyExtension {
    #[default]
    Blumenthal,
    Reeder,
}

impl Table {
    /// sysContact, sysName and sysLocation.
    pub(super) fn system(&self, source: &Source) -> Result<[String; 3], Failure> {
        let texts = [("contact", &self.contact), ("name", &self.name), ("location", &self.location)];
        texts.iter().try_for_each(|(key, text)| {
            source.require(text.len() <= 255, &format!("snmp.{key}"), "it is longer than 255 bytes")
        })?;
        Ok(texts.map(|(_, text)| text.clone()))
    }

    pub(super) fn object_id(&self, source: &Source) -> Result<Option<Vec<u32>>, Failure> {
        let parse = |text: &String| {
            let arcs = Oid::parse(text.trim_start_matches('.')).ok().map(|oid| oid.arcs().to_vec());
            let is_valid =
                |arcs: &Vec<u32>| matches!(arcs[..], [0 | 1, 0..40, ..] | [2, _, ..]) && arcs.len() <= 128;
            arcs.filter(is_valid)
                .ok_or_else(|| source.mistake("snmp.object_id", format!("{text:?} is not a numeric OID")))
        };
        self.object_id.as_ref().map(parse).transpose()
    }

    pub(super) fn reeder_targets(&self) -> Vec<SocketAddr> {
        self.target
            .iter()
            .filter(|table| table.key_extension == KeyExtension::Reeder)
            .map(|table| table.address)
            .collect()
    }

    pub(super) fn resolve(&self, source: &Source, warnings: &mut Vec<String>) -> Result<Snmp, Failure> {
        let listen = self.listen.clone().unwrap_or_else(|| vec![([127, 0, 0, 1], 161).into()]);
        source.require(!listen.is_empty(), "snmp.listen", "it needs at least one address")?;
        let (mut config, mut names) = (Config::default(), HashSet::new());
        for (place, table) in self.community.iter().enumerate() {
            let key = format!("snmp.community[{place}]");
            config.communities.push(Community {
                name: table.name.reveal(source, &format!("{key}.name"))?,
                access: self.access(source, &key, table.access, &table.view, &table.sources)?,
            });
        }
        for (place, table) in self.user.iter().enumerate() {
            let key = format!("snmp.user[{place}]");
            source.require(
                (1..=32).contains(&table.name.len()) && names.insert(&table.name),
                &format!("{key}.name"),
                "it needs 1 to 32 bytes, and must be new",
            )?;
            source.require(
                table.privacy.is_some() == table.privacy_password.is_some(),
                &format!("{key}.privacy"),
                "privacy and privacy_password go together",
            )?;
            let password = |name: &str, secret: &Secret| {
                let key = format!("{key}.{name}");
                let password = secret.reveal(source, &key)?;
                source
                    .require(password.len() >= MIN_PASSWORD, &key, "it needs at least 8 characters")
                    .map(|()| password)
            };
            config.users.push(User {
                name: table.name.clone().into(),
                access: self.access(source, &key, table.access, &table.view, &table.sources)?,
                auth: (table.auth, password("auth_password", &table.auth_password)?),
                privacy: table.privacy.zip(
                    table
                        .privacy_password
                        .as_ref()
                        .map(|secret| password("privacy_password", secret))
                        .transpose()?,
                ),
            });
        }
        for (place, table) in self.target.iter().enumerate() {
            let mistake = |message| source.mistake(&format!("snmp.target[{place}]"), message);
            let community = table
                .community
                .as_ref()
                .map(|name| name.reveal(source, &format!("snmp.target[{place}].community")));
            let credential = match (community.transpose()?, &table.user, table.v1) {
                (Some(_), None, true) if table.inform => return Err(mistake("SNMPv1 has no informs")),
                (Some(community), None, true) => Credential::V1(community),
                (Some(community), None, false) => Credential::V2c(community),
                (None, Some(name), false) => {
                    let user = config.users.iter().find(|user| user.name == name.as_bytes());
                    Credential::V3(
                        user.ok_or_else(|| mistake("there is no [[snmp.user]] with that name"))?.clone(),
                    )
                }
                _ => {
                    return Err(mistake("it needs a community or a user, and v1 goes only with a community"));
                }
            };
            config.targets.push(Target { address: table.address, credential, inform: table.inform });
        }
        if config.communities.is_empty() && config.users.is_empty() {
            warnings.push(source.say("snmp", "there is no community or user, so the agent answers nobody"));
        }
        Ok(Snmp { listen, config })
    }

    fn access(
        &self,
        source: &Source,
        key: &str,
        level: Level,
        view: &Option<String>,
        sources: &[IpNet],
    ) -> Result<Access, Failure> {
        let view = view.as_ref().map(|name| {
            let table = self.view.get(name).ok_or_else(|| {
                source.mistake(&format!("{key}.view"), format!("there is no [snmp.view.{name}]"))
            })?;
            let subtrees = |list: &str, texts: &[String]| -> Result<Vec<_>, Failure> {
                let oid = |text: &String| {
                    Oid::parse(text.trim_start_matches('.')).ok().filter(|oid| !oid.arcs().is_empty())
                };
                let mistake = |text| {
                    source.mistake(
                        &format!("snmp.view.{name}.{list}"),
                        format!("{text:?} is not a numeric OID"),
                    )
                };
                texts.iter().map(|text| Ok(oid(text).ok_or_else(|| mistake(text))?.arcs().to_vec())).collect()
            };
            Ok::<_, Failure>(View {
                include: subtrees("include", &table.include)?,
                exclude: subtrees("exclude", &table.exclude)?,
            })
        });
        Ok(Access {
            writable: level == Level::ReadWrite,
            view: view.transpose()?.unwrap_or_default(),
            sources: sources.to_vec(),
        })
    }
}
