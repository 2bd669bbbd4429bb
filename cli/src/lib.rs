//! `sheath`: its arguments, and one module for each command.
#![forbid(unsafe_code)]

mod address;
mod check;
mod cluster;
mod demo;
mod doctor;
#[cfg(feature = "fuzzing")]
#[doc(hidden)]
pub mod fuzzing;
mod grant;
mod import;
mod inspect;
mod operate;
mod pki;
mod show;
mod sim;
mod table;
mod tap;
mod top;
mod values;

use std::path::PathBuf;
use std::process::ExitCode;

use clap::{CommandFactory, Parser, Subcommand};
use sheath_daemon::Failure;
use sheath_daemon::files::{plain, print};
use tracing::level_filters::LevelFilter;

/// The privacy and filter dataplane of a DOCSIS CMTS.
///
/// Exit status: 0 done, 1 failed, 2 wrong usage or configuration.
#[derive(Parser)]
#[command(name = "sheath", version)]
struct Arguments {
    /// The least severe log lines to print: error, warn, info or debug.
    #[arg(long, global = true, default_value = "info", value_name = "LEVEL")]
    log: LevelFilter,
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Run the daemon. Prints a line starting `ready` once it forwards, or `standby` while another node does.
    Run {
        #[arg(long, value_name = "FILE")]
        config: PathBuf,
    },
    /// Validate a configuration without touching a port.
    Check {
        #[arg(long, value_name = "FILE")]
        config: PathBuf,
        /// Also open the ports and sockets as the daemon would, and close them again.
        #[arg(long)]
        rehearse: bool,
    },
    /// Run the daemon and simulated modems in one process. Needs no NIC, huge pages or root.
    Demo(demo::Options),
    /// Run simulated modems and their traffic on DPDK ports, against a separate daemon.
    Sim(Box<sim::Options>),
    /// Make a test PKI for `sheath sim`: a root, a manufacturer CA, and modem certificates with keys.
    Pki(pki::Options),
    /// Turn Cisco or Arris `cable filter group` and `cable submgmt default` lines into Sheath's configuration.
    Import {
        /// A saved running configuration, or any part of one.
        file: PathBuf,
    },
    /// Show the running daemon's state.
    Show(show::Options),
    #[command(flatten)]
    Operate(operate::Command),
    /// Show the nodes of a cluster, or hand over to a standby.
    Cluster(cluster::Options),
    /// Follow a modem's next packets through each stage, with the rule or reason that decided.
    Trace(tap::TraceOptions),
    /// Write MAC frames, as they are on the cable, to a pcapng file that Wireshark opens as DOCSIS.
    Capture(tap::CaptureOptions),
    /// Watch rates, worker load, drops and modem states.
    Top(address::Address),
    /// Explain a modem configuration file, a certificate or a capture.
    Inspect(inspect::Options),
    /// Check this machine's CPU, huge pages, IOMMU, drivers, NUMA and core isolation, and that the ports open.
    Doctor(doctor::Options),
    /// Give a user the vfio devices that the configuration names. Needs root.
    Grant(grant::Options),
    /// Print the completion script for a shell.
    Completions { shell: clap_complete::Shell },
    /// Write the manual pages into a folder.
    Man { folder: PathBuf },
}

/// The command line is the interface. This is a library only so that its parsers can be fuzzed.
#[doc(hidden)]
pub fn main() -> ExitCode {
    let Arguments { log, command } = Arguments::parse();
    let logger =
        tracing_subscriber::fmt().with_writer(std::io::stderr).with_max_level(log).with_target(false);
    logger.log_internal_errors(false).init();
    let outcome = match command {
        Command::Run { config } => sheath_daemon::run(&config),
        Command::Check { config, rehearse } => check::run(&config, rehearse),
        Command::Demo(options) => demo::run(&options),
        Command::Sim(options) => sim::run(&options),
        Command::Pki(options) => pki::run(&options),
        Command::Import { file } => import::run(&file),
        Command::Show(options) => show::run(options),
        Command::Operate(command) => operate::run(command),
        Command::Cluster(options) => cluster::run(options),
        Command::Trace(options) => tap::trace(options),
        Command::Capture(options) => tap::capture(options),
        Command::Top(address) => top::run(&address),
        Command::Inspect(options) => inspect::run(&options),
        Command::Doctor(options) => doctor::run(&options),
        Command::Grant(options) => grant::run(&options),
        Command::Completions { shell } => {
            let mut script = Vec::new();
            clap_complete::generate(shell, &mut Arguments::command(), "sheath", &mut script);
            print(&String::from_utf8_lossy(&script))
        }
        Command::Man { folder } => std::fs::create_dir_all(&folder)
            .and_then(|()| clap_mangen::generate_to(Arguments::command(), &folder))
            .map_err(|cause| Failure::Failed(format!("cannot write into {}: {cause}", folder.display()))),
    };
    outcome.map_or_else(|failure| report(&failure), |()| ExitCode::SUCCESS)
}

/// Says why on standard error, and gives the exit status.
fn report(failure: &Failure) -> ExitCode {
    eprintln!("sheath: {}", plain(&failure.to_string()));
    ExitCode::from(if matches!(failure, Failure::Usage(_)) { 2 } else { 1 })
}
