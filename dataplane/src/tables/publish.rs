//! Publication by pointer swap, with epochs to tell when the old value can be freed.
//!
//! There is one writer. A reader pins for a batch by storing the current epoch in its own cache line, and
//! never frees anything. The writer frees a retired value once no reader is pinned at or before the epoch in
//! which it was retired.
#![allow(unsafe_code)]

use std::any::Any;
use std::collections::VecDeque;
use std::marker::PhantomData;
use std::sync::Arc;
use std::sync::atomic::Ordering::{AcqRel, Acquire, Release, SeqCst};

use crossbeam_utils::CachePadded;

// Through the parent, so that `tests/publication.rs` can run this same file on loom's atomics.
use super::atomic::{AtomicPtr, AtomicU64, fence};

/// Later than every epoch.
const UNPINNED: u64 = u64::MAX;

/// Holds a value or nothing. It must be part of the state of the publisher and subscribers that use it.
pub(super) struct Slot<T>(AtomicPtr<T>, PhantomData<Arc<T>>);

impl<T> Default for Slot<T> {
    fn default() -> Self {
        Self(AtomicPtr::default(), PhantomData)
    }
}

impl<T> Slot<T> {
    fn swap(&self, value: Option<Arc<T>>) -> Option<Arc<T>> {
        let old = self.0.swap(value.map_or(std::ptr::null(), Arc::into_raw).cast_mut(), AcqRel);
        // SAFETY: every pointer in a slot came from `into_raw`, and the swap hands it to one caller.
        (!old.is_null()).then(|| unsafe { Arc::from_raw(old) })
    }
}

impl<T> Drop for Slot<T> {
    fn drop(&mut self) {
        self.swap(None);
    }
}

struct Shared<S> {
    state: S,
    epoch: CachePadded<AtomicU64>,
    pins: Box<[CachePadded<AtomicU64>]>,
    /// Values that were still in use when the publisher was dropped.
    orphans: std::sync::OnceLock<VecDeque<Retired>>,
}

type Retired = (u64, Arc<dyn Any + Send + Sync>);

/// Shares `state` between one publisher and some subscribers.
pub(super) fn share<S>(state: S, subscribers: usize) -> (Publisher<S>, Vec<Subscriber<S>>) {
    let pins = (0..subscribers).map(|_| AtomicU64::new(UNPINNED).into()).collect();
    let shared = Arc::new(Shared { state, epoch: CachePadded::default(), pins, orphans: Default::default() });
    let subscribers = (0..subscribers).map(|index| Subscriber { shared: shared.clone(), index }).collect();
    (Publisher { shared, retired: VecDeque::new() }, subscribers)
}

pub(super) struct Publisher<S> {
    shared: Arc<Shared<S>>,
    retired: VecDeque<Retired>,
}

impl<S> Publisher<S> {
    pub(super) fn state(&self) -> &S {
        &self.shared.state
    }

    pub(super) fn replace<T: Any + Send + Sync>(
        &mut self,
        slot: impl FnOnce(&S) -> &Slot<T>,
        value: Option<Arc<T>>,
    ) {
        if let Some(old) = slot(&self.shared.state).swap(value) {
            // A reader that sees the next epoch also sees the swap.
            self.retired.push_back((self.shared.epoch.fetch_add(1, Release), old));
        }
    }

    /// Frees what no reader can still see, and returns how many values are left waiting.
    pub(super) fn reclaim(&mut self) -> usize {
        // Pairs with the fence in `pin`: either we see the pin, or the reader sees our swaps.
        fence(SeqCst);
        let oldest = self.shared.pins.iter().map(|pin| pin.load(Acquire)).min().unwrap_or(UNPINNED);
        while self.retired.pop_front_if(|(epoch, _)| *epoch < oldest).is_some() {}
        self.retired.len()
    }
}

impl<S> Drop for Publisher<S> {
    fn drop(&mut self) {
        self.shared.orphans.get_or_init(|| std::mem::take(&mut self.retired));
    }
}

pub(super) struct Subscriber<S> {
    shared: Arc<Shared<S>>,
    index: usize,
}

impl<S> Subscriber<S> {
    #[inline]
    pub(super) fn pin(&mut self) -> Pinned<'_, S> {
        // A release, since the writer may see this pin without having seen the last one end.
        self.shared.pins[self.index].store(self.shared.epoch.load(Acquire), Release);
        fence(SeqCst);
        Pinned { shared: &self.shared, index: self.index }
    }
}

/// While this lives, nothing loaded through it is freed.
pub(super) struct Pinned<'a, S> {
    shared: &'a Shared<S>,
    index: usize,
}

impl<S> Pinned<'_, S> {
    #[inline]
    pub(super) fn state(&self) -> &S {
        &self.shared.state
    }

    /// Which subscriber this is.
    #[inline]
    pub(super) fn index(&self) -> usize {
        self.index
    }

    #[inline]
    pub(super) fn load<'a, T>(&'a self, slot: &'a Slot<T>) -> Option<&'a T> {
        // SAFETY: the value was in the slot after we pinned, so it is retired in our epoch or a later one,
        // and is kept until we unpin. The result borrows the pin.
        unsafe { slot.0.load(Acquire).as_ref() }
    }
}

impl<S> Drop for Pinned<'_, S> {
    #[inline]
    fn drop(&mut self) {
        self.shared.pins[self.index].store(UNPINNED, Release);
    }
}

/// Starts to fetch the cache line at `address`.
#[inline(always)]
pub(crate) fn prefetch<T>(address: *const T) {
    use std::arch::x86_64::{_MM_HINT_T0, _mm_prefetch};
    // SAFETY: a prefetch never faults, and every x86-64 processor has it.
    unsafe { _mm_prefetch::<_MM_HINT_T0>(address.cast()) }
}
