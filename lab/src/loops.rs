//! Traffic that a lab's own generator can repeat for as long as the modems' keys last.

use std::collections::HashMap;

use rand::SeedableRng;
use rand::rngs::StdRng;
use rand::seq::SliceRandom;
use sheath_daemon::Failure;
use sheath_modem::Plant;
use sheath_modem::traffic::Stream;
use sheath_wire::{psp, tunnel, vlan};

/// Ethernet frames without their CRC.
pub struct Loops {
    /// For the daemon's network port.
    pub downstream: Vec<Vec<u8>>,
    /// For its cable port.
    pub upstream: Vec<Vec<u8>>,
}

impl Loops {
    /// Each modem gets an equal share of `frames`, in random order.
    pub(crate) fn record(
        plant: &mut Plant,
        [mut down, mut up]: [Stream; 2],
        network_vlan: Option<u16>,
        frames: usize,
    ) -> Result<Self, Failure> {
        let mut turns: Vec<usize> = (0..plant.modems().len()).cycle().take(frames).collect();
        turns.shuffle(&mut StdRng::seed_from_u64(1));
        // A key request in the loop would be answered on every turn.
        while plant.poll_transmit().is_some() {}
        for &modem in &turns {
            if !plant.send(modem, plant.modem(modem).sid(), &[up.next_frame(modem)]) {
                return Err(Failure::Failed(format!(
                    "modem {} has no key to send with",
                    plant.modem(modem).mac()
                )));
            }
        }
        let mut upstream: Vec<_> = std::iter::from_fn(|| plant.poll_transmit()).collect();
        number_from_zero(&mut upstream);
        let downstream = turns.iter().map(|&modem| tagged(down.next_frame(modem), network_vlan)).collect();
        Ok(Self { downstream, upstream })
    }
}

/// The daemon takes a 0 for a restart of the sender, so it counts no loss where the loop begins again.
fn number_from_zero(packets: &mut [Vec<u8>]) {
    let mut next = HashMap::<u32, u16>::new();
    for packet in packets {
        let tag = vlan::of(packet).map_or(0, |_| vlan::TAG_LEN);
        let Ok(parsed) = tunnel::Packet::parse(&packet[tag..]) else { continue };
        let end = parsed.sublayer.as_ptr().addr() - packet.as_ptr().addr() + psp::HEADER_LEN;
        let number = next.entry(parsed.session).or_default();
        packet[end - 2..end].copy_from_slice(&number.to_be_bytes());
        *number = number.wrapping_add(1);
    }
}

fn tagged(mut frame: Vec<u8>, id: Option<u16>) -> Vec<u8> {
    if let Some(id) = id {
        frame.splice(..0, [0; vlan::TAG_LEN]);
        vlan::push(&mut frame, id);
    }
    frame
}
