//! Who may do what: communities, users, views and source networks.

use std::net::IpAddr;

use ipnet::IpNet;
use serde::Deserialize;

/// What a community or user may do.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Access {
    pub writable: bool,
    pub view: View,
    /// Empty allows any source.
    pub sources: Vec<IpNet>,
}

impl Access {
    pub(crate) fn admits(&self, source: IpAddr) -> bool {
        self.sources.is_empty() || self.sources.iter().any(|net| net.contains(&source.to_canonical()))
    }
}

/// Subtrees that are included or excluded. The longest that holds an OID decides.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct View {
    /// Empty includes everything.
    pub include: Vec<Vec<u32>>,
    pub exclude: Vec<Vec<u32>>,
}

impl View {
    pub(crate) fn contains(&self, oid: &[u32]) -> bool {
        let included = longest(&self.include, oid).map(Vec::len).or(self.include.is_empty().then_some(0));
        included > longest(&self.exclude, oid).map(Vec::len)
    }

    /// For a hidden OID, a later one before which nothing is visible. `None` if nothing is.
    pub(crate) fn skip(&self, hidden: &[u32]) -> Option<Vec<u32>> {
        let next_start = self.include.iter().filter(|start| start.as_slice() > hidden).min().cloned();
        let past_exclusion = longest(&self.exclude, hidden)
            .map(|subtree| [subtree, &[u32::MAX; 32][..]].concat().max(hidden.to_vec()));
        next_start.into_iter().chain(past_exclusion).min()
    }
}

fn longest<'a>(subtrees: &'a [Vec<u32>], oid: &[u32]) -> Option<&'a Vec<u32>> {
    subtrees.iter().filter(|subtree| oid.starts_with(subtree)).max_by_key(|subtree| subtree.len())
}

#[derive(Clone, PartialEq, Eq)]
pub struct Community {
    pub name: Vec<u8>,
    pub access: Access,
}

/// A USM user. Its requests must be authenticated, and encrypted if it has a privacy password.
#[derive(Clone, PartialEq, Eq)]
pub struct User {
    pub name: Vec<u8>,
    pub access: Access,
    pub auth: (Auth, Vec<u8>),
    pub privacy: Option<(Privacy, Vec<u8>)>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Auth {
    #[serde(alias = "sha")]
    Sha1,
    Sha224,
    Sha256,
    Sha384,
    Sha512,
}

/// A request may extend the longer keys in Blumenthal's way or in Reeder's, and is answered in the same.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Privacy {
    #[serde(alias = "aes")]
    Aes128,
    Aes192,
    Aes256,
}
