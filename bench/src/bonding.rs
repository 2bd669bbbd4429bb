//! A service group of 32 by 4 channels beside one of one by one, with the same modems and the same frames.

use std::collections::HashMap;

use sheath_bench::{MODEMS, Sizes};
use sheath_lab::SKEW;
use sheath_lab::rings::{Surroundings, receive, transmit};
use sheath_modem::traffic::Stream;
use sheath_wire::checksum::CRC_LEN;
use sheath_wire::l2tp::{self, Session};
use sheath_wire::psp::{self, Table};
use sheath_wire::uepi::{BurstHeader, SEGMENT_HEADER_LEN, SEGMENT_SEQUENCES, SegmentHeader};
use sheath_wire::{Sid, Suite};

use crate::measure::{Case, Pass};
use crate::pipeline::{PASS, SitePass, downstream_pass, frames, on_site, run, stream};
use crate::site::{NOW, Site};

const BONDED: (u8, u8) = (32, 4);
/// The frames of an upstream pass. The longer ones take two segments, and all the packets must fit in a ring.
const UPSTREAM_PASS: usize = PASS / 2;
/// The passes before the upstream traffic repeats.
const PASSES: usize = 8;
/// Four channels of 30 Mb/s carry this many frames of the mix in a millisecond.
const FRAMES_PER_MILLISECOND: usize = 15;
/// Where a packet with one whole burst has its PSP sequence number, and its segment header.
const SEQUENCE_AT: usize = l2tp::HEADER_LEN + 2;
const SEGMENT_AT: usize = l2tp::HEADER_LEN + psp::HEADER_LEN + 3 * Table::Upstream as usize + 8;

pub(crate) fn cases() -> Vec<Case> {
    let case = |name: &str, suite, prepare: fn(&mut Site) -> SitePass| {
        let pass = move |channels| on_site(Site::segmented(suite, MODEMS, channels), prepare);
        let prepare = Box::new(move || -> (Pass, Pass) { [BONDED, (1, 1)].map(pass).into() });
        Case { name: name.into(), unit: "Gb/s", against: "our own one channel each way", prepare }
    };
    vec![
        case("bonded/downstream-des", Suite::Des56, |site| downstream_pass(site, Sizes::Mix)),
        case("bonded/downstream-aes", Suite::Aes128, |site| downstream_pass(site, Sizes::Mix)),
        case("bonded/upstream-des", Suite::Des56, upstream_pass),
        case("bonded/upstream-aes", Suite::Aes128, upstream_pass),
    ]
}

fn upstream_pass(site: &mut Site) -> SitePass {
    let mut replay = Replay::new(&mut site.domains[0]);
    Box::new(move |worker, domains| {
        replay.send(&mut domains[0]);
        let time = run(worker);
        (replay.check(&mut domains[0]) as f64 * 8e-9, time)
    })
}

/// The modems' packets in the order in which skewed channels deliver them. Each round numbers them on from the last.
struct Replay {
    stream: Stream,
    passes: Vec<Vec<Packet>>,
    /// How many segments each modem has in a round, and then how many packets each session has.
    counts: Vec<u16>,
    sent: usize,
}

struct Packet {
    bytes: Vec<u8>,
    /// The places of its session and of its modem among the counts.
    counters: [usize; 2],
}

impl Replay {
    fn new(domain: &mut Surroundings) -> Self {
        let (mut stream, plant) = (stream(true, domain, Sizes::Mix), &mut domain.plant);
        let lanes = plant
            .modems()
            .enumerate()
            .flat_map(|(modem, it)| it.lanes(it.sid()).into_iter().map(move |lane| (lane.1, modem)));
        let (modems, mut sessions): (HashMap<Sid, usize>, _) = (lanes.collect(), HashMap::new());
        let (mut counts, mut now) = (vec![0; MODEMS], NOW.millis);
        let mut count = |bytes: Vec<u8>| {
            let (session, sublayer) = Session::parse(&bytes).ok()?;
            let sid = BurstHeader::parse(psp::Packet::parse(sublayer, Table::Upstream)?.next()?.bytes)?.sid?;
            let place = *sessions.entry(session.id).or_insert(counts.len());
            counts.resize(counts.len().max(place + 1), 0);
            let counters = [place, *modems.get(&sid)?];
            counters.iter().for_each(|&counter| counts[counter] += 1);
            Some(Packet { bytes, counters })
        };
        let mut frames = frames(&mut stream, MODEMS);
        let pass = |_| {
            for (number, (modem, frame)) in frames.by_ref().take(UPSTREAM_PASS).enumerate() {
                now += u64::from(number % FRAMES_PER_MILLISECOND == 0);
                plant.handle_timeout(now);
                plant.send(modem, plant.modem(modem).sid(), &[frame]);
            }
            now += SKEW;
            plant.handle_timeout(now);
            std::iter::from_fn(|| plant.poll_transmit())
                .map(|it| count(it).expect("it is a segment"))
                .collect()
        };
        let passes = (0..PASSES).map(pass).collect();
        drop(frames);
        Self { stream, passes, counts, sent: 0 }
    }

    fn send(&mut self, domain: &mut Surroundings) {
        let (pool, round) = (domain.phy.transmitter.pool(), (self.sent / PASSES) as u16);
        let packets = self.passes[self.sent % PASSES].iter().filter_map(|Packet { bytes, counters }| {
            let (mut packet, [packets, segments]) =
                (pool.copy(bytes)?, counters.map(|it| self.counts[it].wrapping_mul(round)));
            let sequence = packet.bytes_mut()[SEQUENCE_AT..].first_chunk_mut()?;
            *sequence = u16::from_be_bytes(*sequence).wrapping_add(packets).to_be_bytes();
            let header = packet.bytes_mut()[SEGMENT_AT..].first_chunk_mut::<SEGMENT_HEADER_LEN>()?;
            let old = SegmentHeader::parse(header)?;
            *header =
                SegmentHeader { sequence: old.sequence.wrapping_add(segments) % SEGMENT_SEQUENCES, ..old }
                    .emit();
            Some(packet)
        });
        transmit(&mut domain.phy, packets.collect());
        self.sent += 1;
    }

    /// Returns the bytes that came out.
    fn check(&mut self, domain: &mut Surroundings) -> usize {
        let frames = receive(&mut domain.router);
        assert_eq!(frames.len(), UPSTREAM_PASS, "every frame comes out");
        if self.sent <= PASSES {
            frames.iter().for_each(|frame| self.stream.check(frame.bytes(), None, false));
            assert_eq!(
                self.stream.tally().arrived as usize,
                self.sent * UPSTREAM_PASS,
                "each is what was sent, and in order"
            );
        }
        frames.iter().map(|frame| frame.bytes().len() + CRC_LEN).sum()
    }
}
