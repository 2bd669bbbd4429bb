//! Damaged messages and files cause no panic, and leave nothing that keeps a modem from booting afterwards.

use proptest::collection::vec;
use proptest::prelude::*;
use sheath_control::config::EaePolicy;
use sheath_lab::modem_file;
use sheath_wire::mic::Method;
use sheath_wire::settings::Settings;

use crate::harness::*;

fn tlvs() -> impl Strategy<Value = Vec<u8>> {
    let kind = prop::sample::select(vec![4, 5, 17, 24, 25, 43, 46, 47, 48]);
    let value = prop_oneof![vec(0..5_u8, 0..12), vec(0..2_u8, 240..256)];
    vec((kind, value), 0..6).prop_map(|all| {
        all.into_iter().flat_map(|(kind, value)| [vec![kind, value.len() as u8], value].concat()).collect()
    })
}

proptest! {
    #![proptest_config(sheath_testkit::seeded(150))]

    #[test]
    fn whatever_is_damaged_a_modem_boots_once_it_stops(
        generation in prop::sample::select(GENERATIONS.to_vec()),
        eae in prop::sample::select(vec![EaePolicy::Off, EaePolicy::Ranging]),
        more in prop_oneof![Just(Vec::new()), tlvs()],
        damage in vec(prop::option::weighted(0.15, (any::<usize>(), prop_oneof![0..6_u8, any::<u8>()], any::<bool>())), 40),
    ) {
        let (mut lab, mut damage) = (Lab::new(eae), damage.into_iter());
        let modem = lab.add_with(generation, modem_file(&Settings::default(), &more, SECRET, Method::Legacy));
        // The cable has CRCs, so damage there is only loss.
        lab.meddler = Box::new(move |hop, packet| {
            if !matches!(hop, Hop::CableUp | Hop::CableDown) && let Some((at, byte, cuts)) = damage.next().flatten() {
                let at = 12 + at % (packet.len() - 12);
                packet[at] = byte;
                packet.truncate(if cuts { at + 1 } else { usize::MAX });
            }
            true
        });
        lab.boot(modem);
        lab.wait(5000);
        lab.add_flow(modem);
        lab.add_dsid(modem);
        lab.meddler = Box::new(|_, _| true);
        lab.wait(1000);
        lab.server.provision(lab.modem(modem).mac(), file(generation, &Settings::default(), &[]));
        lab.boot(modem);
        prop_assert!(lab.carries_traffic(modem), "{:?} {:?}", lab.record(modem).clone(), lab.drops());
    }
}
