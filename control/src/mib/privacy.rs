//! The base, authorization and TEK tables of the three privacy modules.

use sheath_dataplane::Millis;
use sheath_snmp::values::{counter, date, gauge, integer, octets, truth};
use sheath_snmp::{Clock, Rows, Syntax};
use sheath_wire::bpkm::Version;
use sheath_wire::mib::{self, Module};
use sheath_wire::settings::{Timer, Timers};
use sheath_wire::{MacAddr, Said};

use super::*;
use crate::config::{AUTH_LIFETIMES, PrivacyPolicy, TEK_LIFETIMES};
use crate::rows::{mac_index, mac_of};
use crate::status::{AssociationStatus, DomainCounters, History, LastRequest};

const AUTH_LIFETIME: Syntax = Syntax::Integer(*AUTH_LIFETIMES.start() as i32, *AUTH_LIFETIMES.end() as i32);
const TEK_LIFETIME: Syntax = Syntax::Integer(*TEK_LIFETIMES.start() as i32, *TEK_LIFETIMES.end() as i32);
/// BPI 1.0's default grace time, and the longest that RFC 3083 can show.
const BPI_GRACE: (u32, u32) = (600, 1800);

pub(super) fn register(registry: &mut Registry, module: Module) {
    base_table(registry, module);
    auth_table(registry, module);
    tek_table(registry, module);
}

fn base_table(registry: &mut Registry, module: Module) {
    type Base = (PrivacyPolicy, DomainCounters);
    let default = |number, syntax, value: fn(&PrivacyPolicy) -> Value| {
        read(move |row: &Base| value(&row.0)).writable(syntax, Write::Default(Kind::DomainDefault, number))
    };
    let count = |count: fn(&DomainCounters) -> u64| read(move |row: &Base| counter(count(&row.1)));
    let rows = domains(|manager, domain| {
        (domain.privacy().policy.clone(), domain.status(&manager.cmts.services).counters)
    });
    registry.table(
        &module.oid(&[1, 2, 1, 1]),
        rows,
        module.pick([
            ([1, 1, 1], default(1, AUTH_LIFETIME, |policy| integer(policy.auth_lifetime))),
            ([2, 2, 2], default(2, TEK_LIFETIME, |policy| integer(policy.tek_lifetime))),
            ([3, 3, 0], default(3, Syntax::TRUTH, |policy| truth(policy.trust_self_signed))),
            ([4, 4, 0], default(4, Syntax::TRUTH, |policy| truth(policy.check_dates))),
            ([5, 5, 0], count(|all| all.auth_infos)),
            ([6, 6, 5], count(|all| all.auth_requests)),
            ([7, 7, 6], count(|all| all.auth_replies)),
            ([8, 8, 7], count(|all| all.auth_rejects)),
            ([9, 9, 8], count(|all| all.auth_invalids)),
            ([10, 10, 0], count(|all| all.map_requests)),
            ([11, 11, 0], count(|all| all.map_replies)),
            ([12, 12, 0], count(|all| all.map_rejects)),
        ]),
    );
}

struct Auth {
    modem: ModemSummary,
    history: History,
    request: LastRequest,
    clock: Clock,
}

impl Auth {
    fn expiry(&self, which: usize) -> Value {
        date(self.clock, self.modem.auth_expiries.map_or(self.request.first, |both: [Millis; 2]| both[which]))
    }
}

fn auth_rows(only: Option<Version>) -> Rows<Manager, Auth, 7> {
    Rows::new(
        [POSITIVE, BYTE, BYTE, BYTE, BYTE, BYTE, BYTE],
        move |manager: &Manager, from| {
            first_in_domains(manager, from, |domain, rest| {
                domain.privacy().first_applicant(rest.map_or(MacAddr::default(), mac_of), only).map(mac_index)
            })
        },
        move |manager, env, index| {
            let (domain, mac) = (manager.cmts.domain(index[0])?, mac_of(&index));
            let mut history = domain.modem_history(mac)?.clone();
            let request = history
                .request
                .take()
                .filter(|request| only.is_none_or(|version| request.version == version))?;
            Some(Auth {
                modem: domain.modem_summary(&manager.cmts.services, mac)?,
                history,
                request,
                clock: env.clock,
            })
        },
    )
}

fn auth_table(registry: &mut Registry, module: Module) {
    let (entry, rows) =
        (module.oid(&[1, 2, 2, 1]), auth_rows((module == Module::Bpi).then_some(Version::Bpi)));
    // RFC 4131 leaves this column out for BPI modems. With rows of its own, GETNEXT need not scan past them.
    registry.table(
        &entry,
        auth_rows(Some(Version::BpiPlus)),
        module.pick([([0, 5, 0], read(|row: &Auth| row.expiry(0)))]),
    );
    let primary_said = |row: &Auth| if row.modem.suite.is_some() { row.modem.said.get() } else { 0 };
    let last_reset = |row: &Auth| integer(row.history.last_reset.map_or(1, |reset| reset as i32 + 2));
    let certificate = move |row: &Auth| {
        octets(
            row.history
                .certificate
                .as_deref()
                .filter(|der| der.len() <= module.max_certificate())
                .unwrap_or_default(),
        )
    };
    registry.table(
        &entry,
        rows,
        module.pick([
            ([2, 2, 0], read(|row: &Auth| integer(row.request.version == Version::BpiPlus))),
            (
                [3, 3, 2],
                read(move |row: &Auth| {
                    octets(
                        Some(&row.request.public_key[..])
                            .filter(|key| module.carries_key(key.len()))
                            .unwrap_or_default(),
                    )
                }),
            ),
            ([4, 4, 3], read(|row: &Auth| integer(row.modem.auth_sequence.get()))),
            ([5, 0, 0], read(|row: &Auth| row.expiry(0))),
            ([6, 6, 4], read(|row: &Auth| row.expiry(1))),
            (
                [7, 7, 5],
                read(|row: &Auth| integer(row.modem.auth_lifetime))
                    .writable(AUTH_LIFETIME, Write::AuthLifetime),
            ),
            ([8, 0, 6], read(move |row: &Auth| grace(module, row.modem.timers, Timer::AuthGrace))),
            ([9, 8, 7], read(last_reset).writable(Syntax::Integer(1, 4), Write::AuthReset)),
            ([10, 9, 0], read(|row: &Auth| counter(row.history.auth_infos))),
            ([11, 10, 8], read(|row: &Auth| counter(row.history.auth_requests))),
            ([12, 11, 9], read(|row: &Auth| counter(row.history.auth_replies))),
            ([13, 12, 10], read(|row: &Auth| counter(row.history.auth_rejects))),
            ([14, 13, 11], read(|row: &Auth| counter(row.history.auth_invalids))),
            (
                [15, 14, 12],
                read(move |row: &Auth| integer(module.auth_reject_code(row.history.auth_reject.as_ref()))),
            ),
            ([16, 15, 13], read(|row: &Auth| error_string(&row.history.auth_reject))),
            ([17, 16, 14], read(|row: &Auth| error_code(&row.history.auth_invalid, mib::AUTH_INVALID_CODES))),
            ([18, 17, 15], read(|row: &Auth| error_string(&row.history.auth_invalid))),
            ([19, 0, 0], read(move |row: &Auth| integer(primary_said(row)))),
            ([0, 18, 0], read(move |row: &Auth| gauge(primary_said(row)))),
            ([20, 19, 0], read(|row: &Auth| integer(row.history.validity as i32))),
            ([21, 20, 0], read(certificate)),
            ([0, 21, 0], read(|row: &Auth| gauge(row.modem.ca.unwrap_or(0)))),
        ]),
    );
}

struct Tek {
    sa: AssociationStatus,
    /// Its modem's. A multicast SA has the standard's defaults.
    timers: Timers,
    clock: Clock,
}

fn tek_table(registry: &mut Registry, module: Module) {
    let (only_bpi, said) = (module == Module::Bpi, |value: u32| Said::new(value as u16));
    let rows = Rows::new(
        [POSITIVE, SAID],
        move |manager: &Manager, from| {
            first_in_domains(manager, from, |domain, rest| {
                Some([domain
                    .privacy()
                    .first_said(said(rest.map_or(1, |rest| rest[0]))?, only_bpi)?
                    .get()
                    .into()])
            })
        },
        move |manager, env, [if_index, value]| {
            let (domain, services) = (manager.cmts.domain(if_index)?, &manager.cmts.services);
            let sa = domain
                .privacy()
                .association_status(said(value)?, services.now.millis)
                .filter(|sa| domain.privacy().first_said(sa.said, only_bpi) == Some(sa.said))?;
            Some(Tek {
                timers: sa
                    .modem
                    .and_then(|mac| domain.modem_summary(services, mac))
                    .map(|modem| modem.timers)
                    .unwrap_or_default(),
                sa,
                clock: env.clock,
            })
        },
    );
    registry.table(
        &module.oid(&[1, 2, 3, 1]),
        rows,
        module.pick([
            ([2, 2, 0], read(|row: &Tek| integer(mib::sa_type_number(row.sa.kind)))),
            ([3, 3, 0], read(|row: &Tek| integer(mib::suite_number(row.sa.suite)))),
            ([4, 4, 0], read(|_| integer(0))),
            (
                [5, 5, 1],
                read(|row: &Tek| integer(row.sa.lifetime)).writable(TEK_LIFETIME, Write::TekLifetime),
            ),
            ([6, 0, 2], read(move |row: &Tek| grace(module, row.timers, Timer::TekGrace))),
            ([7, 6, 0], read(|row: &Tek| integer(row.sa.teks[1].sequence.get()))),
            ([8, 7, 3], read(|row: &Tek| date(row.clock, row.sa.teks[0].expires))),
            ([9, 8, 4], read(|row: &Tek| date(row.clock, row.sa.teks[1].expires))),
            ([10, 9, 5], read(|_| truth(false)).writable(Syntax::TRUTH, Write::TekReset)),
            ([11, 10, 6], read(|row: &Tek| counter(row.sa.counters.requests))),
            ([12, 11, 7], read(|row: &Tek| counter(row.sa.counters.replies))),
            ([13, 12, 8], read(|row: &Tek| counter(row.sa.counters.rejects))),
            ([14, 13, 9], read(|row: &Tek| counter(row.sa.counters.invalids))),
            ([15, 14, 10], read(|row: &Tek| error_code(&row.sa.counters.reject, mib::KEY_REJECT_CODES))),
            ([16, 15, 11], read(|row: &Tek| error_string(&row.sa.counters.reject))),
            ([17, 16, 12], read(|row: &Tek| error_code(&row.sa.counters.invalid, mib::TEK_INVALID_CODES))),
            ([18, 17, 13], read(|row: &Tek| error_string(&row.sa.counters.invalid))),
        ]),
    );
}

fn grace(module: Module, timers: Timers, timer: Timer) -> Value {
    integer(if module == Module::Bpi {
        timers.stated(timer).unwrap_or(BPI_GRACE.0).min(BPI_GRACE.1)
    } else {
        timers.value(timer)
    })
}
