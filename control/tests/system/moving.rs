//! A host that turns up behind another modem: moved there by its owner, or imitated.

use sheath_dataplane::DropReason::*;
use sheath_wire::packet::{Content, ICMPV6, Transport};
use sheath_wire::settings::Settings;

use crate::frames::*;
use crate::harness::*;
use crate::verification::verifying;

fn reaches(lab: &mut Lab) -> Vec<(usize, bool)> {
    lab.down(&to_host(host(1), "10.0.0.1", UDP, b"private")).unwrap()
}

fn leased() -> Lab {
    let mut lab = verifying(2, |_| {});
    lab.lease(0, 1, "10.0.0.1", 3600);
    lab.lease(0, 1, "2001:db8:1::/56", 3600);
    lab
}

#[test]
fn field_case_19_a_router_moves_once_the_server_answers_and_the_old_modem_is_silent() {
    for net in ["10.0.0.1", "2001:db8:1::/56"] {
        let mut lab = leased();
        lab.advance(11 * SECOND);
        lab.lease(1, 1, net, 3600);
        let holder = lab.plant.modem(0).mac();
        assert_eq!(
            (lab.up(1, &udp(1, "10.0.0.1")), lab.status(1).refusal_holder),
            (Err(MacTaken), Some(holder))
        );
        assert!(lab.log().contains(&format!("mac-taken; modem {holder} has it")));
        lab.advance(9 * SECOND);
        assert_eq!(reaches(&mut lab), [(0, true)]);
        lab.advance(SECOND);
        assert_eq!(["10.0.0.1", "2001:db8:1::1"].map(|ip| lab.up(1, &udp(1, ip))), [Ok(()); 2]);
        assert_eq!(
            (reaches(&mut lab), lab.addresses(0), lab.status(0).hosts),
            (vec![(1, true)], vec![], vec![])
        );
    }
}

#[test]
fn field_case_19_a_router_that_tlv_14_names_is_served_at_once() {
    let named =
        Settings { cpe_macs: vec![host(1)], cpe_ipv4: vec![[10, 0, 0, 9].into()], ..Settings::default() };
    for (old, first) in [(Settings::default(), Ok(())), (named.clone(), Err(MacTaken))] {
        let mut lab = verifying(0, |_| {});
        lab.bring_online(modem(0, &old));
        lab.lease(0, 1, "10.0.0.1", 3600);
        lab.bring_online(modem(1, &named));
        // Where both files name it, its first frame says where it is.
        assert_eq!(lab.up(1, &udp(1, "10.0.0.1")), first);
        assert_eq!(["10.0.0.1", "10.0.0.9"].map(|ip| lab.up(1, &udp(1, ip))), [Ok(()); 2]);
        assert_eq!(reaches(&mut lab), [(1, true)]);
    }
}

#[test]
fn an_idle_host_answers_the_probe_and_is_never_taken() {
    let mut lab = leased();
    lab.advance(600 * SECOND);
    for _ in 0..3 {
        lab.to_hosts.clear();
        lab.up(1, &request(1, "10.0.0.7").up("0.0.0.0")).unwrap();
        let probe = lab.to_hosts.first().cloned().unwrap();
        let Ok(Content::Arp(question)) = Content::parse(&probe.frame) else { panic!("{probe:?}") };
        assert_eq!(
            (probe.modem, probe.encrypted, &probe.frame[..6], question.target_ip),
            (0, true, &host(1).0[..], [10, 0, 0, 1].into())
        );
        lab.down(&grant(1, "10.0.0.7", 3600).down("10.0.0.7")).unwrap();
        lab.up(0, &question.reply(host(1)).to_frame()).unwrap();
        lab.advance(20 * SECOND);
        lab.up(0, &udp(1, "10.0.0.1")).unwrap();
        lab.advance(100 * SECOND);
        assert_eq!(
            (reaches(&mut lab), lab.routable(0), lab.routable(1)),
            (vec![(0, true)], vec!["10.0.0.1".into(), "2001:db8:1::/56".into()], vec![])
        );
    }
}

#[test]
fn nothing_moves_without_a_servers_answer_or_from_the_modem_whose_file_names_it() {
    let mut lab = leased();
    lab.bring_online(modem(2, &Settings { cpe_macs: vec![host(2)], ..Settings::default() }));
    lab.lease(1, 2, "10.0.0.2", 3600);
    lab.up(1, &request(1, "10.0.0.1").up("0.0.0.0")).unwrap();
    // An accomplice on the network knows the transaction, but can only send to a routable address.
    lab.up(1, &up_v6(1, &dhcpv6(3, 5, &[]))).unwrap();
    lab.down(&to_host(
        host(1),
        "2001:db8:1::1",
        Transport::Udp(547, 546),
        &dhcpv6(7, 5, &[("2001:db8:1::/56", 60)]),
    ))
    .unwrap();
    lab.advance(600 * SECOND);
    assert_eq!(
        (lab.status(1).hosts, lab.status(0).hosts, lab.status(2).hosts),
        (vec![], vec![host(1)], vec![host(2)])
    );
}

#[test]
fn an_imitator_hears_no_answer_but_its_own_and_misleads_nobody() {
    let mut lab = leased();
    lab.up(1, &Dhcp { transaction: 50, ..request(1, "10.0.0.1") }.up("0.0.0.0")).unwrap();
    lab.up(0, &request(1, "10.0.0.1").up("10.0.0.1")).unwrap();
    lab.up(1, &request(1, "10.0.0.1").up("0.0.0.0")).unwrap();
    assert_eq!(lab.down(&grant(1, "10.0.0.1", 9000).down("10.0.0.1")), Ok(vec![(0, true)]));
    assert_eq!(lab.seconds_left(0), [9000, 3600]);

    let advertise = |target: &str, at: u16| {
        let target = target.parse::<std::net::Ipv6Addr>().unwrap().octets();
        let message = [&[136, 0, 0, 0, 0, 0, 0, 0][..], &target, &[2, 1], &host(at).0].concat();
        from_host(host(1), &link_local(1), Transport::Raw(ICMPV6), &message)
    };
    let release = Dhcp { ciaddr: [10, 0, 0, 1], ..Dhcp::new(RELEASE, host(1)) }.up("10.0.0.1");
    for frame in [release, arp(1, "10.0.0.1"), advertise(&link_local(1), 7), advertise("2001:db8:1::1", 1)] {
        assert_eq!(lab.up(1, &frame), Err(MacTaken));
    }
    assert_eq!(lab.up(1, &advertise(&link_local(1), 1)), Ok(()), "DHCPv6 needs it");
}
