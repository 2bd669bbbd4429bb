//! The core that is measured, and another for whatever runs beside it.

use std::sync::LazyLock;

use core_affinity::CoreId;

/// Read once, before any thread is pinned.
static ALLOWED: LazyLock<Vec<CoreId>> = LazyLock::new(|| core_affinity::get_core_ids().unwrap_or_default());

pub(crate) fn measured() -> usize {
    ALLOWED.last().map_or(0, |core| core.id)
}

pub(crate) fn other() -> usize {
    ALLOWED.first().map_or(0, |core| core.id)
}

pub(crate) fn pin(id: usize) {
    if !core_affinity::set_for_current(CoreId { id }) {
        eprintln!("cannot pin to core {id}, so the figures will be noisier");
    }
}

/// While it lives, the thread that began it runs on the other core.
pub(crate) struct Away(());

impl Away {
    pub(crate) fn begin() -> Self {
        pin(other());
        Self(())
    }
}

impl Drop for Away {
    fn drop(&mut self) {
        pin(measured());
    }
}
