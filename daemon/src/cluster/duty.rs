//! The control thread's part in a term: it passes batches on, lets out what may be told, and sends and hears beacons.

use std::sync::Arc;
use std::time::{Duration, Instant};

use sheath_control::provisioning::Manager;
use sheath_dataplane::Millis;
use sheath_dataplane::worker::Permit;
use sheath_wire::takeover::Beacon;

use super::board::{Board, Order, Progress, Word};
use super::format::Role;
use super::gathering::Gathering;

const BEACON_INTERVAL: Duration = Duration::from_millis(200);
/// The time between the first beacon and the first frame, in which the last node falls silent.
const HEAD_START: Millis = 50;
/// The first batch has every modem and is slow to make, so it waits until the next hop has had time to answer.
const FIRST_BATCH_DELAY: Duration = Duration::from_millis(200);
/// From when the links are up, and so after the head start. Switches may be slow to open a port, and any frame can be lost.
const ANNOUNCEMENTS: [Duration; 3] =
    [Duration::from_millis(HEAD_START + 5), Duration::from_secs(2), Duration::from_secs(8)];
/// The most beacons that are looked at in one turn.
const HEARD_A_TURN: usize = 16;

pub struct Duty {
    board: Arc<Board>,
    pub(crate) permit: Arc<Permit>,
    beacon: Beacon,
    next_beacon: Instant,
    shares_from: Instant,
    gathering: Gathering,
    links_up_since: Option<Instant>,
    announcements_made: usize,
    pub(crate) progress: Progress,
}

impl Duty {
    pub(super) fn new(board: Arc<Board>, permit: Arc<Permit>, beacon: Beacon) -> Self {
        let (links_up_since, announcements_made, progress) = Default::default();
        Self {
            board,
            permit,
            beacon,
            next_beacon: Instant::now(),
            shares_from: Instant::now(),
            gathering: Gathering::default(),
            links_up_since,
            announcements_made,
            progress,
        }
    }

    /// Passes on what has changed, and sends the messages that need wait no longer. Returns whether any still do.
    pub fn share(&mut self, manager: &mut Manager) -> bool {
        let now = Instant::now();
        if now >= self.shares_from && self.gathering.is_due(now, manager.unshared()) {
            self.pass_on(manager);
        }
        self.progress = self.board.read().progress;
        manager.set_unprotected(!self.progress.is_protected);
        manager.release(self.progress.released);
        manager.ticket() > self.progress.released
    }

    /// As of the last [`Self::share`].
    pub fn is_protected(&self) -> bool {
        self.progress.is_protected
    }

    /// Call it once the workers run. `now` is their time.
    pub fn begin(&mut self, manager: &mut Manager, now: Millis) {
        self.shares_from = Instant::now() + FIRST_BATCH_DELAY;
        self.board.say(Word::Serving);
        manager.send_beacon(self.beacon);
        self.permit.begin_at(now + HEAD_START);
    }

    pub(crate) fn signal(&mut self, manager: &mut Manager, links_are_up: bool) {
        let now = Instant::now();
        if now >= self.next_beacon {
            self.next_beacon = now + BEACON_INTERVAL;
            manager.send_beacon(self.beacon);
        }
        self.links_up_since = links_are_up.then(|| self.links_up_since.unwrap_or(now));
        let delay = ANNOUNCEMENTS.get(self.announcements_made);
        if self.links_up_since.zip(delay).is_some_and(|(since, &delay)| now >= since + delay) {
            self.announcements_made += 1;
            manager.announce_addresses();
        }
    }

    pub(crate) fn listen(&self, manager: &mut Manager) {
        let heard = std::iter::from_fn(|| manager.take_beacon()).take(HEARD_A_TURN);
        heard
            .filter(|beacon| beacon.term > self.beacon.term)
            .for_each(|beacon| self.board.say(Word::Heard(beacon)));
    }

    /// Passes on the last batch, and says that it is.
    pub(crate) fn close(&self, manager: &mut Manager, is_stopping: bool) {
        self.pass_on(manager);
        self.board.update(|state| {
            state.role = Role::HandingOver;
            if state.order == Order::Serve {
                state.order = Order::HandOver;
            }
        });
        self.board.say(Word::Close { is_stopping });
    }

    pub(crate) fn order(&self) -> Order {
        self.board.read().order.clone()
    }

    pub(crate) fn is_announced(&self) -> bool {
        self.board.role() != Role::TakingOver
    }

    fn pass_on(&self, manager: &mut Manager) {
        manager.take_batch().into_iter().for_each(|batch| self.board.say(Word::Batch(batch)));
    }
}
