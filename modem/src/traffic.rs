//! Test traffic that checks itself. Every byte of a frame follows from its modem, direction and number, so
//! each arrival is compared with what was sent without keeping a copy.

use std::net::{IpAddr, Ipv4Addr};
use std::str::FromStr;

use rand::rngs::SmallRng;
use rand::{Rng, RngExt, SeedableRng};
use serde::Serialize;
use sheath_wire::checksum::CRC_LEN;
use sheath_wire::packet::{Content, Datagram, Transport};
use sheath_wire::{MAX_FRAME, MacAddr};

/// The TCP port that the frames meant to be filtered go to.
pub const BLOCKED_PORT: u16 = 445;

const ROUTER: (MacAddr, IpAddr) = (MacAddr([2, 0xee, 0, 0, 0, 1]), IpAddr::V4(Ipv4Addr::new(203, 0, 113, 1)));
const HOST_MACS: u64 = 0x02_cc_00_00_00_00;
/// The start of 198.18.0.0/15, which is set aside for benchmarks.
const HOST_IPS: u32 = 0xc612_0001;
const TEST_PORT: u16 = 7;
const SYN: u8 = 2;
const UDP_FRAME_OVERHEAD: usize = 42;
const TCP_FRAME_OVERHEAD: usize = 54;
const MIN_SIZE: usize = 64;

/// Frame sizes with their weights. Sizes count the CRC.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Sizes(Vec<(usize, u32)>);

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0:?} is not `mix`, `small`, a size from 64 to 2004, or a size with a weight such as 256:10")]
pub struct BadSizes(String);

impl FromStr for Sizes {
    type Err = BadSizes;

    /// `mix`, `small`, or a list such as `64:1,1518:3`.
    fn from_str(text: &str) -> Result<Self, BadSizes> {
        let item = |item: &str| {
            let (size, weight) = item.split_once(':').unwrap_or((item, "1"));
            let size =
                size.trim().parse().ok().filter(|size| (MIN_SIZE..=MAX_FRAME + CRC_LEN).contains(size));
            let weight = weight.trim().parse::<u16>().ok().filter(|&weight| weight > 0);
            size.zip(weight.map(u32::from)).ok_or_else(|| BadSizes(item.to_owned()))
        };
        let text = match text {
            "mix" => "84:15,256:10,1280:75",
            "small" => "84:65,256:18,1280:17",
            list => list,
        };
        text.split(',').map(item).collect::<Result<_, _>>().map(Self)
    }
}

impl Sizes {
    pub fn pick(&self, rng: &mut impl Rng) -> usize {
        let mut draw = rng.random_range(0..self.0.iter().map(|size| size.1).sum::<u32>());
        let is_drawn =
            |&&(_, weight): &&(usize, u32)| draw.checked_sub(weight).map(|rest| draw = rest).is_none();
        self.0.iter().find(is_drawn).map_or(MIN_SIZE, |size| size.0)
    }
}

/// What happened to one direction's frames.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize)]
pub struct Tally {
    /// Frames that should arrive.
    pub sent: u64,
    /// Frames that a filter should drop.
    pub sent_to_block: u64,
    pub arrived: u64,
    pub bytes: u64,
    /// Arrivals that were altered, out of order, repeated, at the wrong modem, wrongly clear, or should have
    /// been filtered.
    pub mismatches: u64,
}

#[derive(Clone, Copy, Default)]
struct Flow {
    sent: u32,
    /// Every earlier frame has arrived or been lost.
    expected: u32,
    max_size: Option<usize>,
}

/// The traffic of one direction, between a router and one host behind each modem.
pub struct Stream {
    upstream: bool,
    sizes: Sizes,
    /// Every frame whose number is a multiple of this goes to [`BLOCKED_PORT`].
    block_every: Option<u32>,
    first_host: usize,
    flows: Vec<Flow>,
    tally: Tally,
}

impl Stream {
    /// Modem `n` has host `first_host + n`.
    pub fn new(
        upstream: bool,
        first_host: usize,
        modems: usize,
        sizes: Sizes,
        block_every: Option<u32>,
    ) -> Self {
        Self {
            upstream,
            sizes,
            block_every,
            first_host,
            flows: vec![Flow::default(); modems],
            tally: Tally::default(),
        }
    }

    /// The addresses of a host, by its number from 0.
    pub fn host(number: usize) -> (MacAddr, IpAddr) {
        (MacAddr::from_bits(HOST_MACS + number as u64), Ipv4Addr::from_bits(HOST_IPS + number as u32).into())
    }

    pub fn tally(&self) -> Tally {
        self.tally
    }

    /// Whether any of a modem's frames has arrived.
    pub fn has_reached(&self, modem: usize) -> bool {
        self.flows[modem].expected > 0
    }

    /// The number, from 1, of the last of a modem's frames that arrived, and whether any later one should.
    pub fn progress(&self, modem: usize) -> (u32, bool) {
        let Flow { sent, expected, .. } = self.flows[modem];
        (expected, (expected + 1..=sent).any(|number| !self.is_blocked(number)))
    }

    /// Cuts a modem's longer frames to `size` bytes. Call it before any is sent.
    pub fn limit(&mut self, modem: usize, size: usize) {
        self.flows[modem].max_size = Some(size.max(MIN_SIZE));
    }

    pub fn next_frame(&mut self, modem: usize) -> Vec<u8> {
        self.flows[modem].sent += 1;
        let number = self.flows[modem].sent;
        *(if self.is_blocked(number) { &mut self.tally.sent_to_block } else { &mut self.tally.sent }) += 1;
        self.frame(modem, number)
    }

    /// Takes a frame from the far end, with the modem that delivered it if it came downstream.
    ///
    /// `in_the_clear` means that it should have been encrypted and was not. Others' frames are ignored.
    pub fn check(&mut self, frame: &[u8], at_modem: Option<usize>, in_the_clear: bool) {
        let host = MacAddr::at(frame, if self.upstream { 6 } else { 0 }).unwrap_or_default().to_bits();
        let modem = host.wrapping_sub(HOST_MACS + self.first_host as u64) as usize;
        let Some(flow) = self.flows.get(modem).copied() else { return };
        let payload = match Content::parse(frame) {
            Ok(Content::Ip(ip)) => ip.udp_between(TEST_PORT, TEST_PORT),
            _ => None,
        };
        let number = payload.and_then(<[u8]>::first_chunk).map(|&number| u32::from_be_bytes(number));
        let is_right = |&number: &u32| {
            number > flow.expected && number <= flow.sent && frame == self.frame(modem, number)
        };
        match number.filter(is_right) {
            Some(number) if !in_the_clear && at_modem.is_none_or(|at| at == modem) => {
                self.flows[modem].expected = number;
                self.tally.arrived += 1;
                self.tally.bytes += (frame.len() + CRC_LEN) as u64;
            }
            _ => self.tally.mismatches += 1,
        }
    }

    fn is_blocked(&self, number: u32) -> bool {
        self.block_every.is_some_and(|every| number.is_multiple_of(every))
    }

    fn frame(&self, modem: usize, number: u32) -> Vec<u8> {
        let host = self.first_host + modem;
        let mut rng =
            SmallRng::seed_from_u64((host as u64) << 33 | u64::from(number) << 1 | u64::from(self.upstream));
        let (transport, overhead) = match self.is_blocked(number) {
            true => (Transport::Tcp { ports: (TEST_PORT, BLOCKED_PORT), flags: SYN }, TCP_FRAME_OVERHEAD),
            false => (Transport::Udp(TEST_PORT, TEST_PORT), UDP_FRAME_OVERHEAD),
        };
        let size = self.sizes.pick(&mut rng).min(self.flows[modem].max_size.unwrap_or(usize::MAX));
        let mut payload = vec![0; size - CRC_LEN - overhead];
        rng.fill_bytes(&mut payload);
        payload[..4].copy_from_slice(&number.to_be_bytes());
        let (source, destination) =
            if self.upstream { (Self::host(host), ROUTER) } else { (ROUTER, Self::host(host)) };
        Datagram { source, destination, tos: 0, transport }.to_frame(&payload)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_kind_of_fault_is_a_mismatch() {
        let mut stream = Stream::new(false, 7, 2, "mix".parse().unwrap(), Some(5));
        let frames: Vec<_> = (0..6).map(|_| stream.next_frame(1)).collect();
        let mut altered = frames[2].clone();
        altered[70] ^= 1;
        stream.check(&frames[1], Some(1), false);
        let faults = [
            (&frames[0], 1, false), // out of order
            (&frames[1], 1, false), // repeated
            (&altered, 1, false),
            (&frames[2], 0, false), // at the wrong modem
            (&frames[2], 1, true),
            (&frames[4], 1, false), // should have been filtered
        ];
        faults.into_iter().for_each(|(frame, modem, clear)| stream.check(frame, Some(modem), clear));
        stream.check(&frames[5], Some(1), false);
        let Tally { sent, sent_to_block, arrived, mismatches, .. } = stream.tally();
        assert_eq!((sent, sent_to_block, arrived, mismatches), (5, 1, 2, 6));
    }
}
