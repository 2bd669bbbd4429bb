//! Registration messages: REG-REQ, REG-RSP and their multipart forms.

use std::net::{Ipv4Addr, Ipv6Addr};
use std::time::Duration;

use crate::management::{REG_REQ, REG_REQ_MP, REG_RSP, REG_RSP_MP};
use crate::settings::{self, CAPABILITIES, exact, nested};
use crate::tlv::Tlv;
use crate::u16_at;

/// Response codes (MULPI C.4).
pub const OKAY: u8 = 0;
/// An authentication failure in DOCSIS 1.0, and "other" since.
pub const REJECT_OTHER: u8 = 1;
/// A class of service failure in DOCSIS 1.0, and an unrecognized setting since.
pub const REJECT_SETTING: u8 = 2;
/// The CMTS is short of something, and the request may succeed later.
pub const REJECT_TEMPORARY: u8 = 3;
/// Policy or capability forbids it until someone changes the configuration.
pub const REJECT_PERMANENT: u8 = 4;
pub const REJECT_MISSING_PARAMETER: u8 = 8;
/// A wrong MIC, HMAC digest, provisioned address or timestamp.
pub const REJECT_AUTHENTICATION: u8 = 11;
/// A TLV's length is wrong.
pub const REJECT_SYNTAX: u8 = 204;

/// How long a modem has between getting its file and registering. A CMTS may allow more (MULPI Annex B).
pub const CONFIGURATION_PROCESSING_TIME: Duration = Duration::from_secs(30);

const TIMESTAMP: u8 = 19;
const MODEM_IPV4: u8 = 20;
const MODEM_IPV6: u8 = 59;
const DOCSIS_VERSION: u8 = 2;
/// What every modem takes, with the CRC.
const USUAL_PDU: u16 = 1522;
const PACKET_LENGTH: u8 = 48;
const SECONDS_FROM_1900_TO_1970: u32 = 2_208_988_800;

impl settings::Error {
    /// The code for the registration response (MULPI C.4).
    pub fn response_code(&self) -> u8 {
        match self {
            Self::Overrun(_) | Self::Length { .. } => REJECT_SYNTAX,
            Self::Value { .. } | Self::Timer(_) => REJECT_SETTING,
            Self::TooManyAddresses => REJECT_PERMANENT,
        }
    }
}

/// One of the parts of a multipart message.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Part {
    pub count: u8,
    /// Counts from 1.
    pub number: u8,
}

/// A REG-REQ, or one part of a REG-REQ-MP.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Request<'a> {
    pub sid: u16,
    pub part: Option<Part>,
    pub tlvs: &'a [u8],
}

impl<'a> Request<'a> {
    pub fn parse(message_type: u8, body: &'a [u8]) -> Option<Self> {
        let sid = u16_at(body, 0)?;
        match (message_type, &body[2..]) {
            (REG_REQ, tlvs) => Some(Self { sid, part: None, tlvs }),
            (REG_REQ_MP, &[count, number, ref tlvs @ ..]) if (1..=count).contains(&number) => {
                Some(Self { sid, part: Some(Part { count, number }), tlvs })
            }
            _ => None,
        }
    }

    /// The management message type and body.
    pub fn emit(&self) -> (u8, Vec<u8>) {
        let sid = self.sid.to_be_bytes();
        match self.part {
            None => (REG_REQ, [&sid, self.tlvs].concat()),
            Some(Part { count, number }) => (REG_REQ_MP, [&sid, &[count, number], self.tlvs].concat()),
        }
    }
}

/// A REG-RSP, or a REG-RSP-MP in one part. It carries no TLVs.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Response {
    pub sid: u16,
    pub code: u8,
    pub multipart: bool,
}

impl Response {
    pub fn parse(message_type: u8, body: &[u8]) -> Option<Self> {
        let response =
            Self { sid: u16_at(body, 0)?, code: *body.get(2)?, multipart: message_type == REG_RSP_MP };
        matches!(message_type, REG_RSP | REG_RSP_MP).then_some(response)
    }

    /// The management message type and body.
    pub fn emit(&self) -> (u8, Vec<u8>) {
        let [high, low] = self.sid.to_be_bytes();
        match self.multipart {
            false => (REG_RSP, vec![high, low, self.code]),
            true => (REG_RSP_MP, vec![high, low, self.code, 1, 1]),
        }
    }
}

/// What a registration says of the modem itself, for the CMTS to check or respect.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Claims {
    /// TLV 19: when the file was sent, in seconds since 1900. It wraps in 2036.
    pub timestamp: Option<u32>,
    /// TLV 20: the address that the file was sent to.
    pub ipv4: Option<Ipv4Addr>,
    /// TLV 59: the same for IPv6.
    pub ipv6: Option<Ipv6Addr>,
    /// TLV 5.48: the longest PDU that the modem takes, with its CRC. It is 1,522 bytes for a modem that states
    /// its DOCSIS version (5.2) and no more than that, and `None` for one that states neither.
    pub max_frame: Option<u16>,
}

impl Claims {
    pub fn from_tlvs(tlvs: &[Tlv<'_>]) -> Result<Self, settings::Error> {
        let mut claims = Self::default();
        for tlv in tlvs {
            match tlv.kind {
                TIMESTAMP => claims.timestamp = Some(u32::from_be_bytes(exact(tlv, "4")?)),
                MODEM_IPV4 => claims.ipv4 = Some(exact::<4>(tlv, "4")?.into()),
                MODEM_IPV6 => claims.ipv6 = Some(exact::<16>(tlv, "16")?.into()),
                CAPABILITIES => {
                    let capabilities = nested(tlv)?;
                    if capabilities.iter().any(|sub| sub.kind == DOCSIS_VERSION) {
                        claims.max_frame.get_or_insert(USUAL_PDU);
                    }
                    for sub in capabilities.iter().filter(|sub| sub.kind == PACKET_LENGTH) {
                        let expected = "2 in its sub-TLV 48";
                        let wrong =
                            settings::Error::Length { kind: CAPABILITIES, len: sub.value.len(), expected };
                        let len = u16::from_be_bytes(sub.value.try_into().map_err(|_| wrong)?);
                        claims.max_frame = Some(len.max(USUAL_PDU));
                    }
                }
                _ => {}
            }
        }
        Ok(claims)
    }

    /// Seconds from the timestamp to the Unix time `now`, negative if it is ahead. Right across the wrap.
    pub fn age(&self, now: i64) -> Option<i32> {
        Some(timestamp(now).wrapping_sub(self.timestamp?).cast_signed())
    }
}

/// A Unix time as the value of TLV 19.
pub fn timestamp(unix: i64) -> u32 {
    (unix as u32).wrapping_add(SECONDS_FROM_1900_TO_1970)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn claims(bytes: &[u8]) -> Result<Claims, String> {
        Claims::from_tlvs(&crate::tlv::parse(bytes).unwrap()).map_err(|cause| cause.to_string())
    }

    #[test]
    fn claims_are_read_and_wrong_lengths_named() {
        let ipv6: Ipv6Addr = "2001:db8::7".parse().unwrap();
        let bytes =
            [&[19, 4, 0, 0, 1, 2, 20, 4, 10, 0, 0, 7, 5, 4, 48, 2, 7, 0xd0, 59, 16][..], &ipv6.octets()];
        let (ipv4, ipv6) = (Some([10, 0, 0, 7].into()), Some(ipv6));
        assert_eq!(
            claims(&bytes.concat()),
            Ok(Claims { timestamp: Some(258), ipv4, ipv6, max_frame: Some(2000) })
        );
        assert_eq!(claims(&[5, 4, 48, 2, 0, 0]).unwrap().max_frame, Some(1522));
        assert_eq!(claims(&[59, 4, 10, 0, 0, 7]).unwrap_err(), "TLV 59 has 4 bytes, but must have 16");
        assert_eq!(
            claims(&[5, 3, 48, 1, 9]).unwrap_err(),
            "TLV 5 has 1 bytes, but must have 2 in its sub-TLV 48"
        );
    }

    #[test]
    fn a_timestamps_age_is_right_across_2036() {
        let age = |timestamp, now| Claims { timestamp: Some(timestamp), ..Claims::default() }.age(now);
        // RFC 868 gives this for the start of 1980.
        assert_eq!(age(2_524_521_600, 315_532_800), Some(0));
        let wrap = 2_085_978_496;
        assert_eq!((age(u32::MAX - 4, wrap + 5), age(5, wrap - 5)), (Some(10), Some(-10)));
        assert_eq!(Claims::default().age(wrap), None);
    }

    #[test]
    fn multipart_request_in_both_directions() {
        let literal = [0x22, 0x60, 2, 1, 3, 1, 1];
        let request = Request { sid: 0x2260, part: Some(Part { count: 2, number: 1 }), tlvs: &[3, 1, 1] };
        assert_eq!(Request::parse(REG_REQ_MP, &literal), Some(request));
        assert_eq!(request.emit(), (REG_REQ_MP, literal.to_vec()));
        assert_eq!(Request::parse(REG_REQ_MP, &[0x22, 0x60, 2, 3]), None);
    }
}
