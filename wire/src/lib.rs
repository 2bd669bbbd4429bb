//! The formats that Sheath reads and writes. No I/O, and no input can make a parser here panic.
#![forbid(unsafe_code)]
#![cfg_attr(not(test), deny(clippy::unwrap_used, clippy::panic))]

pub mod arp;
pub mod bootp;
pub mod bpkm;
pub mod checksum;
pub mod dhcp;
mod encoding;
mod ids;
pub mod l2tp;
pub mod l2tp_control;
pub mod label;
pub mod lease;
pub mod mac;
pub mod management;
pub mod mib;
pub mod mic;
mod options;
pub mod packet;
pub mod psp;
pub mod ranging;
pub mod registration;
pub mod reservation;
pub mod settings;
pub mod signed;
mod suite;
pub mod takeover;
pub mod tftp;
pub mod tlv;
pub mod tunnel;
pub mod uepi;
pub mod vlan;

pub use ids::{GroupId, IdError, KeySeq, MacAddr, Said, Sid};
pub use suite::{Suite, TrafficKey};

/// The longest Ethernet frame that is carried, not counting its CRC.
pub const MAX_FRAME: usize = 2000;

/// The `N` bytes at `offset`, if there are that many.
#[inline(always)]
fn array_at<const N: usize>(bytes: &[u8], offset: usize) -> Option<[u8; N]> {
    bytes.get(offset..)?.first_chunk().copied()
}

#[inline(always)]
fn u16_at(bytes: &[u8], offset: usize) -> Option<u16> {
    array_at(bytes, offset).map(u16::from_be_bytes)
}
