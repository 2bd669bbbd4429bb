//! `sheath`, as released.

use std::process::ExitCode;

use sheath::fuzzing::{Control, import, inspect};
use sheath_control::provisioning::Manager;

fn root_items() {
    let _: fn() -> ExitCode = sheath::main;
}

fn fuzzing_items() {
    let _: fn(&[u8]) -> Option<String> = import;
    let _: fn(&[u8]) -> Option<String> = inspect;
    let _: fn(Manager) -> Control = Control::new;
    let _: fn(&mut Control) -> &mut Manager = Control::manager;
    let _: fn(&mut Control, &[u8]) -> bool = Control::request;
}
