//! Stand-ins for the three types of `async-snmp`. Whatever compiles with these must compile with those.

use std::num::ParseIntError;

use smallvec::SmallVec;

/// An object identifier. One as long as a column of a table by MAC address needs no allocation.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Oid(SmallVec<[u32; 22]>);

impl Oid {
    pub fn new(arcs: impl IntoIterator<Item = u32>) -> Self {
        Self(arcs.into_iter().collect())
    }

    pub fn from_slice(arcs: &[u32]) -> Self {
        Self(SmallVec::from_slice(arcs))
    }

    /// Numbers between dots. A dot may come first.
    pub fn parse(text: &str) -> Result<Self, ParseIntError> {
        match text.strip_prefix('.').unwrap_or(text) {
            "" => Ok(Self::new([])),
            arcs => arcs.split('.').map(str::parse).collect::<Result<_, _>>().map(Self),
        }
    }

    pub fn arcs(&self) -> &[u32] {
        &self.0
    }
}

impl From<Vec<u32>> for Oid {
    fn from(arcs: Vec<u32>) -> Self {
        Self(arcs.into())
    }
}

/// A value or an exception (RFC 3416, section 3). `UInteger32`, `Nsap` and `Unknown` are received, but never sent.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Value {
    Integer(i32),
    OctetString(Box<[u8]>),
    Null,
    ObjectIdentifier(Oid),
    IpAddress([u8; 4]),
    Counter32(u32),
    Gauge32(u32),
    UInteger32(u32),
    TimeTicks(u32),
    Opaque(Box<[u8]>),
    Nsap(Box<[u8]>),
    Counter64(u64),
    NoSuchObject,
    NoSuchInstance,
    EndOfMibView,
    Unknown { tag: u8, data: Box<[u8]> },
}

/// An instance's name with its value.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct VarBind {
    pub oid: Oid,
    pub value: Value,
}

impl VarBind {
    pub fn new(oid: Oid, value: Value) -> Self {
        Self { oid, value }
    }
}
