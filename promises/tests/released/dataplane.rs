//! `sheath_dataplane`, as released.

use std::collections::BTreeMap;
use std::fmt::{Debug, Display};
use std::hash::Hash;
use std::iter::Sum;
use std::net::{IpAddr, Ipv4Addr};
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::time::{Instant, SystemTime};

use arrayvec::ArrayVec;
use dpdk::{Eal, Port, Queues, Selector};
use ipnet::IpNet;
use serde::Serialize;
use serde::de::DeserializeOwned;
use sheath_dataplane::cipher::{Crc, Engine, Kernel, Schedule, Unsupported};
use sheath_dataplane::classifier::{Action, MaskedByte, Rule, RuleError, RuleIndex, Rules, hidden_rules};
use sheath_dataplane::pipeline::{BATCH, Buffer, Downstream, Link, Output, Upstream};
use sheath_dataplane::tables::{
    Bindings, Host, Keys, Layout, MaskError, MaskedAddress, Modem, ModemId, MulticastMap, Policy, Profile,
    Protection, Reader, Sighting, View, Writer, create, is_exclusive,
};
use sheath_dataplane::tap::{Filtering, Payload, Record, Selection, Summary, Tap, Trace};
use sheath_dataplane::worker::{Attachment, Lane, Worker};
use sheath_dataplane::{Direction, DropReason, Event, Inbound, Millis, ModemTotals, Stage, Totals};
use sheath_wire::arp::Arp;
use sheath_wire::dhcp::HostType;
use sheath_wire::l2tp::Session;
use sheath_wire::mac::MAX_MAC_FRAME;
use sheath_wire::packet::Ip;
use sheath_wire::{GroupId, KeySeq, MAX_FRAME, MacAddr, Said, Sid, TrafficKey};
use zeroize::ZeroizeOnDrop;

use crate::{Own, any};

fn cipher_items() {
    implements!(Crc: Send + Sync + Copy + Debug);
    let _: fn(Kernel) -> Crc = Crc::new;
    let _: fn(Crc, &[u8]) -> [u8; 4] = Crc::of;
    let _: fn(Crc, &[u8]) -> Option<&[u8]> = Crc::strip;
    implements!(Schedule: Send + Sync + ZeroizeOnDrop);
    let _: fn(&TrafficKey) -> Schedule = Schedule::new;
    variants!(Kernel: Avx512, Avx2, Portable);
    implements!(Kernel: Send + Sync + Copy + Debug + Eq + Serialize + DeserializeOwned + Display);
    forward!(fn [] Kernel::available() -> impl Iterator<Item = Kernel>);
    let _: fn() -> Kernel = Kernel::best;
    let _: fn(Kernel) -> Result<Kernel, Unsupported> = Kernel::check;
    implements!(Unsupported: Send + Sync + Copy + Eq + std::error::Error);
    implements!(Engine: Send);
    let _: fn(Kernel) -> Result<Engine, Unsupported> = Engine::new;
    forward!(fn ['a] Engine::encrypt(this: &mut Engine,
        packets: impl IntoIterator<Item = (&'a Schedule, &'a mut [u8])>));
    forward!(fn ['a] Engine::decrypt(this: &mut Engine,
        packets: impl IntoIterator<Item = (&'a Schedule, &'a mut [u8])>));
}

fn classifier_items() {
    variants!(Action: Accept, Drop);
    implements!(Action: Send + Sync + Copy + Debug + Default + Eq + Serialize + DeserializeOwned);
    literal!(MaskedByte: value: u8, mask: u8);
    implements!(MaskedByte: Send + Sync + Copy + Debug + Default + Eq);
    literal!(Rule: source: Option<MaskedAddress>, destination: Option<MaskedAddress>, protocol: Option<u8>,
        tos: MaskedByte, source_port: Option<u16>, destination_port: Option<u16>, tcp_flags: MaskedByte,
        action: Action);
    implements!(Rule: Send + Sync + Copy + Debug + Default + Eq);
    let _: fn(&Rule) -> Result<(), RuleError> = Rule::check;
    variants!(RuleError: Index(i64), Families, Flags, NoPorts(u8), FlagsOnUdp);
    implements!(RuleError: Send + Sync + Copy + Eq + std::error::Error);
    implements!(RuleIndex: Send + Sync + Copy + Debug + Ord + Hash + Serialize + DeserializeOwned
        + TryFrom<i64, Error = RuleError>);
    let _: RuleIndex = RuleIndex::MAX;
    let _: fn(RuleIndex) -> u16 = RuleIndex::get;
    let _ = |value: Rules| -> BTreeMap<RuleIndex, Rule> { value };
    let _: fn(&Rules) -> Vec<(RuleIndex, RuleIndex)> = hidden_rules;
}

fn pipeline_items() {
    implements!(Downstream: Send);
    let _: fn(Link, Kernel) -> Result<Downstream, Unsupported> = Downstream::new;
    forward!(fn [O: Output]
        Downstream::forward(this: &mut Downstream, view: &View<'_>, frames: &mut Vec<O::Buffer>,
        cable: &mut O));
    forward!(fn [O: Output] Downstream::send_control(this: &mut Downstream, view: &View<'_>, cable: &mut O));
    forward!(fn [O: Output]
        Downstream::send_management(this: &mut Downstream, view: &View<'_>, messages: &mut Vec<O::Buffer>,
        cable: &mut O));
    forward!(fn [B: Buffer] Upstream::new(link: Link, kernel: Kernel) -> Result<Upstream<B>, Unsupported>);
    forward!(fn [B: Buffer, O: Output<Buffer = B>]
        Upstream::forward(this: &mut Upstream<B>, view: &View<'_>, packets: &mut Vec<B>, network: &mut O,
        mac_software: Option<&mut O>));
    let _: usize = BATCH;
    impl Buffer for Own {
        fn bytes(&self) -> &[u8] {
            any()
        }
        fn bytes_mut(&mut self) -> &mut [u8] {
            any()
        }
        fn prepend(&mut self, _: usize) -> Option<&mut [u8]> {
            any()
        }
        fn append(&mut self, _: usize) -> Option<&mut [u8]> {
            any()
        }
        fn keep(&mut self, _: usize, _: usize) {
            any()
        }
    }
    impl Output for Own {
        type Buffer = Own;
        fn copy(&mut self, _: &[u8]) -> Option<Self::Buffer> {
            any()
        }
        fn send(&mut self, _: Self::Buffer) {
            any()
        }
    }
    literal!(Link: mac: MacAddr, local_ip: Ipv4Addr, remote_ip: Ipv4Addr, depi_id: u32, uepi_id: u32,
        mtu: usize);
    implements!(Link: Send + Sync + Copy + Debug + Eq);
    let _: fn(&Link) -> Session = Link::downstream_session;
    let _: fn(&Link) -> Session = Link::upstream_session;
}

fn tables_items<'a>() {
    literal!(Sighting: modem: ModemId, sid: Sid, host: Host, address: Option<IpAddr>);
    implements!(Sighting: Send + Sync + Copy + Debug + Eq);
    implements!(Keys: Send + Sync);
    let _: fn(Option<ModemId>, [(KeySeq, Millis, &TrafficKey); 2]) -> Keys = Keys::new;
    variants!(MaskError: Families, Holes);
    implements!(MaskError: Send + Sync + Copy + Eq + std::error::Error);
    implements!(MaskedAddress: Send + Sync + Copy + Debug + Eq + From<IpNet>);
    let _: fn(IpAddr, IpAddr) -> Result<MaskedAddress, MaskError> = MaskedAddress::new;
    let _: fn(&MaskedAddress) -> IpAddr = MaskedAddress::address;
    let _: fn(&MaskedAddress) -> IpAddr = MaskedAddress::mask;
    let _: fn(&MaskedAddress, IpAddr) -> bool = MaskedAddress::matches;
    literal!(MulticastMap: 0: Vec<(MaskedAddress, Said)>);
    implements!(MulticastMap: Send + Sync + Clone + Debug + Default);
    let _: fn(&MulticastMap, IpAddr) -> Option<Said> = MulticastMap::find;
    literal!(Bindings: 0: [GroupId; 10]);
    implements!(Bindings: Send + Sync + Copy + Debug + Default + Eq);
    let _: fn(&Bindings, Option<HostType>, Direction) -> GroupId = Bindings::group;
    literal!(Host: mac: MacAddr, host_type: HostType, dhcp_only: bool);
    implements!(Host: Send + Sync + Copy + Debug + Eq);
    implements!(Modem: Send + Sync + Debug);
    forward!(fn [] Modem::new(profile: Profile, hosts: impl IntoIterator<Item = (Host, Millis)>,
        nets: impl IntoIterator<Item = (IpNet, Millis)>) -> Modem);
    let _: fn(&Modem, MacAddr) -> Option<Millis> = Modem::host_last_seen;
    let _: fn(&Modem, IpNet) -> Option<Millis> = Modem::net_last_seen;
    implements!(ModemId: Send + Sync + Copy + Debug + Ord + Hash);
    literal!(Policy: active: bool, learnable: bool, max_hosts: u16, max_addresses: u16, max_ipv6: Option<u16>,
        groups: Bindings);
    implements!(Policy: Send + Sync + Copy + Debug + Eq);
    let _: fn(&Policy, IpAddr) -> (usize, usize) = Policy::allowance;
    let _: fn(&Policy, [usize; 2], IpAddr) -> bool = Policy::has_room;
    literal!(Profile: id: ModemId, mac: MacAddr, sid: Sid, protection: Protection, network_access: bool,
        segment_headers: bool, policy: Policy);
    implements!(Profile: Send + Sync + Copy + Debug + Eq);
    variants!(Protection: Clear, Primary, EachSid);
    implements!(Protection: Send + Sync + Copy + Debug + Eq);
    let _: fn(IpNet) -> bool = is_exclusive;
    implements!(Reader: Send + Sync);
    forward!(fn [R] Reader::with_view(this: &mut Reader, domain: usize, now: Millis,
        work: impl FnOnce(&View<'_>) -> R) -> R);
    implements!(View<'static>: Send);
    let _: fn(&View<'a>, GroupId, &Ip<'_>) -> Result<(), DropReason> = View::filter;
    implements!(Writer: Send + Sync);
    let _: fn(&Writer) -> Layout = Writer::layout;
    let _: fn(&mut Writer) -> ModemId = Writer::new_modem_id;
    let _: fn(&mut Writer, usize, &[Sid], Modem) -> Arc<Modem> = Writer::set_modem;
    let _: fn(&mut Writer, usize, Sid) = Writer::clear_sid;
    let _: fn(&mut Writer, usize, Said, Option<Keys>) = Writer::set_keys;
    let _: fn(&mut Writer, usize, MulticastMap) = Writer::set_multicast;
    let _: fn(&mut Writer, usize, MacAddr, Option<Sid>) -> bool = Writer::set_mac;
    let _: fn(&mut Writer, usize, IpNet, Option<Sid>) -> bool = Writer::set_net;
    let _: fn(&mut Writer, usize, bool) = Writer::set_hosts_full;
    let _: fn(&mut Writer, usize, MacAddr) = Writer::set_next_hop;
    let _: fn(&mut Writer, GroupId, &Rules) = Writer::set_group;
    let _: fn(&mut Writer, Option<Arc<Tap>>) = Writer::set_tap;
    let _: fn(&Writer, GroupId, RuleIndex) -> u64 = Writer::matches;
    let _: fn(&mut Writer, usize) -> Option<Sighting> = Writer::take_sighting;
    let _: fn(&mut Writer, usize) = Writer::finish_sightings;
    let _: fn(&mut Writer, usize) -> Option<Inbound> = Writer::take_message;
    let _: fn(&mut Writer, usize) -> Option<Inbound> = Writer::take_keyed_message;
    let _: fn(&mut Writer, usize) -> Option<Event> = Writer::take_event;
    let _: fn(&mut Writer, usize, &[u8]) -> bool = Writer::send_frame;
    let _: fn(&mut Writer, usize, Arp) = Writer::send_arp;
    let _: fn(&Writer, usize, Direction) -> Totals = Writer::totals;
    let _: fn(&Writer, usize, Sid) -> [ModemTotals; 2] = Writer::modem_totals;
    let _: fn(&mut Writer) -> usize = Writer::reclaim;
    literal!(Layout: domains: usize, workers: usize, max_hosts: usize, kernel: Kernel);
    implements!(Layout: Send + Sync + Copy + Debug);
    let _: fn(Layout) -> Result<(Writer, Vec<Reader>), Unsupported> = create;
}

fn tap_items() {
    literal!(Selection: mac: Option<MacAddr>, domain: Option<usize>, count: u64, captures: bool);
    implements!(Selection: Send + Sync + Copy + Debug);
    implements!(Tap: Send + Sync);
    let _: fn(Selection) -> Tap = Tap::new;
    let _: fn(&Tap) -> Option<Record> = Tap::take;
    let _: fn(&Tap) -> bool = Tap::is_done;
    let _: fn(&Tap) -> u64 = Tap::missed;
    literal!(Record: time: SystemTime, domain: usize, direction: Direction,
        frame: ArrayVec<u8, MAX_MAC_FRAME>, trace: Option<Trace>);
    implements!(Record: Send + Sync);
    let _ = |value: Filtering| -> (GroupId, Option<(u16, Action)>) { value };
    literal!(Trace: grant: Option<Sid>, modem: Option<(MacAddr, Sid)>, key: Option<(Said, KeySeq)>,
        frame: Option<Summary>, filter: Option<Filtering>, dropped: Option<DropReason>);
    implements!(Trace: Send + Sync + Copy + Debug + Default);
    literal!(Summary: len: usize, macs: [MacAddr; 2], payload: Payload);
    implements!(Summary: Send + Sync + Copy + Debug);
    variants!(Payload: Ip { addresses: [IpAddr; 2], protocol: u8, ports: Option<[u16; 2]> },
        Arp { sender: IpAddr, target: IpAddr }, Management(u8), Other);
    implements!(Payload: Send + Sync + Copy + Debug);
}

fn worker_items() {
    implements!(Attachment: Send + From<Port>);
    let _: fn(Eal, Queues, &[Selector]) -> Result<Vec<Attachment>, dpdk::Error> = Attachment::share;
    implements!(Lane: Send);
    forward!(fn [] Lane::pair(domain: usize, link: Link, kernel: Kernel,
        argument3: [impl Into<Attachment>; 2], mac_software: Option<Port>) -> Result<[Lane; 2], Unsupported>);
    let _: fn(&Lane) -> usize = Lane::domain;
    let _: fn(&Lane) -> Direction = Lane::direction;
    let _: fn(&Lane) -> Option<usize> = Lane::node;
    implements!(Worker: Send);
    let _: fn(Reader, Vec<Lane>) -> Worker = Worker::new;
    let _: fn(&mut Worker, Millis) -> usize = Worker::poll;
    let _: fn(&mut Worker, Instant, &AtomicBool) = Worker::run;
}

fn root_items() {
    literal!(ModemTotals: frames: u64, bytes: u64, drops: u64, last_drop: Option<DropReason>);
    implements!(ModemTotals: Send + Sync + Copy + Debug + Default + Eq);
    let _: fn(ModemTotals, ModemTotals) -> ModemTotals = ModemTotals::since;
    variants!(Stage: Receive, Deframe, Lookup, Filter, Cipher, Transmit);
    implements!(Stage: Send + Sync + Copy + Debug + Eq);
    let _: [Stage; 6] = Stage::ALL;
    let _: fn(Stage) -> &'static str = Stage::name;
    fields!(Totals: received: u64, polls: u64, batches: u64, frames: u64, bytes: u64, multicast: u64,
        broadcast: u64);
    implements!(Totals: Send + Sync + Clone + Debug + Eq + Sum);
    let _: fn(&Totals, Stage) -> u64 = Totals::cycles;
    let _: fn(&Totals, DropReason) -> u64 = Totals::dropped;
    forward!(fn [] Totals::drops(this: &Totals) -> impl Iterator<Item = (DropReason, u64)>);
    variants!(DropReason: TooShort, TooLong, WrongVlan, WorkerBusy, NotPseudowire, BadTunnel, WrongSession,
        BadSublayer, LostPacket, StalePacket, Incomplete, BadHcs, BadHeader, BandwidthRequest, Suppressed,
        UnknownSid, WrongSid, NoKey, UnknownKey, NotEncrypted, BadCrc, BadManagement, OtherManagement,
        ManagementRate, ControlBusy, UnknownDestination, NoAccess, BadPacket, BadSource, MacTaken, MacLimit,
        AddressTaken, AddressLimit, NotLearnable, DhcpServer, LearningFull, HiddenHeader, Filtered, NoNextHop,
        NoBuffer, TransmitFull);
    implements!(DropReason: Send + Sync + Copy + Debug + Ord + Display);
    let _: &[DropReason] = DropReason::ALL;
    let _: fn(DropReason) -> &'static str = DropReason::name;
    let _: fn(DropReason) -> &'static str = DropReason::meaning;
    variants!(Event: Arp(Arp), UnknownKey { sid: Sid, said: Said },
        Refused { sid: Sid, host: MacAddr, address: Option<IpAddr>, reason: DropReason },
        Lease { host: MacAddr, net: IpNet });
    implements!(Event: Send + Sync + Copy + Debug + Eq);
    literal!(Inbound: sid: Option<Sid>, encrypted_by: Option<ModemId>, message: ArrayVec<u8, MAX_FRAME>);
    implements!(Inbound: Send + Sync + Debug);
    let _ = |value: Millis| -> u64 { value };
    variants!(Direction: Downstream, Upstream);
    implements!(Direction: Send + Sync + Copy + Debug + Eq + Hash);
    let _: [Direction; 2] = Direction::BOTH;
    let _: fn(Direction) -> &'static str = Direction::name;
}
