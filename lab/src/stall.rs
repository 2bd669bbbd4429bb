//! Notices when a count has stopped changing.

use sheath_modem::Millis;

#[derive(Default)]
pub(crate) struct Stall(Option<(u64, Millis)>);

impl Stall {
    pub(crate) fn exceeds(&mut self, now: Millis, count: u64, patience: Millis) -> bool {
        let (_, since) = *self.0.insert(self.0.filter(|&(last, _)| last == count).unwrap_or((count, now)));
        now >= since + patience
    }
}
