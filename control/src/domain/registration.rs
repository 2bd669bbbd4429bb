//! Registration: from a modem's REG-REQ or REG-REQ-MP, or from the MAC software.

use serde::{Deserialize, Serialize};
use sheath_dataplane::{Inbound, Millis};
use sheath_wire::management::Management;
use sheath_wire::registration::{self as reg, Part, Request, Response};
use sheath_wire::settings::{Settings, Timer as ModemTimer};
use sheath_wire::{MacAddr, Sid, tlv};

use super::modem::{Attachment, Stage};
use super::{Domain, Timer, holdings};
use crate::services::Services;
use crate::status::{Refused, RefusedModem};
use crate::{Error, SECOND};

const MAX_PARTS: u8 = 16;
/// Unfinished REG-REQ-MPs in a domain. Past this, the oldest is forgotten.
const MAX_UNFINISHED: usize = 512;
const PARTS_LIFETIME: Millis = 10 * SECOND;
const MAX_SIDS: usize = 16;

/// A modem as the MAC software describes it.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct NewModem {
    pub mac: MacAddr,
    /// The primary SID first.
    pub sids: Vec<Sid>,
    /// `None` if it has only ranged, and needs its own DHCP and TFTP traffic to pass.
    pub settings: Option<Settings>,
}

/// The parts of a REG-REQ-MP that have come.
pub(super) struct Parts {
    mac: MacAddr,
    started: Millis,
    all_authentic: bool,
    tlvs: Vec<Option<Vec<u8>>>,
}

impl Domain {
    pub(super) fn handle_registration(
        &mut self,
        services: &mut Services,
        inbound: &Inbound,
        management: &Management<'_>,
    ) -> Option<()> {
        let (mac, request) = (management.source, Request::parse(management.message_type, management.body)?);
        let sid = Sid::new(request.sid)?;
        let holder = self.modems.get(&mac);
        let authentic = holder
            .is_some_and(|modem| inbound.encrypted_by == Some(modem.id) && modem.attachment.sid() == sid);
        // A device may register only the SID that it was granted, or another of the same modem's.
        let shares_modem = |grant| {
            holder.is_some_and(|modem| modem.attachment.sid() == sid && modem.could_have_sent(Some(grant)))
        };
        inbound.sid.is_none_or(|grant| grant == sid || shares_modem(grant)).then_some(())?;
        let (tlvs, authentic) = match request.part {
            None => (request.tlvs.to_vec(), authentic),
            Some(part) if part.count > MAX_PARTS => return None,
            Some(part) => match self.add_part(services, mac, sid, part, request.tlvs, authentic) {
                Some(whole) => whole,
                None => return Some(()),
            },
        };

        self.counters.registrations += 1;
        let code = match self.judge(services, mac, sid, &tlvs, authentic) {
            Ok(settings) if authentic && settings.privacy => self.reconfigure(services, mac, settings),
            Ok(settings) => self.accept(services, mac, sid, settings, authentic),
            Err((code, refused)) => {
                self.refuse(services, mac, sid, refused);
                code
            }
        };
        if self.config.answers_registration {
            let (message_type, body) =
                Response { sid: sid.get(), code, multipart: request.part.is_some() }.emit();
            self.send_management(mac, message_type, &body);
        }
        Some(())
    }

    /// The MAC software is trusted, so no MIC is needed, and its registration replaces a protected modem's.
    pub(crate) fn add_modem(&mut self, services: &mut Services, new: NewModem) -> Result<(), Error> {
        let NewModem { mac, sids, settings } = new;
        if !mac.is_station() || mac == self.config.link.mac {
            return Err(Error::NotAModemAddress(mac));
        }
        let repeats = sids.iter().enumerate().any(|(place, sid)| sids[..place].contains(sid));
        if !(1..=MAX_SIDS).contains(&sids.len()) || repeats {
            return Err(Error::SidList);
        }
        sids.iter().try_for_each(|&sid| self.check_sid(mac, sid))?;
        let Some(settings) = settings else {
            // Any clone can range, so ranging must cost an authorized modem nothing.
            if self.modems.get(&mac).is_some_and(|modem| modem.is_protected()) {
                return Err(Error::Authorized(mac));
            }
            let settings = Settings { privacy: self.config.privacy.requires_eae(mac), ..Settings::default() };
            self.check_unproven(services, mac, &settings)?;
            self.install(services, mac, Attachment::new(sids, Stage::Ranged, settings));
            return Ok(());
        };
        settings.check()?;
        self.check_unproven(services, mac, &settings)?;
        self.check_policy(&settings)?;
        // An authorized modem keeps its keys, so that early authentication and added SIDs cost no traffic.
        let keeps_keys =
            |old: &Attachment| !old.keys.is_empty() && settings.privacy && sids.starts_with(&old.sids);
        match self.modems.get_mut(&mac).filter(|modem| keeps_keys(&modem.attachment)) {
            None => self.install(services, mac, Attachment::new(sids, Stage::Registered, settings)),
            Some(modem) => {
                let added = sids[modem.attachment.sids.len()..].to_vec();
                let changed =
                    modem.attachment.stage != Stage::Registered || modem.attachment.settings != settings;
                modem.attachment.sids = sids;
                for sid in added {
                    self.sids.get(&sid).copied().and_then(|holder| self.uninstall(services, holder));
                    self.sids.insert(sid, mac);
                }
                if changed {
                    self.reconfigure(services, mac, settings);
                }
                self.publish(services, mac);
            }
        }
        Ok(())
    }

    /// Returns all the TLVs once they have come, and whether every part was authentic.
    fn add_part(
        &mut self,
        services: &Services,
        mac: MacAddr,
        sid: Sid,
        part: Part,
        tlvs: &[u8],
        authentic: bool,
    ) -> Option<(Vec<u8>, bool)> {
        let now = services.now.millis;
        let earlier = self
            .parts
            .remove(&sid)
            .filter(|parts| parts.mac == mac && parts.tlvs.len() == usize::from(part.count));
        let mut parts = earlier.unwrap_or_else(|| Parts {
            mac,
            started: now,
            all_authentic: true,
            tlvs: vec![None; part.count.into()],
        });
        parts.all_authentic &= authentic;
        parts.tlvs[usize::from(part.number) - 1] = Some(tlvs.to_vec());
        if parts.tlvs.iter().all(Option::is_some) {
            return Some((parts.tlvs.into_iter().flatten().flatten().collect(), parts.all_authentic));
        }
        if self.parts.len() >= MAX_UNFINISHED {
            let oldest = self.parts.iter().min_by_key(|(_, parts)| parts.started).map(|(&sid, _)| sid)?;
            self.parts.remove(&oldest);
        }
        self.timers.set(Timer::Parts(sid), parts.started + PARTS_LIFETIME);
        self.parts.insert(sid, parts);
        None
    }

    /// The settings, or a response code with the reason.
    fn judge(
        &self,
        services: &Services,
        mac: MacAddr,
        sid: Sid,
        tlvs: &[u8],
        authentic: bool,
    ) -> Result<Settings, (u8, Refused)> {
        let refuse = |code, cause: Error| {
            (code, Refused { bad_mic: cause == Error::BadMic, reason: cause.to_string() })
        };
        let tlvs =
            tlv::parse(tlvs).map_err(|cause| refuse(reg::REJECT_SETTING, Error::Settings(cause.into())))?;
        let settings = Settings::from_tlvs(&tlvs);
        if services.shared_secret.as_ref().is_some_and(|secret| !tlv::cmts_mic_ok(&tlvs, secret)) {
            let is_1_0 = settings.is_ok_and(|settings| settings.docsis_1_0);
            return Err(refuse(
                if is_1_0 { reg::REJECT_OTHER } else { reg::REJECT_AUTHENTICATION },
                Error::BadMic,
            ));
        }
        let settings = settings.map_err(|cause| refuse(reg::REJECT_SETTING, cause.into()))?;
        self.check_policy(&settings).map_err(|cause| refuse(reg::REJECT_SETTING, cause))?;
        let permitted = match self.config.privacy.requires_eae(mac) && !authentic {
            true => Err(Error::EaeRequired),
            false => self.check_unproven(services, mac, &settings).and_then(|()| self.check_sid(mac, sid)),
        };
        permitted.map(|()| settings).map_err(|cause| refuse(reg::REJECT_OTHER, cause))
    }

    /// A modem without privacy enters service with no proof of its address.
    pub(super) fn check_unproven(
        &self,
        services: &Services,
        mac: MacAddr,
        settings: &Settings,
    ) -> Result<(), Error> {
        match self.owners.modem_of(mac) {
            _ if settings.privacy => Ok(()),
            _ if services.trust.hot_list().contains(&mac) => Err(Error::HotListed),
            Some(owner) if owner != mac => Err(Error::MacBehindModem(owner)),
            _ => Ok(()),
        }
    }

    pub(super) fn check_policy(&self, settings: &Settings) -> Result<(), Error> {
        let policy = &self.config.privacy;
        match settings.timers.stated(ModemTimer::TekGrace) {
            _ if !settings.privacy && policy.mandatory => Err(Error::PrivacyMandatory),
            Some(grace) if settings.privacy && 2 * grace >= policy.tek_lifetime => {
                Err(Error::GraceTooLong { grace, lifetime: policy.tek_lifetime })
            }
            _ => Ok(()),
        }
    }

    fn accept(
        &mut self,
        services: &mut Services,
        mac: MacAddr,
        sid: Sid,
        settings: Settings,
        authentic: bool,
    ) -> u8 {
        // The MAC software may have announced more SIDs before the modem registered.
        let announced = self.modems.get(&mac).map(|modem| &modem.attachment).filter(|old| old.sid() == sid);
        let sids =
            announced.filter(|old| old.stage == Stage::Ranged).map_or(vec![sid], |old| old.sids.clone());
        let attachment = Attachment::new(sids, Stage::Registered, settings);
        let is_repeat = |claimed: &Attachment| {
            claimed.stage == Stage::Registered && claimed.settings == attachment.settings
        };
        if authentic {
            self.install(services, mac, attachment);
        } else if !self
            .claims
            .get(&sid)
            .is_some_and(|claim| claim.mac == mac && !claim.has_other_key && is_repeat(&claim.attachment))
            || !self.modems.get(&mac).is_some_and(|modem| modem.is_protected())
        {
            self.admit(services, mac, attachment);
        }
        reg::OKAY
    }

    /// Registers a modem that has already authenticated. It keeps its keys, and loses what it had learned.
    fn reconfigure(&mut self, services: &mut Services, mac: MacAddr, settings: Settings) -> u8 {
        self.forget_hosts(services, mac, true);
        if let Some(modem) = self.modems.get_mut(&mac) {
            modem.policy = holdings::policy(&settings, &services.subscribers);
            (modem.attachment.stage, modem.attachment.settings) = (Stage::Registered, settings);
            modem.history.registration_refusal = None;
            if modem.in_service {
                self.provision(services, mac);
            }
        }
        self.publish(services, mac);
        reg::OKAY
    }

    /// Lists the refusal, unless that would displace a modem that has got further.
    fn refuse(&mut self, services: &mut Services, mac: MacAddr, sid: Sid, refused: Refused) {
        self.counters.refused_registrations += 1;
        services.warn(format_args!("refused the registration of {mac} on SID {sid}: {}", refused.reason));
        let reason = refused.reason.clone();
        services.report(RefusedModem {
            mac,
            if_index: self.config.if_index,
            code: None,
            reason: reason.clone(),
        });
        let displaces = self.modems.get(&mac).is_some_and(|modem| {
            let has_only_ranged = modem.attachment.stage == Stage::Ranged && modem.attachment.sid() == sid;
            modem.in_service && !has_only_ranged || modem.is_protected()
        });
        if !displaces && self.check_sid(mac, sid).is_ok() {
            self.install(
                services,
                mac,
                Attachment::new(vec![sid], Stage::Refused(refused), Settings::default()),
            );
        }
        if let Some(modem) = self.modems.get_mut(&mac).filter(|modem| modem.attachment.sid() == sid) {
            modem.history.registration_refusal = Some(reason);
        }
    }
}
