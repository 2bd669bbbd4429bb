//! What a modem has beyond one channel each way: channel sets, DSIDs and resequencing (MULPI 8.2, 9.1.2.2).

mod label;
mod receiver;
mod resequencer;

pub(crate) use label::Label;
pub use receiver::Bonding;
pub(crate) use receiver::{Packet, Receiver, Refusal, Resequencing};
pub use resequencer::ResequencingCounters;
pub(crate) use resequencer::{Arrival, Resequencer};
