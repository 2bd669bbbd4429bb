//! `sheath demo`: the daemon and simulated modems in one process, joined by DPDK ring ports.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::path::PathBuf;

use clap::builder::{PossibleValuesParser, TypedValueParser};
use serde_json::json;
use sheath_daemon::config::KernelChoice;
use sheath_daemon::files::print;
use sheath_daemon::{Daemon, Failure};
use sheath_dataplane::cipher::Kernel;
use sheath_dataplane::{DropReason, Totals};
use sheath_lab::{Demo, Outcome};
use sheath_modem::pki::TestPki;

use crate::table::align;
use crate::values::{interval, parse_seconds};

#[derive(clap::Args)]
pub(crate) struct Options {
    /// How many modems to simulate.
    #[arg(long, default_value_t = 300, value_name = "N", value_parser = clap::value_parser!(u32).range(1..=64_000))]
    modems: u32,
    /// How long traffic runs once they are online.
    #[arg(long, default_value_t = 10.0, value_name = "S", value_parser = parse_seconds)]
    seconds: f64,
    /// Print the summary as JSON.
    #[arg(long)]
    json: bool,
    /// The cipher and classifier kernel.
    #[arg(long, default_value = "auto", value_parser = kernels())]
    kernel: KernelChoice,
    /// The TEK lifetime in seconds. By default it is short enough to see keys change.
    #[arg(long, value_name = "S", value_parser = clap::value_parser!(u32).range(3..=604_800))]
    tek_lifetime: Option<u32>,
    /// How often one more modem of each domain loses power and boots again. 0 is never.
    #[arg(long, default_value_t = 1.0, value_name = "S", value_parser = parse_seconds)]
    reboot_every: f64,
    /// Open a control socket here, for `sheath show`.
    #[arg(long, value_name = "PATH")]
    socket: Option<PathBuf>,
    /// Serve /metrics, /healthz and /readyz here.
    #[arg(long, value_name = "ADDRESS:PORT")]
    metrics: Option<SocketAddr>,
}

pub(crate) fn run(options: &Options) -> Result<(), Failure> {
    let demo = Demo {
        modems: options.modems as usize,
        seconds: options.seconds,
        kernel: options.kernel.kernel().check().map_err(Failure::usage)?,
        tek_lifetime: options.tek_lifetime,
        reboot_interval: interval(options.reboot_every),
        socket: options.socket.clone(),
        metrics: options.metrics,
    };
    let (daemon, outcome) = demo.run(|daemon| daemon.snmp_addresses().iter().for_each(suggest_commands))?;
    report(options, demo.kernel, &daemon, &outcome)
}

fn kernels() -> impl TypedValueParser<Value = KernelChoice> {
    let names = PossibleValuesParser::new(["auto", "avx512", "avx2", "portable"]);
    names.try_map(|name| serde_json::from_value(name.into()))
}

fn suggest_commands(address: &SocketAddr) {
    let (modem, community) = (TestPki::mac(0), Demo::COMMUNITY);
    eprintln!(
        "While it runs, try these from Debian's snmp package:\n  \
         snmpbulkwalk -v2c -c {community} {address} 1.3.6.1.2.1.10.127.1.3.3.1.9  # every modem's state\n  \
         snmpget -v2c -c {community} {address} 1.3.6.1.3.83.4.1.6.1.11.10.1  # packets filtered\n  \
         snmpset -v2c -c {community}@{modem} {address} 1.3.6.1.2.1.126.1.1.1.1.7.2 i 1  # one modem reauthorizes"
    );
}

fn report(options: &Options, kernel: Kernel, daemon: &Daemon, outcome: &Outcome) -> Result<(), Failure> {
    let totals: Totals =
        daemon.cmts().domains().flat_map(|domain| [domain.downstream, domain.upstream]).sum();
    let drops: BTreeMap<_, _> = totals.drops().map(|(reason, count)| (reason.name(), count)).collect();
    if options.json {
        let mut summary = json!(outcome);
        (summary["kernel"], summary["filtered"], summary["drops"]) =
            (json!(kernel), json!(totals.dropped(DropReason::Filtered)), json!(drops));
        print(&format!("{summary:#}\n"))?;
    } else {
        let drops: Vec<String> = drops.iter().map(|(reason, count)| format!("{reason} {count}")).collect();
        let mut rows = outcome.rows();
        rows.insert(0, vec!["Kernel".into(), kernel.to_string()]);
        rows.insert(
            rows.len() - 2,
            vec!["Drops by reason".into(), if drops.is_empty() { "none".into() } else { drops.join(", ") }],
        );
        print(
            &(align(&rows)
                + "\nThe simulated modems set these rates. `make bench` measures Sheath itself.\n"),
        )?;
    }
    outcome.verdict()?;
    match outcome.lost {
        0 => Ok(()),
        lost => Err(Failure::Failed(format!("{lost} frames were lost"))),
    }
}
