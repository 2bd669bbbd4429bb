//! Table publication: the product's own source under loom, and real threads that cipher while keys change.

use std::mem::ManuallyDrop;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::{Arc, Weak};

use loom::cell::UnsafeCell;
use publish::{Slot, share};
use sheath_dataplane::cipher::Kernel;
use sheath_dataplane::pipeline::{Downstream, Link};
use sheath_dataplane::tables::{self, Keys, Layout, Modem, Policy, Profile, Protection};
use sheath_modem::cipher::PacketCipher;
use sheath_wire::checksum::strip_crc;
use sheath_wire::mac::Header;
use sheath_wire::{KeySeq, MacAddr, Sid, Suite, TrafficKey};

#[expect(dead_code)]
#[path = "../src/tables/publish.rs"]
mod publish;

mod atomic {
    pub(crate) use loom::sync::atomic::{AtomicPtr, AtomicU64};

    thread_local!(pub(crate) static FENCES: std::cell::Cell<bool> = const { std::cell::Cell::new(true) });

    pub(crate) fn fence(order: std::sync::atomic::Ordering) {
        FENCES.get().then(|| loom::sync::atomic::fence(order));
    }
}

/// Loom fails unless each read happens after it was made, and before it is dropped.
struct Value(UnsafeCell<()>);

#[expect(unsafe_code)]
// SAFETY: the cell holds nothing, and only tells loom of accesses.
unsafe impl Sync for Value {}

impl Drop for Value {
    fn drop(&mut self) {
        if !std::thread::panicking() {
            self.0.with_mut(|_| ());
        }
    }
}

fn model(readers: usize, pins: usize) {
    let mut builder = loom::model::Builder::new();
    builder.preemption_bound = Some(3);
    builder.check(move || {
        let (publisher, subscribers) = share(Slot::default(), readers);
        // Loom's atomics cannot be used while a failure unwinds.
        let mut publisher = ManuallyDrop::new(publisher);
        // These keep the memory, so that a wrong order is reported and not undefined.
        let mut made: Vec<Weak<Value>> = Vec::new();
        let mut replace = || {
            let value = Arc::new(Value(UnsafeCell::new(())));
            made.push(Arc::downgrade(&value));
            publisher.replace(|slot| slot, Some(value));
            publisher.reclaim();
        };
        replace();
        let read = |mut subscriber: publish::Subscriber<Slot<Value>>| {
            loom::thread::spawn(move || {
                for _ in 0..pins {
                    let pinned = subscriber.pin();
                    pinned.load(pinned.state()).unwrap().0.with(|_| ());
                }
                ManuallyDrop::new(subscriber)
            })
        };
        let threads: Vec<_> = subscribers.into_iter().map(read).collect();
        (0..2).for_each(|_| replace());
        threads.into_iter().for_each(|thread| drop(ManuallyDrop::into_inner(thread.join().unwrap())));
        assert_eq!(publisher.reclaim(), 0);
        assert!(made.iter().map(Weak::strong_count).eq([0, 0, 1]), "all but the last are freed");
        drop(ManuallyDrop::into_inner(publisher));
    });
}

#[test]
fn no_interleaving_frees_a_value_that_a_reader_can_see() {
    model(1, 2);
    model(2, 1);
}

#[test]
#[should_panic(expected = "Causality violation")]
fn the_model_fails_without_the_fences() {
    atomic::FENCES.set(false);
    model(1, 1);
}

fn key(generation: u64) -> TrafficKey {
    let mut stream = generation.wrapping_mul(0x9e37_79b9_7f4a_7c15).to_be_bytes().into_iter().cycle();
    TrafficKey::generate(Suite::ALL[generation as usize % 4], |bytes| {
        bytes.fill_with(|| stream.next().unwrap())
    })
}

/// A freed key is wiped or reused at once, so a frame under one would match no generation.
#[test]
fn no_frame_is_ciphered_with_a_torn_or_freed_key() {
    let (mac, sid, kernel) = (MacAddr([2; 6]), Sid::MIN, Kernel::best());
    let (mut writer, mut readers) =
        tables::create(Layout { domains: 1, workers: 1, max_hosts: 1, kernel }).unwrap();
    let policy = Policy {
        active: false,
        learnable: false,
        max_hosts: 0,
        max_addresses: 0,
        max_ipv6: None,
        groups: Default::default(),
    };
    let (id, protection) = (writer.new_modem_id(), Protection::Primary);
    writer.set_modem(
        0,
        &[sid],
        Modem::new(
            Profile { id, mac, sid, protection, network_access: true, segment_headers: false, policy },
            [],
            [],
        ),
    );
    writer.set_mac(0, mac, Some(sid));
    writer.set_next_hop(0, mac);
    let published = AtomicU64::new(0);
    let mut publish = |generation: u64| {
        let tek = (KeySeq::wrapping(generation as u8), u64::MAX, &key(generation));
        writer.set_keys(0, sid.into(), Some(Keys::new(Some(id), [tek; 2])));
        published.store(generation, SeqCst);
        writer.reclaim();
    };
    publish(0);

    std::thread::scope(|scope| {
        let worker = scope.spawn(|| {
            let link = Link {
                mac,
                local_ip: [1; 4].into(),
                remote_ip: [2; 4].into(),
                depi_id: 1,
                uepi_id: 2,
                mtu: 1500,
            };
            let (mut pipeline, frame, mut raced) =
                (Downstream::new(link, kernel).unwrap(), [&mac.0[..], &[0x77; 94]].concat(), 0);
            while raced < 500 {
                let (mut cable, first): (Vec<Vec<u8>>, _) = (Vec::new(), published.load(SeqCst));
                readers[0]
                    .with_view(0, 0, |view| pipeline.forward(view, &mut vec![frame.clone(); 64], &mut cable));
                let last = published.load(SeqCst) + 1;
                assert_eq!(cable.len(), 64);
                for packet in &cable {
                    let (header, pdu) = (Header::parse(&packet[46..]).unwrap(), &packet[57..]);
                    let mut named = (first..=last).filter(|&generation| {
                        Some(KeySeq::wrapping(generation as u8)) == header.privacy.unwrap().key
                    });
                    assert!(named.any(|generation| {
                        let mut pdu = pdu.to_vec();
                        PacketCipher::new(&key(generation)).decrypt(&mut pdu[12..]);
                        strip_crc(&pdu) == Some(&frame)
                    }));
                }
                raced += usize::from(last > first + 2);
            }
        });
        (1..).take_while(|_| !worker.is_finished()).for_each(&mut publish);
    });
}
