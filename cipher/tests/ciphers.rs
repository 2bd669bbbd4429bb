//! Every kernel against published vectors, the RustCrypto crates and intel-ipsec-mb.

use ipsec_mb::{Operation, Peer};
use rand::rngs::StdRng;
use rand::seq::SliceRandom;
use rand::{Rng, RngExt, SeedableRng};
use sheath_cipher::{Crc, Engine, Kernel, Schedule};
use sheath_modem::cipher::PacketCipher;
use sheath_testkit::{Value, shared_json, unhex};
use sheath_wire::checksum::crc;
use sheath_wire::{Suite, TrafficKey};

fn check_vector(suite: Suite, entry: &Value, clear: &[u8], encrypted: &[u8]) {
    let key = TrafficKey::new(suite, &unhex(&entry["key"]), &unhex(&entry["iv"])).unwrap();
    let (schedule, skip) = (Schedule::new(&key), entry["clear_prefix_len"].as_u64().unwrap_or(0) as usize);
    let mut data = clear.to_vec();
    for kernel in Kernel::available() {
        let mut engine = Engine::new(kernel).unwrap();
        engine.encrypt([(&schedule, &mut data[skip..])]);
        assert_eq!(data, encrypted, "{kernel} {entry}");
        engine.decrypt([(&schedule, &mut data[skip..])]);
        assert_eq!(data, clear, "{kernel} {entry}");
    }
    PacketCipher::new(&key).encrypt(&mut data[skip..]);
    assert_eq!(data, encrypted, "the modem's cipher, {entry}");
}

fn suite_of(entry: &Value) -> Suite {
    Suite::ALL.into_iter().find(|suite| entry["cipher"] == suite.name()).unwrap()
}

#[test]
fn published_vectors() {
    let Some(plain) = shared_json("vectors/cipher.json") else { return };
    for entry in plain["vectors"].as_array().unwrap() {
        check_vector(suite_of(entry), entry, &unhex(&entry["plaintext"]), &unhex(&entry["ciphertext"]));
    }
    for entry in shared_json("vectors/crc-cipher.json").unwrap()["vectors"].as_array().unwrap() {
        let frame = unhex(&entry["frame"]);
        assert_eq!(crc(&frame)[..], unhex(&entry["crc"]));
        let pdu = [&frame[..], &crc(&frame)].concat();
        check_vector(suite_of(entry), entry, &pdu, &unhex(&entry["encrypted_frame_with_crc"]));
    }
    for entry in shared_json("vectors/spec-example.json").unwrap()["bpi_plus"]["pdus"].as_array().unwrap() {
        let suite = if entry["name"] == "des40" { Suite::Des40 } else { Suite::Des56 };
        check_vector(suite, entry, &unhex(&entry["plaintext_with_crc"]), &unhex(&entry["ciphertext"]));
    }
}

/// Packets lie end to end with one guard byte each, so that a kernel that strays is caught.
fn check_batch(rng: &mut StdRng, peer: &mut Peer, batch: &[(Suite, usize)]) {
    fn packets<'a>(arena: &'a mut [u8], batch: &[(Suite, usize)]) -> Vec<&'a mut [u8]> {
        let mut rest = arena;
        batch.iter().map(|&(_, len)| &mut rest.split_off_mut(..len + 1).unwrap()[..len]).collect()
    }
    let keys: Vec<_> =
        batch.iter().map(|&(suite, _)| TrafficKey::generate(suite, |b| rng.fill_bytes(b))).collect();
    let mut clear = vec![0; batch.iter().map(|(_, len)| len + 1).sum()];
    rng.fill_bytes(&mut clear);

    let mut expected = clear.clone();
    keys.iter()
        .zip(packets(&mut expected, batch))
        .for_each(|(key, data)| PacketCipher::new(key).encrypt(data));
    let (mut judged, peer_keys) =
        (clear.clone(), keys.iter().map(|key| peer.expand(key)).collect::<Vec<_>>());
    for (encrypt, result) in [(true, &expected), (false, &clear)] {
        let jobs = peer_keys.iter().zip(packets(&mut judged, batch)).filter(|(_, data)| !data.is_empty());
        peer.run(Operation { encrypt, with_crc: false }, jobs);
        assert!(judged == *result, "the two judges disagree on {batch:?}");
    }

    let schedules: Vec<_> = keys.iter().map(Schedule::new).collect();
    for kernel in Kernel::available() {
        let (mut engine, mut data) = (Engine::new(kernel).unwrap(), clear.clone());
        engine.encrypt(schedules.iter().zip(packets(&mut data, batch)));
        assert!(data == expected, "{kernel} encrypts {batch:?} wrongly");
        engine.decrypt(schedules.iter().zip(packets(&mut data, batch)));
        assert!(data == clear, "{kernel} decrypts {batch:?} wrongly");
    }
}

#[test]
fn every_length_in_random_batches() {
    let (mut rng, mut peer) = (StdRng::seed_from_u64(1), Peer::default());
    let mut all: Vec<_> =
        Suite::ALL.into_iter().flat_map(|suite| (0..=2000).map(move |len| (suite, len))).collect();
    for largest_batch in [8, 300, 1500] {
        all.shuffle(&mut rng);
        let mut rest = &all[..];
        while !rest.is_empty() {
            let batch = rest.split_off(..rng.random_range(1..=largest_batch).min(rest.len())).unwrap();
            check_batch(&mut rng, &mut peer, batch);
        }
    }
}

#[test]
fn batches_at_the_edges_of_the_lanes() {
    let (mut rng, mut peer) = (StdRng::seed_from_u64(2), Peer::default());
    for suite in [Suite::Des56, Suite::Aes128] {
        for count in [1, 8, 9, 15, 16, 17, 32, 33, 63, 64, 65, 112, 113, 129, 255, 256, 257, 369, 512, 513] {
            for len in [1, 8, 16, 52, 63, 64, 65, 128, 200] {
                let mut batch = vec![(suite, len); count];
                check_batch(&mut rng, &mut peer, &batch);
                batch[count / 2].1 = 1992;
                check_batch(&mut rng, &mut peer, &batch);
            }
        }
    }
}

#[test]
fn every_kernels_crc_at_every_length() {
    let mut bytes = vec![0; 2200];
    StdRng::seed_from_u64(3).fill_bytes(&mut bytes);
    for ours in Kernel::available().map(Crc::new) {
        assert_eq!(ours.of(b"123456789"), 0xcbf4_3926_u32.to_le_bytes());
        for frame in (0..=2100).map(|len| &bytes[len % 67..][..len]) {
            let mut pdu = [frame, &crc(frame)].concat();
            assert_eq!(ours.strip(&pdu), Some(frame), "{ours:?}");
            pdu[frame.len() / 2] ^= 1;
            assert_eq!(ours.strip(&pdu), None, "{ours:?}");
        }
    }
}
