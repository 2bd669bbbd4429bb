//! Whole DHCPv4 messages (RFC 2131), for the simulated client and server. [`crate::dhcp`] only snoops.

use std::net::Ipv4Addr;

use crate::{MacAddr, array_at};

pub const SERVER_PORT: u16 = 67;
pub const CLIENT_PORT: u16 = 68;

/// The values of option 53.
pub const DISCOVER: u8 = 1;
pub const OFFER: u8 = 2;
pub const REQUEST: u8 = 3;
pub const ACK: u8 = 5;
pub const NAK: u8 = 6;

/// Option codes (RFC 2132).
pub mod option {
    pub const SUBNET_MASK: u8 = 1;
    pub const ROUTER: u8 = 3;
    pub const TIME_SERVER: u8 = 4;
    pub const REQUESTED_ADDRESS: u8 = 50;
    pub const LEASE_TIME: u8 = 51;
    pub const SERVER_ID: u8 = 54;
    pub const PARAMETERS: u8 = 55;
    pub const VENDOR_CLASS: u8 = 60;
}

const OVERLOAD: u8 = 52;
const MESSAGE_TYPE: u8 = 53;
const BOOT_FILE: u8 = 67;
const END: u8 = 255;
const SERVER_NAME_AT: usize = 44;
const FILE_AT: usize = 108;
const COOKIE_AT: usize = 236;
const COOKIE: [u8; 4] = [99, 130, 83, 99];
/// Relays may drop anything shorter (RFC 1542).
const MIN_LEN: usize = 300;

#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Message {
    /// Option 53.
    pub kind: u8,
    pub transaction: u32,
    pub client: MacAddr,
    /// `ciaddr`: the address of a client that has one.
    pub client_ip: Ipv4Addr,
    /// `yiaddr`: the address on offer.
    pub your_ip: Ipv4Addr,
    /// `siaddr`: the TFTP server.
    pub next_server: Ipv4Addr,
    /// From the fixed field, or else from option 67. At most 127 bytes are written.
    pub file: Vec<u8>,
    /// All but 52, 53 and 67. At most 255 bytes of each are written.
    pub options: Vec<(u8, Vec<u8>)>,
}

impl Message {
    pub fn new(kind: u8, transaction: u32, client: MacAddr) -> Self {
        let (none, file, options) = (Ipv4Addr::UNSPECIFIED, Vec::new(), Vec::new());
        Self { kind, transaction, client, client_ip: none, your_ip: none, next_server: none, file, options }
    }

    /// Parses a UDP payload.
    pub fn parse(bytes: &[u8]) -> Option<Self> {
        let mut options = read_options(bytes.get(COOKIE_AT..)?.strip_prefix(&COOKIE)?)?;
        let overload = take(&mut options, OVERLOAD).and_then(|value| value.first().copied()).unwrap_or(0);
        let mut file = &bytes[FILE_AT..COOKIE_AT];
        if overload & 1 != 0 {
            options.extend(read_options(std::mem::take(&mut file))?);
        }
        if overload & 2 != 0 {
            options.extend(read_options(&bytes[SERVER_NAME_AT..FILE_AT])?);
        }
        let (kind, named) = (*take(&mut options, MESSAGE_TYPE)?.first()?, take(&mut options, BOOT_FILE));
        let file = named.as_deref().filter(|_| file.first().is_none_or(|&byte| byte == 0)).unwrap_or(file);
        (bytes[..3] == [operation(kind), 1, 6]).then_some(Self {
            kind,
            transaction: u32::from_be_bytes(array_at(bytes, 4)?),
            client: MacAddr::at(bytes, 28)?,
            client_ip: array_at(bytes, 12)?.into(),
            your_ip: array_at(bytes, 16)?.into(),
            next_server: array_at(bytes, 20)?.into(),
            file: file.iter().copied().take_while(|&byte| byte != 0).collect(),
            options,
        })
    }

    /// The first four bytes of an option: a number, or the first of a list of addresses.
    pub fn word(&self, code: u8) -> Option<[u8; 4]> {
        array_at(&self.options.iter().find(|option| option.0 == code)?.1, 0)
    }

    pub fn emit(&self) -> Vec<u8> {
        let mut bytes = vec![operation(self.kind), 1, 6, 0];
        let addresses = [self.client_ip, self.your_ip, self.next_server].map(|address| address.octets());
        bytes.extend([&self.transaction.to_be_bytes(), &[0; 4], addresses.as_flattened(), &[0; 4]].concat());
        bytes.extend(self.client.0);
        bytes.resize(FILE_AT, 0);
        bytes.extend(self.file.iter().take(COOKIE_AT - FILE_AT - 1));
        bytes.resize(COOKIE_AT, 0);
        bytes.extend(COOKIE.into_iter().chain([MESSAGE_TYPE, 1, self.kind]));
        for (code, value) in &self.options {
            crate::tlv::put(&mut bytes, *code, &value[..value.len().min(255)]);
        }
        bytes.push(END);
        bytes.resize(bytes.len().max(MIN_LEN), 0);
        bytes
    }
}

/// BOOTREPLY or BOOTREQUEST.
fn operation(kind: u8) -> u8 {
    1 + u8::from(matches!(kind, OFFER | ACK | NAK))
}

/// Options have the padding and the end marker of a modem's file.
fn read_options(bytes: &[u8]) -> Option<Vec<(u8, Vec<u8>)>> {
    Some(crate::tlv::parse(bytes).ok()?.iter().map(|tlv| (tlv.kind, tlv.value.to_vec())).collect())
}

fn take(options: &mut Vec<(u8, Vec<u8>)>, code: u8) -> Option<Vec<u8>> {
    options.extract_if(.., |option| option.0 == code).last().map(|option| option.1)
}
