//! A domain's share of a port.
//!
//! Where the device has a queue for each domain, that is what the domain uses. Otherwise the first domain's worker
//! has the one queue, and rings join the others to it.

use dpdk::{Consumer, Eal, Port, Queues, Selector};

use super::inbox::{Inbox, Sorter};
use super::outbox::{Outbox, Sink};

/// Where a domain's packets come from on one side, and where they go.
pub struct Attachment {
    pub(super) inbox: Inbox,
    pub(super) outbox: Outbox,
}

impl From<Port> for Attachment {
    fn from(Port { receiver, transmitter }: Port) -> Self {
        let (buffers, node) = ((transmitter.pool(), transmitter.longest_frame()), receiver.node());
        Self {
            inbox: Inbox { node, queue: Some(receiver), sorter: None },
            outbox: Outbox::new(Sink::Queue(transmitter, None), buffers, None),
        }
    }
}

impl Attachment {
    /// One for each selector. A domain's VLAN tag is removed on the way in and added on the way out.
    pub fn share(eal: Eal, queues: Queues, selectors: &[Selector]) -> Result<Vec<Self>, dpdk::Error> {
        let (pool, node) = (queues.transmitters[0].pool(), queues.receivers[0].node());
        let longest = queues.transmitters[0].longest_frame();
        let rings: Vec<_> = selectors.iter().map(|_| Consumer::new(eal, node)).collect::<Result<_, _>>()?;
        let members: Vec<_> = selectors.iter().copied().zip(rings.iter().map(Consumer::producer)).collect();
        let relay = Consumer::new(eal, node)?;
        let (to_relay, mut relay) =
            (relay.producer(), Some(relay).filter(|_| queues.transmitters.len() < selectors.len()));
        let (mut receivers, mut transmitters) =
            (queues.receivers.into_iter(), queues.transmitters.into_iter());
        let attach = |(own, ring)| {
            let sink =
                transmitters.next().map_or(Sink::Ring(to_relay), |queue| Sink::Queue(queue, relay.take()));
            let vlan = if let Selector::Vlan(vlan) = selectors[own] { Some(vlan) } else { None };
            let sorter = Some(Sorter::new(own, members.clone(), ring, pool));
            Self {
                inbox: Inbox { node, queue: receivers.next(), sorter },
                outbox: Outbox::new(sink, (pool, longest), vlan),
            }
        };
        Ok(rings.into_iter().enumerate().map(attach).collect())
    }
}
