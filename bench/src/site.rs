//! A CMTS with real workers on DPDK ring ports, and simulated modems that come online through BPKM.

use std::rc::Rc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{LazyLock, Mutex};
use std::time::{Duration, Instant};

use dpdk::{Eal, Mbuf, Port};
use rand::SeedableRng;
use rand::rngs::StdRng;
use sheath_control::certs::{Certificate, Source, Trust, TrustStore};
use sheath_control::config::{Config, DomainConfig, PrivacyPolicy, SubscriberDefaults};
use sheath_control::restart::Run;
use sheath_control::{Cmts, Now};
use sheath_dataplane::cipher::Kernel;
use sheath_dataplane::classifier::{Action, Rule, RuleIndex, Rules};
use sheath_dataplane::pipeline::Link;
use sheath_dataplane::tables::{self, Layout};
use sheath_dataplane::worker::{Lane, Worker};
use sheath_modem::pki::{Identity, QuickKeys, TestPki};
use sheath_modem::traffic::{BLOCKED_PORT, Stream};
use sheath_modem::{Plant, Wiring};
use sheath_wire::settings::Settings;
use sheath_wire::{GroupId, MAX_FRAME, MacAddr, Sid, Suite};

use tempfile::TempDir;

use crate::cores;

/// The clock stands still, so no key expires during a run, and no rate limit may apply. The date is in 2030.
pub(crate) const NOW: Now = Now { millis: 0, unix: Some(1_900_000_000) };
/// The group that every modem is bound to.
pub(crate) const GROUP: GroupId = GroupId::MAX;
/// The modems that come online together.
pub(crate) const WAVE: usize = 50;
/// The domains of the largest site, and the modems in each.
pub(crate) const LARGEST: (usize, usize) = (8, 8000);

pub(crate) static EAL: LazyLock<Eal> = LazyLock::new(|| {
    let arguments = format!(
        "--no-huge -m 256 --no-pci --no-shconf --no-telemetry --log-level=3 --lcores=0@{}",
        cores::measured()
    );
    Eal::start(&arguments.split(' ').map(String::from).collect::<Vec<_>>())
        .unwrap_or_else(|error| panic!("{error}"))
});

pub(crate) static PKI: LazyLock<TestPki> = LazyLock::new(|| TestPki::generate().expect("OpenSSL makes keys"));

/// A modem's own 1,024-bit key and certificate. They are slow to make, so the rows share them.
pub(crate) fn identity(number: usize) -> Identity {
    const SHARE: usize = 200;
    static MADE: LazyLock<Mutex<([QuickKeys; 2], Vec<Identity>)>> =
        LazyLock::new(|| Mutex::new(([1024; 2].map(QuickKeys::new), Vec::new())));
    let make = |keys: &mut QuickKeys, first: usize| -> Vec<Identity> {
        let one = |number| keys.key().and_then(|key| PKI.identity(number, key)).expect("OpenSSL signs");
        (first..first + SHARE).map(one).collect()
    };
    let ([keys, other_keys], made) = &mut *MADE.lock().expect("no thread has panicked");
    while made.len() <= number {
        let first = made.len();
        std::thread::scope(|scope| {
            let later = scope.spawn(|| {
                cores::pin(cores::other());
                make(other_keys, first + SHARE)
            });
            made.extend(make(keys, first));
            made.extend(later.join().expect("no thread has panicked"));
        });
    }
    made[number].clone()
}

/// Sixteen rules that the traffic does not match, so that all are tried.
pub(crate) fn rules(variant: u16) -> Rules {
    let rule = |offset| Rule {
        destination_port: Some(BLOCKED_PORT + variant + offset),
        action: Action::Drop,
        ..Rule::default()
    };
    (1..).filter_map(|index| RuleIndex::try_from(index).ok()).zip((0..16).map(rule)).collect()
}

/// What lies beyond one domain's ports.
pub(crate) struct Surroundings {
    pub(crate) router: Port,
    pub(crate) phy: Port,
    pub(crate) plant: Plant,
    /// The number of its first modem and host in the site.
    pub(crate) first: usize,
}

/// What the CMTS itself has used, without the modems.
#[derive(Clone, Copy, Default)]
pub(crate) struct Cost {
    pub(crate) time: Duration,
    pub(crate) heap_bytes: i64,
}

pub(crate) struct Site {
    pub(crate) cmts: Cmts,
    /// Domains are dealt out to them in turn.
    pub(crate) workers: Vec<Worker>,
    pub(crate) domains: Vec<Surroundings>,
    pub(crate) cost: Cost,
    suite: Suite,
    /// Keys are saved as they are in the daemon.
    pub(crate) key_state: Rc<TempDir>,
}

impl Site {
    /// With room for `modems` in each domain, and none online.
    pub(crate) fn empty(suite: Suite, (domain_count, modems): (usize, usize), workers: usize) -> Self {
        Self::start(
            suite,
            (domain_count, modems),
            workers,
            tempfile::tempdir().expect("there is a folder for temporary files").into(),
            1,
        )
    }

    /// Another CMTS, from this one's key state and with its modems. Returns it with the time that it took to start.
    pub(crate) fn restart(self) -> (Self, Duration) {
        let Self { cmts, workers, domains, suite, key_state, .. } = self;
        let (shape, count) = ((domains.len(), domains[0].plant.modems().len()), workers.len());
        drop((cmts, workers));
        let start = Instant::now();
        let mut site = Self::start(suite, shape, count, key_state, 2);
        let time = start.elapsed();
        site.domains.iter_mut().zip(domains).for_each(|(new, old)| new.plant = old.plant);
        (site, time)
    }

    pub(crate) fn key_state_bytes(&self) -> u64 {
        let files = self.key_state.path().read_dir().into_iter().flatten().flatten();
        files.filter_map(|file| Some(file.metadata().ok()?.len())).sum()
    }

    fn start(
        suite: Suite,
        (domain_count, modems): (usize, usize),
        workers: usize,
        key_state: Rc<TempDir>,
        run: u32,
    ) -> Self {
        static SITES: AtomicUsize = AtomicUsize::new(0);
        let (kernel, name) = (Kernel::best(), format!("site{}", SITES.fetch_add(1, Ordering::Relaxed)));
        let ports = Port::ring_pairs(*EAL, &name, MAX_FRAME, 2 * domain_count as u16);
        let mut ports = ports.unwrap_or_else(|error| panic!("{error}"));
        let (mut configs, mut domains) = (Vec::new(), Vec::new());
        let mut hands: Vec<Vec<Lane>> = (0..workers).map(|_| Vec::new()).collect();
        for index in 0..domain_count {
            let ((network, router), (cable, phy)) = (ports.remove(0), ports.remove(0));
            let (mac, remote_mac) = (MacAddr([2, 0, 0, 0, 0, index as u8 + 1]), MacAddr([4; 6]));
            let (local_ip, remote_ip) = ([192, 0, 2, 1].into(), [192, 0, 2, 2].into());
            let link = Link { mac, local_ip, remote_ip, depi_id: 1, uepi_id: 2, mtu: 1900 };
            hands[index % workers].extend(
                Lane::pair(index, link, kernel, [network, cable], None)
                    .expect("the best kernel is available"),
            );
            let privacy =
                PrivacyPolicy { suites: vec![suite], admission_rate: u32::MAX, ..Default::default() };
            configs.push(DomainConfig {
                if_index: index as u32 + 1,
                link,
                remote_mac: Some(remote_mac),
                answers_registration: true,
                privacy,
            });
            let (downstream, upstream) = (link.downstream_session(), link.upstream_session());
            let wiring = Wiring { mac: remote_mac, cmts_mac: mac, downstream, upstream, mtu: link.mtu };
            domains.push(Surroundings {
                router,
                phy,
                plant: Plant::new(wiring, Default::default()),
                first: index * modems,
            });
        }
        let layout = Layout { domains: domain_count, workers, max_hosts: 100_000, kernel };
        let (writer, readers) = tables::create(layout).expect("the best kernel is available");
        let mut subscribers = SubscriberDefaults { active: true, ..Default::default() };
        subscribers.groups.0.fill(GROUP);
        let (mut trust, root) =
            (TrustStore::default(), Certificate::parse(PKI.root.der()).expect("the root is valid"));
        trust.add_ca(root, Trust::Root, Source::Configuration).expect("the store is empty");
        let config = Config { domains: configs, shared_secret: None, subscribers };
        let mut cmts = Cmts::new(config, trust, writer, StdRng::seed_from_u64(1), NOW);
        cmts.set_filter_group(GROUP, rules(0)).expect("the rules are valid");
        cmts.resume(key_state.path(), Run { boot: String::new(), origin: 0, store: Vec::new(), number: run });
        let workers =
            readers.into_iter().zip(hands).map(|(reader, lanes)| Worker::new(reader, lanes)).collect();
        Self { cmts, workers, domains, cost: Cost::default(), suite, key_state }
    }

    /// With `modems` online in each domain, each with one learned host.
    pub(crate) fn online(suite: Suite, shape: (usize, usize)) -> Self {
        Self::spread(suite, shape, 1)
    }

    pub(crate) fn spread(suite: Suite, (domain_count, modems): (usize, usize), workers: usize) -> Self {
        let mut site = Self::empty(suite, (domain_count, modems), workers);
        for domain in 0..domain_count {
            let mut hellos = Stream::new(
                true,
                site.domains[domain].first,
                modems,
                "64".parse().expect("it is a size"),
                None,
            );
            for wave in (0..modems).step_by(WAVE) {
                site.admit_wave(domain);
                for modem in wave..wave + WAVE {
                    let plant = &mut site.domains[domain].plant;
                    plant.send(modem, plant.modem(modem).sid(), &[hellos.next_frame(modem)]);
                }
                site.settle(domain);
                receive(&mut site.domains[domain].router)
                    .iter()
                    .for_each(|frame| hellos.check(frame.bytes(), None, false));
            }
            assert_eq!(hellos.tally().arrived, modems as u64, "each host's first frame arrives intact");
        }
        site
    }

    /// Takes the domain's next modems from registration to their first traffic keys.
    pub(crate) fn admit_wave(&mut self, domain: usize) {
        let Surroundings { plant, first, .. } = &mut self.domains[domain];
        let wave = plant.modems().len()..plant.modems().len() + WAVE;
        for modem in wave.clone() {
            let sid = Sid::new(modem as u16 + 1).expect("the domain has room");
            let config = sheath_modem::Config::new(identity(*first + modem), sid, &Settings::default(), b"-");
            plant.add(sheath_modem::Config { suites: vec![self.suite], ..config });
            plant.with_modem(modem, NOW.millis, |modem| modem.restart(NOW.millis));
        }
        self.settle(domain);
        assert!(wave.into_iter().all(|modem| self.domains[domain].plant.modem(modem).is_online()));
    }

    /// Passes messages both ways until the modems have nothing more to say.
    fn settle(&mut self, domain: usize) {
        let worker = domain % self.workers.len();
        let Self { cmts, workers, domains, cost, .. } = self;
        let worker = &mut workers[worker];
        let Surroundings { phy, plant, .. } = &mut domains[domain];
        while send(phy, std::iter::from_fn(|| plant.poll_transmit())) > 0 {
            let start = Instant::now();
            let heap = allocation_counter::measure(|| {
                while worker.poll(NOW.millis) > 0 {}
                while cmts.poll(NOW) {}
                // Each poll sends a limited burst of the control thread's frames.
                (0..WAVE / 8).for_each(|_| _ = worker.poll(NOW.millis));
            });
            (cost.time, cost.heap_bytes) =
                (cost.time + start.elapsed(), cost.heap_bytes + heap.bytes_current);
            receive(phy)
                .iter()
                .for_each(|packet| plant.handle_packet(NOW.millis, packet.bytes(), &mut |_| {}));
        }
    }
}

/// Returns how many frames there were.
pub(crate) fn send(port: &mut Port, frames: impl Iterator<Item = Vec<u8>>) -> usize {
    let pool = port.transmitter.pool();
    transmit(port, frames.map(|frame| pool.copy(&frame).expect("the pool has buffers")).collect())
}

pub(crate) fn transmit(port: &mut Port, mut packets: Vec<Mbuf>) -> usize {
    let count = packets.len();
    port.transmitter.transmit(&mut packets);
    assert!(packets.is_empty(), "the ring has room");
    count
}

pub(crate) fn receive(port: &mut Port) -> Vec<Mbuf> {
    let mut packets = Vec::with_capacity(2048);
    port.receiver.receive(&mut packets);
    packets
}
