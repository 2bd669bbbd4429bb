//! MAC management messages: an 802.3 frame with an LLC header, a version and a type.

use crate::checksum::crc;
use crate::mac::{self, Kind};
use crate::{MacAddr, u16_at};

pub const SYNC: u8 = 1;
pub const RNG_REQ: u8 = 4;
pub const RNG_RSP: u8 = 5;
pub const REG_REQ: u8 = 6;
pub const REG_RSP: u8 = 7;
pub const BPKM_REQ: u8 = 12;
pub const BPKM_RSP: u8 = 13;
pub const REG_ACK: u8 = 14;
pub const DSA_REQ: u8 = 15;
pub const DSA_RSP: u8 = 16;
pub const DSA_ACK: u8 = 17;
pub const DSC_REQ: u8 = 18;
pub const DSC_RSP: u8 = 19;
pub const DSC_ACK: u8 = 20;
pub const DSD_REQ: u8 = 21;
pub const DSD_RSP: u8 = 22;
pub const DCC_REQ: u8 = 23;
pub const DCC_RSP: u8 = 24;
pub const DCC_ACK: u8 = 25;
pub const INIT_RNG_REQ: u8 = 30;
pub const MDD: u8 = 33;
pub const B_INIT_RNG_REQ: u8 = 34;
pub const DBC_REQ: u8 = 36;
pub const DBC_RSP: u8 = 37;
pub const DBC_ACK: u8 = 38;
pub const REG_REQ_MP: u8 = 44;
pub const REG_RSP_MP: u8 = 45;

const LENGTH: usize = 12;
const LLC: usize = 14;
const BODY: usize = 20;

/// A management message, without its MAC header and CRC.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Management<'a> {
    pub destination: MacAddr,
    pub source: MacAddr,
    pub message_type: u8,
    pub body: &'a [u8],
}

impl<'a> Management<'a> {
    /// Parses a message that starts at its destination address. Bytes past its length are padding.
    pub fn parse(message: &'a [u8]) -> Option<Self> {
        let message = message.get(..LLC + usize::from(u16_at(message, LENGTH)?))?;
        // DSAP and SSAP are not checked: ranging requests from 3.1 modems reuse them.
        let &[_, _, 3, _, message_type, _] = message.get(LLC..BODY)? else { return None };
        let (destination, source) = (MacAddr::at(message, 0)?, MacAddr::at(message, 6)?);
        Some(Self { destination, source, message_type, body: &message[BODY..] })
    }

    /// The length from the destination address to the end of the body.
    pub fn wire_len(&self) -> usize {
        BODY + self.body.len()
    }

    /// The message followed by its CRC.
    pub fn to_pdu(&self) -> Vec<u8> {
        let version = match self.message_type {
            REG_ACK..=DCC_ACK => 2,
            INIT_RNG_REQ => 3,
            MDD | B_INIT_RNG_REQ | DBC_REQ..=DBC_ACK | REG_REQ_MP | REG_RSP_MP => 4,
            _ => 1,
        };
        let length = ((self.wire_len() - LLC) as u16).to_be_bytes();
        let llc = [0, 0, 3, version, self.message_type, 0];
        let mut pdu = [&self.destination.0[..], &self.source.0, &length, &llc, self.body].concat();
        pdu.extend(crc(&pdu));
        pdu
    }

    /// The message as a whole, clear MAC frame.
    pub fn to_frame(&self) -> Vec<u8> {
        mac::frame(Kind::Management, None, &self.to_pdu())
    }
}

/// A copy of a parsed message with another body, and with the header that it had, whatever its version.
pub fn with_body(message: &[u8], body: &[u8]) -> Vec<u8> {
    let length = ((BODY - LLC + body.len()) as u16).to_be_bytes();
    [message.get(..LENGTH).unwrap_or_default(), &length, message.get(LLC..BODY).unwrap_or_default(), body]
        .concat()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn padding_is_ignored_and_short_messages_refused() {
        let literal = [2, 0, 0, 0, 0, 1, 0, 0, 0xca, 1, 4, 1, 0, 9, 0, 0, 3, 2, 14, 0, 0x22, 0x60, 0, 0xee];
        let message = Management::parse(&literal).unwrap();
        assert_eq!((message.message_type, message.body), (REG_ACK, &[0x22, 0x60, 0][..]));
        assert_eq!(message.to_pdu()[..23], literal[..23]);
        assert_eq!(Management::parse(&literal[..22]), None);
    }
}
