//! The Prometheus metrics. `docs/monitoring.md` lists them.

use std::collections::BTreeMap;

use dpdk::Condition;
use prometheus::{CounterVec, GaugeVec, Opts, Registry, TextEncoder};
use sheath_control::certs::{Source, Trust};
use sheath_control::channels::GroupStatus;
use sheath_control::restart::KeyStateStatus;
use sheath_control::revocation;
use sheath_control::status::{AuthorityStatus, DomainStatus, ModemStatus, State};
use sheath_dataplane::{Direction, DropReason, Stage};

use crate::cluster::{Role, Status};
use crate::core::Core;
use crate::jobs::Jobs;
use crate::port_health;

/// Taken on the control thread, and written out on the client's.
struct Readings {
    kernel: String,
    uptime: f64,
    seconds_a_cycle: f64,
    key_state: Option<KeyStateStatus>,
    domains: Vec<DomainStatus>,
    states: BTreeMap<State, usize>,
    authorities: Vec<AuthorityStatus>,
    revocation: revocation::Status,
    modems: Vec<ModemStatus>,
    /// Each lane's domain, direction and core, and whether it is stalled.
    lanes: Vec<(usize, Direction, usize, bool)>,
    groups: Vec<GroupStatus>,
    /// Each port's name, and how often its link has gone down.
    ports: Vec<(String, u64, Condition)>,
}

pub(crate) fn scrape(jobs: &Jobs, per_modem: bool) -> Result<String, String> {
    let (page, cluster) = (Page(Registry::new()), jobs.cluster.as_ref().map(|board| board.status()));
    let is_serving = cluster.as_ref().is_none_or(|status| status.role == Role::Active);
    let readings = is_serving.then(|| jobs.call(move |core| Readings::take(core, per_modem))).transpose()?;
    readings
        .iter()
        .try_for_each(|readings| readings.write(&page))
        .and_then(|()| cluster.iter().try_for_each(|status| write_cluster(status, &page)))
        .and_then(|()| TextEncoder::new().encode_to_string(&page.0.gather()))
        .map_err(|cause| cause.to_string())
}

/// A standby has only these.
fn write_cluster(status: &Status, page: &Page) -> prometheus::Result<()> {
    let roles =
        Role::ALL.map(|role| ([status.group.clone(), role.name().into()], (role == status.role).into()));
    page.add("cluster_role", "1 for this node's role.", ["group", "role"], roles)?;
    let standbys = status.nodes.iter().filter(|node| node.can_take_over()).count();
    let levels = [
        (
            "cluster_protected",
            "Whether etcd, or on a standby this node, has the whole state.",
            status.protected.into(),
        ),
        ("cluster_standbys", "Nodes that could take over now, with every key.", standbys as f64),
        ("cluster_term", "It rises with each takeover.", status.term.unwrap_or(0).into()),
    ];
    levels.into_iter().try_for_each(|(name, help, level)| {
        page.add(name, help, ["group"], [([status.group.clone()], level)])
    })
}

struct Page(Registry);

type Sample<const N: usize> = ([String; N], f64);

impl Page {
    /// The name says whether it is a counter.
    fn add<const N: usize>(
        &self,
        name: &str,
        help: &str,
        labels: [&str; N],
        samples: impl IntoIterator<Item = Sample<N>>,
    ) -> prometheus::Result<()> {
        let options = Opts::new(name, help).namespace("sheath");
        if name.ends_with("_total") {
            let family = CounterVec::new(options, &labels)?;
            samples.into_iter().for_each(|(values, count)| family.with_label_values(&values).inc_by(count));
            self.0.register(Box::new(family))
        } else {
            let family = GaugeVec::new(options, &labels)?;
            samples.into_iter().for_each(|(values, level)| family.with_label_values(&values).set(level));
            self.0.register(Box::new(family))
        }
    }
}

impl Readings {
    fn take(core: &Core, per_modem: bool) -> Self {
        let (cmts, health) = (&core.manager.cmts, &core.health);
        Self {
            kernel: core.kernel.to_string(),
            uptime: core.origin.elapsed().as_secs_f64(),
            seconds_a_cycle: 1.0 / core.cycles_a_second as f64,
            key_state: cmts.key_state(),
            domains: cmts.domains().collect(),
            groups: cmts.service_groups().collect(),
            states: cmts.state_totals(),
            revocation: cmts.revocation(),
            // Anyone can present a CA, so one that nothing rests on gets no series.
            authorities: cmts
                .authorities()
                .filter(|ca| ca.modems > 0 || ca.source != Source::AuthInfo)
                .collect(),
            modems: cmts.modems().take_while(|_| per_modem).collect(),
            lanes: health
                .lanes
                .iter()
                .map(|lane| (lane.domain, lane.direction, lane.core, lane.is_stalled()))
                .collect(),
            ports: health
                .ports
                .iter()
                .map(|port| (port.name.clone(), port.link_losses, port.condition.clone()))
                .collect(),
        }
    }

    fn write(&self, page: &Page) -> prometheus::Result<()> {
        let about = [env!("CARGO_PKG_VERSION").into(), self.kernel.clone()];
        page.add("build_info", "Always 1.", ["version", "kernel"], [(about, 1.0)])?;
        page.add("uptime_seconds", "The time since the daemon started.", [], [([], self.uptime)])?;
        page.add(
            "key_state_current",
            "Whether a restart now would be warm.",
            [],
            self.key_state.map(|state| ([], state.current.into())),
        )?;
        page.add(
            "key_state_failures_total",
            "Failures to save the key state.",
            [],
            self.key_state.map(|state| ([], state.failures as f64)),
        )?;
        self.write_traffic(page)?;
        self.write_machine(page)?;
        self.write_channels(page)?;
        self.write_revocation(page)?;
        self.write_modems(page)
    }

    fn write_traffic(&self, page: &Page) -> prometheus::Result<()> {
        let lanes = || {
            let both =
                self.domains.iter().flat_map(|domain| Direction::BOTH.map(|direction| (domain, direction)));
            both.map(|(domain, direction)| {
                ([domain.if_index.to_string(), direction.name().into()], domain.totals(direction))
            })
        };
        let labels = ["domain", "direction"];
        page.add(
            "received_packets_total",
            "Packets from the input port.",
            labels,
            lanes().map(|(at, totals)| (at, totals.received as f64)),
        )?;
        page.add(
            "forwarded_frames_total",
            "Subscriber frames handed to the output port.",
            labels,
            lanes().map(|(at, totals)| (at, totals.frames as f64)),
        )?;
        page.add(
            "forwarded_bytes_total",
            "Their bytes, without CRCs.",
            labels,
            lanes().map(|(at, totals)| (at, totals.bytes as f64)),
        )?;
        // Zeros are written too, or the first drops would not show as a rise.
        let drops = lanes().flat_map(|([domain, direction], totals)| {
            DropReason::ALL.iter().map(move |&reason| {
                ([domain.clone(), direction.clone(), reason.name().into()], totals.dropped(reason) as f64)
            })
        });
        page.add(
            "drops_total",
            "Frames and packets dropped, by reason.",
            ["domain", "direction", "reason"],
            drops,
        )?;
        let messages = self.domains.iter().flat_map(|domain| {
            let counts = serde_json::json!(domain.counters).as_object().cloned().unwrap_or_default();
            counts.into_iter().map(|(kind, count)| {
                ([domain.if_index.to_string(), kind], count.as_f64().unwrap_or_default())
            })
        });
        page.add("messages_total", "Registration and BPKM messages.", ["domain", "kind"], messages)?;
        let hops = self
            .domains
            .iter()
            .map(|domain| ([domain.if_index.to_string()], domain.next_hop.is_some().into()));
        page.add("next_hop_known", "Whether the cable side's next hop has been found.", ["domain"], hops)
    }

    fn write_machine(&self, page: &Page) -> prometheus::Result<()> {
        let busy = self.lanes.iter().flat_map(|&(domain, direction, core, _)| {
            let totals = self.domains[domain].totals(direction);
            Stage::ALL.map(|stage| {
                ([core.to_string(), stage.name().into()], totals.cycles(stage) as f64 * self.seconds_a_cycle)
            })
        });
        page.add("worker_busy_seconds_total", "A worker's time on packets.", ["core", "stage"], busy)?;
        let stalls =
            self.lanes.iter().map(|&(_, _, core, is_stalled)| ([core.to_string()], is_stalled.into()));
        page.add("worker_stalled", "Whether a worker has not polled for a second.", ["core"], stalls)?;
        type Reading = fn(u64, &Condition) -> u64;
        let readings: [(&str, &str, Reading); 5] = [
            ("link_up", "Whether a port's link is up.", |_, port| port.is_up.into()),
            ("link_losses_total", "How often it has gone down.", |falls, _| falls),
            ("port_mtu_bytes", "The MTU that a port runs with.", |_, port| port_health::mtu(port) as u64),
            ("port_recoveries_total", "How often it was started after an outage.", |_, port| port.recoveries),
            ("port_strays_total", "Packets that came on another domain's queue.", |_, port| port.strays),
        ];
        for (metric, help, read) in readings {
            let values =
                self.ports.iter().map(|(name, falls, port)| ([name.clone()], read(*falls, port) as f64));
            page.add(metric, help, ["port"], values)?;
        }
        let losses = self.ports.iter().flat_map(|(name, _, port)| {
            port.losses.by_name().map(|(cause, count)| ([name.clone(), cause.into()], count as f64))
        });
        page.add(
            "port_losses_total",
            "Packets that the device or its driver lost.",
            ["port", "cause"],
            losses,
        )
    }

    fn write_channels(&self, page: &Page) -> prometheus::Result<()> {
        let channels = || {
            self.groups.iter().flat_map(|group| {
                group
                    .downstream
                    .iter()
                    .map(|own| ([group.if_index.to_string(), own.channel.channel.to_string()], own))
            })
        };
        let labels = ["domain", "channel"];
        page.add(
            "channel_frames_total",
            "MAC frames sent on a downstream channel.",
            labels,
            channels().map(|(name, own)| (name, own.frames as f64)),
        )?;
        page.add(
            "channel_bytes_total",
            "Their bytes, with MAC headers.",
            labels,
            channels().map(|(name, own)| (name, own.bytes as f64)),
        )?;
        page.add(
            "channel_modems",
            "Modems that receive a downstream channel.",
            labels,
            channels().map(|(name, own)| (name, own.modems as f64)),
        )?;
        let sessions = || {
            self.groups.iter().flat_map(|group| {
                group.upstream.iter().map(|own| ([group.if_index.to_string(), own.uepi_id.to_string()], own))
            })
        };
        let labels = ["domain", "uepi_id"];
        page.add(
            "session_packets_total",
            "Packets received on an upstream session.",
            labels,
            sessions().map(|(name, own)| (name, own.packets as f64)),
        )?;
        page.add(
            "session_bytes_total",
            "Their bytes, from the PSP header on.",
            labels,
            sessions().map(|(name, own)| (name, own.bytes as f64)),
        )?;
        let relayed = self.domains.iter().flat_map(|domain| {
            Direction::BOTH.map(|way| {
                ([domain.if_index.to_string(), way.name().into()], domain.totals(way).relayed as f64)
            })
        });
        page.add(
            "relayed_packets_total",
            "Packets passed between the cable port and the MAC software.",
            ["domain", "direction"],
            relayed,
        )
    }

    fn write_revocation(&self, page: &Page) -> prometheus::Result<()> {
        let revocation::Status {
            sources,
            responder,
            crl_fetches,
            ocsp_fetches,
            unchecked,
            revoked_modems,
            ..
        } = &self.revocation;
        let fetches =
            [("crl", crl_fetches), ("ocsp", ocsp_fetches)].into_iter().flat_map(|(method, outcomes)| {
                outcomes.iter().map(move |(outcome, &count)| {
                    (
                        [method.into(), serde_json::json!(outcome).as_str().unwrap_or_default().into()],
                        count as f64,
                    )
                })
            });
        page.add(
            "revocation_fetches_total",
            "CRLs and OCSP answers asked for, by what came of it.",
            ["method", "outcome"],
            fetches,
        )?;
        let failing = sources.iter().filter(|source| source.fault.is_some()).count();
        let ocsp_is_failing = responder.as_ref().is_some_and(|responder| responder.fault.is_some());
        let failing = [(["crl".into()], failing as f64), (["ocsp".into()], ocsp_is_failing.into())];
        page.add(
            "revocation_failing",
            "Servers whose last answer was missing or not believed.",
            ["method"],
            failing,
        )?;
        let oldest = sources.iter().map(|source| source.last_update).min().flatten().unwrap_or(0);
        let totals = [
            (
                "crl_last_update_timestamp_seconds",
                "When the URL that has been silent longest last gave a CRL, or 0.",
                oldest as f64,
            ),
            (
                "ocsp_waiting",
                "Certificates that the responder is yet to be asked about.",
                responder.as_ref().map_or(0, |own| own.waiting) as f64,
            ),
            (
                "revocation_unchecked_total",
                "Certificates accepted while a URL had yet to give a CRL.",
                *unchecked as f64,
            ),
            ("revoked_modems_total", "Modems that lost their keys to a revocation.", *revoked_modems as f64),
        ];
        totals.into_iter().try_for_each(|(name, help, value)| page.add(name, help, [], [([], value)]))
    }

    fn write_modems(&self, page: &Page) -> prometheus::Result<()> {
        let states = State::ALL
            .map(|state| ([state.to_string()], self.states.get(&state).copied().unwrap_or_default() as f64));
        page.add("modems", "Modems in each state.", ["state"], states)?;
        let name = |ca: &AuthorityStatus| [ca.index.to_string(), ca.subject.clone()];
        let dated = self.authorities.iter().filter(|ca| matches!(ca.trust, Trust::Chained | Trust::Root));
        let expiries = dated.map(|ca| (name(ca), ca.expires_unix as f64));
        page.add(
            "ca_expiry_timestamp_seconds",
            "When a CA that is not trusted outright expires.",
            ["ca", "subject"],
            expiries,
        )?;
        page.add(
            "ca_modems",
            "Modems authorized under a CA.",
            ["ca", "subject"],
            self.authorities.iter().map(|ca| (name(ca), ca.modems as f64)),
        )?;
        let each = || {
            let both = self.modems.iter().flat_map(|modem| {
                Direction::BOTH
                    .into_iter()
                    .zip([modem.downstream, modem.upstream])
                    .map(move |way| (modem, way))
            });
            both.map(|(modem, (direction, traffic))| {
                ([modem.if_index.to_string(), modem.mac.to_string(), direction.name().into()], traffic)
            })
        };
        let labels = ["domain", "mac", "direction"];
        page.add(
            "modem_bytes_total",
            "One modem's bytes.",
            labels,
            each().map(|(at, traffic)| (at, traffic.bytes as f64)),
        )?;
        page.add(
            "modem_drops_total",
            "One modem's drops.",
            labels,
            each().map(|(at, traffic)| (at, traffic.drops as f64)),
        )
    }
}
