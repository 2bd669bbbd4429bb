//! DPDK's packet classifier, as a peer for benchmarks. The product never calls it.
#![allow(unsafe_code)]

use std::ffi::{CString, c_char, c_int, c_void};
use std::ptr::NonNull;
use std::sync::atomic::{AtomicU32, Ordering};

use dpdk::Eal;

/// Where an untagged IPv4 frame has its protocol, and where its ports end if it has no options.
const PROTOCOL_AT: usize = 23;
const PORTS_END: usize = 38;

/// The search methods for x86, from `rte_acl_classify_alg`: scalar, SSE, AVX2, and AVX-512 on 16 and 32 flows.
pub const METHODS: [c_int; 5] = [1, 2, 3, 6, 7];

unsafe extern "C" {
    fn acl_new(name: *const c_char, rules: *const Rule, count: u32) -> *mut c_void;
    fn rte_acl_set_ctx_classify(context: *mut c_void, method: c_int) -> c_int;
    fn rte_acl_classify(
        context: *mut c_void,
        data: *const *const u8,
        results: *mut u32,
        count: u32,
        categories: u32,
    ) -> c_int;
    fn rte_acl_free(context: *mut c_void);
}

/// Prefixes are an address and a length, the protocol has a mask, and the destination ports are a range.
#[repr(C)]
pub struct Rule {
    pub source: [u32; 2],
    pub destination: [u32; 2],
    pub protocol: [u32; 2],
    pub ports: [u32; 2],
}

/// Compiled rules, of which the first match wins.
pub struct Acl(NonNull<c_void>);

impl Acl {
    /// `None` if DPDK has too little memory.
    pub fn new(_: Eal, rules: &[Rule]) -> Option<Self> {
        static MADE: AtomicU32 = AtomicU32::new(0);
        let name = CString::new(format!("acl{}", MADE.fetch_add(1, Ordering::Relaxed))).ok()?;
        // SAFETY: the EAL has started, `Rule` has the C layout, and the call copies what it needs.
        NonNull::new(unsafe { acl_new(name.as_ptr(), rules.as_ptr(), rules.len().try_into().ok()?) })
            .map(Self)
    }

    /// Returns false if this processor cannot run the method.
    pub fn set_method(&mut self, method: c_int) -> bool {
        // SAFETY: the context is ours, and DPDK checks the number.
        unsafe { rte_acl_set_ctx_classify(self.0.as_ptr(), method) == 0 }
    }

    /// For each frame, the place of its rule from 1, or else 0.
    #[inline]
    pub fn classify<const LEN: usize, const BURST: usize>(
        &self,
        frames: &[[u8; LEN]; BURST],
    ) -> [u32; BURST] {
        const { assert!(LEN >= PORTS_END) };
        let (fields, mut results) =
            (frames.each_ref().map(|frame| frame[PROTOCOL_AT..].as_ptr()), [0; BURST]);
        // SAFETY: every frame has all five fields, and there is a result for each.
        unsafe { rte_acl_classify(self.0.as_ptr(), fields.as_ptr(), results.as_mut_ptr(), BURST as u32, 1) };
        results
    }
}

impl Drop for Acl {
    fn drop(&mut self) {
        // SAFETY: the context is ours.
        unsafe { rte_acl_free(self.0.as_ptr()) }
    }
}
