//! `sheath_fuzz`, as released.

use sheath_fuzz::{TARGETS, Target};

fn root_items() {
    literal!(Target: name: &'static str, run: fn(&[u8]) -> bool, seeds: fn() -> Vec<Vec<u8>>);
    implements!(Target: Send + Sync);
    let _: [Target; 9] = TARGETS;
}
