//! What a modem needs in order to boot, beside Baseline Privacy: its IP stack, its file, and its flows.

mod channels;
mod file;
mod generation;
mod record;
mod response;
mod stack;
mod transactions;

pub(crate) use channels::learn_channels;
pub(crate) use file::File;
pub use generation::Generation;
pub use record::{BootRecord, Setback};
pub(crate) use response::{Fragments, Grant};
pub(crate) use stack::Stack;
pub(crate) use transactions::Transactions;
