//! Checks that are small enough for an emulated processor. `make test-avx512` runs them on one.

use rand::rngs::StdRng;
use rand::{Rng, SeedableRng};
use sheath_cipher::{Engine, Kernel, Schedule};
use sheath_wire::{Suite, TrafficKey};

/// A prime above the widest kernel's lanes, so that no two lanes of a row share a key.
const KEYS: usize = 67;

#[test]
#[ignore = "needs AVX-512; run by make test-avx512"]
fn avx512_is_available_and_gives_the_known_answers() {
    assert_eq!(Kernel::Avx512.self_test(), Ok(()));
}

#[test]
fn des_equals_the_portable_kernel() {
    let mut batches = vec![vec![100], vec![64; 256], vec![52; 300], vec![24; 513], vec![1518, 7, 600]];
    batches.extend([mixed(65, 211), mixed(256, 139), mixed(530, 71)]);
    compare(&[Suite::Des56, Suite::Des40], &batches);
}

#[test]
fn aes_equals_the_portable_kernel() {
    for suite in [Suite::Aes128, Suite::Aes256] {
        compare(&[suite], &[vec![100], vec![64; 16], vec![52; 33], vec![1518, 7, 600], mixed(70, 211)]);
    }
}

#[test]
fn mixed_suites_equal_the_portable_kernel() {
    compare(&Suite::ALL, &[mixed(130, 139)]);
}

/// Unsorted lengths below the prime `limit`.
fn mixed(count: usize, limit: usize) -> Vec<usize> {
    (0..count).map(|packet| packet * 37 % limit).collect()
}

/// Each batch is given as the lengths of its packets.
fn compare(suites: &[Suite], batches: &[Vec<usize>]) {
    let mut rng = StdRng::seed_from_u64(1);
    let keys = suites.iter().cycle().take(KEYS);
    let keys: Vec<_> =
        keys.map(|&suite| Schedule::new(&TrafficKey::generate(suite, |b| rng.fill_bytes(b)))).collect();
    for lens in batches {
        let mut clear = vec![0; lens.iter().map(|len| len + 1).sum()];
        rng.fill_bytes(&mut clear);
        let mut expected = clear.clone();
        Engine::new(Kernel::Portable).unwrap().encrypt(packets(&keys, &mut expected, lens));
        for kernel in Kernel::available() {
            let (mut engine, mut data) = (Engine::new(kernel).unwrap(), clear.clone());
            engine.encrypt(packets(&keys, &mut data, lens));
            assert!(data == expected, "{kernel} encrypts {} packets of {suites:?} wrongly", lens.len());
            engine.decrypt(packets(&keys, &mut data, lens));
            assert!(data == clear, "{kernel} decrypts {} packets of {suites:?} wrongly", lens.len());
        }
    }
}

/// Packets lie end to end with one guard byte each, so that a kernel that strays is caught.
fn packets<'a>(
    keys: &'a [Schedule],
    mut arena: &'a mut [u8],
    lens: &[usize],
) -> impl Iterator<Item = (&'a Schedule, &'a mut [u8])> {
    let packets = lens.iter().map(move |&len| &mut arena.split_off_mut(..len + 1).unwrap()[..len]);
    keys.iter().cycle().zip(packets)
}
