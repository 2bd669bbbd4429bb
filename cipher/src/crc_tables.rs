//! The constants of the CRC kernels, derived from the generator.

/// Bit 31 is x^0, as on the wire. The generator's x^32 is left out.
const GENERATOR: u32 = 0xedb8_8320;
/// The whole generator, and x^95 divided by it, for Barrett's reduction.
pub(super) const DIVISOR: i64 = (GENERATOR as i64) << 1 | 1;
pub(super) const RECIPROCAL: i64 = {
    let (mut quotient, mut bit) = (0, 0);
    while bit < 64 {
        quotient |= ((power(31 + bit) & 1) as i64) << bit;
        bit += 1;
    }
    quotient
};

#[repr(align(64))]
pub(super) struct Factors(pub(super) [u64; 8]);

/// By the bytes from a vector's start to the frame's end: what moves each quadword to its place in the remainder.
pub(super) static FINISH: [Factors; 65] = {
    let (mut all, mut entry) = ([const { Factors([0; 8]) }; 65], 0);
    while entry < 65 * 8 {
        let (len, word) = (entry / 8, entry % 8);
        all[len].0[word] = power(8 * len as i32 - 64 * word as i32 - 33) as u64;
        entry += 1;
    }
    all
};

/// x to the `exponent`, modulo the generator.
pub(super) const fn power(mut exponent: i32) -> u32 {
    let mut value: u32 = 1 << 31;
    while exponent != 0 {
        value = match exponent > 0 {
            true => value >> 1 ^ ((value & 1) * GENERATOR),
            false => (value ^ ((value >> 31) * GENERATOR)) << 1 | value >> 31,
        };
        exponent -= exponent.signum();
    }
    value
}
