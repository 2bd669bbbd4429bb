//! The cipher rows, against the fastest other library. Rates count whole frames; both sides leave 12 bytes clear.

use std::hint::black_box;
use std::sync::LazyLock;

use ipsec_mb::Operation;
use sheath_bench::{Sizes, Workload};
use sheath_dataplane::cipher::{Crc, Engine, Kernel, Schedule};
use sheath_wire::Suite;

use sheath_wire::mac::CLEAR_PREFIX;

use crate::measure::{Case, Pass, timed};
use crate::peers::Library;

static DES: LazyLock<Library> = LazyLock::new(|| Library::IpsecMb.or_faster_at_des());
static AVX2_DES: LazyLock<Library> = LazyLock::new(|| Library::IpsecMbAvx2.or_faster_at_des());

pub(crate) fn cases() -> Vec<Case> {
    let rows = [
        (Suite::Des56, true, Sizes::Fixed(1518), None),
        (Suite::Des56, true, Sizes::Mix, None),
        (Suite::Des56, true, Sizes::Fixed(64), None),
        (Suite::Des56, false, Sizes::Mix, None),
        (Suite::Des56, true, Sizes::Mix, Some(Kernel::Avx2)),
        (Suite::Des56, false, Sizes::Mix, Some(Kernel::Avx2)),
        (Suite::Aes128, true, Sizes::Mix, None),
        (Suite::Aes128, true, Sizes::Fixed(64), None),
        (Suite::Aes128, false, Sizes::Mix, None),
    ];
    let case = |(suite, encrypt, sizes, forced): (Suite, bool, Sizes, Option<Kernel>)| {
        forced.map(Kernel::check).transpose().ok()?;
        let operation = Operation { encrypt, with_crc: suite == Suite::Aes128 };
        let library = if forced.is_some() { &AVX2_DES } else { &DES };
        let library = if operation.with_crc { Library::IpsecMb } else { **library };
        let (cipher, against) = match library {
            _ if operation.with_crc => ("aes", "intel-ipsec-mb, DOCSIS AES with CRC"),
            Library::IpsecMb => ("des", "intel-ipsec-mb, DOCSIS DES"),
            Library::IpsecMbAvx2 => ("des", "intel-ipsec-mb, DOCSIS DES on its AVX2 path"),
            Library::OpenSsl => ("des", "OpenSSL, DES"),
        };
        let kernel = forced.map_or(String::new(), |kernel| format!("-{kernel}"));
        let name = format!("{cipher}-{}{kernel}/{sizes}", if encrypt { "encrypt" } else { "decrypt" });
        let prepare = Box::new(move || prepare(suite, operation, sizes, (forced, library)));
        Some(Case { name, unit: "Gb/s", against, prepare })
    };
    rows.into_iter().filter_map(case).collect()
}

fn prepare(
    suite: Suite,
    operation: Operation,
    sizes: Sizes,
    (forced, library): (Option<Kernel>, Library),
) -> (Pass, Pass) {
    let (mut our_load, mut peer_load) = (Workload::new(suite, sizes), Workload::new(suite, sizes));
    let mut ours = ours(forced.unwrap_or_else(Kernel::best), &our_load, operation);
    let mut peer = library.prepare(&peer_load, operation);
    ours(&mut our_load);
    peer(&mut peer_load);
    assert!(our_load.buffers == peer_load.buffers, "our output differs from the peer's");
    (batches(our_load, ours), batches(peer_load, peer))
}

pub(crate) fn bare_peers_name(suite: Suite) -> &'static str {
    match *DES {
        _ if suite == Suite::Aes128 => "intel-ipsec-mb's bare AES with CRC",
        Library::OpenSsl => "OpenSSL's bare DES",
        _ => "intel-ipsec-mb's bare DES",
    }
}

/// The peer's cipher alone, with the CRC for AES.
pub(crate) fn bare_peer(suite: Suite, encrypt: bool, sizes: Sizes) -> Pass {
    let load = Workload::new(suite, sizes);
    let with_crc = suite == Suite::Aes128;
    let run = if with_crc { Library::IpsecMb } else { *DES }.prepare(&load, Operation { encrypt, with_crc });
    batches(load, run)
}

fn batches(mut load: Workload, mut run: impl FnMut(&mut Workload) + 'static) -> Pass {
    timed(move || {
        let bytes = load.advance();
        run(&mut load);
        bytes as f64 * 8e-9
    })
}

fn ours(kernel: Kernel, load: &Workload, operation: Operation) -> impl FnMut(&mut Workload) + use<> {
    let keys: Vec<Schedule> = load.keys.iter().map(Schedule::new).collect();
    let (mut engine, crc) = (Engine::new(kernel).expect("the kernel is available"), Crc::new(kernel));
    move |load| {
        let packets = load.frames().map(|(key, pdu)| {
            if let (true, Some((frame, trailer))) =
                (operation.with_crc && operation.encrypt, pdu.split_last_chunk_mut())
            {
                *trailer = crc.of(frame);
            }
            (&keys[key], &mut pdu[CLEAR_PREFIX..])
        });
        if operation.encrypt {
            return engine.encrypt(packets);
        }
        engine.decrypt(packets);
        if operation.with_crc {
            black_box(load.frames().filter(|(_, pdu)| crc.strip(pdu).is_some()).count());
        }
    }
}
