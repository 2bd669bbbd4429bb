//! Every target, briefly, on seeded mutations of its valid inputs.

use rand::rngs::StdRng;
use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};
use sheath_fuzz::TARGETS;

const INPUTS: usize = 6000;

#[test]
fn no_target_panics_and_each_accepts_some_inputs_but_not_all() {
    for target in TARGETS {
        let (mut rng, seeds) = (StdRng::seed_from_u64(1), (target.seeds)());
        let mutate = |_| {
            let mut input = seeds.choose(&mut rng).unwrap().clone();
            for _ in 0..rng.random_range(0..4) {
                let (at, other) = (rng.random_range(0..input.len()), seeds.choose(&mut rng).unwrap());
                match rng.random_range(0..6) {
                    0 => input.truncate(at + 1),
                    1 => {
                        drop(input.splice(at..at, other[rng.random_range(0..other.len())..].iter().copied()))
                    }
                    2 => input[at] ^= 1 << rng.random_range(0..8),
                    3 => input[at] = *[0, 1, 0x7f, 0x80, 0xff].choose(&mut rng).unwrap(),
                    _ => input[at] = rng.random(),
                }
            }
            input
        };
        let accepted = (0..INPUTS).map(mutate).filter(|input| (target.run)(input)).count();
        assert!((INPUTS / 100..INPUTS).contains(&accepted), "{} accepted {accepted}", target.name);
    }
}
