//! BPKM attributes: a type, a two-byte length and a value.

use super::Error;

pub(super) const SERIAL_NUMBER: u8 = 1;
pub(super) const MANUFACTURER_ID: u8 = 2;
pub(super) const MAC_ADDRESS: u8 = 3;
pub(super) const RSA_PUBLIC_KEY: u8 = 4;
pub(super) const CM_IDENTIFICATION: u8 = 5;
pub(super) const DISPLAY_STRING: u8 = 6;
pub(super) const AUTH_KEY: u8 = 7;
pub(super) const TEK: u8 = 8;
pub(super) const KEY_LIFETIME: u8 = 9;
pub(super) const KEY_SEQUENCE: u8 = 10;
pub(super) const HMAC_DIGEST: u8 = 11;
pub(super) const SAID: u8 = 12;
pub(super) const TEK_PARAMETERS: u8 = 13;
pub(super) const SA_FLAG: u8 = 14;
pub(super) const CBC_IV: u8 = 15;
pub(super) const ERROR_CODE: u8 = 16;
pub(super) const CA_CERTIFICATE: u8 = 17;
pub(super) const CM_CERTIFICATE: u8 = 18;
pub(super) const SECURITY_CAPABILITIES: u8 = 19;
pub(super) const SUITE: u8 = 20;
pub(super) const SUITE_LIST: u8 = 21;
pub(super) const BPI_VERSION: u8 = 22;
pub(super) const SA_DESCRIPTOR: u8 = 23;
pub(super) const SA_TYPE: u8 = 24;
pub(super) const SA_QUERY: u8 = 25;
pub(super) const SA_QUERY_TYPE: u8 = 26;
pub(super) const IP_ADDRESS: u8 = 27;

pub(super) const HEADER_LEN: usize = 3;

/// The attributes of a message or of a compound attribute.
pub(super) struct Attributes<'a>(Vec<(u8, &'a [u8])>);

impl<'a> Attributes<'a> {
    pub(super) fn parse(mut bytes: &'a [u8]) -> Result<Self, Error> {
        let mut list = Vec::new();
        while let Some(&kind) = bytes.first() {
            let len = crate::u16_at(bytes, 1).ok_or(Error::BadAttribute(kind))?;
            let (value, rest) =
                bytes[HEADER_LEN..].split_at_checked(len.into()).ok_or(Error::BadAttribute(kind))?;
            list.push((kind, value));
            bytes = rest;
        }
        Ok(Self(list))
    }

    pub(super) fn all(&self, kind: u8) -> impl Iterator<Item = &'a [u8]> {
        self.0.iter().filter(move |attribute| attribute.0 == kind).map(|attribute| attribute.1)
    }

    pub(super) fn optional(&self, kind: u8) -> Option<&'a [u8]> {
        self.all(kind).next()
    }

    pub(super) fn bytes(&self, kind: u8) -> Result<&'a [u8], Error> {
        self.optional(kind).ok_or(Error::MissingAttribute(kind))
    }

    pub(super) fn array<const N: usize>(&self, kind: u8) -> Result<[u8; N], Error> {
        self.bytes(kind)?.try_into().map_err(|_| Error::BadAttribute(kind))
    }

    pub(super) fn byte(&self, kind: u8) -> Result<u8, Error> {
        self.array(kind).map(u8::from_be_bytes)
    }

    pub(super) fn compound(&self, kind: u8) -> Result<Self, Error> {
        Self::parse(self.bytes(kind)?)
    }

    pub(super) fn last_kind(&self) -> Option<u8> {
        self.0.last().map(|attribute| attribute.0)
    }
}

/// Appends attributes to a message.
#[derive(Default)]
pub(super) struct Writer(pub(super) Vec<u8>);

impl Writer {
    pub(super) fn put(&mut self, kind: u8, value: &[u8]) {
        self.0.push(kind);
        self.0.extend((value.len() as u16).to_be_bytes());
        self.0.extend(value);
    }

    pub(super) fn compound(&mut self, kind: u8, write: impl FnOnce(&mut Self)) {
        let mut inner = Self::default();
        write(&mut inner);
        self.put(kind, &inner.0);
    }
}
