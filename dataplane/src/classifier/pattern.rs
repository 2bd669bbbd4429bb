//! Packets as short keys, and rules as a value and a mask over such a key.
//!
//! A key is the two ports, the protocol, the TOS, a flag byte, a spare byte, and then both addresses.

use std::hint::select_unpredictable;
use std::net::IpAddr;

use sheath_wire::packet::{Ip, TCP, UDP};

use super::Rule;

/// The length of each family's key.
pub(super) const V4: usize = ADDRESSES + 8;
pub(super) const V6: usize = ADDRESSES + 32;

const PROTOCOL: usize = 4;
const TOS: usize = 5;
const FLAGS: usize = 6;
const ADDRESSES: usize = 8;
/// Above the six TCP flags: whether the packet has ports, and whether it has the flags.
const HAS_PORTS: u8 = 0x40;
const HAS_FLAGS: u8 = 0x80;
const TCP_FLAGS_AT: usize = 13;

/// The key of a packet with these addresses.
#[inline(always)]
pub(super) fn key<const N: usize>(ip: &Ip<'_>, addresses: &[u8]) -> [u8; N] {
    // TCP and UDP come in no order that a branch predictor could learn.
    let (is_first, is_tcp) = (ip.fragment_offset == 0, ip.protocol == TCP);
    let ports = ip
        .payload
        .first_chunk()
        .map_or(0, |&ports| u64::from(u32::from_le_bytes(ports)) | u64::from(HAS_PORTS) << 48);
    let flags = ip.payload.get(TCP_FLAGS_AT).map_or(0, |&flags| flags & 0x3f | HAS_FLAGS);
    let flags = select_unpredictable(is_first & is_tcp, flags, 0);
    let head = select_unpredictable(is_first & (is_tcp | (ip.protocol == UDP)), ports, 0)
        | u64::from(u32::from_le_bytes([ip.protocol, ip.tos, flags, 0])) << 32;
    let mut key = [0; N];
    key[..ADDRESSES].copy_from_slice(&head.to_le_bytes());
    key[ADDRESSES..].copy_from_slice(addresses);
    key
}

/// Matches the keys that equal `value` under `mask`. The value has no bits outside the mask.
#[derive(Clone, Copy, Debug)]
pub(super) struct Pattern<const N: usize> {
    pub(super) value: [u8; N],
    pub(super) mask: [u8; N],
}

impl<const N: usize> Pattern<N> {
    /// The rule in one family, unless it is tied to the other.
    pub(super) fn of(rule: &Rule) -> Option<Self> {
        let mut pattern = Self { value: [0; N], mask: [0; N] };
        let address_len = (N - ADDRESSES) / 2;
        for (at, test) in [(ADDRESSES, rule.source), (ADDRESSES + address_len, rule.destination)] {
            match test.map(|test| (test.address(), test.mask())) {
                None => {}
                Some((IpAddr::V4(value), IpAddr::V4(mask))) if N == V4 => {
                    pattern.set(at, value.octets(), mask.octets())
                }
                Some((IpAddr::V6(value), IpAddr::V6(mask))) if N == V6 => {
                    pattern.set(at, value.octets(), mask.octets())
                }
                Some(_) => return None,
            }
        }
        rule.protocol.inspect(|&protocol| pattern.set(PROTOCOL, [protocol], [0xff]));
        pattern.set(TOS, [rule.tos.value], [rule.tos.mask]);
        // The MIB consults the TCP/UDP row only for these protocols.
        if matches!(rule.protocol, None | Some(TCP | UDP)) {
            for (at, port) in [(0, rule.source_port), (2, rule.destination_port)] {
                if let Some(port) = port {
                    pattern.set(at, port.to_be_bytes(), [0xff; 2]);
                    pattern.set(FLAGS, [HAS_PORTS], [HAS_PORTS]);
                }
            }
            if rule.tcp_flags.mask & 0x3f != 0 {
                let present = HAS_PORTS | HAS_FLAGS;
                pattern.set(FLAGS, [rule.tcp_flags.value | present], [rule.tcp_flags.mask | present]);
                // Implied by the flags, and stated so that `covers` sees it.
                rule.protocol.is_none().then(|| pattern.set(PROTOCOL, [TCP], [0xff]));
            }
        }
        Some(pattern)
    }

    #[inline(always)]
    pub(super) fn matches(&self, key: &[u8; N]) -> bool {
        let words = |bytes: &[u8; N], word: usize| u64::from_le_bytes(bytes.as_chunks().0[word]);
        (0..N / 8)
            .fold(0, |wrong, at| wrong | (words(key, at) & words(&self.mask, at)) ^ words(&self.value, at))
            == 0
    }

    pub(super) fn covers(&self, other: &Self) -> bool {
        self.mask.iter().zip(other.mask).all(|(ours, theirs)| ours & !theirs == 0)
            && self.matches(&other.value)
    }

    fn set<const LEN: usize>(&mut self, at: usize, value: [u8; LEN], mask: [u8; LEN]) {
        for byte in 0..LEN {
            self.value[at + byte] |= value[byte] & mask[byte];
            self.mask[at + byte] |= mask[byte];
        }
    }
}
