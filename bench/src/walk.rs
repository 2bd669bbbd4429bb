//! GETBULK walks over loopback, of our agent and of net-snmp's. The manager and both agents share one core.

use std::net::{SocketAddr, UdpSocket};
use std::process::{Child, Command, Stdio};
use std::time::Duration;

use sheath_control::Cmts;
use sheath_control::provisioning::{Manager, Store};
use sheath_snmp::{Access, Agent, Clock, Community, Config, Contexts, Engine, Mib};
use sheath_wire::Suite;

use crate::measure::{Case, Pass, timed};
use crate::site::{LARGEST, NOW, Site};

const COMMUNITY: &str = "bench";
const REPETITIONS: u8 = 50;
/// 1.3, encoded.
const START: [u8; 1] = [0x2b];
const END_OF_MIB_VIEW: u8 = 0x82;
/// Columns and whole tables of 64,000 rows: modem status, authorization, TEKs, and CPE addresses.
const MODEM_TABLES: [&[u8]; 4] = [
    &[0x2b, 6, 1, 2, 1, 10, 127, 1, 3, 3],
    &[0x2b, 6, 1, 2, 1, 10, 127, 6, 1, 2, 2],
    &[0x2b, 6, 1, 2, 1, 10, 127, 6, 1, 2, 3],
    &[0x2b, 6, 1, 3, 83, 4, 1, 5],
];

pub(crate) fn cases() -> Vec<Case> {
    let prepare = Box::new(|| (ours(), snmpd()));
    vec![Case { name: "snmp/walk".into(), unit: "k/s", against: "net-snmp's snmpd on its own tree", prepare }]
}

fn ours() -> Pass {
    let (cmts, socket) = (Site::online(Suite::Des56, LARGEST).cmts, loopback());
    let address = socket.local_addr().expect("it is bound");
    std::thread::spawn(move || serve(cmts, &socket));
    let (mut walks, mut turn) = (MODEM_TABLES.map(|table| Walk::new(address, table)), 0);
    timed(move || {
        turn += 1;
        walks[turn % walks.len()].step().expect("our agent answers")
    })
}

/// Ends when the manager has been silent for as long as the socket waits.
fn serve(cmts: Cmts, socket: &UdpSocket) {
    let mut manager = Manager::new(cmts, Store::in_memory().expect("SQLite starts"));
    let communities = vec![Community { name: COMMUNITY.into(), access: Access::default() }];
    let mut agent = Agent::new(Config { communities, ..Config::default() }, Engine::random())
        .expect("the settings are valid");
    let (clock, mut buffer) =
        (Clock { millis: NOW.millis, unix_millis: NOW.unix.unwrap_or(0) * 1000 }, [0; 512]);
    while let Ok((len, peer)) = socket.recv_from(&mut buffer) {
        let response = agent
            .handle(clock, peer, &buffer[..len], &mut Served(&mut manager))
            .expect("the request is valid");
        socket.send_to(&response, peer).expect("loopback takes it");
    }
}

struct Served<'a>(&'a mut Manager);

impl Contexts for Served<'_> {
    fn open(&mut self, _: &[u8]) -> Option<Box<dyn Mib + '_>> {
        Some(Box::new(&mut *self.0))
    }
}

struct Daemon(Child);

impl Drop for Daemon {
    fn drop(&mut self) {
        let _ = self.0.kill().and_then(|()| self.0.wait());
    }
}

fn snmpd() -> Pass {
    let (folder, address) = (
        tempfile::tempdir().expect("there is a temporary folder"),
        loopback().local_addr().expect("it is bound"),
    );
    let child = Command::new("snmpd")
        .args(["-f", "-C", "-I", "-smux", "-Lf", "/dev/null", "--dontLogTCPWrappersConnects=1"])
        .args([format!("--rocommunity={COMMUNITY} 127.0.0.1"), format!("udp:{address}")])
        .envs([("MIBS", "".as_ref()), ("SNMP_PERSISTENT_DIR", folder.path())])
        .stderr(Stdio::null())
        .spawn();
    let (daemon, mut walk) =
        (Daemon(child.expect("snmpd is installed and on the PATH")), Walk::new(address, &START));
    std::thread::sleep(Duration::from_secs(2));
    timed(move || {
        let _alive = (&daemon, &folder);
        walk.step().expect("snmpd answers")
    })
}

fn loopback() -> UdpSocket {
    let socket = UdpSocket::bind("127.0.0.1:0").expect("loopback is up");
    socket.set_read_timeout(Some(Duration::from_secs(10))).expect("the timeout is not zero");
    socket
}

/// A manager that decodes only the names, so that it costs less than either agent.
struct Walk {
    socket: UdpSocket,
    agent: SocketAddr,
    subtree: &'static [u8],
    last: Vec<u8>,
    buffer: Vec<u8>,
}

impl Walk {
    fn new(agent: SocketAddr, subtree: &'static [u8]) -> Self {
        Self { socket: loopback(), agent, subtree, last: subtree.into(), buffer: vec![0; 1 << 16] }
    }

    /// One request. Returns the thousands of varbinds, and starts again at the end of the subtree.
    fn step(&mut self) -> Option<f64> {
        let bindings = element(0x30, &element(0x30, &[element(6, &self.last), element(5, &[])].concat()));
        let pdu = [element(2, &[1]), element(2, &[0]), element(2, &[REPETITIONS]), bindings].concat();
        let request = element(
            0x30,
            &[element(2, &[1]), element(4, COMMUNITY.as_bytes()), element(0xa5, &pdu)].concat(),
        );
        self.socket.send_to(&request, self.agent).ok()?;
        let len = self.socket.recv(&mut self.buffer).ok()?;
        let pdu = elements(elements(&self.buffer[..len]).next()?.1).nth(2)?.1;
        let mut count = 0.0;
        for (_, binding) in elements(elements(pdu).nth(3)?.1) {
            let mut parts = elements(binding);
            let (name, value_tag) = (parts.next()?.1, parts.next()?.0);
            let is_inside = value_tag != END_OF_MIB_VIEW && name.starts_with(self.subtree);
            if is_inside { name } else { self.subtree }.clone_into(&mut self.last);
            if !is_inside {
                break;
            }
            count += 1e-3;
        }
        Some(count)
    }
}

fn element(tag: u8, contents: &[u8]) -> Vec<u8> {
    [&[tag, 0x82], &(contents.len() as u16).to_be_bytes()[..], contents].concat()
}

/// The tags and contents of BER elements that lie end to end.
fn elements(mut bytes: &[u8]) -> impl Iterator<Item = (u8, &[u8])> {
    std::iter::from_fn(move || {
        let (&[tag, first], rest) = bytes.split_first_chunk()?;
        let (digits, rest) = rest.split_at_checked(usize::from(first).saturating_sub(0x80))?;
        let len = if first < 0x80 {
            first.into()
        } else {
            digits.iter().fold(0, |len, &digit| len << 8 | usize::from(digit))
        };
        let contents;
        (contents, bytes) = rest.split_at_checked(len)?;
        Some((tag, contents))
    })
}
