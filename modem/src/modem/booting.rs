//! The order in which a modem boots: ranging, early authentication, its file, registration (MULPI 10.2).

use std::net::Ipv4Addr;

use sheath_wire::management::{DBC_REQ, REG_ACK};
use sheath_wire::registration::{OKAY, Part, Response};
use sheath_wire::settings::{Settings, Timer, Timers};
use sheath_wire::{MacAddr, Sid, ranging, tlv};

use super::{Modem, Registration};
use crate::boot::*;
use crate::machines::{AuthEvent, AuthState, Context, TekEvent, TekState};
use crate::{Config, Framing, Millis, SECOND};

/// T3, with room for the backoff that follows it.
const RANGING_WAIT: Millis = 2 * SECOND;
/// Stands for the search for a downstream channel, with which a real modem starts over.
const SETBACK_WAIT: Millis = 10 * SECOND;
const REGISTRATION_RETRIES: u8 = 3;

pub(super) struct Boot {
    generation: Generation,
    record: BootRecord,
    powered_at: Millis,
    memory: Memory,
}

/// What it forgets when it starts over.
#[derive(Default)]
struct Memory {
    stage: Stage,
    /// Ranging requests that have had no answer.
    unanswered: u8,
    must_authenticate_early: bool,
    stack: Option<Stack>,
    fragments: Fragments,
    uses_segments: bool,
    transactions: Transactions,
}

#[derive(Default)]
enum Stage {
    #[default]
    Off,
    /// It asks at this time.
    Ranging(Millis),
    Authenticating,
    Provisioning,
    /// With its file's settings, and how often it has asked again.
    Registering(Box<Settings>, u8),
    /// With its temporary SID, if it must acknowledge the response.
    Registered(Option<Sid>),
}

impl Modem {
    /// A modem that finds out everything as a real one does, once [`Self::restart`] has switched it on.
    ///
    /// It overwrites the `sids`, `privacy`, `early_authentication`, `timers` and `registration` of `config` with what
    /// it learns. It needs MAC software, and DHCP and TFTP servers.
    pub fn booting(config: Config, generation: Generation) -> Self {
        let boot =
            Boot { generation, record: BootRecord::default(), powered_at: 0, memory: Memory::default() };
        Self { boot: Some(Box::new(boot)), ..Self::new(config) }
    }

    /// `None` unless it is a [booting](Self::booting) modem.
    pub fn generation(&self) -> Option<Generation> {
        self.boot.as_ref().map(|boot| boot.generation)
    }

    pub fn boot_record(&self) -> Option<&BootRecord> {
        self.boot.as_ref().map(|boot| &boot.record)
    }

    /// Its own lease.
    pub fn address(&self) -> Option<Ipv4Addr> {
        self.boot.as_ref()?.memory.stack.as_ref()?.address()
    }

    /// Loses power, and with it every key. It says nothing until [`Self::restart`].
    pub fn power_off(&mut self) {
        let replies = self.tek_counters(self.said()).map_or(0, |counters| counters.replies);
        if let Some(boot) = &mut self.boot {
            boot.record.earlier_key_replies += replies;
            (boot.record.boot_time, boot.memory) = (None, Memory::default());
            (self.config.privacy, self.config.early_authentication) = (false, false);
            self.config.timers = Timers::default();
        }
        self.forget_keys();
        if self.boot.is_some() {
            self.tune(self.home);
        }
        (self.registration, self.outbox) = Default::default();
    }

    /// Asks for another upstream flow with a DSA, as for a telephone call. Only a booting modem in service can.
    pub fn request_flow(&mut self, now: Millis) {
        let is_online = self.is_online();
        if let Some(boot) = self.boot.as_mut().filter(|_| is_online) {
            let context = &mut Context { config: &self.config, outbox: &mut self.outbox, now };
            boot.memory.transactions.request_flow(&self.auth, context);
        }
    }

    /// Takes a frame to its own address or to a group, and whether that came encrypted.
    pub(crate) fn handle_frame(&mut self, now: Millis, frame: &[u8], encrypted: bool) -> Option<()> {
        let is_private = self.config.privacy && !MacAddr::at(frame, 0)?.is_group();
        let Boot { memory, record, .. } = self.boot.as_deref_mut().filter(|_| encrypted || !is_private)?;
        let outcome = memory.stack.as_mut()?.handle_frame(now, frame, record)?;
        self.take_file(now, outcome)
    }

    /// The Ethernet frames that its own stack has to send. With privacy on and no key, they are lost.
    pub(crate) fn take_frames(&mut self) -> Vec<Vec<u8>> {
        let stack = self.boot.as_mut().and_then(|boot| boot.memory.stack.as_mut());
        let mut frames = stack.map(|stack| std::mem::take(&mut stack.frames)).unwrap_or_default();
        frames.retain(|_| !self.config.privacy || self.upstream_key(self.sid()).is_some());
        frames
    }

    /// How it packs its bursts now.
    pub(crate) fn framing(&self) -> Framing {
        match (&self.boot, self.config.framing) {
            (Some(boot), _) if boot.memory.uses_segments => Framing::Segments,
            (Some(_), Framing::Segments) => Framing::Frames,
            (_, framing) if self.is_registered() => framing,
            _ => Framing::Frames,
        }
    }

    pub(super) fn power_on(&mut self, now: Millis) -> Option<()> {
        self.power_off();
        self.boot.as_mut()?.powered_at = now;
        self.range(now)
    }

    pub(super) fn boot_deadline(&self) -> Option<Millis> {
        let memory = &self.boot.as_ref()?.memory;
        let ranging = if let Stage::Ranging(at) = memory.stage { Some(at) } else { None };
        [ranging, memory.stack.as_ref().map(Stack::deadline), memory.transactions.deadline()]
            .into_iter()
            .flatten()
            .min()
    }

    /// Comes before the timers of registration and privacy.
    pub(super) fn handle_boot_timeout(&mut self, now: Millis) -> Option<()> {
        let is_late = self.deadline()? <= now;
        let Boot { memory, record, .. } = self.boot.as_deref_mut()?;
        record.retries += u64::from(is_late && record.boot_time.is_none());
        let context = &mut Context { config: &self.config, outbox: &mut self.outbox, now };
        memory.transactions.handle_timeout(&self.auth, context);
        match (&mut memory.stage, self.registration) {
            (&mut Stage::Ranging(at), _) if at <= now => return self.range(now),
            (Stage::Registering(_, retries), Registration::Due(at)) if at <= now => match *retries {
                REGISTRATION_RETRIES => return self.start_over(now, Setback::NoResponse),
                _ => *retries += 1,
            },
            _ => {}
        }
        let outcome = memory.stack.as_mut().filter(|stack| stack.deadline() <= now)?.handle_timeout(now)?;
        self.take_file(now, outcome)
    }

    /// Any management message but BPKM.
    pub(super) fn handle_boot_message(&mut self, now: Millis, message_type: u8, body: &[u8]) -> Option<()> {
        if let Some(response) = Response::parse(message_type, body) {
            return self.handle_response(now, response, &body[3..]);
        }
        let Boot { generation, memory, record, .. } = self.boot.as_deref_mut()?;
        let is_docsis_3 = *generation >= Generation::Docsis30;
        match (ranging::Message::parse(message_type, body), &memory.stage) {
            (Some(ranging::Message::Descriptor { eae }), _) => {
                memory.must_authenticate_early = eae && is_docsis_3
            }
            // If it asked twice, the later answer replaces the earlier.
            (
                Some(ranging::Message::Success(sid)),
                Stage::Ranging(_) | Stage::Authenticating | Stage::Provisioning,
            ) => {
                memory.unanswered = memory.unanswered.checked_sub(1)?;
                self.finish_ranging(now, sid);
            }
            (None, Stage::Registered(_)) if is_docsis_3 || message_type != DBC_REQ => {
                let context = &mut Context { config: &self.config, outbox: &mut self.outbox, now };
                memory.transactions.handle(
                    (message_type, body),
                    &self.auth,
                    context,
                    record,
                    &mut self.receiver,
                );
                self.use_flows();
            }
            _ => {}
        }
        Some(())
    }

    /// Its primary SA has keys.
    pub(super) fn handle_keys(&mut self, now: Millis) -> Option<()> {
        match self.boot.as_ref()?.memory.stage {
            Stage::Authenticating => self.provision(now),
            _ => self.note_service(now),
        }
    }

    /// An Auth Reject says that it may not authenticate before it has registered (SEC 8.4.5).
    pub(super) fn handle_eae_refusal(&mut self, now: Millis) -> Option<()> {
        if !matches!(self.boot.as_ref()?.memory.stage, Stage::Authenticating) {
            return self.start_over(now, Setback::Forgotten);
        }
        self.forget_keys();
        (self.config.privacy, self.config.early_authentication) = (false, false);
        self.provision(now)
    }

    fn range(&mut self, now: Millis) -> Option<()> {
        let Boot { generation, memory, .. } = self.boot.as_deref_mut()?;
        memory.stage = Stage::Ranging(now + RANGING_WAIT);
        memory.unanswered = memory.unanswered.saturating_add(1);
        let request = match generation {
            Generation::Docsis11 => ranging::Message::Request,
            _ => ranging::Message::BondedRequest { eae: true },
        };
        self.outbox.messages.push_back(request.emit_on(self.home.0, self.home.1));
        Some(())
    }

    fn finish_ranging(&mut self, now: Millis, sid: Sid) -> Option<()> {
        self.forget_keys();
        let Boot { generation, memory, .. } = self.boot.as_deref_mut()?;
        let is_early = memory.must_authenticate_early;
        (memory.stage, memory.stack) = (Stage::Authenticating, None);
        memory.uses_segments = *generation == Generation::Docsis31;
        (self.config.sids, self.config.privacy, self.config.early_authentication) =
            (vec![sid], is_early, is_early);
        if !is_early {
            return self.provision(now);
        }
        self.tell_auth(now, AuthEvent::Provisioned { registered: false });
        Some(())
    }

    fn provision(&mut self, now: Millis) -> Option<()> {
        let (mac, seed) = (self.mac(), u64::from(self.sid().get()) ^ now << 32);
        let Boot { generation, memory, .. } = self.boot.as_deref_mut()?;
        let vendor_class = generation.vendor_class(self.config.framing == Framing::Segments);
        (memory.stage, memory.stack) =
            (Stage::Provisioning, Some(Stack::start(now, mac, vendor_class, seed)));
        Some(())
    }

    fn take_file(&mut self, now: Millis, outcome: Result<Vec<u8>, Setback>) -> Option<()> {
        let generation = self.generation()?;
        let read =
            |bytes: Vec<u8>| File::read(&bytes, generation >= Generation::Docsis30).ok_or(Setback::BadFile);
        let File { settings, forwarded } = match outcome.and_then(read) {
            Ok(file) => file,
            Err(setback) => return self.start_over(now, setback),
        };
        let own = generation.own_tlvs(self.mac(), self.config.framing == Framing::Segments);
        self.config.registration = [forwarded, own].concat();
        self.boot.as_mut()?.memory.stage = Stage::Registering(Box::new(settings), 0);
        self.register(now);
        Some(())
    }

    /// `rest` follows the response code.
    fn handle_response(&mut self, now: Millis, response: Response, rest: &[u8]) -> Option<()> {
        let (sid, Boot { generation, memory, .. }) = (self.sid(), self.boot.as_deref_mut()?);
        let temporary = match memory.stage {
            Stage::Registering(..) => sid,
            Stage::Registered(temporary) => temporary?,
            _ => return None,
        };
        (response.sid == temporary.get()).then_some(())?;
        let tlvs = match (response.multipart, rest) {
            (false, tlvs) => tlvs.to_vec(),
            (true, &[count, number, ref tlvs @ ..]) => {
                memory.fragments.add(response.sid, Part { count, number }, tlvs)?
            }
            (true, _) => return None,
        };
        let ack = (REG_ACK, [&response.sid.to_be_bytes()[..], &[OKAY]].concat());
        let Stage::Registering(settings, _) = &memory.stage else {
            // The CMTS did not hear the last one.
            self.outbox.messages.push_back(ack);
            return Some(());
        };
        let (privacy, timers) = (settings.privacy, settings.timers);
        let grant = Grant::read(&tlvs).filter(|grant| grant.segments || *generation != Generation::Docsis31);
        // MULPI 10.2.6.2, step 6.
        let ack = (response.multipart || grant.as_ref().is_some_and(|grant| grant.has_flows)).then_some(ack);
        let Some(grant) = grant.filter(|_| response.code == OKAY) else {
            let is_refused = response.code != OKAY;
            self.start_over(
                now,
                if is_refused { Setback::Refused(response.code) } else { Setback::BadResponse },
            );
            self.outbox.messages.extend(ack.filter(|_| is_refused));
            return Some(());
        };
        memory.stage = Stage::Registered(ack.is_some().then_some(temporary));
        (memory.uses_segments, memory.transactions.flows) = (grant.segments, grant.flows);
        self.receiver.forwards_by_dsid = grant.forwards_by_dsid;
        learn_channels(&mut self.receiver, &tlv::parse(&tlvs).ok()?);
        self.registration = Registration::Done;
        self.outbox.messages.extend(ack);
        self.use_flows();
        self.obey_file(now, privacy, timers);
        self.note_service(now)
    }

    fn use_flows(&mut self) {
        let Some(flows) = self.boot.as_ref().map(|boot| &boot.memory.transactions.flows) else { return };
        self.lanes = flows.lanes(self.home.1);
        if !self.lanes.is_empty() {
            self.config.sids = self.lanes.iter().filter_map(|lanes| Some(lanes.first()?.1)).collect();
        }
    }

    /// The file's privacy settings take effect once it has registered (SEC 8.6).
    fn obey_file(&mut self, now: Millis, privacy: bool, timers: Timers) {
        let earlier = std::mem::replace(&mut self.config.timers, timers);
        let has_changed = |timer| earlier.value(timer) != timers.value(timer);
        self.config.privacy = privacy;
        if !privacy {
            return self.forget_keys();
        }
        if self.auth.state == AuthState::Start {
            // Only an older modem can know its SAID before it is told.
            let registered = self.generation() == Some(Generation::Docsis11);
            return self.tell_auth(now, AuthEvent::Provisioned { registered });
        }
        if has_changed(Timer::TekGrace) && self.tek_state(self.said()) == TekState::Operational {
            self.tell_tek(now, self.said(), TekEvent::Timeout);
        }
        if has_changed(Timer::AuthGrace) {
            self.reauthorize(now);
        }
        self.join_groups(now);
    }

    fn note_service(&mut self, now: Millis) -> Option<()> {
        let is_online = self.is_online();
        let boot = self.boot.as_mut().filter(|boot| is_online && boot.record.boot_time.is_none())?;
        boot.record.boot_time = Some(now.saturating_sub(boot.powered_at));
        boot.record.boots += 1;
        Some(())
    }

    fn start_over(&mut self, now: Millis, setback: Setback) -> Option<()> {
        let was_in_service = self.boot_record()?.boot_time.is_some();
        self.power_off();
        let boot = self.boot.as_mut()?;
        (boot.record.setback, boot.memory.stage) = (Some(setback), Stage::Ranging(now + SETBACK_WAIT));
        if was_in_service {
            boot.powered_at = now;
        }
        Some(())
    }
}
