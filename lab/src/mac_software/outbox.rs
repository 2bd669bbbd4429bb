//! Messages on their way to the mac port, and those that are repeated until a modem answers.

use std::collections::{BTreeMap, VecDeque};

use sheath_modem::Millis;
use sheath_wire::checksum::CRC_LEN;
use sheath_wire::management::{DBC_RSP, DSA_RSP, Management, REG_ACK};
use sheath_wire::{MacAddr, Sid, vlan};

use super::devices::Id;

const RETRIES: u8 = 3;

/// A management message type and a body.
type Message = (u8, Vec<u8>);
/// With the downstream channel to use, unless Sheath is to choose.
type Destination = (MacAddr, Option<u8>);

#[derive(Clone, Copy)]
pub(super) enum Purpose {
    Registration,
    Flow(Sid),
    Bonding,
    /// To other channels.
    Move,
}

impl Purpose {
    /// The type of the answer, and how long it may take: T6, T7, and the DBC-RSP time-out (MULPI Annex B).
    fn answer(self) -> (u8, Millis) {
        match self {
            Self::Registration => (REG_ACK, 3000),
            Self::Flow(_) => (DSA_RSP, 1000),
            Self::Bonding | Self::Move => (DBC_RSP, 1000),
        }
    }
}

struct Question {
    about: (Id, Purpose),
    channel: Option<u8>,
    parts: Vec<Message>,
    due: Millis,
    retries: u8,
}

pub(super) struct Outbox {
    source: MacAddr,
    frames: VecDeque<Vec<u8>>,
    /// By modem, type of answer, and the first two bytes, which the answer repeats.
    questions: BTreeMap<(MacAddr, u8, [u8; 2]), Question>,
    last_transaction: u16,
}

impl Outbox {
    pub(super) fn new(source: MacAddr) -> Self {
        Self { source, frames: VecDeque::new(), questions: BTreeMap::new(), last_transaction: 0 }
    }

    pub(super) fn pop(&mut self) -> Option<Vec<u8>> {
        self.frames.pop_front()
    }

    /// The upper half of the IDs is the CMTS's.
    pub(super) fn transaction(&mut self) -> [u8; 2] {
        self.last_transaction = self.last_transaction.wrapping_add(1) | 0x8000;
        self.last_transaction.to_be_bytes()
    }

    /// Sheath adds the DOCSIS header, the CRC and any digest.
    pub(super) fn send(&mut self, (destination, channel): Destination, (message_type, body): Message) {
        let mut frame = Management { destination, source: self.source, message_type, body: &body }.to_pdu();
        frame.truncate(frame.len() - CRC_LEN);
        if let Some(channel) = channel {
            frame.splice(..0, [0; vlan::TAG_LEN]);
            vlan::push(&mut frame, channel.into());
        }
        self.frames.push_back(frame);
    }

    pub(super) fn ask(
        &mut self,
        now: Millis,
        about: (Id, Purpose),
        (mac, channel): Destination,
        parts: Vec<Message>,
    ) {
        let Some(&transaction) = parts.first().and_then(|(_, body)| body.first_chunk()) else { return };
        let (answer, wait) = about.1.answer();
        parts.iter().for_each(|part| self.send((mac, channel), part.clone()));
        self.questions.insert(
            (mac, answer, transaction),
            Question { about, channel, parts, due: now + wait, retries: 0 },
        );
    }

    /// What an answer is about, unless it was not awaited.
    pub(super) fn settle(&mut self, mac: MacAddr, answer: u8, transaction: [u8; 2]) -> Option<(Id, Purpose)> {
        self.questions.remove(&(mac, answer, transaction)).map(|question| question.about)
    }

    pub(super) fn is_idle(&self) -> bool {
        self.questions.is_empty()
    }

    pub(super) fn awaits(&self, mac: MacAddr, answer: u8) -> bool {
        self.questions.range((mac, answer, [0; 2])..=(mac, answer, [0xff; 2])).next().is_some()
    }

    pub(super) fn cancel(&mut self, id: Id) {
        self.questions.retain(|_, question| question.about.0 != id);
    }

    /// Asks again what is overdue, and returns what it has given up.
    pub(super) fn repeat(&mut self, now: Millis) -> Vec<(Id, Purpose)> {
        let overdue: Vec<_> = self.questions.extract_if(.., |_, question| question.due <= now).collect();
        let (spent, again): (Vec<_>, Vec<_>) = overdue.into_iter().partition(|(_, it)| it.retries == RETRIES);
        for (key, question) in again {
            question.parts.iter().for_each(|part| self.send((key.0, question.channel), part.clone()));
            let (due, retries) = (now + question.about.1.answer().1, question.retries + 1);
            self.questions.insert(key, Question { due, retries, ..question });
        }
        spent.into_iter().map(|(_, question)| question.about).collect()
    }
}
