//! Running the binary, and the network namespaces that its traffic stays in.

use std::io::{BufRead, BufReader};
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Output, Stdio};
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Mutex, MutexGuard};
use std::time::{Duration, Instant};

use sheath_testkit::Value;
use tempfile::TempDir;

pub(crate) const SHEATH: &str = env!("CARGO_BIN_EXE_sheath");

/// One domain on two veth pairs. More keys may follow it.
pub(crate) const DOMAIN: &str = r#"control_socket = "sheath.sock"
state_dir = "state"
[dpdk]
eal_args = ["--no-huge", "-m", "256", "--no-pci", "--no-shconf"]

[[domain]]
if_index = 1
mac = "02:00:00:00:00:01"

[domain.network]
device = "net_af_packet0,iface=nsi0"

[domain.cable]
device = "net_af_packet1,iface=rf0"
mtu = 1900
local_ip = "192.0.2.1"
remote_ip = "192.0.2.2"
depi_id = 4097
uepi_id = 4098
"#;

const LOGS: [&str; 6] = ["daemon.log", "sim.log", "dnsmasq.log", "peer.log", "qemu.log", "console.log"];

/// Workers spin, so tests that run them take turns.
pub(crate) fn exclusive() -> MutexGuard<'static, ()> {
    static CORES: Mutex<()> = Mutex::new(());
    CORES.lock().unwrap_or_else(|poisoned| poisoned.into_inner())
}

pub(crate) struct Ran {
    pub(crate) status: Option<i32>,
    pub(crate) out: String,
    pub(crate) err: String,
}

impl Ran {
    pub(crate) fn of(output: Output) -> Self {
        let text = |bytes| String::from_utf8(bytes).unwrap();
        Self { status: output.status.code(), out: text(output.stdout), err: text(output.stderr) }
    }

    #[track_caller]
    pub(crate) fn ok(self) -> String {
        assert_eq!(self.status, Some(0), "{}{}", self.out, self.err);
        self.out
    }

    #[track_caller]
    pub(crate) fn json(self) -> Value {
        serde_json::from_str(&self.ok()).unwrap()
    }

    #[track_caller]
    pub(crate) fn fails(self, status: i32, message: &str) {
        assert!(self.status == Some(status) && self.err.contains(message), "{:?}: {}", self.status, self.err);
    }
}

/// A scratch folder to run commands in, inside a namespace if it has one.
pub(crate) struct Place {
    folder: TempDir,
    pub(crate) namespace: Option<Namespace>,
}

impl Place {
    pub(crate) fn new() -> Self {
        Self { folder: tempfile::tempdir().unwrap(), namespace: None }
    }

    /// With veth pairs `nsi0`-`nsi1`, `rf0`-`rf1` and `mac0`-`mac1`. `None` after saying why it is skipped.
    pub(crate) fn wired() -> Option<Self> {
        let place = Self { namespace: Some(Namespace::new()?), folder: tempfile::tempdir().unwrap() };
        for pair in ["nsi", "rf", "mac"] {
            place.run(&format!("ip link add {pair}0 up type veth peer name {pair}1")).ok();
            place.run(&format!("ip link set {pair}1 up")).ok();
        }
        place.run("ip link set lo up").ok();
        place.namespace.as_ref()?.set_ipv6("lo", true);
        Some(place)
    }

    pub(crate) fn path(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    pub(crate) fn write(&self, name: &str, contents: impl AsRef<[u8]>) {
        std::fs::write(self.path(name), contents).unwrap();
    }

    pub(crate) fn read(&self, name: &str) -> String {
        std::fs::read_to_string(self.path(name)).unwrap()
    }

    /// `line` is split at spaces, and `sheath` is the binary under test.
    pub(crate) fn command(&self, line: &str) -> Command {
        let mut command = command(self.namespace.as_ref(), line);
        command.current_dir(&self.folder).env("SHEATH_SOCKET", Path::new("sheath.sock"));
        command
    }

    pub(crate) fn run(&self, line: &str) -> Ran {
        Ran::of(self.command(line).output().unwrap())
    }

    /// Its standard error goes to the file `log`.
    pub(crate) fn spawn(&self, line: &str, log: &str) -> Process {
        let log = std::fs::File::create(self.path(log)).unwrap();
        Process(Some(self.command(line).stdout(Stdio::piped()).stderr(log).spawn().unwrap()))
    }

    /// Starts the daemon on `sheath.toml`, and waits until it is ready.
    pub(crate) fn daemon(&self) -> Process {
        self.daemon_by("sheath")
    }

    /// `launcher` ends in the binary, as in `env A=1 sheath`.
    pub(crate) fn daemon_by(&self, launcher: &str) -> Process {
        let (mut daemon, mut line) =
            (self.spawn(&format!("{launcher} run --config sheath.toml"), "daemon.log"), String::new());
        BufReader::new(daemon.0.as_mut().unwrap().stdout.as_mut().unwrap()).read_line(&mut line).unwrap();
        assert!(line.starts_with("ready"), "{line}{}", self.read("daemon.log"));
        daemon
    }

    /// Runs `work` in the namespace. Sockets that it makes stay there.
    pub(crate) fn inside<T: Send>(&self, work: impl FnOnce() -> T + Send) -> T {
        let namespace =
            std::fs::File::open(format!("/run/netns/{}", self.namespace.as_ref().unwrap().0)).unwrap();
        let enter = || nix::sched::setns(namespace, nix::sched::CloneFlags::CLONE_NEWNET).map(|()| work());
        std::thread::scope(|scope| scope.spawn(enter).join().unwrap().unwrap())
    }

    pub(crate) fn show(&self, topic: &str) -> Value {
        self.run(&format!("sheath show {topic} --json")).json()
    }
}

fn command(namespace: Option<&Namespace>, line: &str) -> Command {
    let prefix = namespace.into_iter().flat_map(|namespace| ["ip", "netns", "exec", &namespace.0]);
    let mut words = prefix.chain(line.split(' ').map(|word| if word == "sheath" { SHEATH } else { word }));
    let mut command = Command::new(words.next().unwrap());
    command.args(words).stdin(Stdio::null());
    command
}

impl Drop for Place {
    /// The logs explain a failure, and go with the folder.
    fn drop(&mut self) {
        for log in LOGS.into_iter().filter(|log| std::thread::panicking() && self.path(log).exists()) {
            eprintln!("{log}:\n{}", std::fs::read_to_string(self.path(log)).unwrap_or_default());
        }
    }
}

/// A network namespace in which the kernel sends nothing of its own.
pub(crate) struct Namespace(pub(crate) String);

impl Namespace {
    pub(crate) fn new() -> Option<Self> {
        static MADE: AtomicUsize = AtomicUsize::new(0);
        let name = format!("sheath-test-{}-{}", std::process::id(), MADE.fetch_add(1, Ordering::Relaxed));
        if !command(None, &format!("ip netns add {name}"))
            .output()
            .is_ok_and(|output| output.status.success())
        {
            sheath_testkit::skip("making a network namespace needs root and iproute2");
            return None;
        }
        let namespace = Self(name);
        namespace.set_ipv6("default", false);
        Some(namespace)
    }

    pub(crate) fn set_ipv6(&self, interface: &str, enabled: bool) {
        let setting =
            format!("echo {} > /proc/sys/net/ipv6/conf/{interface}/disable_ipv6", u8::from(!enabled));
        assert!(self.command("sh -c").arg(setting).status().unwrap().success());
    }

    pub(crate) fn command(&self, line: &str) -> Command {
        command(Some(self), line)
    }

    pub(crate) fn run(&self, line: &str) -> Ran {
        Ran::of(self.command(line).output().unwrap())
    }
}

impl Drop for Namespace {
    fn drop(&mut self) {
        let _ = command(None, &format!("ip netns delete {}", self.0)).status();
    }
}

/// A child that is killed if the test ends first.
pub(crate) struct Process(pub(crate) Option<Child>);

impl Process {
    pub(crate) fn id(&self) -> u32 {
        self.0.as_ref().unwrap().id()
    }

    pub(crate) fn resident_kib(&self) -> u64 {
        let status = std::fs::read_to_string(format!("/proc/{}/status", self.id())).unwrap();
        status.split_once("VmRSS:").unwrap().1.split_whitespace().next().unwrap().parse().unwrap()
    }

    pub(crate) fn send(&self, name: &str) {
        let id = self.id();
        assert!(Command::new("sh").args(["-c", &format!("kill -{name} {id}")]).status().unwrap().success());
    }

    /// Sends a signal, and waits for the end.
    pub(crate) fn signal(mut self, name: &str) -> Ran {
        self.send(name);
        Ran::of(self.0.take().unwrap().wait_with_output().unwrap())
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        if let Some(child) = &mut self.0 {
            let _ = child.kill().and_then(|()| child.wait());
        }
    }
}

#[track_caller]
pub(crate) fn eventually(what: &str, holds: impl FnMut() -> bool) {
    within(Duration::from_secs(60), what, holds);
}

#[track_caller]
pub(crate) fn within(patience: Duration, what: &str, mut holds: impl FnMut() -> bool) {
    let start = Instant::now();
    while !holds() {
        assert!(start.elapsed() < patience, "gave up waiting until {what}");
        std::thread::sleep(Duration::from_millis(50));
    }
}
