//! The outer 802.1Q tag of an Ethernet frame.

use crate::u16_at;

pub const TAG_LEN: usize = 4;

const ADDRESSES: usize = 12;
const TAG_PROTOCOL: u16 = 0x8100;

/// The frame's VLAN, if it is tagged.
#[inline]
pub fn of(frame: &[u8]) -> Option<u16> {
    u16_at(frame, ADDRESSES + 2)
        .filter(|_| u16_at(frame, ADDRESSES) == Some(TAG_PROTOCOL))
        .map(|tag| tag & 0xfff)
}

/// Moves the addresses over any tag, and returns where the frame then starts.
#[inline]
pub fn pop(frame: &mut [u8]) -> usize {
    of(frame).map_or(0, |_| {
        frame.copy_within(..ADDRESSES, TAG_LEN);
        TAG_LEN
    })
}

/// Tags the frame that follows [`TAG_LEN`] spare bytes, unless it is too short to have addresses.
#[inline]
pub fn push(room_and_frame: &mut [u8], vlan: u16) -> Option<()> {
    let start: &mut [u8; ADDRESSES + TAG_LEN] = room_and_frame.first_chunk_mut()?;
    start.copy_within(TAG_LEN.., 0);
    start[ADDRESSES..].copy_from_slice(&(u32::from(TAG_PROTOCOL) << 16 | u32::from(vlan)).to_be_bytes());
    Some(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_tag_goes_after_the_addresses() {
        let mut frame = [0, 0, 0, 0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 0x08, 0x06];
        assert_eq!((of(&frame[4..]), push(&mut frame, 0x123)), (None, Some(())));
        assert_eq!(frame, [1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 0x81, 0, 0x01, 0x23, 0x08, 0x06]);
        frame[14] |= 0xe0;
        assert_eq!((of(&frame), pop(&mut frame)), (Some(0x123), 4));
        assert_eq!(frame[4..], [1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 0x08, 0x06]);
    }
}
