//! The cipher rows, against intel-ipsec-mb. Rates count whole frames; both sides leave 12 bytes clear.

use std::hint::black_box;

use ipsec_mb::{Operation, Peer};
use sheath_bench::{Sizes, Workload};
use sheath_dataplane::cipher::{Engine, Kernel, Schedule};
use sheath_wire::Suite;
use sheath_wire::checksum::{crc, strip_crc};
use sheath_wire::mac::CLEAR_PREFIX;

use crate::measure::{Case, Pass, timed};

pub(crate) fn cases() -> Vec<Case> {
    let rows = [
        (Suite::Des56, true, Sizes::Fixed(1518)),
        (Suite::Des56, true, Sizes::Mix),
        (Suite::Des56, true, Sizes::Fixed(64)),
        (Suite::Des56, false, Sizes::Mix),
        (Suite::Aes128, true, Sizes::Mix),
        (Suite::Aes128, true, Sizes::Fixed(64)),
        (Suite::Aes128, false, Sizes::Mix),
    ];
    let case = |(suite, encrypt, sizes)| {
        let operation = Operation { encrypt, with_crc: suite == Suite::Aes128 };
        let (cipher, against) = match operation.with_crc {
            true => ("aes", "intel-ipsec-mb, DOCSIS AES with CRC"),
            false => ("des", "intel-ipsec-mb, DOCSIS DES"),
        };
        let name = format!("{cipher}-{}/{sizes}", if encrypt { "encrypt" } else { "decrypt" });
        Case { name, unit: "Gb/s", against, prepare: Box::new(move || prepare(suite, operation, sizes)) }
    };
    rows.map(case).into()
}

fn prepare(suite: Suite, operation: Operation, sizes: Sizes) -> (Pass, Pass) {
    let (mut our_load, mut peer_load) = (Workload::new(suite, sizes), Workload::new(suite, sizes));
    let (mut ours, mut peer) = (ours(&our_load, operation), peer(&peer_load, operation));
    ours(&mut our_load);
    peer(&mut peer_load);
    assert!(our_load.buffers == peer_load.buffers, "our output differs from the peer's");
    (batches(our_load, ours), batches(peer_load, peer))
}

/// The peer's cipher alone, with the CRC for AES.
pub(crate) fn bare_peer(suite: Suite, encrypt: bool, sizes: Sizes) -> Pass {
    let load = Workload::new(suite, sizes);
    let run = peer(&load, Operation { encrypt, with_crc: suite == Suite::Aes128 });
    batches(load, run)
}

fn batches(mut load: Workload, mut run: impl FnMut(&mut Workload) + 'static) -> Pass {
    timed(move || {
        let bytes = load.advance();
        run(&mut load);
        bytes as f64 * 8e-9
    })
}

fn ours(load: &Workload, operation: Operation) -> impl FnMut(&mut Workload) + use<> {
    let keys: Vec<Schedule> = load.keys.iter().map(Schedule::new).collect();
    let mut engine = Engine::new(Kernel::best()).expect("the best kernel is available");
    move |load| {
        let packets = load.frames().map(|(key, pdu)| {
            if let (true, Some((frame, trailer))) =
                (operation.with_crc && operation.encrypt, pdu.split_last_chunk_mut())
            {
                *trailer = crc(frame);
            }
            (&keys[key], &mut pdu[CLEAR_PREFIX..])
        });
        if operation.encrypt {
            return engine.encrypt(packets);
        }
        engine.decrypt(packets);
        if operation.with_crc {
            black_box(load.frames().filter(|(_, pdu)| strip_crc(pdu).is_some()).count());
        }
    }
}

fn peer(load: &Workload, operation: Operation) -> impl FnMut(&mut Workload) + use<> {
    let mut peer = Peer::default();
    let keys: Vec<_> = load.keys.iter().map(|key| peer.expand(key)).collect();
    let skip = if operation.with_crc { 0 } else { CLEAR_PREFIX };
    move |load| peer.run(operation, load.frames().map(|(key, pdu)| (&keys[key], &mut pdu[skip..])))
}
