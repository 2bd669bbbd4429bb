//! Why the control plane refuses something.

use std::net::IpAddr;

use sheath_dataplane::classifier::RuleError;
use sheath_wire::label::Dsid;
use sheath_wire::{GroupId, MacAddr, Said, Sid, mic, settings};

/// Why one row or record is not valid.
pub(crate) type Fault = Box<dyn std::error::Error + Send + Sync>;

/// Why an operation or a registration is refused. Nothing has changed.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Error {
    #[error("there is no MAC domain with if_index {0}")]
    NoSuchDomain(u32),
    #[error("there is no modem {0}")]
    NoSuchModem(MacAddr),
    #[error("there is no SA with SAID {0}")]
    NoSuchAssociation(Said),
    #[error("{0} cannot be a modem's address")]
    NotAModemAddress(MacAddr),
    #[error("modem {0} is authorized; remove it first if it has really restarted")]
    Authorized(MacAddr),
    #[error("modem {0} is not authorized for SAID {1}")]
    NotAMember(MacAddr, Said),
    #[error("a modem needs 1 to 64 different SIDs")]
    SidList,
    #[error("SID {0} is reserved for contention and broadcast grants")]
    ReservedSid(Sid),
    #[error("SID {0} belongs to modem {1}")]
    SidInUse(Sid, MacAddr),
    #[error("SID {0} is the SAID of a multicast SA")]
    SaidIsMulticast(Said),
    #[error("the CMTS MIC is missing or wrong, so the file was changed or signed with another secret")]
    BadMic,
    #[error(transparent)]
    Settings(#[from] settings::Error),
    #[error("privacy is mandatory, but is not turned on in the modem's configuration file")]
    PrivacyMandatory,
    #[error("the TEK grace time of {grace} s is not below half the TEK lifetime of {lifetime} s")]
    GraceTooLong { grace: u32, lifetime: u32 },
    #[error("early authentication is required, but the registration was not encrypted")]
    EaeRequired,
    #[error("the modem's MAC address is on the hot list")]
    HotListed,
    #[error("its MAC address is in use by a host behind modem {0}")]
    MacBehindModem(MacAddr),
    #[error("group 0 means no filtering, and cannot have rules")]
    GroupZero,
    #[error("rule {index} of group {group}: {cause}")]
    Rule { group: GroupId, index: u16, cause: RuleError },
    #[error("a multicast SA must be static or dynamic")]
    MulticastPrimary,
    #[error("{0} and its mask cover addresses that are not multicast")]
    NotMulticast(IpAddr),
    #[error("another row gives SAID {0} a different type or suite")]
    SaidDisagrees(Said),
    #[error("modem {0} is already authorized for 48 multicast SAs")]
    TooManyAssociations(MacAddr),
    #[error(transparent)]
    Mic(#[from] mic::Error),
    #[error("TLV 19 dates the file {} s {}, and the tolerance is {tolerance} s", age.unsigned_abs(), if *age < 0 { "ahead" } else { "ago" })]
    Stale { age: i32, tolerance: u32 },
    #[error("TLV {tlv} says that the file is for {stated}, but the modem has {actual}")]
    NotItsFile { tlv: u8, stated: IpAddr, actual: IpAddr },
    #[error("no device with the address {0} has SID {1}")]
    NotItsSid(MacAddr, Sid),
    #[error("SAID {0} belongs to modem {1}")]
    SaidInUse(Said, MacAddr),
    #[error("modem {0} has already been told that its primary SAID is {1}; name one before it authorizes")]
    SaidIsFixed(MacAddr, Said),
    #[error("max_frame is {0}, which is outside 1522 to 2000")]
    MaxFrame(u16),
    #[error("`reserved` is part of a registration, and needs `settings` beside it")]
    ReservedAlone,
    #[error(transparent)]
    Group(#[from] sheath_dataplane::group::GroupError),
    #[error("modem {0} would have no usable downstream channel")]
    NoUsableChannel(MacAddr),
    #[error("modem {0} has several downstream channels, and so needs a DSID")]
    NeedsDsid(MacAddr),
    #[error("DSID {0} belongs to modem {1}")]
    DsidInUse(Dsid, MacAddr),
    #[error("DSID {0} labels multicast")]
    DsidIsMulticast(Dsid),
    #[error("the domain's modems already have 4096 different sets of channels")]
    TooManyChannelSets,
    #[error("SID {0} is in a flow twice, or is not among the modem's `sids`")]
    FlowSid(Sid),
}
