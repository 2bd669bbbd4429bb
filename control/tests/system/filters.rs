//! Filter groups in the pipelines: bindings, edits, counters and ways round a rule.

use sheath_control::Error;
use sheath_control::config::SubscriberDefaults;
use sheath_dataplane::DropReason::*;
use sheath_dataplane::classifier::{Action, Rule, RuleIndex, Rules};
use sheath_dataplane::tables::Bindings;
use sheath_wire::GroupId;
use sheath_wire::dhcp::HostType;
use sheath_wire::packet::{TCP, Transport};
use sheath_wire::settings::{CpeControl, Settings};

use crate::frames::discover;
use crate::harness::*;

fn group(id: u16) -> GroupId {
    GroupId::new(id).unwrap()
}

fn index(value: i64) -> RuleIndex {
    value.try_into().unwrap()
}

fn drop_port(port: u16) -> Rule {
    Rule { destination_port: Some(port), action: Action::Drop, ..Rule::default() }
}

fn set(lab: &mut Lab, id: u16, rules: &[(i64, Rule)]) -> Result<(), Error> {
    lab.cmts.set_filter_group(
        group(id),
        rules.iter().map(|&(place, rule)| (index(place), rule)).collect::<Rules>(),
    )
}

/// Binding `n` has group `n + 1`.
fn lab_with_defaults() -> Lab {
    let groups = Bindings(std::array::from_fn(|binding| group(binding as u16 + 1)));
    Lab::new(Setup {
        subscribers: SubscriberDefaults { active: true, groups, ..Default::default() },
        ..Default::default()
    })
}

fn tcp(port: u16) -> Transport {
    Transport::Tcp { ports: (4000, port), flags: 2 }
}

#[test]
fn all_ten_bindings_come_from_tlv_37_or_else_the_defaults() {
    for signalled in [0, 4, 10] {
        let mut lab = lab_with_defaults();
        (1..=10).chain(101..=110).for_each(|id| set(&mut lab, id, &[(1, drop_port(id))]).unwrap());
        lab.bring_online(modem(
            0,
            &Settings { filter_groups: (101..101 + signalled).map(group).collect(), ..Settings::default() },
        ));
        let senders = [
            (host(1), "MSFT 5.0"),
            (lab.plant.modem(0).mac(), "docsis3.0"),
            (host(3), "eRouter1.0"),
            (host(4), "pktc1.5:05"),
            (host(5), "OpenCable2.0"),
        ];
        for (pair, (mac, vendor_class)) in (0..).zip(senders) {
            let ip = format!("10.0.0.{}", pair + 1);
            lab.up(0, &discover(mac, vendor_class)).unwrap();
            let expected = [2 * pair, 2 * pair + 1].map(|binding| match signalled {
                0 => binding + 1,
                _ if binding < signalled => binding + 101,
                _ => binding % 2 + 101,
            });
            let ports = || (1..=10).chain(101..=110);
            let up: Vec<u16> =
                ports().filter(|&port| lab.up(0, &from_host(mac, &ip, tcp(port), b"")).is_err()).collect();
            let down: Vec<u16> =
                ports().filter(|&port| lab.down(&to_host(mac, &ip, tcp(port), b"")).is_err()).collect();
            assert_eq!([down, up].concat(), expected, "{vendor_class}");
        }
        assert_eq!(
            lab.status(0).addresses.iter().map(|row| row.host_type).collect::<Vec<_>>(),
            HostType::ALL
        );
    }
}

#[test]
fn an_inactive_modem_is_not_filtered_and_a_filtered_packet_still_teaches_its_address() {
    let mut lab = lab_with_defaults();
    set(&mut lab, 2, &[(1, drop_port(445))]).unwrap();
    lab.bring_online(modem(0, &Settings::default()));
    lab.bring_online(modem(
        1,
        &Settings {
            cpe_control: Some(CpeControl { max_cpe_ip: 4, active: false, learnable: true }),
            ..Settings::default()
        },
    ));
    assert_eq!(
        (lab.up(0, &from_host(host(1), "10.0.0.1", tcp(445), b"")), lab.addresses(0).len()),
        (Err(Filtered), 1)
    );
    assert_eq!(lab.up(1, &from_host(host(2), "10.0.0.2", tcp(445), b"")), Ok(()));
}

#[test]
fn the_first_match_decides_and_counters_survive_edits() {
    let mut lab = lab_with_defaults();
    lab.bring_online(modem(0, &Settings::default()));
    let (accept, drop_tcp) = (
        Rule { action: Action::Accept, ..drop_port(80) },
        Rule { protocol: Some(TCP), action: Action::Drop, ..Rule::default() },
    );
    let send = |lab: &mut Lab, port| lab.up(0, &from_host(host(1), "10.0.0.1", tcp(port), b""));
    let counts = |lab: &Lab| [1, 5, 1024].map(|place| lab.cmts.matches(group(2), index(place)));
    set(&mut lab, 2, &[(5, accept), (1024, drop_tcp)]).unwrap();
    assert_eq!([80, 81, 82].map(|port| send(&mut lab, port)), [Ok(()), Err(Filtered), Err(Filtered)]);
    set(&mut lab, 2, &[(1, drop_port(80)), (5, accept), (1024, drop_tcp)]).unwrap();
    assert_eq!((send(&mut lab, 80), counts(&lab)), (Err(Filtered), [Some(1), Some(1), Some(2)]));

    let invalid = Rule { protocol: Some(1), ..drop_port(80) };
    assert_eq!(
        set(&mut lab, 2, &[(7, invalid)]).unwrap_err().to_string(),
        "rule 7 of group 2: protocol 1 has no ports or TCP flags to match"
    );
    assert_eq!(send(&mut lab, 80), Err(Filtered), "the rules in force stay");

    set(&mut lab, 2, &[(5, accept)]).unwrap();
    set(&mut lab, 2, &[(5, accept), (1024, drop_tcp)]).unwrap();
    assert_eq!(
        (send(&mut lab, 81), counts(&lab)),
        (Err(Filtered), [None, Some(1), Some(1)]),
        "a new rule counts from zero"
    );
}

#[test]
fn tags_options_extension_headers_and_fragments_give_no_way_round() {
    let mut lab = lab_with_defaults();
    lab.bring_online(modem(0, &Settings::default()));
    let blocked = Some("203.0.113.0/24".parse::<ipnet::IpNet>().unwrap().into());
    let by_address =
        Rule { destination: blocked, protocol: Some(17), action: Action::Drop, ..Rule::default() };
    set(&mut lab, 2, &[(1, drop_port(445)), (2, by_address)]).unwrap();
    let (plain, udp) =
        (from_host(host(1), "10.0.0.1", tcp(445), &[0; 20]), from_host(host(1), "10.0.0.1", UDP, &[0; 20]));
    let segment = &plain[34..];
    let edited = |frame: &[u8], edits: &[(usize, u8)]| {
        let mut frame = frame.to_vec();
        edits.iter().for_each(|&(at, byte)| frame[at] = byte);
        frame
    };
    let ipv6 = |next, headers: &[u8], rest: &[u8]| {
        from_host(host(1), "2001:db8::1", Transport::Raw(next), &[headers, rest].concat())
    };
    let cases = [
        ([&plain[..12], &[0x88, 0xa8, 0, 1, 0x81, 0, 0, 2], &plain[12..]].concat(), Err(Filtered)),
        ([&plain[..12], &[0, 68, 0xaa, 0xaa, 3, 0, 0, 0], &plain[12..]].concat(), Err(Filtered)),
        (edited(&[&plain[..34], &[1; 4], segment].concat(), &[(14, 0x46), (17, 64)]), Err(Filtered)),
        (edited(&plain, &[(20, 0x20)]), Err(Filtered)),
        (edited(&plain, &[(17, 28), (20, 0x20), (37, 0)]), Err(HiddenHeader)),
        (edited(&plain, &[(21, 1)]), Err(HiddenHeader)),
        (edited(&plain, &[(21, 2)]), Ok(())),
        (edited(&udp, &[(21, 2)]), Err(Filtered)),
        (edited(&plain, &[(14, 0x44)]), Err(BadPacket)),
        (ipv6(0, &[60, 0, 1, 4, 0, 0, 0, 0, 6, 0, 1, 4, 0, 0, 0, 0], segment), Err(Filtered)),
        (ipv6(44, &[6, 0, 0, 1, 0, 0, 0, 7], segment), Err(Filtered)),
        (ipv6(44, &[6, 0, 0, 1, 0, 0, 0, 7], &[]), Err(HiddenHeader)),
        (ipv6(44, &[60, 0, 0, 1, 0, 0, 0, 7], &[]), Err(BadPacket)),
    ];
    for (number, (frame, expected)) in cases.into_iter().enumerate() {
        assert_eq!(lab.up(0, &frame), expected, "case {number}");
    }
}

#[test]
fn field_case_23_later_fragments_pass_an_allow_list_but_no_drop_rule() {
    let mut lab = lab_with_defaults();
    lab.bring_online(modem(0, &Settings::default()));
    let blocked = Rule {
        source: Some("10.0.0.2/32".parse::<ipnet::IpNet>().unwrap().into()),
        action: Action::Drop,
        ..Rule::default()
    };
    let sip = Rule { protocol: Some(17), destination_port: Some(5060), ..Rule::default() };
    set(&mut lab, 2, &[(1, blocked), (2, sip), (3, Rule { action: Action::Drop, ..Rule::default() })])
        .unwrap();
    // A datagram of 1,808 bytes, cut after 1,480.
    let fragments = |source, protocol, port: u16| {
        let first = [&[0, 1][..], &port.to_be_bytes(), &[7, 16], &[0; 1474]].concat();
        [(first, [0x20, 0]), (vec![0; 328], [0, 185])].map(|(payload, place)| {
            let mut frame = from_host(host(1), source, Transport::Raw(protocol), &payload);
            frame[20..22].copy_from_slice(&place);
            frame
        })
    };
    let cases = [
        (("10.0.0.1", 17, 5060), [true; 2]),
        (("10.0.0.1", 17, 53), [false, true]),
        (("10.0.0.1", 6, 5060), [false; 2]),
        (("10.0.0.2", 17, 5060), [false; 2]),
    ];
    for ((source, protocol, port), expected) in cases {
        assert_eq!(fragments(source, protocol, port).map(|frame| lab.up(0, &frame).is_ok()), expected);
    }
}
