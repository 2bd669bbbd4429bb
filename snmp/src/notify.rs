//! Traps and informs: which are sent, and how often.

use std::collections::HashMap;
use std::net::SocketAddr;

use crate::keys::Extension;
use crate::pdu::Pdu;
use crate::receiver::{Notice, Receiver, Sender, Target};
use crate::{Clock, VarBind};

const INTERVAL: u64 = 1000;
const BURST: u64 = 10;

#[derive(Default)]
pub(crate) struct Notifier {
    receivers: Vec<Receiver>,
    /// For each kind and subject, when its rate limit has fully recovered.
    paces: HashMap<(Vec<u32>, u32), u64>,
}

impl Notifier {
    /// What a target has yet to acknowledge stays for as long as its address does.
    pub(crate) fn set_targets(&mut self, targets: Vec<Target>) {
        let mut old = std::mem::take(&mut self.receivers);
        let mut take = |is_it: &dyn Fn(&Target) -> bool| {
            old.iter().position(|old| is_it(&old.target)).map(|place| old.remove(place))
        };
        let unchanged: Vec<_> = targets.iter().map(|target| take(&|old| old == target)).collect();
        let receiver = |(target, unchanged): (Target, Option<Receiver>)| {
            unchanged.unwrap_or_else(|| {
                let predecessor = take(&|old| old.address == target.address);
                Receiver::new(target, predecessor)
            })
        };
        self.receivers = targets.into_iter().zip(unchanged).map(receiver).collect();
    }

    pub(crate) fn set_reeder_targets(&mut self, addresses: &[SocketAddr]) {
        for receiver in &mut self.receivers {
            let is_listed = addresses.contains(&receiver.target.address);
            receiver.set_extension(if is_listed { Extension::Reeder } else { Extension::Blumenthal });
        }
    }

    pub(crate) fn notify(&mut self, clock: Clock, kind: &[u32], subject: u32, bindings: Vec<VarBind>) {
        let pace = self.paces.entry((kind.to_vec(), subject)).or_default();
        if *pace >= clock.millis + BURST * INTERVAL {
            return;
        }
        *pace = clock.millis.max(*pace) + INTERVAL;
        self.receivers
            .iter_mut()
            .for_each(|receiver| receiver.queue(Notice::new(kind, clock, bindings.clone())));
    }

    /// A message that is due, with its target and the PDU in it.
    pub(crate) fn poll_transmit(&mut self, sender: &Sender<'_>) -> Option<(SocketAddr, Vec<u8>, Pdu)> {
        self.receivers.iter_mut().find_map(|receiver| {
            let (message, pdu) = receiver.poll_transmit(sender)?;
            Some((receiver.target.address, message, pdu))
        })
    }

    /// Returns the response, if the datagram is one to an inform.
    pub(crate) fn handle_answer(&mut self, clock: Clock, peer: SocketAddr, datagram: &[u8]) -> Option<Pdu> {
        let is_peer = |target: SocketAddr| {
            (target.ip().to_canonical(), target.port()) == (peer.ip().to_canonical(), peer.port())
        };
        let mut senders = self.receivers.iter_mut().filter(|receiver| is_peer(receiver.target.address));
        senders.find_map(|receiver| receiver.handle_answer(clock, datagram))
    }
}
