//! What a TFTP read needs (RFC 1350), for the simulated client and server.

pub const PORT: u16 = 69;
/// A shorter block is the last.
pub const BLOCK_LEN: usize = 512;
/// An error code.
pub const FILE_NOT_FOUND: u16 = 1;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Packet<'a> {
    /// A file's name. It is read in octet mode, with no options.
    Read(&'a [u8]),
    /// Blocks count from 1.
    Data(u16, &'a [u8]),
    Ack(u16),
    /// A code and a text.
    Error(u16, &'a [u8]),
}

impl<'a> Packet<'a> {
    /// Parses a UDP payload.
    pub fn parse(bytes: &'a [u8]) -> Option<Self> {
        let text = |bytes: &'a [u8]| Some(&bytes[..bytes.iter().position(|&byte| byte == 0)?]);
        match *bytes {
            [0, 1, ref rest @ ..] => {
                let name = text(rest)?;
                text(&rest[name.len() + 1..])?.eq_ignore_ascii_case(b"octet").then_some(Self::Read(name))
            }
            [0, 3, high, low, ref data @ ..] if data.len() <= BLOCK_LEN => {
                Some(Self::Data(u16::from_be_bytes([high, low]), data))
            }
            [0, 4, high, low] => Some(Self::Ack(u16::from_be_bytes([high, low]))),
            [0, 5, high, low, ref rest @ ..] => {
                Some(Self::Error(u16::from_be_bytes([high, low]), text(rest)?))
            }
            _ => None,
        }
    }

    pub fn emit(&self) -> Vec<u8> {
        match *self {
            Self::Read(name) => [&[0, 1], name, b"\0octet\0"].concat(),
            Self::Data(block, data) => [&[0, 3], &block.to_be_bytes(), data].concat(),
            Self::Ack(block) => [[0, 4], block.to_be_bytes()].concat(),
            Self::Error(code, text) => [&[0, 5], &code.to_be_bytes(), text, &[0]].concat(),
        }
    }
}
