//! The planes that both directions work on.
#![allow(unsafe_code)]

use std::arch::x86_64::__m128i;

use zeroize::Zeroize;

use super::rounds::{Block, Half, Keys};
use super::transpose::Halfway;

#[repr(C, align(64))]
pub(super) struct State<P> {
    pub(super) keys: Keys<P>,
    pub(super) blocks: [Block<P>; 2],
    pub(super) spare: Half<P>,
    pub(super) halfway: Halfway<P>,
}

/// # Safety
/// Zeros must be a value of `T`.
#[inline(always)]
pub(super) unsafe fn wipe<T>(secrets: &mut [T]) {
    // SAFETY: the caller's promise.
    let ([], vectors, []) = (unsafe { secrets.align_to_mut::<__m128i>() }) else {
        unreachable!("secrets are kept in whole, aligned vectors")
    };
    vectors.iter_mut().for_each(Zeroize::zeroize);
}

#[cfg(test)]
pub(super) fn is_wiped<T>(secrets: &[T]) -> bool {
    // SAFETY: secrets are plain bytes.
    unsafe { secrets.align_to::<u8>() }.1.iter().all(|&byte| byte == 0)
}
