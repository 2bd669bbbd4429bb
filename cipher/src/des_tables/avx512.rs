//! The constants of the AVX-512 DES kernel, derived from FIPS 46-3 and one routing.
//!
//! A half block is eight vectors: byte `n` of vector `j` holds the six input bits of S-box `j` for lane `n`.
//! P followed by E gives 48 edges from an S-box's output to another's input. Each edge keeps one bit
//! position from end to end, so bits never shift: three stages of bit selects carry them between vectors.

use crate::des_standard::{KEY_ROWS, KeyBits, S, half_bit, key_bit, source};

/// The butterfly node that each S-box's output enters.
const ENTERS: [usize; 8] = [3, 7, 1, 0, 4, 6, 5, 2];
/// The S-box whose output enters each node.
pub(crate) const SBOX_AT: [usize; 8] = {
    let (mut inverse, mut sbox) = ([0; 8], 0);
    while sbox < 8 {
        inverse[ENTERS[sbox]] = sbox;
        sbox += 1;
    }
    inverse
};
/// The node that each S-box's input leaves.
pub(crate) const LEAVES: [usize; 8] = [2, 1, 4, 5, 0, 6, 7, 3];
/// The bit position of each S-box's six inputs, in E's order. Of the routings that a random search found,
/// this one needs the fewest distinct masks, four, so that all of them stay in registers.
const POSITIONS: [[u8; 6]; 8] = [
    [0, 1, 2, 4, 5, 3],
    [1, 2, 3, 4, 5, 0],
    [2, 1, 3, 0, 5, 4],
    [2, 3, 0, 4, 1, 5],
    [2, 4, 1, 3, 0, 5],
    [4, 0, 3, 2, 5, 1],
    [4, 3, 5, 1, 0, 2],
    [5, 4, 0, 3, 1, 2],
];

/// Everything that the kernel looks up.
#[repr(C, align(64))]
pub(crate) struct Tables {
    /// Each S-box, with its input and output bits in their routed positions.
    pub(crate) substitute: [[u8; 64]; 8],
    /// For each stage and node, the bits that it takes from its partner.
    pub(crate) crossing: [[u8; 8]; 3],
    /// GFNI matrices from a byte of a half, with one bit of its neighbour, to an S-box's input.
    pub(crate) expand: [u64; 8],
    /// GFNI matrices from an S-box's input back to its four bits of the half.
    pub(crate) compress: [u64; 8],
}

pub(crate) const TABLES: Tables = derive();

const fn derive() -> Tables {
    let mut tables =
        Tables { substitute: [[0; 64]; 8], crossing: [[0; 8]; 3], expand: [0; 8], compress: [0; 8] };
    let mut occupied = [[0_u8; 8]; 4];
    let mut edge = 0;
    while edge < 48 {
        let (target, input) = (edge / 6, edge % 6);
        let position = POSITIONS[target][input];
        let half_bit = half_bit(edge);
        let (source, output) = source(half_bit);

        let mut index = 0;
        while index < 64 {
            tables.substitute[source][index] |= (substitute(source, index as u8) >> output & 1) << position;
            index += 1;
        }

        let (mut node, mut stage) = (ENTERS[source], 0);
        loop {
            assert!(occupied[stage][node] >> position & 1 == 0, "two signals collide");
            occupied[stage][node] |= 1 << position;
            if stage == 3 {
                break;
            }
            if (node ^ LEAVES[target]) >> stage & 1 == 1 {
                node ^= 1 << stage;
                tables.crossing[stage][node] |= 1 << position;
            }
            stage += 1;
        }

        tables.expand[target] |= matrix_entry(position as usize, half_bit % 8);
        if input >= 1 && input <= 4 {
            tables.compress[target] |= matrix_entry(half_bit % 8, position as usize);
        }
        edge += 1;
    }
    tables
}

/// The standard's S-box, for an input whose bits are in their routed positions.
const fn substitute(sbox: usize, routed: u8) -> u8 {
    let (mut six, mut input) = (0, 0);
    while input < 6 {
        six = six << 1 | (routed >> POSITIONS[sbox][input] & 1) as usize;
        input += 1;
    }
    S[sbox][six & 0x20 | (six & 1) << 4 | six >> 1 & 15]
}

const fn matrix_entry(to_bit: usize, from_bit: usize) -> u64 {
    1 << (8 * (7 - to_bit) + from_bit)
}

pub(crate) static KEY_BITS: KeyBits = {
    let (mut bits, mut step) = ([[0; 8 * KEY_ROWS]; 64], 0);
    while step < 16 * 48 {
        let (round, edge) = (step / 48, step % 48);
        let rows = &mut bits[key_bit(round, edge)];
        rows[8 * round + edge / 6] ^= 1 << POSITIONS[edge / 6][edge % 6];
        rows[8 * (round + 2) + edge / 6] ^= 1 << POSITIONS[edge / 6][edge % 6];
        step += 1;
    }
    bits
};
