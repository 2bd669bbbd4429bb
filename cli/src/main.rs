//! The `sheath` binary.

fn main() -> std::process::ExitCode {
    sheath::main()
}
