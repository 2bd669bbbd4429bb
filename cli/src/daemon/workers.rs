//! The pinned worker threads.

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, mpsc};
use std::thread::{self, JoinHandle};
use std::time::Instant;

use dpdk::Eal;
use sheath_dataplane::tables::Reader;
use sheath_dataplane::worker::{Lane, Worker};

use super::host;
use crate::failure::Failure;

/// They stop, and their ports close, when this is dropped.
pub(super) struct Workers {
    stop: Arc<AtomicBool>,
    threads: Vec<JoinHandle<()>>,
}

impl Workers {
    /// Deals the lanes out to the cores, and returns once every worker is polling.
    pub(super) fn start(
        eal: Eal,
        cores: &[usize],
        readers: Vec<Reader>,
        lanes: Vec<Lane>,
        origin: Instant,
    ) -> Result<Self, Failure> {
        let mut hands: Vec<Vec<Lane>> = cores.iter().map(|_| Vec::new()).collect();
        lanes.into_iter().enumerate().for_each(|(number, lane)| hands[number % cores.len()].push(lane));
        let mut workers = Self { stop: Arc::default(), threads: Vec::new() };
        let (starting, all_started) = mpsc::channel::<()>();
        for ((&core, reader), lanes) in
            cores.iter().zip(readers).zip(hands).filter(|(_, lanes)| !lanes.is_empty())
        {
            let (stop, starting) = (workers.stop.clone(), starting.clone());
            let thread = thread::Builder::new().name(format!("worker-{core}")).spawn(move || {
                host::pin(core);
                let _registration = eal.register_thread();
                let mut worker = Worker::new(reader, lanes);
                drop(starting);
                worker.run(origin, &stop);
            });
            workers
                .threads
                .push(thread.map_err(|cause| Failure::Failed(format!("cannot start a worker: {cause}")))?);
        }
        drop(starting);
        all_started.iter().for_each(drop);
        Ok(workers)
    }

    pub(super) fn check(&self) -> Result<(), Failure> {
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
