//! Registration messages: REG-REQ, REG-RSP and their multipart forms.

use crate::management::{REG_REQ, REG_REQ_MP, REG_RSP, REG_RSP_MP};
use crate::u16_at;

/// Response codes.
pub const OKAY: u8 = 0;
/// An authentication failure in DOCSIS 1.0, and "other" since.
pub const REJECT_OTHER: u8 = 1;
/// A class of service failure in DOCSIS 1.0, and an unrecognized setting since.
pub const REJECT_SETTING: u8 = 2;
pub const REJECT_AUTHENTICATION: u8 = 11;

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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn multipart_request_in_both_directions() {
        let literal = [0x22, 0x60, 2, 1, 3, 1, 1];
        let request = Request { sid: 0x2260, part: Some(Part { count: 2, number: 1 }), tlvs: &[3, 1, 1] };
        assert_eq!(Request::parse(REG_REQ_MP, &literal), Some(request));
        assert_eq!(request.emit(), (REG_REQ_MP, literal.to_vec()));
        assert_eq!(Request::parse(REG_REQ_MP, &[0x22, 0x60, 2, 3]), None);
    }
}
