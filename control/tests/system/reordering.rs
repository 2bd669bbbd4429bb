//! A bonded modem's segments, which come out of order and on several sessions.

use rand::rngs::SmallRng;
use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};
use sheath_control::channels::Edit;
use sheath_dataplane::DropReason::*;
use sheath_wire::bpkm::KeyReply;
use sheath_wire::settings::Settings;
use sheath_wire::uepi::{SEGMENT_SEQUENCES, SegmentHeader};

use crate::cable::*;
use crate::harness::*;
use crate::peer::*;

const WAIT: u64 = 20;

/// One flow has SID 1, 21 and 22 on sessions 11, 12 and 13. SID 30 is another.
struct Bench {
    lab: Lab,
    peer: Peer,
    reply: KeyReply,
    receivers: Receivers,
    next_sequence: u16,
}

struct Piece {
    bytes: Vec<u8>,
    /// The frames that have a byte in it.
    touches: Vec<usize>,
}

impl Bench {
    fn new() -> Self {
        let (mut lab, mut peer) = (Lab::new(bonded_setup()), Peer::new(identity(0), sid(1)));
        peer.register(&mut lab, &Settings::default(), SECRET);
        peer.authorize(&mut lab).unwrap();
        let (reply, mut placement) = (peer.fetch(&mut lab), peer.restated());
        placement.settings = Some(Settings { segment_headers: true, ..Settings::default() });
        placement.sids = [1, 21, 22, 30].map(sid).into();
        placement.flows = Some(vec![[1, 21, 22].map(sid).into()]);
        lab.place(placement).unwrap();
        lab.settle();
        Self { lab, peer, reply, receivers: Receivers::default(), next_sequence: 0 }
    }

    /// Cuts the frames' stream into segments, whose lengths `len` gives.
    fn cut(&mut self, frames: &[Vec<u8>], mut len: impl FnMut() -> usize) -> Vec<Piece> {
        let (mut stream, mut bounds, mut pieces, mut at) = (Vec::new(), Vec::new(), Vec::new(), 0);
        for frame in frames {
            let start = stream.len();
            stream.extend(self.peer.encrypt(&self.reply, 1, self.reply.teks[1].sequence, frame));
            bounds.push(start..stream.len());
        }
        while at < stream.len() {
            let end = stream.len().min(at + len());
            let first = bounds.iter().find(|frame| (at..end).contains(&frame.start));
            let pointer = first.map(|frame| (frame.start - at) as u16);
            let header = SegmentHeader { pointer, sequence: self.next_sequence }.emit();
            let touches = (0..frames.len()).filter(|&n| bounds[n].start < end && bounds[n].end > at);
            pieces.push(Piece { bytes: [&header, &stream[at..end]].concat(), touches: touches.collect() });
            (at, self.next_sequence) = (end, (self.next_sequence + 1) % SEGMENT_SEQUENCES);
        }
        pieces
    }

    fn packets(&mut self, channel: usize, piece: &Piece) -> Vec<Vec<u8>> {
        self.receivers.burst(&self.lab, 11 + channel as u32, sid([1, 21, 22][channel]), &piece.bytes)
    }

    fn send(&mut self, channel: usize, piece: &Piece) -> Vec<Vec<u8>> {
        let packets = self.packets(channel, piece);
        self.lab.inject_upstream(&packets);
        std::mem::take(&mut self.lab.to_network)
    }

    fn wait(&mut self, millis: u64) -> Vec<Vec<u8>> {
        self.lab.advance(millis);
        std::mem::take(&mut self.lab.to_network)
    }
}

fn frames(lens: impl IntoIterator<Item = usize>) -> Vec<Vec<u8>> {
    let frame = |(number, len): (u16, usize)| {
        from_host(host(1), "10.0.0.1", UDP, &[&number.to_be_bytes()[..], &vec![7; len - 44]].concat())
    };
    (0..).zip(lens).map(frame).collect()
}

#[test]
fn a_frame_whose_segments_come_as_0_2_1_passes_as_soon_as_it_is_whole() {
    let (mut bench, frame) = (Bench::new(), frames([900]));
    for order in [[0, 2, 1], [2, 1, 0], [1, 0, 2], [0, 1, 2]] {
        let pieces = bench.cut(&frame, || 350);
        let passed = order.map(|place| bench.send(place, &pieces[place]));
        assert_eq!(passed, [vec![], vec![], frame.clone()], "{order:?}");
    }
    assert_eq!(bench.lab.drops(), [].into());
    let sessions = bench.lab.cmts.service_groups().next().unwrap().upstream;
    assert_eq!(
        sessions[1..].iter().map(|row| (row.uepi_id, row.packets)).collect::<Vec<_>>(),
        [(11, 4), (12, 4), (13, 4)]
    );
}

#[test]
fn a_gap_holds_up_only_its_own_flow_and_only_for_the_wait() {
    let (mut bench, sent) = (Bench::new(), frames([100; 4]));
    let pieces = bench.cut(&sent, || 115);
    assert_eq!(bench.send(0, &pieces[0]), sent[..1]);
    assert!(bench.send(1, &pieces[2]).is_empty() && bench.send(2, &pieces[3]).is_empty());

    bench.next_sequence = 0;
    let other = bench.cut(&sent[..1], || 115).remove(0);
    let packets = bench.receivers.burst(&bench.lab, 11, sid(30), &other.bytes);
    assert_eq!(bench.lab.up_with(&sent[0], |lab| lab.inject_upstream(&packets)), Ok(()));
    bench.lab.to_network.clear();

    assert!(bench.wait(WAIT - 1).is_empty());
    assert_eq!(bench.wait(1), sent[2..]);
    assert!(bench.send(0, &pieces[1]).is_empty(), "too late");
    assert_eq!(bench.lab.drops(), [(StalePacket, 1)].into());
}

#[test]
fn any_skew_keeps_order_and_a_loss_costs_only_its_own_frames() {
    let (mut bench, mut rng) = (Bench::new(), SmallRng::seed_from_u64(15));
    // Enough segments for their numbers to wrap.
    for round in 0..160 {
        let sent = frames((0..20).map(|_| rng.random_range(60..1500)).collect::<Vec<_>>());
        let pieces = bench.cut(&sent, || *[9, 40, 200, 900].choose(&mut rng).unwrap());
        let lost = (round % 2 == 1).then(|| rng.random_range(0..pieces.len() - 1));
        // Each channel keeps its own packets in order, and they interleave in any way.
        let mut channels: [std::collections::VecDeque<Vec<u8>>; 3] = Default::default();
        for (_, piece) in pieces.iter().enumerate().filter(|&(place, _)| Some(place) != lost) {
            // A flow's very first segment sets where it starts.
            let channel = if round == 0 { 0 } else { rng.random_range(0..3) };
            channels[channel].extend(bench.packets(channel, piece));
        }
        while channels.iter().any(|channel| !channel.is_empty()) {
            let channel = &mut channels[rng.random_range(0..3)];
            let batch: Vec<_> = channel.drain(..channel.len().min(rng.random_range(1..9))).collect();
            bench.lab.inject_upstream(&batch);
        }
        let spared = |number: &usize| lost.is_none_or(|lost| !pieces[lost].touches.contains(number));
        let expected: Vec<_> = (0..sent.len()).filter(spared).map(|number| sent[number].clone()).collect();
        assert!(bench.wait(if lost.is_some() { WAIT } else { 0 }) == expected, "round {round}");
    }
}

#[test]
fn a_flow_that_never_fills_its_gaps_cannot_take_all_the_room() {
    let (mut bench, sent) = (Bench::new(), frames([100; 6000]));
    let pieces: Vec<_> = sent.chunks(100).flat_map(|some| bench.cut(some, || 115)).collect();
    let passed: Vec<_> = pieces.iter().step_by(2).flat_map(|piece| bench.send(0, piece)).collect();
    assert!(passed.len() >= 3000 - 1025, "{}", passed.len());
    assert!([passed, bench.wait(WAIT)].concat().iter().eq(sent.iter().step_by(2)));
}

#[test]
fn what_waits_for_a_removed_modem_never_passes() {
    let (mut bench, sent) = (Bench::new(), frames([100; 3]));
    let pieces = bench.cut(&sent, || 115);
    assert_eq!([bench.send(0, &pieces[0]), bench.send(1, &pieces[2])].concat(), sent[..1]);
    bench.lab.cmts.remove_modem(bench.peer.identity.mac).unwrap();
    bench.lab.bring_online(sheath_modem::Config::new(identity(1), sid(21), &Settings::default(), SECRET));
    assert!(bench.wait(WAIT).is_empty());
}

#[test]
fn a_session_counts_from_when_it_is_added_until_it_is_removed() {
    let (mut bench, sent) = (Bench::new(), frames([100; 3]));
    let pieces = bench.cut(&sent, || 115);
    let send = |bench: &mut Bench, number: usize| {
        let packets = bench.receivers.burst(&bench.lab, 14, sid(1), &pieces[number].bytes);
        bench.lab.up_with(&sent[number], |lab| lab.inject_upstream(&packets))
    };
    assert_eq!(send(&mut bench, 0), Err(WrongSession));
    bench.lab.cmts.edit_service_group(IF_INDEX, Edit::AddSession(14)).unwrap();
    assert_eq!([send(&mut bench, 0), send(&mut bench, 1)], [Ok(()); 2]);
    bench.lab.cmts.edit_service_group(IF_INDEX, Edit::RemoveSession(14)).unwrap();
    assert_eq!(send(&mut bench, 2), Err(WrongSession));
}
