//! A change to settings and to the key state at once, as the key state names it until it is finished.

use serde::{Deserialize, Serialize};

use crate::rows::{Key, Kind, Row};
use crate::tuning::Tuning;

/// Its JSON is part of the key state's format.
#[derive(Serialize, Deserialize)]
pub(crate) struct Change {
    pub(crate) edits: Vec<(Key, Option<Row>)>,
    /// Each with the ifIndex of its domain.
    pub(crate) tunings: Vec<(Tuning, u32)>,
    /// What the configuration file said of the edited rows and their other halves.
    pub(crate) file: Vec<(Key, Row)>,
}

impl Change {
    pub(crate) fn edits_ca(&self, index: u32) -> bool {
        self.edits.iter().any(|(key, _)| key.kind == Kind::Ca && key.index == [index])
    }
}
