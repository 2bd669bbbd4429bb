//! Framing on both pseudowires: every length, every upstream form, lost packets and malformed input.

use rand::rngs::SmallRng;
use rand::{Rng, RngExt, SeedableRng};
use sheath_control::config::PrivacyPolicy;
use sheath_dataplane::DropReason::{self, *};
use sheath_modem::{Config, Framing};
use sheath_wire::arp::Arp;
use sheath_wire::checksum::{crc, hcs};
use sheath_wire::mac::{self, Element, FragmentControl, Kind, Privacy};
use sheath_wire::management::Management;
use sheath_wire::settings::Settings;
use sheath_wire::{Suite, l2tp};

use crate::harness::*;
use crate::peer::Peer;

const FRAMINGS: [Framing; 4] =
    [Framing::Frames, Framing::Concatenations, Framing::Fragments, Framing::Segments];

fn lab_with(framing: Framing, suite: Suite, mtu: usize) -> Lab {
    let mut lab = Lab::new(Setup {
        mtu,
        privacy: PrivacyPolicy { suites: Suite::ALL.into(), ..Default::default() },
        ..Default::default()
    });
    let settings = Settings { segment_headers: framing == Framing::Segments, ..Settings::default() };
    lab.bring_online(Config { framing, suites: vec![suite], ..modem(0, &settings) });
    lab
}

/// A frame of a protocol other than IP, so that any length is valid.
fn frame(rng: &mut SmallRng, upstream: bool, len: usize) -> Vec<u8> {
    let (from, to) = if upstream { (host(1), ROUTER) } else { (ROUTER, host(1)) };
    let mut frame = [&to.0[..], &from.0, &[0x88, 0xb5], &vec![0; len - 14]].concat();
    rng.fill_bytes(&mut frame[14..]);
    frame
}

#[test]
fn every_length_passes_both_ways_in_order() {
    let mut rng = SmallRng::seed_from_u64(1);
    for (number, (framing, suite)) in
        FRAMINGS.into_iter().flat_map(|framing| Suite::ALL.map(|suite| (framing, suite))).enumerate()
    {
        let mut lab = lab_with(framing, suite, [576, 1500, 9000][number % 3]);
        let [up, down] = [true, false]
            .map(|upstream| (14..=2000).map(|len| frame(&mut rng, upstream, len)).collect::<Vec<_>>());
        assert!(lab.plant.send(0, sid(1), &up));
        lab.settle();
        lab.inject_downstream(&down);
        assert!(lab.to_network == up, "{framing:?} {suite}: {:?}", lab.drops());
        assert!(
            lab.to_hosts
                .iter()
                .map(|arrival| (&arrival.frame, arrival.encrypted))
                .eq(down.iter().map(|frame| (frame, true)))
        );
        assert_eq!(lab.drops(), [].into());
    }
}

#[test]
fn a_frame_is_split_only_where_the_mtu_demands() {
    let (mut lab, mut rng) = (lab_with(Framing::Frames, Suite::Des56, 1500), SmallRng::seed_from_u64(2));
    lab.up(0, &frame(&mut rng, true, 60)).unwrap();
    // The MTU, less IP, L2TPv3, PSP, the MAC header and the CRC.
    let longest = 1500 - 20 - 4 - 8 - 11 - 4;
    for (len, whole) in [(longest, 1), (longest + 1, 0)] {
        lab.on_cable.clear();
        assert_eq!(
            (lab.down(&frame(&mut rng, false, len)), lab.on_cable.len()),
            (Ok(vec![(0, true)]), whole)
        );
    }
    assert_eq!(lab.down(&frame(&mut rng, false, 2001)), Err(TooLong));
    assert_eq!(lab.up(0, &frame(&mut rng, true, 2001)), Err(TooLong));
    assert_eq!(lab.down(&[0; 13]), Err(TooShort));
}

#[test]
fn a_lost_packet_costs_only_the_frames_in_it() {
    const LEN: usize = 60;
    let mut rng = SmallRng::seed_from_u64(3);
    for framing in FRAMINGS {
        let mut lab = lab_with(framing, Suite::Aes128, 576);
        lab.up(0, &frame(&mut rng, true, LEN)).unwrap();
        for lost in 0..14 {
            let frames: Vec<_> = (0..160).map(|_| frame(&mut rng, true, LEN)).collect();
            assert!(lab.plant.send(0, sid(1), &frames));
            let mut packets = lab.take_upstream();
            let gone = packets.remove(lost);
            lab.to_network.clear();
            lab.inject_upstream(&packets);
            lab.advance(SECOND);
            let missing: Vec<usize> =
                (0..frames.len()).filter(|&place| !lab.to_network.contains(&frames[place])).collect();
            assert!(
                lab.to_network.iter().eq(frames.iter().filter(|frame| lab.to_network.contains(frame))),
                "order is kept"
            );
            // The packet's bytes touch at most this many frames. If it began a segment, the frame that runs
            // out of that segment cannot be joined to its end either.
            let touched =
                if framing == Framing::Frames { 1 } else { (gone.len() - 46).div_ceil(LEN + 10) + 1 };
            let most = touched + usize::from(framing == Framing::Segments);
            assert!((1..=most).contains(&missing.len()), "{framing:?}, packet {lost}: {missing:?}");
        }
        assert_eq!(lab.drops()[&LostPacket], 14);
    }
}

#[test]
fn a_repeated_packet_is_not_forwarded_twice() {
    let (mut lab, mut rng) = (lab_with(Framing::Frames, Suite::Des56, 1500), SmallRng::seed_from_u64(4));
    assert!(lab.plant.send(0, sid(1), &[frame(&mut rng, true, 60)]));
    let packet = lab.take_upstream().remove(0);
    lab.inject_upstream(&[packet.clone(), packet]);
    assert_eq!((lab.to_network.len(), lab.drops()), (1, [(StalePacket, 1)].into()));
}

#[test]
fn a_modem_that_restarts_with_another_framing_is_understood() {
    let mut lab = Lab::new(Setup::default());
    let identity = identity(0);
    for (index, (segment_headers, value)) in
        [(false, 1), (true, 1), (true, 1), (false, 1), (true, 2)].into_iter().enumerate()
    {
        lab.bring_online(Config::new(
            identity.clone(),
            sid(value),
            &Settings { segment_headers, ..Settings::default() },
            SECRET,
        ));
        assert!(lab.passes_traffic(index));
    }
}

#[test]
fn malformed_frames_are_dropped_by_reason() {
    let mut lab = Lab::with_modems(Setup::default(), 1);
    let mut peer = Peer::authorized(&mut lab, 1);
    let (reply, data) = (peer.fetch(&mut lab), from_host(host(1), "10.0.0.1", UDP, b"x"));
    let sequence = reply.teks[1].sequence;
    let (good, pdu) = (peer.encrypt(&reply, 1, sequence, &data), [&data[..], &crc(&data)].concat());
    let with_header = |covered: &[u8], body: &[u8]| [covered, &hcs(covered), body].concat();
    let element = |element, id| Some(Privacy { element, key: Some(sequence), id });
    let management = |message_type| {
        Management { destination: CMTS, source: peer.identity.mac, message_type, body: &[] }.to_frame()
    };
    let whole = Element::Fragment(FragmentControl { first: true, last: true, sequence: 0 });
    let clear_fragment = |payload: &[u8]| {
        mac::frame(
            Kind::Fragment,
            Some(Privacy { element: whole, key: None, id: 2 }),
            &[payload, &crc(payload)].concat(),
        )
    };
    let cases: [(Vec<u8>, DropReason); 14] = [
        ([&[good[0], good[1], good[2] ^ 1], &good[3..]].concat(), BadHcs),
        (good[..good.len() - 1].to_vec(), Incomplete),
        (with_header(&[0xc4, 9, 0, 2], &[]), BandwidthRequest),
        (mac::frame(Kind::Reserved, None, &pdu), BadHeader),
        (mac::frame(Kind::Packet, element(Element::Down, 2), &pdu), BadHeader),
        (with_header(&[1, 2, 0, 2 + pdu.len() as u8, 0x61, 5], &pdu), Suppressed),
        (mac::frame(Kind::Packet, element(Element::Up, 2), &pdu[..17]), TooShort),
        (mac::frame(Kind::Packet, element(Element::Up, 1), &pdu), WrongSid),
        (peer.encrypt(&reply, 1, sequence, &data[..30]), BadPacket),
        (mac::frame(Kind::Management, None, &pdu), BadManagement),
        (management(4), OtherManagement),
        (clear_fragment(&mac::frame(Kind::Packet, None, &pdu)), NotEncrypted),
        (clear_fragment(&mac::frame(Kind::Packet, element(Element::Up, 2), &pdu)), NotEncrypted),
        (clear_fragment(&clear_fragment(&good)), BadHeader),
    ];
    for (burst, reason) in cases {
        assert_eq!(lab.up_with(&data, |lab| drop(peer.burst(lab, &burst))), Err(reason));
    }

    let template = lab.link.upstream_session().template(ROUTER, CMTS);
    let mut damaged = template.packet(&[0; 4]);
    damaged[24] ^= 1;
    let other_session =
        l2tp::Session { id: 99, ..lab.link.upstream_session() }.template(ROUTER, CMTS).packet(&[0; 4]);
    let packets = [
        (data.clone(), NotPseudowire),
        (damaged, BadTunnel),
        (other_session, WrongSession),
        (template.packet(&[0, 1, 0, 0, 0, 9]), BadSublayer),
    ];
    for (packet, reason) in packets {
        assert_eq!(lab.up_with(&data, |lab| lab.inject_upstream(&[packet])), Err(reason));
    }
    assert_eq!(lab.up_with(&data, |lab| drop(peer.burst(lab, &good))), Ok(()));
}

#[test]
fn damaged_packets_never_let_an_altered_frame_through() {
    let mut rng = SmallRng::seed_from_u64(5);
    for framing in FRAMINGS {
        let mut lab = lab_with(framing, Suite::Des56, 576);
        for _ in 0..500 {
            let lens: [usize; 6] = std::array::from_fn(|_| rng.random_range(14..900));
            let frames = lens.map(|len| frame(&mut rng, true, len));
            lab.plant.send(0, sid(1), &frames);
            let mut packets = lab.take_upstream();
            for packet in &mut packets {
                let at = rng.random_range(38..packet.len().min(80));
                packet[at] ^= if rng.random_bool(0.3) { rng.random() } else { 0 };
            }
            lab.inject_upstream(&packets);
            lab.advance(SECOND);
            assert!(lab.to_network.drain(..).all(|frame| frames.contains(&frame)));
        }
        // Damaged sequence numbers can leave the receiver a few packets ahead.
        assert!((0..20).all(|_| lab.plant.send(0, sid(1), &[frame(&mut rng, true, 60)])));
        lab.settle();
        assert!(lab.passes_traffic(0), "{framing:?}");
    }
}

#[test]
fn one_modem_cannot_flood_the_control_thread() {
    let mut lab = Lab::new(Setup::default());
    let request =
        Management { destination: CMTS, source: host(1), message_type: 12, body: &[0; 4] }.to_frame();
    (0..1000).for_each(|_| lab.plant.send_burst(sid(50), &request));
    lab.bring_online(modem(0, &Settings::default()));
    assert_eq!(lab.drops(), [(ManagementRate, 1000 - 64)].into());
}

#[test]
fn the_cable_port_follows_its_next_hop_by_arp() {
    let mut lab = Lab::new(Setup::default());
    assert_eq!(lab.domain().next_hop, Some("02:00:00:00:00:02".parse().unwrap()));
    lab.inject_upstream(&[Arp::request(host(7), lab.link.remote_ip, lab.link.local_ip).to_frame().into()]);
    lab.settle();
    assert_eq!(lab.domain().next_hop, Some(host(7)));
    lab.advance(61 * SECOND);
    assert_eq!(lab.domain().next_hop, Some("02:00:00:00:00:02".parse().unwrap()));
}
