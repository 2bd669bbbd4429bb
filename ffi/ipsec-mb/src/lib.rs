//! intel-ipsec-mb's DOCSIS ciphers, as a judge for tests and a peer for benchmarks. The product never links it.
#![allow(unsafe_code)]

use std::ffi::{CStr, c_char, c_int, c_void};

use sheath_wire::TrafficKey;

/// The shortest PDU that the combined CRC and cipher takes.
const MIN_PDU: usize = 18;

unsafe extern "C" {
    fn peer_new(path: *mut *const c_char, avx2: c_int) -> *mut c_void;
    fn peer_key(manager: *mut c_void, out: *mut Key, key: *const u8);
    fn peer_run(
        manager: *mut c_void,
        packets: *mut Packet,
        count: usize,
        encrypt: c_int,
        crc: c_int,
    ) -> usize;
    fn free_mb_mgr(manager: *mut c_void);
}

/// An expanded key with its IV.
#[repr(C, align(64))]
pub struct Key {
    schedules: [u8; 480],
    iv: [u8; 16],
    len: u64,
}

#[repr(C)]
struct Packet {
    key: *const Key,
    data: *mut u8,
    len: u64,
    crc: [u8; 8],
}

/// What to do with a batch.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Operation {
    pub encrypt: bool,
    /// AES only: take each packet as a whole PDU, leave 12 bytes clear, and compute its CRC.
    pub with_crc: bool,
}

/// The library's job manager, on the best code path for this processor.
pub struct Peer {
    manager: *mut c_void,
    path: String,
    packets: Vec<Packet>,
}

impl Default for Peer {
    fn default() -> Self {
        Self::new(false)
    }
}

impl Peer {
    /// On the AVX2 path, even if the processor has a better one.
    pub fn avx2() -> Self {
        assert!(is_x86_feature_detected!("avx2"));
        Self::new(true)
    }

    fn new(avx2: bool) -> Self {
        let mut path = std::ptr::null();
        // SAFETY: the call always points `path` at a static, terminated string.
        let (manager, path) = unsafe { (peer_new(&mut path, avx2.into()), CStr::from_ptr(path)) };
        assert!(!manager.is_null(), "intel-ipsec-mb could not allocate its manager");
        Self { manager, path: path.to_string_lossy().into_owned(), packets: Vec::new() }
    }

    /// The instruction set that the library chose.
    pub fn path(&self) -> &str {
        &self.path
    }

    pub fn expand(&self, key: &TrafficKey) -> Key {
        let mut expanded = Key { schedules: [0; 480], iv: [0; 16], len: key.key().len() as u64 };
        expanded.iv[..key.iv().len()].copy_from_slice(key.iv());
        // SAFETY: `Key` has the C layout, and the key has the 8, 16 or 32 bytes that `len` states.
        unsafe { peer_key(self.manager, &mut expanded, key.key().as_ptr()) };
        expanded
    }

    /// Ciphers each packet in place.
    pub fn run<'a>(&mut self, operation: Operation, packets: impl Iterator<Item = (&'a Key, &'a mut [u8])>) {
        let shortest = if operation.with_crc { MIN_PDU } else { 1 };
        self.packets.clear();
        self.packets.extend(packets.map(|(key, data)| {
            assert!((shortest..=usize::from(u16::MAX / 2)).contains(&data.len()));
            assert!(!operation.with_crc || key.len > 8);
            Packet { key, data: data.as_mut_ptr(), len: data.len() as u64, crc: [0; 8] }
        }));
        let (start, count) = (self.packets.as_mut_ptr(), self.packets.len());
        // SAFETY: every packet is borrowed for `'a` and within the library's limits, and the call flushes.
        let completed = unsafe {
            peer_run(self.manager, start, count, operation.encrypt.into(), operation.with_crc.into())
        };
        assert_eq!(completed, count, "intel-ipsec-mb refused a job");
    }
}

impl Drop for Peer {
    fn drop(&mut self) {
        // SAFETY: the manager is ours, and has no jobs in flight.
        unsafe { free_mb_mgr(self.manager) }
    }
}
