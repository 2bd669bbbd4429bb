//! A storm of authorizations in a cluster, where every answer first waits for etcd.

use std::time::{Duration, Instant};

use sheath_control::provisioning::{Manager, Store};
use sheath_daemon::cluster::{Duty, News, Node};
use sheath_daemon::config::Settings;
use sheath_lab::rings::{receive, send};
use sheath_modem::Framing;
use sheath_wire::Suite;

use crate::cores::Away;
use crate::etcd::Etcd;
use crate::failover::domain_table;
use crate::measure::{Case, Pass};
use crate::site::{LARGEST, NOW, Site, WAVE, power_on_wave};

/// As in the daemon.
const IDLE_WAIT: Duration = Duration::from_millis(1);

pub(crate) fn case() -> Case {
    Case {
        name: "authorize/storm-cluster".into(),
        unit: "k/s",
        against: "the same storm with no cluster",
        prepare: Box::new(|| (storm(Some(Etcd::start())), storm(None))),
    }
}

/// A wave in each domain, one after another. All the time counts but the modems' own, so the waits for etcd do too.
fn storm(etcd: Option<Etcd>) -> Pass {
    let Site { cmts, mut workers, mut domains, key_state, .. } = Site::empty(Suite::Des56, LARGEST, 1);
    let mut manager = Manager::new(cmts, Store::in_memory().expect("there is memory"));
    let mut cluster = etcd.as_ref().map(|etcd| lead(etcd, &mut manager));
    Box::new(move || {
        let _kept = (&etcd, &key_state);
        let waves: Vec<_> =
            domains.iter_mut().map(|own| power_on_wave(own, Suite::Des56, Framing::Frames)).collect();
        let mut time = Duration::ZERO;
        loop {
            let requests: Vec<Vec<_>> = domains
                .iter_mut()
                .map(|own| std::iter::from_fn(|| own.plant.poll_transmit()).collect())
                .collect();
            if requests.iter().all(Vec::is_empty) {
                break;
            }
            let mut turn = |manager: &mut Manager| {
                let is_busy = manager.cmts.poll(NOW);
                (is_busy, cluster.as_mut().is_some_and(|(duty, _)| duty.share(manager)))
            };
            let start = Instant::now();
            for (own, requests) in domains.iter_mut().zip(requests) {
                send(&mut own.phy, requests.into_iter());
                while workers[0].poll(NOW.millis) > 0 {}
                while turn(&mut manager).0 {}
            }
            while turn(&mut manager).1 {
                std::thread::sleep(IDLE_WAIT);
            }
            (0..WAVE / 8).for_each(|_| _ = workers[0].poll(NOW.millis));
            time += start.elapsed();
            for own in &mut domains {
                receive(&mut own.phy)
                    .iter()
                    .for_each(|packet| own.plant.handle_packet(NOW.millis, packet.bytes(), &mut |_| {}));
            }
        }
        assert!(
            domains
                .iter()
                .zip(waves)
                .all(|(own, mut wave)| wave.all(|modem| own.plant.modem(modem).is_online()))
        );
        assert!(
            cluster.as_ref().is_none_or(|(duty, _)| duty.is_protected()),
            "it has not gone on without etcd"
        );
        ((WAVE * domains.len()) as f64 * 1e-3, time)
    })
}

/// Makes `manager` the active node, whose cluster thread shares its core as in the daemon. Returns a standby too.
fn lead(etcd: &Etcd, manager: &mut Manager) -> (Duty, Node) {
    let join = |node| {
        let file = tempfile::NamedTempFile::new().expect("there is a temporary folder");
        std::fs::write(&file, domain_table(1, node) + &etcd.table(node)).expect("there is room");
        let cluster = Settings::load(file.path()).ok().and_then(|settings| settings.fixed.cluster);
        Node::join(cluster.expect("the table is valid"), None).unwrap_or_else(|error| panic!("{error}"))
    };
    let node = join(0);
    let mut news = std::iter::from_fn(|| node.await_news(Duration::from_secs(30)).ok()?);
    let elected = news.find_map(|news| if let News::Elected(mandate) = news { Some(mandate) } else { None });
    let mut mandate = elected.expect("etcd answers; `make bench` installs it");
    manager.start_sharing(mandate.estate.time);
    mandate.duty.begin(manager, NOW.millis);
    while mandate.duty.share(manager) || !mandate.duty.is_protected() {
        std::thread::sleep(IDLE_WAIT);
    }
    let _away = Away::begin();
    (mandate.duty, join(1))
}
