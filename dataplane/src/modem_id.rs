//! The name by which the tables, the rings and the control thread know a modem.

/// Names one registration of a modem, so that a SID's next owner is never taken for its last.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct ModemId(pub(crate) u64);
