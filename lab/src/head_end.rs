//! The CMTS of a lab: its domains, policies and filters.

use std::collections::BTreeMap;
use std::net::Ipv4Addr;

use rand::SeedableRng;
use rand::rngs::StdRng;
use sheath_control::certs::{Certificate, Source, Trust, TrustStore};
use sheath_control::channels::ServiceGroup;
use sheath_control::config::{Config, DomainConfig, PrivacyPolicy, SubscriberDefaults};
use sheath_control::provisioning::{Manager, Provisions, Store};
use sheath_control::{Cmts, Now};
use sheath_daemon::Failure;
use sheath_daemon::config::DEFAULT_MAX_HOSTS;
use sheath_dataplane::cipher::Kernel;
use sheath_dataplane::classifier::{Action, Rule, RuleIndex, Rules};
use sheath_dataplane::pipeline::Link;
use sheath_dataplane::tables::{self, Layout, Reader};
use sheath_modem::pki::TestPki;
use sheath_modem::traffic::BLOCKED_PORT;
use sheath_wire::{GroupId, MacAddr, Suite};

use crate::channels::{PLANT_MAC, service_group};

/// Domains are numbered from 1, and differ only in their addresses.
#[derive(Clone)]
pub struct HeadEnd {
    pub domains: u8,
    pub mtu: usize,
    /// How many downstream and upstream channels each has.
    pub channels: (u8, u8),
    pub frames_per_packet: u8,
    pub reorder_ms: u16,
    /// Otherwise it is configured, and no ARP is needed.
    pub asks_for_next_hop: bool,
    /// Otherwise it answers registration itself.
    pub has_mac_software: bool,
    pub privacy: PrivacyPolicy,
    pub subscribers: SubscriberDefaults,
    /// The one filter group, to which the subscribers' traffic is bound both ways.
    pub filters: (GroupId, Rules),
    pub shared_secret: Option<Vec<u8>>,
    pub kernel: Kernel,
    pub max_hosts: usize,
}

impl Default for HeadEnd {
    /// One domain with every suite, CPE control, and a rule that drops the test traffic's blocked port.
    fn default() -> Self {
        Self {
            domains: 1,
            mtu: 1500,
            channels: (1, 1),
            frames_per_packet: 1,
            reorder_ms: 20,
            asks_for_next_hop: false,
            has_mac_software: false,
            privacy: PrivacyPolicy { suites: Suite::ALL.into(), ..PrivacyPolicy::default() },
            subscribers: SubscriberDefaults { active: true, ..SubscriberDefaults::default() },
            filters: (GroupId::MAX, blocking_rule(1, 0).into_iter().collect()),
            shared_secret: None,
            kernel: Kernel::best(),
            max_hosts: DEFAULT_MAX_HOSTS,
        }
    }
}

impl HeadEnd {
    pub fn domain_configs(&self) -> Vec<DomainConfig> {
        let domain = |number: u8| DomainConfig {
            if_index: number.into(),
            link: link(number, self.mtu),
            remote_mac: (!self.asks_for_next_hop).then_some(PLANT_MAC),
            answers_registration: !self.has_mac_software,
            privacy: self.privacy.clone(),
        };
        (1..=self.domains).map(domain).collect()
    }

    pub fn group(&self, domain: &DomainConfig) -> ServiceGroup {
        let mut group = service_group(&domain.link, self.channels);
        (group.frames_per_packet, group.reorder_ms) = (self.frames_per_packet, self.reorder_ms);
        group
    }

    /// What its configuration file would say. It trusts the root of `pki`.
    pub(crate) fn provisions(&self, pki: &TestPki) -> Result<Provisions, Failure> {
        let (mut trust, mut subscribers) = (TrustStore::default(), self.subscribers);
        let root = Certificate::parse(pki.root.der()).map_err(Failure::failed)?;
        trust.add_ca(root, Trust::Root, Source::Configuration).map_err(Failure::failed)?;
        subscribers.groups.0[..2].fill(self.filters.0);
        Ok(Provisions {
            config: Config {
                domains: self.domain_configs(),
                shared_secret: self.shared_secret.clone(),
                subscribers,
            },
            trust,
            filters: [self.filters.clone()].into(),
            multicast: BTreeMap::new(),
            system: Default::default(),
        })
    }

    /// Its control plane, with repeatable randomness, and a reader of the tables for each worker.
    pub(crate) fn start(
        &self,
        pki: &TestPki,
        workers: usize,
        now: Now,
    ) -> Result<(Manager, Vec<Reader>), Failure> {
        let layout =
            Layout { domains: self.domains.into(), workers, max_hosts: self.max_hosts, kernel: self.kernel };
        let (provisions, (writer, readers)) =
            (self.provisions(pki)?, tables::create(layout).map_err(Failure::usage)?);
        let mut cmts = Cmts::new(
            provisions.config.clone(),
            TrustStore::default(),
            writer,
            StdRng::seed_from_u64(1),
            now,
        );
        for domain in &provisions.config.domains {
            cmts.set_service_group(domain.if_index, self.group(domain)).map_err(Failure::usage)?;
        }
        let mut manager = Manager::new(cmts, Store::in_memory().map_err(Failure::failed)?);
        manager.load(provisions).map_err(Failure::failed)?;
        Ok((manager, readers))
    }
}

/// The addresses and sessions of a lab's domain.
pub const fn link(number: u8, mtu: usize) -> Link {
    Link {
        mac: MacAddr([2, 0, 0, 0, 0, number]),
        local_ip: Ipv4Addr::new(192, 0, 2, 2 * number - 1),
        remote_ip: Ipv4Addr::new(192, 0, 2, 2 * number),
        depi_id: 4097,
        uepi_id: 4098,
        mtu,
    }
}

/// A rule that drops the port `offset` above the test traffic's blocked one. `None` if `index` is out of range.
pub fn blocking_rule(index: i64, offset: u16) -> Option<(RuleIndex, Rule)> {
    let rule =
        Rule { destination_port: Some(BLOCKED_PORT + offset), action: Action::Drop, ..Rule::default() };
    Some((index.try_into().ok()?, rule))
}
