//! A fuzz target for each of Sheath's parsers. Most feed a whole CMTS, so that what a parser accepts is also used.

mod rig;
mod seeds;

use rig::{CLEAR_MODEM, LINK, PKI, Rig, sid, with_rig};
use sheath_control::provisioning::Manager;
use sheath_snmp::{Clock, Contexts, Mib};
use sheath_wire::bpkm::Message;
use sheath_wire::checksum::{crc, hcs};
use sheath_wire::lease::query::Answer;
use sheath_wire::mac::{self, Header, Kind};
use sheath_wire::management::{BPKM_REQ, Management, REG_REQ, REG_REQ_MP};
use sheath_wire::packet::Content;
use sheath_wire::settings::Settings;
use sheath_wire::{MacAddr, tlv};

pub struct Target {
    pub name: &'static str,
    /// Panics on a finding. Returns whether the input was accepted, which shows that a run is getting somewhere.
    pub run: fn(&[u8]) -> bool,
    pub seeds: fn() -> Vec<Vec<u8>>,
}

pub const TARGETS: [Target; 9] = [
    Target { name: "frames", run: frames, seeds: seeds::frames },
    Target { name: "uepi", run: uepi, seeds: seeds::uepi },
    Target { name: "bpkm", run: bpkm, seeds: seeds::bpkm },
    Target { name: "tlvs", run: tlvs, seeds: seeds::tlvs },
    Target { name: "ip", run: ip, seeds: seeds::ip },
    Target { name: "snmp", run: snmp, seeds: seeds::snmp },
    Target { name: "import", run: import, seeds: seeds::import },
    Target { name: "socket", run: socket, seeds: seeds::socket },
    Target { name: "inspect", run: |input| sheath::fuzzing::inspect(input).is_some(), seeds: seeds::inspect },
];

/// An input is pieces, each after a byte of options and its length.
fn pieces(mut input: &[u8]) -> impl Iterator<Item = (u8, &[u8])> {
    std::iter::from_fn(move || {
        let (&[options, high, low], rest) = input.split_first_chunk()?;
        let (piece, later) = rest.split_at(rest.len().min(u16::from_be_bytes([high & 15, low]).into()));
        input = later;
        Some((options, piece))
    })
}

fn send_bursts(rig: &mut Rig, bursts: impl Iterator<Item = (u8, Vec<u8>)>) -> [Vec<Vec<u8>>; 2] {
    bursts.for_each(|(options, payload)| rig.lab.plant.send_burst(sid(options), &payload));
    let packets = std::iter::from_fn(|| rig.lab.plant.poll_transmit()).collect();
    rig.exchange(packets, Vec::new())
}

/// No fuzzer would find the check sequences, so unless told otherwise they are put right.
fn frames(input: &[u8]) -> bool {
    let repair = |(options, bytes): (u8, &[u8])| {
        let mut frame = bytes.to_vec();
        let covered = 4 + bytes.get(..2).map_or(0, |start| usize::from((start[0] & 1) * start[1]));
        if options & 4 == 0 && frame.len() >= covered + 2 {
            frame[covered..][..2].copy_from_slice(&hcs(&bytes[..covered]));
        }
        let clear = Header::parse(&frame)
            .ok()
            .filter(|header| header.privacy.is_none_or(|privacy| privacy.key.is_none()));
        let body = clear.and_then(|header| frame.get_mut(header.header_len.into()..header.frame_len()));
        if let Some((pdu, sent)) = body.and_then(<[u8]>::split_last_chunk_mut).filter(|_| options & 8 == 0) {
            *sent = crc(pdu);
        }
        (options, frame)
    };
    with_rig(|rig| !send_bursts(rig, pieces(input).map(repair))[0].is_empty())
}

fn uepi(input: &[u8]) -> bool {
    with_rig(|rig| {
        !rig.exchange(pieces(input).map(|(_, sublayer)| Rig::tunnel(sublayer)).collect(), Vec::new())[0]
            .is_empty()
    })
}

/// The low bits of the options choose the SID, and the next the sender.
fn management(options: u8, message_type: u8, body: &[u8]) -> (u8, Vec<u8>) {
    let source =
        [PKI.1.mac, CLEAR_MODEM, MacAddr([2, 0, 0, 0, 2, options]), LINK.mac][usize::from(options >> 2 & 3)];
    (options, Management { destination: LINK.mac, source, message_type, body }.to_frame())
}

fn bpkm(input: &[u8]) -> bool {
    let bursts = pieces(input).map(|(options, body)| management(options, BPKM_REQ, body));
    let [network, cable] = with_rig(|rig| send_bursts(rig, bursts));
    assert!(network.is_empty(), "a management message reached the network");
    pieces(input).any(|(_, body)| Message::parse(body).is_ok()) && !cable.is_empty()
}

fn tlvs(input: &[u8]) -> bool {
    let bursts = pieces(input).map(|(options, body)| {
        management(options, if options & 16 == 0 { REG_REQ } else { REG_REQ_MP }, body)
    });
    with_rig(|rig| send_bursts(rig, bursts));
    let read = |bytes: &[u8]| Settings::from_tlvs(&tlv::parse(bytes).ok()?).ok();
    let all = pieces(input).filter_map(|(_, body)| read(body.get(2..)?));
    all.inspect(|settings| assert_eq!(read(&settings.to_tlvs()).as_ref(), Some(settings))).count() > 0
}

/// Each frame comes from the network, from the clear modem, from the keyed one in the clear, and bare on the cable port.
fn ip(input: &[u8]) -> bool {
    let frames: Vec<Vec<u8>> = pieces(input).map(|(_, frame)| frame.to_vec()).collect();
    let bursts = |modem| {
        frames
            .iter()
            .map(move |frame| (modem, mac::frame(Kind::Packet, None, &[frame, &crc(frame)[..]].concat())))
    };
    with_rig(|rig| {
        assert!(send_bursts(rig, bursts(0))[0].is_empty(), "a modem that must encrypt passed a clear frame");
        let passed = !send_bursts(rig, bursts(1))[0].is_empty();
        for packet in &rig.exchange(frames.clone(), frames.clone())[1] {
            rig.lab.plant.handle_packet(rig.lab.now.millis, packet, &mut |got| {
                assert!(got.encrypted || got.frame[..6] != PKI.1.mac.0, "it was clear")
            });
        }
        // Lease query answers come by another way, in the same form.
        for frame in &frames {
            if let Ok(Content::Ip(ip)) = Content::parse(frame) {
                let answer = Answer::parse(ip.source(), ip.payload.get(8..).unwrap_or_default());
                assert!(
                    answer
                        .iter()
                        .flat_map(|answer| &answer.leases)
                        .all(|lease| lease.net.addr().is_ipv4() == ip.source().is_ipv4())
                );
            }
        }
        passed
    })
}

struct Served<'a>(&'a mut Manager);

impl Contexts for Served<'_> {
    fn open(&mut self, _: &[u8]) -> Option<Box<dyn Mib + '_>> {
        Some(Box::new(&mut *self.0))
    }
}

fn snmp(input: &[u8]) -> bool {
    with_rig(|rig| {
        let clock = Clock { millis: rig.lab.now.millis, unix_millis: 0 };
        let response = rig.agent.handle(
            clock,
            ([127, 0, 0, 1], 1).into(),
            input,
            &mut Served(rig.lab.control.manager()),
        );
        rig.exchange(Vec::new(), Vec::new());
        response.inspect(|response| assert!(response.len() <= 1452)).is_some()
    })
}

fn import(input: &[u8]) -> bool {
    sheath::fuzzing::import(input)
        .inspect(|text| assert!(text.parse::<toml::Table>().is_ok(), "{text}"))
        .is_some()
}

fn socket(input: &[u8]) -> bool {
    with_rig(|rig| {
        let done = input.split(|&byte| byte == b'\n').filter(|line| rig.lab.control.request(line)).count();
        rig.exchange(Vec::new(), Vec::new());
        done > 0
    })
}
