//! A plant of several channels, fed with packets that are built here byte by byte.

use std::net::{IpAddr, Ipv6Addr};
use std::sync::LazyLock;

use rand::rngs::SmallRng;
use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};
use sheath_modem::pki::{Identity, QuickKeys, TestPki};
use sheath_modem::{Bonding, Channel, Config, Framing, Millis, Plant, Topology, Wiring};
use sheath_wire::checksum::{crc, hcs, internet};
use sheath_wire::l2tp::Session;
use sheath_wire::management::{Management, REG_RSP};
use sheath_wire::packet::{Datagram, Transport};
use sheath_wire::settings::Settings;
use sheath_wire::uepi::SegmentHeader;
use sheath_wire::{MacAddr, Sid};

const CMTS: (MacAddr, Ipv6Addr) =
    (MacAddr([2, 0, 0, 0, 0, 1]), Ipv6Addr::new(0x2001, 0xdb8, 0, 0, 0, 0, 0, 1));
const DEVICE: (MacAddr, Ipv6Addr) =
    (MacAddr([2, 0, 0, 0, 0, 2]), Ipv6Addr::new(0x2001, 0xdb8, 0, 0, 0, 0, 0xa, 0xb0c));
const VLAN: [u8; 4] = [0x81, 0, 0, 7];
const ALL_NODES: MacAddr = MacAddr([0x33, 0x33, 0, 0, 0, 1]);
/// Channels 1 to 4: their sessions, tags and delays. The last has OFDM profile 3.
const DOWNSTREAM: [(u32, u8, Millis); 4] = [(10, 0, 0), (10, 1, 5), (11, 0, 2), (11, 1, 0)];
const DSID: u32 = 0x12345;
const MULTICAST_DSID: u32 = 0x77;
/// The first modem has channels 3, 1 and 2 and forwards by DSID. The other has only channel 1.
const BONDED: usize = 0;
const OLD: usize = 1;

static IDENTITIES: LazyLock<[Identity; 2]> = LazyLock::new(|| {
    let (pki, mut keys) = (TestPki::generate().unwrap(), QuickKeys::new(768));
    [0, 1].map(|number| pki.identity(number, keys.key().unwrap()).unwrap())
});

struct Rig {
    plant: Plant,
    now: Millis,
    /// The next packet sequence number of each session, and the next of each channel.
    sequences: ([u16; 2], [u8; 4]),
    /// Each delivery's modem, and the number in its frame.
    heard: Vec<(usize, u16)>,
}

fn sid(number: u16) -> Sid {
    Sid::new(number).unwrap()
}

fn host(modem: usize) -> MacAddr {
    MacAddr([2, 0xcc, 0, 0, 0, modem as u8])
}

fn mac_frame(element: &[u8], pdu: &[u8]) -> Vec<u8> {
    let [high, low] = ((element.len() + pdu.len()) as u16).to_be_bytes();
    let covered = [&[u8::from(!element.is_empty()), element.len() as u8, high, low], element].concat();
    [&covered, &hcs(&covered)[..], pdu].concat()
}

fn data(element: &[u8], destination: MacAddr, number: u16) -> Vec<u8> {
    let frame = [&destination.0[..], &CMTS.0.0, &[0x88, 0xb5], &number.to_be_bytes(), &[0; 44]].concat();
    mac_frame(element, &[&frame, &crc(&frame)[..]].concat())
}

fn label(dsid: u32) -> Vec<u8> {
    (0x83 << 24 | dsid).to_be_bytes().into()
}

fn sequenced(dsid: u32, sequence: u16) -> Vec<u8> {
    [&(0x85 << 24 | dsid).to_be_bytes()[..], &sequence.to_be_bytes()].concat()
}

fn numbered(number: u16) -> Vec<u8> {
    data(&sequenced(DSID, number), host(BONDED), number)
}

fn on_the_link(destination: (MacAddr, Ipv6Addr), protocol: u8, payload: &[u8]) -> Vec<u8> {
    let [source, destination] = [CMTS, destination].map(|(mac, ip)| (mac, ip.into()));
    let frame =
        Datagram { source, destination, tos: 0, transport: Transport::Raw(protocol) }.to_frame(payload);
    [&frame[..12], &VLAN, &frame[12..]].concat()
}

impl Rig {
    fn new() -> Self {
        let session = Session { source: [0; 4].into(), destination: [0; 4].into(), id: 0 };
        let wiring =
            Wiring { mac: DEVICE.0, cmts_mac: CMTS.0, downstream: session, upstream: session, mtu: 1500 };
        let (mut topology, ends) = (Topology::from(wiring), [CMTS.1, DEVICE.1].map(IpAddr::V6));
        (topology.downstream_ends, topology.upstream_ends, topology.vlan) =
            (ends, [ends[1], ends[0]], Some(7));
        let channel = |(id, (session, tag, delay))| {
            let mut channel = Channel::new(id, session);
            (channel.tag, channel.delay, channel.profile) = (tag, delay, if id == 4 { 3 } else { 0 });
            channel
        };
        topology.downstream = (1..).zip(DOWNSTREAM).map(channel).collect();
        topology.upstream = (1..).zip([(20, 0, 0), (21, 0, 3), (22, 0, 0)]).map(channel).collect();
        let plant = Plant::with_topology(topology, Default::default());
        let mut rig = Self { plant, now: 0, sequences: ([0xfffe; 2], [5; 4]), heard: Vec::new() };
        for (modem, identity) in IDENTITIES.iter().enumerate() {
            let (settings, sid) = (Settings { privacy: false, ..Default::default() }, sid(modem as u16 + 1));
            let config = Config::new(identity.clone(), sid, &settings, b"-");
            rig.plant.add(Config { framing: [Framing::Segments, Framing::Frames][modem], ..config });
            rig.plant.with_modem(modem, 0, |modem| modem.restart(0));
            rig.plant.with_modem(modem, 0, |it| it.handle_message(0, REG_RSP, &[0, modem as u8 + 1, 0]));
            assert!(rig.plant.send(modem, sid, &[[CMTS.0.0, host(modem).0].concat()]));
        }
        let mut bonding = Bonding::default();
        (bonding.channels, bonding.dsid) = (vec![3, 1, 2], Some(DSID));
        bonding.multicast_dsids = Some(vec![MULTICAST_DSID]);
        bonding.flows = vec![vec![(1, sid(1)), (2, sid(11)), (3, sid(12))]];
        rig.plant.bond(BONDED, &bonding);
        rig.sent();
        rig
    }

    /// Each piece has its channel, and its B and E bits. They are all of one session.
    fn packet(&mut self, pieces: &[(usize, u8, &[u8])]) -> Vec<u8> {
        let session = DOWNSTREAM[pieces[0].0 - 1].0;
        let sequence = &mut self.sequences.0[session as usize - 10];
        let mut payload =
            [&session.to_be_bytes()[..], &[0x40, pieces.len() as u8], &sequence.to_be_bytes()].concat();
        *sequence = sequence.wrapping_add(1);
        for &(channel, marks, bytes) in pieces {
            let (sequence, [high, low]) =
                (&mut self.sequences.1[channel - 1], (bytes.len() as u16).to_be_bytes());
            payload.extend([
                marks | high,
                low,
                DOWNSTREAM[channel - 1].1,
                *sequence << 4 | if channel == 4 { 3 } else { 0 },
            ]);
            *sequence = (*sequence + 1) % 16;
        }
        payload.extend(pieces.iter().flat_map(|piece| piece.2));
        on_the_link(DEVICE, 115, &payload)
    }

    fn take(&mut self, packet: &[u8]) {
        let number = |frame: &[u8]| u16::from_be_bytes([frame[14], frame[15]]);
        self.plant.handle_packet(self.now, packet, &mut |it| self.heard.push((it.modem, number(it.frame))));
    }

    fn send(&mut self, channel: usize, frame: &[u8]) {
        let packet = self.packet(&[(channel, 0xc0, frame)]);
        self.take(&packet);
    }

    /// Returns all that was delivered since the last time.
    fn wait(&mut self, time: Millis) -> Vec<(usize, u16)> {
        self.now += time;
        self.plant.handle_timeout(self.now);
        let number = |frame: &[u8]| u16::from_be_bytes([frame[14], frame[15]]);
        self.plant.deliver_due(self.now, &mut |it| self.heard.push((it.modem, number(it.frame))));
        std::mem::take(&mut self.heard)
    }

    fn sent(&mut self) -> Vec<Vec<u8>> {
        std::iter::from_fn(|| self.plant.poll_transmit()).collect()
    }
}

#[test]
fn a_modem_waits_for_its_slowest_channel_and_no_longer_than_it_must() {
    let mut rig = Rig::new();
    [(2, 0), (3, 1), (1, 2), (1, 4)]
        .into_iter()
        .for_each(|(channel, number)| rig.send(channel, &numbered(number)));
    assert_eq!((rig.wait(4), rig.plant.deadline()), (vec![], Some(5)));
    assert_eq!(rig.wait(1), [0, 1, 2].map(|number| (BONDED, number)));
    assert_eq!([rig.wait(13), rig.wait(1)], [vec![], vec![(BONDED, 4)]]);
    // Sequenced null packets on the other channels show at once that 5 is lost.
    rig.send(1, &numbered(6));
    [(2, 7), (3, 8)]
        .into_iter()
        .for_each(|(channel, number)| rig.send(channel, &mac_frame(&sequenced(DSID, number), &[])));
    rig.send(1, &numbered(9));
    assert_eq!(rig.wait(5), [(BONDED, 6), (BONDED, 9)]);
    assert_eq!(
        (rig.plant.channel_counters().resequencing.lost, rig.plant.counters()),
        (2, Default::default())
    );
}

#[test]
fn each_frame_is_taken_only_from_the_right_channel_and_with_the_right_dsid() {
    let cases: [(&[u8], MacAddr, &[_]); 9] = [
        (&[], MacAddr::BROADCAST, &[(OLD, 1), (BONDED, 3)]),
        (&label(MULTICAST_DSID), ALL_NODES, &[(OLD, 1), (BONDED, 3)]),
        (&label(MULTICAST_DSID + 1), ALL_NODES, &[(OLD, 1)]),
        (&[], ALL_NODES, &[(OLD, 1)]),
        (&[0x81, 0xe0], ALL_NODES, &[(OLD, 1)]),
        (&[], host(OLD), &[(OLD, 1)]),
        (&[], host(BONDED), &[(BONDED, 1), (BONDED, 3), (BONDED, 2)]),
        (&label(DSID + 1), host(BONDED), &[]),
        (&sequenced(DSID + 1, 0), host(BONDED), &[]),
    ];
    let mut rig = Rig::new();
    for (element, destination, expected) in cases {
        (1..=4).for_each(|channel| rig.send(channel, &data(element, destination, channel as u16)));
        assert_eq!(rig.wait(30), expected, "{element:x?} to {destination}");
    }
    rig.send(4, &numbered(0));
    assert_eq!((rig.wait(30), rig.plant.channel_counters().unknown_dsid), (vec![], 6));
}

#[test]
fn management_is_heard_only_on_a_modems_own_channels() {
    let mut rig = Rig::new();
    rig.plant.with_modem(OLD, 0, |modem| modem.restart(0));
    let (destination, body) = (IDENTITIES[OLD].mac, &[0, 2, 0]);
    let response = Management { destination, source: CMTS.0, message_type: REG_RSP, body }.to_frame();
    for (channel, is_heard) in [(4, false), (1, true)] {
        rig.send(channel, &response);
        assert_eq!(rig.plant.modem(OLD).is_registered(), is_heard);
    }
}

#[test]
fn a_wrong_tag_profile_vlan_or_sequence_is_noticed() {
    // Offsets are of the VLAN, the packet sequence, the tag, and the channel's sequence and profile.
    for (offset, flip, expected) in [
        (15, 1, (0, 1, 0, 2)),
        (65, 8, (0, 2, 0, 3)),
        (68, 2, (1, 0, 1, 2)),
        (69, 1, (1, 0, 1, 2)),
        (69, 0x80, (0, 0, 2, 3)),
    ] {
        let mut rig = Rig::new();
        for turn in 0..3 {
            let mut packet = rig.packet(&[(1, 0xc0, &data(&[], host(OLD), turn))]);
            packet[offset] ^= flip * u8::from(turn == 1);
            rig.take(&packet);
        }
        let (malformed, counters) = (rig.plant.counters().malformed, rig.plant.channel_counters());
        assert_eq!(
            (malformed, counters.packet_gaps, counters.channel_gaps, rig.heard.len()),
            expected,
            "{offset}"
        );
    }
}

#[test]
fn a_solicitation_is_answered_only_if_a_host_would() {
    let sum = |ends: [Ipv6Addr; 2], message: &[u8]| {
        internet(&[&ends[0].octets()[..], &ends[1].octets(), &[0, 32, 0, 58], message].concat())
    };
    let group = (MacAddr([0x33, 0x33, 0xff, 0xa, 0xb, 0xc]), "ff02::1:ff0a:b0c".parse().unwrap());
    let mut message = [&[135, 0, 0, 0, 0, 0, 0, 0][..], &DEVICE.1.octets(), &[1, 1], &CMTS.0.0].concat();
    let checksum = sum([CMTS.1, group.1], &message);
    message[2..4].copy_from_slice(&checksum.to_be_bytes());
    let (mut rig, packet) = (Rig::new(), on_the_link(group, 58, &message));
    // The group's address, the VLAN, the hop limit, the checksum and the target.
    for offset in [5, 15, 25, 60, 81] {
        let mut packet = packet.clone();
        packet[offset] ^= 1;
        rig.take(&packet);
        assert!(rig.sent().is_empty(), "{offset}");
    }
    rig.take(&packet);
    let [answer] = &rig.sent()[..] else { panic!("there is one answer") };
    assert_eq!(
        answer[..26],
        [&CMTS.0.0[..], &DEVICE.0.0, &VLAN, &[0x86, 0xdd, 0x60, 0, 0, 0, 0, 32, 58, 255]].concat()
    );
    assert_eq!((answer[58], answer[62], sum([DEVICE.1, CMTS.1], &answer[58..])), (136, 0x60, 0));
    assert_eq!(answer[66..], [&DEVICE.1.octets()[..], &[2, 1], &DEVICE.0.0].concat());
}

#[test]
fn a_flows_segments_take_each_session_and_sid_in_turn_and_arrive_skewed() {
    let mut rig = Rig::new();
    rig.plant.send(BONDED, sid(1), &vec![vec![2; 1300]; 3]);
    // The session, its packet sequence, the SID and the segment's number.
    let read = |packet: &Vec<u8>| {
        let number = SegmentHeader::parse(packet[80..].first_chunk().unwrap()).unwrap().sequence;
        (packet[61], packet[65], packet[75], number)
    };
    assert_eq!(
        rig.sent().iter().map(read).collect::<Vec<_>>(),
        [(22, 0, 12, 2), (20, 6, 1, 3), (22, 1, 12, 5), (20, 7, 1, 6)]
    );
    rig.wait(2);
    assert!(rig.sent().is_empty());
    rig.wait(1);
    assert_eq!(rig.sent().iter().map(read).collect::<Vec<_>>(), [(21, 0, 11, 4), (21, 1, 11, 7)]);
}

#[test]
fn frames_arrive_in_order_however_they_are_cut_and_packed() {
    for seed in 0..20 {
        let (mut rig, mut rng, mut heard) = (Rig::new(), SmallRng::seed_from_u64(seed), Vec::new());
        for round in 0..100 {
            // What each of the modem's channels has to send, last first.
            let mut queues: [Vec<(usize, u8, Vec<u8>)>; 3] = Default::default();
            for number in 10 * round..10 * round + 10 {
                let (frame, channel) = (numbered(number), rng.random_range(1..=3));
                let pieces = frame.chunks(rng.random_range(20..120));
                let last = pieces.len() - 1;
                for (place, piece) in pieces.enumerate() {
                    let marks = u8::from(place == 0) << 7 | u8::from(place == last) << 6;
                    queues[channel - 1].insert(0, (channel, marks, piece.into()));
                }
            }
            while queues.iter().any(|queue| !queue.is_empty()) {
                let session: &[usize] = if rng.random() { &[0, 1] } else { &[2] };
                let pieces: Vec<_> =
                    (0..8).filter_map(|_| queues[*session.choose(&mut rng)?].pop()).collect();
                if !pieces.is_empty() {
                    let packet =
                        rig.packet(&pieces.iter().map(|it| (it.0, it.1, &it.2[..])).collect::<Vec<_>>());
                    rig.take(&packet);
                }
            }
            heard.extend(rig.wait(*[0, 1, 2, 500].choose(&mut rng).unwrap()));
        }
        assert!(
            heard.into_iter().chain(rig.wait(5)).eq((0..1000).map(|number| (BONDED, number))),
            "seed {seed}"
        );
        let counters = rig.plant.channel_counters();
        assert!(counters.resequencing.held > 100 && counters.packet_gaps + counters.channel_gaps == 0);
    }
}

#[test]
fn no_damaged_packet_makes_it_panic() {
    let (mut rig, mut rng) = (Rig::new(), SmallRng::seed_from_u64(1));
    for number in 0..30_000 {
        let frame = numbered(number);
        let mut packet = rig.packet(&[(1, 0xc0, &frame), (2, 0x80, &frame[..9]), (2, 0x40, &frame[9..])]);
        let at = rng.random_range(0..100);
        match rng.random_range(0..4) {
            0 => packet.truncate(at),
            _ => packet[at] = rng.random(),
        }
        rig.take(&packet);
        rig.wait(1);
    }
    assert!(rig.plant.counters().malformed > 1000);
}
