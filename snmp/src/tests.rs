//! The agent against the RFCs' rules, with messages that no manager's tools will send.

use std::net::SocketAddr;

use proptest::prelude::*;

use crate::ber::Reader;
use crate::keys::{Extension, Keys, MasterKeys, Salts};
use crate::pdu::{self, *};
use crate::usm::{self, AUTHENTICATED, ENCRYPTED, Header, REPORTABLE, Received, Scoped};
use crate::values::octets;
use crate::*;

const PEER: SocketAddr = SocketAddr::new(std::net::IpAddr::V4(std::net::Ipv4Addr::LOCALHOST), 162);
/// Its rows are strings of the lengths that a test chooses.
const STRINGS: [u32; 4] = [1, 3, 9, 1];
const PRIVATE: u8 = AUTHENTICATED | ENCRYPTED;

struct Device {
    registry: Registry<Vec<usize>, ()>,
    lens: Vec<usize>,
}

impl Mib for &mut Device {
    fn get(&self, env: Env<'_>, oid: &[u32]) -> Value {
        self.registry.get(&self.lens, env, oid)
    }

    fn next(&self, env: Env<'_>, oid: &[u32]) -> Option<VarBind> {
        self.registry.next(&self.lens, env, oid)
    }

    fn set(&mut self, env: Env<'_>, bindings: &[VarBind]) -> Result<(), Failure> {
        self.registry.assignments(&self.lens, env, bindings).map(drop)
    }
}

impl Contexts for Device {
    fn open(&mut self, name: &[u8]) -> Option<Box<dyn Mib + '_>> {
        (name != b"nowhere").then(|| Box::new(self) as _)
    }
}

struct Bench {
    agent: Agent,
    device: Device,
    keys: Keys,
    header: Header,
}

fn user() -> User {
    let (access, password) = (Access { writable: true, ..Access::default() }, b"password".to_vec());
    User {
        name: b"user".into(),
        access,
        auth: (Auth::Sha1, password.clone()),
        privacy: Some((Privacy::Aes128, password)),
    }
}

fn keys_for(engine_id: &[u8]) -> Keys {
    MasterKeys::new(&user()).unwrap().localize(engine_id, Extension::Blumenthal)
}

fn config(targets: Vec<Target>) -> Config {
    Config {
        communities: vec![Community { name: b"c".into(), access: user().access }],
        users: vec![user()],
        targets,
    }
}

fn asking(kind: u8, arcs: &[u32]) -> Pdu {
    Pdu::new(kind, 7, vec![VarBind::new(Oid::from_slice(arcs), Value::Null)])
}

fn at(seconds: u64) -> Clock {
    Clock { millis: seconds * 1000, unix_millis: 0 }
}

impl Bench {
    fn new(boots: u32, targets: Vec<Target>) -> Self {
        let (engine, mut registry) = (Engine { boots, ..Engine::random() }, Registry::default());
        standard::register(&mut registry, "test".into());
        let seek = |lens: &Vec<usize>, [from]: [u32; 1]| ((from as usize) < lens.len()).then_some([from]);
        let rows = Rows::new([(0, 999)], seek, |lens, _, [index]| lens.get(index as usize).copied());
        registry.table(
            &STRINGS[..3],
            rows,
            [(1, Column::new(|&len: &usize| octets(vec![0; len])).writable(Syntax::Octets(0, 999), ()))],
        );
        let header = Header {
            id: 1,
            max_size: 1472,
            flags: PRIVATE | REPORTABLE,
            engine_id: engine.id.clone(),
            boots,
            time: 0,
            user: user().name,
        };
        let (keys, device) = (keys_for(&engine.id), Device { registry, lens: Vec::new() });
        Self { agent: Agent::new(config(targets), engine).unwrap(), device, keys, header }
    }

    fn seal(&self, header: &Header, context: &[u8], pdu: Pdu) -> Vec<u8> {
        let scoped = Scoped { engine_id: self.header.engine_id.clone(), context: context.into(), pdu };
        usm::seal(header, &scoped, Some(&self.keys), &Salts::new().unwrap()).unwrap()
    }

    fn send(&mut self, datagram: &[u8]) -> Option<Vec<u8>> {
        self.agent.handle(at(0), PEER, datagram, &mut self.device)
    }

    /// The answer, with the size of its message.
    fn v3(&mut self, header: &Header, context: &[u8], pdu: Pdu) -> Option<(Pdu, usize)> {
        let answer = self.send(&self.seal(header, context, pdu))?;
        Some((Received::parse(&answer).unwrap().open(Some(&self.keys)).unwrap().pdu, answer.len()))
    }

    fn community(&mut self, version: i32, pdu: &Pdu) -> Option<Pdu> {
        let answer = self.send(&pdu::community_message(version, b"c", |out| pdu.encode(out)).unwrap())?;
        let mut message = Reader(&answer).sequence().unwrap();
        message.integer().and(message.octets()).and(Pdu::decode(&mut message))
    }

    fn counter(&mut self, arcs: &[u32]) -> u32 {
        match self.community(V2C, &asking(GET, &[arcs, &[0]].concat())).unwrap().bindings[0].value {
            Value::Counter32(count) => count,
            ref other => panic!("{arcs:?} is {other:?}"),
        }
    }

    fn sent(&mut self, seconds: u64) -> Vec<Vec<u8>> {
        std::iter::from_fn(|| self.agent.poll_transmit(at(seconds))).map(|(_, message)| message).collect()
    }
}

#[test]
fn a_response_takes_exactly_the_room_that_it_is_given() {
    let bench = std::cell::RefCell::new(Bench::new(1, Vec::new()));
    let inputs = (
        prop::collection::vec(0..700_usize, 1..8),
        any::<i32>(),
        0..i32::MAX,
        0..200_usize,
        prop::sample::select(&[GET, GET_BULK, SET][..]),
    );
    proptest!(sheath_testkit::seeded(500), |((lens, id, message_id, context, kind) in inputs)| {
        let bench = &mut *bench.borrow_mut();
        let row = |(index, &len): (u32, &usize)| {
            VarBind::new(Oid::new(STRINGS.into_iter().chain([index])), if kind == SET { octets(vec![0; len]) } else { Value::Null })
        };
        let request = match kind {
            GET_BULK => Pdu { id, numbers: [0, lens.len() as i32], ..asking(kind, &STRINGS) },
            _ => Pdu::new(kind, id, (0..).zip(&lens).map(row).collect()),
        };
        bench.device.lens = lens;
        let mut within = |max_size| {
            bench.v3(&Header { id: message_id, max_size, ..bench.header.clone() }, &vec![b'x'; context], request.clone()).unwrap()
        };
        let (whole, size) = within(65_507);
        prop_assert!(whole.numbers == [0, 0] && !whole.bindings.is_empty());
        if size > 484 {
            prop_assert_eq!(&within(size).0.bindings, &whole.bindings);
            let (cut, cut_size) = within(size - 1);
            let kept = if kind == GET_BULK { whole.bindings.len() - 1 } else { 0 };
            prop_assert!(cut_size < size && cut.bindings == whole.bindings[..kept]);
            prop_assert_eq!(cut.numbers, [if kept == 0 { Status::TooBig as i32 } else { 0 }, 0]);
        }
    });
}

#[test]
fn a_report_follows_the_pdus_class_and_the_flag_only_where_that_is_hidden() {
    let mut bench = Bench::new(1, Vec::new());
    for kind in [GET, GET_NEXT, GET_BULK, SET, INFORM, RESPONSE, TRAP, REPORT] {
        let is_confirmed = ![RESPONSE, TRAP, REPORT].contains(&kind);
        for flag in [0, REPORTABLE] {
            let mut is_reported = |flags: u8, user: &[u8], context: &[u8]| {
                let header = Header { flags: flags | flag, user: user.into(), ..bench.header.clone() };
                bench
                    .v3(&header, context, asking(kind, &STRINGS))
                    .inspect(|(pdu, _)| assert_eq!(pdu.kind, REPORT))
                    .is_some()
            };
            assert_eq!(is_reported(0, b"nobody", b""), is_confirmed);
            assert_eq!(is_reported(PRIVATE, b"user", b"nowhere"), is_confirmed);
            assert_eq!(is_reported(PRIVATE, b"nobody", b""), flag != 0);
        }
    }
    assert_eq!(bench.counter(&[&standard::USM_STATS[..], &[3]].concat()), 32);
    assert_eq!(
        [bench.counter(&standard::UNKNOWN_CONTEXTS), bench.counter(&standard::UNKNOWN_PDU_HANDLERS)],
        [8, 4]
    );
}

#[test]
fn each_dropped_message_moves_its_own_counter() {
    let mut bench = Bench::new(1, Vec::new());
    let clear = bench.seal(&Header { flags: 0, ..bench.header.clone() }, b"", asking(GET, &STRINGS));
    let flags_and_model = clear.windows(6).position(|near| near == [4, 1, 0, 2, 1, 3]).unwrap();
    let edited = |offset: usize, byte: u8| {
        [&clear[..flags_and_model + offset], &[byte], &clear[flags_and_model + offset + 1..]].concat()
    };
    let v1 = |pdu: Pdu| pdu::community_message(V1, b"c", |out| pdu.encode(out)).unwrap();
    let wide = Pdu::new(SET, 1, vec![VarBind::new(Oid::from_slice(&STRINGS), Value::Counter64(1))]);
    let v1_trap =
        Bench::new(1, vec![Target { address: PEER, credential: Credential::V1(b"c".into()), inform: false }])
            .sent(0)
            .remove(0);
    let endless_context =
        bench.seal(&Header { max_size: 484, ..bench.header.clone() }, &[b'x'; 500], asking(GET, &STRINGS));
    let counters = [
        &[1, 3, 6, 1, 6, 3, 11, 2, 1, 1][..],
        &[1, 3, 6, 1, 6, 3, 11, 2, 1, 2],
        &standard::UNKNOWN_PDU_HANDLERS,
        &[1, 3, 6, 1, 2, 1, 11, 6],
        &[1, 3, 6, 1, 2, 1, 11, 31],
    ];
    let cases = [
        (edited(5, 4), 0),
        (edited(2, ENCRYPTED), 1),
        (v1_trap, 2),
        (v1(wide), 3),
        (v1(asking(GET_BULK, &STRINGS)), 3),
        (endless_context, 4),
    ];
    for (datagram, moved) in cases {
        let mut expected = counters.map(|counter| bench.counter(counter));
        expected[moved] += 1;
        assert_eq!((bench.send(&datagram), counters.map(|counter| bench.counter(counter))), (None, expected));
    }
}

#[test]
fn mib_ii_counts_requests_variables_and_errors() {
    let mut bench = Bench::new(1, Vec::new());
    bench.device.lens = vec![1, 1, 1];
    bench.community(V1, &asking(GET, &[1, 3, 99]));
    bench.community(V1, &asking(SET, &[&STRINGS[..], &[0]].concat()));
    bench.community(
        V2C,
        &Pdu::new(SET, 1, vec![VarBind::new(Oid::new(STRINGS.into_iter().chain([0])), octets([1]))]),
    );
    bench.community(V2C, &Pdu { numbers: [0, 9], ..asking(GET_BULK, &STRINGS) });
    // Each reading is a GET itself.
    let numbers = [2, 13, 14, 15, 16, 17, 21, 22, 28];
    assert_eq!(
        numbers.map(|number| bench.counter(&[1, 3, 6, 1, 2, 1, 11, number])),
        [4, 4, 1, 5, 1, 2, 1, 1, 12]
    );
}

#[test]
fn v1_names_a_missing_object_before_it_says_too_big() {
    let mut bench = Bench::new(1, Vec::new());
    bench.device.lens = vec![40_000];
    let rows = |indices: [u32; 3]| {
        indices.map(|index| VarBind::new(Oid::new(STRINGS.into_iter().chain([index])), Value::Null)).into()
    };
    for (indices, numbers) in [([0, 0, 1], [2, 3]), ([0, 0, 0], [1, 0])] {
        let answer = bench.community(V1, &Pdu::new(GET, 1, rows(indices))).unwrap();
        assert_eq!((answer.numbers, answer.bindings), (numbers, rows(indices)));
    }
}

#[test]
fn a_value_of_an_obsolete_type_is_refused_and_not_dropped() {
    let mut bench = Bench::new(1, Vec::new());
    let set =
        Pdu::new(SET, 1, vec![VarBind::new(Oid::new(STRINGS.into_iter().chain([0])), Value::Gauge32(1))]);
    let mut datagram = pdu::community_message(V2C, b"c", |out| set.encode(out)).unwrap();
    *datagram.iter_mut().nth_back(2).unwrap() = 0x47;
    let answer = bench.send(&datagram).unwrap();
    assert!(answer.windows(6).any(|near| near == [2, 1, Status::WrongType as u8, 2, 1, 1]));
}

#[test]
fn an_engine_that_has_run_out_of_boots_takes_nothing_authenticated() {
    for (boots, kind) in [(i32::MAX as u32 - 1, RESPONSE), (i32::MAX as u32, REPORT)] {
        let mut bench = Bench::new(boots, Vec::new());
        assert_eq!(bench.v3(&bench.header.clone(), b"", asking(GET, &STRINGS)).unwrap().0.kind, kind);
    }
}

#[test]
fn an_inform_outlasts_a_reload_and_ends_only_with_its_own_acknowledgement() {
    let target = |community: &[u8]| {
        vec![Target { address: PEER, credential: Credential::V2c(community.into()), inform: true }]
    };
    let mut bench = Bench::new(1, target(b"old"));
    let first = bench.sent(0);
    bench.agent.reconfigure(config(target(b"old"))).unwrap();
    assert!(first.len() == 1 && bench.sent(1).is_empty() && bench.sent(2) == first);
    bench.agent.reconfigure(config(target(b"new"))).unwrap();
    let mut response = bench.sent(4).remove(0);
    let kind = response.windows(3).position(|name| name == b"new").unwrap() + 3;
    response[kind] = RESPONSE;
    let stale = [&response[..kind - 3], b"old", &response[kind..]].concat();
    bench.agent.handle_acknowledgement(at(4), PEER, &stale);
    bench.agent.handle_acknowledgement(at(4), SocketAddr::new(PEER.ip(), 163), &response);
    assert_eq!(bench.sent(6).len(), 1);
    bench.agent.handle_acknowledgement(at(6), PEER, &response);
    assert_eq!(bench.sent(8).len(), 0);
}

#[test]
fn a_v3_inform_heeds_only_discovery_from_strangers_and_a_response_at_its_own_level() {
    let mut sender =
        Bench::new(1, vec![Target { address: PEER, credential: Credential::V3(user()), inform: true }]);
    let mut receiver = Bench::new(9, Vec::new());
    let probe = sender.sent(0).remove(0);
    sender.agent.handle_acknowledgement(at(0), PEER, &receiver.send(&probe).unwrap());
    let inform = sender.sent(0).remove(0);
    let (header, pdu) = Received::parse(&inform)
        .map(|own| (own.header.clone(), own.open(Some(&receiver.keys)).unwrap().pdu))
        .unwrap();
    assert!(
        pdu.kind == INFORM && header.boots == 9 && header.id != Received::parse(&probe).unwrap().header.id
    );
    let answer = |flags, kind, oid: &[u32]| {
        receiver.seal(&Header { flags, ..header.clone() }, b"", Pdu { id: pdu.id, ..asking(kind, oid) })
    };
    let late = [&standard::USM_STATS[..], &[2, 0]].concat();
    for ignored in
        [answer(0, REPORT, &late), answer(0, RESPONSE, &STRINGS), answer(AUTHENTICATED, RESPONSE, &STRINGS)]
    {
        sender.agent.handle_acknowledgement(at(0), PEER, &ignored);
        assert_eq!(sender.sent(1).len(), 0);
    }
    assert_eq!(sender.sent(2).len(), 1);
    sender.agent.handle_acknowledgement(at(2), PEER, &answer(PRIVATE, RESPONSE, &STRINGS));
    assert_eq!(sender.sent(9).len(), 0);
}

#[test]
fn a_receivers_clock_only_goes_forwards_until_an_inform_is_given_up() {
    let mut sender =
        Bench::new(1, vec![Target { address: PEER, credential: Credential::V3(user()), inform: true }]);
    let mut receiver = Bench::new(9, Vec::new());
    let probe = sender.sent(0).remove(0);
    sender.agent.handle_acknowledgement(at(0), PEER, &receiver.send(&probe).unwrap());
    let first = Received::parse(&sender.sent(0)[0]).unwrap().header;
    // The boots and time of the inform that a report of those causes to be sent again at once.
    let told = |sender: &mut Bench, id, now, boots, time| {
        let late = asking(REPORT, &[&standard::USM_STATS[..], &[2, 0]].concat());
        let report =
            receiver.seal(&Header { id, flags: AUTHENTICATED, boots, time, ..first.clone() }, b"", late);
        sender.agent.handle_acknowledgement(at(now), PEER, &report);
        sender
            .sent(now)
            .first()
            .map(|again| Received::parse(again).unwrap().header)
            .map(|header| (header.boots, header.time))
    };
    let steps =
        [((8, 1000), Some((8, 1000))), ((7, 2000), None), ((8, 849), None), ((8, 850), Some((8, 1000)))];
    for ((boots, time), expected) in steps {
        assert_eq!(told(&mut sender, first.id, 0, boots, time), expected);
    }
    assert_eq!((sender.sent(2).len(), sender.sent(9).len()), (1, 0));
    sender.agent.notify(at(9), &STRINGS, Vec::new());
    let next = Received::parse(&sender.sent(9)[0]).unwrap().header.id;
    assert_eq!(told(&mut sender, next, 9, 1, 5), Some((1, 5)));
}

#[test]
fn a_flood_about_one_subject_hides_no_other_and_v1_gets_no_counter64() {
    let mut bench =
        Bench::new(1, vec![Target { address: PEER, credential: Credential::V1(b"c".into()), inform: false }]);
    bench.agent.notify(
        at(0),
        &[1, 3, 9, 0, 2],
        vec![VarBind::new(Oid::from_slice(&STRINGS), Value::Counter64(1))],
    );
    [1; 50]
        .into_iter()
        .chain([2])
        .for_each(|subject| bench.agent.notify_about(at(0), &[1, 3, 9, 0, 1], subject, Vec::new()));
    assert_eq!(bench.sent(0).len(), 1 + 10 + 1);
}
