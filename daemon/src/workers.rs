//! The pinned worker threads.

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, mpsc};
use std::thread::{self, JoinHandle};
use std::time::Instant;

use dpdk::Eal;
use sheath_dataplane::tables::Reader;
use sheath_dataplane::worker::{Lane, Permit, Worker};

use crate::failure::Failure;
use crate::host;

/// A core and its lanes.
type Hand = (usize, Vec<Lane>);

/// Downstream lanes are the heavy ones, so they are spread first.
pub(crate) fn deal(cores: &[usize], mut lanes: Vec<Lane>) -> Vec<Hand> {
    lanes.sort_by_key(|lane| lane.direction() as u8);
    let core_nodes: Vec<_> = cores.iter().map(|&core| host::node_of(core)).collect();
    let places = choose_cores(&core_nodes, lanes.iter().map(Lane::node));
    let mut hands: Vec<Hand> = cores.iter().map(|&core| (core, Vec::new())).collect();
    for (lane, place) in lanes.into_iter().zip(places) {
        if let Some((ports, _)) = lane.node().zip(core_nodes[place]).filter(|(ports, core)| ports != core) {
            tracing::warn!(
                "a port is on NUMA node {ports}, and no worker core is. Add one to dpdk.worker_cores"
            );
        }
        hands[place].1.push(lane);
    }
    hands
}

/// For each lane, the place of the core with the fewest so far, among those on its node if there are any.
fn choose_cores(cores: &[Option<usize>], lanes: impl Iterator<Item = Option<usize>>) -> Vec<usize> {
    let mut held = vec![0; cores.len()];
    let choose = |node: Option<usize>| {
        let cost = |&place: &usize| (node.is_some() && cores[place] != node, held[place]);
        let place = (0..cores.len()).min_by_key(cost).unwrap_or(0);
        held[place] += 1;
        place
    };
    lanes.map(choose).collect()
}

/// They stop, and their ports close, when this is dropped.
pub(crate) struct Workers {
    stop: Arc<AtomicBool>,
    threads: Vec<JoinHandle<()>>,
}

impl Workers {
    /// Returns once every worker is polling.
    pub(crate) fn start(
        eal: Eal,
        readers: Vec<Reader>,
        hands: Vec<Hand>,
        origin: Instant,
        permit: Option<&Arc<Permit>>,
    ) -> Result<Self, Failure> {
        let mut workers = Self { stop: Arc::default(), threads: Vec::new() };
        let (starting, all_started) = mpsc::channel::<()>();
        for ((core, lanes), reader) in
            hands.into_iter().zip(readers).filter(|((_, lanes), _)| !lanes.is_empty())
        {
            let (stop, starting, permit) = (workers.stop.clone(), starting.clone(), permit.cloned());
            let thread = thread::Builder::new().name(format!("worker-{core}")).spawn(move || {
                host::pin(core);
                let _registration = eal.register_thread();
                let mut worker = Worker::new(reader, lanes);
                drop(starting);
                match permit {
                    Some(permit) => worker.run_permitted(origin, &stop, &permit),
                    None => worker.run(origin, &stop),
                }
            });
            workers
                .threads
                .push(thread.map_err(|cause| Failure::Failed(format!("cannot start a worker: {cause}")))?);
        }
        drop(starting);
        all_started.iter().for_each(drop);
        Ok(workers)
    }

    pub(crate) fn check(&self) -> Result<(), Failure> {
        match self.threads.iter().find(|thread| thread.is_finished()) {
            Some(dead) => {
                Err(Failure::Failed(format!("{} has died", dead.thread().name().unwrap_or("a worker"))))
            }
            None => Ok(()),
        }
    }
}

impl Drop for Workers {
    fn drop(&mut self) {
        self.stop.store(true, Ordering::Relaxed);
        // A worker that panicked has already said why.
        self.threads.drain(..).for_each(|thread| drop(thread.join()));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn lanes_stay_on_their_ports_node_and_are_spread_there() {
        let (cores, lanes) =
            ([Some(0), Some(1), Some(1)], [Some(1), Some(1), Some(1), None, Some(0), Some(7)]);
        assert_eq!(choose_cores(&cores, lanes.into_iter()), [1, 2, 1, 0, 0, 2]);
    }
}
