//! `sheath doctor`: whether the daemon starts on this machine and can reach line rate, and the command that mends each fault.

mod check;
mod machine;
mod trial;
mod trust;

use std::path::PathBuf;

use check::{Check, Status};
use machine::{Needs, Port};
use sheath_daemon::config::{INSTALLED, Settings};
use sheath_daemon::files::print;
use sheath_daemon::host::Cores;
use sheath_daemon::nics::Machine;
use sheath_daemon::socket::Client;
use sheath_daemon::{Failure, ports};

#[derive(clap::Args)]
pub(crate) struct Options {
    /// The daemon's configuration, for its devices and cores. By default, the installed one if there is one.
    #[arg(long, value_name = "FILE")]
    config: Option<PathBuf>,
    /// Only read the machine's settings. Otherwise, if those pass, the ports are opened and closed again.
    #[arg(long)]
    no_trial: bool,
    /// Print JSON in place of text.
    #[arg(long)]
    json: bool,
}

pub(crate) fn run(options: &Options) -> Result<(), Failure> {
    let installed = Some(PathBuf::from(INSTALLED)).filter(|path| path.try_exists().unwrap_or(true));
    let (path, machine) = (options.config.clone().or(installed), Machine::this());
    let settings = path.as_deref().map(Settings::load).transpose()?;
    let needs = needs(settings.as_ref())?;
    let mut checks = machine::examine(&machine, &needs);
    checks.extend(needs.ports.iter().filter_map(|port| trust::examine(&machine, port)));
    let failures = |checks: &[Check]| checks.iter().filter(|check| check.status == Status::Fail).count();
    if needs.is_running {
        checks.push(Check::ok("Start", "the daemon is running".into()));
    } else if failures(&checks) == 0 && !options.no_trial {
        checks.extend(path.as_deref().map(trial::start));
    }
    print(&if options.json {
        format!("{:#}\n", serde_json::json!({ "checks": checks }))
    } else {
        check::render(&checks)
    })?;
    match failures(&checks) {
        0 => Ok(()),
        failed => Err(Failure::Failed(format!("{failed} of the checks failed"))),
    }
}

fn needs(settings: Option<&Settings>) -> Result<Needs, Failure> {
    let workers = Cores::choose(settings.map_or(&[], |settings| &settings.fixed.worker_cores))?.workers;
    let Some(Settings { fixed, provisions, .. }) = settings else {
        return Ok(Needs { workers, ..Needs::default() });
    };
    let port = |plan: ports::Plan<'_>| {
        let mib = plan.request.buffer_bytes(plan.device).map_err(Failure::failed)?.div_ceil(1 << 20) as u64;
        Ok(Port { device: plan.device.clone(), mib, is_promiscuous: plan.must_be_promiscuous() })
    };
    Ok(Needs {
        ports: ports::plan(&fixed.devices, &provisions.config.domains)
            .into_iter()
            .map(port)
            .collect::<Result<_, Failure>>()?,
        workers,
        no_huge: fixed.eal_args.iter().any(|argument| argument == "--no-huge"),
        is_running: fixed.control_socket.as_deref().is_some_and(|path| Client::connect(path).is_ok()),
    })
}
