//! The header check sequence, the Ethernet CRC and the Internet checksum.

/// The length of an Ethernet CRC.
pub const CRC_LEN: usize = 4;

static X25: crc::Crc<u16> = crc::Crc::<u16>::new(&crc::CRC_16_IBM_SDLC);

/// Covers a header with a privacy element and a DSID.
const SHORT: usize = 15;
/// The HCS of each number of zeros, and what each byte adds to it at each distance from the end. These
/// lookups do not wait for each other, as those of a running CRC do.
static SHORT_HCS: ([u16; SHORT + 1], [[u16; 256]; SHORT]) = {
    let (mut zeros, mut added, mut entry) = ([X25.checksum(&[]); SHORT + 1], [[0; 256]; SHORT], 0);
    while entry < SHORT * 256 {
        let (distance, byte, mut header) = (entry / 256, entry % 256, [0; SHORT]);
        zeros[distance + 1] = X25.checksum(header.split_at(distance + 1).0);
        header[0] = byte as u8;
        added[distance][byte] = X25.checksum(header.split_at(distance + 1).0) ^ zeros[distance + 1];
        entry += 1;
    }
    (zeros, added)
};

/// The HCS of a MAC or segment header, in wire order.
#[inline]
pub fn hcs(header: &[u8]) -> [u8; 2] {
    let (zeros, added) = &SHORT_HCS;
    let Some(&start) = zeros.get(header.len()) else { return X25.checksum(header).to_le_bytes() };
    header
        .iter()
        .rev()
        .zip(added)
        .fold(start, |sum, (&byte, table)| sum ^ table[usize::from(byte)])
        .to_le_bytes()
}

/// The Ethernet CRC of `frame`, in wire order.
#[inline]
pub fn crc(frame: &[u8]) -> [u8; CRC_LEN] {
    crc32fast::hash(frame).to_le_bytes()
}

/// The bytes before the trailing CRC, if that CRC is right.
#[inline]
pub fn strip_crc(pdu: &[u8]) -> Option<&[u8]> {
    let (frame, sent) = pdu.split_last_chunk()?;
    (crc(frame) == *sent).then_some(frame)
}

/// The Internet checksum of `bytes`. It is zero over a header that includes a right checksum.
#[inline]
pub fn internet(bytes: &[u8]) -> u16 {
    let (words, odd) = bytes.as_chunks();
    let sum: u64 = words.iter().map(|&word| u64::from(u16::from_be_bytes(word))).sum();
    let mut sum = sum + odd.first().map_or(0, |&byte| u64::from(byte) << 8);
    for _ in 0..3 {
        sum = (sum & 0xffff) + (sum >> 16);
    }
    !(sum as u16)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_short_hcs_equals_the_running_one() {
        let bytes: Vec<u8> = (0..=255_u8).map(|byte| byte.wrapping_mul(167)).collect();
        for header in (1..2 * SHORT).flat_map(|len| bytes.windows(len)).chain([&[][..]]) {
            assert_eq!(hcs(header), X25.checksum(header).to_le_bytes());
        }
    }

    #[test]
    fn known_values() {
        assert_eq!(hcs(&[0xc2, 0, 0, 0x38]), [0xba, 0x43]);
        assert_eq!(crc(b"123456789"), 0xcbf4_3926_u32.to_le_bytes());
        // RFC 1071, section 3.
        assert_eq!(internet(&[0x00, 0x01, 0xf2, 0x03, 0xf4, 0xf5, 0xf6, 0xf7]), !0xddf2);
    }
}
