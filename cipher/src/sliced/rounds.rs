//! DES on bit planes. E, P and the key schedule are only choices of plane, so no address or branch depends on a key or on data.
#![allow(unsafe_code)]

use super::circuits::{CIRCUITS, Circuit, Gate, MAX_GATES, ONE};
use super::plane::Plane;
use crate::des_standard::{ROTATIONS, half_bit, key_bit, key_place, source};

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

/// The bit of a half that a signal goes to, if it is one of its S-box's outputs.
const fn target(sbox: usize, circuit: &Circuit, signal: usize) -> Option<usize> {
    let mut bit = 0;
    while bit < 32 {
        let (maker, weight) = source(bit);
        if maker == sbox && circuit.outputs[3 - weight as usize] == signal {
            return Some(bit);
        }
        bit += 1;
    }
    None
}

/// Writes `old ^ f(input, key)` to `new`, which may be `old`.
///
/// # Safety
/// The processor must have `P`'s features, the halves must be valid, and `key` must be at a rotation within [`Keys`].
#[inline(always)]
pub(super) unsafe fn round<P: Plane>(
    new: *mut Half<P>,
    old: *const Half<P>,
    input: *const Half<P>,
    key: *const P,
) {
    macro_rules! substitute {
        ($kind:literal) => {
            eight!(SBOX => {
                const CIRCUIT: Circuit = CIRCUITS[$kind][SBOX];
                let mut signals = [P::repeat(u8::MAX); ONE + 1 + MAX_GATES];
                eight!(EDGE => {
                    let (bit, place) = const { (half_bit(6 * SBOX + EDGE), place_of(6 * SBOX + EDGE)) };
                    signals[EDGE] = (*input)[bit].xor(*key.add(place));
                }; 0 1 2 3 4 5);
                eight!(HIGH => eight!(LOW => if const { 8 * HIGH + LOW < CIRCUIT.len } {
                    const GATE: Gate = CIRCUIT.gates[8 * HIGH + LOW];
                    const SIGNAL: usize = ONE + 1 + 8 * HIGH + LOW;
                    let [a, b, c] = GATE.inputs;
                    signals[SIGNAL] = P::gate::<{ GATE.table }>(signals[a], signals[b], signals[c]);
                    if let Some(bit) = const { target(SBOX, &CIRCUIT, SIGNAL) } {
                        (*new)[bit] = (*old)[bit].xor(signals[SIGNAL]);
                    }
                }));
            })
        };
    }
    // SAFETY: the caller's promise.
    let _ = unsafe { if P::THREE_INPUTS { substitute!(1) } else { substitute!(0) } };
}
