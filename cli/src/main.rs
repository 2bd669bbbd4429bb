//! `sheath`: the daemon, its operator commands, and the lab tools.
#![forbid(unsafe_code)]

mod config;
mod daemon;
mod failure;
mod files;
mod import;
mod lab;
mod operate;
mod show;
mod socket;

use std::path::PathBuf;
use std::process::ExitCode;

use clap::{Parser, Subcommand};
use tracing::level_filters::LevelFilter;

use crate::config::Settings;
use crate::failure::Failure;
use crate::files::print;

/// The privacy and filter dataplane of a DOCSIS CMTS.
///
/// Exit status: 0 done, 1 failed, 2 wrong usage or configuration.
#[derive(Parser)]
#[command(version)]
struct Arguments {
    /// The least severe log lines to print: error, warn, info or debug.
    #[arg(long, global = true, default_value = "info", value_name = "LEVEL")]
    log: LevelFilter,
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Run the daemon. Prints a line starting `ready` once it forwards.
    Run {
        #[arg(long, value_name = "FILE")]
        config: PathBuf,
    },
    /// Validate a configuration without touching a port.
    Check {
        #[arg(long, value_name = "FILE")]
        config: PathBuf,
    },
    /// Run the daemon and simulated modems in one process. Needs no NIC, huge pages or root.
    Demo(lab::demo::Options),
    /// Run simulated modems and their traffic on DPDK ports, against a separate daemon.
    Sim(Box<lab::sim::Options>),
    /// Make a test PKI for `sheath sim`: a root, a manufacturer CA, and modem certificates with keys.
    Pki(lab::pki::Options),
    /// Turn Cisco or Arris `cable filter group` and `cable submgmt default` lines into Sheath's configuration.
    Import {
        /// A saved running configuration, or any part of one.
        file: PathBuf,
    },
    /// Show the running daemon's state.
    Show(show::Options),
    #[command(flatten)]
    Operate(operate::Command),
}

fn main() -> ExitCode {
    let Arguments { log, command } = Arguments::parse();
    let logger =
        tracing_subscriber::fmt().with_writer(std::io::stderr).with_max_level(log).with_target(false);
    logger.log_internal_errors(false).init();
    let outcome = match command {
        Command::Run { config } => daemon::run(&config),
        Command::Check { config } => Settings::load(&config).and_then(|settings| check(&config, &settings)),
        Command::Demo(options) => lab::demo::run(&options),
        Command::Sim(options) => lab::sim::run(&options),
        Command::Pki(options) => lab::pki::run(&options),
        Command::Import { file } => import::run(&file),
        Command::Show(options) => show::run(options),
        Command::Operate(command) => operate::run(command),
    };
    outcome.map_or_else(|failure| failure.report(), |()| ExitCode::SUCCESS)
}

fn check(path: &std::path::Path, settings: &Settings) -> Result<(), Failure> {
    settings.warnings.iter().for_each(|warning| eprintln!("warning: {warning}"));
    let rules: usize = settings.provisions.filters.values().map(|rules| rules.len()).sum();
    let (domains, warnings) = (settings.provisions.config.domains.len(), settings.warnings.len());
    print(&format!(
        "{} is valid (MAC domains: {domains}, filter rules: {rules}, warnings: {warnings})\n",
        path.display()
    ))
}
