//! Takes channels out of service and puts them back, in an order that loses no frame.

use sheath_daemon::Failure;
use sheath_modem::Millis;
use sheath_wire::management::DBC_REQ;

use super::assignment::Assignment;
use super::channels::Ids;
use super::devices::Id;
use super::outbox::Purpose;
use super::{MacSoftware, encodings};
use crate::control_socket::ControlSocket;

/// Far longer than any frame takes to leave a channel that is no longer used.
const DRAIN: Millis = 100;

pub(super) enum Regrouping {
    /// Until no modem is in the middle of a transaction.
    Wanted(Ids),
    /// Sheath sends only on the channels that each modem will keep. Frames on the others have until this time to arrive.
    Draining(Millis, Vec<Move>),
    /// The modems have been told, with a DBC.
    Asking(Vec<Move>),
    /// They have answered. Their segments on the old channels have until this time to arrive.
    Settling(Millis, Vec<Move>),
}

pub(super) struct Move {
    device: Id,
    from: Assignment,
    to: Assignment,
}

impl MacSoftware {
    /// Begins to take these channels out of service, and to put all others back. No modem may have ranged on them.
    ///
    /// Returns false while an earlier change is under way.
    pub fn rest_channels(&mut self, downstream: Vec<u8>, upstream: Vec<u8>) -> bool {
        let is_idle = !self.is_regrouping();
        self.regrouping.get_or_insert(Regrouping::Wanted([downstream, upstream]));
        is_idle
    }

    pub fn is_regrouping(&self) -> bool {
        self.regrouping.is_some()
    }

    /// Takes the next step, if its time has come.
    pub(super) fn regroup(&mut self, now: Millis, socket: &mut dyn ControlSocket) -> Result<(), Failure> {
        self.regrouping = match self.regrouping.take() {
            Some(Regrouping::Wanted(resting)) if self.outbox.is_idle() => {
                let mut returning = std::mem::replace(&mut self.channels.resting, resting);
                for (ids, resting) in returning.iter_mut().zip(&self.channels.resting) {
                    ids.retain(|id| !resting.contains(id));
                }
                self.tell_of(socket, &returning, true)?;
                let moves = self.devices.ids().into_iter().filter_map(|id| self.prepare(socket, id));
                Some(Regrouping::Draining(now + DRAIN, moves.collect()))
            }
            Some(Regrouping::Draining(until, moves)) if now >= until => {
                moves.iter().for_each(|step| _ = self.ask_to_move(now, step));
                Some(Regrouping::Asking(moves))
            }
            Some(Regrouping::Asking(moves)) if self.outbox.is_idle() => {
                Some(Regrouping::Settling(now + DRAIN, moves))
            }
            Some(Regrouping::Settling(until, moves)) if now >= until => {
                moves.into_iter().for_each(|step| _ = self.place(socket, step.device, step.to, None));
                self.tell_of(socket, &self.channels.resting, false)?;
                None
            }
            unchanged => unchanged,
        };
        Ok(())
    }

    fn tell_of(&self, socket: &mut dyn ControlSocket, ids: &Ids, add: bool) -> Result<(), Failure> {
        let requests = self.channels.requests(Some(self.domain), ids, add);
        requests.into_iter().try_for_each(|request| socket.call(request).map(drop))
    }

    /// `None` for a device that stays as it is.
    fn prepare(&mut self, socket: &mut dyn ControlSocket, device: Id) -> Option<Move> {
        let from = self.devices.get(device).filter(|it| it.is_registered())?.assigned.clone();
        from.channels.first()?;
        let to = self.channels.assign(&mut self.devices, device, &from.flows).filter(|to| *to != from)?;
        self.place(socket, device, from.on_the_way_to(&to), None)?;
        Some(Move { device, from, to })
    }

    fn ask_to_move(&mut self, now: Millis, Move { device: id, from, to }: &Move) -> Option<()> {
        let device = self.devices.get(*id)?;
        let parts =
            encodings::parts(&self.outbox.transaction(), encodings::change(&device.abilities, from, to));
        let parts = parts.into_iter().map(|body| (DBC_REQ, body)).collect();
        self.outbox.ask(now, (*id, Purpose::Move), (device.mac, None), parts);
        Some(())
    }
}
