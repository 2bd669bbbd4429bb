//! Which modems hear each downstream frame, and when they pass it on.

use sheath_wire::checksum::strip_crc;
use sheath_wire::mac::{Header, Kind};
use sheath_wire::management::{MDD, Management, RNG_RSP};
use sheath_wire::{KeySeq, MacAddr, Said};

use super::{Delivery, InFlight, Plant};
use crate::bonding::{Arrival, Label, Packet, Refusal, Resequencer};
use crate::{Millis, ResequencingCounters, TekState};

impl Plant {
    /// Each thing happens at its own time, so a late call loses nothing. Returns how many frames were malformed.
    pub(super) fn hear_until(&mut self, now: Millis, deliver: &mut impl FnMut(Delivery<'_>)) -> u64 {
        let mut malformed = 0;
        loop {
            let next = self.downstream.pop(now);
            let time = next.as_ref().map_or(now, |(time, _)| *time);
            while let Some(&(_, modem, dsid)) = self.waits.first().filter(|wait| wait.0 <= time) {
                self.waits.pop_first();
                self.resequence(time, (modem, dsid), deliver, |context, counters| {
                    context.expire(time, counters)
                });
            }
            let Some((_, (channel, frame))) = next else { return malformed };
            malformed += u64::from(self.hear(time, channel, &frame, deliver).is_none());
        }
    }

    fn hear(
        &mut self,
        now: Millis,
        channel: u8,
        frame: &[u8],
        deliver: &mut impl FnMut(Delivery<'_>),
    ) -> Option<()> {
        let header = Header::parse(frame).ok().filter(|header| header.frame_len() == frame.len())?;
        let (pdu, label) = (header.body(frame)?, Label::of(frame)?);
        if header.kind != Kind::Packet {
            let message = Management::parse(strip_crc(pdu)?).filter(|_| label.sequence.is_none())?;
            self.hear_management(now, channel, message);
            return Some(());
        }
        let is_null = pdu.is_empty() && label.sequence.is_some();
        let key = match header.privacy.and_then(|privacy| Some((privacy.id, privacy.key?))) {
            Some((id, sequence)) => Some((Said::new(id)?, sequence)),
            None => None,
        };
        let clear = match key {
            None if !is_null => Some(strip_crc(pdu).filter(|_| MacAddr::at(pdu, 0).is_some())?),
            _ => None,
        };
        let destination = MacAddr::at(pdu, 0).unwrap_or_default();
        let (mut is_taken, mut is_missed) = (false, false);
        for modem in self.audience(label, key.map(|key| key.0), destination) {
            if let Err(refusal) = self.modem(modem).receiver.admit(channel, label, destination) {
                self.unknown_dsid += u64::from(refusal == Refusal::UnknownDsid);
                is_missed |= refusal == Refusal::OtherChannel;
                continue;
            }
            let packet = match key.filter(|_| !is_null) {
                Some(key) => self.decrypt(now, modem, key, pdu).map(|frame| (frame, true)),
                None => clear.map(|frame| (frame.to_vec(), false)),
            };
            if packet.is_none() && !is_null {
                continue;
            }
            is_taken = true;
            let Some((dsid, (change_count, sequence))) = label.dsid.zip(label.sequence) else {
                self.hand_over(now, modem, packet, deliver);
                continue;
            };
            let arrival = Arrival { time: now, channel, change_count, sequence };
            self.resequence(now, (modem, dsid), deliver, |context, counters| {
                context.take(arrival, packet, counters)
            });
        }
        // A group's frame goes on every channel, also on those that no modem takes it from.
        self.counters.undeliverable += u64::from(!(is_taken || is_missed && destination.is_group()));
        Some(())
    }

    fn hear_management(&mut self, now: Millis, channel: u8, message: Management<'_>) {
        let Management { destination, message_type, body, .. } = message;
        if message_type == MDD {
            self.descriptor = Some(body.to_vec());
        }
        let mut named = self.by_mac.get(&destination).cloned().unwrap_or_default();
        named.retain(|&modem| self.modem(modem).channels().contains(&channel));
        for modem in named {
            if let (RNG_RSP, Some(descriptor)) = (message_type, &self.descriptor) {
                self.stations[modem].modem.handle_message(now, MDD, descriptor);
            }
            self.convey(now, InFlight { modem, is_upstream: false, message_type, body: body.to_vec() });
        }
    }

    /// The modems that might take a frame. Asking every one would make a large plant slow.
    fn audience(&self, label: Label, said: Option<Said>, destination: MacAddr) -> Vec<usize> {
        let all = 0..self.stations.len();
        if let Some((dsid, _)) = label.dsid.zip(label.sequence) {
            return self.by_dsid.range((dsid, 0)..=(dsid, usize::MAX)).map(|entry| entry.1).collect();
        }
        if let Some(said) = said {
            let owner = self.by_said.get(&said).or(self.by_sid.get(&said.into()));
            return owner.map_or(all, |&owner| owner..owner + 1).collect();
        }
        let named = self.by_mac.get(&destination).map_or(&[][..], Vec::as_slice);
        let clones = named.iter().skip(1).filter(|&&clone| self.modem(clone).generation().is_some());
        match named.first().or(self.by_host.get(&destination)) {
            Some(owner) => [owner].into_iter().chain(clones).copied().collect(),
            None => all.filter(|_| destination.is_group()).collect(),
        }
    }

    fn decrypt(&mut self, now: Millis, modem: usize, key: (Said, KeySeq), pdu: &[u8]) -> Option<Vec<u8>> {
        (self.modem(modem).tek_state(key.0) != TekState::Start).then_some(())?;
        self.with_modem(modem, now, |modem| modem.decrypt(now, key.0, key.1, pdu))
    }

    /// Acts on one resequencing context, if the modem still has it, and passes on what that frees.
    fn resequence(
        &mut self,
        now: Millis,
        (modem, dsid): (usize, u32),
        deliver: &mut impl FnMut(Delivery<'_>),
        act: impl FnOnce(&mut Resequencer<Packet>, &mut ResequencingCounters) -> Vec<Packet>,
    ) {
        let Some(context) = self.stations[modem].modem.receiver.contexts.get_mut(&dsid) else { return };
        context.deadline().map(|at| self.waits.remove(&(at, modem, dsid)));
        let freed = act(context, &mut self.resequencing);
        self.waits.extend(context.deadline().map(|at| (at, modem, dsid)));
        freed.into_iter().for_each(|packet| self.hand_over(now, modem, packet, deliver));
    }

    /// A booting modem keeps the frames to its own address, and listens to those for groups.
    fn hand_over(
        &mut self,
        now: Millis,
        index: usize,
        packet: Packet,
        deliver: &mut impl FnMut(Delivery<'_>),
    ) {
        let Some((frame, encrypted)) = packet else { return };
        let (modem, destination) = (self.modem(index), MacAddr::at(&frame, 0).unwrap_or_default());
        let (has_stack, is_own) = (modem.generation().is_some(), destination == modem.mac());
        if has_stack && (is_own || destination.is_group()) {
            self.with_modem(index, now, |modem| modem.handle_frame(now, &frame, encrypted));
        }
        if !(has_stack && is_own) {
            deliver(Delivery { modem: index, frame: &frame, encrypted });
        }
    }
}
