//! Cryptographic suites and the traffic keys that belong to them.

use std::fmt;

use serde::{Deserialize, Serialize};
use zeroize::ZeroizeOnDrop;

/// A packet cipher. BPI+ defines no data authentication, so the cipher is the whole suite.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Suite {
    Des56,
    Des40,
    Aes128,
    Aes256,
}

impl Suite {
    pub const ALL: [Self; 4] = [Self::Des56, Self::Des40, Self::Aes128, Self::Aes256];

    /// The suite with this Cryptographic-Suite value.
    pub fn from_wire(value: u16) -> Option<Self> {
        Self::ALL.into_iter().find(|suite| suite.to_wire() == value)
    }

    pub fn to_wire(self) -> u16 {
        match self {
            Self::Des56 => 0x0100,
            Self::Des40 => 0x0200,
            Self::Aes128 => 0x0300,
            Self::Aes256 => 0x0400,
        }
    }

    /// The name used in the configuration and in output.
    pub fn name(self) -> &'static str {
        match self {
            Self::Des56 => "des56",
            Self::Des40 => "des40",
            Self::Aes128 => "aes128",
            Self::Aes256 => "aes256",
        }
    }

    pub fn key_len(self) -> usize {
        match self {
            Self::Des56 | Self::Des40 => 8,
            Self::Aes128 => 16,
            Self::Aes256 => 32,
        }
    }

    /// The cipher's block size, which is also the size of its IV.
    pub fn block_len(self) -> usize {
        self.key_len().min(16)
    }
}

impl fmt::Display for Suite {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.pad(self.name())
    }
}

/// A TEK with its IV. It is wiped when dropped and never printed.
#[derive(Clone, ZeroizeOnDrop)]
pub struct TrafficKey {
    #[zeroize(skip)]
    suite: Suite,
    key: [u8; 32],
    iv: [u8; 16],
}

impl TrafficKey {
    /// Returns `None` if a length does not suit the cipher. A DES-40 key is masked to its 40 bits.
    pub fn new(suite: Suite, key: &[u8], iv: &[u8]) -> Option<Self> {
        (key.len() == suite.key_len() && iv.len() == suite.block_len()).then(|| {
            let mut parts = [key, iv].into_iter();
            Self::generate(suite, |part| part.copy_from_slice(parts.next().unwrap_or_default()))
        })
    }

    /// Makes a key, then an IV, from the bytes that `fill` supplies.
    pub fn generate(suite: Suite, mut fill: impl FnMut(&mut [u8])) -> Self {
        let mut made = Self { suite, key: [0; 32], iv: [0; 16] };
        fill(&mut made.key[..suite.key_len()]);
        fill(&mut made.iv[..suite.block_len()]);
        if suite == Suite::Des40 {
            made.key[..2].fill(0);
            made.key[2] &= 0x3f;
        }
        made
    }

    pub fn suite(&self) -> Suite {
        self.suite
    }

    pub fn key(&self) -> &[u8] {
        &self.key[..self.suite.key_len()]
    }

    pub fn iv(&self) -> &[u8] {
        &self.iv[..self.suite.block_len()]
    }
}

impl fmt::Debug for TrafficKey {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "TrafficKey({})", self.suite)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn des40_keys_are_masked_and_lengths_checked() {
        let key = TrafficKey::new(Suite::Des40, &[0xff; 8], &[1; 8]).unwrap();
        assert_eq!(key.key(), [0, 0, 0x3f, 0xff, 0xff, 0xff, 0xff, 0xff]);
        assert_eq!(format!("{key:?}"), "TrafficKey(des40)");
        assert!(TrafficKey::new(Suite::Aes128, &[0; 16], &[0; 8]).is_none());
    }
}
