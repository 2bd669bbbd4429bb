//! DES on bit planes. E, P and the key schedule are only choices of plane, so no address or branch depends on a key or on data.
#![allow(unsafe_code)]

use std::hint::black_box;

use super::circuits::{CIRCUITS, Gate, MAX_GATES, ONE, ORDERS};
use super::plane::Plane;
use crate::Direction;
use crate::des_standard::{ROTATIONS, half_bit, key_bit, key_place, source};
use crate::prefetch::prefetch_far;

pub(super) type Half<P> = [P; 32];
/// After IP.
pub(super) type Block<P> = [Half<P>; 2];

/// C and then D, each twice over. A round's key bits lie at fixed places after its rotation.
pub(super) type Keys<P> = [P; 112];

/// Where IP puts a bit of a block.
pub(super) const fn permuted(bit: usize) -> usize {
    32 * (1 - bit % 2) + 8 * (bit % 8 / 2) + 7 - bit / 8
}

/// `key` has been through IP, like a block.
#[inline(always)]
pub(super) fn arrange<P: Plane>(keys: &mut Keys<P>, key: &Block<P>) {
    const SOURCES: [u8; 112] = {
        let (mut sources, mut case) = ([0; 112], 0);
        while case < 16 * 48 {
            let (round, edge) = (case / 48, case % 48);
            sources[ROTATIONS[round] + place_of(edge)] = permuted(key_bit(round, edge)) as u8;
            case += 1;
        }
        sources
    };
    for (plane, source) in keys.iter_mut().zip(SOURCES) {
        *plane = key.as_flattened()[usize::from(source) % 64];
    }
}

const fn place_of(edge: usize) -> usize {
    let (half, place) = key_place(edge);
    56 * half + place
}

/// One gate of a round, with what happens just before and after it.
struct Step {
    sbox: usize,
    /// The S-box's inputs that no earlier gate took: each one's signal, its bit of the half, and its key plane.
    loads: [Option<(usize, usize, usize)>; 3],
    gate: Gate,
    signal: usize,
    /// The bit of the other half that it goes to, if it is an output.
    target: Option<usize>,
}

impl Step {
    const fn new(kind: usize, number: usize) -> Self {
        let (sbox, place) = ORDERS[kind][number];
        let (circuit, signal) = (&CIRCUITS[kind][sbox % 8], ONE + 1 + place);
        let mut step = Self { sbox, loads: [None; 3], gate: circuit.gates[place], signal, target: None };
        let (mut input, mut loads, mut bit) = (0, 0, 0);
        while input < ONE {
            if circuit.is_first_to_use(place, input) {
                let edge = 6 * (sbox % 8) + input;
                (step.loads[loads], loads) = (Some((input, half_bit(edge), place_of(edge))), loads + 1);
            }
            input += 1;
        }
        while bit < 32 {
            let (maker, weight) = source(bit);
            if maker == sbox && circuit.outputs[3 - weight as usize] == signal {
                step.target = Some(bit);
            }
            bit += 1;
        }
        step
    }

    /// `TABLE` is its gate's.
    #[inline(always)]
    unsafe fn take<P: Plane, const TABLE: i32>(
        self,
        signals: &mut [[P; ONE + 1 + MAX_GATES]; 8],
        new: *mut Half<P>,
        old: *const Half<P>,
        input: *const Half<P>,
        key: *const P,
    ) {
        if self.sbox < 8 {
            let (signals, [a, b, c]) = (&mut signals[self.sbox], self.gate.inputs);
            // SAFETY: as for `round`.
            unsafe {
                eight!(N => if let Some((signal, bit, place)) = self.loads[N] {
                    signals[signal] = (*input)[bit].xor(*key.add(place));
                }; 0 1 2);
                signals[self.signal] = P::gate::<TABLE>(signals[a], signals[b], signals[c]);
                if let Some(bit) = self.target {
                    (*new)[bit] = (*old)[bit].xor(signals[self.signal]);
                }
            }
        }
    }
}

/// Sixteen rounds in place, and the exchange of halves after them. Meanwhile it fetches what lies at `offset` from `places`.
///
/// # Safety
/// The processor must have `P`'s features.
#[inline(always)]
pub(super) unsafe fn cipher<P: Plane>(
    direction: Direction,
    (block, spare): (&mut Block<P>, &mut Half<P>),
    keys: &Keys<P>,
    (places, offset): (&[*mut u8; 32], usize),
) {
    let (halves, spare, keys) = (block.as_mut_ptr(), std::ptr::from_mut(spare), keys.as_ptr());
    let reversal = if direction == Direction::Encrypt { 0 } else { 15 };
    // SAFETY: the caller's promise, and each pointer is to one of the three halves.
    unsafe {
        P::apart(
            #[inline(always)]
            move || {
                // A vector on the stack aligns it, and with it the registers that spill.
                black_box(&P::repeat(black_box(0)));
                // The first round goes to the spare half, so that each later one lands where the exchange would put it.
                let (mut new, mut old, mut input) = (spare, halves, halves.add(1));
                // Hidden from the optimizer, which would otherwise make several copies of the round.
                for number in 0..black_box(16) {
                    let turn = places.as_chunks::<2>().0[number % 16];
                    turn.iter().for_each(|place| prefetch_far(place.wrapping_add(offset)));
                    round(new, old, input, keys.add(ROTATIONS[(number ^ reversal) % 16]));
                    (new, old, input) = (halves.add(number % 2), input, new);
                }
            },
        )
    }
}

/// Writes `old ^ f(input, key)` to `new`, which may be `old`.
///
/// # Safety
/// The processor must have `P`'s features, the halves must be valid, and `key` must be at a rotation within [`Keys`].
#[inline(always)]
unsafe fn round<P: Plane>(new: *mut Half<P>, old: *const Half<P>, input: *const Half<P>, key: *const P) {
    let signals = &mut [[
        // SAFETY: the caller's promise.
        unsafe { P::repeat(u8::MAX) };
        ONE + 1 + MAX_GATES
    ]; 8];
    macro_rules! unroll {
        ($kind:literal; $($high:literal)*) => {{
            eight!(HIGH => eight!(MIDDLE => eight!(LOW => {
                const STEP: Step = Step::new($kind, 64 * HIGH + 8 * MIDDLE + LOW);
                STEP.take::<P, { STEP.gate.table }>(signals, new, old, input, key);
            })); $($high)*);
        }};
    }
    // SAFETY: the caller's promise.
    unsafe { if P::THREE_INPUTS { unroll!(1; 0 1 2 3) } else { unroll!(0; 0 1 2 3 4 5) } };
}
