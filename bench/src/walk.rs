//! GETBULK walks over loopback, of the real daemon and of net-snmp's. The manager and both agents share one core.

use std::net::{SocketAddr, UdpSocket};
use std::process::Stdio;
use std::time::Duration;

use sheath_bench::Sizes;

use crate::cores;
use crate::daemon::{COMMUNITY, Daemon, Process, on_cores};
use crate::measure::{Case, Pass, timed};

const MODEMS: usize = 8000;
const REPETITIONS: u8 = 50;
/// 1.3, encoded.
const START: [u8; 1] = [0x2b];
const END_OF_MIB_VIEW: u8 = 0x82;
/// Tables with a row for each modem: modem status, authorization, TEKs, and CPE addresses.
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
    let daemon = Daemon::online(MODEMS, "des56", Sizes::Fixed(64), "");
    let (mut walks, mut turn) = (MODEM_TABLES.map(|table| Walk::new(daemon.agent, table)), 0);
    // The daemon's worker has the measured core.
    let away = cores::Away::begin();
    timed(move || {
        let _alive = (&daemon, &away);
        turn += 1;
        walks[turn % walks.len()].step().expect("our agent answers")
    })
}

fn snmpd() -> Pass {
    let (folder, address) = (
        tempfile::tempdir().expect("there is a temporary folder"),
        loopback().local_addr().expect("it is bound"),
    );
    let child = on_cores(&[cores::other()], "snmpd".as_ref())
        .args(["-f", "-C", "-I", "-smux", "-Lf", "/dev/null", "--dontLogTCPWrappersConnects=1"])
        .args([format!("--rocommunity={COMMUNITY} 127.0.0.1"), format!("udp:{address}")])
        .envs([("MIBS", "".as_ref()), ("SNMP_PERSISTENT_DIR", folder.path())])
        .stderr(Stdio::null())
        .spawn();
    let (daemon, mut walk) = (Process(child.expect("taskset is installed")), Walk::new(address, &START));
    std::thread::sleep(Duration::from_secs(2));
    timed(move || {
        let _alive = (&daemon, &folder);
        walk.step().expect("snmpd is installed, and answers")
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
