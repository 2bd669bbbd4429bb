//! Checks edited rows as a whole, and only then puts them into force.

use std::collections::{BTreeMap, BTreeSet};

use sheath_dataplane::classifier::{RuleIndex, Rules};
use sheath_wire::{GroupId, MacAddr, Said};

use super::{convert, settings};
use crate::certs::{Certificate, OperatorsCa};
use crate::config::{MAX_SHARED_PER_MODEM, MulticastRow};
use crate::error::Fault;
use crate::rows::{Field, Key, Kind, Row, Rows, TRUE};
use crate::{Cmts, Error};

/// A checked change. Withdrawals are listed before grants, so that a limit is never passed between them.
enum Effect {
    Group(GroupId, Rules),
    Ca { index: u32, active: Option<Box<OperatorsCa>>, exists: bool },
    ModemCertificate(MacAddr, Option<Box<(Certificate, bool)>>),
    HotList(MacAddr, bool),
    MulticastMap(u32, BTreeMap<u64, MulticastRow>),
    Member(u32, Said, MacAddr, bool),
}

pub(super) struct Plan(Vec<Effect>);

impl Plan {
    /// `rows` are as they will be, and `edited` names those that differ from what is in force.
    pub(super) fn check(cmts: &Cmts, rows: &Rows, edited: &[Key]) -> Result<Self, (Key, Fault)> {
        let (mut effects, mut groups, mut domains, mut joiners) =
            (Vec::new(), BTreeSet::new(), BTreeSet::new(), BTreeMap::new());
        for key in edited {
            let (row, blame) = (rows.get(key), |cause: Fault| (key.clone(), cause));
            let active = row.filter(|row| row.is_active());
            match key.kind {
                Kind::System
                | Kind::SubscriberDefault
                | Kind::DomainDefault
                | Kind::DomainSetting
                | Kind::EaeExclusion
                | Kind::SourceGroup => {}
                Kind::Setting => {
                    let mut cells = row.iter().flat_map(|row| row.0.values());
                    cells
                        .try_for_each(|cell| settings::check_scalar(key, cell))
                        .map_err(|cause| blame(cause.into()))?
                }
                Kind::Filter | Kind::TcpUdpFilter => {
                    rule_at(rows, &key.index).map_err(blame)?;
                    groups.insert(key.index[0]);
                }
                Kind::Ca => {
                    let active = active.map(convert::ca).transpose().map_err(blame)?.map(Box::new);
                    effects.push(Effect::Ca { index: key.index[0], active, exists: row.is_some() });
                }
                Kind::ModemCertificate => {
                    let active =
                        active.map(|row| modem_certificate(key.mac(), row)).transpose().map_err(blame)?;
                    effects.push(Effect::ModemCertificate(key.mac(), active.map(Box::new)));
                }
                Kind::HotList => effects.push(Effect::HotList(key.mac(), row.is_some())),
                Kind::MulticastMap | Kind::BpiMulticastMap => _ = domains.insert(key.index[0]),
                Kind::MulticastMember => {
                    let said =
                        Said::try_from(i64::from(key.index[1])).map_err(|cause| blame(cause.into()))?;
                    effects.push(Effect::Member(key.index[0], said, key.mac(), active.is_some()));
                    joiners.extend(active.map(|_| ((key.index[0], key.mac()), 0)));
                }
            }
        }
        check_memberships(rows, joiners)?;
        if edited.iter().any(|key| key.kind == Kind::SourceGroup) {
            settings::source_groups(rows)?;
        }
        for group in groups {
            effects.push(filter_group(rows, group)?);
        }
        for if_index in domains {
            effects.push(multicast_map(cmts, rows, if_index)?);
        }
        effects.sort_by_key(|effect| matches!(effect, Effect::Member(.., true)));
        Ok(Self(effects))
    }

    pub(super) fn apply(self, cmts: &mut Cmts, rows: &Rows) {
        let policies = cmts.domains.iter_mut().map(|domain| (domain.if_index(), domain.policy_mut()));
        convert::read_defaults(rows, &mut cmts.services.subscribers, policies);
        for effect in self.0 {
            if let Err(cause) = effect.apply(cmts) {
                tracing::error!("a change that had been checked and stored was refused: {cause}");
            }
        }
    }
}

impl Effect {
    fn apply(self, cmts: &mut Cmts) -> Result<(), Error> {
        let trust = cmts.trust_mut();
        match self {
            Self::Group(group, rules) => cmts.set_filter_group(group, rules)?,
            Self::Ca { index, active, exists } => trust.put_ca(index, active.map(|ca| *ca), exists),
            Self::ModemCertificate(mac, Some(row)) => drop(trust.provisioned.insert(mac, *row)),
            Self::ModemCertificate(mac, None) => drop(trust.provisioned.remove(&mac)),
            Self::HotList(mac, listed) => trust.set_hot_listed(mac, listed),
            Self::Member(if_index, said, mac, allowed) => {
                cmts.set_multicast_member(if_index, said, mac, allowed)?
            }
            Self::MulticastMap(if_index, map) => cmts.in_domain(if_index, |domain, services| {
                domain.set_multicast_map(services, map);
                Ok(())
            })?,
        }
        Ok(())
    }
}

/// The rule at a group and index, if its row is active. One that is not is still checked.
fn rule_at(rows: &Rows, index: &[u32]) -> Result<Option<sheath_dataplane::classifier::Rule>, Fault> {
    match [Kind::Filter, Kind::TcpUdpFilter].map(|kind| rows.get(&kind.at(index.iter().copied()))) {
        [None, None] => Ok(None),
        [None, Some(_)] => Err("a TCP/UDP row needs its packet filter row".into()),
        [Some(packet), transport] => {
            Ok(Some(convert::rule(packet, transport)?).filter(|_| packet.is_active()))
        }
    }
}

fn filter_group(rows: &Rows, group: u32) -> Result<Effect, (Key, Fault)> {
    let one = |key: &Key| -> Result<_, Fault> {
        Ok(Some(RuleIndex::try_from(i64::from(key.index[1]))?).zip(rule_at(rows, &key.index)?))
    };
    let prefix = [group];
    let rules = Kind::Filter
        .under(rows, &prefix)
        .filter_map(|(key, _)| one(key).map_err(|cause| (key.clone(), cause)).transpose());
    let id = GroupId::try_from(i64::from(group)).ok().filter(|&id| id != GroupId::NONE);
    Ok(Effect::Group(
        id.ok_or_else(|| (Kind::Filter.at([group, 1]), Error::GroupZero.into()))?,
        rules.collect::<Result<_, _>>()?,
    ))
}

fn modem_certificate(mac: MacAddr, row: &Row) -> Result<(Certificate, bool), Fault> {
    let certificate = Certificate::parse(row.bytes(Field::Certificate))?;
    match certificate.mac() == Some(mac) {
        true => Ok((certificate, row.number(Field::Trust) == TRUE)),
        false => Err(format!("the certificate is not that of modem {mac}").into()),
    }
}

fn multicast_map(cmts: &Cmts, rows: &Rows, if_index: u32) -> Result<Effect, (Key, Fault)> {
    let prefix = [if_index];
    let active = || {
        [Kind::MulticastMap, Kind::BpiMulticastMap]
            .into_iter()
            .flat_map(|kind| kind.under(rows, &prefix))
            .filter(|(_, row)| row.is_active())
    };
    let one = |(key, row): (&Key, _)| {
        convert::multicast(key, row)
            .map(|row| (convert::multicast_place(key), row))
            .map_err(|cause| (key.clone(), cause))
    };
    let map = active().map(one).collect::<Result<_, _>>()?;
    if let Some(Err((place, cause))) = cmts.domain(if_index).map(|domain| domain.check_multicast_map(&map)) {
        let key = active().map(|(key, _)| key).find(|key| convert::multicast_place(key) == place);
        return Err((key.cloned().unwrap_or_else(|| Kind::MulticastMap.at(prefix)), cause.into()));
    }
    Ok(Effect::MulticastMap(if_index, map))
}

/// `joiners` has a count of zero for each domain and modem that gains an SA.
fn check_memberships(rows: &Rows, mut joiners: BTreeMap<(u32, MacAddr), usize>) -> Result<(), (Key, Fault)> {
    let considered = if joiners.is_empty() { 0 } else { usize::MAX };
    for (key, _) in Kind::MulticastMember.under(rows, &[]).take(considered).filter(|(_, row)| row.is_active())
    {
        let Some(count) = joiners.get_mut(&(key.index[0], key.mac())) else { continue };
        *count += 1;
        if *count > MAX_SHARED_PER_MODEM {
            return Err((key.clone(), Error::TooManyAssociations(key.mac()).into()));
        }
    }
    Ok(())
}
