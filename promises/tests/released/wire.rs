//! `sheath_wire`, as released.

use std::fmt::{Debug, Display};
use std::hash::Hash;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::str::FromStr;

use ipnet::{IpNet, Ipv6Net};
use serde::Serialize;
use serde::de::DeserializeOwned;
use sheath_wire::arp::{Arp, FRAME_LEN};
use sheath_wire::bpkm::{
    AuthKey, AuthReply, AuthRequest, Body, Credentials, ErrorCode, Fault, HmacKey, Identification, KeyReply,
    MAX_ATTRIBUTES_LEN, MAX_DISPLAY_LEN, Message, SaDescriptor, SaType, Signature, TekParameters, Version,
    printable,
};
use sheath_wire::checksum::{CRC_LEN, crc, hcs, internet, strip_crc};
use sheath_wire::dhcp::{HostType, Reply};
use sheath_wire::l2tp::{ETHERNET_LEN, Session, Template};
use sheath_wire::mac::{
    BASE_HEADER_LEN, CLEAR_PREFIX, Element, FragmentControl, Header, Kind, MAX_HEADER_LEN, MAX_MAC_FRAME,
    PRIVACY_HEADER_LEN, Privacy, STUFFING, emit, frame, header_len,
};
use sheath_wire::management::{
    BPKM_REQ, BPKM_RSP, Management, REG_ACK, REG_REQ, REG_REQ_MP, REG_RSP, REG_RSP_MP, SYNC,
};
use sheath_wire::mib::{
    AUTH_INVALID_CODES, KEY_REJECT_CODES, MAP_REJECT_CODES, Module, TEK_INVALID_CODES, error_code,
    error_string, inet_address, sa_type_number, suite_number,
};
use sheath_wire::packet::{
    Addresses, Content, Datagram, ETHERTYPE_ARP, ETHERTYPE_IPV4, ETHERTYPE_IPV6, ICMPV6, IGMP, Ip, Malformed,
    NEIGHBOUR_ADVERTISEMENT, NEIGHBOUR_SOLICITATION, ROUTER_SOLICITATION, TCP, Transport, UDP,
    is_host_address,
};
use sheath_wire::psp::{
    FLOWS, MAX_SEGMENT_LEN, Packet, Segment, Table, downstream_header, upstream_sublayer,
};
use sheath_wire::registration::{OKAY, Part, REJECT_AUTHENTICATION, REJECT_OTHER, REJECT_SETTING, Response};
use sheath_wire::settings::{CpeControl, MAX_ADDRESSES, Settings, Timer, Timers};
use sheath_wire::tlv::{CM_MIC, CMTS_MIC, Overrun, Tlv, cm_mic_ok, cmts_mic_ok, parse, put, sign};
use sheath_wire::uepi::{BurstHeader, SEGMENT_HEADER_LEN, SEGMENT_SEQUENCES, SegmentHeader, burst};
use sheath_wire::vlan::{TAG_LEN, of, pop, push};
use sheath_wire::{GroupId, IdError, KeySeq, MAX_FRAME, MacAddr, Said, Sid, Suite, TrafficKey};
use zeroize::{ZeroizeOnDrop, Zeroizing};

fn arp_items() {
    let _: usize = FRAME_LEN;
    literal!(Arp: is_reply: bool, sender_mac: MacAddr, sender_ip: Ipv4Addr, target_mac: MacAddr,
        target_ip: Ipv4Addr);
    implements!(Arp: Send + Sync + Copy + Debug + Eq);
    let _: fn(MacAddr, Ipv4Addr, Ipv4Addr) -> Arp = Arp::request;
    let _: fn(&Arp, MacAddr) -> Arp = Arp::reply;
    let _: fn(&[u8]) -> Option<Arp> = Arp::parse;
    let _: fn(&Arp) -> [u8; 60] = Arp::to_frame;
}

fn bpkm_items<'a>() {
    implements!(AuthKey: Send + Sync + Clone + Debug);
    let _: fn(Version, &[u8]) -> Option<AuthKey> = AuthKey::new;
    forward!(fn [] AuthKey::generate(version: Version, fill: impl FnOnce(&mut [u8])) -> AuthKey);
    let _: fn(&AuthKey) -> &[u8] = AuthKey::secret;
    let _: fn(&AuthKey) -> &HmacKey = AuthKey::upstream;
    let _: fn(&AuthKey) -> &HmacKey = AuthKey::downstream;
    let _: fn(&AuthKey, &[u8]) -> Vec<u8> = AuthKey::wrap;
    let _: fn(&AuthKey, &[u8]) -> Zeroizing<Vec<u8>> = AuthKey::unwrap_tek;
    implements!(HmacKey: Send + Sync + Clone + ZeroizeOnDrop);
    let _: usize = MAX_ATTRIBUTES_LEN;
    let _: usize = MAX_DISPLAY_LEN;
    variants!(sheath_wire::bpkm::Error: BadLength, UnknownCode(u8), MissingAttribute(u8), BadAttribute(u8));
    implements!(sheath_wire::bpkm::Error: Send + Sync + Copy + Eq + std::error::Error);
    variants!(Version: Bpi, BpiPlus);
    implements!(Version: Send + Sync + Copy + Debug + Eq + Serialize + DeserializeOwned);
    literal!(Message: identifier: u8, body: Body);
    implements!(Message: Send + Sync + Clone + Debug + Eq);
    let _: fn(&Message, Option<&HmacKey>) -> Vec<u8> = Message::emit;
    let _: fn(&[u8]) -> Result<(Message, Signature<'_>), sheath_wire::bpkm::Error> = Message::parse;
    variants!(Body: AuthRequest(AuthRequest), AuthReply(AuthReply), AuthReject(Fault),
        KeyRequest { identification: Identification, auth_sequence: KeySeq, said: u16 }, KeyReply(KeyReply),
        KeyReject { auth_sequence: KeySeq, said: u16, fault: Fault }, AuthInvalid(Fault),
        TekInvalid { auth_sequence: KeySeq, said: u16, fault: Fault }, AuthInfo { ca_certificate: Vec<u8> },
        MapRequest { identification: Identification, group: IpAddr },
        MapReply { group: IpAddr, association: SaDescriptor }, MapReject { group: IpAddr, fault: Fault });
    implements!(Body: Send + Sync + Clone + Debug + Eq);
    let _: fn(&Body) -> u8 = Body::code;
    literal!(AuthRequest: identification: Identification, credentials: Option<Credentials>, saids: Vec<u16>);
    implements!(AuthRequest: Send + Sync + Clone + Debug + Eq);
    literal!(Credentials: certificate: Vec<u8>, suites: Vec<u16>);
    implements!(Credentials: Send + Sync + Clone + Debug + Eq);
    literal!(AuthReply: encrypted_key: Vec<u8>, lifetime: u32, sequence: KeySeq,
        associations: Vec<SaDescriptor>, sids: Vec<Said>);
    implements!(AuthReply: Send + Sync + Clone + Debug + Eq);
    literal!(KeyReply: auth_sequence: KeySeq, said: u16, multicast: Option<bool>, teks: Vec<TekParameters>);
    implements!(KeyReply: Send + Sync + Clone + Debug + Eq);
    literal!(TekParameters: wrapped: Vec<u8>, lifetime: u32, sequence: KeySeq, iv: Vec<u8>);
    implements!(TekParameters: Send + Sync + Clone + Debug + Eq);
    literal!(Identification: serial_number: Vec<u8>, manufacturer: [u8; 3], mac: MacAddr,
        public_key: Vec<u8>);
    implements!(Identification: Send + Sync + Clone + Debug + Eq);
    literal!(SaDescriptor: said: Said, kind: SaType, suite: u16);
    implements!(SaDescriptor: Send + Sync + Copy + Debug + Eq);
    variants!(SaType: Primary, Static, Dynamic);
    implements!(SaType: Send + Sync + Copy + Debug + Eq + Serialize + DeserializeOwned);
    literal!(Fault: code: ErrorCode, text: String);
    implements!(Fault: Send + Sync + Clone + Debug + Eq + Serialize);
    let _: fn(ErrorCode, &str) -> Fault = Fault::new;
    let _: fn(&[u8]) -> String = printable;
    literal!(ErrorCode: 0: u8);
    implements!(ErrorCode: Send + Sync + Copy + Debug + Eq + Serialize);
    let _: ErrorCode = ErrorCode::UNAUTHORIZED_MODEM;
    let _: ErrorCode = ErrorCode::UNAUTHORIZED_SAID;
    let _: ErrorCode = ErrorCode::UNSOLICITED;
    let _: ErrorCode = ErrorCode::INVALID_KEY_SEQUENCE;
    let _: ErrorCode = ErrorCode::AUTHENTICATION_FAILED;
    let _: ErrorCode = ErrorCode::PERMANENT_FAILURE;
    let _: ErrorCode = ErrorCode::FLOW_NOT_AUTHORIZED;
    let _: ErrorCode = ErrorCode::FLOW_NOT_MAPPED;
    let _: ErrorCode = ErrorCode::NO_TIME_OF_DAY;
    let _: ErrorCode = ErrorCode::EAE_DISABLED;
    implements!(Signature<'static>: Send + Sync + Copy + Debug);
    let _: fn(&Signature<'a>, &HmacKey) -> bool = Signature::verifies;
}

fn checksum_items() {
    let _: usize = CRC_LEN;
    let _: fn(&[u8]) -> [u8; 2] = hcs;
    let _: fn(&[u8]) -> [u8; 4] = crc;
    let _: fn(&[u8]) -> Option<&[u8]> = strip_crc;
    let _: fn(&[u8]) -> u16 = internet;
}

fn dhcp_items<'a>() {
    variants!(HostType: Cpe, Ps, Mta, Stb);
    implements!(HostType: Send + Sync + Copy + Debug + Default + Eq + Serialize + DeserializeOwned);
    let _: [HostType; 4] = HostType::ALL;
    literal!(sheath_wire::dhcp::Request: host_type: Option<HostType>);
    implements!(sheath_wire::dhcp::Request: Send + Sync + Copy + Debug + Eq);
    let _: fn(&Ip<'_>) -> Option<sheath_wire::dhcp::Request> = sheath_wire::dhcp::Request::parse;
    variants!(Reply<'static>: V4(&'static [u8]), V6(&'static [u8]));
    implements!(Reply<'static>: Send + Sync + Copy + Debug + Eq);
    let _: fn(&Ip<'a>) -> Option<Reply<'a>> = Reply::parse;
    let _: fn(&Reply<'a>) -> Option<MacAddr> = Reply::client;
    let _: fn(&Reply<'a>) -> bool = Reply::confirms_lease;
    forward!(fn ['b] Reply::for_each_lease(this: &Reply<'b>, lease: impl FnMut(IpNet)));
}

fn l2tp_items() {
    let _: usize = sheath_wire::l2tp::HEADER_LEN;
    let _: usize = ETHERNET_LEN;
    variants!(sheath_wire::l2tp::Error: OtherProtocol, BadIp);
    implements!(sheath_wire::l2tp::Error: Send + Sync + Copy + Eq + std::error::Error);
    literal!(Session: source: Ipv4Addr, destination: Ipv4Addr, id: u32);
    implements!(Session: Send + Sync + Copy + Debug + Eq);
    let _: fn(&[u8]) -> Result<(Session, &[u8]), sheath_wire::l2tp::Error> = Session::parse;
    let _: fn(&Session, MacAddr, MacAddr) -> Template = Session::template;
    implements!(Template: Send + Sync + Copy + Debug);
    let _: fn(&Template, &mut [u8; 38], usize) = Template::emit;
    let _: fn(&Template, &[u8]) -> Vec<u8> = Template::packet;
}

fn mac_items<'a>() {
    let _: usize = BASE_HEADER_LEN;
    let _: usize = PRIVACY_HEADER_LEN;
    let _: usize = CLEAR_PREFIX;
    let _: usize = MAX_HEADER_LEN;
    let _: usize = MAX_MAC_FRAME;
    let _: u8 = STUFFING;
    variants!(Kind: Packet, Timing, Management, Request, Fragment, Concatenation, Reserved);
    implements!(Kind: Send + Sync + Copy + Debug + Eq);
    variants!(sheath_wire::mac::Error: Truncated, BadHcs, BadExtendedHeader);
    implements!(sheath_wire::mac::Error: Send + Sync + Copy + Eq + std::error::Error);
    variants!(Element: Down, Up, Up2, Fragment(FragmentControl));
    implements!(Element: Send + Sync + Copy + Debug + Eq);
    literal!(FragmentControl: first: bool, last: bool, sequence: u8);
    implements!(FragmentControl: Send + Sync + Copy + Debug + Eq);
    literal!(Privacy: element: Element, key: Option<KeySeq>, id: u16);
    implements!(Privacy: Send + Sync + Copy + Debug + Eq);
    literal!(Header: kind: Kind, header_len: u16, body_len: u16, privacy: Option<Privacy>, suppressed: bool);
    implements!(Header: Send + Sync + Copy + Debug + Eq);
    let _: fn(&[u8]) -> Result<Header, sheath_wire::mac::Error> = Header::parse;
    let _: fn(&Header) -> usize = Header::frame_len;
    let _: fn(&Header, &'a [u8]) -> Option<&'a [u8]> = Header::body;
    let _: fn(Option<Privacy>) -> usize = header_len;
    let _: fn(&mut [u8], Kind, Option<Privacy>, usize) = emit;
    let _: fn(Kind, Option<Privacy>, &[u8]) -> Vec<u8> = frame;
}

fn management_items<'a>() {
    let _: u8 = SYNC;
    let _: u8 = REG_REQ;
    let _: u8 = REG_RSP;
    let _: u8 = BPKM_REQ;
    let _: u8 = BPKM_RSP;
    let _: u8 = REG_ACK;
    let _: u8 = REG_REQ_MP;
    let _: u8 = REG_RSP_MP;
    literal!(Management<'static>: destination: MacAddr, source: MacAddr, message_type: u8,
        body: &'static [u8]);
    implements!(Management<'static>: Send + Sync + Copy + Debug + Eq);
    let _: fn(&'a [u8]) -> Option<Management<'a>> = Management::parse;
    let _: fn(&Management<'a>) -> usize = Management::wire_len;
    let _: fn(&Management<'a>) -> Vec<u8> = Management::to_pdu;
    let _: fn(&Management<'a>) -> Vec<u8> = Management::to_frame;
}

fn mib_items() {
    variants!(Module: Bpi2, Rfc4131, Bpi);
    implements!(Module: Send + Sync + Copy + Debug + Eq);
    let _: [Module; 3] = Module::ALL;
    let _: fn(Module, &[u32]) -> Vec<u32> = Module::oid;
    forward!(fn [C] Module::pick(this: Module, columns: impl IntoIterator<Item = ([u32; 3], C)>)
        -> impl Iterator<Item = (u32, C)>);
    let _: fn(Module) -> usize = Module::max_certificate;
    let _: fn(Module, usize) -> bool = Module::carries_key;
    let _: fn(Module, Option<&Fault>) -> i32 = Module::auth_reject_code;
    let _: &[u8] = AUTH_INVALID_CODES;
    let _: &[u8] = KEY_REJECT_CODES;
    let _: &[u8] = TEK_INVALID_CODES;
    let _: &[u8] = MAP_REJECT_CODES;
    let _: fn(Option<&Fault>, &[u8]) -> i32 = error_code;
    let _: fn(Option<&Fault>) -> &[u8] = error_string;
    let _: fn(Suite) -> i32 = suite_number;
    let _: fn(SaType) -> i32 = sa_type_number;
    let _: fn(IpAddr) -> (i32, Vec<u8>) = inet_address;
}

fn packet_items<'a>() {
    literal!(Datagram: source: (MacAddr, IpAddr), destination: (MacAddr, IpAddr), tos: u8,
        transport: Transport);
    implements!(Datagram: Send + Sync + Copy + Debug + Eq);
    let _: fn(&Datagram, &[u8]) -> Vec<u8> = Datagram::to_frame;
    variants!(Transport: Udp(u16, u16), Tcp { ports: (u16, u16), flags: u8 }, Raw(u8));
    implements!(Transport: Send + Sync + Copy + Debug + Eq);
    let _: u16 = ETHERTYPE_IPV4;
    let _: u16 = ETHERTYPE_ARP;
    let _: u16 = ETHERTYPE_IPV6;
    let _: u8 = IGMP;
    let _: u8 = TCP;
    let _: u8 = UDP;
    let _: u8 = ICMPV6;
    let _: u8 = ROUTER_SOLICITATION;
    let _: u8 = NEIGHBOUR_SOLICITATION;
    let _: u8 = NEIGHBOUR_ADVERTISEMENT;
    let _ = Malformed;
    implements!(Malformed: Send + Sync + Copy + Eq + std::error::Error);
    variants!(Content<'static>: Ip(Ip<'static>), Arp(Arp), Other);
    implements!(Content<'static>: Send + Sync + Copy + Debug + Eq);
    let _: fn(&'a [u8]) -> Result<Content<'a>, Malformed> = Content::parse;
    literal!(Ip<'static>: addresses: Addresses<'static>, tos: u8, protocol: u8, fragment_offset: u16,
        payload: &'static [u8]);
    implements!(Ip<'static>: Send + Sync + Copy + Debug + Eq);
    let _: fn(&Ip<'a>) -> IpAddr = Ip::source;
    let _: fn(&Ip<'a>) -> IpAddr = Ip::destination;
    let _: fn(&Ip<'a>) -> Option<[u8; 4]> = Ip::ports;
    let _: fn(&Ip<'a>) -> Option<u8> = Ip::tcp_flags;
    let _: fn(&Ip<'a>) -> bool = Ip::hides_transport_header;
    let _: fn(&Ip<'a>, u16, u16) -> Option<&'a [u8]> = Ip::udp_between;
    let _: fn(&Ip<'a>) -> Option<u8> = Ip::icmpv6_type;
    let _: fn(&Ip<'a>) -> bool = Ip::is_neighbour_discovery;
    let _: fn(&Ip<'a>) -> Option<Ipv6Addr> = Ip::neighbour_target;
    variants!(Addresses<'static>: V4(&'static [u8; 8]), V6(&'static [u8; 32]));
    implements!(Addresses<'static>: Send + Sync + Copy + Debug + Eq);
    let _: fn(IpAddr) -> bool = is_host_address;
}

fn psp_items<'a>() {
    let _: usize = sheath_wire::psp::HEADER_LEN;
    let _: usize = MAX_SEGMENT_LEN;
    let _: usize = FLOWS;
    variants!(Table: Upstream, Downstream);
    implements!(Table: Send + Sync + Copy + Debug + Eq);
    literal!(Segment<'static>: begins: bool, ends: bool, bytes: &'static [u8]);
    implements!(Segment<'static>: Send + Sync + Copy + Debug + Eq);
    fields!(Packet<'static>: flow: u8, sequence: Option<u16>);
    implements!(Packet<'static>: Send + Sync + Clone + Debug + Iterator<Item = Segment<'static>>);
    let _: fn(&'a [u8], Table) -> Option<Packet<'a>> = Packet::parse;
    let _: fn(u16, bool, bool, usize) -> [u8; 8] = downstream_header;
    let _: fn(u16, &[Segment<'_>]) -> Vec<u8> = upstream_sublayer;
}

fn registration_items<'a>() {
    let _: u8 = OKAY;
    let _: u8 = REJECT_OTHER;
    let _: u8 = REJECT_SETTING;
    let _: u8 = REJECT_AUTHENTICATION;
    literal!(Part: count: u8, number: u8);
    implements!(Part: Send + Sync + Copy + Debug + Eq);
    literal!(sheath_wire::registration::Request<'static>: sid: u16, part: Option<Part>, tlvs: &'static [u8]);
    implements!(sheath_wire::registration::Request<'static>: Send + Sync + Copy + Debug + Eq);
    let _: fn(u8, &'a [u8]) -> Option<sheath_wire::registration::Request<'a>> =
        sheath_wire::registration::Request::parse;
    let _: fn(&sheath_wire::registration::Request<'a>) -> (u8, Vec<u8>) =
        sheath_wire::registration::Request::emit;
    literal!(Response: sid: u16, code: u8, multipart: bool);
    implements!(Response: Send + Sync + Copy + Debug + Eq);
    let _: fn(u8, &[u8]) -> Option<Response> = Response::parse;
    let _: fn(&Response) -> (u8, Vec<u8>) = Response::emit;
}

fn settings_items() {
    let _: usize = MAX_ADDRESSES;
    variants!(sheath_wire::settings::Error: Overrun(Overrun),
        Length { kind: u8, len: usize, expected: &'static str },
        Value { kind: u8, value: String, what: &'static str }, Timer(u8), TooManyAddresses);
    implements!(sheath_wire::settings::Error: Send + Sync + Clone + Eq + std::error::Error + From<Overrun>);
    literal!(Settings: network_access: bool, privacy: bool, docsis_1_0: bool, segment_headers: bool,
        timers: Timers, max_cpe_mac: Option<u8>, cpe_macs: Vec<MacAddr>, cpe_control: Option<CpeControl>,
        max_cpe_ipv6: Option<u16>, cpe_ipv4: Vec<Ipv4Addr>, cpe_ipv6: Vec<Ipv6Addr>,
        cpe_ipv6_prefixes: Vec<Ipv6Net>, filter_groups: Vec<GroupId>);
    implements!(Settings: Send + Sync + Clone + Debug + Eq + Serialize + DeserializeOwned + Default);
    let _: fn(&[Tlv<'_>]) -> Result<Settings, sheath_wire::settings::Error> = Settings::from_tlvs;
    let _: fn(&Settings) -> Result<(), sheath_wire::settings::Error> = Settings::check;
    let _: fn(&Settings) -> Vec<u8> = Settings::to_tlvs;
    literal!(CpeControl: max_cpe_ip: u16, active: bool, learnable: bool);
    implements!(CpeControl: Send + Sync + Copy + Debug + Eq + Serialize + DeserializeOwned);
    variants!(Timer: AuthWait, ReauthWait, AuthGrace, OperationalWait, RekeyWait, TekGrace, AuthRejectWait,
        MapWait, MapRetries);
    implements!(Timer: Send + Sync + Copy + Debug + Eq);
    implements!(Timers: Send + Sync + Copy + Debug + Default + Eq + Serialize + DeserializeOwned);
    let _: fn(&Timers, Timer) -> Option<u32> = Timers::stated;
    let _: fn(&Timers, Timer) -> u32 = Timers::value;
    let _: fn(Timers, Timer, u32) -> Timers = Timers::with;
}

fn tlv_items() {
    let _: u8 = CM_MIC;
    let _: u8 = CMTS_MIC;
    literal!(Overrun: kind: u8, offset: usize);
    implements!(Overrun: Send + Sync + Copy + Eq + std::error::Error);
    literal!(Tlv<'static>: kind: u8, value: &'static [u8], whole: &'static [u8], offset: usize);
    implements!(Tlv<'static>: Send + Sync + Copy + Debug + Eq);
    let _: fn(&[u8]) -> Result<Vec<Tlv<'_>>, Overrun> = parse;
    let _: fn(&mut Vec<u8>, u8, &[u8]) = put;
    let _: fn(&mut Vec<u8>, &[u8]) = sign;
    let _: fn(&[u8], &[Tlv<'_>]) -> bool = cm_mic_ok;
    let _: fn(&[Tlv<'_>], &[u8]) -> bool = cmts_mic_ok;
}

fn uepi_items() {
    let _: usize = SEGMENT_HEADER_LEN;
    let _: u16 = SEGMENT_SEQUENCES;
    literal!(BurstHeader: sid: Option<Sid>);
    implements!(BurstHeader: Send + Sync + Copy + Debug + Eq);
    let _: fn(&[u8]) -> Option<BurstHeader> = BurstHeader::parse;
    let _: fn(Sid, &[u8], usize, &mut u16) -> Vec<Vec<u8>> = burst;
    literal!(SegmentHeader: pointer: Option<u16>, sequence: u16);
    implements!(SegmentHeader: Send + Sync + Copy + Debug + Eq);
    let _: fn(&[u8; 8]) -> Option<SegmentHeader> = SegmentHeader::parse;
    let _: fn(&SegmentHeader) -> [u8; 8] = SegmentHeader::emit;
}

fn vlan_items() {
    let _: usize = TAG_LEN;
    let _: fn(&[u8]) -> Option<u16> = of;
    let _: fn(&mut [u8]) -> usize = pop;
    let _: fn(&mut [u8], u16) -> Option<()> = push;
}

fn root_items() {
    implements!(GroupId: Send + Sync + Copy + Debug + Ord + Hash + Serialize + DeserializeOwned + TryFrom<i64,
        Error = IdError> + Display + Default);
    let _: GroupId = GroupId::MIN;
    let _: GroupId = GroupId::MAX;
    let _: fn(u16) -> Option<GroupId> = GroupId::new;
    forward!(const fn [] GroupId::get(this: GroupId) -> u16);
    forward!(const fn [] GroupId::index(this: GroupId) -> usize);
    let _: GroupId = GroupId::NONE;
    variants!(IdError: Mac(String), Range { name: &'static str, value: i64, min: u16, max: u16 });
    implements!(IdError: Send + Sync + Clone + Eq + std::error::Error);
    implements!(KeySeq: Send + Sync + Copy + Debug + Default + Eq + Serialize);
    forward!(const fn [] KeySeq::wrapping(value: u8) -> KeySeq);
    forward!(const fn [] KeySeq::get(this: KeySeq) -> u8);
    forward!(const fn [] KeySeq::next(this: KeySeq) -> KeySeq);
    literal!(MacAddr: 0: [u8; 6]);
    implements!(MacAddr: Send + Sync + Copy + Default + Ord + Hash + Serialize + DeserializeOwned
        + FromStr<Err = IdError> + TryFrom<String, Error = IdError> + Display + Debug);
    let _: MacAddr = MacAddr::BROADCAST;
    let _: fn(MacAddr) -> bool = MacAddr::is_group;
    let _: fn(MacAddr) -> bool = MacAddr::is_station;
    let _: fn(MacAddr) -> u64 = MacAddr::to_bits;
    let _: fn(u64) -> MacAddr = MacAddr::from_bits;
    let _: fn(&[u8], usize) -> Option<MacAddr> = MacAddr::at;
    implements!(String: From<MacAddr>);
    implements!(Said: Send + Sync + Copy + Debug + Ord + Hash + Serialize + DeserializeOwned + TryFrom<i64,
        Error = IdError> + Display + From<Sid>);
    let _: Said = Said::MIN;
    let _: Said = Said::MAX;
    let _: fn(u16) -> Option<Said> = Said::new;
    forward!(const fn [] Said::get(this: Said) -> u16);
    forward!(const fn [] Said::index(this: Said) -> usize);
    implements!(Sid: Send + Sync + Copy + Debug + Ord + Hash + Serialize + DeserializeOwned + TryFrom<i64,
        Error = IdError> + Display + From<Said>);
    let _: Sid = Sid::MIN;
    let _: Sid = Sid::MAX;
    let _: fn(u16) -> Option<Sid> = Sid::new;
    forward!(const fn [] Sid::get(this: Sid) -> u16);
    forward!(const fn [] Sid::index(this: Sid) -> usize);
    let _: fn(Sid) -> bool = Sid::is_unicast;
    variants!(Suite: Des56, Des40, Aes128, Aes256);
    implements!(Suite: Send + Sync + Copy + Debug + Ord + Hash + Serialize + DeserializeOwned + Display);
    let _: [Suite; 4] = Suite::ALL;
    let _: fn(u16) -> Option<Suite> = Suite::from_wire;
    let _: fn(Suite) -> u16 = Suite::to_wire;
    let _: fn(Suite) -> &'static str = Suite::name;
    let _: fn(Suite) -> usize = Suite::key_len;
    let _: fn(Suite) -> usize = Suite::block_len;
    implements!(TrafficKey: Send + Sync + Clone + ZeroizeOnDrop + Debug);
    let _: fn(Suite, &[u8], &[u8]) -> Option<TrafficKey> = TrafficKey::new;
    forward!(fn [] TrafficKey::generate(suite: Suite, fill: impl FnMut(&mut [u8])) -> TrafficKey);
    let _: fn(&TrafficKey) -> Suite = TrafficKey::suite;
    let _: fn(&TrafficKey) -> &[u8] = TrafficKey::key;
    let _: fn(&TrafficKey) -> &[u8] = TrafficKey::iv;
    let _: usize = MAX_FRAME;
}
