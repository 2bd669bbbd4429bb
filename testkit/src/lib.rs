//! What the tests of every crate share: outside reference files, outside tools, and seeded properties.

mod authority;

use std::io::Write;
use std::path::{Path, PathBuf};

pub use authority::Authority;
use proptest::test_runner::{Config, RngSeed};
pub use serde_json::Value;

/// Says that the calling test is skipped, or fails it when `CI=true`.
pub fn skip(why: &str) {
    assert!(std::env::var("CI").as_deref() != Ok("true"), "this test must run in CI, but {why}");
    let thread = std::thread::current();
    // The harness hides `eprintln!` from passing tests, but not a direct write.
    let _ = writeln!(std::io::stderr(), "skipped {}: {why}", thread.name().unwrap_or("a test"));
}

/// A file in the reference folder beside the checkout, or `None` after [`skip`].
pub fn shared(name: &str) -> Option<PathBuf> {
    let path = Path::new(env!("CARGO_MANIFEST_DIR")).join("../../shared").join(name);
    if !path.exists() {
        skip(&format!("../shared/{name} is absent"));
        return None;
    }
    Some(path)
}

/// The bytes of a reference file.
pub fn shared_bytes(name: &str) -> Option<Vec<u8>> {
    Some(std::fs::read(shared(name)?).expect("reference files are readable"))
}

/// A reference file, parsed as JSON.
pub fn shared_json(name: &str) -> Option<Value> {
    Some(serde_json::from_slice(&shared_bytes(name)?).expect("reference files are valid JSON"))
}

/// The bytes of a JSON string of hex digits.
pub fn unhex(value: &Value) -> Vec<u8> {
    hex::decode(value.as_str().expect("a string")).expect("hex digits")
}

/// Whether `program` is on the path. If not, calls [`skip`].
pub fn has_tool(program: &str) -> bool {
    let path = std::env::var_os("PATH").unwrap_or_default();
    let found = std::env::split_paths(&path).any(|folder| folder.join(program).exists());
    if !found {
        skip(&format!("{program} is not installed"));
    }
    found
}

/// Settings that make a property test repeatable.
pub fn seeded(cases: u32) -> Config {
    Config { cases, rng_seed: RngSeed::Fixed(0x5EA7), failure_persistence: None, ..Config::default() }
}
