//! No DHCP message, lease query answer or TLV 43.7 makes a parser panic, and a query reads back.

use std::net::IpAddr;

use proptest::prelude::*;
use sheath_wire::lease::query::{self, Answer};
use sheath_wire::lease::{self, Message};
use sheath_wire::packet::{Content, Datagram, Transport};
use sheath_wire::reservation::Reservation;
use sheath_wire::{MacAddr, tlv};

const HOST: MacAddr = MacAddr([2, 0, 0, 0, 0, 7]);

fn frame(family: IpAddr, port: u16, payload: &[u8]) -> Vec<u8> {
    Datagram {
        source: (HOST, family),
        destination: (HOST, family),
        tos: 0,
        transport: Transport::Udp(9, port),
    }
    .to_frame(payload)
}

/// Small values, so that they often make sense as codes and lengths.
fn option_like() -> impl Strategy<Value = Vec<u8>> {
    let byte = prop_oneof![3 => Just(0), 3 => 0..30_u8, 1 => 44..=61_u8, 1 => any::<u8>()];
    prop::collection::vec(byte, 0..200)
}

proptest! {
    #![proptest_config(sheath_testkit::seeded(2000))]

    #[test]
    fn any_options_are_safe_to_read(operation in 0..16_u8, options in option_like(), spare in option_like()) {
        let mut v4 = [&[operation % 3; 44][..], &spare].concat();
        v4.resize(236, 0);
        v4.extend([&[99, 130, 83, 99], &options[..]].concat());
        let v6 = [&[operation], &options[..]].concat();
        for (family, port, payload) in [(IpAddr::from([10, 0, 0, 1]), 67, &v4), ([1; 16].into(), 547, &v6)] {
            let frame = frame(family, port, payload);
            let Ok(Content::Ip(ip)) = Content::parse(&frame) else { unreachable!() };
            if let Some(message) = Message::parse(&ip) {
                let _ = (message.transaction(), message.client(), message.server(), message.client_address());
                prop_assert!(message.leases().all(|lease| lease.net.addr().is_ipv4() == family.is_ipv4()));
                prop_assert!(!message.is_from_a_server() || lease::only_servers_send(&ip));
            }
            let _ = Answer::parse(family, payload);
        }
        let mut file = Vec::new();
        tlv::put(&mut file, 43, &[&[8, 3, 0xff, 0xff, 0xff, 7, options.len() as u8], &options[..]].concat());
        prop_assert!(Reservation::from_tlvs(&tlv::parse(&file).unwrap()).iter().all(|read| read.check().is_ok()));
    }

    #[test]
    fn a_query_has_its_transaction_and_no_subscriber_may_send_it(address: IpAddr, transaction in 0..1_u32 << 24) {
        let frame = frame(address, query::ports(address).server, &query::by_address(address, (HOST, address), transaction).unwrap());
        let Ok(Content::Ip(ip)) = Content::parse(&frame) else { unreachable!() };
        prop_assert!(lease::only_servers_send(&ip) && Message::parse(&ip).unwrap().transaction() == transaction);
    }
}
