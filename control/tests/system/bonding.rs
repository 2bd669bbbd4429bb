//! Downstream channels: DSIDs, sequences, spreading, shared packets, and changes under traffic.

use std::collections::BTreeMap;

use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};
use sheath_control::Error;
use sheath_control::channels::{Channel, Edit, MulticastSession};
use sheath_control::config::PrivacyPolicy;
use sheath_dataplane::DropReason::*;
use sheath_wire::MacAddr;
use sheath_wire::management::Management;
use sheath_wire::settings::Settings;

use crate::cable::*;
use crate::harness::*;
use crate::peer::*;
use crate::wireshark::decode;

const DSID: u32 = 0x12345;

fn online(lab: &mut Lab, number: usize, channels: &[u8], label: Option<u32>) -> Peer {
    let mut peer = Peer::authorized(lab, number);
    peer.fetch(lab);
    lab.place(peer.on(channels, label)).unwrap();
    peer
}

fn to(peer: &Peer, len: usize) -> Vec<u8> {
    to_host(peer.identity.mac, "10.1.0.1", UDP, &vec![0; len - 42])
}

fn numbers(lab: &mut Lab, peer: &Peer, count: usize) -> Vec<(u8, u16)> {
    lab.sent_for(&vec![to(peer, 1500); count]).iter().map(|sent| sent.number().unwrap()).collect()
}

fn channels(sent: &[Sent]) -> Vec<u8> {
    sent.iter().map(Sent::channel).collect::<std::collections::BTreeSet<_>>().into_iter().collect()
}

#[test]
fn a_bonded_modems_frames_are_numbered_and_spread_by_rate() {
    let (mut lab, mut rng) = (Lab::new(bonded_setup()), SmallRng::seed_from_u64(1));
    let peer = online(&mut lab, 0, &[2, 1, 4], Some(DSID));
    let frames: Vec<_> = (0..70_000).map(|_| to(&peer, rng.random_range(60..700))).collect();
    let sent: Vec<_> = frames.chunks(5000).flat_map(|some| lab.sent_for(some)).collect();
    let expected = (0..frames.len()).map(|number| (Some(1), Some(DSID), Some((0, number as u16))));
    assert!(sent.iter().map(|sent| (sent.said(), sent.dsid(), sent.number())).eq(expected));

    let (mut bytes, mut by_session, mut by_channel) = ([0; 5], BTreeMap::new(), BTreeMap::new());
    for sent in &sent {
        bytes[usize::from(sent.channel())] += sent.frame.len();
        assert_eq!(sent.profile, if sent.channel() == 4 { 3 } else { 0 });
        let last = by_session.insert(sent.session, sent.sequence);
        assert!(last.is_none_or(|last| last.wrapping_add(1) == sent.sequence));
        let last = by_channel.insert(sent.channel(), sent.channel_sequence);
        assert!(last.is_none_or(|last| (last + 1) % 16 == sent.channel_sequence));
    }
    let sevenths =
        bytes.map(|share| (70.0 * share as f64 / bytes.iter().sum::<usize>() as f64).round() / 10.0);
    assert_eq!(sevenths, [0.0, 1.0, 1.0, 0.0, 5.0]);
    let shown = lab.cmts.service_groups().next().unwrap().downstream;
    assert_eq!((shown[3].modems, shown[3].bytes, shown[2].modems), (1, bytes[4] as u64, 0));
}

#[test]
fn a_modem_on_one_channel_gets_no_label() {
    let mut lab = Lab::new(bonded_setup());
    let (placed, mut unplaced) = (online(&mut lab, 0, &[3], None), Peer::authorized(&mut lab, 1));
    unplaced.fetch(&mut lab);
    let sent = lab.sent_for(&[to(&placed, 100), to(&unplaced, 100)]);
    let seen: Vec<_> = sent.iter().map(|sent| (sent.channel(), sent.said(), sent.dsid())).collect();
    assert_eq!(seen, [(3, Some(1), None), (1, Some(2), None)]);
}

#[test]
fn tshark_reads_the_dsid_headers() {
    if !sheath_testkit::has_tool("tshark") {
        return;
    }
    let group = |group: &mut _| {
        four_channels(group);
        group.multicast_dsid = Some(dsid(77));
    };
    let privacy = PrivacyPolicy { mandatory: false, ..PrivacyPolicy::default() };
    let mut lab = Lab::new(Setup { group, privacy, ..bonded_setup() });
    let encrypted = online(&mut lab, 0, &[1, 2], Some(DSID));
    let clear = Peer::new(identity(1), sid(2));
    clear.register(&mut lab, &Settings { privacy: false, ..Settings::default() }, SECRET);
    lab.place(clear.on(&[3, 4], Some(0xfffff))).unwrap();
    let advertisement = to_host(MacAddr([0x33, 0x33, 0, 0, 0, 1]), "ff02::1", UDP, b"x");
    let sent = lab.sent_for(&[to(&encrypted, 99), to(&encrypted, 99), to(&clear, 99), advertisement]);
    let frames: Vec<_> = sent.into_iter().take(4).map(|sent| sent.frame).collect();
    let fields =
        ["said", "ds_dsid", "ds_seq_chg_cnt", "ds_pkt_seq_num"].map(|name| format!("docsis.ehdr.{name}"));
    assert_eq!(
        decode(&frames, "docsis.hcs.status == 1", &fields.each_ref().map(String::as_str)),
        ["1 74565 0 0", "1 74565 0 1", "1048575 0 0", "77"]
    );
}

#[test]
fn the_change_count_flips_at_each_restart_that_the_modem_could_notice() {
    let mut lab = Lab::new(Setup { saves_keys: true, ..bonded_setup() });
    let peer = online(&mut lab, 0, &[1, 4], Some(DSID));
    assert_eq!(numbers(&mut lab, &peer, 3), [(0, 0), (0, 1), (0, 2)]);
    lab.restart_cmts(0, |_| {});
    assert_eq!(numbers(&mut lab, &peer, 2), [(1, 0), (1, 1)]);
    lab.restart_cmts(0, |_| {});
    lab.restart_cmts(0, |_| {});
    assert_eq!(numbers(&mut lab, &peer, 2), [(0, 0), (0, 1)], "it saw nothing of the run between");
}

#[test]
fn channels_come_and_go_under_traffic_and_the_sequence_goes_on() {
    let mut lab = Lab::new(Setup { saves_keys: true, ..bonded_setup() });
    let (peer, mut next) = (online(&mut lab, 0, &[1, 2], Some(DSID)), 0);
    let mut used = |lab: &mut Lab| {
        let sent = lab.sent_for(&vec![to(&peer, 1500); 100]);
        assert!(sent.iter().map(|sent| sent.number().unwrap().1).eq(next..next + 100));
        next += 100;
        channels(&sent)
    };
    assert_eq!(used(&mut lab), [1, 2]);
    lab.cmts.edit_service_group(IF_INDEX, Edit::SetChannel(Channel::new(5, 1, 4, 38))).unwrap();
    lab.place(peer.on(&[1, 2, 5], Some(DSID))).unwrap();
    assert_eq!(used(&mut lab), [1, 2, 5]);
    lab.cmts.edit_service_group(IF_INDEX, Edit::RemoveChannel(1)).unwrap();
    assert_eq!(used(&mut lab), [2, 5]);

    lab.cmts.edit_service_group(IF_INDEX, Edit::AddSession(14)).unwrap();
    lab.settle();
    lab.restart_cmts(0, |_| {});
    assert_eq!(channels(&lab.sent_for(&vec![to(&peer, 1500); 100])), [2, 5]);
    assert_eq!(lab.cmts.service_groups().next().unwrap().upstream.last().unwrap().uepi_id, 14);
    assert_eq!(lab.drops(), [].into());
}

#[test]
fn a_wrong_change_is_refused_by_name_and_changes_nothing() {
    let mut lab = Lab::new(bonded_setup());
    let (peer, other) = (online(&mut lab, 0, &[1, 2], Some(DSID)), online(&mut lab, 1, &[3], None));
    let session = |label| MulticastSession::new(dsid(label), vec!["239.1.1.1/32".parse().unwrap()]);
    lab.cmts.edit_service_group(IF_INDEX, Edit::SetMulticast(session(500))).unwrap();
    let state = |lab: &Lab| {
        format!("{:?}", (lab.cmts.service_groups().next(), lab.cmts.modems().collect::<Vec<_>>()))
    };
    let (before, [mac, other_mac]) = (state(&lab), [&peer, &other].map(|peer| peer.identity.mac));
    let mut stray_flow = other.restated();
    stray_flow.flows = Some(vec![vec![sid(2), sid(1)]]);
    let placements = [
        (other.on(&[3, 8], Some(5)), "there is no downstream channel 8".into()),
        (other.on(&[3, 3], Some(5)), "downstream channel 3 is given twice".into()),
        (other.on(&[], None), format!("modem {other_mac} would have no usable downstream channel")),
        (
            other.on(&[3, 4], None),
            format!("modem {other_mac} has several downstream channels, and so needs a DSID"),
        ),
        (other.on(&[3, 4], Some(DSID)), format!("DSID {DSID} belongs to modem {mac}")),
        (other.on(&[3, 4], Some(500)), "DSID 500 labels multicast".into()),
        (stray_flow, "SID 1 is in a flow twice".into()),
    ];
    let edits = [
        (Edit::AddSession(11), "session ID 11 is used twice".into()),
        (Edit::RemoveSession(99), "there is no upstream session 99".into()),
        (Edit::SetChannel(Channel::new(5, 9, 0, 38)), "session ID 9 is used twice".into()),
        (Edit::RemoveChannel(8), "there is no downstream channel 8".into()),
        (Edit::RemoveChannel(3), format!("modem {other_mac} would have no usable downstream channel")),
        (Edit::SetMulticast(session(DSID)), format!("DSID {DSID} belongs to modem {mac}")),
    ];
    let placed = placements.map(|(placement, words)| (lab.place(placement), words));
    let edited = edits.map(|(edit, words)| (lab.cmts.edit_service_group(IF_INDEX, edit), words));
    for (outcome, words) in placed.into_iter().chain(edited) {
        let said = outcome.unwrap_err().to_string();
        assert!(said.starts_with::<&String>(&words), "{said}");
    }
    assert_eq!(state(&lab), before);
}

#[test]
fn management_goes_on_the_primary_or_the_named_channel_in_a_flow_of_its_own() {
    let group = |group: &mut _| {
        four_channels(group);
        (group.dscp, group.management_flow, group.management_dscp) = (4, 2, 46);
    };
    let mut lab = Lab::new(Setup { group, ..bonded_setup() });
    let mut peer = online(&mut lab, 0, &[4, 1], Some(DSID));
    let brief = |sent: Vec<Sent>| -> Vec<_> {
        sent.iter().map(|sent| (sent.channel(), sent.flow, sent.dscp, sent.profile, sent.dsid())).collect()
    };
    assert_eq!(brief(lab.sent_by(|lab| drop(peer.fetch(lab)))), [(4, 2, 46, 0, None)]);
    assert!(lab.sent_for(&[to(&peer, 99)]).iter().all(|sent| (sent.flow, sent.dscp) == (0, 4)));

    let message = |destination, channel: Option<u8>| {
        let frame = Management { destination, source: CMTS, message_type: 5, body: &[0; 9] }.to_frame();
        let tag = channel.map_or(vec![], |channel| vec![0x81, 0, 0, channel]);
        [&frame[6..18], &tag, &frame[18..frame.len() - 4]].concat()
    };
    let all_modems = MacAddr([1, 0xe0, 0x2f, 0, 0, 1]);
    let cases: [(_, _, &[u8]); 5] = [
        (peer.identity.mac, None, &[4]),
        (peer.identity.mac, Some(2), &[2]),
        (all_modems, None, &[1, 2, 3, 4]),
        (all_modems, Some(3), &[3]),
        (all_modems, Some(8), &[]),
    ];
    for (destination, named, expected) in cases {
        let sent = lab.sent_by(|lab| lab.inject_from_mac_software(&message(destination, named)));
        assert!(sent.iter().all(|sent| sent.frame[6..sent.frame.len() - 4] == message(destination, None)));
        assert_eq!(brief(sent), expected.iter().map(|&id| (id, 2, 46, 0, None)).collect::<Vec<_>>());
    }
    assert_eq!(lab.drops(), [(NoChannel, 1)].into());
}

#[test]
fn small_frames_share_packets_in_order_and_none_waits() {
    let group = |group: &mut _| {
        four_channels(group);
        group.frames_per_packet = 10;
    };
    let (mut lab, mut rng) = (Lab::new(Setup { group, ..bonded_setup() }), SmallRng::seed_from_u64(2));
    let peer = online(&mut lab, 0, &[1, 2, 3], Some(DSID));
    let mut sizes = |lens: &[usize]| {
        let frames: Vec<_> = lens.iter().map(|&len| to(&peer, len)).collect();
        lab.to_cable.clear();
        lab.inject_downstream(&frames);
        assert!(lab.to_cable.iter().all(|packet| packet.len() <= 14 + 2100));
        let packets: Vec<_> = lab.to_cable.iter().map(|packet| segments(packet)).collect();
        assert!(packets.iter().flatten().map(|sent| sent.frame.len() - 21).eq(lens.iter().copied()));
        packets.iter().map(Vec::len).collect::<Vec<_>>()
    };
    assert_eq!(sizes(&[64]), [1]);
    assert_eq!(sizes(&[64; 25]), [10, 10, 5]);
    assert_eq!(sizes(&[64, 64, 1500, 64]), [2, 1, 1]);
    for _ in 0..50 {
        let lens: Vec<_> = (0..60).map(|_| rng.random_range(60..600)).collect();
        assert!(sizes(&lens).iter().all(|&count| count <= 10));
    }
}

#[test]
fn the_first_channel_stays_while_a_modem_that_was_given_none_is_on_it() {
    let mut lab = Lab::new(bonded_setup());
    let peer = Peer::authorized(&mut lab, 0);
    let remove = |lab: &mut Lab, id| lab.cmts.edit_service_group(IF_INDEX, Edit::RemoveChannel(id));
    assert_eq!(remove(&mut lab, 1), Err(Error::NoUsableChannel(peer.identity.mac)));
    assert_eq!(remove(&mut lab, 2), Ok(()));
    lab.place(peer.on(&[3], None)).unwrap();
    assert_eq!(remove(&mut lab, 1), Ok(()));
}

#[test]
fn a_rebooting_modem_does_not_come_to_share_a_dsid() {
    let mut lab = Lab::new(bonded_setup());
    let mut peer = online(&mut lab, 0, &[1, 2], Some(DSID));
    peer.sid = sid(9);
    lab.place(peer.ranged()).unwrap();
    peer.register(&mut lab, &Settings::default(), SECRET);
    lab.place(peer.on(&[1, 2], Some(7))).unwrap();
    let other = online(&mut lab, 1, &[1, 2], Some(7));
    peer.authorize(&mut lab).unwrap();
    let (sequence, key) = peer.keys.last().unwrap().clone();
    peer.ask_key(&mut lab, peer.said.unwrap(), sequence, &key);
    let sent = lab.sent_for(&[to(&peer, 99), to(&other, 99)]);
    assert_eq!(sent.iter().map(Sent::dsid).collect::<Vec<_>>(), [Some(DSID), Some(7)]);
}
