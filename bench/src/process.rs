//! The rows of the real daemon. `dpdk-testpmd` loops a capture into one of its ports, and counts what leaves the other.

use std::io::{BufRead, BufReader, Lines, Write};
use std::process::{ChildStdout, Stdio};
use std::time::{Duration, Instant};

use sheath_bench::{MODEMS, Sizes};
use sheath_wire::Suite;

use crate::ciphers::{bare_peer, bare_peers_name};
use crate::cores;
use crate::daemon::{Daemon, Process, memif, on_cores};
use crate::etcd::Etcd;
use crate::measure::{Case, Pass};

/// Long beside the time that the counters take to read.
const WINDOW: Duration = Duration::from_millis(100);
const WARM_UP: Duration = Duration::from_millis(20);

pub(crate) fn cases() -> Vec<Case> {
    let rows = [
        ("downstream-des", Suite::Des56, Sizes::Mix),
        ("downstream-des", Suite::Des56, Sizes::Fixed(64)),
        ("downstream-aes", Suite::Aes128, Sizes::Mix),
        ("upstream-des", Suite::Des56, Sizes::Mix),
    ];
    let case = |(name, suite, sizes): (&'static str, Suite, Sizes)| {
        let is_downstream = name.starts_with("down");
        Case {
            name: format!("run-{name}/{sizes}"),
            unit: "Gb/s",
            against: bare_peers_name(suite),
            prepare: Box::new(move || {
                (ours(suite, is_downstream, sizes, None), bare_peer(suite, is_downstream, sizes))
            }),
        }
    };
    rows.map(case).into_iter().chain([in_a_cluster()]).collect()
}

/// With the cheapest packets, where any cost of being in a cluster shows most.
fn in_a_cluster() -> Case {
    let (suite, sizes) = (Suite::Aes128, Sizes::Fixed(64));
    Case {
        name: format!("run-cluster/{sizes}"),
        unit: "Gb/s",
        against: "the same daemon with no cluster",
        prepare: Box::new(move || {
            let mut alone = ours(suite, true, sizes, None);
            // A pass leaves it stopped, so that the other daemon can start.
            alone();
            let mut clustered = ours(suite, true, sizes, Some(Etcd::start()));
            clustered();
            (clustered, alone)
        }),
    }
}

fn ours(suite: Suite, is_downstream: bool, sizes: Sizes, etcd: Option<Etcd>) -> Pass {
    let cipher = if suite == Suite::Des56 { "des56" } else { "aes128" };
    let daemon =
        Daemon::online(MODEMS, cipher, sizes, &etcd.as_ref().map(|etcd| etcd.table(0)).unwrap_or_default());
    let mut generator = Generator::start(&daemon, is_downstream);
    Box::new(move || {
        let _kept = &etcd;
        let set_running = |runs, generator: &Generator| {
            [&daemon.process, &generator.process].iter().for_each(|process| process.set_running(runs));
        };
        set_running(true, &generator);
        std::thread::sleep(WARM_UP);
        let (before, start) = (generator.arrived(), Instant::now());
        std::thread::sleep(WINDOW);
        let (frames, time) = (generator.arrived() - before, start.elapsed());
        set_running(false, &generator);
        (frames as f64 * sizes.mean() * 8e-9, time)
    })
}

struct Generator {
    process: Process,
    output: Lines<BufReader<ChildStdout>>,
}

impl Generator {
    /// Its ports are paired: the capture with the daemon's input, and the daemon's output with a sink.
    fn start(daemon: &Daemon, is_downstream: bool) -> Self {
        let (capture, sides) = if is_downstream { ("downstream", [0, 1]) } else { ("upstream", [1, 0]) };
        let [input, output] = sides.map(|side| memif(daemon.folder.path(), side, "client"));
        let line = format!(
            "-oL dpdk-testpmd --no-huge -m 512 --no-pci --no-shconf --no-telemetry --log-level=4 --lcores=(0,1)@{} \
             --vdev=net_pcap0,rx_pcap={capture}.pcap,infinite_rx=1 --vdev={input} --vdev={output} --vdev=net_null0,no-rx=1 \
             -- --interactive --auto-start --no-flush-rx --no-mlockall --total-num-mbufs=16384",
            cores::other()
        );
        let mut command = on_cores(&[cores::other()], "stdbuf".as_ref());
        command.args(line.split(' ')).current_dir(&daemon.folder);
        let child = command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::null()).spawn();
        let mut process = Process(child.expect("taskset is installed"));
        let output = BufReader::new(process.0.stdout.take().expect("it is piped")).lines();
        let (mut generator, start) = (Self { process, output }, Instant::now());
        while generator.arrived() < 100_000 {
            assert!(start.elapsed().as_secs() < 30, "the daemon forwards the capture");
            std::thread::sleep(WARM_UP);
        }
        generator
    }

    /// Each packet from the daemon is one subscriber's frame.
    fn arrived(&mut self) -> u64 {
        let asked = writeln!(self.process.0.stdin.as_mut().expect("it is piped"), "show port stats 2");
        let count = |line: String| line.split_once("RX-packets:")?.1.split_whitespace().next()?.parse().ok();
        let count = asked.ok().and_then(|()| self.output.by_ref().map_while(Result::ok).find_map(count));
        count.expect("dpdk-testpmd, of the package dpdk-dev, is running")
    }
}
