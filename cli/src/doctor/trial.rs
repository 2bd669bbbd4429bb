//! The last check opens the ports as the daemon would: for the installed configuration, with the systemd unit's own rights.

use std::path::Path;
use std::process::{Command, Stdio};

use sheath_daemon::config::INSTALLED;

use super::check::{Check, Status};

/// The unit's settings that say how it is run, and not what it may do.
const LIFE_CYCLE: [&str; 6] = ["Type=", "ExecStart=", "ExecReload=", "ExecStop", "Watchdog", "Restart"];

pub(super) fn start(config: &Path) -> Check {
    let is_installed = config.canonicalize().is_ok_and(|path| path == Path::new(INSTALLED));
    let sandbox = (is_installed && nix::unistd::geteuid().is_root()).then(unit_settings).flatten();
    let program = std::env::current_exe().unwrap_or_else(|_| "sheath".into());
    let (mut command, whose) = match &sandbox {
        Some(settings) => {
            let mut command = Command::new("systemd-run");
            command.args(["--quiet", "--wait", "--pipe", "--collect"]);
            command.args(settings.iter().map(|setting| format!("--property={setting}"))).arg(program);
            (command, "the systemd unit's")
        }
        None => (Command::new(program), "this user's"),
    };
    let config = if is_installed { INSTALLED.as_ref() } else { config };
    let outcome = command.args(["check", "--rehearse", "--config"]).arg(config).stdin(Stdio::null()).output();
    let said = match outcome {
        Ok(output) if output.status.success() => {
            return Check::ok("Start", format!("the ports open with {whose} rights"));
        }
        Ok(output) => {
            format!("the trial ended with {}\n{}", output.status, String::from_utf8_lossy(&output.stderr))
        }
        Err(cause) => format!("the trial cannot be run: {cause}"),
    };
    let cause = said
        .lines()
        .rev()
        .find_map(|line| line.strip_prefix("sheath: "))
        .or(said.lines().last())
        .unwrap_or_default();
    let whole = format!("sheath check --rehearse --config {}  # shows DPDK's own messages", config.display());
    let (finding, remedy) = cause.split_once(". To mend it: ").unwrap_or((cause, &whole));
    Check::bad("Start", Status::Fail, finding.into(), remedy.into())
}

/// `None` if systemd is not running, or has no such unit.
fn unit_settings() -> Option<Vec<String>> {
    Path::new("/run/systemd/system").exists().then_some(())?;
    let listing = Command::new("systemctl").args(["cat", "sheath.service"]).output().ok()?;
    listing.status.success().then(|| service_settings(&String::from_utf8_lossy(&listing.stdout)))
}

/// `units` is a unit's file followed by its drop-ins.
fn service_settings(units: &str) -> Vec<String> {
    let (mut in_service, joined) = (false, units.replace("\\\n", " "));
    let is_kept = |line: &&str| {
        if line.starts_with('[') {
            in_service = *line == "[Service]";
        }
        in_service
            && line.starts_with(char::is_alphabetic)
            && !LIFE_CYCLE.iter().any(|start| line.starts_with(start))
    };
    let mut settings: Vec<String> = Vec::new();
    for line in joined.lines().map(str::trim).filter(is_kept) {
        // A file adds each such line to the last, where systemd-run would keep only one.
        let adds = |key: &&str| key.contains("Capabilit") && !line.ends_with('=');
        let key = line.split_inclusive('=').next().filter(adds);
        match key.and_then(|key| {
            Some((settings.iter_mut().rfind(|earlier| earlier.starts_with(key))?, &line[key.len()..]))
        }) {
            Some((earlier, more)) => *earlier += &format!(" {more}"),
            None => settings.push(line.into()),
        }
    }
    settings
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_trial_has_the_units_rights_and_those_of_its_drop_ins() {
        let units = [
            include_str!("../../../deploy/debian/sheath.service"),
            include_str!("../../../deploy/debian/raw-network.conf"),
        ];
        let settings = service_settings(&units.concat());
        let has = |start: &str| settings.iter().any(|setting| setting.starts_with(start));
        assert!(
            has("User=sheath") && has("AmbientCapabilities=CAP_NET_BIND_SERVICE CAP_NET_RAW"),
            "{settings:#?}"
        );
        assert!(!has("ExecStart=") && !has("Restart") && !has("WantedBy") && !has("#"), "{settings:#?}");
    }
}
