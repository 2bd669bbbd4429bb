//! A test PKI in a folder.

use std::fs::{self, OpenOptions};
use std::io::Write;
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};
use std::thread;

use sheath_daemon::{Failure, files};
use sheath_modem::pki::{self, Identity, TestPki};

use crate::progress::certificate_bar;

const ROOT: &str = "root.pem";
const MANUFACTURER: &str = "manufacturer.pem";
const MODEMS: &str = "modems.pem";

/// Makes a PKI of `count` modems whose keys have each of the sizes `bits` in turn. Returns the path of its root.
pub fn write(folder: &Path, count: usize, bits: &[u32]) -> Result<PathBuf, Failure> {
    if let Some(taken) =
        [ROOT, MANUFACTURER, MODEMS].map(|name| folder.join(name)).iter().find(|path| path.exists())
    {
        return Err(Failure::Usage(format!(
            "{} already exists. Remove it, or choose another folder",
            taken.display()
        )));
    }
    fs::create_dir_all(folder)
        .map_err(|cause| Failure::Failed(format!("cannot create {}: {cause}", folder.display())))?;
    let authorities = TestPki::generate().map_err(Failure::failed)?;
    store(folder, &authorities, &issue(&authorities, count, bits).map_err(Failure::failed)?)
}

/// Writes new files into a folder that exists. Returns the path of the root.
pub fn store(folder: &Path, authorities: &TestPki, identities: &[Identity]) -> Result<PathBuf, Failure> {
    let contents = [
        (MODEMS, Identity::to_pem(identities), 0o600),
        (MANUFACTURER, authorities.manufacturer.to_pem(), 0o644),
        (ROOT, authorities.root.to_pem(), 0o644),
    ];
    for (name, text, mode) in contents {
        let (path, text) = (folder.join(name), text.map_err(Failure::failed)?);
        let written = OpenOptions::new()
            .write(true)
            .create_new(true)
            .mode(mode)
            .open(&path)
            .and_then(|mut file| file.write_all(&text));
        written.map_err(|cause| Failure::Failed(format!("cannot write {}: {cause}", path.display())))?;
    }
    Ok(folder.join(ROOT))
}

fn issue(authorities: &TestPki, count: usize, bits: &[u32]) -> Result<Vec<Identity>, pki::Error> {
    let (bar, share) =
        (certificate_bar(count), count.div_ceil(thread::available_parallelism().map_or(1, usize::from)));
    let one = |number: usize| {
        authorities.identity(number, pki::generate_key(bits[number % bits.len()])?).inspect(|_| bar.inc(1))
    };
    let identities = thread::scope(|scope| {
        let shares = (0..count).step_by(share).map(|first| first..count.min(first + share));
        let threads: Vec<_> =
            shares.map(|numbers| scope.spawn(|| numbers.map(one).collect::<Vec<_>>())).collect();
        threads
            .into_iter()
            .flat_map(|thread| thread.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic)))
            .collect()
    });
    bar.finish_and_clear();
    identities
}

/// The first `count` identities in a folder, or all of them.
pub(crate) fn load(folder: &Path, count: usize) -> Result<Vec<Identity>, Failure> {
    let read = |name| {
        let path = folder.join(name);
        files::read_text(&path)
            .map_err(|cause| Failure::Usage(format!("{} {cause}. `sheath pki` makes it", path.display())))
    };
    let identities = Identity::from_pem(&read(MODEMS)?, read(MANUFACTURER)?.as_bytes(), count);
    identities.map_err(|cause| Failure::Usage(format!("{}: {cause}", folder.join(MODEMS).display())))
}
