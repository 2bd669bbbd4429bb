//! The stand-in bonds modems in a domain of several channels, with skew between them.

use sheath_control::config::EaePolicy;
use sheath_modem::Millis;
use sheath_wire::management::DBC_RSP;
use sheath_wire::packet::{Datagram, Transport};
use sheath_wire::settings::Settings;
use sheath_wire::{MacAddr, l2tp, psp};

use crate::harness::*;
use crate::wireshark::{capture, decode};

/// One modem of each generation, on six channels by four. Each has `more` TLVs in its file.
fn online(eae: EaePolicy, more: &[u8]) -> Lab {
    let mut lab = Lab::with(eae, |head_end| head_end.channels = (6, 4));
    lab.wait_in_steps(5, 1);
    for generation in GENERATIONS {
        let modem = lab.add_with(generation, file(generation, &Settings::default(), more));
        lab.boot(modem);
    }
    lab.wait_in_steps(150, 1);
    assert!((0..3).all(|modem| lab.modem(modem).is_online() && lab.record(modem).retries == 0));
    lab
}

/// Each millisecond, frames go each way on each flow in turn. All must arrive, and in order.
fn run_traffic(lab: &mut Lab, time: Millis) {
    for turn in 0..time as usize {
        for modem in 0..3 {
            let (sids, frames) =
                (&lab.modem(modem).config().sids.clone(), [(); 2].map(|()| lab.streams[0].next_frame(modem)));
            // Nothing keeps two flows in order, so the last has all the traffic.
            lab.rig.plant.send(modem, sids[sids.len() - 1], &frames);
            if lab.streams[0].has_reached(modem) {
                lab.from_network.extend((0..turn % 5).map(|_| lab.streams[1].next_frame(modem)));
            }
        }
        lab.wait_in_steps(1, 1);
    }
    lab.wait_in_steps(5, 1);
    for tally in lab.streams.iter().map(|stream| stream.tally()) {
        assert!(tally.arrived == tally.sent && tally.mismatches == 0 && tally.sent > time, "{tally:?}");
    }
    assert_eq!((lab.drops(), lab.rig.plant.counters().malformed), (vec![], 0));
}

/// Each modem's downstream channels, and the upstream ones of its primary flow.
fn channels(lab: &Lab) -> [(Vec<u8>, Vec<u8>); 3] {
    [0, 1, 2]
        .map(|modem| lab.modem(modem))
        .map(|modem| (modem.channels().into(), modem.lanes(modem.sid()).iter().map(|lane| lane.0).collect()))
}

#[test]
fn each_modem_gets_the_channels_that_it_can_use_and_loses_nothing() {
    for eae in [EaePolicy::Off, EaePolicy::Ranging] {
        let mut lab = online(eae, &[]);
        let expected = [
            (vec![1], vec![1]),
            (vec![2, 3, 4, 5], vec![2, 3, 4, 1]),
            (vec![3, 4, 5, 6, 1, 2], vec![3, 4, 1, 2]),
        ];
        assert_eq!(channels(&lab), expected);
        assert_eq!(
            [0, 1, 2].map(|modem| lab.status(modem).unwrap()["sids"].as_array().unwrap().len()),
            [1, 4, 4]
        );
        run_traffic(&mut lab, 100);
        lab.add_flow(2).unwrap();
        lab.boot(1);
        lab.wait_in_steps(150, 1);
        assert_eq!((lab.modem(2).lanes(lab.modem(2).config().sids[1]).len(), lab.record(1).boots), (4, 2));
        // Sheath has forgotten the host of the modem that rebooted.
        let (sid, hello) = (lab.modem(1).sid(), lab.streams[0].next_frame(1));
        lab.rig.plant.send(1, sid, &[hello]);
        lab.wait_in_steps(5, 1);
        run_traffic(&mut lab, 100);
        let counters = lab.rig.plant.channel_counters();
        assert!(
            counters.resequencing.held > 50 && counters.frames.values().all(|&frames| frames > 20),
            "{counters:?}"
        );
        assert_eq!([counters.packet_gaps, counters.channel_gaps, counters.resequencing.lost], [0; 3]);
    }
}

/// Until its Key Request, it is only a claim to the address of the modem that Sheath has.
#[test]
fn a_bonded_modem_that_boots_again_in_the_clear_authenticates_across_its_channels() {
    let mut lab = online(EaePolicy::Off, &[]);
    for boots in 2..5 {
        (1..3).for_each(|modem| lab.boot(modem));
        lab.wait_in_steps(150, 1);
        assert_eq!([1, 2].map(|modem| (lab.record(modem).boots, lab.record(modem).retries)), [(boots, 0); 2]);
    }
    run_traffic(&mut lab, 20);
}

#[test]
fn a_modem_with_many_flows_has_one_sid_for_each_on_all_its_channels() {
    let mut lab = Lab::with(EaePolicy::Off, |head_end| head_end.channels = (64, 16));
    let modem = lab.add_with(GENERATIONS[2], file(GENERATIONS[2], &Settings::default(), &flows(15)));
    lab.boot(modem);
    lab.wait_in_steps(150, 1);
    let (modem, sids) = (lab.modem(modem), &lab.modem(modem).config().sids);
    assert!(modem.is_online() && modem.channels().len() == 32 && sids.len() == 16);
    assert!(sids.iter().all(|&sid| modem.lanes(sid).into_iter().eq((1..=8).map(|channel| (channel, sid)))));
}

#[test]
fn each_modem_passes_on_one_copy_of_a_broadcast_and_of_link_local_multicast() {
    let mut lab = online(EaePolicy::Off, &[]);
    for (mac, ip, source) in
        [([0xff; 6], "255.255.255.255", "10.1.0.1"), ([0x33, 0x33, 0, 0, 0, 1], "ff02::1", "fe80::1")]
    {
        let (source, destination) =
            ((MacAddr([2; 6]), source.parse().unwrap()), (MacAddr(mac), ip.parse().unwrap()));
        let frame =
            Datagram { source, destination, tos: 0, transport: Transport::Udp(9, 9) }.to_frame(&[7; 40]);
        lab.group_frames.clear();
        lab.from_network.push(frame.clone());
        lab.wait_in_steps(5, 1);
        lab.group_frames.sort();
        assert_eq!(lab.group_frames, [0, 1, 2].map(|modem| (modem, frame.clone())));
    }
}

#[test]
fn channels_leave_and_return_under_traffic() {
    let mut lab = online(EaePolicy::Off, &flows(1));
    let before = channels(&lab);
    let counts = |lab: &mut Lab| {
        let group = lab.rig.control.manager().cmts.service_groups().next().unwrap();
        (group.downstream.len(), group.upstream.len())
    };
    assert!(lab.software.rest_channels(vec![4, 6], vec![4]) && !lab.software.rest_channels(vec![], vec![]));
    run_traffic(&mut lab, 250);
    assert_eq!(channels(&lab)[1..], [(vec![2, 3, 5, 1], vec![2, 3, 1]), (vec![3, 5, 1, 2], vec![3, 1, 2])]);
    assert_eq!((lab.software.is_regrouping(), counts(&mut lab)), (false, (4, 3)));
    assert!(lab.software.rest_channels(vec![], vec![]));
    run_traffic(&mut lab, 250);
    let expected = [(before[1].0.clone(), vec![2, 3, 1, 4]), (before[2].0.clone(), vec![3, 1, 2, 4])];
    assert_eq!((&channels(&lab)[1..], counts(&mut lab)), (&expected[..], (6, 4)));
}

#[test]
fn a_modem_that_never_confirms_its_move_is_removed() {
    let mut lab = online(EaePolicy::Off, &[]);
    let mac = lab.modem(1).mac();
    lab.meddler = Box::new(move |hop, it| {
        hop != Hop::ToMac || type_of(it) != DBC_RSP || MacAddr::at(it, 6) != Some(mac)
    });
    lab.software.rest_channels(vec![5], vec![]);
    lab.wait(6000);
    assert!(!lab.software.is_regrouping() && lab.status(1).is_none() && lab.status(2).is_some());
}

#[test]
fn tshark_reads_the_channels_and_dsids_of_each_answer() {
    if !sheath_testkit::has_tool("tshark") {
        return;
    }
    let mut lab = online(EaePolicy::Off, &[]);
    lab.software.rest_channels(vec![5], vec![4]);
    lab.wait_in_steps(300, 1);
    let sublayers = lab
        .seen
        .iter()
        .filter(|(hop, _)| *hop == Hop::CableDown)
        .map(|it| l2tp::Session::parse(&it.1).unwrap().1);
    let segments =
        sublayers.flat_map(|sublayer| psp::Packet::parse(sublayer, psp::Table::Downstream).unwrap());
    let file = capture(&segments.map(|segment| segment.bytes.into()).collect::<Vec<_>>());
    assert_eq!(
        decode(&file, "docsis.hcs.status != 1 || _ws.malformed || _ws.expert", "frame.number"),
        [""; 0]
    );
    let fields = "tcc.uschid tcc.uschact sid.enc.map.uschid sid.enc.map.action rcc.rcv_ch.ctr_freq_asgn \
        rcc.srcc.prim_ds_chann_assign.ds_ch_id rcc.srcc.ds_chann_assign.ds_ch_id dsid.action dsid.ds_reseq.ch_lst dsid.mc.cmim";
    let fields = fields.split(' ').map(|field| format!("docsis_tlv.{field}")).collect::<Vec<_>>().join(" ");
    assert_eq!(
        decode(&file, "docsis_regrspmp || docsis_dbcreq", &fields),
        [
            "2,3,4,1 2,1,1,1 2,3,4,1 1,1,1,1 561000000,567000000,573000000,579000000 0,0 02030405 c7ff",
            "3,4,1,2 2,1,1,1 3,4,1,2 1,1,1,1 3 4,5,6,1,2 0,0 030405060102 c7ff",
            "4 3 4 2 561000000,567000000,573000000,585000000 1 02030406",
            "4 3 4 2 3 4,6,1,2 1 0304060102",
        ]
    );
}
