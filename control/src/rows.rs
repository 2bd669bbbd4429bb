//! What the operator provisions, as rows of cells in the MIBs' own terms.
//!
//! The file, SNMP and the control socket all become edits to these rows, so one validation and one store serve all.

use std::collections::BTreeMap;
use std::fmt;

use serde::{Deserialize, Serialize};
use sheath_snmp::Cell;
use sheath_wire::MacAddr;
use sheath_wire::reservation::Reservation;

/// A kind of row. The serialized names and the indices are part of the store's format.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(crate) enum Kind {
    /// By sub-identifier in the system group.
    System,
    /// By sub-identifier among DOCS-SUBMGT-MIB's scalars.
    SubscriberDefault,
    /// By ifIndex, and column of the base table.
    DomainDefault,
    /// By group and index.
    Filter,
    TcpUdpFilter,
    /// By index.
    Ca,
    /// By MAC address.
    ModemCertificate,
    HotList,
    /// By ifIndex and index.
    MulticastMap,
    /// By ifIndex, IPv4 address and prefix length.
    BpiMulticastMap,
    /// By ifIndex, SAID and MAC address.
    MulticastMember,
    /// By its number in [`Setting`].
    Setting,
    /// By ifIndex, and its number in [`DomainSetting`].
    DomainSetting,
    /// By ID.
    EaeExclusion,
    /// By the length of the group's name, the name, and the rule's ID.
    SourceGroup,
}

/// The numbers are part of the store's format.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Setting {
    AuthenticationTraps = 1,
    Suites = 2,
    /// Whether TLV 43.7 counts.
    UsesReservations = 3,
    RevocationMethod = 4,
    CrlUrl = 5,
    CrlRefresh = 6,
    OcspUrl = 7,
    SignatureBypass = 8,
    /// Negative where IPv6 shares the other limit.
    Ipv6Limit = 9,
}

/// The numbers are part of the store's format.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum DomainSetting {
    Alias = 1,
    LinkTraps = 2,
    Eae = 3,
    VerifiesSources = 4,
    Enforcement = 5,
}

impl Setting {
    pub(crate) fn key(self) -> Key {
        Kind::Setting.at([self as u32])
    }
}

impl DomainSetting {
    pub(crate) fn key(self, if_index: u32) -> Key {
        Kind::DomainSetting.at([if_index, self as u32])
    }
}

/// A cell's name. The serialized names are part of the store's format.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(crate) enum Field {
    /// The one cell of a scalar.
    Value,
    Status,
    SrcAddr,
    SrcMask,
    DstAddr,
    DstMask,
    Protocol,
    TosValue,
    TosMask,
    Action,
    SrcPort,
    DstPort,
    FlagValues,
    FlagMask,
    Certificate,
    Trust,
    Source,
    AddressType,
    Address,
    MaskType,
    Mask,
    Said,
    SaType,
    Cipher,
    Authentication,
    PrefixLen,
}

/// In a CA's row, present if its distrust covers its key. Release 0.1 ignores a cell of this name, and refuses a new one.
pub(crate) const WHOLE_KEY: Field = Field::Value;

/// RowStatus.
pub(crate) const ACTIVE: i64 = 1;
pub(crate) const NOT_IN_SERVICE: i64 = 2;
pub(crate) const NOT_READY: i64 = 3;
/// TruthValue, which is also how trusted and untrusted are numbered.
pub(crate) const TRUE: i64 = 1;
pub(crate) const FALSE: i64 = 2;
pub(crate) const ANY_PROTOCOL: i64 = 256;
pub(crate) const ANY_PORT: i64 = 65_536;
/// Where a certificate came from.
pub(crate) const FROM_SNMP: i64 = 1;
pub(crate) const FROM_FILE: i64 = 2;
pub(crate) const FROM_MODEM: i64 = 5;

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) struct Key {
    pub(crate) kind: Kind,
    pub(crate) index: Vec<u32>,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Row(pub(crate) BTreeMap<Field, Cell>);

pub(crate) type Rows = BTreeMap<Key, Row>;
/// `None` removes a row.
pub(crate) type Edits = BTreeMap<Key, Option<Row>>;

impl Kind {
    pub(crate) fn at(self, index: impl IntoIterator<Item = u32>) -> Key {
        Key { kind: self, index: index.into_iter().collect() }
    }

    pub(crate) fn takes(self, index: &[u32]) -> bool {
        let len = match self {
            Self::System | Self::SubscriberDefault | Self::Ca | Self::Setting | Self::EaeExclusion => 1,
            Self::DomainDefault
            | Self::DomainSetting
            | Self::Filter
            | Self::TcpUdpFilter
            | Self::MulticastMap => 2,
            Self::ModemCertificate | Self::HotList | Self::BpiMulticastMap => 6,
            Self::MulticastMember => 8,
            Self::SourceGroup => return group_name(index).is_some(),
        };
        index.len() == len
    }

    /// Whether release 0.1 knows no such row.
    pub(crate) fn is_setting(self) -> bool {
        matches!(self, Self::Setting | Self::DomainSetting | Self::EaeExclusion | Self::SourceGroup)
    }

    /// A new row, with the MIB's default values.
    pub(crate) fn blank(self) -> Row {
        use Field::*;
        let row = Row::default().with(Status, ACTIVE);
        match self {
            Self::Filter => {
                let row = [SrcAddr, SrcMask, DstAddr, DstMask]
                    .into_iter()
                    .fold(row, |row, field| row.with_bytes(field, []));
                row.with(Protocol, ANY_PROTOCOL)
                    .with_bytes(TosValue, [0])
                    .with_bytes(TosMask, [0])
                    .with(Action, 1)
            }
            Self::TcpUdpFilter => row
                .with(SrcPort, ANY_PORT)
                .with(DstPort, ANY_PORT)
                .with_bytes(FlagValues, [0])
                .with_bytes(FlagMask, [0]),
            Self::Ca => row.with(Trust, 3).with(Source, FROM_SNMP),
            Self::ModemCertificate => row.with(Trust, FALSE).with(Source, FROM_SNMP),
            Self::MulticastMap => {
                row.with(AddressType, 1).with(SaType, 2).with(Cipher, 1).with(Authentication, 0)
            }
            Self::EaeExclusion => row.with_bytes(Address, [0; 6]).with_bytes(Mask, [0xff; 6]),
            _ => row,
        }
    }

    /// The cells that have no default.
    pub(crate) fn required(self) -> &'static [Field] {
        match self {
            Self::Ca | Self::ModemCertificate => &[Field::Certificate],
            Self::MulticastMap => &[Field::Address, Field::Mask, Field::Said],
            Self::SourceGroup => &[Field::AddressType, Field::Address],
            _ => &[],
        }
    }

    /// The rows of this kind whose index starts with `prefix`.
    pub(crate) fn under<'a>(
        self,
        rows: &'a Rows,
        prefix: &'a [u32],
    ) -> impl Iterator<Item = (&'a Key, &'a Row)> {
        rows.range(self.at(prefix.iter().copied())..)
            .take_while(move |(key, _)| key.kind == self && key.index.starts_with(prefix))
    }
}

impl Key {
    /// A filter rule is two rows with one index.
    fn other_half(&self) -> Option<Self> {
        match self.kind {
            Kind::Filter => Some(Kind::TcpUdpFilter.at(self.index.clone())),
            Kind::TcpUdpFilter => Some(Kind::Filter.at(self.index.clone())),
            _ => None,
        }
    }

    /// The rows that are stored, and superseded, together with this one. It comes first.
    pub(crate) fn with_other_half(&self) -> impl Iterator<Item = Self> + use<> {
        [self.clone()].into_iter().chain(self.other_half())
    }

    /// The ifIndex of a row that belongs to a domain.
    pub(crate) fn domain(&self) -> Option<u32> {
        let has_one = matches!(
            self.kind,
            Kind::DomainDefault
                | Kind::DomainSetting
                | Kind::MulticastMap
                | Kind::BpiMulticastMap
                | Kind::MulticastMember
        );
        self.index.first().copied().filter(|_| has_one)
    }

    /// The MAC address that ends its index.
    pub(crate) fn mac(&self) -> MacAddr {
        mac_of(&self.index)
    }
}

impl fmt::Display for Key {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let index: Vec<String> = self.index.iter().map(u32::to_string).collect();
        write!(out, "{:?} {}", self.kind, index.join("."))
    }
}

impl Row {
    pub(crate) fn scalar(cell: Cell) -> Self {
        Self([(Field::Value, cell)].into())
    }

    #[must_use]
    pub(crate) fn with(mut self, field: Field, number: impl Into<i64>) -> Self {
        self.0.insert(field, Cell::Number(number.into()));
        self
    }

    #[must_use]
    pub(crate) fn with_bytes(mut self, field: Field, bytes: impl AsRef<[u8]>) -> Self {
        self.0.insert(field, Cell::Bytes(bytes.as_ref().to_vec()));
        self
    }

    pub(crate) fn number(&self, field: Field) -> i64 {
        self.0.get(&field).map_or(0, Cell::number)
    }

    pub(crate) fn bytes(&self, field: Field) -> &[u8] {
        self.0.get(&field).map_or(&[], Cell::bytes)
    }

    /// Of a CA's row.
    pub(crate) fn is_untrusted(&self) -> bool {
        self.number(Field::Trust) == FALSE
    }

    pub(crate) fn is_active(&self) -> bool {
        self.number(Field::Status) == ACTIVE
    }
}

pub(crate) fn truth_number(value: bool) -> i64 {
    if value { TRUE } else { FALSE }
}

/// The name in the index of a source group's rule, if that is a valid index.
pub(crate) fn group_name(index: &[u32]) -> Option<String> {
    let &[len, ref name @ .., 1..=u32::MAX] = index else { return None };
    let name: String = name.iter().map(|&part| char::from_u32(part)).collect::<Option<_>>()?;
    (len as usize + 2 == index.len() && Reservation::is_group_name(&name)).then_some(name)
}

pub(crate) fn mac_index(mac: MacAddr) -> [u32; 6] {
    mac.0.map(u32::from)
}

/// The last six sub-identifiers as a MAC address.
pub(crate) fn mac_of(index: &[u32]) -> MacAddr {
    MacAddr(index.last_chunk().map_or([0; 6], |parts: &[u32; 6]| parts.map(|part| part as u8)))
}
