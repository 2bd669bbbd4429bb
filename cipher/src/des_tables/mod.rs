//! How each vector kernel represents DES, as constants that are derived from the standard's tables.

pub(crate) mod avx2;
pub(crate) mod avx512;
