//! GET, GETNEXT, GETBULK and SET, for a sender who has been authenticated (RFC 3416).

use crate::pdu::{GET, GET_BULK, GET_NEXT, Pdu, RESPONSE};
use crate::{Access, Env, Failure, Mib, Oid, Status, Value, VarBind, ber};

/// A GETBULK response is cut to fit one Ethernet frame, even over IPv6.
const BULK_MESSAGE: usize = 1452;
/// More than a PDU's own header takes.
const PDU_OVERHEAD: usize = 32;

pub(crate) struct Operation<'a> {
    pub(crate) mib: &'a mut dyn Mib,
    pub(crate) env: Env<'a>,
    pub(crate) access: &'a Access,
    pub(crate) is_v1: bool,
    /// The largest message that the sender takes, and how much of one is not PDU.
    pub(crate) max_size: usize,
    pub(crate) overhead: usize,
}

impl Operation<'_> {
    pub(crate) fn answer(&mut self, request: Pdu) -> Pdu {
        let room = self.max_size.saturating_sub(self.overhead + PDU_OVERHEAD);
        let outcome = match request.kind {
            GET => self.each(&request.bindings, room, |binding| {
                VarBind::new(binding.oid.clone(), self.get(binding.oid.arcs()))
            }),
            GET_NEXT => self.each(&request.bindings, room, |binding| self.next(&binding.oid)),
            GET_BULK => Ok(self.bulk(&request, room)),
            _ => self.set(&request.bindings, room).map(|()| request.bindings.clone()),
        };
        match outcome {
            Ok(bindings) => Pdu::new(RESPONSE, request.id, bindings),
            Err(failure) => refusal(request, failure, self.is_v1),
        }
    }

    fn each(
        &self,
        requested: &[VarBind],
        mut room: usize,
        read: impl Fn(&VarBind) -> VarBind,
    ) -> Result<Vec<VarBind>, Failure> {
        let one = |(position, binding)| {
            let found = read(binding);
            room = room.checked_sub(ber::size(&found)).ok_or(Failure(Status::TooBig, 0))?;
            let is_missing =
                matches!(found.value, Value::NoSuchObject | Value::NoSuchInstance | Value::EndOfMibView);
            if is_missing && self.is_v1 { Err(Failure(Status::NoSuchName, position)) } else { Ok(found) }
        };
        (1..).zip(requested).map(one).collect()
    }

    fn get(&self, oid: &[u32]) -> Value {
        let value = self.access.view.contains(oid).then(|| self.mib.get(self.env, oid));
        value.filter(|value| self.can_carry(value)).unwrap_or(Value::NoSuchObject)
    }

    /// A hidden subtree is skipped in one step, however many instances it has.
    fn next(&self, after: &Oid) -> VarBind {
        let mut found = self.mib.next(self.env, after.arcs());
        while let Some(binding) = found {
            if !self.access.view.contains(binding.oid.arcs()) {
                found = self.access.view.skip(binding.oid.arcs()).and_then(|start| match self.get(&start) {
                    Value::NoSuchObject | Value::NoSuchInstance => self.mib.next(self.env, &start),
                    value => Some(VarBind::new(start.into(), value)),
                });
            } else if self.can_carry(&binding.value) {
                return binding;
            } else {
                found = self.mib.next(self.env, binding.oid.arcs());
            }
        }
        VarBind::new(after.clone(), Value::EndOfMibView)
    }

    fn can_carry(&self, value: &Value) -> bool {
        !(self.is_v1 && matches!(value, Value::Counter64(_)))
    }

    fn bulk(&self, request: &Pdu, hard_room: usize) -> Vec<VarBind> {
        let [non_repeaters, repetitions] = request.numbers.map(|number| number.max(0) as usize);
        let singles = non_repeaters.min(request.bindings.len());
        let repeaters = request.bindings.len() - singles;
        let (mut found, mut size) = (Vec::<VarBind>::new(), 0);
        let room = hard_room.min(BULK_MESSAGE.saturating_sub(self.overhead + PDU_OVERHEAD));
        for place in 0..singles + repeaters.saturating_mul(repetitions) {
            let last_round =
                place.checked_sub(repeaters).filter(|&start| start >= singles).map(|start| &found[start..]);
            let starts_round = last_round.filter(|_| (place - singles).is_multiple_of(repeaters));
            if starts_round
                .is_some_and(|round| round.iter().all(|binding| binding.value == Value::EndOfMibView))
            {
                break;
            }
            let binding =
                self.next(last_round.map_or_else(|| &request.bindings[place].oid, |round| &round[0].oid));
            size += ber::size(&binding);
            // One long value, such as a certificate, still goes out, or a walk could never pass it.
            if size > if found.is_empty() { hard_room } else { room } {
                break;
            }
            found.push(binding);
        }
        found
    }

    fn set(&mut self, bindings: &[VarBind], room: usize) -> Result<(), Failure> {
        if bindings.iter().map(ber::size).sum::<usize>() > room {
            return Err(Failure(Status::TooBig, 0));
        }
        match bindings
            .iter()
            .position(|binding| !self.access.writable || !self.access.view.contains(binding.oid.arcs()))
        {
            Some(place) => Err(Failure(Status::NoAccess, place + 1)),
            None => self.mib.set(self.env, bindings),
        }
    }
}

pub(crate) fn refusal(request: Pdu, Failure(status, position): Failure, is_v1: bool) -> Pdu {
    let status = if is_v1 { status.for_v1() } else { status };
    let bindings = if status == Status::TooBig && !is_v1 { Vec::new() } else { request.bindings };
    Pdu { kind: RESPONSE, id: request.id, numbers: [status as i32, position as i32], bindings }
}
