//! The part of BER that SNMP uses (RFC 3417, section 8): tags of one byte, definite lengths and primitive strings.
//!
//! Nothing is repaired: a number too large for its type, or a length past the end, gives `None`. Padded lengths
//! and numbers are read, and so are unsigned numbers with no leading zero, because managers send them.
#![cfg_attr(not(test), deny(clippy::indexing_slicing, clippy::unwrap_used, clippy::expect_used))]

use crate::{Oid, Value, VarBind};

const INTEGER: u8 = 0x02;
pub(crate) const OCTETS: u8 = 0x04;
const NULL: u8 = 0x05;
const OID: u8 = 0x06;
const CONSTRUCTED_OCTETS: u8 = 0x24;
pub(crate) const SEQUENCE: u8 = 0x30;
const IP_ADDRESS: u8 = 0x40;
const COUNTER32: u8 = 0x41;
const GAUGE32: u8 = 0x42;
const TIME_TICKS: u8 = 0x43;
const OPAQUE: u8 = 0x44;
const NSAP: u8 = 0x45;
const COUNTER64: u8 = 0x46;
const UINTEGER32: u8 = 0x47;
const NO_SUCH_OBJECT: u8 = 0x80;
const NO_SUCH_INSTANCE: u8 = 0x81;
const END_OF_MIB_VIEW: u8 = 0x82;

/// With all of these bits set, a tag goes on into further bytes.
const LONG_TAG: u8 = 0x1f;
/// Marks a length of several bytes, and each byte of an arc but its last.
const MORE: u8 = 0x80;
/// RFC 2578, section 3.5.
const MAX_ARCS: usize = 128;

/// The elements that are yet to be read.
pub(crate) struct Reader<'a>(pub(crate) &'a [u8]);

impl<'a> Reader<'a> {
    pub(crate) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// The next element's tag and contents.
    pub(crate) fn element(&mut self) -> Option<(u8, &'a [u8])> {
        let (&[tag, first], mut rest) = self.0.split_first_chunk()?;
        let len = match first.checked_sub(MORE) {
            None => first.into(),
            Some(count @ 1..=8) => unsigned(rest.split_off(..count.into())?)?,
            Some(_) => return None,
        };
        let contents = rest.split_off(..len)?;
        self.0 = rest;
        (tag & LONG_TAG != LONG_TAG).then_some((tag, contents))
    }

    pub(crate) fn sequence(&mut self) -> Option<Self> {
        self.tagged(SEQUENCE).map(Self)
    }

    pub(crate) fn integer(&mut self) -> Option<i32> {
        signed(self.tagged(INTEGER)?)
    }

    pub(crate) fn octets(&mut self) -> Option<&'a [u8]> {
        self.tagged(OCTETS)
    }

    pub(crate) fn bindings(&mut self) -> Option<Vec<VarBind>> {
        let (mut list, mut bindings) = (self.sequence()?, Vec::new());
        while !list.is_empty() {
            let mut pair = list.sequence()?;
            let binding = VarBind::new(oid(pair.tagged(OID)?)?, pair.value()?);
            bindings.push(pair.is_empty().then_some(binding)?);
        }
        Some(bindings)
    }

    fn tagged(&mut self, wanted: u8) -> Option<&'a [u8]> {
        self.element().filter(|&(tag, _)| tag == wanted).map(|(_, contents)| contents)
    }

    fn value(&mut self) -> Option<Value> {
        let (tag, contents) = self.element()?;
        let (bytes, empty) = (|| contents.to_vec().into(), |value| contents.is_empty().then_some(value));
        match tag {
            INTEGER => signed(contents).map(Value::Integer),
            OCTETS => Some(Value::OctetString(bytes())),
            NULL => empty(Value::Null),
            OID => oid(contents).map(Value::ObjectIdentifier),
            CONSTRUCTED_OCTETS => None,
            IP_ADDRESS => contents.try_into().ok().map(Value::IpAddress),
            COUNTER32 => unsigned(contents).map(Value::Counter32),
            GAUGE32 => unsigned(contents).map(Value::Gauge32),
            TIME_TICKS => unsigned(contents).map(Value::TimeTicks),
            OPAQUE => Some(Value::Opaque(bytes())),
            NSAP => Some(Value::Nsap(bytes())),
            COUNTER64 => unsigned(contents).map(Value::Counter64),
            UINTEGER32 => unsigned(contents).map(Value::UInteger32),
            NO_SUCH_OBJECT => empty(Value::NoSuchObject),
            NO_SUCH_INSTANCE => empty(Value::NoSuchInstance),
            END_OF_MIB_VIEW => empty(Value::EndOfMibView),
            _ => Some(Value::Unknown { tag, data: bytes() }),
        }
    }
}

fn signed(bytes: &[u8]) -> Option<i32> {
    let (&first, rest) = bytes.split_first().filter(|_| bytes.len() <= 8)?;
    rest.iter().fold(i64::from(first as i8), |number, &byte| number << 8 | i64::from(byte)).try_into().ok()
}

fn unsigned<T: TryFrom<u128>>(bytes: &[u8]) -> Option<T> {
    let number = bytes.iter().fold(0, |number, &byte| number << 8 | u128::from(byte));
    number.try_into().ok().filter(|_| (1..=9).contains(&bytes.len()))
}

/// The first number holds two arcs (X.690, section 8.19).
fn oid(bytes: &[u8]) -> Option<Oid> {
    bytes.last().filter(|&last| last & MORE == 0)?;
    let mut numbers = bytes.split_inclusive(|byte| byte & MORE == 0).map(|digits| {
        digits
            .iter()
            .try_fold(0_u64, |number, &digit| Some(number.checked_mul(128)? | u64::from(digit & !MORE)))
    });
    let first = numbers.next()??;
    let root = (first / 40).min(2);
    let (mut arcs, mut count) = ([0; MAX_ARCS], 0);
    for number in [Some(root), Some(first - 40 * root)].into_iter().chain(numbers) {
        *arcs.get_mut(count)? = number?.try_into().ok()?;
        count += 1;
    }
    arcs.get(..count).map(Oid::from_slice)
}

/// Writes from the end of a message to its start, so that a length is known by the time that it is written.
pub(crate) struct Writer {
    reversed: Vec<u8>,
}

impl Writer {
    /// One SEQUENCE, whose members `write` gives from last to first.
    pub(crate) fn message(write: impl FnOnce(&mut Self) -> Option<()>) -> Option<Vec<u8>> {
        let mut out = Self { reversed: Vec::with_capacity(1500) };
        out.nested(SEQUENCE, write)?;
        out.reversed.reverse();
        Some(out.reversed)
    }

    /// How far what was last written is from the end of the message.
    pub(crate) fn position(&self) -> usize {
        self.reversed.len()
    }

    pub(crate) fn nested(&mut self, tag: u8, write: impl FnOnce(&mut Self) -> Option<()>) -> Option<()> {
        let end = self.position();
        write(self)?;
        self.header(tag, self.position() - end);
        Some(())
    }

    /// Bytes that are already encoded.
    pub(crate) fn raw(&mut self, bytes: &[u8]) {
        self.reversed.extend(bytes.iter().rev());
    }

    pub(crate) fn integer(&mut self, number: i32) {
        self.number(INTEGER, number.into());
    }

    pub(crate) fn octets(&mut self, bytes: &[u8]) {
        self.primitive(OCTETS, bytes);
    }

    /// `None` if BER cannot carry it.
    pub(crate) fn oid(&mut self, arcs: &[u32]) -> Option<()> {
        self.nested(OID, |out| {
            for mut number in oid_numbers(is_oid(arcs).then_some(arcs)?).rev() {
                out.reversed.push(number as u8 & !MORE);
                while number >= 128 {
                    number >>= 7;
                    out.reversed.push(number as u8 | MORE);
                }
            }
            Some(())
        })
    }

    /// `None` if it is of a type that SNMPv2 does not have.
    pub(crate) fn value(&mut self, value: &Value) -> Option<()> {
        match Form::of(can_write(value).then_some(value)?) {
            Form::Unknown(_) => return None,
            Form::Number(tag, number) => self.number(tag, number),
            Form::Bytes(tag, bytes) => self.primitive(tag, bytes),
            Form::Oid(arcs) => self.oid(arcs)?,
        }
        Some(())
    }

    pub(crate) fn bindings(&mut self, bindings: &[VarBind]) -> Option<()> {
        self.nested(SEQUENCE, |out| {
            bindings.iter().rev().try_for_each(|binding| {
                out.nested(SEQUENCE, |out| {
                    out.value(&binding.value)?;
                    out.oid(binding.oid.arcs())
                })
            })
        })
    }

    fn number(&mut self, tag: u8, number: i128) {
        let len = number_len(number);
        self.reversed.extend(number.to_le_bytes().into_iter().take(len));
        self.header(tag, len);
    }

    fn primitive(&mut self, tag: u8, bytes: &[u8]) {
        self.raw(bytes);
        self.header(tag, bytes.len());
    }

    fn header(&mut self, tag: u8, len: usize) {
        match long_length_len(len) {
            0 => self.reversed.extend([len as u8, tag]),
            count => self
                .reversed
                .extend(len.to_le_bytes().into_iter().take(count).chain([MORE | count as u8, tag])),
        }
    }
}

fn is_oid(arcs: &[u32]) -> bool {
    matches!(arcs, [0 | 1, 0..40, ..] | [2, _, ..]) && arcs.len() <= MAX_ARCS
}

/// Whether [`Writer::value`] takes it.
pub(crate) fn can_write(value: &Value) -> bool {
    match Form::of(value) {
        Form::Number(UINTEGER32, _) | Form::Bytes(NSAP, _) | Form::Unknown(_) => false,
        Form::Oid(arcs) => is_oid(arcs),
        Form::Number(..) | Form::Bytes(..) => true,
    }
}

/// The size of an element whose contents have `len` bytes.
pub(crate) fn framed(len: usize) -> usize {
    2 + long_length_len(len) + len
}

pub(crate) fn integer_size(number: i32) -> usize {
    framed(number_len(number.into()))
}

/// How many bytes a binding takes in a message.
pub(crate) fn size(binding: &VarBind) -> usize {
    let oid_len = |arcs| oid_numbers(arcs).map(|number| (number | 1).ilog2() as usize / 7 + 1).sum();
    let value_len = match Form::of(&binding.value) {
        Form::Number(_, number) => number_len(number),
        Form::Bytes(_, bytes) | Form::Unknown(bytes) => bytes.len(),
        Form::Oid(arcs) => oid_len(arcs),
    };
    framed(framed(oid_len(binding.oid.arcs())) + framed(value_len))
}

/// A value by the way that it is encoded.
enum Form<'a> {
    Number(u8, i128),
    Bytes(u8, &'a [u8]),
    Oid(&'a [u32]),
    Unknown(&'a [u8]),
}

impl<'a> Form<'a> {
    fn of(value: &'a Value) -> Self {
        match *value {
            Value::Integer(number) => Self::Number(INTEGER, number.into()),
            Value::OctetString(ref bytes) => Self::Bytes(OCTETS, bytes),
            Value::Null => Self::Bytes(NULL, &[]),
            Value::ObjectIdentifier(ref oid) => Self::Oid(oid.arcs()),
            Value::IpAddress(ref bytes) => Self::Bytes(IP_ADDRESS, bytes),
            Value::Counter32(number) => Self::Number(COUNTER32, number.into()),
            Value::Gauge32(number) => Self::Number(GAUGE32, number.into()),
            Value::UInteger32(number) => Self::Number(UINTEGER32, number.into()),
            Value::TimeTicks(number) => Self::Number(TIME_TICKS, number.into()),
            Value::Opaque(ref bytes) => Self::Bytes(OPAQUE, bytes),
            Value::Nsap(ref bytes) => Self::Bytes(NSAP, bytes),
            Value::Counter64(number) => Self::Number(COUNTER64, number.into()),
            Value::NoSuchObject => Self::Bytes(NO_SUCH_OBJECT, &[]),
            Value::NoSuchInstance => Self::Bytes(NO_SUCH_INSTANCE, &[]),
            Value::EndOfMibView => Self::Bytes(END_OF_MIB_VIEW, &[]),
            Value::Unknown { ref data, .. } => Self::Unknown(data),
            #[cfg(feature = "async-snmp")]
            _ => Self::Unknown(&[]),
        }
    }
}

fn oid_numbers(arcs: &[u32]) -> impl DoubleEndedIterator<Item = u64> {
    let (first, rest) = arcs.split_first_chunk().unwrap_or((&[0, 0], &[]));
    let [root, second] = first.map(u64::from);
    [40 * root + second].into_iter().chain(rest.iter().map(|&arc| arc.into()))
}

/// The fewest bytes that hold it with its sign.
fn number_len(number: i128) -> usize {
    (i128::BITS - number.max(!number).leading_zeros()) as usize / 8 + 1
}

/// The bytes that a length takes after its first.
fn long_length_len(len: usize) -> usize {
    if len < MORE.into() { 0 } else { len.ilog2() as usize / 8 + 1 }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::values::octets;

    fn identifier(arcs: &[u32]) -> Value {
        Value::ObjectIdentifier(Oid::from_slice(arcs))
    }

    fn examples() -> Vec<(Value, Vec<u8>)> {
        let long = |header: &[u8], len| (octets(vec![7; len]), [header, &vec![7; len]].concat());
        vec![
            (Value::Integer(0), vec![2, 1, 0]),
            (Value::Integer(127), vec![2, 1, 0x7f]),
            (Value::Integer(128), vec![2, 2, 0, 0x80]),
            (Value::Integer(-128), vec![2, 1, 0x80]),
            (Value::Integer(-129), vec![2, 2, 0xff, 0x7f]),
            (Value::Integer(i32::MIN), vec![2, 4, 0x80, 0, 0, 0]),
            (Value::Null, vec![5, 0]),
            (identifier(&[0, 0]), vec![6, 1, 0]),
            (identifier(&[2, 999, 3]), vec![6, 3, 0x88, 0x37, 3]),
            (identifier(&[1, 3, 128, u32::MAX]), vec![6, 8, 0x2b, 0x81, 0, 0x8f, 0xff, 0xff, 0xff, 0x7f]),
            (identifier(&[2, u32::MAX]), vec![6, 5, 0x90, 0x80, 0x80, 0x80, 0x4f]),
            (identifier(&[1; 128]), [&[6, 127, 41][..], &[1; 126]].concat()),
            (Value::IpAddress([192, 0, 2, 1]), vec![0x40, 4, 192, 0, 2, 1]),
            (Value::Counter32(u32::MAX), vec![0x41, 5, 0, 0xff, 0xff, 0xff, 0xff]),
            (Value::Gauge32(256), vec![0x42, 2, 1, 0]),
            (Value::TimeTicks(0), vec![0x43, 1, 0]),
            (Value::Opaque(vec![1, 2].into()), vec![0x44, 2, 1, 2]),
            (Value::Counter64(u64::MAX), [&[0x46, 9, 0][..], &[0xff; 8]].concat()),
            (Value::NoSuchObject, vec![0x80, 0]),
            (Value::NoSuchInstance, vec![0x81, 0]),
            (Value::EndOfMibView, vec![0x82, 0]),
            long(&[4, 0x7f], 127),
            long(&[4, 0x81, 0x80], 128),
            long(&[4, 0x82, 1, 0], 256),
        ]
    }

    /// What `write` puts in a message.
    fn written(write: impl FnOnce(&mut Writer) -> Option<()>) -> Option<Vec<u8>> {
        Some(Reader(&Writer::message(write)?).tagged(SEQUENCE).unwrap().to_vec())
    }

    #[test]
    fn values_have_their_literal_bytes_and_their_stated_size() {
        for (value, bytes) in examples() {
            assert_eq!(Reader(&bytes).value().as_ref(), Some(&value));
            assert_eq!(written(|out| out.value(&value)).as_ref(), Some(&bytes));
            assert!((0..bytes.len()).all(|cut| Reader(&bytes[..cut]).value().is_none()), "{value:?}");

            let bindings = [VarBind::new(Oid::new([1, 3, 16_384]), value)];
            let list = written(|out| out.bindings(&bindings)).unwrap();
            assert_eq!(Reader(&list).sequence().unwrap().0.len(), size(&bindings[0]));
            assert_eq!(Reader(&list).bindings().unwrap(), bindings);
        }
    }

    #[test]
    fn what_managers_pad_is_read() {
        assert_eq!(Reader(&[2, 0x82, 0, 2, 0, 5]).value(), Some(Value::Integer(5)));
        assert_eq!(Reader(&[0x42, 1, 0xff]).value(), Some(Value::Gauge32(255)));
    }

    #[test]
    fn malformed_values_are_refused() {
        let cases: [(&str, &[u8]); 19] = [
            ("a long tag", &[0x1f, 1, 0]),
            ("an indefinite length", &[4, 0x80, 0, 0]),
            ("nine bytes of length", &[4, 0x89, 0, 0, 0, 0, 0, 0, 0, 0, 0]),
            ("the largest length", &[4, 0x88, 0xff, 0xff, 0xff, 0xff, 0xff, 0xff, 0xff, 0xff]),
            ("a constructed string", &[0x24, 2, 4, 0]),
            ("an empty integer", &[2, 0]),
            ("an integer of 2^31", &[2, 5, 0, 0x80, 0, 0, 0]),
            ("nine bytes of integer", &[2, 9, 0, 0, 0, 0, 0, 0, 0, 0, 1]),
            ("a gauge of 2^32", &[0x42, 5, 1, 0, 0, 0, 0]),
            ("an empty counter", &[0x46, 0]),
            ("a counter of 2^64", &[0x46, 9, 1, 0, 0, 0, 0, 0, 0, 0, 0]),
            ("a null with contents", &[5, 1, 0]),
            ("an exception with contents", &[0x82, 1, 0]),
            ("a short address", &[0x40, 3, 1, 2, 3]),
            ("an empty OID", &[6, 0]),
            ("an unfinished arc", &[6, 2, 0x2b, 0x81]),
            ("an arc of 2^32", &[6, 6, 0x2b, 0x90, 0x80, 0x80, 0x80, 0]),
            ("an arc of 2^70", &[&[6, 12, 0x2b, 0x81][..], &[0x80; 9], &[0]].concat()),
            ("129 arcs", &[&[6, 0x81, 128][..], &[1; 128]].concat()),
        ];
        cases.into_iter().for_each(|(what, bytes)| assert_eq!(Reader(bytes).value(), None, "{what}"));
        assert_eq!(Reader(&[0x30, 9, 0x30, 7, 6, 1, 0x2b, 5, 0, 5, 0]).bindings(), None, "two values");
    }

    #[test]
    fn what_snmp_cannot_carry_is_not_written() {
        let oids = [&[][..], &[1], &[3, 1], &[1, 40], &[1; 129]].map(identifier);
        let obsolete = [0x45, 0x47, 0x48].map(|tag| Reader(&[tag, 1, 1]).value().unwrap());
        for value in oids.iter().chain(&obsolete) {
            assert_eq!(written(|out| out.value(value)), None, "{value:?}");
        }
    }

    #[cfg(feature = "async-snmp")]
    mod against_async_snmp {
        use async_snmp::ber::{Decoder, EncodeBuf};
        use async_snmp::compatibility::DecodeConfig;
        use async_snmp::varbind::{decode_varbind_list, encode_varbind_list};
        use proptest::prelude::*;

        use super::*;

        proptest! {
            #![proptest_config(sheath_testkit::seeded(50_000))]

            #[test]
            fn damaged_bindings_are_read_and_written_alike(
                (value, _) in prop::sample::select(examples()),
                damage in prop::collection::vec((0..24_usize, prop_oneof![any::<u8>(), 0..10_u8, 0x40..0x49_u8, 0x80..0x8a_u8]), 0..3),
            ) {
                let mut bytes = written(|out| out.bindings(&[VarBind::new(Oid::new([1, 3, 200]), value)])).unwrap();
                let len = bytes.len();
                damage.into_iter().for_each(|(at, byte)| bytes[at % len] = byte);

                let theirs = decode_varbind_list(&mut Decoder::from_slice(&bytes).with_decode_config(DecodeConfig::STRICT)).ok();
                prop_assert_eq!(&Reader(&bytes).bindings(), &theirs);
                let (bindings, mut out) = (theirs.unwrap_or_default(), EncodeBuf::new());
                let encoded = encode_varbind_list(&mut out, &bindings).ok().map(|()| out.finish_vec());
                prop_assert_eq!(written(|out| out.bindings(&bindings)), encoded);
                prop_assert!(bindings.iter().all(|binding| size(binding) == binding.encoded_size()));
            }
        }
    }
}
