//! A configuration file's text, for messages that name the file, the line and the key.

use std::collections::HashMap;
use std::fmt::Display;
use std::ops::{Range, RangeInclusive};
use std::path::{Path, PathBuf};

use serde::de::DeserializeOwned;
use toml::de::{DeTable, DeValue};

use crate::failure::Failure;
use crate::files;

pub(super) struct Source {
    path: PathBuf,
    text: String,
    line_starts: Vec<usize>,
    /// Each key, written as `domain[0].cable.mtu`, with where its name and its value are.
    keys: HashMap<String, [Range<usize>; 2]>,
}

impl Source {
    pub(super) fn read<T: DeserializeOwned>(path: &Path) -> Result<(Self, T), Failure> {
        let text =
            files::read_text(path).map_err(|cause| Failure::Usage(format!("{} {cause}", path.display())))?;
        let line_starts = std::iter::once(0).chain(text.match_indices('\n').map(|(at, _)| at + 1)).collect();
        let mut source = Self { path: path.to_owned(), text, line_starts, keys: HashMap::new() };
        let table = DeTable::parse(&source.text).map_err(|error| source.explain(&error))?;
        index_table(&mut source.keys, "", table.get_ref());
        let parsed =
            T::deserialize(toml::de::Deserializer::from(table)).map_err(|error| source.explain(&error))?;
        Ok((source, parsed))
    }

    /// A message about a key. One that is absent is placed at the nearest table that holds it.
    pub(super) fn say(&self, key: &str, message: impl Display) -> String {
        let mut enclosing =
            std::iter::successors(Some(key), |key| key.rfind(['.', '[']).map(|at| &key[..at]));
        let offset = enclosing.find_map(|key| self.keys.get(key)).map_or(0, |[name, _]| name.start);
        self.say_at(offset, key, message)
    }

    pub(super) fn mistake(&self, key: &str, message: impl Display) -> Failure {
        Failure::Usage(self.say(key, message))
    }

    pub(super) fn require(&self, holds: bool, key: &str, message: &str) -> Result<(), Failure> {
        if holds { Ok(()) } else { Err(self.mistake(key, message)) }
    }

    pub(super) fn ranged<T>(&self, key: &str, value: i64, range: RangeInclusive<T>) -> Result<T, Failure>
    where
        T: TryFrom<i64> + PartialOrd + Display,
    {
        let checked = T::try_from(value).ok().filter(|value| range.contains(value));
        checked.ok_or_else(|| {
            self.mistake(key, format!("{value} is outside {} to {}", range.start(), range.end()))
        })
    }

    /// The same for a key that may be absent.
    pub(super) fn optional<T>(
        &self,
        key: &str,
        value: Option<i64>,
        range: RangeInclusive<T>,
    ) -> Result<Option<T>, Failure>
    where
        T: TryFrom<i64> + PartialOrd + Display,
    {
        value.map(|value| self.ranged(key, value, range)).transpose()
    }

    /// Relative paths are relative to the file.
    pub(super) fn resolve(&self, path: &Path) -> PathBuf {
        self.path.parent().unwrap_or(Path::new("")).join(path)
    }

    fn say_at(&self, offset: usize, key: &str, message: impl Display) -> String {
        let line = self.line_starts.partition_point(|&start| start <= offset);
        files::plain(&format!("{}:{line}: {key}: {message}", self.path.display()))
    }

    /// Never quotes the line, which may hold a secret.
    fn explain(&self, error: &toml::de::Error) -> Failure {
        let offset = error.span().map_or(0, |span| span.start).min(self.text.len());
        let holding = self.keys.iter().filter(|(_, spans)| spans.iter().any(|span| span.contains(&offset)));
        let key = holding.map(|(key, _)| key.as_str()).max_by_key(|key| key.len()).unwrap_or_else(|| {
            let start = self.line_starts[self.line_starts.partition_point(|&start| start <= offset) - 1];
            let line = self.text[start..].lines().next().unwrap_or_default().trim_start();
            let name = line.split(|c: char| !c.is_ascii_alphanumeric() && !"_.[]".contains(c)).next();
            name.filter(|name| !name.is_empty()).unwrap_or("syntax")
        });
        Failure::Usage(self.say_at(offset, key, error.message().trim().replace('\n', "; ")))
    }
}

fn index_table(keys: &mut HashMap<String, [Range<usize>; 2]>, prefix: &str, table: &DeTable<'_>) {
    for (name, value) in table {
        let dot = if prefix.is_empty() { "" } else { "." };
        index_value(keys, format!("{prefix}{dot}{}", name.get_ref()), name.span(), value);
    }
}

fn index_value(
    keys: &mut HashMap<String, [Range<usize>; 2]>,
    key: String,
    name: Range<usize>,
    value: &toml::Spanned<DeValue<'_>>,
) {
    match value.get_ref() {
        DeValue::Table(table) => index_table(keys, &key, table),
        DeValue::Array(items) => {
            items
                .iter()
                .enumerate()
                .for_each(|(place, item)| index_value(keys, format!("{key}[{place}]"), item.span(), item));
        }
        _ => {}
    }
    keys.insert(key, [name, value.span()]);
}
