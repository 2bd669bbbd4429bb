//! The SNMP agent of the running binary, judged by net-snmp's tools with the MIB modules loaded.

mod effects;
mod objects;
mod pollers;
mod protocol;
mod revocation;
mod settings;
mod store;
mod truth;

use std::io::{BufRead, BufReader, Write};
use std::net::UdpSocket;
use std::os::unix::net::UnixStream;
use std::path::PathBuf;
use std::sync::MutexGuard;
use std::time::Duration;

use crate::daemon::{SIM, prepared};
use crate::support::*;

const AGENT: &str = "127.0.0.1:1161";
const MODEM_AGENT: &str = "127.0.0.1:1162";
/// The first modem's MAC address as an index, and as a context.
const MODEM: &str = "2.203.0.0.0.1";
const MODEM_MAC: &str = "02:cb:00:00:00:01";
const SNMP: &str = r#"
[snmp]
listen = ["127.0.0.1:1161", "[::1]:1161"]
name = "lab"

[[snmp.community]]
name = "rw"
access = "read-write"

[[snmp.community]]
name = "ro"
"#;

/// A namespace with a configuration, in which to run the daemon, modems and net-snmp.
struct Rig {
    place: Place,
    mibs: PathBuf,
    _turn: MutexGuard<'static, ()>,
}

impl Rig {
    /// `more` continues the `[privacy]` table.
    fn new(modems: usize, more: &str) -> Option<Self> {
        let (turn, mibs) =
            (exclusive(), sheath_testkit::shared("mibs").filter(|_| sheath_testkit::has_tool("snmpget"))?);
        Some(Self { place: prepared(modems, &format!("{more}\n{SNMP}"))?, mibs, _turn: turn })
    }

    fn append(&self, text: &str) {
        self.place.write("sheath.toml", self.place.read("sheath.toml") + text);
    }

    /// Modems that stay up, with their own agent.
    fn modems(&self, options: &str, online: usize) -> Process {
        let sim = self.place.spawn(&format!("{SIM} --seconds 600 --snmp {MODEM_AGENT} {options}"), "sim.log");
        eventually("the modems have hosts", || {
            self.place.show("cpe")["addresses"].as_array().unwrap().len() >= online
        });
        sim
    }

    /// Edits the configuration, and returns what the daemon logs as it reads that.
    fn reload(&self, daemon: &Process, from: &str, to: &str) -> String {
        self.place.write("sheath.toml", self.place.read("sheath.toml").replace(from, to));
        let seen = self.place.read("daemon.log").len();
        daemon.send("HUP");
        eventually("the daemon has reloaded", || {
            ["reloaded", "stays in force"]
                .iter()
                .any(|end| self.place.read("daemon.log")[seen..].contains(end))
        });
        self.place.read("daemon.log")[seen..].to_owned()
    }

    /// On port 1620, writing to `trapd.log`.
    fn snmptrapd(&self, configuration: &str) -> Process {
        self.place.write("trapd.conf", configuration);
        let line = "env SNMP_PERSISTENT_DIR=. snmptrapd -f -C -c trapd.conf -m : -On -Le udp:127.0.0.1:1620";
        let trapd = self.place.spawn(line, "trapd.log");
        self.await_port("u", 1620);
        trapd
    }

    /// `protocol` is `t` or `u`.
    fn await_port(&self, protocol: &str, port: u16) {
        eventually("the server listens", || {
            self.place.run(&format!("ss -Hln{protocol}")).out.contains(&format!(":{port}"))
        });
    }

    fn udp_socket(&self, port: u16) -> UdpSocket {
        let socket = self.place.inside(|| UdpSocket::bind(("127.0.0.1", port))).unwrap();
        socket.set_read_timeout(Some(Duration::from_secs(60))).unwrap();
        socket
    }

    /// `line` starts with a net-snmp tool.
    fn tool(&self, line: &str) -> Ran {
        let modules = "SNMPv2-MIB:IF-MIB:DOCS-IF-MIB:DOCS-SUBMGT-MIB:DOCS-BPI-MIB:DOCS-BPI2-MIB:DOCS-IETF-BPI2-MIB:SNMP-FRAMEWORK-MIB:DOCS-IF3-MIB:DOCS-SEC-MIB:DOCS-SUBMGT3-MIB";
        let mut command = self.place.command(line);
        command
            .env("MIBDIRS", &self.mibs)
            .env("MIBS", modules)
            .env("SNMP_PERSISTENT_DIR", self.place.path("net-snmp"));
        Ran::of(command.output().unwrap())
    }

    fn get(&self, object: &str) -> String {
        self.tool(&format!("snmpget -v2c -c ro -Oqv {AGENT} {}", names(object))).ok().trim().to_owned()
    }

    fn walk(&self, object: &str) -> Vec<String> {
        self.tool(&format!("snmpbulkwalk -v2c -c ro -OqvU {AGENT} {}", names(object)))
            .ok()
            .lines()
            .map(String::from)
            .collect()
    }

    /// An error is its status and its index. `-Ir` lets wrong values reach the agent.
    fn try_set(&self, bindings: &str) -> Result<(), (String, usize)> {
        let bindings = names(bindings);
        let ran = self.tool(&format!("snmpset -v2c -c rw -Ir -Ob -t 20 -r 0 {AGENT} {bindings}"));
        if ran.status == Some(0) {
            return Ok(());
        }
        let after = |label: &str| {
            ran.err
                .split_once(label)
                .and_then(|(_, rest)| rest.split_whitespace().next())
                .unwrap_or_else(|| panic!("{}", ran.err))
        };
        let failed = after("Failed object: ").rsplit("::").next().unwrap();
        let position = bindings
            .split(' ')
            .step_by(3)
            .position(|object| object.ends_with(failed))
            .map_or(0, |place| place + 1);
        Err((after("Reason: ").trim_matches(['(', ')']).to_owned(), position))
    }

    #[track_caller]
    fn set(&self, bindings: &str) {
        assert_eq!(self.try_set(bindings), Ok(()), "{bindings}\n{}", self.place.read("daemon.log"));
    }

    #[track_caller]
    fn refuses(&self, bindings: &str, status: &str, position: usize) {
        assert_eq!(self.try_set(bindings), Err((status.to_owned(), position)), "{bindings}");
    }

    /// Registers a modem with no privacy through the control socket. `more` continues its JSON object.
    fn add_modem(&self, more: &str) {
        let mut socket = UnixStream::connect(self.place.path("sheath.sock")).unwrap();
        let modem = format!(r#"{{"mac":"02:00:00:00:00:77","sids":[77],{more}}}"#);
        writeln!(socket, r#"{{"version":1,"op":"add-modem","modem":{modem}}}"#).unwrap();
        let answer = BufReader::new(socket).lines().next().unwrap().unwrap();
        assert!(answer.contains(r#""ok":true"#), "{answer}");
    }

    /// The value of one series, given with its labels.
    fn metric(&self, series: &str) -> f64 {
        let page = crate::monitoring::get(&self.place, "/metrics");
        page.lines()
            .find_map(|line| line.strip_prefix(series)?.trim().parse().ok())
            .unwrap_or_else(|| panic!("{series}: {page}"))
    }

    /// The first certificate in a PEM file, as hex.
    fn certificate(&self, file: &str) -> String {
        let output = self.place.command(&format!("openssl x509 -in {file} -outform DER")).output().unwrap();
        output.stdout.iter().map(|byte| format!("{byte:02x}")).collect()
    }
}

/// Expands `@Name` to an object of DOCS-BPI2-MIB's CMTS side, `%Name` to RFC 4131's, and `~Name` to DOCS-SUBMGT-MIB's.
fn names(text: &str) -> String {
    text.replace('@', "DOCS-BPI2-MIB::docsBpi2Cmts")
        .replace('%', "DOCS-IETF-BPI2-MIB::docsBpi2Cmts")
        .replace('~', "DOCS-SUBMGT-MIB::docsSubMgt")
}
