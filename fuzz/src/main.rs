//! Runs the target that `SHEATH_FUZZ` names under libFuzzer. Use `fuzz/run.sh`.
#![no_main]

use std::sync::LazyLock;

use sheath_fuzz::{TARGETS, Target};

static TARGET: LazyLock<&Target> = LazyLock::new(|| {
    let name = std::env::var("SHEATH_FUZZ").unwrap_or_default();
    TARGETS.iter().find(|target| target.name == name).expect("SHEATH_FUZZ names a target")
});

libfuzzer_sys::fuzz_target!(
    // The seeds carry this process's certificates, so each run writes them afresh.
    init: for (number, seed) in (TARGET.seeds)().iter().enumerate() {
        std::fs::write(format!("corpus/{}/seed{number}", TARGET.name), seed).expect("the corpus is writable");
    },
    |input: &[u8]| { (TARGET.run)(input); }
);
