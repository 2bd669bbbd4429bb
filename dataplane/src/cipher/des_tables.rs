//! The constants of the byte-lane DES kernel, derived from FIPS 46-3 and one routing.
//!
//! A half block is eight vectors: byte `n` of vector `j` holds the six input bits of S-box `j` for lane `n`.
//! P followed by E gives 48 edges from an S-box's output to another's input. Each edge keeps one bit
//! position from end to end, so bits never shift: three stages of bit selects carry them between vectors.

/// The butterfly node that each S-box's output enters.
const ENTERS: [usize; 8] = [3, 7, 1, 0, 4, 6, 5, 2];
/// The S-box whose output enters each node.
pub(super) const SBOX_AT: [usize; 8] = {
    let (mut inverse, mut sbox) = ([0; 8], 0);
    while sbox < 8 {
        inverse[ENTERS[sbox]] = sbox;
        sbox += 1;
    }
    inverse
};
/// The node that each S-box's input leaves.
pub(super) const LEAVES: [usize; 8] = [2, 1, 4, 5, 0, 6, 7, 3];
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

/// One row to apply the first round key, one for each round, and one to remove the last round key.
pub(super) const KEY_ROWS: usize = 18;

#[rustfmt::skip]
const S: [[u8; 64]; 8] = [
    [14, 4, 13, 1, 2, 15, 11, 8, 3, 10, 6, 12, 5, 9, 0, 7,  0, 15, 7, 4, 14, 2, 13, 1, 10, 6, 12, 11, 9, 5, 3, 8,
     4, 1, 14, 8, 13, 6, 2, 11, 15, 12, 9, 7, 3, 10, 5, 0,  15, 12, 8, 2, 4, 9, 1, 7, 5, 11, 3, 14, 10, 0, 6, 13],
    [15, 1, 8, 14, 6, 11, 3, 4, 9, 7, 2, 13, 12, 0, 5, 10,  3, 13, 4, 7, 15, 2, 8, 14, 12, 0, 1, 10, 6, 9, 11, 5,
     0, 14, 7, 11, 10, 4, 13, 1, 5, 8, 12, 6, 9, 3, 2, 15,  13, 8, 10, 1, 3, 15, 4, 2, 11, 6, 7, 12, 0, 5, 14, 9],
    [10, 0, 9, 14, 6, 3, 15, 5, 1, 13, 12, 7, 11, 4, 2, 8,  13, 7, 0, 9, 3, 4, 6, 10, 2, 8, 5, 14, 12, 11, 15, 1,
     13, 6, 4, 9, 8, 15, 3, 0, 11, 1, 2, 12, 5, 10, 14, 7,  1, 10, 13, 0, 6, 9, 8, 7, 4, 15, 14, 3, 11, 5, 2, 12],
    [7, 13, 14, 3, 0, 6, 9, 10, 1, 2, 8, 5, 11, 12, 4, 15,  13, 8, 11, 5, 6, 15, 0, 3, 4, 7, 2, 12, 1, 10, 14, 9,
     10, 6, 9, 0, 12, 11, 7, 13, 15, 1, 3, 14, 5, 2, 8, 4,  3, 15, 0, 6, 10, 1, 13, 8, 9, 4, 5, 11, 12, 7, 2, 14],
    [2, 12, 4, 1, 7, 10, 11, 6, 8, 5, 3, 15, 13, 0, 14, 9,  14, 11, 2, 12, 4, 7, 13, 1, 5, 0, 15, 10, 3, 9, 8, 6,
     4, 2, 1, 11, 10, 13, 7, 8, 15, 9, 12, 5, 6, 3, 0, 14,  11, 8, 12, 7, 1, 14, 2, 13, 6, 15, 0, 9, 10, 4, 5, 3],
    [12, 1, 10, 15, 9, 2, 6, 8, 0, 13, 3, 4, 14, 7, 5, 11,  10, 15, 4, 2, 7, 12, 9, 5, 6, 1, 13, 14, 0, 11, 3, 8,
     9, 14, 15, 5, 2, 8, 12, 3, 7, 0, 4, 10, 1, 13, 11, 6,  4, 3, 2, 12, 9, 5, 15, 10, 11, 14, 1, 7, 6, 0, 8, 13],
    [4, 11, 2, 14, 15, 0, 8, 13, 3, 12, 9, 7, 5, 10, 6, 1,  13, 0, 11, 7, 4, 9, 1, 10, 14, 3, 5, 12, 2, 15, 8, 6,
     1, 4, 11, 13, 12, 3, 7, 14, 10, 15, 6, 8, 0, 5, 9, 2,  6, 11, 13, 8, 1, 4, 10, 7, 9, 5, 0, 15, 14, 2, 3, 12],
    [13, 2, 8, 4, 6, 15, 11, 1, 10, 9, 3, 14, 5, 0, 12, 7,  1, 15, 13, 8, 10, 3, 7, 4, 12, 5, 6, 11, 0, 14, 9, 2,
     7, 11, 4, 1, 9, 12, 14, 2, 0, 6, 10, 13, 15, 3, 5, 8,  2, 1, 14, 7, 4, 10, 8, 13, 15, 12, 9, 0, 3, 5, 6, 11],
];
#[rustfmt::skip]
const P: [u8; 32] = [
    16, 7, 20, 21, 29, 12, 28, 17, 1, 15, 23, 26, 5, 18, 31, 10, 2, 8, 24, 14, 32, 27, 3, 9, 19, 13, 30, 6, 22, 11, 4, 25,
];
#[rustfmt::skip]
const PC1: [[u8; 28]; 2] = [
    [57, 49, 41, 33, 25, 17, 9, 1, 58, 50, 42, 34, 26, 18, 10, 2, 59, 51, 43, 35, 27, 19, 11, 3, 60, 52, 44, 36],
    [63, 55, 47, 39, 31, 23, 15, 7, 62, 54, 46, 38, 30, 22, 14, 6, 61, 53, 45, 37, 29, 21, 13, 5, 28, 20, 12, 4],
];
#[rustfmt::skip]
const PC2: [u8; 48] = [
    14, 17, 11, 24, 1, 5, 3, 28, 15, 6, 21, 10, 23, 19, 12, 4, 26, 8, 16, 7, 27, 20, 13, 2,
    41, 52, 31, 37, 47, 55, 30, 40, 51, 45, 33, 48, 44, 49, 39, 56, 34, 53, 46, 42, 50, 36, 29, 32,
];
/// How far the key halves have rotated by each round.
const ROTATIONS: [usize; 16] = [1, 2, 4, 6, 8, 10, 12, 14, 15, 17, 19, 21, 23, 25, 27, 28];

/// Everything that the kernel looks up.
#[repr(C, align(64))]
pub(super) struct Tables {
    /// Each S-box, with its input and output bits in their routed positions.
    pub(super) substitute: [[u8; 64]; 8],
    /// For each stage and node, the bits that it takes from its partner.
    pub(super) crossing: [[u8; 8]; 3],
    /// GFNI matrices from a byte of a half, with one bit of its neighbour, to an S-box's input.
    pub(super) expand: [u64; 8],
    /// GFNI matrices from an S-box's input back to its four bits of the half.
    pub(super) compress: [u64; 8],
}

pub(super) const TABLES: Tables = derive();

const fn derive() -> Tables {
    let mut tables =
        Tables { substitute: [[0; 64]; 8], crossing: [[0; 8]; 3], expand: [0; 8], compress: [0; 8] };
    let mut occupied = [[0_u8; 8]; 4];
    let mut edge = 0;
    while edge < 48 {
        let (target, input) = (edge / 6, edge % 6);
        let position = POSITIONS[target][input];
        let half_bit = (4 * target + input + 31) % 32;
        let (source, output) = ((P[half_bit] as usize - 1) / 4, (P[half_bit] - 1) % 4);

        let mut index = 0;
        while index < 64 {
            tables.substitute[source][index] |=
                (substitute(source, index as u8) >> (3 - output) & 1) << position;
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

/// What each bit of a key adds to its rows, from the most significant on.
///
/// A half is stored XORed with the round key that it will meet, so round `r` XORs in `K[r-1] ^ K[r+1]`.
static KEY_BITS: [[u8; 8 * KEY_ROWS]; 64] = {
    let (mut bits, mut step) = ([[0; 8 * KEY_ROWS]; 64], 0);
    while step < 16 * 48 {
        let (round, edge) = (step / 48, step % 48);
        let (half, place) = ((PC2[edge] as usize - 1) / 28, (PC2[edge] as usize - 1) % 28);
        let rows = &mut bits[PC1[half][(place + ROTATIONS[round]) % 28] as usize - 1];
        rows[8 * round + edge / 6] ^= 1 << POSITIONS[edge / 6][edge % 6];
        rows[8 * (round + 2) + edge / 6] ^= 1 << POSITIONS[edge / 6][edge % 6];
        step += 1;
    }
    bits
};

/// Writes the [`KEY_ROWS`] rows of eight bytes. Read backwards, they decrypt.
pub(super) fn key_rows(key: &[u8; 8], rows: &mut [u8]) {
    let rows = &mut rows[..8 * KEY_ROWS];
    rows.fill(0);
    for (bit, adds) in KEY_BITS.iter().enumerate() {
        // Hidden from the optimizer, which would otherwise branch on the key.
        let mask = std::hint::black_box((key[bit / 8] >> (7 - bit % 8) & 1).wrapping_neg());
        rows.iter_mut().zip(adds).for_each(|(row, add)| *row ^= add & mask);
    }
}
