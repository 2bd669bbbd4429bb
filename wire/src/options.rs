//! The options of DHCP and DHCPv6 messages.

use std::iter;

use crate::u16_at;

pub(crate) const V4_COOKIE_AT: usize = 236;
pub(crate) const V4_COOKIE: [u8; 4] = [99, 130, 83, 99];
pub(crate) const V4_MESSAGE_TYPE: u16 = 53;
const V4_OVERLOAD: u16 = 52;
/// The `file` and `sname` fields, each with its bit in the overload option, in the order in which they are read.
const V4_SPARE_FIELDS: [(u8, std::ops::Range<usize>); 2] = [(1, 108..236), (2, 44..108)];
pub(crate) const CABLELABS: [u8; 4] = 4491_u32.to_be_bytes();

/// The options field of a DHCPv4 message.
pub(crate) fn v4_options(message: &[u8]) -> Option<&[u8]> {
    message.get(V4_COOKIE_AT..)?.strip_prefix(&V4_COOKIE)
}

/// The bytes of one DHCPv4 option. It may come in pieces, and in the spare fields (RFC 3396).
pub(crate) fn v4_value(message: &[u8], code: u16) -> impl Iterator<Item = u8> {
    let options = v4_options(message).unwrap_or_default();
    let overload = find(short_options(options), V4_OVERLOAD).and_then(<[u8]>::first).map_or(0, |&bits| bits);
    let spare = V4_SPARE_FIELDS
        .into_iter()
        .filter_map(move |(bit, field)| message.get(field).filter(|_| overload & bit != 0));
    let pieces =
        iter::once(options).chain(spare).flat_map(short_options).filter(move |option| option.0 == code);
    pieces.flat_map(|(_, piece)| piece).copied()
}

/// A DHCPv4 option of exactly `N` bytes.
pub(crate) fn v4_exact<const N: usize>(message: &[u8], code: u16) -> Option<[u8; N]> {
    let (mut bytes, mut value) = (v4_value(message, code), [0; N]);
    value.iter_mut().try_for_each(|byte| bytes.next().map(|next| *byte = next))?;
    bytes.next().is_none().then_some(value)
}

/// The value of a DHCPv6 vendor option, after CableLabs' enterprise number.
pub(crate) fn cablelabs(options: &[u8], code: u16) -> Option<&[u8]> {
    long_options(options).find_map(|option| option.1.strip_prefix(&CABLELABS).filter(|_| option.0 == code))
}

pub(crate) fn find<'a>(mut options: impl Iterator<Item = (u16, &'a [u8])>, code: u16) -> Option<&'a [u8]> {
    options.find(|option| option.0 == code).map(|option| option.1)
}

/// Options with a one-byte code and length, up to the end marker or the first that overruns.
pub(crate) fn short_options(mut bytes: &[u8]) -> impl Iterator<Item = (u16, &[u8])> {
    iter::from_fn(move || match *bytes.split_off_first()? {
        0 => Some((0, &[][..])),
        255 => None,
        code => {
            let len = *bytes.split_off_first()?;
            Some((code.into(), bytes.split_off(..len.into())?))
        }
    })
}

/// Options with a two-byte code and length.
pub(crate) fn long_options(mut bytes: &[u8]) -> impl Iterator<Item = (u16, &[u8])> {
    iter::from_fn(move || {
        let header = bytes.split_off(..4)?;
        Some((u16_at(header, 0)?, bytes.split_off(..u16_at(header, 2)?.into())?))
    })
}
