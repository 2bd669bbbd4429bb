//! Source verification, reserved prefixes, lease query, and what only servers and routers may send.

use sheath_control::sources::{QueryServer, SourcePolicy};
use sheath_control::status::Origin;
use sheath_dataplane::DropReason::*;
use sheath_wire::arp::Arp;
use sheath_wire::packet::{ICMPV6, IGMP, Transport};
use sheath_wire::settings::Settings;
use sheath_wire::{MacAddr, tlv};

use crate::cpe::{lab_of, limited};
use crate::frames::*;
use crate::harness::*;

pub(crate) fn verifying(modems: usize, edit: impl FnOnce(&mut SourcePolicy)) -> Lab {
    let mut setup = Setup { saves_keys: true, ..Setup::default() };
    setup.sources.rules.verify = true;
    edit(&mut setup.sources);
    Lab::with_modems(setup, modems)
}

/// A modem whose file has these sub-TLVs in its TLV 43.7.
fn reserving(number: usize, fields: &[u8]) -> sheath_modem::Config {
    let mut registration = Settings::default().to_tlvs();
    tlv::put(&mut registration, 43, &[&[8, 3, 0xff, 0xff, 0xff, 7, fields.len() as u8], fields].concat());
    tlv::sign(&mut registration, SECRET);
    sheath_modem::Config { registration, ..modem(number, &Settings::default()) }
}

const BUSINESS: [u8; 11] = [2, 9, 1, 4, 198, 51, 100, 224, 2, 1, 28];

#[test]
fn only_provisioned_leased_and_link_local_sources_pass() {
    for active in [true, false] {
        let mut lab = verifying(0, |_| {});
        lab.bring_online(modem(
            0,
            &Settings {
                cpe_ipv4: vec![[10, 0, 0, 9].into()],
                ..limited(u16::from(active) * 4, active, active)
            },
        ));
        lab.up(0, &request(1, "10.0.0.1").up("0.0.0.0")).unwrap();
        lab.control_stalled = true;
        lab.down(&grant(1, "10.0.0.1", 600).down("10.0.0.1")).unwrap();
        assert_eq!(lab.up(0, &udp(1, "10.0.0.1")), Ok(()), "the lease works before it is published");
        lab.control_stalled = false;
        let sources = ["10.0.0.1", "10.0.0.9", "fe80::1", "10.0.0.2", "2001:db8::2"];
        assert_eq!(
            sources.map(|ip| lab.up(0, &udp(1, ip))),
            [Ok(()), Ok(()), Ok(()), Err(Unverified), Err(Unverified)]
        );
        assert_eq!((lab.up(0, &arp(1, "10.0.0.2")), lab.status(0).source_discards), (Err(Unverified), 3));
    }
}

#[test]
fn turning_verification_on_forgets_what_was_only_learned() {
    let mut lab = lab_of(&[Settings::default()]);
    lab.lease(0, 1, "10.0.0.1", 600);
    lab.up(0, &udp(1, "10.0.0.2")).unwrap();
    let mut policy = SourcePolicy::default();
    policy.rules.verify = true;
    lab.cmts.set_source_policy(policy);
    assert_eq!(["10.0.0.1", "10.0.0.2"].map(|ip| lab.up(0, &udp(1, ip))), [Ok(()), Err(Unverified)]);
}

#[test]
fn field_case_22_a_static_prefix_is_its_modems_alone() {
    for (verify, active) in [(false, false), (false, true), (true, true)] {
        let mut setup = Setup { saves_keys: true, ..Setup::default() };
        (setup.sources.rules.verify, setup.subscribers.active, setup.subscribers.max_cpe_ip) =
            (verify, active, 2);
        let mut lab = Lab::with_modems(setup, 1);
        let squatter = udp(1, "198.51.100.229");
        assert_eq!(lab.up(0, &squatter).is_ok(), !verify);
        lab.bring_online(reserving(1, &BUSINESS));
        lab.lease(0, 1, "198.51.100.230", 600);
        for _ in 0..2 {
            assert!((224..240).all(|last| lab.up(1, &udp(2, &format!("198.51.100.{last}"))).is_ok()));
            lab.advance(SECOND);
            assert_eq!(
                [&squatter, &udp(1, "198.51.100.230")].map(|frame| lab.up(0, frame)),
                [Err(AddressTaken); 2]
            );
            assert_eq!(lab.status(0).refusal_holder, Some(lab.plant.modem(1).mac()));
            assert_eq!(lab.up(0, &udp(1, "198.51.100.240")).is_ok(), !verify);

            lab.restart_cmts(0, |_| {});
        }
        lab.cmts.remove_modem(lab.plant.modem(1).mac()).unwrap();
        assert_eq!(lab.up(0, &squatter).is_ok(), !verify);
    }
}

#[test]
fn a_named_group_is_shared_by_its_modems_and_can_change_under_them() {
    let mut lab = verifying(1, |_| {});
    for number in [1, 2] {
        lab.bring_online(reserving(number, b"\x01\x05shops"));
    }
    lab.bring_online(reserving(3, &[2, 9, 1, 4, 0, 0, 0, 0, 2, 1, 0]));
    let passes =
        |lab: &mut Lab, ip| [0, 1, 2, 3].map(|modem| lab.up(modem, &udp(modem as u16 + 1, ip)).is_ok());
    assert_eq!(passes(&mut lab, "10.7.0.1"), [false, false, false, true], "a length of 0 allows all");
    for (net, old, new) in [("10.7.0.0/16", "10.8.0.1", "10.7.0.1"), ("10.8.0.0/16", "10.7.0.1", "10.8.0.1")]
    {
        let mut policy = SourcePolicy::default();
        policy.rules.verify = true;
        policy.groups.insert("shops".into(), vec![net.parse().unwrap(), "2001:db8::/32".parse().unwrap()]);
        lab.cmts.set_source_policy(policy);
        assert_eq!(
            [old, new, "2001:db8::1"].map(|ip| passes(&mut lab, ip)),
            [[false, false, false, true], [false, true, true, false], [false, true, true, false]]
        );
    }
    for (fields, reason) in [
        (&BUSINESS[..10], "43.7, as it is cut short"),
        (&[2, 3, 2, 1, 8], "43.7.2"),
        (b"\x01\x02\x1b[", "\"\\u{1b}[\""),
    ] {
        let index = lab.power_on(reserving(4, fields));
        assert!(lab.status(index).history.registration_refusal.unwrap().contains(reason));
    }
}

#[test]
fn only_listed_servers_are_heard() {
    for (server, expected) in
        [("203.0.113.0/24", Ok(vec![(0, true)])), ("192.0.2.9/32", Err(UnknownDhcpServer))]
    {
        let mut lab = verifying(1, |policy| policy.rules.dhcp_servers = vec![server.parse().unwrap()]);
        lab.up(0, &request(1, "10.0.0.1").up("0.0.0.0")).unwrap();
        assert_eq!(lab.down(&grant(1, "10.0.0.1", 600).down("10.0.0.1")), expected);
        assert_eq!(lab.up(0, &udp(1, "10.0.0.1")).is_ok(), expected.is_ok());
        lab.lease(0, 1, "2001:db8::1", 600);
    }
}

fn querying(modems: usize, rate: u32) -> Lab {
    let pair = |server: &str, source: &str| QueryServer {
        server: server.parse().unwrap(),
        source: source.parse().unwrap(),
    };
    verifying(modems, |policy| {
        (policy.query_servers, policy.query_rate) =
            (vec![pair("192.0.2.67", "192.0.2.9"), pair("2001:db8::67", "2001:db8::9")], rate)
    })
}

#[test]
fn lease_query_recovers_an_address_for_its_own_host_only() {
    for (owner, server, is_recovered) in
        [(1, "192.0.2.67", true), (2, "192.0.2.67", false), (1, "192.0.2.68", false)]
    {
        let mut lab = querying(1, 500);
        assert_eq!(lab.up(0, &udp(1, "10.0.0.1")), Err(Unverified));
        let [(_, query)] = &lab.cmts.take_lease_queries()[..] else { panic!("expected one query") };
        assert_eq!(
            (&query[12..16], &query[24..28], &query[240..243]),
            (&[10, 0, 0, 1][..], &[192, 0, 2, 9][..], &[53, 1, 10][..])
        );
        let transaction = u32::from_be_bytes(query[4..8].try_into().unwrap());
        let active = Dhcp {
            transaction,
            ciaddr: [10, 0, 0, 1],
            ..Dhcp::new(13, host(owner)).with(51, &[0, 0, 0, 90])
        };
        lab.cmts.handle_lease_answer(server.parse().unwrap(), &active.bytes(2));
        assert_eq!(
            (lab.up(0, &udp(1, "10.0.0.1")).is_ok(), lab.seconds_left(0) == [90]),
            (is_recovered, is_recovered)
        );
    }

    let mut lab = querying(1, 500);
    lab.up(0, &udp(1, "2001:db8:1::5")).unwrap_err();
    let (server, query) = lab.cmts.take_lease_queries().remove(0);
    let client =
        [option(1, &[&[0, 3, 0, 1][..], &host(1).0].concat()), lease_option("2001:db8:1::/56", 90)].concat();
    lab.cmts.handle_lease_answer(server, &[&[15], &query[1..4], &option(45, &client)].concat());
    assert_eq!(
        (lab.up(0, &udp(1, "2001:db8:1:ff::1")), lab.status(0).addresses[0].origin),
        (Ok(()), Origin::Leased)
    );
}

#[test]
fn lease_queries_are_limited_and_a_refusal_is_remembered() {
    for (rate, most) in [(500, 16), (1, 11)] {
        let (mut lab, mut asked) = (querying(1, rate), 0);
        for number in 0..100 {
            lab.up(0, &udp(1, &format!("10.0.0.{}", 1 + number % 50))).unwrap_err();
            for (server, query) in lab.cmts.take_lease_queries() {
                let transaction = u32::from_be_bytes(query[4..8].try_into().unwrap());
                lab.cmts.handle_lease_answer(
                    server,
                    &Dhcp { transaction, ..Dhcp::new(12, MacAddr::default()) }.bytes(2),
                );
                asked += 1;
            }
            lab.advance(100);
        }
        assert!((most - 1..=most).contains(&asked), "{asked}");
    }
}

#[test]
fn field_case_21_nothing_that_only_a_server_or_router_sends_goes_upstream() {
    let mut lab = Lab::with_modems(Setup { subscribers: Default::default(), ..Setup::default() }, 1);
    ["192.168.1.1", "fe80::1"].iter().for_each(|ip| lab.up(0, &udp(1, ip)).unwrap());
    let (v4, v6) = (
        |transport, payload: &[u8]| from_host(host(1), "192.168.1.1", transport, payload),
        |transport, payload: &[u8]| from_host(host(1), "fe80::1", transport, payload),
    );
    let offer = Dhcp::new(2, host(7)).bytes(2);
    let cases = [
        (v4(Transport::Udp(67, 68), &offer), DhcpServer),
        (v4(Transport::Udp(5000, 68), b""), DhcpServer),
        (v4(Transport::Udp(67, 67), &offer), DhcpServer),
        (v4(Transport::Udp(68, 67), &Dhcp::new(10, host(1)).bytes(1)), DhcpServer),
        (v6(Transport::Udp(547, 546), &dhcpv6(2, 1, &[])), DhcpServer),
        (v6(Transport::Udp(547, 547), &[13; 40]), DhcpServer),
        (v6(Transport::Udp(546, 547), &dhcpv6(14, 1, &[])), DhcpServer),
        (v6(Transport::Raw(ICMPV6), &[134; 16]), RouterOnly),
        (v6(Transport::Raw(ICMPV6), &[137; 40]), RouterOnly),
        (v6(Transport::Raw(0), &[&[ICMPV6, 0, 5, 2, 0, 0, 1, 0][..], &[130; 24]].concat()), RouterOnly),
        (v6(Transport::Raw(44), &[ICMPV6, 0, 0, 1, 0, 0, 0, 7]), RouterOnly),
        (v4(Transport::Raw(1), &[5; 36]), RouterOnly),
        (v4(Transport::Raw(1), &[9; 16]), RouterOnly),
        (v4(Transport::Raw(IGMP), &[0x11; 8]), RouterOnly),
    ];
    for (number, (frame, reason)) in cases.into_iter().enumerate() {
        assert_eq!(lab.up(0, &frame), Err(reason), "case {number}");
        assert_eq!(lab.up(0, &sent_by(lab.plant.modem(0).mac(), frame)), Err(reason), "case {number}");
    }
    let hosts_send = [
        v4(Transport::Raw(1), &[8; 8]),
        v4(Transport::Raw(IGMP), &[0x16; 8]),
        v6(Transport::Raw(ICMPV6), &[133; 8]),
    ];
    assert_eq!(hosts_send.map(|frame| lab.up(0, &frame)), [Ok(()); 3]);
}

#[test]
fn a_scan_is_limited_and_leaves_room_to_find_real_hosts() {
    let mut lab = verifying(1, |policy| policy.rules.resolution_rate = Some(10));
    lab.lease(0, 1, "10.0.0.1", 600);
    let ask =
        |last| Arp::request(ROUTER, [10, 0, 0, 254].into(), [10, 0, 0, last].into()).to_frame().to_vec();
    let solicit =
        to_host("33:33:ff:00:00:07".parse().unwrap(), "ff02::1:ff00:7", Transport::Raw(ICMPV6), &[135; 24]);
    for _ in 0..2 {
        let scan: Vec<_> = (2..30).flat_map(|last| [ask(last), solicit.clone()]).collect();
        assert_eq!(scan.iter().filter(|frame| lab.down(frame).is_ok()).count(), 10);
        assert_eq!((lab.down(&ask(2)), lab.down(&ask(1)).is_ok()), (Err(ResolutionRate), true));
        lab.advance(SECOND);
    }
}
