//! The real `sheath run` process on memif ports, with modems that `sheath sim` has brought online.

use std::io::{BufRead, BufReader};
use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::sync::LazyLock;

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use sheath_bench::Sizes;
use tempfile::TempDir;

use crate::cores;
use crate::site::{PKI, identity};

pub(crate) const COMMUNITY: &str = "bench";

/// Beside this program. `make bench` builds it first.
pub(crate) static SHEATH: LazyLock<PathBuf> = LazyLock::new(|| {
    let path = std::env::current_exe().expect("this program has a path").with_file_name("sheath");
    if !path.exists() {
        let mut cargo = Command::new(env!("CARGO"));
        cargo.args(["build", "--release", "--locked", "--package", "sheath"]);
        let _ = cargo.current_dir(env!("CARGO_MANIFEST_DIR")).status();
    }
    assert!(path.exists(), "{} is missing; run `make bench`", path.display());
    path
});

/// A child that is killed when this is dropped.
pub(crate) struct Process(pub(crate) Child);

impl Process {
    /// A process that spins is stopped while its peer has a turn.
    pub(crate) fn set_running(&self, runs: bool) {
        kill(Pid::from_raw(self.0.id() as i32), if runs { Signal::SIGCONT } else { Signal::SIGSTOP })
            .expect("it is our child");
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        let _ = self.0.kill().and_then(|()| self.0.wait());
    }
}

pub(crate) struct Daemon {
    pub(crate) process: Process,
    pub(crate) agent: SocketAddr,
    /// It has the simulator's captures.
    pub(crate) folder: TempDir,
}

impl Daemon {
    /// Its worker has the measured core, and everything else the other one. `tables` end its configuration.
    pub(crate) fn online(modems: usize, cipher: &str, sizes: Sizes, tables: &str) -> Self {
        let folder = tempfile::tempdir().expect("there is a temporary folder");
        let sheath = |cores: &[usize], line: &str| {
            let mut command = on_cores(cores, &SHEATH);
            command
                .args(["--log", "error"])
                .args(line.split(' '))
                .current_dir(&folder)
                .stdout(Stdio::piped());
            command
        };
        let succeed = |mut command: Command| {
            let output = command.output().expect("sheath starts");
            assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
        };
        let both = [cores::other(), cores::measured()];
        let identities: Vec<_> = (0..modems).map(identity).collect();
        sheath_lab::pki::store(folder.path(), &PKI, &identities).unwrap_or_else(|error| panic!("{error}"));
        std::fs::write(folder.path().join("sheath.toml"), configuration(folder.path()) + tables)
            .expect("there is room");
        let mut process = Process(sheath(&both, "run --config sheath.toml").spawn().expect("sheath starts"));
        let lines = BufReader::new(process.0.stdout.as_mut().expect("it is piped")).lines();
        let ready = lines.map_while(Result::ok).find(|line| line.starts_with("ready"));
        let agent = ready.and_then(|line| line.rsplit(' ').next()?.parse().ok());
        let [network, cable] = [0, 1].map(|side| memif(folder.path(), side, "client"));
        succeed(sheath(
            &both[..1],
            &format!(
                "sim --config sheath.toml --pki . --network {network} --cable {cable} --ciphers {cipher} \
                 --sizes {sizes} --seconds 1 --captures ."
            ),
        ));
        Self { process, agent: agent.expect("the daemon names its agent once it is ready"), folder }
    }
}

/// Children would otherwise inherit the measured core.
pub(crate) fn on_cores(cores: &[usize], program: &Path) -> Command {
    let mut command = Command::new("taskset");
    command.arg("-c").arg(cores.iter().map(usize::to_string).collect::<Vec<_>>().join(",")).arg(program);
    command
}

/// Side 0 is the network, and 1 the cable.
pub(crate) fn memif(folder: &Path, side: usize, role: &str) -> String {
    format!("net_memif{side},role={role},rsize=11,socket={}/memif{side}", folder.display())
}

/// As for the pipeline rows: CPE control, and 16 rules that no frame matches.
fn configuration(folder: &Path) -> String {
    let (worker, [network, cable]) = (cores::measured(), [0, 1].map(|side| memif(folder, side, "server")));
    let rule = |index| {
        format!(
            "[[submgt.filter]]\ngroup = 1\nindex = {index}\ndst_port = {}\naction = \"drop\"\n",
            444 + index
        )
    };
    let rules: String = (1..=16).map(rule).collect();
    format!(
        r#"state_dir = "state"
control_socket = "sheath.sock"
dpdk = {{ eal_args = ["--no-huge", "-m", "256", "--no-shconf"], worker_cores = [{worker}] }}
privacy = {{ root_certs = ["root.pem"], admission_rate = 100000 }}
snmp = {{ listen = ["127.0.0.1:0"], community = [{{ name = "{COMMUNITY}" }}] }}
[[domain]]
if_index = 1
mac = "02:00:00:00:00:01"
network = {{ device = "{network}" }}
cable = {{ device = "{cable}", mtu = 1900, local_ip = "192.0.2.1", remote_ip = "192.0.2.2", depi_id = 1, uepi_id = 2 }}
[submgt]
active = true
default_groups = {{ sub_downstream = 1, sub_upstream = 1 }}
{rules}"#
    )
}
