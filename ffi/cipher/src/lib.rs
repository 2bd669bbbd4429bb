//! The functions of `sheath_cipher.h`, which says what each does and what its caller must promise.
#![allow(unsafe_code)]

use std::ffi::c_int;
use std::panic::{AssertUnwindSafe, catch_unwind};

use kernels::{Engine, Kernel, Schedule};
use sheath_wire::{Suite, TrafficKey};

const BAD_ARGUMENT: c_int = -1;
const FAULT: c_int = -2;

#[repr(C)]
struct Packet {
    key: *const Schedule,
    data: *mut u8,
    len: usize,
}

#[unsafe(no_mangle)]
unsafe extern "C" fn sheath_key_new(
    suite: u16,
    key: *const u8,
    key_len: usize,
    iv: *const u8,
    iv_len: usize,
) -> Option<Box<Schedule>> {
    let suite =
        Suite::from_wire(suite).filter(|suite| (suite.key_len(), suite.block_len()) == (key_len, iv_len))?;
    // SAFETY: the caller promises these bytes, unless a pointer is null.
    let key = unsafe { TrafficKey::new(suite, slice(key, key_len)?, slice(iv, iv_len)?)? };
    catch_unwind(|| Box::new(Schedule::new(&key))).ok()
}

#[unsafe(no_mangle)]
extern "C" fn sheath_key_free(_: Option<Box<Schedule>>) {}

#[unsafe(no_mangle)]
extern "C" fn sheath_engine_new() -> Option<Box<Engine>> {
    let tested = || Kernel::best().self_test().ok().and_then(|()| Engine::new(Kernel::best()).ok());
    catch_unwind(tested).ok().flatten().map(Box::new)
}

#[unsafe(no_mangle)]
extern "C" fn sheath_engine_free(_: Option<Box<Engine>>) {}

#[unsafe(no_mangle)]
unsafe extern "C" fn sheath_encrypt(
    engine: Option<&mut Engine>,
    packets: *const Packet,
    count: usize,
) -> c_int {
    // SAFETY: the caller's promise.
    unsafe { run(engine, packets, count, true) }
}

#[unsafe(no_mangle)]
unsafe extern "C" fn sheath_decrypt(
    engine: Option<&mut Engine>,
    packets: *const Packet,
    count: usize,
) -> c_int {
    // SAFETY: the caller's promise.
    unsafe { run(engine, packets, count, false) }
}

/// # Safety
/// Every pointer must be null or valid for its length, and no two packets may overlap.
unsafe fn run(engine: Option<&mut Engine>, packets: *const Packet, count: usize, encrypts: bool) -> c_int {
    let is_sound = |packet: &Packet| !packet.key.is_null() && could_be_a_slice(packet.data, packet.len);
    // SAFETY: the caller's promise.
    let packets = unsafe { slice(packets, count) }.filter(|packets| packets.iter().all(is_sound));
    let Some((engine, packets)) = engine.zip(packets) else { return BAD_ARGUMENT };
    let packets = packets.iter().filter(|packet| packet.len > 0).map(|packet| {
        // SAFETY: the caller's promise, and no pointer is null.
        unsafe { (&*packet.key, std::slice::from_raw_parts_mut(packet.data, packet.len)) }
    });
    let cipher = || if encrypts { engine.encrypt(packets) } else { engine.decrypt(packets) };
    catch_unwind(AssertUnwindSafe(cipher)).map_or(FAULT, |()| 0)
}

/// # Safety
/// `start` must be null, or valid for `len` items.
unsafe fn slice<'a, T>(start: *const T, len: usize) -> Option<&'a [T]> {
    let start = if len == 0 { std::ptr::dangling() } else { start };
    // SAFETY: the caller's promise.
    could_be_a_slice(start, len).then(|| unsafe { std::slice::from_raw_parts(start, len) })
}

fn could_be_a_slice<T>(start: *const T, len: usize) -> bool {
    len == 0 || !start.is_null() && len <= isize::MAX as usize / size_of::<T>()
}
