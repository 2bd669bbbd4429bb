//! The `[cluster]` table.

use std::net::IpAddr;
use std::path::PathBuf;

use openssl::pkey::PKey;
use openssl::x509::X509;
use serde::Deserialize;
use sheath_dataplane::Millis;
use zeroize::Zeroizing;

use super::secret::Secret;
use super::source::Source;
use crate::failure::Failure;
use crate::files;

const SHORTEST_KEY: usize = 32;
const DEFAULT_HOLD: Millis = 7000;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Table {
    etcd: Vec<String>,
    ca: Option<PathBuf>,
    cert: Option<PathBuf>,
    cert_key: Option<PathBuf>,
    group: String,
    node: String,
    key: Secret,
    hold_seconds: Option<i64>,
}

#[derive(Clone, PartialEq, Eq)]
pub struct Cluster {
    pub(crate) endpoints: Vec<String>,
    /// PEM, for etcd's certificate.
    pub(crate) ca: Option<Vec<u8>>,
    /// PEM: this node's certificate with its chain, and its private key.
    pub(crate) identity: Option<(Vec<u8>, Zeroizing<Vec<u8>>)>,
    pub(crate) group: String,
    pub(crate) node: String,
    pub(crate) key: Zeroizing<Vec<u8>>,
    /// How long the active node waits for etcd before it goes on without it.
    pub(crate) hold: Millis,
}

impl Table {
    pub(super) fn resolve(&self, source: &Source) -> Result<Cluster, Failure> {
        source.require(!self.etcd.is_empty(), "cluster.etcd", "it needs one or more URLs")?;
        for url in &self.etcd {
            check_url(url, self.ca.is_some()).map_err(|cause| source.mistake("cluster.etcd", cause))?;
        }
        let read = |key: &str, path: &Option<PathBuf>| {
            let path = path.as_ref().map(|path| source.resolve(path));
            let read = |path: PathBuf| {
                files::read_text(&path)
                    .map(String::into_bytes)
                    .map_err(|cause| source.mistake(key, format!("{} {cause}", path.display())))
            };
            path.map(read).transpose()
        };
        let first_certificate = |key: &str, pem: &[u8]| {
            let first = X509::stack_from_pem(pem).ok().and_then(|chain| chain.into_iter().next());
            first.ok_or_else(|| source.mistake(key, "the file has no certificate in PEM"))
        };
        let ca = read("cluster.ca", &self.ca)?;
        ca.iter().try_for_each(|pem| first_certificate("cluster.ca", pem).map(drop))?;
        let identity = match (
            read("cluster.cert", &self.cert)?,
            read("cluster.cert_key", &self.cert_key)?.map(Zeroizing::new),
        ) {
            (Some(chain), Some(key)) => {
                let public = first_certificate("cluster.cert", &chain)?.public_key();
                // With no passphrase given, OpenSSL would ask the terminal for one.
                let private = PKey::private_key_from_pem_passphrase(&key, b"");
                let is_pair =
                    public.is_ok_and(|public| private.is_ok_and(|private| public.public_eq(&private)));
                source.require(
                    is_pair,
                    "cluster.cert_key",
                    "it must be the key of cluster.cert, in PEM and with no passphrase",
                )?;
                Some((chain, key))
            }
            (None, None) => None,
            _ => return Err(source.mistake("cluster.cert", "cert and cert_key go together")),
        };
        let key = self.key.reveal_bytes(source, "cluster.key")?;
        let advice = "it needs at least 32 bytes. Make one with: openssl rand -hex 32";
        source.require(key.len() >= SHORTEST_KEY, "cluster.key", advice)?;
        let hold = source.optional("cluster.hold_seconds", self.hold_seconds, 6..=25)?;
        let name = |key, text| name(text).map_err(|cause| source.mistake(key, cause));
        Ok(Cluster {
            endpoints: self.etcd.clone(),
            ca,
            identity,
            group: name("cluster.group", &self.group)?,
            node: name("cluster.node", &self.node)?,
            key,
            hold: hold.map_or(DEFAULT_HOLD, |seconds: Millis| seconds * 1000),
        })
    }
}

/// An error never repeats the URL, which might hold a password.
fn check_url(url: &str, has_ca: bool) -> Result<(), &'static str> {
    let form = "each must be like https://HOST:PORT, with no user, path or query";
    let parsed: http::Uri = url.parse().map_err(|_| form)?;
    let is_bare = !url.contains('@') && parsed.path_and_query().is_none_or(|rest| rest == "/");
    let host = parsed.host().filter(|_| is_bare && parsed.port().is_some()).ok_or(form)?;
    let is_loopback =
        host == "localhost" || host.trim_matches(['[', ']']).parse().is_ok_and(|ip: IpAddr| ip.is_loopback());
    match url.split_once("://").map(|(scheme, _)| scheme) {
        Some("https") => has_ca.then_some(()).ok_or("https needs cluster.ca, the CA of etcd's certificates"),
        Some("http") => is_loopback.then_some(()).ok_or("plain http is allowed only on loopback. Use https"),
        _ => Err(form),
    }
}

/// `env:NAME` takes it from the environment, so that pods can share one file.
fn name(text: &str) -> Result<String, String> {
    let name = match text.strip_prefix("env:") {
        Some(variable) => {
            std::env::var(variable).map_err(|_| format!("the environment has no {variable}"))?
        }
        None => text.into(),
    };
    let is_plain = name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"._-".contains(&byte));
    match name.len() {
        1..=253 if is_plain => Ok(name),
        _ => Err("it needs 1 to 253 letters, digits, dots, hyphens or underscores".into()),
    }
}
