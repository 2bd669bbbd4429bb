//! The SQLite file that holds the key state. It is written through the page cache and never flushed: that outlasts
//! any end of the process, and after an end of the machine it is not believed.

use std::collections::HashMap;
use std::fs::{self, DirBuilder, File, OpenOptions};
use std::hash::BuildHasher;
use std::io;
use std::ops::Range;
use std::os::unix::fs::{DirBuilderExt, MetadataExt, OpenOptionsExt};
use std::path::Path;

use rusqlite::{Connection, OpenFlags, params};
use sheath_wire::checksum::{CRC_LEN, crc, strip_crc};
use zeroize::Zeroizing;

use super::Run;
use crate::error::Fault;
use crate::locked::Locked;
use crate::records::Record;

const VERSION: u32 = 2;
/// "SHKS".
const APPLICATION: u32 = 0x5348_4b53;
/// Old keys are overwritten in the file, and leave the journal with each commit.
const OPTIONS: &str = "PRAGMA locking_mode = EXCLUSIVE; PRAGMA journal_mode = TRUNCATE; PRAGMA synchronous = OFF; PRAGMA secure_delete = ON";
const SCHEMA: &str = "
    CREATE TABLE run (boot TEXT NOT NULL, store BLOB NOT NULL, number INTEGER NOT NULL) STRICT;
    CREATE TABLE records (if_index INTEGER NOT NULL, name INTEGER NOT NULL, value BLOB NOT NULL, UNIQUE (if_index, name)) STRICT;";
/// More than the largest record with keys: a multicast SA with a member on every SID, or a modem with every address it may have.
const SCRATCH: usize = 1 << 20;

/// A record's domain, or 0, and its name there.
pub(super) type Place = (u32, i64);

/// Every record of a file, still encoded.
#[derive(Default)]
pub(super) struct Contents {
    bytes: Zeroizing<Vec<u8>>,
    records: Vec<(Place, Range<usize>)>,
}

impl Contents {
    pub(super) fn decode(&self) -> Result<Vec<Record<'_>>, Fault> {
        self.records.iter().map(|(_, range)| Ok(postcard::from_bytes(&self.bytes[range.clone()])?)).collect()
    }

    pub(super) fn places(&self) -> impl Iterator<Item = Place> {
        self.records.iter().map(|record| record.0)
    }
}

pub(super) struct KeyFile {
    connection: Connection,
    /// A hash of each record, so that one that has not changed is not written again.
    written: HashMap<Place, u64>,
    scratch: Zeroizing<Vec<u8>>,
    file: Locked,
}

impl KeyFile {
    /// Opens the file of the run before this one, and changes nothing. An error says why it cannot be believed.
    pub(super) fn inspect(path: &Path, run: &Run) -> Result<Self, Fault> {
        let opened = Self::connect(path, OpenOptions::new().read(true).write(true))?;
        let (connection, metadata) = (&opened.connection, opened.file.metadata()?);
        let number =
            |pragma: &str| connection.query_row(&format!("PRAGMA {pragma}"), [], |row| row.get::<_, u32>(0));
        match (number("application_id")?, number("user_version")?) {
            _ if metadata.mode() & 0o077 != 0 => return Err("others could read or change it".into()),
            (APPLICATION, 1..=VERSION) => {}
            (APPLICATION, version) => {
                return Err(
                    format!("it has format {version}, and this Sheath reads only 1 to {VERSION}").into()
                );
            }
            _ => return Err("it is damaged, or is not key state".into()),
        }
        let last: (String, Vec<u8>, u32) =
            connection.query_row("SELECT boot, store, number FROM run", [], |row| row.try_into())?;
        match last {
            (boot, ..) if boot != run.boot => Err("the machine has restarted since it was written".into()),
            // A run in between may have reset any of these keys.
            (_, store, number) if store != run.store || number.checked_add(1) != Some(run.number) => {
                Err("it is not from the last run".into())
            }
            _ => Ok(opened),
        }
    }

    /// Takes that file over.
    pub(super) fn open(path: &Path, run: &Run) -> Result<(Self, Contents), Fault> {
        let mut opened = Self::inspect(path, run)?;
        let (connection, metadata) = (&opened.connection, opened.file.metadata()?);
        // Before the slow part, so that a kill during it does not make the next start cold.
        connection.execute("UPDATE run SET number = ?1", [run.number])?;
        // Every record of format 1 is also one of format 2.
        connection.execute_batch(&format!("PRAGMA user_version = {VERSION}"))?;
        if connection.query_row("PRAGMA quick_check(1)", [], |row| row.get::<_, String>(0))? != "ok" {
            return Err("it is damaged".into());
        }
        // Its full size is reserved, so that it never moves and leaves keys behind.
        let mut contents =
            Contents { bytes: Vec::with_capacity(metadata.len() as usize).into(), records: Vec::new() };
        let mut statement = connection.prepare("SELECT if_index, name, value FROM records")?;
        let mut rows = statement.query([])?;
        while let Some(row) = rows.next()? {
            let (place, value) = ((row.get(0)?, row.get(1)?), row.get_ref(2)?.as_blob()?);
            let (record, start) = (strip_crc(value).ok_or("a record is damaged")?, contents.bytes.len());
            contents.bytes.extend(record);
            contents.records.push((place, start..contents.bytes.len()));
            opened.written.insert(place, opened.written.hasher().hash_one(record));
        }
        drop(rows);
        drop(statement);
        Ok((opened, contents))
    }

    /// Replaces whatever is there with an empty file.
    pub(super) fn create(path: &Path, run: &Run) -> Result<Self, Fault> {
        DirBuilder::new().recursive(true).mode(0o700).create(path.parent().unwrap_or(Path::new(".")))?;
        remove(path)?;
        let made =
            Self::connect(path, OpenOptions::new().read(true).write(true).create_new(true).mode(0o600))?;
        let stamp = format!("PRAGMA application_id = {APPLICATION}; PRAGMA user_version = {VERSION};");
        made.connection.execute_batch(&format!("BEGIN; {stamp} {SCHEMA}"))?;
        made.connection
            .execute("INSERT INTO run VALUES (?1, ?2, ?3)", params![run.boot, run.store, run.number])?;
        made.connection.execute_batch("COMMIT")?;
        Ok(made)
    }

    /// Sets or removes records in one transaction. After an error, only [`Self::destroy`] may follow.
    pub(super) fn write<'a>(
        &mut self,
        changes: impl Iterator<Item = (Place, Option<Record<'a>>)>,
    ) -> Result<(), Fault> {
        for (place, record) in changes {
            // The buffer holds no key between records, so it may move.
            let room = SCRATCH + if let Some(Record::Unfinished { json }) = record { json.len() } else { 0 };
            self.scratch.resize(room + CRC_LEN, 0);
            let len = record
                .map(|record| postcard::to_slice(&record, &mut self.scratch[..room]).map(|used| used.len()))
                .transpose()?;
            let hash = len.map(|len| self.written.hasher().hash_one(&self.scratch[..len]));
            let old = match hash {
                Some(hash) => self.written.insert(place, hash),
                None => self.written.remove(&place),
            };
            let outcome = if old == hash { Ok(0) } else { self.put(place, len) };
            self.scratch[..len.unwrap_or(0)].fill(0);
            outcome?;
        }
        if !self.connection.is_autocommit() {
            self.connection.prepare_cached("COMMIT")?.execute([])?;
        }
        Ok(())
    }

    /// For when it can no longer be kept up to date. Emptying a file needs no free space.
    pub(super) fn destroy(self, path: &Path) -> io::Result<()> {
        let Self { connection, file, .. } = self;
        drop(connection);
        let emptied = file.set_len(0);
        drop(file);
        remove(path).or(emptied)
    }

    /// `len` is that of the record in the scratch buffer, if there is one.
    fn put(&mut self, place: Place, len: Option<usize>) -> rusqlite::Result<usize> {
        if self.connection.is_autocommit() {
            self.connection.prepare_cached("BEGIN")?.execute([])?;
        }
        let Some(len) = len else {
            return self
                .connection
                .prepare_cached("DELETE FROM records WHERE if_index = ?1 AND name = ?2")?
                .execute(place);
        };
        let check = crc(&self.scratch[..len]);
        self.scratch[len..][..check.len()].copy_from_slice(&check);
        let upsert =
            "INSERT INTO records VALUES (?1, ?2, ?3) ON CONFLICT DO UPDATE SET value = excluded.value";
        self.connection.prepare_cached(upsert)?.execute(params![
            place.0,
            place.1,
            &self.scratch[..len + check.len()]
        ])
    }

    fn connect(path: &Path, options: &OpenOptions) -> Result<Self, Fault> {
        let file = Locked::take(options.open(path)?).ok_or(IN_USE)?;
        let connection = Connection::open_with_flags(
            path,
            OpenFlags::SQLITE_OPEN_READ_WRITE | OpenFlags::SQLITE_OPEN_NO_MUTEX,
        )?;
        connection.execute_batch(OPTIONS)?;
        Ok(Self { connection, written: HashMap::new(), scratch: Zeroizing::default(), file })
    }
}

const IN_USE: &str = "another daemon is using it";

/// Removes the file and its journal, unless they are another daemon's.
pub(super) fn remove(path: &Path) -> io::Result<()> {
    if File::open(path).is_ok_and(|file| Locked::take(file).is_none()) {
        return Err(io::Error::other(IN_USE));
    }
    [path.to_owned(), path.with_extension("db-journal")].iter().try_for_each(|path| {
        match fs::remove_file(path) {
            Err(cause) if cause.kind() != io::ErrorKind::NotFound => Err(cause),
            _ => Ok(()),
        }
    })
}
