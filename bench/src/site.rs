//! A CMTS with real workers on DPDK ring ports, and simulated modems that come online through BPKM.

use std::ops::Range;
use std::rc::Rc;
use std::sync::{LazyLock, Mutex};
use std::time::{Duration, Instant};

use dpdk::Eal;
use sheath_control::config::PrivacyPolicy;
use sheath_control::restart::Run;
use sheath_control::{Cmts, Now};
use sheath_dataplane::classifier::Rules;
use sheath_dataplane::worker::Worker;
use sheath_lab::rings::{Surroundings, receive, send};
use sheath_lab::{HeadEnd, RingRig, blocking_rule, bond};
use sheath_modem::Framing;
use sheath_modem::pki::{Identity, QuickKeys, TestPki};
use sheath_modem::traffic::Stream;
use sheath_wire::settings::Settings;
use sheath_wire::{GroupId, Sid, Suite};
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
    (0..16).filter_map(|offset| blocking_rule(i64::from(offset) + 1, variant + offset)).collect()
}

/// What the CMTS itself has used, without the modems.
#[derive(Clone, Copy, Default)]
pub(crate) struct Cost {
    pub(crate) time: Duration,
    pub(crate) heap_bytes: i64,
}

/// What a site's modems and domains are like.
#[derive(Clone, Copy)]
struct Build {
    suite: Suite,
    framing: Framing,
    /// Downstream and upstream.
    channels: (u8, u8),
}

impl Build {
    fn plain(suite: Suite) -> Self {
        Self { suite, framing: Framing::Frames, channels: (1, 1) }
    }
}

fn scratch() -> Rc<TempDir> {
    tempfile::tempdir().expect("there is a folder for temporary files").into()
}

/// Returns the modems that have begun to register.
pub(crate) fn power_on_wave(domain: &mut Surroundings, suite: Suite, framing: Framing) -> Range<usize> {
    let Surroundings { plant, first, .. } = domain;
    let wave = plant.modems().len()..plant.modems().len() + WAVE;
    for modem in wave.clone() {
        let sid = Sid::new(modem as u16 + 1).expect("the domain has room");
        let settings = Settings { segment_headers: framing == Framing::Segments, ..Settings::default() };
        let config = sheath_modem::Config::new(identity(*first + modem), sid, &settings, b"-");
        plant.add(sheath_modem::Config { suites: vec![suite], ..config });
        plant.with_modem(modem, NOW.millis, |modem| modem.restart(NOW.millis));
    }
    wave
}

pub(crate) struct Site {
    pub(crate) cmts: Cmts,
    /// Domains are dealt out to them in turn.
    pub(crate) workers: Vec<Worker>,
    pub(crate) domains: Vec<Surroundings>,
    pub(crate) cost: Cost,
    build: Build,
    /// Keys are saved as they are in the daemon.
    pub(crate) key_state: Rc<TempDir>,
}

impl Site {
    /// With room for `modems` in each domain, and none online.
    pub(crate) fn empty(suite: Suite, (domain_count, modems): (usize, usize), workers: usize) -> Self {
        Self::start(Build::plain(suite), (domain_count, modems), workers, scratch(), 1)
    }

    /// Another CMTS, from this one's key state and with its modems. Returns it with the time that it took to start.
    pub(crate) fn restart(self) -> (Self, Duration) {
        let Self { cmts, workers, domains, build, key_state, .. } = self;
        let (shape, count) = ((domains.len(), domains[0].plant.modems().len()), workers.len());
        drop((cmts, workers));
        let start = Instant::now();
        let mut site = Self::start(build, shape, count, key_state, 2);
        let time = start.elapsed();
        site.domains.iter_mut().zip(domains).for_each(|(new, old)| new.plant = old.plant);
        (site, time)
    }

    pub(crate) fn key_state_bytes(&self) -> u64 {
        let files = self.key_state.path().read_dir().into_iter().flatten().flatten();
        files.filter_map(|file| Some(file.metadata().ok()?.len())).sum()
    }

    fn start(
        build: Build,
        (domain_count, modems): (usize, usize),
        workers: usize,
        key_state: Rc<TempDir>,
        run: u32,
    ) -> Self {
        let privacy =
            PrivacyPolicy { suites: vec![build.suite], admission_rate: u32::MAX, ..Default::default() };
        let head_end = HeadEnd {
            domains: domain_count as u8,
            mtu: 1900,
            channels: build.channels,
            privacy,
            filters: (GROUP, rules(0)),
            ..HeadEnd::default()
        };
        let rig = RingRig::start(*EAL, &head_end, &PKI, workers, modems, NOW);
        let RingRig { mut cmts, workers, domains, .. } = rig.unwrap_or_else(|error| panic!("{error}"));
        cmts.resume(key_state.path(), Run { boot: String::new(), origin: 0, store: Vec::new(), number: run });
        Self { cmts, workers, domains, cost: Cost::default(), build, key_state }
    }

    /// With `modems` online in each domain, each with one learned host.
    pub(crate) fn online(suite: Suite, shape: (usize, usize)) -> Self {
        Self::spread(suite, shape, 1)
    }

    pub(crate) fn spread(suite: Suite, (domain_count, modems): (usize, usize), workers: usize) -> Self {
        Self::populate(Self::empty(suite, (domain_count, modems), workers), modems)
    }

    /// One domain of this many channels each way, whose modems send segments. Each has all the channels.
    pub(crate) fn segmented(suite: Suite, modems: usize, channels: (u8, u8)) -> Self {
        let build = Build { suite, framing: Framing::Segments, channels };
        let mut site = Self::populate(Self::start(build, (1, modems), 1, scratch(), 1), modems);
        let head_end = HeadEnd { channels, ..HeadEnd::default() };
        let group = head_end.group(&head_end.domain_configs()[0]);
        for modem in (0..modems).filter(|_| channels != (1, 1)) {
            bond((&mut site.cmts, 1), &group, &mut site.domains[0].plant, modem)
                .expect("the modem is online");
        }
        while site.cmts.poll(NOW) {}
        site
    }

    fn populate(mut site: Self, modems: usize) -> Self {
        for domain in 0..site.domains.len() {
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
        let wave = power_on_wave(&mut self.domains[domain], self.build.suite, self.build.framing);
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
