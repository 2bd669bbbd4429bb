//! A stand-in for MAC software, and the example of `docs/integration.md`.
//!
//! It knows Sheath only by the messages of the mac port and by the control socket, and it never has a key.

mod devices;
mod encodings;
mod outbox;

use serde_json::Value;
use sheath_control::{NewModem, Placement, Ranging};
use sheath_daemon::Failure;
use sheath_daemon::socket::Request;
use sheath_modem::Millis;
use sheath_wire::management::*;
use sheath_wire::registration::{self as reg, OKAY};
use sheath_wire::{MacAddr, Sid, ranging};

use self::devices::{Device, Devices, Id};
use self::encodings::Application;
use self::outbox::{Outbox, Purpose};
use crate::control_socket::ControlSocket;

const DESCRIPTOR_INTERVAL: Millis = 1000;
const NEXT_HOP_INTERVAL: Millis = 5;

/// Serves one MAC domain.
pub struct MacSoftware {
    domain: u32,
    /// What its MDD says. It must agree with `privacy.eae`.
    eae: bool,
    devices: Devices,
    outbox: Outbox,
    has_started: bool,
    next_descriptor: Millis,
}

impl MacSoftware {
    /// `address` is the domain's.
    pub fn new(domain: u32, address: MacAddr, eae: bool) -> Self {
        let (devices, outbox) = (Devices::default(), Outbox::new(address));
        Self { domain, eae, devices, outbox, has_started: false, next_descriptor: 0 }
    }

    /// The next message for the mac port.
    pub fn poll_transmit(&mut self) -> Option<Vec<u8>> {
        self.outbox.pop()
    }

    /// Call it often. It sends the MDD, and repeats what has had no answer.
    pub fn handle_timeout(&mut self, now: Millis, socket: &mut dyn ControlSocket) -> Result<(), Failure> {
        if now >= self.next_descriptor {
            // Until Sheath has found the Remote PHY device, it drops what comes from the mac port.
            if !self.has_started
                && self.rows(socket, Request::Runtime, "domains")?.any(|row| row["next_hop"].is_string())
            {
                self.survey(socket)?;
                self.has_started = true;
            }
            if self.has_started {
                self.outbox.send(ranging::ALL_MODEMS, ranging::Message::Descriptor { eae: self.eae }.emit());
            }
            self.next_descriptor =
                now + if self.has_started { DESCRIPTOR_INTERVAL } else { NEXT_HOP_INTERVAL };
        }
        self.outbox.repeat(now).into_iter().for_each(|(id, purpose)| _ = self.undo(socket, id, purpose));
        Ok(())
    }

    /// Takes a message from the mac port. `None` if nothing came of it.
    pub fn handle_message(
        &mut self,
        now: Millis,
        socket: &mut dyn ControlSocket,
        bytes: &[u8],
    ) -> Option<()> {
        let Management { source: mac, message_type, body, .. } =
            Management::parse(bytes).filter(|_| self.has_started)?;
        match (message_type, body) {
            (REG_REQ | REG_REQ_MP, _) => {
                self.register(now, socket, mac, reg::Request::parse(message_type, body)?)
            }
            (REG_ACK | DSA_RSP | DBC_RSP, &[high, low, code, ..]) => {
                match message_type {
                    DSA_RSP => self.outbox.send(mac, (DSA_ACK, vec![high, low, OKAY])),
                    DBC_RSP => self.outbox.send(mac, (DBC_ACK, vec![high, low])),
                    _ => {}
                }
                match self.outbox.settle(mac, message_type, [high, low])? {
                    (id, purpose) if code != OKAY => self.undo(socket, id, purpose),
                    (id, Purpose::Registration) => self.devices.finish_registration(id),
                    _ => Some(()),
                }
            }
            _ => match ranging::Message::parse(message_type, body)? {
                ranging::Message::Request => self.range(socket, mac, Ranging::Init),
                ranging::Message::BondedRequest { eae: false } => self.range(socket, mac, Ranging::Bonded),
                ranging::Message::BondedRequest { eae: true } => self.range(socket, mac, Ranging::BondedEae),
                _ => None,
            },
        }
    }

    /// Takes an event of any domain. Only Sheath knows when a device's SIDs are free again.
    pub fn handle_event(&mut self, socket: &mut dyn ControlSocket, event: &Value) -> Result<(), Failure> {
        if event["event"] == "missed" {
            self.survey(socket)?;
        } else if event["event"] == "removed"
            && event["if_index"] == self.domain
            && let Some(id) = self.devices.find(event)
        {
            self.devices.remove(id);
            self.outbox.cancel(id);
        }
        Ok(())
    }

    /// Gives a modem another upstream flow with a DSA, and returns its SID.
    pub fn add_flow(&mut self, now: Millis, socket: &mut dyn ControlSocket, mac: MacAddr) -> Option<Sid> {
        let id = self.holder(socket, mac)?;
        self.devices.get(id).filter(|device| device.is_registered())?;
        let (sid, mut sids) = (self.devices.take_number(id)?, self.devices.get(id)?.sids.clone());
        sids.push(sid);
        self.place(socket, id, sids, None)?;
        let body =
            [&self.outbox.transaction()[..], &encodings::new_flow(sid, self.devices.get(id)?.has_clusters)]
                .concat();
        self.outbox.ask(now, (id, Purpose::Flow(sid)), mac, vec![(DSA_REQ, body)]);
        Some(sid)
    }

    /// Tells a modem of DOCSIS 3.0 or later of a DSID, with a DBC.
    pub fn add_dsid(
        &mut self,
        now: Millis,
        socket: &mut dyn ControlSocket,
        mac: MacAddr,
        dsid: u32,
    ) -> Option<()> {
        let id = self.holder(socket, mac)?;
        self.devices.get(id).filter(|device| device.is_registered() && device.said.is_some())?;
        let body = [&self.outbox.transaction()[..], &[1, 1], &encodings::new_dsid(dsid)].concat();
        self.outbox.ask(now, (id, Purpose::Bonding), mac, vec![(DBC_REQ, body)]);
        Some(())
    }

    /// Anyone can range under any address, so a modem that already has this one is left alone.
    fn range(&mut self, socket: &mut dyn ControlSocket, mac: MacAddr, ranging: Ranging) -> Option<()> {
        let (id, sid) = self.devices.add(mac, ranging != Ranging::Init)?;
        self.place(socket, id, vec![sid], Some(ranging))?;
        self.outbox.send(mac, ranging::Message::Success(sid).emit());
        Some(())
    }

    /// Sheath has checked the request, and has applied its settings.
    fn register(
        &mut self,
        now: Millis,
        socket: &mut dyn ControlSocket,
        mac: MacAddr,
        request: reg::Request<'_>,
    ) -> Option<()> {
        let (id, tlvs) = self.devices.collect(mac, &request)?;
        let Some(application) = Application::read(&tlvs) else {
            let multipart = request.part.is_some();
            self.outbox
                .send(mac, reg::Response { sid: request.sid, code: reg::REJECT_PERMANENT, multipart }.emit());
            return self.undo(socket, id, Purpose::Registration);
        };
        // A request that is repeated gets the same SIDs.
        if self.devices.get(id)?.sids[0].get() == request.sid {
            let sids =
                (0..application.upstream_flows()).map_while(|_| self.devices.take_number(id)).collect();
            self.place(socket, id, sids, None)?;
        }
        let device =
            self.devices.get_mut(id).filter(|device| device.sids.len() == application.upstream_flows())?;
        device.has_clusters = application.has_clusters;
        self.outbox.ask(now, (id, Purpose::Registration), mac, application.answer(&request, &device.sids));
        Some(())
    }

    /// Tells Sheath a device's SIDs, before the modem hears of them. A modem that gets no answer asks again.
    fn place(
        &mut self,
        socket: &mut dyn ControlSocket,
        id: Id,
        sids: Vec<Sid>,
        ranging: Option<Ranging>,
    ) -> Option<()> {
        let device = self.devices.get_mut(id)?;
        let mut modem = Placement::from(NewModem { mac: device.mac, sids: sids.clone(), settings: None });
        (modem.previous_sid, modem.said, modem.ranging) =
            (device.sids.first().copied(), device.said, ranging);
        let answer = socket.call(Request::AddModem { domain: Some(self.domain), modem: modem.into() });
        match &answer {
            Ok(_) => device.sids = sids,
            Err(cause) => tracing::warn!("the MAC software cannot place modem {}: {cause}", device.mac),
        }
        self.devices.free_unused(id);
        answer.ok().map(drop)
    }

    /// Takes back what a modem has refused or never answered.
    fn undo(&mut self, socket: &mut dyn ControlSocket, id: Id, purpose: Purpose) -> Option<()> {
        let Device { mac, sids, .. } = self.devices.get(id)?.clone();
        match purpose {
            Purpose::Flow(sid) => {
                self.place(socket, id, sids.into_iter().filter(|&own| own != sid).collect(), None)
            }
            // `remove-modem` goes by address. If this device is a clone, it is left to lapse.
            Purpose::Registration => {
                (self.holder(socket, mac)? == id).then(|| _ = socket.call(Request::RemoveModem { mac }))
            }
            Purpose::Bonding => None,
        }
    }

    /// Of the devices with an address, the one that Sheath serves and signs for.
    fn holder(&self, socket: &mut dyn ControlSocket, mac: MacAddr) -> Option<Id> {
        self.devices
            .find(&socket.call(Request::Modem { mac }).ok().filter(|row| row["if_index"] == self.domain)?)
    }

    /// Learns which numbers are in use, at the start and after missing events.
    fn survey(&mut self, socket: &mut dyn ControlSocket) -> Result<(), Failure> {
        let modems: Vec<Value> = self.rows(socket, Request::Modems, "modems")?.collect();
        let groups = self.rows(socket, Request::Keys, "associations")?.filter(|row| row["modem"].is_null());
        self.devices
            .reconcile(&modems, groups.filter_map(|row| serde_json::from_value(row["said"].clone()).ok()));
        Ok(())
    }

    /// This domain's rows of a list in an answer.
    fn rows(
        &self,
        socket: &mut dyn ControlSocket,
        request: Request,
        list: &str,
    ) -> Result<impl Iterator<Item = Value> + use<>, Failure> {
        let (domain, rows) = (self.domain, socket.call(request)?[list].as_array_mut().map(std::mem::take));
        Ok(rows.into_iter().flatten().filter(move |row| row["if_index"] == domain))
    }
}
