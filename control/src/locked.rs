//! A file that only one daemon uses at a time.

use std::fs::File;
use std::ops::Deref;

pub(crate) struct Locked(File);

impl Locked {
    /// `None` if somebody else has the lock.
    pub(crate) fn take(file: File) -> Option<Self> {
        file.try_lock().is_ok().then(|| Self(file))
    }
}

impl Deref for Locked {
    type Target = File;

    fn deref(&self) -> &File {
        &self.0
    }
}

impl Drop for Locked {
    /// Closing is not enough: a child process that another thread is starting shares the lock until it runs its program.
    fn drop(&mut self) {
        let _ = self.0.unlock();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_lock_ends_with_its_holder_although_a_copy_of_the_descriptor_lives_on() {
        let folder = tempfile::tempdir().unwrap();
        let take = || Locked::take(File::open(folder.path()).unwrap());
        let first = take().unwrap();
        let _inherited = first.try_clone().unwrap();
        assert!(take().is_none());
        drop(first);
        assert!(take().is_some());
    }
}
