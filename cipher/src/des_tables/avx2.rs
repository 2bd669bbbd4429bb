//! The constants of the AVX2 DES kernel, derived from FIPS 46-3 and one routing.
//!
//! A half block is four vectors: byte `n` of vector `b` holds byte `b` of lane `n`'s half, with its bits rearranged.
//! E costs nothing: an S-box's four middle inputs are a nibble, which picks the column, and the two outer ones are
//! bits of the nibbles beside it, which pick the row. The outputs of two S-boxes fill one vector, each bit already in
//! its final position, and two stages of swaps carry them between vectors.

use crate::des_standard::{KEY_ROWS, KeyBits, S, half_bit, key_bit, source};

/// The butterfly node that each S-box's output enters. Node `b` leaves as byte `b`.
pub(crate) const ENTERS: [usize; 8] = [1, 0, 3, 3, 2, 0, 2, 1];
/// Where each bit of a half is in its byte. A nibble stays together. A search found these, with an outer input at the
/// top of each byte, where a blend reads it without a shift.
#[rustfmt::skip]
pub(crate) const POSITIONS: [u8; 32] = [
    7, 6, 4, 5, 2, 0, 1, 3,  0, 3, 1, 2, 7, 5, 6, 4,  1, 3, 0, 2, 7, 6, 4, 5,  7, 6, 5, 4, 2, 1, 3, 0,
];

/// A linear map of bytes, as what each low nibble and each high nibble adds.
pub(crate) type Linear = [[u8; 16]; 2];

/// Everything that the kernel looks up.
pub(crate) struct Tables {
    /// Each S-box's rows, with the bits of columns and values in their routed positions.
    pub(crate) substitute: [[[u8; 16]; 4]; 8],
    /// For each stage and node, the bits that it takes from its partner.
    pub(crate) crossing: [[u8; 4]; 2],
    /// From each byte of a half to its [`POSITIONS`], and back.
    pub(crate) arrange: [Linear; 4],
    pub(crate) restore: [Linear; 4],
}

pub(crate) const TABLES: Tables = {
    let (substitute, unmapped) = ([[[0; 16]; 4]; 8], [[[0; 16]; 2]; 4]);
    let mut tables = Tables { substitute, crossing: [[0; 4]; 2], arrange: unmapped, restore: unmapped };
    let (mut occupied, mut bit) = ([[0_u8; 4]; 2], 0);
    while bit < 32 {
        let (byte, position, (sbox, output)) = (bit / 8, POSITIONS[bit], source(bit));
        assert!(position / 4 == POSITIONS[bit / 4 * 4] / 4, "a nibble is split");
        let mut entry = 0;
        while entry < 64 {
            let value = S[sbox][entry / 16 * 16 + column(sbox, entry % 16)];
            tables.substitute[sbox][entry / 16][entry % 16] |= (value >> output & 1) << position;
            entry += 1;
        }

        let (mut node, mut stage) = (ENTERS[sbox], 0);
        while stage < 2 {
            assert!(occupied[stage][node] >> position & 1 == 0, "two signals collide");
            occupied[stage][node] |= 1 << position;
            if (node ^ byte) >> stage & 1 == 1 {
                node ^= 1 << stage;
                tables.crossing[stage][node] |= 1 << position;
            }
            stage += 1;
        }

        connect(&mut tables.arrange[byte], bit as u8 % 8, position);
        connect(&mut tables.restore[byte], position, bit as u8 % 8);
        bit += 1;
    }
    tables
};

/// The standard's column, for a nibble whose bits are in their routed positions.
const fn column(sbox: usize, nibble: usize) -> usize {
    let (mut column, mut bit) = (0, 4 * sbox);
    while bit < 4 * sbox + 4 {
        column = column << 1 | nibble >> (POSITIONS[bit] % 4) & 1;
        bit += 1;
    }
    column
}

const fn connect(map: &mut Linear, from_bit: u8, to_bit: u8) {
    let mut nibble = 0;
    while nibble < 16 {
        map[from_bit as usize / 4][nibble as usize] |= (nibble >> (from_bit % 4) & 1) << to_bit;
        nibble += 1;
    }
}

/// A row's first four bytes are for the middle inputs. The other four turn a half that has those key bits into one
/// that has the outer inputs' instead.
pub(crate) static KEY_BITS: KeyBits = {
    let (mut bits, mut step) = ([[0; 8 * KEY_ROWS]; 64], 0);
    while step < 16 * 48 {
        let (round, edge) = (step / 48, step % 48);
        let (byte, mask) = (half_bit(edge) / 8, 1 << POSITIONS[half_bit(edge)]);
        let rows = &mut bits[key_bit(round, edge)];
        if matches!(edge % 6, 1..=4) {
            rows[8 * round + byte] ^= mask;
            rows[8 * (round + 2) + byte] ^= mask;
        }
        rows[8 * (round + 1) + 4 + byte] ^= mask;
        step += 1;
    }
    bits
};
