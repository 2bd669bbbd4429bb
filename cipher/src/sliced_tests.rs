//! The bitsliced kernel against the portable one, however the work is divided between it and its rival.

#![allow(unsafe_code)]

use rand::rngs::StdRng;
use rand::{Rng, RngExt, SeedableRng};
use sheath_wire::{Suite, TrafficKey};

use crate::avx2::{Avx2, Width};
use crate::avx512::Avx512;
use crate::batch::{Batch, Kernels};
use crate::sliced::{LANES, PlainSliced, Rival, Sliced};
use crate::tasks::{MAX_TASKS, Task};
use crate::{Direction, Schedule, portable};

/// The three-input circuits, with no vector instruction. It must leave only what is too short to decrypt.
struct Alone(PlainSliced);

impl Kernels for Alone {
    unsafe fn des<const ENCRYPT: bool>(&mut self, tasks: &[Task]) {
        // SAFETY: the caller's promise, and plain planes need no feature.
        for task in unsafe { self.0.take_share(ENCRYPT, tasks) } {
            assert!(!ENCRYPT && task.len < 32);
            // SAFETY: the task is valid, and whole.
            let (key, data) = unsafe { (&*task.key, std::slice::from_raw_parts_mut(task.data, task.len)) };
            portable::run(Direction::Decrypt, key, data);
        }
        assert!(self.0.is_wiped());
    }

    unsafe fn encrypt_aes<const ROWS: usize>(&mut self, _: &[Task]) {
        unreachable!("these tests use only DES")
    }

    fn decrypt_aes<const ROWS: usize>(&self, _: &Schedule, _: &mut [u8]) {
        unreachable!("these tests use only DES")
    }
}

/// Packets lie end to end with a guard byte after each.
fn check<K: Kernels>(batch: &mut Batch<K>, rng: &mut StdRng, lens: &[usize]) {
    let keys: Vec<_> = lens
        .iter()
        .map(|_| Schedule::new(&TrafficKey::generate(Suite::Des56, |bytes| rng.fill_bytes(bytes))))
        .collect();
    let mut clear = vec![0; lens.iter().sum::<usize>() + lens.len()];
    rng.fill_bytes(&mut clear);
    fn packets<'a>(mut arena: &'a mut [u8], lens: &[usize]) -> impl Iterator<Item = &'a mut [u8]> {
        lens.iter().map(move |&len| &mut arena.split_off_mut(..len + 1).unwrap()[..len])
    }
    let (mut expected, mut data) = (clear.clone(), clear.clone());
    keys.iter()
        .zip(packets(&mut expected, lens))
        .for_each(|(key, data)| portable::run(Direction::Encrypt, key, data));
    for (direction, result) in [(Direction::Encrypt, &expected), (Direction::Decrypt, &clear)] {
        batch.run(direction, keys.iter().zip(packets(&mut data, lens)));
        assert!(data == *result, "{direction:?} {lens:?}");
    }
}

/// Few enough for an emulator.
fn check_a_few_shapes<K: Kernels>(kernels: K) {
    let (mut batch, mut rng) = (Batch::new(kernels), StdRng::seed_from_u64(1));
    let shapes: [Vec<usize>; 3] = [
        (0..LANES).map(|packet| 17 + packet % 48).collect(),
        (0..LANES + 40).map(|packet| 1 + packet * 37 % 211).collect(),
        vec![2047, 1518, 2041, 13],
    ];
    shapes.iter().for_each(|lens| check(&mut batch, &mut rng, lens));
}

#[test]
fn the_three_input_circuits_equal_the_portable_kernel_and_keys_are_wiped() {
    check_a_few_shapes(Alone(Sliced::new(Rival { lanes: 1, pace: 0 })));
}

/// A packet's last slot overlaps the one before, and a step may end between any two of its slots.
#[test]
fn decryption_is_right_wherever_a_step_ends() {
    let Ok(width) = Width::widest() else { return };
    let (mut batch, mut rng) = (Batch::new(Avx2::new(width)), StdRng::seed_from_u64(3));
    for slots_before in 58..=64 {
        (1..=264).for_each(|len| check(&mut batch, &mut rng, &[64 * slots_before, len, 72]));
    }
}

#[test]
fn avx512_is_right_whichever_kernel_wins_the_race() {
    [0, 150, LANES].into_iter().filter_map(|pace| Avx512::with_pace(pace).ok()).for_each(check_a_few_shapes);
}

#[test]
fn any_division_of_any_batch_is_right() {
    let Ok(width) = Width::widest() else { return };
    let mut rng = StdRng::seed_from_u64(2);
    for _ in 0..150 {
        let (pace, count) = (rng.random_range(0..LANES), rng.random_range(1..=MAX_TASKS));
        let (shortest, spread) = (rng.random_range(0..100), 1 << rng.random_range(0..13));
        let lens: Vec<_> = (0..count).map(|_| shortest + rng.random_range(0..spread)).collect();
        check(&mut Batch::new(Avx2::with_pace(width, pace)), &mut rng, &lens);
    }
}
