//! The control socket's bounded set of clients. When it is full, the one that will be missed least gives way.

use std::net::Shutdown;
use std::os::unix::net::UnixStream;
use std::sync::{Arc, Mutex, MutexGuard, Weak};
use std::time::{Duration, Instant};

pub(super) const MAX_CLIENTS: usize = 32;
/// A new client has this long to speak before it counts as silent.
const GRACE: Duration = Duration::from_secs(1);

/// What a client is doing, from the first to give way to the last.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Activity {
    /// It has never sent a request.
    Silent,
    Idle,
    /// It reads events.
    Following,
    /// It waits for the control thread, and never gives way.
    Busy,
}

pub(super) struct Seat {
    pub(super) stream: UnixStream,
    activity: Mutex<(Activity, Instant)>,
}

impl Seat {
    pub(super) fn note(&self, activity: Activity) {
        *self.activity() = (activity, Instant::now());
    }

    fn activity(&self) -> MutexGuard<'_, (Activity, Instant)> {
        self.activity.lock().unwrap_or_else(|poisoned| poisoned.into_inner())
    }

    /// The lowest gives way.
    fn rank(&self) -> (Activity, Instant) {
        match *self.activity() {
            (Activity::Silent, since) if since.elapsed() < GRACE => (Activity::Idle, since),
            rank => rank,
        }
    }
}

#[derive(Default)]
pub(super) struct Seats(Vec<Weak<Seat>>);

impl Seats {
    /// Gives the stream back if every client is busy.
    pub(super) fn take(&mut self, stream: UnixStream) -> Result<Arc<Seat>, UnixStream> {
        let mut seated: Vec<Arc<Seat>> = self.0.iter().filter_map(Weak::upgrade).collect();
        if seated.len() >= MAX_CLIENTS {
            let ranks: Vec<_> = seated.iter().map(|seat| (seat.rank(), seat.activity().0)).collect();
            let count = |wanted| ranks.iter().filter(|(_, activity)| *activity == wanted).count();
            // A crowd of one kind makes room among itself, so that it cannot push out the MAC software's commands.
            let crowd = [Activity::Silent, Activity::Following]
                .into_iter()
                .find(|&kind| count(kind) > MAX_CLIENTS / 2);
            let may_go = |activity| activity != Activity::Busy && crowd.is_none_or(|crowd| crowd == activity);
            let Some(least) =
                (0..ranks.len()).filter(|&place| may_go(ranks[place].1)).min_by_key(|&place| ranks[place].0)
            else {
                return Err(stream);
            };
            let _ = seated.swap_remove(least).stream.shutdown(Shutdown::Both);
        }
        let seat = Arc::new(Seat { stream, activity: Mutex::new((Activity::Silent, Instant::now())) });
        self.0 = seated.iter().chain([&seat]).map(Arc::downgrade).collect();
        Ok(seat)
    }
}
