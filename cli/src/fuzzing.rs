//! The command line's parsers, for the fuzz targets. None of this is a promise.

use std::io::Cursor;

pub use sheath_daemon::Control;
use sheath_daemon::files;

use crate::{import, inspect};

/// The configuration that a vendor's lines become.
pub fn import(bytes: &[u8]) -> Option<String> {
    import::to_toml(&files::decode(bytes))
}

pub fn inspect(bytes: &[u8]) -> Option<String> {
    inspect::examine(Cursor::new(bytes), Some("secret")).ok().map(|(found, render)| render(&found))
}
