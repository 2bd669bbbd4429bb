//! Values in the common textual conventions.

use time::OffsetDateTime;

use crate::{Clock, Value};

pub fn integer(value: impl TryInto<i32>) -> Value {
    Value::Integer(value.try_into().unwrap_or(i32::MAX))
}

pub fn gauge(value: impl Into<u32>) -> Value {
    Value::Gauge32(value.into())
}

/// The low 32 bits of a count.
pub fn counter(count: u64) -> Value {
    Value::Counter32(count as u32)
}

pub fn octets(bytes: impl AsRef<[u8]>) -> Value {
    Value::OctetString(bytes.as_ref().to_vec().into())
}

/// Text, cut to at most `most` bytes.
pub fn text(text: &str, most: usize) -> Value {
    octets(&text[..text.floor_char_boundary(most)])
}

/// A TruthValue.
pub fn truth(value: bool) -> Value {
    Value::Integer(if value { 1 } else { 2 })
}

/// TimeTicks.
pub fn ticks(millis: u64) -> Value {
    Value::TimeTicks((millis / 10) as u32)
}

/// A moment on the monotonic clock as a DateAndTime, in UTC.
pub fn date(clock: Clock, millis: u64) -> Value {
    let unix = (clock.unix_millis + millis as i64 - clock.millis as i64).div_euclid(1000);
    let at = OffsetDateTime::from_unix_timestamp(unix).unwrap_or(OffsetDateTime::UNIX_EPOCH);
    let [high, low] = (at.year() as u16).to_be_bytes();
    octets([high, low, at.month().into(), at.day(), at.hour(), at.minute(), at.second(), 0, b'+', 0, 0])
}
