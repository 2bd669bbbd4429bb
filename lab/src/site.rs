//! The far side of one MAC domain: a plant on the cable port, and a router on the network port.

use std::time::{SystemTime, UNIX_EPOCH};

use dpdk::{Mbuf, Port};
use serde_json::Value;
use sheath_daemon::Failure;
use sheath_modem::traffic::{Sizes, Stream, Tally};
use sheath_modem::{ChannelCounters, Config, Delivery, Framing, Impairment, Millis, Modem, Plant, Topology};
use sheath_wire::{MacAddr, takeover, vlan};

use crate::control_socket::ControlSocket;
use crate::generation::generation;
use crate::loops::Loops;
use crate::mac_software::MacSoftware;
use crate::reboots::Reboots;
use crate::regroupings::Regroupings;
use crate::server::Server;
use crate::stall::Stall;

/// Modems that may be between power-on and service at once, so that the CMTS's queues do not overflow.
const JOINING: usize = 64;
/// A modem that takes longer than this to join no longer holds up the next.
const JOIN_PATIENCE: Millis = 500;
/// The same for one that boots, which takes many more exchanges.
const BOOT_PATIENCE: Millis = 5000;
/// Without a set rate, the frames that may be on their way in each direction.
const WINDOW: u64 = 192;
/// A full window is given up for lost when nothing has arrived for this long.
const WINDOW_PATIENCE: Millis = 1000;
const BURST: u64 = 32;
const ROGUE_INTERVAL: Millis = 100;
/// The packets that may wait for a port.
const BACKLOG: usize = 1024;
const DSID: u32 = 0x1_0001;
/// While packets keep coming, the most that the downstream clock moves in a turn, and the furthest that it falls behind.
const CLOCK_STEP: Millis = 4;
const CLOCK_LAG: Millis = 500;

/// The traffic to offer.
#[derive(Clone)]
pub struct Load {
    pub sizes: Sizes,
    /// Frames a second in each direction. Without it, as many as come back.
    pub rate: Option<u64>,
    /// One upstream frame in this many goes to the blocked port.
    pub block_every: Option<u32>,
}

/// One direction's traffic and its pacing.
struct Flow {
    stream: Stream,
    next_modem: usize,
    written_off: u64,
    stall: Stall,
}

/// A port, with the packets that it has not taken yet.
struct Link {
    port: Port,
    vlan: Option<u16>,
    unsent: Vec<Mbuf>,
}

/// The ports of a site.
pub struct Ports {
    pub cable: Port,
    /// Without it there is no generated traffic.
    pub network: Option<Port>,
    /// The domain's VLAN on that port.
    pub vlan: Option<u16>,
    /// Real hosts. Each port is bridged through one modem, from the first on.
    pub lans: Vec<Port>,
}

/// What a site has if its modems boot as real ones do.
#[derive(Default)]
pub struct Booting {
    /// With its end of the mac port. Without it, other MAC software must serve the domain.
    pub mac_software: Option<(MacSoftware, Port)>,
    /// On the network port. Without it, real servers must be on that link.
    pub server: Option<Server>,
    /// While traffic runs, one more modem loses power this often.
    pub reboot_interval: Option<Millis>,
    /// While traffic runs, the MAC software takes a channel each way out of service this often, or puts it back.
    pub regroup_interval: Option<Millis>,
}

pub struct Site {
    plant: Plant,
    /// The first modems are the honest ones.
    honest: usize,
    powered: usize,
    joining: Vec<(usize, Millis)>,
    cable: Link,
    network: Option<Link>,
    lans: Vec<Link>,
    mac_software: Option<(MacSoftware, Link)>,
    server: Option<Server>,
    reboots: Reboots,
    regroupings: Regroupings,
    /// The time on the downstream channels.
    downstream_clock: Millis,
    /// A modem that has rebooted, and is due a new flow and a DSID from the MAC software.
    returned: Option<MacAddr>,
    rate: Option<u64>,
    sending_since: Option<Millis>,
    downstream: Flow,
    upstream: Flow,
    /// What misbehaving modems send. None of it may arrive.
    rogue: Stream,
    next_rogue_turn: Millis,
    received: Vec<Mbuf>,
}

impl Site {
    /// Hosts are numbered from `first_host`.
    pub fn new(
        (mut topology, impairment): (Topology, Impairment),
        mut modems: Vec<Config>,
        Ports { cable, network, vlan, lans }: Ports,
        first_host: usize,
        load: &Load,
        booting: Option<Booting>,
    ) -> Self {
        modems.sort_by_key(|config| config.misbehaviour.is_some());
        let honest = modems.partition_point(|config| config.misbehaviour.is_none());
        let generations: Vec<_> =
            modems.iter().map(|config| booting.is_some().then(|| generation(config))).collect();
        let flow = |upstream, block_every| {
            let mut stream = Stream::new(upstream, first_host, honest, load.sizes.clone(), block_every);
            for (modem, generation) in generations.iter().flatten().take(honest).enumerate() {
                stream.limit(modem, generation.max_frame());
            }
            Flow { stream, next_modem: 0, written_off: 0, stall: Stall::default() }
        };
        let rogue = Stream::new(true, first_host + honest, modems.len() - honest, load.sizes.clone(), None);
        let Booting { mac_software, server, reboot_interval, regroup_interval } = booting.unwrap_or_default();
        let regroupings = Regroupings::new(regroup_interval, &mut topology);
        let (link, mut plant) = (
            |port| Link { port, vlan: None, unsent: Vec::new() },
            Plant::with_topology(topology, impairment),
        );
        for (config, generation) in modems.into_iter().zip(&generations) {
            match *generation {
                Some(generation) => plant.add_booting(config, generation),
                None => plant.add(config),
            };
        }
        Self {
            plant,
            honest,
            powered: 0,
            joining: Vec::new(),
            cable: link(cable),
            network: network.map(|port| Link { vlan, ..link(port) }),
            lans: lans.into_iter().take(honest).map(link).collect(),
            mac_software: mac_software.map(|(software, port)| (software, link(port))),
            server,
            reboots: Reboots::new(reboot_interval),
            regroupings,
            downstream_clock: 0,
            returned: None,
            rate: load.rate,
            sending_since: None,
            downstream: flow(false, None),
            upstream: flow(true, load.block_every),
            rogue,
            next_rogue_turn: 0,
            received: Vec::with_capacity(256),
        }
    }

    /// Traffic for a generator, under the keys that the modems have now. Their hosts are numbered from 0.
    pub fn into_loops(mut self, sizes: &Sizes, frames: usize) -> Result<Loops, Failure> {
        if let Some(unknown) = (0..self.honest).find(|&modem| !self.downstream.stream.has_reached(modem)) {
            return Err(Failure::Failed(format!(
                "no frame has reached the host of modem {} yet. Raise --seconds or --rate",
                self.plant.modem(unknown).mac()
            )));
        }
        let streams =
            [false, true].map(|upstream| Stream::new(upstream, 0, self.honest, sizes.clone(), None));
        let vlan = self.network.and_then(|link| link.vlan);
        Loops::record(&mut self.plant, streams, vlan, frames.max(self.honest))
    }

    pub(crate) fn plant(&mut self) -> &mut Plant {
        &mut self.plant
    }

    pub(crate) fn honest(&self) -> impl Iterator<Item = &Modem> {
        self.plant.modems().take(self.honest)
    }

    pub(crate) fn misbehaving(&self) -> impl Iterator<Item = &Modem> {
        self.plant.modems().skip(self.honest)
    }

    pub(crate) fn reboots(&self) -> &Reboots {
        &self.reboots
    }

    pub(crate) fn regroupings(&self) -> u64 {
        self.regroupings.count
    }

    pub(crate) fn is_regrouping(&self) -> bool {
        self.mac_software.as_ref().is_some_and(|(software, _)| software.is_regrouping())
    }

    pub(crate) fn channel_counters(&self) -> ChannelCounters {
        self.plant.channel_counters()
    }

    pub(crate) fn downstream(&self) -> Tally {
        self.downstream.stream.tally()
    }

    pub(crate) fn upstream(&self) -> Tally {
        self.upstream.stream.tally()
    }

    /// Malformed downstream packets, wrong digests, and misbehaving modems' frames that got through.
    pub(crate) fn other_mismatches(&self) -> u64 {
        let bad_digests: u64 =
            self.honest().filter_map(Modem::boot_record).map(|record| record.bad_digests).sum();
        self.plant.counters().malformed
            + bad_digests
            + self.rogue.tally().arrived
            + self.rogue.tally().mismatches
    }

    /// One turn. Returns whether anything moved.
    pub(crate) fn poll(&mut self, now: Millis, sending: bool) -> bool {
        let mut busy = self.receive(now);
        self.plant.handle_timeout(now);
        if self.mac_software.is_none() || self.plant.is_described() {
            self.power_on(now);
        }
        // A DBC that was meant for a modem before it lost power must not reach it afterwards.
        let is_rebooting = self.reboots.is_booting() || sending && self.reboots.is_under_way();
        if let Some((software, _)) = self.mac_software.as_mut().filter(|_| !is_rebooting) {
            self.regroupings.poll(now, sending, software);
        }
        let may_reboot = sending && !self.is_regrouping();
        let traffic = self.network.as_ref().map(|_| [&self.upstream.stream, &self.downstream.stream]);
        if let Some(modem) = self.reboots.poll(now, may_reboot, (&mut self.plant, self.honest), traffic) {
            self.returned = Some(self.plant.modem(modem).mac());
        }
        if sending && self.network.is_some() && self.cable.unsent.is_empty() {
            let elapsed = now - *self.sending_since.get_or_insert(now);
            self.send_upstream(now, elapsed);
            busy |= self.send_downstream(now, elapsed);
        }
        while self.cable.unsent.len() < BACKLOG
            && let Some(packet) = self.plant.poll_transmit()
        {
            self.cable.queue(&packet);
            busy = true;
        }
        for link in self.network.iter_mut().chain(&mut self.lans).chain([&mut self.cable]) {
            link.port.transmitter.transmit(&mut link.unsent);
        }
        busy
    }

    /// One turn of its MAC software, if it has any.
    pub(crate) fn run_mac_software(
        &mut self,
        now: Millis,
        socket: &mut dyn ControlSocket,
        events: &[Value],
    ) -> Result<(), Failure> {
        let Some((software, link)) = &mut self.mac_software else { return Ok(()) };
        events.iter().try_for_each(|event| software.handle_event(socket, event))?;
        software.handle_timeout(now, socket)?;
        link.port.receiver.receive(&mut self.received);
        self.received.drain(..).for_each(|message| _ = software.handle_message(now, socket, message.bytes()));
        // A modem can be in service a moment before its REG-ACK has come here.
        if let Some(mac) = self.returned.take_if(|&mut mac| software.add_flow(now, socket, mac).is_some()) {
            software.add_dsid(now, socket, mac, DSID);
        }
        while let Some(message) = software.poll_transmit() {
            if link.unsent.len() < BACKLOG {
                link.queue(&message);
            }
        }
        link.port.transmitter.transmit(&mut link.unsent);
        Ok(())
    }

    fn receive(&mut self, now: Millis) -> bool {
        self.cable.port.receiver.receive(&mut self.received);
        let mut busy = !self.received.is_empty();
        let mut check = |arrival: Delivery<'_>| match self.lans.get_mut(arrival.modem) {
            Some(lan) => lan.queue(arrival.frame),
            None => self.downstream.stream.check(arrival.frame, Some(arrival.modem), !arrival.encrypted),
        };
        // This thread may stall between two packets that came together, and no modem should take that for skew.
        let stepped = (self.downstream_clock + CLOCK_STEP).clamp(now.saturating_sub(CLOCK_LAG), now);
        self.downstream_clock = if busy { stepped } else { now };
        for packet in self.received.drain(..) {
            self.plant.handle_packet(self.downstream_clock, packet.bytes(), &mut check);
        }
        self.plant.deliver_due(self.downstream_clock, &mut check);
        for (modem, lan) in self.lans.iter_mut().enumerate().filter(|_| self.cable.unsent.is_empty()) {
            lan.port.receiver.receive(&mut self.received);
            let (sid, frames) =
                (self.plant.modem(modem).sid(), self.received.drain(..).map(|frame| frame.bytes().to_vec()));
            self.plant.send(modem, sid, &frames.collect::<Vec<_>>());
        }
        self.network.iter_mut().for_each(|link| link.port.receiver.receive(&mut self.received));
        let own_vlan = self.network.as_ref().and_then(|link| link.vlan);
        let unix = SystemTime::now().duration_since(UNIX_EPOCH).map_or(0, |since| since.as_secs() as i64);
        for mut frame in self.received.drain(..).filter(|frame| vlan::of(frame.bytes()) == own_vlan) {
            let start = vlan::pop(frame.bytes_mut());
            frame.keep(start, usize::MAX);
            if takeover::is_station_notice(frame.bytes()) {
                continue;
            }
            self.upstream.stream.check(frame.bytes(), None, false);
            self.rogue.check(frame.bytes(), None, false);
            if let (Some(server), Some(network)) = (&self.server, &mut self.network) {
                server.answer(frame.bytes(), unix).inspect(|answer| network.queue(answer));
            }
            busy = true;
        }
        busy
    }

    fn power_on(&mut self, now: Millis) {
        self.joining.retain(|&(modem, since)| {
            let modem = self.plant.modem(modem);
            !modem.is_online() && now < since + modem.generation().map_or(JOIN_PATIENCE, |_| BOOT_PATIENCE)
        });
        // A clone that came first would simply be the one that the CMTS knows.
        let ready =
            if self.powered < self.honest || self.joining.iter().any(|&(modem, _)| modem < self.honest) {
                self.honest
            } else {
                self.plant.modems().len()
            };
        while self.joining.len() < JOINING && self.powered < ready {
            self.plant.with_modem(self.powered, now, |modem| modem.restart(now));
            self.joining.push((self.powered, now));
            self.powered += 1;
        }
    }

    fn send_upstream(&mut self, now: Millis, elapsed: Millis) {
        let mut allowance = self.upstream.allowance(now, elapsed, self.rate);
        for _ in 0..allowance.min(self.honest as u64) {
            let index = self.upstream.next_turn(self.honest);
            let modem = self.plant.modem(index);
            let count = allowance.min(if modem.config().framing == Framing::Frames { 1 } else { 3 });
            if modem.is_online() && self.reboots.may_send_up(index) {
                let frames: Vec<_> = (0..count).map(|_| self.upstream.stream.next_frame(index)).collect();
                let sid = modem.sid();
                self.plant.send(index, sid, &frames);
                allowance -= count;
            }
            if allowance == 0 {
                break;
            }
        }
        if now >= self.next_rogue_turn {
            self.next_rogue_turn = now + ROGUE_INTERVAL;
            let all = self.plant.modems().len();
            for index in self.honest..all {
                let sid = self.plant.modem(index).sid();
                self.plant.send(index, sid, &[self.rogue.next_frame(index - self.honest)]);
            }
        }
    }

    fn send_downstream(&mut self, now: Millis, elapsed: Millis) -> bool {
        let Some(network) = self.network.as_mut().filter(|link| link.unsent.is_empty()) else { return false };
        let mut allowance = self.downstream.allowance(now, elapsed, self.rate);
        for _ in 0..self.honest {
            if allowance == 0 {
                break;
            }
            let index = self.downstream.next_turn(self.honest);
            // Only frames that are close together can overtake each other on a modem's channels.
            let count = allowance.min(if self.plant.modem(index).channels().len() > 1 { 3 } else { 1 });
            allowance -= count;
            // A numbered frame could overtake one from just before the modem was bonded.
            let mac = self.plant.modem(index).mac();
            let is_settled =
                self.mac_software.as_ref().is_none_or(|(software, _)| !software.is_registering(mac));
            // The CMTS knows a host only once it has heard from it.
            if self.upstream.stream.has_reached(index) && self.reboots.may_send_down(index) && is_settled {
                (0..count).for_each(|_| network.queue(&self.downstream.stream.next_frame(index)));
            }
        }
        !network.unsent.is_empty()
    }
}

impl Flow {
    /// How many frames to send now.
    fn allowance(&mut self, now: Millis, elapsed: Millis, rate: Option<u64>) -> u64 {
        let Tally { sent, sent_to_block, arrived, .. } = self.stream.tally();
        if self.stall.exceeds(now, sent + arrived, WINDOW_PATIENCE) {
            self.written_off = sent - arrived;
        }
        let room = match rate {
            Some(rate) => (rate * elapsed / 1000).saturating_sub(sent + sent_to_block),
            None => WINDOW.saturating_sub((sent - arrived).saturating_sub(self.written_off)),
        };
        room.min(BURST)
    }

    fn next_turn(&mut self, modems: usize) -> usize {
        self.next_modem = (self.next_modem + 1) % modems;
        self.next_modem
    }
}

impl Link {
    /// A frame that finds no buffer is lost, and is counted as such.
    fn queue(&mut self, frame: &[u8]) {
        let packet = self.port.transmitter.pool().copy(frame).and_then(|mut packet| {
            if let Some(id) = self.vlan {
                packet.prepend(vlan::TAG_LEN)?;
                vlan::push(packet.bytes_mut(), id)?;
            }
            Some(packet)
        });
        self.unsent.extend(packet);
    }
}
