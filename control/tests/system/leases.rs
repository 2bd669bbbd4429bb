//! A lease's whole life, in both families.

use sheath_control::config::SubscriberDefaults;
use sheath_dataplane::DropReason::*;
use sheath_wire::packet::Transport;
use sheath_wire::settings::Settings;

use crate::cpe::{lab_of, limited};
use crate::frames::*;
use crate::harness::*;
use crate::verification::verifying;

const NONE: [&str; 0] = [];

#[test]
fn field_case_17_a_dead_lease_holds_no_place() {
    let ends: [fn(&mut Lab, &str); 3] = [
        |lab, old| drop(lab.down(&down_v6(1, &dhcpv6(7, 9, &[(old, 0)])))),
        |lab, old| {
            lab.up(0, &up_v6(1, &dhcpv6(8, 9, &[(old, 0)]))).unwrap();
            // Some servers repeat the lease in their answer to a release.
            lab.down(&down_v6(1, &dhcpv6(7, 9, &[(old, 600)]))).unwrap();
        },
        |lab, _| lab.advance(600 * SECOND),
    ];
    for end in ends {
        let mut lab = lab_of(&[Settings { max_cpe_ipv6: Some(4), ..limited(1, true, true) }]);
        for number in 1..=5 {
            let prefix = format!("2001:db8:{number}::/56");
            lab.lease(0, 1, &prefix, 600);
            assert_eq!(lab.up(0, &udp(1, &format!("2001:db8:{number}:ff::1"))), Ok(()));
            assert_eq!((lab.routable(0), lab.seconds_left(0)), (vec![prefix.clone()], vec![600]));
            end(&mut lab, &prefix);
            assert_eq!(lab.routable(0), NONE);
        }
    }
}

#[test]
fn field_case_18_tlv_35_counts_only_ipv4() {
    let mut lab = lab_of(&[limited(1, true, true)]);
    for net in ["2001:db8::1", "2001:db8:1::/56", "10.0.0.1"] {
        lab.lease(0, 1, net, 600);
    }
    lab.lease(0, 2, "10.0.0.2", 600);
    assert_eq!(["2001:db8::1", "2001:db8:1::1", "10.0.0.1"].map(|ip| lab.up(0, &udp(1, ip))), [Ok(()); 3]);
    assert_eq!((lab.up(0, &udp(2, "10.0.0.2")), lab.status(0).max_cpe_ipv6), (Err(AddressLimit), Some(16)));
    assert!(lab.log().contains("the lease of 10.0.0.2/32 to host 0a:00:00:00:00:02"));
}

#[test]
fn each_way_in_which_an_ipv4_lease_ends() {
    fn held(kind: u8, number: u16) -> Dhcp {
        Dhcp { ciaddr: [10, 0, 0, 1], ..Dhcp::new(kind, host(number)) }
    }
    fn nak(lab: &mut Lab, server: u8, sent_to: &str) {
        lab.down(&Dhcp::new(NAK, host(1)).with(54, &[10, 0, 0, server]).down(sent_to)).unwrap();
    }
    type Step = fn(&mut Lab);
    let cases: [(Step, bool); 12] = [
        (|lab| lab.advance(600 * SECOND - 1), true),
        (|lab| lab.advance(600 * SECOND), false),
        (|lab| lab.up(0, &held(RELEASE, 1).up("10.0.0.1")).unwrap(), false),
        (
            |lab| lab.up(0, &Dhcp::new(DECLINE, host(1)).with(50, &[10, 0, 0, 1]).up("0.0.0.0")).unwrap(),
            false,
        ),
        (|lab| nak(lab, 9, "255.255.255.255"), false),
        (|lab| nak(lab, 8, "255.255.255.255"), true),
        (|lab| lab.lease(0, 1, "10.0.0.2", 600), false),
        (|lab| lab.lease(1, 2, "10.0.0.1", 600), false),
        // Strangers on the network, who have seen no request.
        (|lab| nak(lab, 9, "10.0.0.1"), true),
        (|lab| drop(lab.down(&Dhcp { transaction: 99, ..grant(1, "10.0.0.1", 0) }.down("10.0.0.1"))), true),
        // Neighbours on the cable.
        (|lab| assert_eq!(lab.up(1, &held(RELEASE, 2).up("0.0.0.0")), Err(AddressTaken)), true),
        (
            |lab| {
                assert_eq!(lab.up(1, &sent_by(host(2), request(1, "10.0.0.1").up("0.0.0.0"))), Err(MacTaken))
            },
            true,
        ),
    ];
    for (number, (step, survives)) in cases.into_iter().enumerate() {
        let mut lab = verifying(2, |_| {});
        lab.up(0, &request(1, "10.0.0.1").up("0.0.0.0")).unwrap();
        lab.down(&grant(1, "10.0.0.1", 600).with(54, &[10, 0, 0, 9]).down("10.0.0.1")).unwrap();
        step(&mut lab);
        assert_eq!(lab.up(0, &udp(1, "10.0.0.1")).is_ok(), survives, "case {number}");
    }
}

#[test]
fn unusual_ipv4_answers_are_followed() {
    let mut lab = verifying(1, |_| {});
    lab.lease(0, 1, "10.0.0.1", u32::MAX);
    // The type is in the `file` field, the time comes in two pieces, and the server sends from any port.
    lab.up(0, &request(2, "10.0.0.2").up("0.0.0.0")).unwrap();
    let mut overloaded =
        Dhcp { options: vec![52, 1, 1, 51, 2, 0, 0, 255], ..grant(2, "10.0.0.2", 0) }.bytes(2);
    overloaded[108..116].copy_from_slice(&[53, 1, ACK, 51, 2, 1, 0, 255]);
    lab.down(&to_host(host(2), "10.0.0.2", Transport::Udp(40_000, 68), &overloaded)).unwrap();
    // An offer grants nothing, nor does the answer to DHCPINFORM.
    lab.down(&Dhcp { options: vec![53, 1, 2], ..grant(2, "10.0.0.3", 9) }.down("10.0.0.3")).unwrap();
    lab.up(0, &Dhcp { transaction: 2, ..Dhcp::new(8, host(2)) }.up("10.0.0.2")).unwrap();
    lab.down(&grant(2, "10.0.0.4", 9).down("10.0.0.4")).unwrap();
    assert_eq!(
        (lab.routable(0), lab.seconds_left(0)),
        (vec!["10.0.0.1".into(), "10.0.0.2".into()], vec![256])
    );

    // One MAC address may be several clients.
    lab.up(0, &request(1, "10.0.0.5").with(61, b"\0second").up("0.0.0.0")).unwrap();
    lab.down(&grant(1, "10.0.0.5", 256).down("10.0.0.5")).unwrap();
    assert_eq!(lab.routable(0).len(), 3);
    lab.advance(2 * DAY);
    assert_eq!(lab.routable(0), ["10.0.0.1"]);
}

#[test]
fn unusual_ipv6_answers_are_followed() {
    let mut lab = verifying(1, |_| {});
    lab.lease(0, 1, "2001:db8:1::/56", 600);
    let temporary = option(4, &[vec![0; 4], lease_option("2001:db8::1", 60)].concat());
    let reply = [dhcpv6(7, 1, &[("2001:db8::2", 90)]), temporary].concat();
    lab.down(&to_host(host(1), &link_local(1), Transport::Udp(40_000, 546), &reply)).unwrap();
    lab.down(&down_v6(1, &dhcpv6(2, 1, &[("2001:db8::3", 60)]))).unwrap();
    assert_eq!(
        lab.seconds_left(0),
        [60, 90, 600],
        "an Advertise grants nothing, and what a Reply leaves out stays"
    );

    // With the server unicast option, the answer is routed. It renews, and a stranger's takes nothing.
    let routed = |transaction, net| {
        to_host(host(1), "2001:db8::2", Transport::Udp(547, 546), &dhcpv6(7, transaction, &[(net, 900)]))
    };
    lab.up(0, &from_host(host(1), "2001:db8::2", Transport::Udp(546, 547), &dhcpv6(5, 2, &[]))).unwrap();
    for forged in [routed(2, "2001:db8::2"), routed(2, "2001:db8::4"), routed(3, "2001:db8::1")] {
        lab.down(&forged).unwrap();
    }
    assert_eq!(lab.seconds_left(0), [60, 900, 600]);

    lab.up(0, &up_v6(1, &dhcpv6(9, 4, &[("2001:db8::1", 0)]))).unwrap();
    assert_eq!(lab.seconds_left(0), [900, 600]);
    lab.up(0, &up_v6(1, &dhcpv6(4, 5, &[("2001:db8::2", 0)]))).unwrap();
    lab.down(&down_v6(1, &[dhcpv6(7, 5, &[]), option(13, &[0, 4])].concat())).unwrap();
    assert_eq!(lab.routable(0), ["2001:db8:1::/56"], "NotOnLink ends addresses");
}

#[test]
fn leases_through_a_subscribers_relay_count_if_the_server_is_listed() {
    for is_listed in [true, false] {
        let servers =
            ["203.0.113.1/32", "2001:db8:ffff::1/128"].map(|net| net.parse::<ipnet::IpNet>().unwrap());
        let mut lab = verifying(1, |policy| {
            policy.rules.dhcp_servers.extend(servers.into_iter().filter(|_| is_listed))
        });
        lab.lease(0, 1, "10.0.0.1", 600);
        lab.lease(0, 1, "2001:db8::1", 600);
        for client in [7, 8] {
            let (address, mut messages) = (format!("10.0.1.{client}"), Vec::new());
            for (message, operation) in [(request(client, &address), 1), (grant(client, &address, 60), 2)] {
                messages.push(message.bytes(operation));
                messages.last_mut().unwrap()[24..28].copy_from_slice(&[10, 0, 0, 1]);
            }
            lab.up(0, &from_host(host(1), "10.0.0.1", Transport::Udp(67, 67), &messages[0])).unwrap();
            lab.down(&to_host(host(1), "10.0.0.1", Transport::Udp(67, 67), &messages[1])).unwrap();
        }
        let wrap = |kind, inner: Vec<u8>| [vec![kind], vec![0; 33], option(9, &inner)].concat();
        let (question, answer) = (
            wrap(12, wrap(12, dhcpv6(3, 7, &[]))),
            wrap(13, wrap(13, dhcpv6(7, 7, &[("2001:db8:7::/48", 60)]))),
        );
        lab.up(0, &from_host(host(1), "2001:db8::1", Transport::Udp(547, 547), &question)).unwrap();
        lab.down(&to_host(host(1), "2001:db8::1", Transport::Udp(547, 547), &answer)).unwrap();
        let passed =
            ["10.0.1.7", "10.0.1.8", "2001:db8:7::1", "10.0.0.1"].map(|ip| lab.up(0, &udp(1, ip)).is_ok());
        assert_eq!(passed, [is_listed, is_listed, is_listed, true]);
    }
}

#[test]
fn a_live_lease_is_never_aged_or_displaced_and_its_time_survives_a_restart() {
    let subscribers = SubscriberDefaults { ageing: Some(60), ..Default::default() };
    let mut lab = Lab::new(Setup { subscribers, saves_keys: true, ..Setup::default() });
    lab.bring_online(modem(0, &Settings { max_cpe_mac: Some(1), ..limited(1, true, true) }));
    lab.lease(0, 1, "10.0.0.1", 1000);
    lab.advance(300 * SECOND);
    lab.restart_cmts(200 * SECOND, |_| {});
    lab.lease(0, 2, "10.0.0.2", 1000);
    assert_eq!((lab.up(0, &udp(2, "10.0.0.2")), lab.seconds_left(0)), (Err(MacLimit), vec![500]));
    assert!(lab.down(&to_host(host(1), "10.0.0.1", UDP, b"x")).is_ok());
    lab.restart_cmts(500 * SECOND, |_| {});
    assert_eq!(lab.routable(0), NONE);
    lab.lease(0, 2, "10.0.0.2", 1000);
    assert_eq!(lab.up(0, &udp(2, "10.0.0.2")), Ok(()), "the host whose lease has ended gives way");
}

#[test]
fn a_lease_outlasts_its_modems_reboot_but_keeps_no_new_router_out() {
    for is_replaced in [false, true] {
        let mut lab = verifying(0, |_| {});
        lab.bring_online(modem(0, &Settings { max_cpe_mac: Some(1), ..limited(1, true, true) }));
        lab.lease(0, 1, "10.0.0.1", 600);
        lab.restart(0);
        lab.restart_cmts(0, |_| {});
        if !is_replaced {
            assert_eq!(lab.up(0, &udp(1, "10.0.0.1")), Ok(()));
        }
        lab.lease(0, 2, "10.0.0.2", 600);
        assert_eq!(lab.routable(0), [if is_replaced { "10.0.0.2" } else { "10.0.0.1" }]);
    }
}

#[test]
fn a_host_reaches_the_server_whatever_address_it_still_has() {
    let mut lab = verifying(2, |policy| policy.rules.dhcp_servers = vec!["203.0.113.1/32".parse().unwrap()]);
    lab.lease(0, 1, "10.0.0.1", 600);
    for stale in ["10.0.0.1", "192.168.1.7"] {
        let mut renewal = Dhcp { ciaddr: octets(stale), ..Dhcp::new(REQUEST, host(2)) }.up(stale);
        assert_eq!((lab.up(1, &renewal), lab.routable(1)), (Ok(()), vec![]));
        renewal[33] += 1;
        assert!(lab.up(1, &renewal).is_err(), "it may reach only a server");
    }
    let flood = vec![request(2, "10.0.0.2").up("192.168.1.7"); 1000];
    lab.to_network.clear();
    lab.plant.send(1, sid(2), &flood);
    lab.settle();
    assert!((100..=128).contains(&lab.to_network.len()), "a false source is no way to flood");
}

#[test]
fn field_case_20_a_hosts_silent_ipv6_address_gives_way_to_its_next() {
    let mut lab = lab_of(&[limited(1, true, true)]);
    let temporary = |number: u16| format!("2001:db8::{number:x}");
    lab.up(0, &udp(1, "10.0.0.1")).unwrap();
    lab.up(0, &udp(2, "2001:db8::ffff")).unwrap();
    (1..=15).for_each(|number| lab.up(0, &udp(1, &temporary(number))).unwrap());
    assert_eq!(lab.up(0, &udp(1, &temporary(16))), Err(AddressLimit), "all are in use");
    lab.advance(HOUR);
    lab.up(0, &udp(1, &temporary(1))).unwrap();
    assert_eq!(
        [
            lab.up(0, &udp(1, &temporary(16))),
            lab.up(0, &udp(3, &temporary(17))),
            lab.up(0, &udp(1, "10.0.0.2"))
        ],
        [Ok(()), Err(AddressLimit), Err(AddressLimit)]
    );
    let holds = |address: &str| lab.addresses(0).contains(&address.into());
    assert_eq!(
        [&temporary(1), &temporary(2), &temporary(16), "2001:db8::ffff"].map(holds),
        [true, false, true, true]
    );
}
