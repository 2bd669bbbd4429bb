//! A stand-in for MAC software, and the example of `docs/integration.md`.
//!
//! It knows Sheath only by the messages of the mac port and by the control socket, and it never has a key.

mod assignment;
mod channels;
mod devices;
mod encodings;
mod outbox;
mod regrouping;

use serde_json::Value;
use sheath_control::channels::ServiceGroup;
use sheath_control::{NewModem, Placement, Ranging};
use sheath_daemon::Failure;
use sheath_daemon::socket::Request;
use sheath_modem::Millis;
use sheath_wire::management::*;
use sheath_wire::registration::{self as reg, OKAY};
use sheath_wire::{MacAddr, Sid, ranging};

use self::assignment::{Assignment, Flow};
use self::channels::Channels;
use self::devices::{Device, Devices, Id};
use self::encodings::Application;
use self::outbox::{Outbox, Purpose};
use self::regrouping::Regrouping;
use crate::control_socket::ControlSocket;

const DESCRIPTOR_INTERVAL: Millis = 1000;
const NEXT_HOP_INTERVAL: Millis = 5;

/// Serves one MAC domain.
pub struct MacSoftware {
    domain: u32,
    /// What its MDD says. It must agree with `privacy.eae`.
    eae: bool,
    channels: Channels,
    regrouping: Option<Regrouping>,
    devices: Devices,
    outbox: Outbox,
    has_started: bool,
    next_descriptor: Millis,
}

impl MacSoftware {
    /// `address` and `group` are the domain's.
    pub fn new(domain: u32, address: MacAddr, group: ServiceGroup, eae: bool) -> Self {
        let (devices, outbox) = (Devices::default(), Outbox::new(address));
        let channels = Channels::new(group);
        Self {
            domain,
            eae,
            channels,
            regrouping: None,
            devices,
            outbox,
            has_started: false,
            next_descriptor: 0,
        }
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
            let [downstream, _] = self.channels.in_service();
            for channel in downstream.into_iter().filter(|_| self.has_started) {
                let descriptor = ranging::Message::Descriptor { eae: self.eae }.emit_on(channel, 0);
                self.outbox.send((ranging::ALL_MODEMS, self.channels.tag(channel)), descriptor);
            }
            self.next_descriptor =
                now + if self.has_started { DESCRIPTOR_INTERVAL } else { NEXT_HOP_INTERVAL };
        }
        self.outbox.repeat(now).into_iter().for_each(|(id, purpose)| _ = self.undo(socket, id, purpose));
        self.regroup(now, socket)
    }

    /// Whether a modem has yet to acknowledge its REG-RSP. Until then, Sheath does not number its frames.
    pub fn is_registering(&self, mac: MacAddr) -> bool {
        self.outbox.awaits(mac, REG_ACK)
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
                    DSA_RSP => self.outbox.send((mac, None), (DSA_ACK, vec![high, low, OKAY])),
                    DBC_RSP => self.outbox.send((mac, None), (DBC_ACK, vec![high, low])),
                    _ => {}
                }
                match self.outbox.settle(mac, message_type, [high, low])? {
                    (id, purpose) if code != OKAY => self.undo(socket, id, purpose),
                    (id, Purpose::Registration) => self.finish_registration(socket, id),
                    _ => Some(()),
                }
            }
            _ => {
                let ranging = match ranging::Message::parse(message_type, body)? {
                    ranging::Message::Request => Ranging::Init,
                    ranging::Message::BondedRequest { eae: false } => Ranging::Bonded,
                    ranging::Message::BondedRequest { eae: true } => Ranging::BondedEae,
                    _ => return None,
                };
                let (downstream, upstream) = ranging::channels(message_type, body)?;
                self.range(socket, mac, (downstream, upstream.unwrap_or(ranging::CHANNEL)), ranging)
            }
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

    /// Gives a modem another upstream flow with a DSA, and returns its first SID.
    pub fn add_flow(&mut self, now: Millis, socket: &mut dyn ControlSocket, mac: MacAddr) -> Option<Sid> {
        let id = self.regrouping.is_none().then(|| self.holder(socket, mac))??;
        let device = self.devices.get(id).filter(|device| device.is_registered())?;
        let (mut assigned, abilities) = (device.assigned.clone(), device.abilities);
        assigned.flows.push(Flow::new());
        assigned.flows = self.channels.assign(&mut self.devices, id, &assigned.flows)?.flows;
        let flow = assigned.flows.last()?.clone();
        self.place(socket, id, assigned, None)?;
        let (sid, body) = (
            flow.first()?.1,
            [&self.outbox.transaction()[..], &encodings::new_flow(&flow, &abilities)].concat(),
        );
        self.outbox.ask(now, (id, Purpose::Flow(sid)), (mac, None), vec![(DSA_REQ, body)]);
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
        self.outbox.ask(now, (id, Purpose::Bonding), (mac, None), vec![(DBC_REQ, body)]);
        Some(())
    }

    /// Anyone can range under any address, so a modem that already has this one is left alone.
    fn range(
        &mut self,
        socket: &mut dyn ControlSocket,
        mac: MacAddr,
        home: (u8, u8),
        ranging: Ranging,
    ) -> Option<()> {
        let (id, sid) = self.devices.add(mac, home, ranging != Ranging::Init)?;
        // Every modem from DOCSIS 3.0 on can forward by DSID, and may get its Auth Reply before it says so.
        let multicast_dsid = self.channels.multicast_dsid(home.0).filter(|_| ranging != Ranging::Init);
        let first = Assignment {
            channels: vec![home.0],
            dsid: None,
            multicast_dsid,
            flows: vec![vec![(home.1, sid)]],
        };
        self.place(socket, id, first, Some(ranging))?;
        // Devices with one address may be on different channels, so these answers name theirs.
        self.outbox
            .send((mac, self.channels.tag(home.0)), ranging::Message::Success(sid).emit_on(home.0, home.1));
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
        let device = self.devices.get_mut(id)?;
        let destination = (mac, self.channels.tag(device.home.0));
        let Some(application) = Application::read(&tlvs) else {
            let multipart = request.part.is_some();
            let refusal = reg::Response { sid: request.sid, code: reg::REJECT_PERMANENT, multipart };
            self.outbox.send(destination, refusal.emit());
            return self.undo(socket, id, Purpose::Registration);
        };
        // A request that is repeated gets the same answer.
        if device.promised.is_none() {
            device.abilities = application.abilities();
            let flows = vec![Flow::new(); application.upstream_flows()];
            let promised = self.channels.assign(&mut self.devices, id, &flows)?;
            // The modem may use its SIDs as soon as it hears of them, but Sheath must not use its channels before.
            let channels = promised.channels[..1].into();
            self.place(socket, id, Assignment { channels, dsid: None, ..promised.clone() }, None)?;
            self.devices.get_mut(id)?.promised = Some(promised);
        }
        let promised = self
            .devices
            .get(id)?
            .promised
            .as_ref()
            .filter(|it| it.flows.len() == application.upstream_flows())?;
        self.outbox.ask(
            now,
            (id, Purpose::Registration),
            destination,
            application.answer(&request, promised),
        );
        Some(())
    }

    /// The modem has its channels and its DSID, so Sheath may use them.
    fn finish_registration(&mut self, socket: &mut dyn ControlSocket, id: Id) -> Option<()> {
        let device = self.devices.get_mut(id)?;
        if let Some(promised) = device.promised.take().filter(|promised| *promised != device.assigned) {
            self.place(socket, id, promised, None);
        }
        self.devices.finish_registration(id)
    }

    /// Tells Sheath what a device has. A modem that gets no answer asks again.
    fn place(
        &mut self,
        socket: &mut dyn ControlSocket,
        id: Id,
        assigned: Assignment,
        ranging: Option<Ranging>,
    ) -> Option<()> {
        let device = self.devices.get_mut(id)?;
        let mut modem = Placement::from(NewModem { mac: device.mac, sids: assigned.sids(), settings: None });
        (modem.previous_sid, modem.said, modem.ranging) =
            (device.assigned.primary_sid(), device.said, ranging);
        assigned.describe(&mut modem);
        let answer = socket.call(Request::AddModem { domain: Some(self.domain), modem: modem.into() });
        match &answer {
            Ok(_) => device.assigned = assigned,
            Err(cause) => tracing::warn!("the MAC software cannot place modem {}: {cause}", device.mac),
        }
        self.devices.free_unused(id);
        answer.ok().map(drop)
    }

    /// Takes back what a modem has refused or never answered.
    fn undo(&mut self, socket: &mut dyn ControlSocket, id: Id, purpose: Purpose) -> Option<()> {
        let Device { mac, mut assigned, .. } = self.devices.get(id)?.clone();
        match purpose {
            Purpose::Flow(sid) => {
                assigned.flows.retain(|flow| flow.iter().all(|lane| lane.1 != sid));
                self.place(socket, id, assigned, None)
            }
            // `remove-modem` goes by address. If this device is a clone, it is left to lapse.
            Purpose::Registration | Purpose::Move => {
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
