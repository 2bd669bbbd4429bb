//! `sheath_testkit`, as released.

use std::path::PathBuf;

use proptest::test_runner::Config;
use serde_json::Value;
use sheath_testkit::{Value as _, has_tool, seeded, shared, shared_bytes, shared_json, skip, unhex};

fn root_items() {
    let _: fn(&str) = skip;
    let _: fn(&str) -> Option<PathBuf> = shared;
    let _: fn(&str) -> Option<Vec<u8>> = shared_bytes;
    let _: fn(&str) -> Option<Value> = shared_json;
    let _: fn(&Value) -> Vec<u8> = unhex;
    let _: fn(&str) -> bool = has_tool;
    let _: fn(u32) -> Config = seeded;
}
