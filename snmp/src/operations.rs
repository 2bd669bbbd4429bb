//! GET, GETNEXT, GETBULK and SET, for a sender who has been authenticated (RFC 3416).

use crate::pdu::{Envelope, GET, GET_BULK, GET_NEXT, Pdu, RESPONSE};
use crate::statistics::Statistics;
use crate::{Access, Env, Failure, Mib, Oid, Status, Value, VarBind, ber};

/// A GETBULK response is cut to fit one Ethernet frame, even over IPv6.
const BULK_MESSAGE: usize = 1452;
const TOO_BIG: Failure = Failure(Status::TooBig, 0);

pub(crate) struct Operation<'a> {
    pub(crate) mib: &'a mut dyn Mib,
    pub(crate) env: Env<'a>,
    pub(crate) statistics: &'a Statistics,
    pub(crate) access: &'a Access,
    pub(crate) is_v1: bool,
    pub(crate) envelope: &'a Envelope,
}

impl Operation<'_> {
    pub(crate) fn answer(&mut self, request: Pdu) -> Pdu {
        let outcome = match request.kind {
            GET => {
                self.each(&request, |binding| VarBind::new(binding.oid.clone(), self.get(binding.oid.arcs())))
            }
            GET_NEXT => self.each(&request, |binding| self.next(&binding.oid)),
            GET_BULK => self.bulk(&request),
            _ => self.set(&request).map(|()| request.bindings.clone()),
        };
        match outcome {
            Ok(bindings) => Pdu::new(RESPONSE, request.id, bindings),
            Err(failure) => refusal(request, failure, self.is_v1, self.envelope),
        }
    }

    fn each(&self, request: &Pdu, read: impl Fn(&VarBind) -> VarBind) -> Result<Vec<VarBind>, Failure> {
        let (mut found, mut size) = (Vec::new(), 0);
        for (position, binding) in (1..).zip(request.bindings.iter().map(read)) {
            let is_missing =
                matches!(binding.value, Value::NoSuchObject | Value::NoSuchInstance | Value::EndOfMibView);
            size += ber::size(&binding);
            match self.envelope.size(request.id, [0; 2], size) <= self.envelope.max_size {
                _ if is_missing && self.is_v1 => return Err(Failure(Status::NoSuchName, position)),
                _ if !ber::can_write(&binding.value) => return Err(Failure(Status::General, position)),
                true => found.push(binding),
                // In SNMPv1 a missing name further on comes first (RFC 1157, section 4.1.2).
                false if self.is_v1 => {}
                false => break,
            }
        }
        if found.len() == request.bindings.len() { Ok(found) } else { Err(TOO_BIG) }
    }

    fn get(&self, oid: &[u32]) -> Value {
        let value =
            self.access.view.contains(oid).then(|| self.statistics.fill(oid, self.mib.get(self.env, oid)));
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
                let value = self.statistics.fill(binding.oid.arcs(), binding.value);
                return VarBind::new(binding.oid, value);
            } else {
                found = self.mib.next(self.env, binding.oid.arcs());
            }
        }
        VarBind::new(after.clone(), Value::EndOfMibView)
    }

    fn can_carry(&self, value: &Value) -> bool {
        !(self.is_v1 && matches!(value, Value::Counter64(_)))
    }

    fn bulk(&self, request: &Pdu) -> Result<Vec<VarBind>, Failure> {
        let [non_repeaters, repetitions] = request.numbers.map(|number| number.max(0) as usize);
        let singles = non_repeaters.min(request.bindings.len());
        let repeaters = request.bindings.len() - singles;
        let (mut found, mut size) = (Vec::<VarBind>::new(), 0);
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
            match self.envelope.size(request.id, [0; 2], size) {
                // An empty response would be asked for again, without end.
                size if found.is_empty() && size > self.envelope.max_size => return Err(TOO_BIG),
                // One long value, such as a certificate, still goes out, or a walk could never pass it.
                size if !found.is_empty() && size > self.envelope.max_size.min(BULK_MESSAGE) => break,
                _ if ber::can_write(&binding.value) => found.push(binding),
                _ if place < singles => return Err(Failure(Status::General, place + 1)),
                _ => return Err(Failure(Status::General, singles + (place - singles) % repeaters + 1)),
            }
        }
        Ok(found)
    }

    fn set(&mut self, request: &Pdu) -> Result<(), Failure> {
        // Whatever comes of it must be possible to tell (RFC 3416, section 4.2.5).
        let bindings = &request.bindings;
        if !self.envelope.holds(
            request.id,
            [Status::InconsistentName as i32, bindings.len() as i32],
            bindings,
        ) {
            return Err(TOO_BIG);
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

pub(crate) fn refusal(
    request: Pdu,
    Failure(status, position): Failure,
    is_v1: bool,
    envelope: &Envelope,
) -> Pdu {
    let Pdu { id, mut bindings, .. } = request;
    // A value of a type that cannot be sent back must not cost its sender the answer.
    bindings
        .iter_mut()
        .filter(|binding| !ber::can_write(&binding.value))
        .for_each(|binding| binding.value = Value::Null);
    let numbers = [if is_v1 { status.for_v1() } else { status } as i32, position as i32];
    if status != Status::TooBig && envelope.holds(id, numbers, &bindings) {
        return Pdu { kind: RESPONSE, id, numbers, bindings };
    }
    bindings.retain(|_| is_v1);
    Pdu { kind: RESPONSE, id, numbers: [Status::TooBig as i32, 0], bindings }
}
