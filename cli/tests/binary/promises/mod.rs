//! What commit e88d54c offered and stored, held against today's binary.
//!
//! The files in `released/` came from that commit's binary, and never change. Anything may be added beside what
//! they list.

mod commands;
mod facts;
mod outputs;
mod stored;
mod upgrade;

use std::path::{Path, PathBuf};

use crate::daemon::SIM;
use crate::support::*;

const FIRST_MODEM: &str = "02:cb:00:00:00:01";
/// How many identities `released/pki` has.
const MODEMS: usize = 6;

fn released(name: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/binary/promises/released").join(name)
}

fn read_released(name: &str) -> String {
    std::fs::read_to_string(released(name)).unwrap()
}

/// The lines that are neither empty nor comments.
fn entries(text: &str) -> impl Iterator<Item = &str> {
    text.lines().filter(|line| !line.is_empty() && !line.starts_with('#'))
}

/// Gives a place the release's configuration and PKI.
fn furnish(place: Place) -> Place {
    place.write("sheath.toml", read_released("sheath.toml"));
    std::os::unix::fs::symlink(released("pki"), place.path("pki")).unwrap();
    place
}

/// A wired place that also has the release's store.
fn inherited() -> Option<Place> {
    let place = furnish(Place::wired()?);
    std::fs::create_dir(place.path("state")).unwrap();
    let store = rusqlite::Connection::open(place.path("state/sheath.db")).unwrap();
    store.execute_batch(&read_released("store.sql")).unwrap();
    Some(place)
}

/// Starts a simulator that stays up, and waits until `hosts` addresses are known.
fn plant(place: &Place, sim: &str, hosts: usize) -> Process {
    let sim = place.spawn(&format!("{sim} --seconds 600 --rate 200"), "sim.log");
    eventually("every host is known", || place.show("cpe")["addresses"].as_array().unwrap().len() >= hosts);
    sim
}

/// Each instance under `root`: its OID, its type, and its value with no spaces.
fn walk(place: &Place, community: &str, port: u16, root: &str) -> Vec<[String; 3]> {
    let options = "-m : -v2c -t 20 -Onx --hexOutputLength=0";
    let lines = place.run(&format!("snmpbulkwalk {options} -c {community} 127.0.0.1:{port} {root}")).ok();
    let parse = |line: &str| {
        let (oid, value) = line.strip_prefix('.')?.split_once(" = ")?;
        let (kind, value) = if value == "\"\"" { ("Hex-STRING", "") } else { value.split_once(": ")? };
        Some([oid.to_owned(), kind.replace("Hex-", ""), value.replace(' ', "")])
    };
    lines.lines().filter_map(parse).collect()
}
