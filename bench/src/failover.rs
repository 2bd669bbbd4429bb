//! How long traffic stops when one real daemon takes the largest site over from another.

use std::io::{BufRead, BufReader};
use std::process::{Command, Stdio};
use std::time::Duration;

use nix::sched::{CloneFlags, unshare};
use serde_json::{Value, json};
use sheath_control::provisioning::Store;
use sheath_control::restart::Run;
use sheath_wire::Suite;
use tempfile::TempDir;

use crate::cores;
use crate::daemon::{Process, SHEATH, on_cores};
use crate::etcd::Etcd;
use crate::measure::{Report, rounded};
use crate::site::{LARGEST, NOW, PKI, Site, identity};

const ROUNDS: usize = 3;
const SENDERS: usize = 50;
/// Frames a second in each direction, whose loss is the measure.
const RATE: u64 = 1000;
const SIM: &str = "sim --config n0.toml --pki . --network net_af_packet0,iface=nsi-2 --cable net_af_packet1,iface=rf-2 --json";

pub(crate) const REPORT: Report = Report {
    name: "failover",
    key: "failover",
    columns: &["event", "modems", "median_seconds", "longest_seconds"],
    measure: || {
        let folder = prepare();
        // The thread has a network namespace of its own, which its children inherit.
        std::thread::spawn(|| measure(folder)).join().expect("the measurement has not panicked")
    },
};

struct Pair {
    /// The active one is first, with its number.
    nodes: Vec<(usize, Process)>,
    folder: TempDir,
}

/// Makes the first node's key state as if it had served the site alone, and a PKI for the modems that send.
fn prepare() -> TempDir {
    let (folder, mut site) =
        (tempfile::tempdir().expect("there is a temporary folder"), Site::online(Suite::Des56, LARGEST));
    let (state, read) =
        (folder.path().join("n0"), |path| std::fs::read_to_string(path).expect("this is Linux"));
    let engine = Store::open(&state).and_then(|mut store| store.next_boot()).expect("there is room");
    let uptime =
        read("/proc/uptime").split('.').next().and_then(|seconds| seconds.parse::<u64>().ok()).unwrap_or(0);
    let boot = read("/proc/sys/kernel/random/boot_id").trim().into();
    site.cmts.resume(&state, Run { boot, origin: uptime * 1000, store: engine.id, number: engine.boots });
    while site.cmts.key_state().is_some_and(|state| !state.current) {
        site.cmts.poll(NOW);
    }
    let identities: Vec<_> = (0..SENDERS).map(identity).collect();
    sheath_lab::pki::store(folder.path(), &PKI, &identities).unwrap_or_else(|error| panic!("{error}"));
    folder
}

fn measure(folder: TempDir) -> Vec<Vec<Value>> {
    if let Err(cause) = unshare(CloneFlags::CLONE_NEWNET) {
        eprintln!("failover is skipped, since a network namespace needs root ({cause})");
        return Vec::new();
    }
    wire();
    let etcd = Etcd::start();
    let mut pair = Pair::online(&etcd, folder);
    let row = |event: &str| {
        let mut outages: Vec<f64> = (0..ROUNDS).map(|_| pair.outage(event == "SIGKILL")).collect();
        outages.sort_by(f64::total_cmp);
        let modems = pair.ask("show modems")["totals"]["online(pt)"].take();
        vec![json!(event), modems, rounded(outages[ROUNDS / 2]), rounded(outages[ROUNDS - 1])]
    };
    ["SIGKILL", "switchover"].map(row).into()
}

/// A learning switch for each side. Its ports 0 and 1 are the nodes', and 2 is the simulator's.
fn wire() {
    let ip = |line: &str| {
        assert!(Command::new("ip").args(line.split(' ')).status().is_ok_and(|own| own.success()), "ip {line}")
    };
    ip("link set lo up");
    for side in ["nsi", "rf"] {
        ip(&format!("link add {side} up type bridge"));
        for port in 0..3 {
            ip(&format!(
                "link add {side}{port} up mtu 9000 master {side} type veth peer name {side}-{port} mtu 9000"
            ));
            ip(&format!("link set {side}-{port} up"));
        }
    }
}

pub(crate) fn domain_table(if_index: usize, node: usize) -> String {
    format!(
        r#"[[domain]]
if_index = {if_index}
mac = "02:00:00:00:00:{if_index:02x}"
network = {{ device = "net_af_packet0,iface=nsi-{node}", vlan = {if_index} }}
cable = {{ device = "net_af_packet1,iface=rf-{node}", mtu = 1900, local_ip = "192.0.2.{if_index}", remote_ip = "192.0.2.99", depi_id = {if_index}, uepi_id = 1{if_index} }}
"#
    )
}

impl Pair {
    /// Both have their worker on the measured core, and all else on the other.
    fn online(etcd: &Etcd, folder: TempDir) -> Self {
        for node in 0..2 {
            let domains: String = (1..=LARGEST.0).map(|if_index| domain_table(if_index, node)).collect();
            let file = format!(
                r#"state_dir = "n{node}"
control_socket = "n{node}.sock"
dpdk = {{ eal_args = ["--no-huge", "-m", "512", "--no-shconf"], worker_cores = [{}] }}
privacy = {{ root_certs = ["root.pem"], admission_rate = 100000 }}
{domains}{}"#,
                cores::measured(),
                etcd.table(node)
            );
            std::fs::write(folder.path().join(format!("n{node}.toml")), file).expect("there is room");
        }
        let mut pair = Self { nodes: Vec::new(), folder };
        pair.start(0);
        pair.await_calm();
        pair.start(1);
        pair
    }

    fn sheath(&self, line: &str) -> Command {
        let both = [cores::other(), cores::measured()];
        let mut command = on_cores(&both, &SHEATH);
        command.args(["--log", "error"]).args(line.split(' ')).current_dir(&self.folder);
        command.stdout(Stdio::piped()).stderr(Stdio::inherit());
        command
    }

    /// Of the active node.
    fn ask(&self, line: &str) -> Value {
        let output = self.sheath(&format!("{line} --json --socket n{}.sock", self.nodes[0].0)).output();
        serde_json::from_slice(&output.expect("sheath starts").stdout).unwrap_or_default()
    }

    fn start(&mut self, node: usize) {
        let mut process =
            Process(self.sheath(&format!("run --config n{node}.toml")).spawn().expect("sheath starts"));
        let said = BufReader::new(process.0.stdout.as_mut().expect("it is piped")).lines().next();
        assert!(said.is_some(), "the daemon starts");
        self.nodes.push((node, process));
    }

    fn await_calm(&self) {
        let is_calm = |_| {
            std::thread::sleep(Duration::from_millis(200));
            let status = self.ask("cluster status");
            let current =
                status["nodes"].as_array().into_iter().flatten().filter(|node| node["current"] == true);
            status["role"] == "active" && current.count() == self.nodes.len()
        };
        assert!((0..300).any(is_calm), "every node becomes current");
    }

    /// In seconds, from the frames that some modems of the first domain lose.
    fn outage(&mut self, kills: bool) -> f64 {
        self.await_calm();
        let line = format!("{SIM} --sizes 64 --rate {RATE} --seconds 12");
        let sim = self.sheath(&line).stderr(Stdio::null()).spawn().expect("sheath starts");
        std::thread::sleep(Duration::from_secs(4));
        let old = self.nodes[0].0;
        if kills {
            self.nodes.remove(0);
        } else {
            assert!(self.ask("cluster switchover")["active"].is_string());
            self.nodes.reverse();
        }
        let output = sim.wait_with_output().expect("it is our child");
        assert!(output.status.success(), "every frame that arrives is intact");
        let messages = self.ask("show runtime")["domains"][0]["messages"].take();
        assert!(
            messages["auth_requests"] == 0 && messages["key_requests"] == 0,
            "there is no BPKM: {messages}"
        );
        if kills {
            self.start(old);
        }
        let summary: Value = serde_json::from_slice(&output.stdout).expect("it prints JSON");
        summary["lost"].as_f64().expect("it counts losses") / (2 * RATE) as f64
    }
}
