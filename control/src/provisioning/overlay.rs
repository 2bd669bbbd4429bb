//! Puts the settings' rows into force. Only a row that differs from the file's has a say, since the file's own
//! settings can be finer than a row: they may differ between domains.

use super::{Manager, settings};
use crate::config::EaePolicy;
use crate::rows::*;
use crate::sources::SourceOverrides;

impl Manager {
    /// The rows have been checked.
    pub(super) fn overlay_settings(&mut self) {
        let Self { cmts, rows, file, file_policies, extras, .. } = self;
        let changed = |key: Key| {
            rows.get(&key).filter(|&row| file.get(&key) != Some(row)).and_then(|row| row.0.get(&Field::Value))
        };
        let is_changed = |kind: Kind| !kind.under(rows, &[]).eq(kind.under(file, &[]));
        let number = |setting: Setting| rows.get(&setting.key()).map_or(0, |row| row.number(Field::Value));
        cmts.set_revocation_policy(settings::revocation_policy(rows, extras.revocation.clone()));
        cmts.services.subscribers.max_cpe_ipv6 = number(Setting::Ipv6Limit).try_into().ok();
        let sources = SourceOverrides {
            verify: None,
            groups: is_changed(Kind::SourceGroup)
                .then(|| settings::source_groups(rows).unwrap_or_default().into()),
            ignores_reservations: number(Setting::UsesReservations) == FALSE,
        };
        for domain in &mut cmts.domains {
            let if_index = domain.if_index();
            let Some(base) = file_policies.get(&if_index) else { continue };
            let own = |setting: DomainSetting| changed(setting.key(if_index)).map(|cell| cell.number());
            let (eae, policy) = (own(DomainSetting::Eae).and_then(settings::eae_policy), domain.policy_mut());
            policy.eae = eae.map_or(base.eae, |eae| eae == EaePolicy::Total);
            policy.eae_exclude = if is_changed(Kind::EaeExclusion) {
                settings::exclusions(rows)
            } else {
                base.eae_exclude.clone()
            };
            policy.suites = changed(Setting::Suites.key())
                .map_or_else(|| base.suites.clone(), |list| settings::suites(list.bytes()));
            (policy.mandatory, policy.allow_bpi_1_0) = own(DomainSetting::Enforcement)
                .map_or((base.mandatory, base.allow_bpi_1_0), settings::enforcement);
            domain.override_eae(eae);
            let verify = own(DomainSetting::VerifiesSources).map(|number| number == TRUE);
            domain.override_sources(&mut cmts.services, SourceOverrides { verify, ..sources.clone() });
        }
    }
}
