//! The SQLite store: what the operator has changed since the file was written, and the SNMP engine's identity.

use std::collections::{BTreeMap, BTreeSet};
use std::fs::{self, DirBuilder, File};
use std::io::Read;
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};
use std::time::Duration;

use rusqlite::{Connection, OptionalExtension, params};
use serde::{Deserialize, Serialize};
use sheath_snmp::Engine;

use crate::error::Fault;
use crate::locked::Locked;
use crate::rows::{Key, Kind, Row};
use crate::sharing::{self, Entry, Legacy};

const FILE: &str = "sheath.db";
const VERSION: u32 = 1;
/// "SHTH".
const APPLICATION: u32 = 0x5348_5448;
const ENGINE: &str = "CREATE TABLE engine (id BLOB NOT NULL, boots INTEGER NOT NULL) STRICT;";
const COLUMNS: &str =
    "(kind TEXT NOT NULL, row_index TEXT NOT NULL, value TEXT NOT NULL, file_value TEXT NOT NULL,
    PRIMARY KEY (kind, row_index)) STRICT";
/// Each version of the rows has a table. The second is made when it is first needed, and release 0.1 does not mind it.
const TABLES: [&str; 2] = ["changes", "changes_v2"];
/// An empty table, which release 0.1 neither makes nor minds. A store without it is from that release.
const MARK: &str = "CREATE TABLE distrust_by_certificate (unused INTEGER) STRICT;";
/// How long a reader, such as a backup, may hold up a write.
const PATIENCE: Duration = Duration::from_millis(200);

#[derive(Debug, thiserror::Error)]
pub enum StoreError {
    #[error(
        "the store {0} has format {1}, and this Sheath reads only {VERSION}. Run a newer Sheath, or move the file away"
    )]
    Newer(PathBuf, u32),
    #[error(
        "the store {0} is damaged ({1}). Restore it, or move it away to start from the configuration alone"
    )]
    Damaged(PathBuf, Fault),
    #[error("the store {0} is in use by another daemon. Give each its own state_dir")]
    InUse(PathBuf),
    #[error(
        "the store {0} cannot be written ({1}). Check that state_dir is a writable folder with free space"
    )]
    Unwritable(PathBuf, Fault),
}

/// A row that differs from the file's, with what the file said when it was changed.
///
/// Its JSON is part of the cluster's format.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct Override {
    pub(super) value: Option<Row>,
    pub(super) file_value: Option<Row>,
}

pub struct Store {
    path: PathBuf,
    connection: Connection,
    pub(super) overrides: BTreeMap<Key, Override>,
    /// Whether the store is as release 0.1 left it, where an untrusted CA meant its whole key. The first write, which
    /// must say so in each such row, clears this.
    pub(super) distrust_meant_key: bool,
    /// The rows that have changed since they were last shared. `None` outside a cluster.
    unshared: Option<BTreeSet<Key>>,
    _lock: Option<Locked>,
}

impl Store {
    /// Opens the store in a folder, making both if need be. One that cannot be used is left as it is.
    pub fn open(folder: &Path) -> Result<Self, StoreError> {
        let path = folder.join(FILE);
        let unwritable = |cause: Fault| StoreError::Unwritable(path.clone(), cause);
        let lock =
            DirBuilder::new().recursive(true).mode(0o750).create(folder).and_then(|()| File::open(folder));
        let lock = lock.map_err(|cause| unwritable(cause.into()))?;
        let lock = Locked::take(lock).ok_or_else(|| StoreError::InUse(path.clone()))?;
        if !fs::exists(&path).map_err(|cause| unwritable(cause.into()))? {
            // It gets its name only when whole, so an empty file always means damage.
            let draft = path.with_extension("new");
            Self::start(Connection::open(&draft), draft.clone(), None)?;
            fs::rename(&draft, &path)
                .and_then(|()| lock.sync_all())
                .map_err(|cause| unwritable(cause.into()))?;
        }
        // The header is read by hand, because SQLite may write to a file as it opens it.
        let mut header = Vec::new();
        File::open(&path)
            .and_then(|file| file.take(100).read_to_end(&mut header))
            .map_err(|cause| unwritable(cause.into()))?;
        let word =
            |at: usize| header.get(at..).and_then(<[u8]>::first_chunk).map(|&word| u32::from_be_bytes(word));
        match (word(68), word(60)) {
            (Some(APPLICATION), Some(version)) if version > VERSION => Err(StoreError::Newer(path, version)),
            (Some(APPLICATION), Some(VERSION)) => Self::start(Connection::open(&path), path, Some(lock)),
            _ => Err(StoreError::Damaged(path, "it is not a Sheath store".into())),
        }
    }

    /// A store that is forgotten when it is dropped.
    pub fn in_memory() -> Result<Self, StoreError> {
        Self::start(Connection::open_in_memory(), "in memory".into(), None)
    }

    /// The SNMP engine's lasting ID, with this start counted.
    pub fn next_boot(&mut self) -> Result<Engine, StoreError> {
        let engine = self.last_boot()?.map_or_else(Engine::random, |last| Engine {
            boots: last.boots.saturating_add(1).min(i32::MAX as u32),
            ..last
        });
        self.set_boot(&engine).map(|()| engine)
    }

    /// The engine as it was at the last start, if there has been one.
    pub fn last_boot(&self) -> Result<Option<Engine>, StoreError> {
        let engine = |row: &rusqlite::Row<'_>| Ok(Engine { id: row.get(0)?, boots: row.get(1)? });
        let last = self.connection.query_row("SELECT id, boots FROM engine", [], engine).optional();
        last.map_err(|cause| StoreError::Damaged(self.path.clone(), cause.into()))
    }

    /// Counts a start as a cluster numbers it.
    pub fn set_boot(&mut self, engine: &Engine) -> Result<(), StoreError> {
        self.transact(|transaction| {
            transaction.execute("DELETE FROM engine", [])?;
            transaction.execute("INSERT INTO engine VALUES (?1, ?2)", params![engine.id, engine.boots])?;
            Ok(())
        })
    }

    /// Replaces the stored changes with a cluster's. If they were never that cluster's, the file is first copied.
    pub fn inherit(&mut self, legacy: &Legacy<'_>, engine: &Engine) -> Result<(), StoreError> {
        let decode =
            |(name, value)| Ok((serde_json::from_slice(name)?, Some(serde_json::from_slice(value)?)));
        let theirs: Result<Vec<(Key, _)>, serde_json::Error> =
            sharing::settings(legacy).map(decode).collect();
        let theirs = theirs.map_err(|cause| StoreError::Damaged("in etcd".into(), cause.into()))?;
        self.replace(theirs, engine)
    }

    /// The same with those of another store.
    pub fn replace_with(&mut self, other: &Self, engine: &Engine) -> Result<(), StoreError> {
        self.replace(
            other.overrides.iter().map(|(key, change)| (key.clone(), Some(change.clone()))).collect(),
            engine,
        )
    }

    fn replace(&mut self, theirs: Vec<(Key, Option<Override>)>, engine: &Engine) -> Result<(), StoreError> {
        if !self.overrides.is_empty() && self.last_boot()?.is_none_or(|last| last.id != engine.id) {
            let copy = self.path.with_extension("db.before-cluster");
            // One that is there is from an attempt that went no further.
            let _ = fs::remove_file(&copy);
            let kept = self.connection.execute("VACUUM INTO ?1", [copy.to_string_lossy()]);
            kept.map_err(|cause| StoreError::Unwritable(copy.clone(), cause.into()))?;
            tracing::warn!(
                "the cluster's stored changes replace this node's, which are kept in {}",
                copy.display()
            );
        }
        let changes: BTreeMap<_, _> =
            self.overrides.keys().map(|key| (key.clone(), None)).chain(theirs).collect();
        self.write(changes.into_iter().collect())
    }

    pub(super) fn start_sharing(&mut self) {
        self.unshared = Some(self.overrides.keys().cloned().collect());
    }

    pub(super) fn has_unshared(&self) -> bool {
        self.unshared.as_ref().is_some_and(|keys| !keys.is_empty())
    }

    pub(super) fn take_unshared(&mut self) -> Vec<Entry> {
        let entry = |key: Key| {
            let value = self.overrides.get(&key).and_then(|change| serde_json::to_vec(change).ok());
            Some(Entry::setting(&serde_json::to_vec(&key).ok()?, value))
        };
        self.unshared.as_mut().map(std::mem::take).into_iter().flatten().filter_map(entry).collect()
    }

    /// Sets or clears overrides in one transaction, which is on disk when this returns.
    pub(super) fn write(&mut self, changes: Vec<(Key, Option<Override>)>) -> Result<(), StoreError> {
        let is_unmarked = self.distrust_meant_key;
        if !is_unmarked && changes.iter().all(|(key, change)| self.overrides.get(key) == change.as_ref()) {
            return Ok(());
        }
        self.transact(|transaction| {
            if is_unmarked {
                transaction.execute_batch(MARK)?;
            }
            for (key, change) in &changes {
                let (kind, index) = (serde_json::to_value(key.kind)?, serde_json::to_string(&key.index)?);
                let table = TABLES[usize::from(key.kind.is_setting())];
                if key.kind.is_setting() {
                    transaction.execute_batch(&format!("CREATE TABLE IF NOT EXISTS {table} {COLUMNS}"))?;
                }
                transaction.execute(
                    &format!("DELETE FROM {table} WHERE kind = ?1 AND row_index = ?2"),
                    params![kind.as_str(), index],
                )?;
                if let Some(Override { value, file_value }) = change {
                    let values = params![
                        kind.as_str(),
                        index,
                        serde_json::to_string(value)?,
                        serde_json::to_string(file_value)?
                    ];
                    transaction.execute(&format!("INSERT INTO {table} VALUES (?1, ?2, ?3, ?4)"), values)?;
                }
            }
            Ok(())
        })?;
        self.distrust_meant_key = false;
        for (key, change) in changes {
            self.unshared.iter_mut().for_each(|keys| _ = keys.insert(key.clone()));
            self.overrides.remove(&key);
            self.overrides.extend(change.map(|change| (key, change)));
        }
        Ok(())
    }

    fn start(
        connection: rusqlite::Result<Connection>,
        path: PathBuf,
        lock: Option<Locked>,
    ) -> Result<Self, StoreError> {
        let connection = connection.map_err(|cause| StoreError::Unwritable(path.clone(), cause.into()))?;
        let mut store = Self {
            path,
            connection,
            overrides: BTreeMap::new(),
            distrust_meant_key: false,
            unshared: None,
            _lock: lock,
        };
        let is_new = store.check().map_err(|cause| StoreError::Damaged(store.path.clone(), cause))?;
        if is_new {
            let stamp = format!("PRAGMA application_id = {APPLICATION}; PRAGMA user_version = {VERSION};");
            let schema = format!("{stamp} CREATE TABLE {} {COLUMNS}; {ENGINE} {MARK}", TABLES[0]);
            store.transact(|transaction| Ok(transaction.execute_batch(&schema)?))?;
        }
        store.overrides = store.read().map_err(|cause| StoreError::Damaged(store.path.clone(), cause))?;
        let is_marked = store.connection.table_exists(None, "distrust_by_certificate");
        store.distrust_meant_key =
            !is_marked.map_err(|cause| StoreError::Damaged(store.path.clone(), cause.into()))?;
        Ok(store)
    }

    /// Returns whether the database is empty.
    fn check(&self) -> Result<bool, Fault> {
        self.connection.busy_timeout(PATIENCE)?;
        self.connection.execute_batch("PRAGMA synchronous = EXTRA")?;
        match self.connection.query_row("PRAGMA integrity_check(1)", [], |row| row.get::<_, String>(0))? {
            verdict if verdict != "ok" => Err(verdict.into()),
            _ => Ok(self.connection.query_row("PRAGMA user_version", [], |row| row.get::<_, u32>(0))? == 0),
        }
    }

    fn read(&self) -> Result<BTreeMap<Key, Override>, Fault> {
        let tables = &TABLES[..1 + usize::from(self.connection.table_exists(None, TABLES[1])?)];
        let selects: Vec<_> = tables
            .iter()
            .map(|table| format!("SELECT kind, row_index, value, file_value FROM {table}"))
            .collect();
        let mut statement = self.connection.prepare(&selects.join(" UNION ALL "))?;
        let rows = statement.query_and_then([], |row| {
            let text = |column| row.get::<_, String>(column);
            let (kind, index): (Kind, Vec<u32>) =
                (serde_json::from_value(text(0)?.into())?, serde_json::from_str(&text(1)?)?);
            if !kind.takes(&index) {
                return Err(format!("{} has a wrong index", kind.at(index)).into());
            }
            Ok((
                kind.at(index),
                Override {
                    value: serde_json::from_str(&text(2)?)?,
                    file_value: serde_json::from_str(&text(3)?)?,
                },
            ))
        })?;
        rows.collect()
    }

    fn transact<T>(&mut self, work: impl FnOnce(&Connection) -> Result<T, Fault>) -> Result<T, StoreError> {
        let outcome = self.connection.transaction().map_err(Fault::from).and_then(|transaction| {
            let result = work(&transaction)?;
            Ok(transaction.commit().map(|()| result)?)
        });
        outcome.map_err(|cause| StoreError::Unwritable(self.path.clone(), cause))
    }
}
