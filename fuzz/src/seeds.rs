//! Valid inputs to start from.

use sheath_modem::Framing;
use sheath_wire::arp::Arp;
use sheath_wire::checksum::{crc, hcs};
use sheath_wire::l2tp::Session;
use sheath_wire::mac::{self, Header, Kind};
use sheath_wire::management::{BPKM_REQ, Management};
use sheath_wire::packet::{Datagram, Transport};
use sheath_wire::psp::{self, Table};
use sheath_wire::settings::{CpeControl, Settings, Timer, Timers};
use sheath_wire::{GroupId, MacAddr, tlv, uepi};

use crate::rig::{LINK, PKI, Rig, sid};

const HOST: MacAddr = MacAddr([2, 0, 0, 0, 3, 1]);

fn piece(options: u8, bytes: &[u8]) -> Vec<u8> {
    [&[options][..], &(bytes.len() as u16).to_be_bytes(), bytes].concat()
}

fn datagram(ends: [(MacAddr, &str); 2], transport: Transport, payload: &[u8]) -> Vec<u8> {
    let [source, destination] = ends.map(|(mac, ip)| (mac, ip.parse().expect("it is an address")));
    Datagram { source, destination, tos: 0, transport }.to_frame(payload)
}

fn ethernet() -> Vec<Vec<u8>> {
    let (v4, v6) =
        ([(HOST, "10.0.0.2"), (LINK.mac, "10.0.0.1")], [(HOST, "2001:db8::2"), (LINK.mac, "fe80::1")]);
    let dhcp = |operation: u8, options: &[u8]| {
        [
            &[operation, 1, 6][..],
            &[0; 13],
            &[10, 0, 0, 9],
            &[0; 8],
            &HOST.0,
            &[0; 202],
            &[99, 130, 83, 99],
            options,
        ]
        .concat()
    };
    let lease = [&[7, 0, 0, 0, 0, 3, 0, 40][..], &[0; 12], &[0, 5, 0, 24, 0x20, 1], &[9; 22]].concat();
    let tcp = datagram(v4, Transport::Tcp { ports: (1024, 80), flags: 2 }, b"data");
    vec![
        [&tcp[..12], &[0x81, 0, 0, 5], &tcp[12..]].concat(),
        tcp,
        datagram(v6, Transport::Raw(0), &[17, 0, 1, 4, 0, 0, 0, 0, 4, 0, 1, 189, 0, 8, 0, 0]),
        datagram(v6, Transport::Raw(58), &[&[136, 0, 0, 0, 0, 0, 0, 0, 0x20, 1][..], &[7; 14]].concat()),
        datagram(v4, Transport::Udp(68, 67), &dhcp(1, b"\x35\x01\x03\x3c\x04pktc\x2b\x06\x02\x04EMTA\xff")),
        datagram(
            [v4[1], (MacAddr::BROADCAST, "255.255.255.255")],
            Transport::Udp(67, 68),
            &dhcp(2, b"\x35\x01\x05\xff"),
        ),
        datagram(v6, Transport::Udp(546, 547), b"\x01\0\0\0\0\x10\0\x0a\0\0\x11\x8b\0\x04pktc"),
        datagram([v6[0], (HOST, "fe80::2")], Transport::Udp(547, 546), &lease),
        datagram(
            v4,
            Transport::Udp(68, 67),
            &dhcp(1, b"\x34\x01\x03\x35\x01\x04\x32\x04\x0a\0\0\x09\x3d\x01a\xff"),
        ),
        datagram(
            [v4[1], (HOST, "10.0.0.9")],
            Transport::Udp(67, 68),
            &dhcp(2, b"\x35\x01\x05\x33\x02\0\0\x33\x02\0\x01\x36\x01s"),
        ),
        datagram(v4, Transport::Udp(67, 67), &dhcp(2, b"\x35\x01\x0d\x52\x08\x02\x06abcdef")),
        datagram(v6, Transport::Udp(546, 547), &[&[8], &lease[1..]].concat()),
        datagram(
            [v6[0], (HOST, "fe80::2")],
            Transport::Udp(547, 547),
            &[&[13; 34][..], &[0, 9, 0, 48], &lease].concat(),
        ),
        datagram(v6, Transport::Udp(547, 546), &[&[15, 0, 0, 0, 0, 45, 0, 28], &lease[20..]].concat()),
        datagram([v4[1], (PKI.1.mac, "10.1.0.1")], Transport::Udp(1, 2), b"to the modem"),
        Arp::request(HOST, LINK.remote_ip, LINK.local_ip).to_frame().into(),
    ]
}

pub(crate) fn ip() -> Vec<Vec<u8>> {
    ethernet().iter().map(|frame| piece(0, frame)).collect()
}

fn clear_frames() -> Vec<Vec<u8>> {
    ethernet()
        .iter()
        .map(|frame| mac::frame(Kind::Packet, None, &[frame, &crc(frame)[..]].concat()))
        .collect()
}

/// For each framing, the packets of a modem that comes online and sends.
fn conversations() -> [Vec<Vec<u8>>; 4] {
    [Framing::Frames, Framing::Concatenations, Framing::Fragments, Framing::Segments].map(|framing| {
        let mut rig = Rig::new(framing);
        rig.lab.plant.send(0, sid(0), &ethernet()[..3]);
        rig.history.into_iter().chain(std::iter::from_fn(|| rig.lab.plant.poll_transmit())).collect()
    })
}

fn sublayers(packets: &[Vec<u8>]) -> impl Iterator<Item = &[u8]> {
    packets.iter().filter_map(|packet| Some(Session::parse(packet).ok()?.1))
}

fn payloads(packets: &[Vec<u8>]) -> impl Iterator<Item = &[u8]> {
    sublayers(packets)
        .filter_map(|sublayer| Some(psp::Packet::parse(sublayer, Table::Upstream)?.nth(1)?.bytes))
}

pub(crate) fn frames() -> Vec<Vec<u8>> {
    let keyed =
        conversations().map(|packets| payloads(&packets).flat_map(|payload| piece(4, payload)).collect());
    clear_frames().iter().map(|frame| piece(1, frame)).chain(keyed).collect()
}

pub(crate) fn uepi() -> Vec<Vec<u8>> {
    let split = |len| {
        uepi::burst(sid(1), &clear_frames()[..3].concat(), len, &mut 0)
            .iter()
            .flat_map(|sublayer| piece(0, sublayer))
            .collect()
    };
    let keyed =
        conversations().map(|packets| sublayers(&packets).flat_map(|sublayer| piece(0, sublayer)).collect());
    [60, 1400].map(split).into_iter().chain(keyed).collect()
}

pub(crate) fn bpkm() -> Vec<Vec<u8>> {
    let history = Rig::new(Framing::Frames).history;
    let messages =
        payloads(&history).filter_map(|frame| Management::parse(Header::parse(frame).ok()?.body(frame)?));
    messages
        .filter(|message| message.message_type == BPKM_REQ)
        .map(|message| piece(0, message.body))
        .collect()
}

fn modem_file() -> Vec<u8> {
    let mut file = Settings {
        timers: Timers::default().with(Timer::TekGrace, 60),
        cpe_macs: vec![HOST],
        cpe_control: Some(CpeControl { max_cpe_ip: 2, active: true, learnable: true }),
        cpe_ipv4: vec![[10, 0, 0, 2].into()],
        cpe_ipv6: "2001:db8::2".parse().into_iter().collect(),
        cpe_ipv6_prefixes: "2001:db8:1::/48".parse().into_iter().collect(),
        filter_groups: vec![GroupId::MAX; 4],
        privacy: false,
        segment_headers: true,
        ..Default::default()
    }
    .to_tlvs();
    tlv::put(&mut file, 43, b"\x08\x03\xff\xff\xff\x07\x0e\x01\x01a\x02\x09\x01\x04\x0a\x07\0\0\x02\x01\x10");
    tlv::sign(&mut file, b"secret");
    file
}

pub(crate) fn tlvs() -> Vec<Vec<u8>> {
    let file = modem_file();
    let parts = [1, 2].map(|number| piece(16 | 8 | 3, &[&[0, 4, 2, number], &file[..]].concat()));
    vec![
        piece(8 | 2, &[&[0, 3], &file[..]].concat()),
        piece(0, &[&[0, 1], &file[..]].concat()),
        parts.concat(),
    ]
}

/// v2c requests of each kind, under each MIB's root, and a v3 discovery.
pub(crate) fn snmp() -> Vec<Vec<u8>> {
    let ber = |tag: u8, parts: &[&[u8]]| [&[tag, parts.concat().len() as u8][..], &parts.concat()].concat();
    let request = |kind, oid: &[u8], value: &[u8]| {
        let binding = ber(0x30, &[&ber(0x30, &[&ber(6, &[&[0x2b, 6, 1], oid]), value])]);
        ber(
            0x30,
            &[b"\x02\x01\x01\x04\x02rw", &ber(kind, &[b"\x02\x01\x07\x02\x01\x00\x02\x01\x09", &binding])],
        )
    };
    let oids: [&[u8]; 9] = [
        &[2, 1, 1, 5, 0],
        &[2, 1, 10, 127, 1, 3, 3, 1, 9, 1],
        &[2, 1, 10, 127, 5, 1, 2, 1, 1, 1, 1],
        &[2, 1, 126, 1, 2, 1, 1, 1, 1],
        &[2, 1, 126, 1, 2, 3, 1, 3, 1, 1],
        &[2, 1, 126, 1, 2, 5, 2, 1, 7, 9],
        &[3, 83, 4, 1, 1, 1, 1, 1],
        &[3, 83, 4, 1, 6, 1, 12, 10, 1],
        &[3, 83, 4, 1, 6, 1, 3, 0x88, 0, 1],
    ];
    let kinds: [(u8, &[u8]); 5] =
        [(0xa0, &[5, 0]), (0xa1, &[5, 0]), (0xa5, &[5, 0]), (0xa3, &[2, 1, 4]), (0xa3, &[4, 4, 10, 0, 0, 0])];
    let security = ber(4, &[&ber(0x30, &[b"\x04\0\x02\x01\0\x02\x01\0\x04\0\x04\0\x04\0"])]);
    let header = ber(0x30, &[b"\x02\x01\x01\x02\x02\x05\xdc\x04\x01\x04\x02\x01\x03"]);
    let scoped = ber(0x30, &[b"\x04\0\x04\0", &ber(0xa0, &[b"\x02\x01\x01\x02\x01\0\x02\x01\0\x30\0"])]);
    let discovery = ber(0x30, &[b"\x02\x01\x03", &header, &security, &scoped]);
    oids.iter()
        .flat_map(|oid| kinds.map(|(kind, value)| request(kind, oid, value)))
        .chain([discovery])
        .collect()
}

pub(crate) fn import() -> Vec<Vec<u8>> {
    let texts = [
        "cable filter group 10 index 1 ip-proto 257 dest-port 1900 ip-tos 0xff 0x10 match-action drop\nno cable filter group 10 index 2\n",
        "cable filter group 602\n index 1 ip-version ipv6\n index 1 v6-src-address 2001:db8::\n index 1 v6-src-pfxlen 48\nexit\n",
        "cable filter group 1 index 9 src-ip 192.0.2.0\ncable filter group 1 index 9 src-mask 255.255.255.0 tcp-flags 2 2 status inactive\n",
        "configure cable submgmt default filter-group host upstream 10\ncable submgmt default max-cpe 4\nno cable submgmt default active\n",
    ];
    texts.map(Vec::from).into()
}

pub(crate) fn socket() -> Vec<Vec<u8>> {
    let fields = [
        r#""modems""#,
        r#""certs""#,
        r#""filters""#,
        r#""runtime""#,
        r#""cpe""#,
        r#""modem","mac":"02cb.0000.0001""#,
        r#""reset-authorization","mac":"02:cb:00:00:00:01","reset":"invalidate-teks""#,
        r#""set-modem-trust","mac":"02:cb:00:00:00:01","trusted":false"#,
        r#""set-ca-trust","index":2,"trust":"untrusted""#,
        r#""reset-keys","said":1"#,
        r#""distrust-key","index":2"#,
        r#""add-modem","modem":{"mac":"02:cb:00:00:00:01","sids":[9],"ranging":"bonded-eae"}"#,
        r#""add-modem","modem":{"mac":"02:cb:00:00:00:01","sids":[9,10],"previous_sid":1,"said":1,"max_frame":2000}"#,
        r#""set-filter-group","group":3,"rules":[{"group":3,"index":1,"src_addr":"10.0.0.0/8","dst_port":1,"tcp_flags":["syn"]}]"#,
        r#""add-modem","modem":{"mac":"02-00-00-00-00-09","sids":[9,10],"settings":{"privacy":false,"cpe_ipv6_prefixes":["2001:db8::/48"],"max_cpe_mac":2}}"#,
    ];
    fields.map(|fields| format!(r#"{{"version":1,"op":{fields}}}"#).into()).into()
}

/// L2TPv3 over IPv6 on a VLAN, from the core or to it.
fn tunnelled(is_from_core: bool, session: u32, payload: &[u8]) -> Vec<u8> {
    let mut ends = [(LINK.mac, "2001:db8::1"), (HOST, "2001:db8::2")];
    ends.rotate_left(usize::from(!is_from_core));
    let frame = datagram(ends, Transport::Raw(115), &[&session.to_be_bytes(), payload].concat());
    [&frame[..12], &[0x81, 0, 0, 7], &frame[12..]].concat()
}

/// A vendor, a type and a value.
type Avp<'a> = (u16, u8, &'a [u8]);

/// A connection and one session, from start to end.
fn control_messages() -> Vec<Vec<u8>> {
    let (core, device): (&[u8], &[u8]) = (&[0, 0, 0, 1], &[0, 0x43, 0, 0]);
    let messages: [(bool, u8, &[Avp<'_>]); 7] = [
        (
            true,
            1,
            &[(0, 7, b"core"), (0, 60, core), (0, 61, core), (0, 62, &[0, 12, 0, 13]), (4491, 15, &[0, 4])],
        ),
        (true, 10, &[(0, 63, core), (0, 66, &[0, 0, 0, 3, 1, 0]), (4491, 16, &[0, 4]), (4491, 11, &[1; 34])]),
        (false, 11, &[(0, 63, device), (0, 64, core), (4491, 3, &[4, 0]), (4491, 7, &[0x24, 0])]),
        (true, 12, &[(0, 63, core), (0, 64, device), (0, 69, &[0, 4])]),
        (false, 16, &[(0, 63, device), (0, 64, core), (0, 71, &[0, 1])]),
        (true, 14, &[(0, 63, core), (0, 1, b"\0\x02\0\x05gone")]),
        (false, 4, &[(0, 1, &[0, 1])]),
    ];
    let avp = |&(vendor, kind, value): &Avp<'_>| {
        [&[0x80, 6 + value.len() as u8][..], &vendor.to_be_bytes(), &[0, kind], value].concat()
    };
    let packet = |(ns, (is_from_core, kind, avps)): (u8, (bool, u8, &[Avp<'_>]))| {
        let avps: Vec<u8> = [(0, 0, &[0, kind][..])].iter().chain(avps).flat_map(avp).collect();
        tunnelled(
            is_from_core,
            0,
            &[&[0xc8, 3, 0, 12 + avps.len() as u8, 0, 0, 0, 9, 0, ns, 0, 0], &avps[..]].concat(),
        )
    };
    (0..).zip(messages).map(packet).collect()
}

/// Each packet has a sequenced frame and a multicast one, on two channels.
fn bonded() -> Vec<Vec<u8>> {
    let frame = |element: &[u8]| {
        let covered = [&[1, element.len() as u8, 0, 24 + element.len() as u8], element].concat();
        [&covered[..], &hcs(&covered), &[2; 20], &crc(&[2; 20])].concat()
    };
    let packet = |(sequence, number): (u8, u8)| {
        let [one, other] = [frame(&[0x85, 1, 2, 3, 0, number]), frame(&[0x83, 0, 0, 9])];
        let header = [0x40, 2, 0, sequence, 0xc0, one.len() as u8, 0, 0, 0xc0, other.len() as u8, 1, 0];
        tunnelled(true, 5, &[&header[..], &one, &other].concat())
    };
    (0..).zip([0, 2, 1, 7]).map(packet).collect()
}

pub(crate) fn inspect() -> Vec<Vec<u8>> {
    let pcap = |link: u32, packets: &[Vec<u8>]| {
        let header = [0xa1b2_c3d4, 0x0002_0004, 0, 0, 0xffff, link].map(u32::to_be_bytes);
        let record = |packet: &Vec<u8>| {
            [&[0; 8][..], &[(packet.len() as u32).to_be_bytes(); 2].concat(), packet].concat()
        };
        header.concat().into_iter().chain(packets.iter().flat_map(record)).collect()
    };
    let transport =
        [&[0x40, 0, 0, 0, 0x47, 0x5f, 0xfe, 0x10, 0][..], &clear_frames()[0], &[0xff; 188]].concat();
    let mut downstream = Rig::new(Framing::Frames).exchange(Vec::new(), ethernet())[1].clone();
    downstream.push(Rig::tunnel(&transport[..192]));
    let captures = conversations()
        .into_iter()
        .chain([downstream, control_messages(), bonded()])
        .map(|packets| pcap(1, &packets));
    captures.chain([pcap(143, &clear_frames()), modem_file(), PKI.1.certificate.clone()]).collect()
}
