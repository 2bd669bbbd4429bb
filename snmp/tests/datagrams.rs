//! No datagram makes the agent panic, and one that is not authorized changes nothing.

use proptest::prelude::*;
use sheath_snmp::*;

/// `snmpset -v2c -c rw sysName.0 s x`, and the engine discovery of `snmpget -v3`.
const SET: &[u8] = b"\x30\x23\x02\x01\x01\x04\x02rw\xa3\x1a\x02\x01\x07\x02\x01\x00\x02\x01\x00\x30\x0f\x30\x0d\x06\x08\x2b\x06\x01\x02\x01\x01\x05\x00\x04\x01x";
const DISCOVERY: &[u8] = b"\x30\x38\x02\x01\x03\x30\x0e\x02\x01\x01\x02\x03\x00\xff\xe3\x04\x01\x04\x02\x01\x03\x04\x10\x30\x0e\x04\x00\x02\x01\x00\x02\x01\x00\x04\x00\x04\x00\x04\x00\x30\x11\x04\x00\x04\x00\xa0\x0b\x02\x01\x01\x02\x01\x00\x02\x01\x00\x30\x00";

struct Device {
    registry: Registry<(), ()>,
    sets: usize,
}

impl Mib for &mut Device {
    fn get(&self, env: Env<'_>, oid: &[u32]) -> Value {
        self.registry.get(&(), env, oid)
    }

    fn next(&self, env: Env<'_>, oid: &[u32]) -> Option<VarBind> {
        self.registry.next(&(), env, oid)
    }

    fn set(&mut self, _: Env<'_>, _: &[VarBind]) -> Result<(), Failure> {
        self.sets += 1;
        Ok(())
    }
}

impl Contexts for Device {
    fn open(&mut self, _: &[u8]) -> Option<Box<dyn Mib + '_>> {
        Some(Box::new(self))
    }
}

proptest! {
    #![proptest_config(sheath_testkit::seeded(20_000))]

    #[test]
    fn damaged_datagrams_are_harmless(
        original in prop::sample::select(&[SET, DISCOVERY][..]),
        damage in prop::collection::vec((any::<prop::sample::Index>(), prop_oneof![any::<u8>(), 0..9_u8, 0xa0..0xa9_u8]), 0..4),
    ) {
        let communities = vec![Community { name: b"rw".into(), access: Access { writable: true, ..Access::default() } }];
        let mut agent = Agent::new(Config { communities, ..Config::default() }, Engine::random()).unwrap();
        let mut device = Device { registry: Registry::default(), sets: 0 };
        standard::register(&mut device.registry, "test".into());
        let mut datagram = original.to_vec();
        damage.iter().for_each(|(at, byte)| datagram[at.index(original.len())] = *byte);

        let response = agent.handle(Clock::default(), ([127, 0, 0, 1], 1).into(), &datagram, &mut device);
        prop_assert!(response.as_ref().map_or(datagram != original, |response| response.len() <= 1452));
        prop_assert!(device.sets == 0 || datagram.windows(2).any(|name| name == b"rw"));
    }
}
