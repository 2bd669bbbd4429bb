//! What managers and the MAC software are yet to be told, because etcd does not have the change.

use std::collections::VecDeque;

use sheath_control::event::Event;
use sheath_control::notice::Notice;

use crate::snmp::Response;

/// A manager that gets no response asks again.
const MAX_RESPONSES: usize = 256;

/// Each with the batch that it waits for.
#[derive(Default)]
pub(crate) struct Untold {
    pub(crate) events: Waiting<Event>,
    pub(crate) notices: Waiting<Notice>,
    /// To SETs, each with whether it changed a setting.
    responses: Waiting<(Response, bool)>,
}

pub(crate) struct Waiting<T>(VecDeque<(u64, T)>);

impl<T> Default for Waiting<T> {
    fn default() -> Self {
        Self(VecDeque::new())
    }
}

impl<T> Waiting<T> {
    pub(crate) fn add(&mut self, ticket: u64, items: Vec<T>) {
        self.0.extend(items.into_iter().map(|item| (ticket, item)));
    }

    pub(crate) fn take(&mut self, released: u64) -> Vec<T> {
        std::iter::from_fn(|| Some(self.0.pop_front_if(|waiting| waiting.0 <= released)?.1)).collect()
    }
}

impl Untold {
    pub(crate) fn add_response(&mut self, ticket: u64, response: Response, is_setting: bool) {
        if self.responses.0.len() < MAX_RESPONSES {
            self.responses.0.push_back((ticket, (response, is_setting)));
        }
    }

    /// A change to a setting that etcd has not taken in time is never acknowledged.
    pub(crate) fn send_responses(&mut self, stored: u64, released: u64) {
        self.responses.take(stored).into_iter().for_each(|(response, _)| response.send());
        self.responses
            .take(released)
            .into_iter()
            .filter(|own| !own.1)
            .for_each(|(response, _)| response.send());
    }
}
