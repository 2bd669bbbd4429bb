//! A secret in the configuration, or in a file of its own. No error message repeats one.

use std::path::PathBuf;

use serde::Deserialize;
use zeroize::Zeroizing;

use super::source::Source;
use crate::failure::Failure;
use crate::files;

#[derive(Deserialize)]
#[serde(try_from = "toml::Value")]
pub(super) enum Secret {
    Text(String),
    File(PathBuf),
}

impl TryFrom<toml::Value> for Secret {
    type Error = &'static str;

    fn try_from(value: toml::Value) -> Result<Self, Self::Error> {
        let file =
            value.as_table().filter(|table| table.len() == 1).and_then(|table| table.get("file")?.as_str());
        match (value.as_str(), file) {
            (Some(text), _) if !text.is_empty() => Ok(Self::Text(text.into())),
            (_, Some(path)) => Ok(Self::File(path.into())),
            _ => Err("it must be a string in quotes, and not empty, or { file = \"PATH\" }"),
        }
    }
}

/// One secret, or a list of them.
#[derive(Deserialize)]
#[serde(try_from = "toml::Value")]
pub(super) struct Secrets(pub(super) Vec<Secret>);

impl TryFrom<toml::Value> for Secrets {
    type Error = &'static str;

    fn try_from(value: toml::Value) -> Result<Self, Self::Error> {
        let values = if let toml::Value::Array(values) = value { values } else { vec![value] };
        values.into_iter().map(Secret::try_from).collect::<Result<_, _>>().map(Self)
    }
}

impl Secret {
    /// As [`Self::reveal`], but a file that is not text is taken whole.
    pub(super) fn reveal_bytes(&self, source: &Source, key: &str) -> Result<Zeroizing<Vec<u8>>, Failure> {
        let raw = if let Self::File(path) = self { files::read(&source.resolve(path)).ok() } else { None };
        match raw.map(Zeroizing::new) {
            Some(bytes) if str::from_utf8(&bytes).is_err() => Ok(bytes),
            _ => self.reveal(source, key).map(Zeroizing::new),
        }
    }

    /// The line end that an editor adds to a file is no part of the secret.
    pub(super) fn reveal(&self, source: &Source, key: &str) -> Result<Vec<u8>, Failure> {
        let path = match self {
            Self::Text(text) => return Ok(text.clone().into_bytes()),
            Self::File(path) => source.resolve(path),
        };
        let mistake =
            |cause: &dyn std::fmt::Display| source.mistake(key, format!("{} {cause}", path.display()));
        match files::read_text(&path).map_err(|cause| mistake(&cause))?.trim_end_matches('\n') {
            "" => Err(mistake(&"is empty")),
            text => Ok(text.into()),
        }
    }
}
