//! `sheath_control`, as released.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt::{Debug, Display};
use std::net::IpAddr;
use std::ops::RangeInclusive;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use ipnet::IpNet;
use rand::CryptoRng;
use serde::Serialize;
use serde::de::DeserializeOwned;
use sheath_control::certs::{
    Accepted, Authority, Certificate, Facts, Flaw, ParseError, Presented, Refusal, RevocationList, Source,
    Trust, TrustError, TrustStore, Validity,
};
use sheath_control::config::{
    AUTH_LIFETIMES, Config, DomainConfig, MAX_SHARED_PER_MODEM, MulticastRow, PrivacyPolicy,
    SubscriberDefaults, TEK_LIFETIMES,
};
use sheath_control::provisioning::{Manager, Multicast, Provisions, RowName, Store, StoreError};
use sheath_control::restart::{KeyStateStatus, Run, discard};
use sheath_control::status::{
    AddressStatus, AssociationStatus, AuthorityStatus, DomainCounters, DomainStatus, History, HostRefusal,
    KeyCounters, KeyStatus, ModemStatus, Origin, State, Traffic,
};
use sheath_control::{AuthReset, Cmts, NewModem, Now};
use sheath_dataplane::classifier::{RuleError, RuleIndex, Rules};
use sheath_dataplane::pipeline::Link;
use sheath_dataplane::tables::{Bindings, MaskedAddress, Writer};
use sheath_dataplane::tap::Tap;
use sheath_dataplane::{Direction, Millis, ModemTotals, Totals};
use sheath_snmp::{Agent, Clock, Engine, Mib};
use sheath_wire::bpkm::{ErrorCode, Fault, SaType, Version};
use sheath_wire::dhcp::HostType;
use sheath_wire::settings::Settings;
use sheath_wire::{GroupId, KeySeq, MacAddr, Said, Sid, Suite};

fn certs_items() {
    implements!(Certificate: Send + Sync + Clone);
    let _: fn(&[u8]) -> Result<Certificate, ParseError> = Certificate::parse;
    let _: fn(&Certificate) -> &[u8] = Certificate::der;
    let _: fn(&Certificate) -> String = Certificate::subject;
    let _: fn(&Certificate) -> String = Certificate::issuer;
    let _: fn(&Certificate) -> i64 = Certificate::not_after;
    let _: fn(&Certificate) -> Option<MacAddr> = Certificate::mac;
    let _: fn(&Certificate) -> bool = Certificate::is_self_signed;
    let _: fn(&Certificate, &Certificate) -> bool = Certificate::is_issued_by;
    let _: fn(&Certificate, Option<i64>) -> Facts = Certificate::facts;
    implements!(Facts: Send + Sync + Serialize);
    variants!(ParseError: Syntax, NotRsa, KeySize(i32), WeakKey, Algorithm);
    implements!(ParseError: Send + Sync + Clone + Eq + std::error::Error);
    implements!(RevocationList: Send + Sync + Clone);
    let _: fn(&[u8]) -> Result<RevocationList, ParseError> = RevocationList::parse;
    fields!(Authority: certificate: Certificate, trust: Trust, source: Source);
    implements!(Authority: Send + Sync);
    let _: fn(&Authority) -> usize = Authority::modems;
    variants!(Source: Configuration, Operator, AuthInfo);
    implements!(Source: Send + Sync + Copy + Debug + Eq + Serialize);
    variants!(Trust: Trusted, Untrusted, Chained, Root);
    implements!(Trust: Send + Sync + Copy + Debug + Eq + Serialize + DeserializeOwned);
    variants!(TrustError: NotACa(&'static str), NotSelfSigned, RootIsFixed, NoSuchCa(u32), Full, NoMac,
        ForgedCrl(String));
    implements!(TrustError: Send + Sync + Clone + Eq + std::error::Error);
    implements!(TrustStore: Send + Sync + Default);
    let _: fn(&TrustStore) -> &BTreeMap<u32, Authority> = TrustStore::authorities;
    let _: fn(&TrustStore) -> &BTreeSet<MacAddr> = TrustStore::hot_list;
    forward!(fn [] TrustStore::provisioned(this: &TrustStore) -> impl Iterator<Item = (MacAddr, bool)>);
    let _: fn(&mut TrustStore, Certificate, Trust, Source) -> Result<u32, TrustError> = TrustStore::add_ca;
    let _: fn(&mut TrustStore, u32, Trust) -> Result<(), TrustError> = TrustStore::set_trust;
    let _: fn(&mut TrustStore, &Certificate, bool) -> Result<MacAddr, TrustError> =
        TrustStore::provision_modem;
    let _: fn(&mut TrustStore, MacAddr, bool) = TrustStore::set_hot_listed;
    let _: fn(&mut TrustStore, RevocationList) -> Result<(), TrustError> = TrustStore::add_crl;
    let _: fn(&mut TrustStore, Certificate, bool) -> Result<u32, TrustError> = TrustStore::learn;
    let _: fn(&TrustStore, &Presented<'_>) -> Result<Accepted, Refusal> = TrustStore::validate;
    let _: fn(&TrustStore, u32, Option<i64>) -> Option<Result<(), Refusal>> = TrustStore::validate_ca;
    implements!(Accepted: Send + Sync + Clone + Debug + Default);
    let _: fn(&Accepted) -> Option<u32> = Accepted::issuer;
    let _: fn(&Accepted) -> Validity = Accepted::validity;
    variants!(Flaw: Untrusted, Revoked, Expired(String), NotYetValid(String), UnknownIssuer(String),
        BadSignature(String), TooDeep);
    implements!(Flaw: Send + Sync + Clone + Eq + std::error::Error);
    literal!(Presented<'static>: der: &'static [u8], mac: MacAddr, public_key: &'static [u8],
        announced_ca: Option<u32>, check_dates: bool, time_of_day: Option<i64>);
    implements!(Presented<'static>: Send + Sync + Copy + Debug);
    variants!(Refusal: HotListed, Unusable(ParseError), NoMac, OtherMac(MacAddr), OtherKey, ModemUntrusted,
        Usage, NoTimeOfDay, Modem(Flaw), Ca { index: u32, name: String, flaw: Flaw },
        NameMismatch { index: u32, difference: [String; 2], issuer: String, subject: String });
    implements!(Refusal: Send + Sync + Clone + Eq + std::error::Error + From<ParseError>);
    let _: fn(&Refusal) -> ErrorCode = Refusal::code;
    let _: fn(&Refusal) -> Validity = Refusal::validity;
    variants!(Validity: Unknown, ValidChained, ValidTrusted, InvalidModemUntrusted, InvalidCaUntrusted,
        InvalidModemOther, InvalidCaOther);
    implements!(Validity: Send + Sync + Copy + Debug + Default + Eq + Serialize);
}

fn config_items() {
    let _: RangeInclusive<u32> = AUTH_LIFETIMES;
    let _: RangeInclusive<u32> = TEK_LIFETIMES;
    let _: usize = MAX_SHARED_PER_MODEM;
    literal!(Config: domains: Vec<DomainConfig>, shared_secret: Option<Vec<u8>>,
        subscribers: SubscriberDefaults);
    implements!(Config: Send + Sync + Clone);
    literal!(DomainConfig: if_index: u32, link: Link, remote_mac: Option<MacAddr>, answers_registration: bool,
        privacy: PrivacyPolicy);
    implements!(DomainConfig: Send + Sync + Clone + Debug);
    literal!(PrivacyPolicy: mandatory: bool, suites: Vec<Suite>, auth_lifetime: u32, tek_lifetime: u32,
        admission_rate: u32, allow_bpi_1_0: bool, trust_self_signed: bool, check_dates: bool, eae: bool,
        eae_exclude: Vec<(MacAddr, MacAddr)>);
    implements!(PrivacyPolicy: Send + Sync + Clone + Debug + Eq + Default);
    literal!(SubscriberDefaults: active: bool, learnable: bool, max_cpe_ip: u16, max_cpe_ipv6: Option<u16>,
        max_cpe_mac: u8, groups: Bindings, ageing: Option<u32>);
    implements!(SubscriberDefaults: Send + Sync + Copy + Debug + Eq + Default);
    literal!(MulticastRow: groups: MaskedAddress, said: Said, kind: SaType, suite: Suite);
    implements!(MulticastRow: Send + Sync + Copy + Debug + Eq);
    forward!(fn ['a] MulticastRow::check(this: &MulticastRow, others: impl Iterator<Item = &'a MulticastRow>)
        -> Result<(), sheath_control::Error>);
}

fn provisioning_items() {
    literal!(Multicast: rows: Vec<MulticastRow>, members: Vec<(Said, MacAddr)>);
    implements!(Multicast: Send + Sync + Clone + Debug + Default);
    literal!(Provisions: config: Config, trust: TrustStore, filters: BTreeMap<GroupId, Rules>,
        multicast: BTreeMap<u32, Multicast>, system: [String; 3]);
    implements!(Provisions: Send + Sync);
    implements!(Store: Send);
    let _: fn(&Path) -> Result<Store, StoreError> = Store::open;
    let _: fn() -> Result<Store, StoreError> = Store::in_memory;
    let _: fn(&mut Store) -> Result<Engine, StoreError> = Store::next_boot;
    variants!(StoreError: Newer(PathBuf, u32), Damaged(PathBuf, Box<dyn std::error::Error + Send + Sync>),
        InUse(PathBuf), Unwritable(PathBuf, Box<dyn std::error::Error + Send + Sync>));
    implements!(StoreError: Send + Sync + std::error::Error);
    variants!(sheath_control::provisioning::Error: Invalid { row: RowName,
        cause: Box<dyn std::error::Error + Send + Sync> }, NoCertificate(MacAddr), NotProvisioned(MacAddr),
        Store(StoreError), Operation(sheath_control::Error), Trust(TrustError));
    implements!(sheath_control::provisioning::Error: Send + Sync + std::error::Error + From<StoreError>
        + From<sheath_control::Error> + From<TrustError>);
    implements!(RowName: Send + Sync + Debug);
    fields!(Manager: cmts: Cmts);
    let _: fn(&mut Manager, &mut Agent, Clock) = Manager::notify_refusals;
    let _: fn(&mut Manager, &Path, Run) -> usize = Manager::resume;
    let _: fn(&mut Manager, Provisions) -> Result<(), sheath_control::provisioning::Error> = Manager::load;
    let _: fn(Cmts, Store) -> Manager = Manager::new;
    let _: fn(&mut Manager) -> &mut Store = Manager::store;
    let _: fn(&Manager) -> u64 = Manager::sets;
    let _: fn(&mut Manager, GroupId, &Rules) -> Result<(), sheath_control::provisioning::Error> =
        Manager::set_filter_group;
    let _: fn(&mut Manager, u32, Trust) -> Result<(), sheath_control::provisioning::Error> =
        Manager::set_ca_trust;
    let _: fn(&mut Manager, MacAddr, Option<bool>) -> Result<(), sheath_control::provisioning::Error> =
        Manager::set_modem_trust;
    let _: fn(&mut Manager, MacAddr, bool) -> Result<(), sheath_control::provisioning::Error> =
        Manager::set_hot_listed;
    let _: fn(&mut Manager, u32, Said, MacAddr, bool) -> Result<(), sheath_control::provisioning::Error> =
        Manager::set_multicast_member;
    implements!(&'static mut Manager: Mib);
}

fn restart_items() {
    literal!(Run: boot: String, origin: Millis, store: Vec<u8>, number: u32);
    implements!(Run: Send + Sync + Clone + Debug);
    literal!(KeyStateStatus: current: bool, failures: u64);
    implements!(KeyStateStatus: Send + Sync + Copy + Debug + Default + Serialize);
    let _: fn(&Path) = discard;
}

fn status_items() {
    variants!(State: Keyed { disabled: bool }, Authorized { disabled: bool }, Registered { disabled: bool },
        Ranged, Expired, RejectAuth, RejectKey, RejectMic, RejectSettings);
    implements!(State: Send + Sync + Copy + Debug + Ord + Display + Serialize);
    let _: [State; 12] = State::ALL;
    fields!(ModemStatus: if_index: u32, mac: MacAddr, index: u32, sids: Vec<Sid>, state: State,
        ip: Option<IpAddr>, privacy: bool, network_access: bool, version: Option<Version>,
        suite: Option<Suite>, ca: Option<u32>, auth_keys: Vec<KeyStatus>, active: bool, learnable: bool,
        max_cpe_ip: u16, max_cpe_ipv6: Option<u16>, max_cpe_mac: u16, filter_groups: [GroupId; 10],
        hosts: Vec<MacAddr>, addresses: Vec<AddressStatus>, downstream: Traffic, upstream: Traffic,
        auth_lifetime: u32, history: History);
    implements!(ModemStatus: Send + Sync + Clone + Debug + Serialize);
    fields!(History: auth_infos: u64, auth_requests: u64, auth_replies: u64, auth_rejects: u64,
        auth_invalids: u64, registration_refusal: Option<String>, auth_reject: Option<Fault>,
        auth_invalid: Option<Fault>, key_reject: Option<Fault>, host_refusal: Option<HostRefusal>,
        last_reset: Option<AuthReset>, validity: Validity, certificate: Option<Vec<u8>>);
    implements!(History: Send + Sync + Clone + Debug + Default + Serialize);
    literal!(HostRefusal: host: MacAddr, address: Option<IpAddr>, reason: &'static str);
    implements!(HostRefusal: Send + Sync + Copy + Debug + Eq + Serialize);
    literal!(Traffic: frames: u64, bytes: u64, drops: u64, last_drop: Option<&'static str>);
    implements!(Traffic: Send + Sync + From<ModemTotals> + Copy + Debug + Serialize);
    literal!(AddressStatus: slot: u16, address: IpNet, origin: Origin, host: Option<MacAddr>,
        host_type: HostType);
    implements!(AddressStatus: Send + Sync + Copy + Debug + Eq + Serialize);
    variants!(Origin: Learned, Leased, Provisioned);
    implements!(Origin: Send + Sync + Copy + Debug + Eq + Serialize);
    fields!(KeyStatus: sequence: KeySeq, seconds_left: u64);
    implements!(KeyStatus: Send + Sync + Copy + Debug + Eq + Serialize);
    literal!(AssociationStatus: if_index: u32, said: Said, kind: SaType, suite: Suite, modem: Option<MacAddr>,
        holders: usize, lifetime: u32, teks: [KeyStatus; 2], counters: KeyCounters);
    implements!(AssociationStatus: Send + Sync + Clone + Debug + Serialize);
    literal!(KeyCounters: requests: u64, replies: u64, rejects: u64, invalids: u64, reject: Option<Fault>,
        invalid: Option<Fault>);
    implements!(KeyCounters: Send + Sync + Clone + Debug + Default + Serialize);
    fields!(DomainStatus: if_index: u32, next_hop: Option<MacAddr>, counters: DomainCounters,
        downstream: Totals, upstream: Totals);
    implements!(DomainStatus: Send + Sync + Clone + Debug);
    let _: fn(&DomainStatus, Direction) -> &Totals = DomainStatus::totals;
    literal!(DomainCounters: registrations: u64, refused_registrations: u64, claims: u64, auth_infos: u64,
        auth_requests: u64, auth_replies: u64, auth_rejects: u64, auth_invalids: u64, key_requests: u64,
        key_replies: u64, key_rejects: u64, tek_invalids: u64, map_requests: u64, map_replies: u64,
        map_rejects: u64, malformed_messages: u64, unsent_messages: u64);
    implements!(DomainCounters: Send + Sync + Copy + Debug + Default + Eq + Serialize);
    literal!(AuthorityStatus: index: u32, subject: String, issuer: String, trust: Trust, source: Source,
        expires: String, expires_unix: i64, days_left: Option<i64>, modems: usize, fault: Option<String>);
    implements!(AuthorityStatus: Send + Sync + Clone + Debug + Serialize);
}

fn root_items() {
    implements!(Cmts: Send);
    forward!(fn [] Cmts::new(config: Config, trust: TrustStore, tables: Writer,
        rng: impl CryptoRng + Send + 'static, now: Now) -> Cmts);
    let _: fn(&mut Cmts, Now) -> bool = Cmts::poll;
    let _: fn(&mut Cmts) -> bool = Cmts::is_settled;
    let _: fn(&Cmts) -> Millis = Cmts::deadline;
    let _: fn(&mut Cmts, u32, NewModem) -> Result<(), sheath_control::Error> = Cmts::add_modem;
    let _: fn(&mut Cmts, MacAddr) -> Result<(), sheath_control::Error> = Cmts::remove_modem;
    let _: fn(&mut Cmts, MacAddr, AuthReset) -> Result<(), sheath_control::Error> = Cmts::reset_authorization;
    let _: fn(&mut Cmts, MacAddr) -> Result<(), sheath_control::Error> = Cmts::reset_hosts;
    let _: fn(&mut Cmts, u32, Said) -> Result<(), sheath_control::Error> = Cmts::reset_teks;
    let _: fn(&mut Cmts, u32, u32, Option<MulticastRow>) -> Result<(), sheath_control::Error> =
        Cmts::set_multicast_row;
    let _: fn(&mut Cmts, u32, Said, MacAddr, bool) -> Result<(), sheath_control::Error> =
        Cmts::set_multicast_member;
    let _: fn(&mut Cmts, GroupId, Rules) -> Result<(), sheath_control::Error> = Cmts::set_filter_group;
    let _: fn(&Cmts) -> &BTreeMap<GroupId, Rules> = Cmts::filter_groups;
    let _: fn(&Cmts, GroupId, RuleIndex) -> Option<u64> = Cmts::matches;
    let _: fn(&mut Cmts, Option<Arc<Tap>>) = Cmts::set_tap;
    let _: fn(&mut Cmts, &Arc<Tap>) = Cmts::end_tap;
    let _: fn(&Cmts) -> &TrustStore = Cmts::trust;
    let _: fn(&mut Cmts) -> &mut TrustStore = Cmts::trust_mut;
    let _: fn(&mut Cmts, u32, bool) -> Result<(), sheath_control::Error> = Cmts::set_trust_self_signed;
    forward!(fn [] Cmts::domains(this: &Cmts) -> impl Iterator<Item = DomainStatus>);
    forward!(fn [] Cmts::modems(this: &Cmts) -> impl Iterator<Item = ModemStatus>);
    let _: fn(&Cmts, MacAddr) -> Result<ModemStatus, sheath_control::Error> = Cmts::modem;
    forward!(fn [] Cmts::refused_certificates(this: &Cmts) -> impl Iterator<Item = (MacAddr, &str)>);
    let _: fn(&Cmts) -> BTreeMap<State, usize> = Cmts::state_totals;
    forward!(fn [] Cmts::associations(this: &Cmts) -> impl Iterator<Item = AssociationStatus>);
    forward!(fn [] Cmts::authorities(this: &Cmts) -> impl Iterator<Item = AuthorityStatus>);
    let _: fn(&Cmts) -> Vec<String> = Cmts::expiry_warnings;
    let _: fn(&mut Cmts, &Path, Run) -> usize = Cmts::resume;
    let _: fn(&Cmts) -> Option<KeyStateStatus> = Cmts::key_state;
    variants!(sheath_control::Error: NoSuchDomain(u32), NoSuchModem(MacAddr), NoSuchAssociation(Said),
        NotAModemAddress(MacAddr), Authorized(MacAddr), NotAMember(MacAddr, Said), SidList, ReservedSid(Sid),
        SidInUse(Sid, MacAddr), SaidIsMulticast(Said), BadMic, Settings(sheath_wire::settings::Error),
        PrivacyMandatory, GraceTooLong { grace: u32, lifetime: u32 }, EaeRequired, HotListed,
        MacBehindModem(MacAddr), GroupZero, Rule { group: GroupId, index: u16, cause: RuleError },
        MulticastPrimary, NotMulticast(IpAddr), SaidDisagrees(Said), TooManyAssociations(MacAddr));
    implements!(sheath_control::Error: Send + Sync + Clone + Eq + std::error::Error
        + From<sheath_wire::settings::Error>);
    variants!(AuthReset: InvalidateAuth, SendAuthInvalid, InvalidateTeks);
    implements!(AuthReset: Send + Sync + Copy + Debug + Ord + Serialize + DeserializeOwned);
    literal!(NewModem: mac: MacAddr, sids: Vec<Sid>, settings: Option<Settings>);
    implements!(NewModem: Send + Sync + Clone + Debug + Eq + Serialize + DeserializeOwned);
    literal!(Now: millis: Millis, unix: Option<i64>);
    implements!(Now: Send + Sync + Copy + Debug + Default + Eq);
}
