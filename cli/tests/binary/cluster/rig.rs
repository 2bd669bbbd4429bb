//! A plant with etcd and three switches in one network namespace, and each node in another.

use std::fs::File;
use std::process::Stdio;
use std::time::Duration;

use sheath_testkit::{Value, has_tool};

use crate::daemon::{SIM, prepared};
use crate::support::*;

pub(super) const MODEMS: usize = 6;
const ETCD: &str = "198.51.100.1";
const NODE: &str = r#"[metrics]
[snmp]
listen = ["127.0.0.1:1161"]
community = [{ name = "private", access = "read-write" }]
"#;

pub(super) struct Rig {
    pub(super) nodes: Vec<Node>,
    pub(super) members: Vec<Option<Process>>,
    /// More of etcd's options.
    pub(super) options: String,
    sim: Option<Process>,
    pub(super) plant: Place,
}

pub(super) struct Node {
    pub(super) daemon: Option<Process>,
    pub(super) place: Place,
    /// How far its clocks are ahead, in seconds.
    skew: usize,
}

impl Rig {
    /// etcd runs, and no daemon does.
    pub(super) fn new(members: usize, nodes: usize, privacy: &str) -> Option<Self> {
        let plant =
            prepared(MODEMS, privacy).filter(|_| ["etcd", "etcdctl", "snmpset"].into_iter().all(has_tool))?;
        for switch in ["nsi", "rf", "mgmt"] {
            plant.run(&format!("ip link add {switch} up type bridge")).ok();
        }
        plant.run(&format!("ip address add {ETCD}/24 dev mgmt")).ok();
        plant.run("ip link set mgmt address 02:00:00:00:ee:01").ok();
        ["nsi", "rf"]
            .iter()
            .for_each(|side| _ = plant.run(&format!("ip link set {side}0 mtu 9000 master {side}")).ok());
        let request = "openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes";
        for ca in ["ca", "other"] {
            plant.run(&format!("{request} -subj /CN={ca} -keyout {ca}.key -out {ca}.pem")).ok();
        }
        let names = format!("-addext subjectAltName=IP:{ETCD} -addext basicConstraints=CA:FALSE");
        plant
            .run(&format!(
                "{request} -subj /CN=etcd -CA ca.pem -CAkey ca.key {names} -keyout own.key -out own.pem"
            ))
            .ok();
        plant.write("cluster.key", [0xfe; 32]);
        let members = (0..members).map(|_| None).collect();
        let mut rig = Self { nodes: Vec::new(), members, options: String::new(), sim: None, plant };
        (0..rig.members.len()).for_each(|member| rig.start_member(member));
        rig.nodes = (0..nodes).map(|number| rig.wire_node(number)).collect::<Option<_>>()?;
        eventually("etcd answers", || rig.etcdctl("get x").status == Some(0));
        Some(rig)
    }

    fn wire_node(&self, number: usize) -> Option<Node> {
        let (plant, mut place) = (&self.plant, Place::new());
        let namespace = place.namespace.insert(Namespace::new()?);
        for switch in ["nsi", "rf", "mgmt"] {
            let peer = format!("peer name {switch}0 mtu 9000 netns {}", namespace.0);
            plant
                .run(&format!("ip link add {switch}-n{number} up mtu 9000 master {switch} type veth {peer}"))
                .ok();
            namespace.run(&format!("ip link set {switch}0 up")).ok();
        }
        place.run("ip link set lo up").ok();
        place.run(&format!("ip address add 198.51.100.{}/24 dev mgmt0", 10 + number)).ok();
        let files = ["ca.pem", "own.pem", "own.key", "cluster.key"].map(|name| plant.path(name));
        let [ca, cert, cert_key, key] = files.each_ref().map(|path| path.display());
        let cluster = format!(
            "[cluster]\netcd = {:?}\nca = '{ca}'\ncert = '{cert}'\ncert_key = '{cert_key}'\nkey = {{ file = '{key}' }}\n\
             group = 'a'\nnode = 'n{number}'\n",
            self.endpoints()
        );
        let shared =
            plant.read("sheath.toml").replace("pki/root.pem", &plant.path("pki/root.pem").to_string_lossy());
        place.write("sheath.toml", format!("{shared}\n{NODE}{cluster}"));
        Some(Node { daemon: None, place, skew: number * 100_000 })
    }

    fn endpoints(&self) -> Vec<String> {
        (0..self.members.len()).map(|member| format!("https://{ETCD}:{}", 2379 + 10 * member)).collect()
    }

    pub(super) fn start_member(&mut self, member: usize) {
        let peer = |member| format!("http://127.0.0.1:{}", 2380 + 10 * member);
        let all: Vec<_> =
            (0..self.members.len()).map(|member| format!("m{member}={}", peer(member))).collect();
        let (peer, client, all) = (peer(member), &self.endpoints()[member], all.join(","));
        let line = format!(
            "etcd --name m{member} --initial-cluster {all} --listen-peer-urls {peer} --initial-advertise-peer-urls {peer} \
             --listen-client-urls {client} --advertise-client-urls {client} --cert-file own.pem --key-file own.key \
             --trusted-ca-file ca.pem --client-cert-auth {}",
            self.options
        );
        self.members[member] = Some(self.plant.spawn(line.trim_end(), &format!("etcd{member}.log")));
    }

    pub(super) fn etcdctl(&self, line: &str) -> Ran {
        self.plant.run(&self.etcdctl_line(line))
    }

    fn etcdctl_line(&self, line: &str) -> String {
        format!(
            "etcdctl --endpoints {} --cacert ca.pem --cert own.pem --key own.key {line}",
            self.endpoints().join(",")
        )
    }

    pub(super) fn put(&self, key: &str, value: &[u8]) -> Ran {
        self.plant.write("value", value);
        let mut command = self.plant.command(&self.etcdctl_line(&format!("put {key}")));
        Ran::of(command.stdin(File::open(self.plant.path("value")).unwrap()).output().unwrap())
    }

    /// Every key under a prefix, with its value.
    pub(super) fn dump(&self, prefix: &str) -> Vec<(String, Vec<u8>)> {
        let bytes = |text: &Value| openssl::base64::decode_block(text.as_str().unwrap()).unwrap();
        let found = self.etcdctl(&format!("get --prefix {prefix} -w json")).json();
        let pair = |key: &Value| (String::from_utf8(bytes(&key["key"])).unwrap(), bytes(&key["value"]));
        found["kvs"].as_array().into_iter().flatten().map(pair).collect()
    }

    /// Starts the first node, and brings the modems online.
    pub(super) fn start_plant(&mut self) {
        assert!(self.nodes[0].start().starts_with("ready"));
        self.sim = Some(
            self.plant.spawn(&format!("{SIM} --seconds 3000 --rate 200 --ciphers des56,aes128"), "sim.log"),
        );
        eventually("every modem has a host", || {
            self.nodes[0].place.show("cpe")["addresses"].as_array().unwrap().len() == MODEMS
        });
    }

    /// Then starts standbys, up to this many nodes.
    pub(super) fn start(&mut self, nodes: usize) {
        self.start_plant();
        self.nodes[1..nodes].iter_mut().for_each(|node| assert!(node.start().starts_with("standby")));
        self.settle();
    }

    /// Waits for one protected active node that forwards both ways, with all others current. Returns that node.
    pub(super) fn settle(&self) -> usize {
        let mut active = 0;
        eventually("one node is active and the others are current", || {
            let running = self.nodes.iter().enumerate().filter(|(_, node)| node.daemon.is_some());
            let statuses: Vec<_> = running.map(|(number, node)| (number, node.status())).collect();
            let actives: Vec<_> = statuses.iter().filter(|(_, status)| status["role"] == "active").collect();
            active = actives.first().map_or(0, |own| own.0);
            let sees_all = |status: &Value| {
                status["nodes"].as_array().is_some_and(|nodes| {
                    nodes.len() == statuses.len() && nodes.iter().all(|node| node["current"] == true)
                })
            };
            actives.len() == 1
                && statuses.iter().all(|(_, status)| status["protected"] == true && sees_all(status))
        });
        self.nodes[active].await_traffic();
        active
    }

    /// Joins a node to etcd's network, or cuts it off. Its link stays up.
    pub(super) fn connect(&self, node: usize, is_connected: bool) {
        let master = if is_connected { "master mgmt" } else { "nomaster" };
        self.plant.run(&format!("ip link set mgmt-n{node} {master}")).ok();
    }

    /// No frame has been altered, repeated, sent in the clear or taken to the wrong modem.
    pub(super) fn finish(mut self) -> Value {
        let summary = self.sim.take().unwrap().signal("INT").json();
        assert!(summary["mismatches"] == 0 && summary["modems_online"] == MODEMS, "{summary}");
        assert!(summary["downstream_frames"].as_u64() > Some(0), "{summary}");
        summary
    }
}

impl Node {
    /// Returns its first line.
    pub(super) fn start(&mut self) -> String {
        self.daemon = Some(self.spawn("sheath.toml", "out"));
        eventually("it has said what it is", || self.place.read("out").ends_with('\n'));
        self.place.read("out")
    }

    pub(super) fn spawn(&self, config: &str, out: &str) -> Process {
        let skew = self.skew;
        let line =
            format!("unshare --time --monotonic {skew} --boottime {skew} sheath run --config {config}");
        let log = File::options().append(true).create(true).open(self.place.path("daemon.log")).unwrap();
        let out = Stdio::from(File::create(self.place.path(out)).unwrap());
        Process(Some(self.place.command(&line).stdout(out).stderr(log).spawn().unwrap()))
    }

    /// Null while it does not answer.
    pub(super) fn status(&self) -> Value {
        serde_json::from_str(&self.place.run("sheath cluster status --json").out).unwrap_or_default()
    }

    #[track_caller]
    pub(super) fn await_role(&self, role: &str) {
        eventually(&format!("it is {role}"), || self.status()["role"] == role);
    }

    #[track_caller]
    pub(super) fn await_fault(&self, words: &str) {
        eventually(&format!("it says {words:?}"), || self.status()["faults"].to_string().contains(words));
    }

    pub(super) fn times_logged(&self, words: &str) -> usize {
        self.place.read("daemon.log").matches(words).count()
    }

    pub(super) fn domain(&self) -> Value {
        self.place.show("runtime")["domains"][0].take()
    }

    #[track_caller]
    pub(super) fn await_traffic(&self) {
        let frames = || {
            let traffic = self.domain()["traffic"].take();
            ["downstream", "upstream"].map(|way| traffic[way]["frames"].as_u64().unwrap())
        };
        let before = frames();
        within(Duration::from_secs(60), "it forwards both ways", || {
            frames().iter().zip(before).all(|(now, before)| *now > before + 30)
        });
    }

    /// Each SA's two sequence numbers, and the time that its newer key has left.
    pub(super) fn keys(&self) -> Vec<([u64; 2], u64)> {
        let of = |sa: &Value| {
            (
                [0, 1].map(|tek| sa["teks"][tek]["sequence"].as_u64().unwrap()),
                sa["teks"][1]["seconds_left"].as_u64().unwrap(),
            )
        };
        self.place.show("keys")["associations"].as_array().unwrap().iter().map(of).collect()
    }

    pub(super) fn location(&self) -> String {
        self.place
            .run("snmpget -v2c -c private -Oqv 127.0.0.1:1161 1.3.6.1.2.1.1.6.0")
            .ok()
            .trim()
            .trim_matches('"')
            .into()
    }
}

/// Sets sysLocation, and waits a second for the answer.
pub(super) fn set_location(place: &Place, text: &str) -> Ran {
    place.run(&format!("snmpset -v2c -c private -r 0 -t 1 127.0.0.1:1161 1.3.6.1.2.1.1.6.0 s {text}"))
}
