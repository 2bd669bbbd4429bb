//! CPE control: limits, learning, provisioning, DHCP snooping and ageing.

use sheath_control::config::{PrivacyPolicy, SubscriberDefaults};
use sheath_control::status::Origin;
use sheath_dataplane::DropReason::*;
use sheath_wire::MacAddr;
use sheath_wire::packet::{ICMPV6, Transport};
use sheath_wire::settings::{CpeControl, Settings};

use crate::frames::*;
use crate::harness::*;
use crate::peer::Peer;

pub(crate) fn limited(max_cpe_ip: u16, active: bool, learnable: bool) -> Settings {
    Settings { cpe_control: Some(CpeControl { max_cpe_ip, active, learnable }), ..Settings::default() }
}

pub(crate) fn lab_of(files: &[Settings]) -> Lab {
    let mut lab = Lab::new(Setup::default());
    for (number, settings) in files.iter().enumerate() {
        lab.bring_online(modem(number, settings));
    }
    lab
}

#[test]
fn each_row_of_the_mibs_table() {
    // The settings, what the second address meets, and how many are learned.
    let cases = [
        (limited(2, true, true), Ok(()), 2),
        (limited(1, true, true), Err(AddressLimit), 1),
        (limited(2, true, false), Err(NotLearnable), 0),
        (limited(1, false, true), Ok(()), 1),
        (limited(2, false, false), Ok(()), 0),
        (limited(0, true, true), Err(AddressLimit), 0),
    ];
    for (settings, second, learned) in cases {
        let mut lab = lab_of(std::slice::from_ref(&settings));
        let first = lab.up(0, &udp(1, "10.0.0.1"));
        assert_eq!(
            (lab.up(0, &udp(1, "10.0.0.2")), lab.addresses(0).len()),
            (second, learned),
            "{:?}",
            settings.cpe_control
        );
        assert_eq!(lab.up(0, &udp(1, "10.0.0.1")), first);
    }
}

#[test]
fn the_limit_is_exact_within_one_burst_and_first_packets_are_kept() {
    let mut lab =
        lab_of(&[Settings { max_cpe_mac: Some(200), ..limited(40, true, true) }, limited(40, true, true)]);
    lab.control_stalled = true;
    let frames: Vec<_> =
        (0..300).map(|number| udp(number % 100, &format!("10.0.0.{}", 1 + number % 100))).collect();
    lab.plant.send(0, sid(1), &frames);
    lab.settle();
    assert!(lab.to_network.iter().eq(frames.chunks(100).flat_map(|round| &round[..40])));
    assert_eq!(lab.drops(), [(AddressLimit, 180)].into());
    // All this holds before the control thread has run.
    assert_eq!(lab.down(&to_host(host(39), "10.0.0.40", UDP, b"reply")), Ok(vec![(0, true)]));
    assert_eq!(lab.up(1, &udp(500, "10.0.0.40")), Err(AddressTaken));
    assert_eq!(lab.up(1, &udp(39, "10.0.1.1")), Err(MacTaken));
    lab.control_stalled = false;
    lab.settle();
    assert_eq!((lab.addresses(0).len(), lab.status(0).hosts.len()), (40, 40));
    assert_eq!(lab.up(0, &udp(1, "10.0.0.41")), Err(AddressLimit));
}

#[test]
fn a_modem_holds_1023_addresses() {
    let mut lab = lab_of(&[Settings { max_cpe_ipv6: Some(1023), ..limited(1, true, true) }]);
    lab.plant.send(
        0,
        sid(1),
        &(0..1100).map(|number| udp(1, &format!("2001:db8::{:x}", number + 1))).collect::<Vec<_>>(),
    );
    lab.settle();
    assert_eq!((lab.to_network.len(), lab.status(0).addresses.last().unwrap().slot), (1023, 1023));
}

#[test]
fn arp_and_neighbour_discovery_obey_the_source_check() {
    let mut lab =
        lab_of(&[Settings { max_cpe_ipv6: Some(1), ..limited(1, true, true) }, limited(2, true, true)]);
    assert_eq!(
        [lab.up(0, &arp(1, "10.0.0.1")), lab.up(0, &neighbour(1, "2001:db8::1", 135, "2001:db8::ff"))],
        [Ok(()); 2]
    );
    assert_eq!(lab.addresses(0), ["10.0.0.1", "2001:db8::1"]);
    assert_eq!(lab.up(0, &arp(1, "10.0.0.2")), Err(AddressLimit));
    assert_eq!(lab.up(0, &neighbour(1, "2001:db8::1", 136, "2001:db8::2")), Err(AddressLimit));
    assert_eq!(lab.up(1, &arp(2, "10.0.0.1")), Err(AddressTaken));
    assert_eq!(lab.up(1, &neighbour(2, "2001:db8::9", 136, "2001:db8::1")), Err(AddressTaken));
    assert!(lab.addresses(1).is_empty());
    assert_eq!(lab.up(0, &udp(1, "::ffff:10.0.0.1")), Err(BadSource));
    assert_eq!(lab.up(0, &udp(1, "0.0.0.0")), Err(BadSource));
}

#[test]
fn ipv6_has_its_own_limit_with_tlv_63_and_link_local_never_takes_the_shared_one() {
    let mut lab = Lab::new(Setup {
        subscribers: SubscriberDefaults { active: true, max_cpe_ip: 1, ..Default::default() },
        ..Setup::default()
    });
    lab.bring_online(modem(0, &Settings { max_cpe_ipv6: Some(2), ..Settings::default() }));
    lab.bring_online(modem(1, &Settings::default()));
    let results = ["fe80::1", "2001:db8::1", "2001:db8::2", "10.0.0.1", "10.0.0.2"]
        .map(|ip| lab.up(0, &udp(1, ip)).is_ok());
    assert_eq!(results, [true, true, false, true, false]);
    let results =
        ["fe80::11", "fe80::12", "10.0.0.11", "2001:db8::11"].map(|ip| lab.up(1, &udp(2, ip)).is_ok());
    assert_eq!(results, [true, false, true, false]);
}

#[test]
fn mac_addresses_are_bounded_and_cannot_be_taken_over() {
    let mut lab = lab_of(&[
        Settings { max_cpe_mac: Some(2), cpe_macs: vec![host(9)], ..limited(9, false, true) },
        Settings::default(),
    ]);
    assert_eq!([lab.up(0, &udp(1, "10.0.0.1")), lab.up(0, &udp(2, "10.0.0.2"))], [Ok(()), Err(MacLimit)]);
    for taken in [host(1), host(9), lab.plant.modem(0).mac(), CMTS] {
        assert_eq!(lab.up(1, &from_host(taken, "10.0.0.3", UDP, b"x")), Err(MacTaken));
    }
    assert_eq!(lab.up(1, &from_host(MacAddr::BROADCAST, "10.0.0.3", UDP, b"x")), Err(BadSource));
    assert_eq!(lab.down(&to_host(host(9), "10.0.0.9", UDP, b"x")), Ok(vec![(0, true)]));

    // A host squats on an absent modem's address, and loses it only when that modem has proved itself.
    let (absent, frame) = (identity(2), to_host(identity(2).mac, "10.0.0.3", UDP, b"x"));
    lab.up(1, &from_host(absent.mac, "10.0.0.3", UDP, b"x")).unwrap();
    Peer::registered(&mut lab, absent.clone(), sid(3));
    assert_eq!(lab.down(&frame), Ok(vec![(1, true)]));
    lab.bring_online(sheath_modem::Config::new(absent, sid(3), &Settings::default(), SECRET));
    assert_eq!(lab.down(&frame), Ok(vec![(2, true)]));
}

#[test]
fn field_case_7_learned_addresses_are_cleared_at_registration_and_limit_drops_are_logged() {
    for privacy in [true, false] {
        let mut lab = Lab::new(Setup {
            privacy: PrivacyPolicy { mandatory: false, ..Default::default() },
            ..Default::default()
        });
        lab.bring_online(modem(0, &Settings { privacy, ..limited(1, true, true) }));
        assert_eq!(
            [lab.up(0, &udp(1, "10.0.0.1")), lab.up(0, &udp(2, "10.0.0.2"))],
            [Ok(()), Err(AddressLimit)]
        );
        assert!(
            lab.log()
                .contains("host 0a:00:00:00:00:02 at 10.0.0.2 behind modem 02:cb:00:00:00:01: address-limit")
        );
        assert_eq!(
            (lab.status(0).upstream.drops, lab.status(0).upstream.last_drop),
            (1, Some("address-limit"))
        );
        lab.restart(0);
        assert_eq!((lab.up(0, &udp(2, "10.0.0.2")), lab.addresses(0)), (Ok(()), vec!["10.0.0.2".into()]));
    }
}

#[test]
fn field_case_8_a_full_table_never_blocks_dhcp_and_a_reset_lets_the_new_router_in() {
    for limit in [0, 1] {
        let mut lab = lab_of(&[Settings { max_cpe_mac: Some(1), ..limited(limit, true, true) }]);
        assert_eq!(lab.up(0, &udp(1, "10.0.0.1")).is_ok(), limit == 1);
        let solicit = from_host(host(2), "fe80::2", Transport::Udp(546, 547), &[1, 0, 0, 0]);
        for frame in [
            discover(host(1), ""),
            discover(host(2), ""),
            solicit,
            arp(2, "0.0.0.0"),
            neighbour(2, "::", 135, "2001:db8::2"),
        ] {
            assert_eq!(lab.up(0, &frame), Ok(()));
        }
        assert_eq!(lab.down(&ack(host(2), "10.0.0.2", "10.0.0.2")), Ok(vec![(0, true)]));
        assert_eq!(
            lab.down(&to_host(host(2), "10.0.0.2", UDP, b"x")),
            Err([AddressLimit, MacLimit][usize::from(limit)])
        );
        assert!(lab.up(0, &udp(2, "10.0.0.2")).is_err());
        lab.cmts.reset_hosts(lab.plant.modem(0).mac()).unwrap();
        assert_eq!(lab.up(0, &udp(2, "10.0.0.2")).is_ok(), limit == 1);
    }
}

#[test]
fn field_case_8_ageing_frees_only_what_is_silent() {
    let mut lab = Lab::new(Setup {
        subscribers: SubscriberDefaults { ageing: Some(60), ..Default::default() },
        ..Default::default()
    });
    lab.bring_online(modem(0, &Settings { cpe_ipv4: vec![[10, 0, 0, 9].into()], ..limited(3, true, true) }));
    lab.up(0, &udp(1, "10.0.0.1")).unwrap();
    for elapsed in [0, 30, 60, 90, 120] {
        assert_eq!(lab.up(0, &udp(2, "10.0.0.2")), Ok(()));
        assert_eq!(lab.up(0, &udp(3, "10.0.0.3")).is_ok(), elapsed > 60, "after {elapsed} s");
        lab.advance(30 * SECOND);
    }
    assert_eq!(
        (lab.addresses(0), lab.status(0).hosts),
        (["10.0.0.9", "10.0.0.3", "10.0.0.2"].map(String::from).into(), vec![host(2), host(3)])
    );
}

#[test]
fn field_case_9_provisioned_addresses_work_without_learning_and_outrank_it() {
    let provisioned = Settings {
        cpe_ipv4: vec![[10, 0, 0, 1].into()],
        cpe_ipv6: vec!["2001:db8::1".parse().unwrap()],
        cpe_ipv6_prefixes: vec!["2001:db8:1::/48".parse().unwrap()],
        ..limited(1, true, false)
    };
    let mut lab = lab_of(&[limited(9, true, true)]);
    ["10.0.0.1", "2001:db8:1::5", "10.0.0.7"].iter().for_each(|ip| lab.up(0, &udp(1, ip)).unwrap());
    Peer::new(identity(1), sid(2)).register(&mut lab, &provisioned, SECRET);
    assert_eq!(lab.addresses(0).len(), 3, "a registration alone proves nothing");
    lab.bring_online(modem(1, &provisioned));
    assert_eq!((lab.addresses(0), lab.status(1).max_cpe_ip), (vec!["10.0.0.7".into()], 1));
    for ip in ["10.0.0.1", "2001:db8::1", "2001:db8:1::5", "2001:db8:1:ffff::9"] {
        assert_eq!([lab.up(1, &udp(2, ip)), lab.up(0, &udp(1, ip))], [Ok(()), Err(AddressTaken)], "{ip}");
    }
    assert_eq!(lab.up(1, &udp(2, "10.0.0.2")), Err(NotLearnable));
    assert_eq!(lab.up(0, &from_host(lab.plant.modem(0).mac(), "10.0.0.1", UDP, b"x")), Err(AddressTaken));

    lab.bring_online(modem(2, &Settings { cpe_ipv4: vec![[10, 0, 0, 1].into()], ..limited(9, false, true) }));
    assert_eq!(
        (lab.up(2, &udp(3, "10.0.0.7")), lab.addresses(2)),
        (Ok(()), vec![]),
        "inactive: forwarded, never learned"
    );
    lab.cmts.reset_hosts(lab.plant.modem(1).mac()).unwrap();
    assert_eq!(lab.addresses(1), ["10.0.0.1", "2001:db8::1", "2001:db8:1::/48"]);
}

#[test]
fn a_dhcp_acknowledgement_outranks_learning_but_not_provisioning() {
    let mut lab = lab_of(&[
        Settings { cpe_ipv4: vec![[10, 0, 0, 9].into()], ..limited(3, true, true) },
        limited(1, true, true),
    ]);
    lab.up(0, &udp(1, "10.0.0.1")).unwrap();
    lab.up(1, &udp(2, "169.254.0.2")).unwrap();
    lab.down(&ack(host(2), "10.0.0.1", "169.254.0.2")).unwrap();
    lab.down(&ack(host(2), "10.0.0.9", "10.0.0.9")).unwrap();
    assert_eq!(
        lab.addresses(0),
        ["10.0.0.9", "10.0.0.1"],
        "neither a routed forgery nor a lease on a provisioned address counts"
    );
    lab.down(&ack(host(2), "10.0.0.1", "10.0.0.1")).unwrap();
    assert_eq!(
        (lab.addresses(1), lab.status(1).addresses[0].origin),
        (vec!["10.0.0.1".into()], Origin::Leased)
    );
    assert_eq!([lab.up(1, &udp(2, "10.0.0.1")), lab.up(0, &udp(1, "10.0.0.1"))], [Ok(()), Err(AddressTaken)]);

    let mut broadcast = ack(host(2), "10.0.0.5", "255.255.255.255");
    broadcast[..6].fill(0xff);
    lab.down(&broadcast).unwrap();
    assert_eq!(lab.addresses(1), ["10.0.0.5"]);

    let prefix =
        [&[0, 26, 0, 25, 0, 0, 0, 9, 0, 0, 0, 9, 56, 0x20, 1, 0xd, 0xb8, 0, 7][..], &[0; 10]].concat();
    let reply = [&[7, 0, 0, 1, 0, 25, 0, 41][..], &[0; 12], &prefix].concat();
    lab.down(&to_host(host(1), "fe80::1", Transport::Udp(547, 546), &reply)).unwrap();
    assert_eq!(
        [lab.up(0, &udp(1, "2001:db8:7:ff::1")), lab.up(1, &udp(2, "2001:db8:7::1"))],
        [Ok(()), Err(AddressTaken)]
    );
    assert_eq!(lab.addresses(0), ["10.0.0.9", "2001:db8:7::/56"]);
}

#[test]
fn a_full_domain_stops_learning_and_resumes() {
    let mut lab = Lab::with_modems(Setup { max_hosts: 2, ..Setup::default() }, 2);
    assert_eq!(
        [1, 2, 3].map(|number| lab.up(0, &udp(1, &format!("10.0.0.{number}")))),
        [Ok(()), Ok(()), Err(LearningFull)]
    );
    lab.cmts.remove_modem(lab.plant.modem(0).mac()).unwrap();
    assert!(lab.passes_traffic(1));
}

#[test]
fn a_wide_prefix_takes_nothing_from_other_modems() {
    let mut lab = lab_of(&[limited(9, true, true)]);
    lab.up(0, &udp(1, "2001:db8::1")).unwrap();
    lab.bring_online(modem(
        1,
        &Settings {
            cpe_ipv6_prefixes: ["::/1", "2001:db8::/32"].map(|net| net.parse().unwrap()).into(),
            ..limited(0, true, false)
        },
    ));
    assert_eq!(["2001:db8::1", "2001:db8::2"].map(|ip| lab.up(0, &udp(1, ip))), [Ok(()); 2]);
    assert_eq!(["2001:db8::2", "2001:db8::3"].map(|ip| lab.up(1, &udp(2, ip))), [Err(AddressTaken), Ok(())]);
    assert!(
        Settings { cpe_ipv6_prefixes: vec!["fe80::/64".parse().unwrap()], ..Settings::default() }
            .check()
            .is_err()
    );
}

#[test]
fn a_subscriber_cannot_send_a_lease_and_a_full_table_leaves_dhcpv6_its_neighbour_discovery() {
    let mut lab = lab_of(&[Settings { max_cpe_mac: Some(1), ..limited(1, true, true) }]);
    ["10.0.0.1", "fe80::1"].iter().for_each(|ip| lab.up(0, &udp(1, ip)).unwrap());
    let forged = from_host(
        host(1),
        "10.0.0.1",
        Transport::Udp(67, 68),
        &Dhcp { yiaddr: [10, 0, 0, 7], ..Dhcp::new(ACK, host(1)) }.bytes(2),
    );
    assert_eq!(lab.up(0, &forged), Err(DhcpServer));
    assert_eq!(lab.up(0, &neighbour(2, "fe80::2", 136, "fe80::2")), Ok(()));
    assert!(lab.down(&to_host(host(2), "fe80::2", Transport::Raw(ICMPV6), &[135; 24])).is_ok());
    assert_eq!(lab.up(0, &neighbour(2, "fe80::2", 136, "2001:db8::2")), Err(MacLimit));
}

#[test]
fn a_limit_of_0_stops_everything_unless_ipv6_was_asked_for() {
    for (max_cpe_ipv6, expected) in [(None, Err(AddressLimit)), (Some(4), Ok(()))] {
        let mut lab = lab_of(&[Settings { max_cpe_ipv6, ..limited(0, true, true) }]);
        assert_eq!(
            ["10.0.0.1", "2001:db8::1"].map(|ip| lab.up(0, &udp(1, ip))),
            [Err(AddressLimit), expected]
        );
    }
}
