//! The modems of a simulation, and their configuration files.

use std::net::IpAddr;
use std::path::Path;

use sheath_control::config::DomainConfig;
use sheath_daemon::Failure;
use sheath_modem::{Config, Framing, Misbehaviour};
use sheath_wire::bpkm::Version;
use sheath_wire::settings::{Settings, Timer, Timers};
use sheath_wire::{Sid, Suite};

use crate::pki;

/// The SIDs of one domain.
pub const MAX_MODEMS: i64 = 15_871;
pub const FRAMINGS: [Framing; 4] =
    [Framing::Frames, Framing::Concatenations, Framing::Fragments, Framing::Segments];

/// Which modems to make from a PKI's folder. Each list has weights, as in `sheath sim`.
pub struct Fleet<'a> {
    pub pki: &'a Path,
    /// The well-behaved ones. Without it, all that are left.
    pub modems: Option<u32>,
    pub ciphers: &'a [(Suite, usize)],
    pub framing: &'a [(Framing, usize)],
    pub misbehave: &'a [(Misbehaviour, usize)],
    pub join: &'a [IpAddr],
    pub bpi_1_0: bool,
}

impl Fleet<'_> {
    pub fn modems(&self, domain: &DomainConfig, secret: &[u8]) -> Result<Vec<Config>, Failure> {
        let rogues: Vec<Misbehaviour> = spread(self.misbehave);
        let own_identities = rogues.iter().filter(|&&rogue| rogue != Misbehaviour::Clone).count();
        let wanted = self.modems.map(|count| count as usize + own_identities);
        let mut identities = pki::load(self.pki, wanted.unwrap_or(usize::MAX))?;
        let needed = wanted.unwrap_or(own_identities + 1);
        if identities.len() < needed {
            let (folder, found) = (self.pki.display(), identities.len());
            return Err(Failure::Usage(format!(
                "{folder} has {found} modems, and {needed} are needed. Make a larger one with `sheath pki --modems`"
            )));
        }
        let mut spare = identities.split_off(identities.len() - own_identities).into_iter();
        let rogues: Vec<_> = rogues
            .into_iter()
            .zip(identities.iter().cycle())
            .map(|(rogue, victim)| {
                let own = if rogue == Misbehaviour::Clone { None } else { spare.next() };
                (own.unwrap_or_else(|| victim.clone()), Some(rogue))
            })
            .collect();

        let suites = Some(spread(self.ciphers))
            .filter(|chosen| !chosen.is_empty())
            .unwrap_or(domain.privacy.suites.clone());
        let framings = spread(self.framing);
        let all = identities.into_iter().map(|identity| (identity, None)).chain(rogues);
        all.enumerate()
            .map(|(number, (identity, misbehaviour))| {
                let sid = Sid::try_from(number as i64 + 1).ok().filter(|sid| sid.is_unicast());
                let sid =
                    sid.ok_or_else(|| Failure::Usage(format!("a domain has room for {MAX_MODEMS} modems")))?;
                let (suite, framing) =
                    (suites[number % suites.len()], framings[number / suites.len() % framings.len()]);
                Ok(Config {
                    version: if self.bpi_1_0 { Version::Bpi } else { Version::BpiPlus },
                    suites: vec![suite],
                    early_authentication: domain.privacy.eae,
                    groups: self.join.to_vec(),
                    framing,
                    misbehaviour,
                    ..Config::new(identity, sid, &modem_settings(domain, framing), secret)
                })
            })
            .collect()
    }
}

/// A modem file whose grace times suit the domain's key lifetimes, and whose retries suit short ones.
pub(crate) fn modem_settings(domain: &DomainConfig, framing: Framing) -> Settings {
    let (auth, tek) = (domain.privacy.auth_lifetime, domain.privacy.tek_lifetime);
    let timers = Timers::default()
        .with(Timer::AuthGrace, (auth / 4).clamp(1, 600))
        .with(Timer::ReauthWait, (auth / 16).clamp(1, 10))
        .with(Timer::RekeyWait, (tek / 16).clamp(1, 10));
    // Under three seconds no grace time is valid, so the modem is left to renew at half-life.
    // Lifetimes are told in whole seconds. With a longer grace time the modem could renew, and forget its older key,
    // while frames under that key were still on a slow channel.
    let grace = (tek / 3).min(tek.saturating_sub(3) / 2).clamp(1, 3600);
    let timers = if tek >= 3 { timers.with(Timer::TekGrace, grace) } else { timers };
    Settings { timers, segment_headers: framing == Framing::Segments, ..Settings::default() }
}

/// Each item, as many times as its weight.
fn spread<T: Copy>(weighted: &[(T, usize)]) -> Vec<T> {
    weighted.iter().flat_map(|&(item, weight)| std::iter::repeat_n(item, weight)).collect()
}
