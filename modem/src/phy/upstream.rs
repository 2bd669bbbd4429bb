//! Turns the bursts of each upstream channel into the packets of its session.

use std::collections::VecDeque;

use sheath_wire::{Sid, uepi};

use super::delay::DelayLine;
use super::link::Link;
use super::topology::Channel;
use crate::Millis;

pub(crate) struct Upstream {
    link: Link,
    /// Each with its next packet sequence number.
    channels: Vec<(Channel, u16)>,
    line: DelayLine<Vec<u8>>,
    /// For the CMTS's cable port.
    pub(crate) ready: VecDeque<Vec<u8>>,
}

impl Upstream {
    pub(crate) fn new(link: Link, channels: &[Channel]) -> Self {
        let channels = channels.iter().map(|&channel| (channel, 0)).collect();
        Self { link, channels, line: DelayLine::new(), ready: VecDeque::new() }
    }

    /// A burst on a channel that the device does not have is lost.
    pub(crate) fn send(&mut self, now: Millis, (channel, sid): (u8, Sid), payload: &[u8]) {
        let Some((channel, sequence)) = self.channels.iter_mut().find(|it| it.0.id == channel) else {
            return;
        };
        for sublayer in uepi::burst(sid, payload, self.link.room(), sequence) {
            self.line.push(now + channel.delay, self.link.packet(channel.session, &sublayer));
        }
        self.release(now);
    }

    pub(crate) fn deadline(&self) -> Option<Millis> {
        self.line.deadline()
    }

    pub(crate) fn release(&mut self, now: Millis) {
        self.ready.extend(std::iter::from_fn(|| self.line.pop(now)).map(|(_, packet)| packet));
    }
}
