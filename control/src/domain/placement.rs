//! What the MAC software says of a modem. It is trusted, so no MIC is needed.

use serde::{Deserialize, Serialize};
use sheath_wire::settings::Settings;
use sheath_wire::{MacAddr, Sid};

use super::device::{Device, Stage};
use super::parts::Parts;
use crate::Error;
use crate::services::Services;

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

/// Its registration replaces a protected modem's.
pub(super) fn add_modem(parts: &mut Parts, services: &mut Services, new: NewModem) -> Result<(), Error> {
    let NewModem { mac, sids, settings } = new;
    if !parts.link.could_be_a_modem(mac) {
        return Err(Error::NotAModemAddress(mac));
    }
    let repeats = sids.iter().enumerate().any(|(place, sid)| sids[..place].contains(sid));
    if !(1..=MAX_SIDS).contains(&sids.len()) || repeats {
        return Err(Error::SidList);
    }
    sids.iter().try_for_each(|&sid| parts.check_sid(mac, sid))?;
    let Some(settings) = settings else {
        // Any clone can range, so ranging must cost an authorized modem nothing.
        if parts.protected(mac).is_some() {
            return Err(Error::Authorized(mac));
        }
        let settings = Settings { privacy: parts.privacy.policy.requires_eae(mac), ..Settings::default() };
        parts.check_unproven(services, mac, &settings)?;
        let device = Device::new(services, mac, sids, Stage::Ranged, settings);
        parts.install(services, device);
        return Ok(());
    };
    settings.check()?;
    parts.check_unproven(services, mac, &settings)?;
    parts.privacy.check_settings(&settings)?;
    // An authorized modem keeps its keys, so that early authentication and added SIDs cost no traffic.
    let keeps_keys =
        |old: &&Device| parts.privacy.is_authorized(mac) && settings.privacy && sids.starts_with(&old.sids);
    let Some(old) = parts.roster.modem(mac).map(|modem| &modem.device).filter(keeps_keys) else {
        let device = Device::new(services, mac, sids, Stage::Registered, settings);
        parts.install(services, device);
        return Ok(());
    };
    let (kept, is_changed) = (old.sids.len(), old.stage != Stage::Registered || old.settings != settings);
    for &sid in &sids[kept..] {
        parts.vacate(services, sid);
        parts.roster.add_sid(mac, sid);
    }
    if is_changed {
        parts.reconfigure(services, mac, settings);
    }
    parts.touch(mac);
    Ok(())
}
