//! `sheath show`: the daemon's answers as aligned tables.

use clap::{Args, Subcommand};
use serde_json::{Value, json};
use sheath_daemon::Failure;
use sheath_daemon::config::BINDINGS;
use sheath_daemon::files::print;
use sheath_daemon::socket::Request;
use sheath_wire::MacAddr;

use crate::address::Address;
use crate::table::{Columns, cell, fields, items, table, tables};

#[derive(Args)]
pub(crate) struct Options {
    #[command(flatten)]
    address: Address,
    /// Print JSON in place of a table.
    #[arg(long, global = true)]
    json: bool,
    #[command(subcommand)]
    topic: Topic,
}

#[derive(Subcommand)]
enum Topic {
    /// Every modem's state, with totals.
    Modems,
    /// One modem: why it is or is not passing traffic, with its keys, limits, addresses, traffic and last refusals.
    Modem { mac: MacAddr },
    /// Every SA, with the sequence numbers and lifetimes of its keys.
    Keys,
    /// Filter rules and their match counters.
    Filters,
    /// The addresses that each modem holds, with their origin and time left.
    Cpe,
    /// CAs, their trust, their days left, and the modems under each; CRLs and OCSP; and the modems whose certificates were refused.
    Certs {
        /// Print, as PEM, the certificate that this modem last presented.
        #[arg(long, value_name = "MAC")]
        export: Option<MacAddr>,
    },
    /// Downstream channels, upstream sessions and multicast sessions, with their traffic.
    Channels,
    /// Drops, by reason.
    Errors,
    /// The kernel, the ports, each domain's traffic, and cycles a packet by stage.
    Runtime,
}

pub(crate) fn run(options: Options) -> Result<(), Failure> {
    let (request, render): (Request, fn(&Value) -> String) = match options.topic {
        Topic::Modems => (Request::Modems, modems),
        Topic::Modem { mac } => (Request::Modem { mac }, modem),
        Topic::Keys => (Request::Keys, |all| table(&all["associations"], KEYS)),
        Topic::Filters => (Request::Filters, |all| table(&all["rules"], FILTERS)),
        Topic::Cpe => (Request::Cpe, |all| {
            table(&[items(&all["addresses"]), items(&all["reserved"])].concat().into(), CPE)
        }),
        Topic::Certs { export: None } => (Request::Certs, certs),
        Topic::Certs { export: Some(mac) } => {
            (Request::ModemCertificate { mac }, |answer| answer["pem"].as_str().unwrap_or_default().into())
        }
        Topic::Errors => (Request::Errors, |all| table(&all["drops"], ERRORS)),
        Topic::Channels => (Request::Channels, channels),
        Topic::Runtime => (Request::Runtime, runtime),
    };
    let answer = options.address.call(&request)?;
    print(&if options.json { format!("{answer:#}\n") } else { render(&answer) })
}

const MODEMS: Columns = &[
    ("Domain", "/if_index"),
    ("MAC address", "/mac"),
    ("SID", "/sids/0"),
    ("State", "/state"),
    ("Suite", "/suite"),
    ("Frames down", "/downstream/frames"),
    ("Frames up", "/upstream/frames"),
];
const MODEM: Columns = &[
    ("Modem", "/mac"),
    ("Domain", "/if_index"),
    ("SIDs", "/sids"),
    ("Primary SAID", "/said"),
    ("State", "/state"),
    ("Ranged with", "/ranging"),
    ("Claims on SIDs", "/claims"),
    ("IP address", "/ip"),
    ("Own addresses", "/own_addresses"),
    ("File signed with", "/file/mic"),
    ("Shared secret number", "/file/secret"),
    ("TLVs ignored, as no MIC covers them", "/file/ignored_tlvs"),
    ("Longest frame", "/max_frame"),
    ("Downstream channels", "/channels"),
    ("DSID", "/dsid"),
    ("Multicast by DSID", "/dsid_forwarding"),
    ("SIDs of each flow", "/flows"),
    ("Privacy", "/privacy"),
    ("Version", "/version"),
    ("Suite", "/suite"),
    ("Certificate", "/validity"),
    ("CA", "/ca"),
    ("Authorization keys", "/auth_keys"),
    ("Network access", "/network_access"),
    ("CPE control active", "/active"),
    ("Learnable", "/learnable"),
    ("Address limit", "/max_cpe_ip"),
    ("IPv6 limit", "/max_cpe_ipv6"),
    ("Host limit", "/max_cpe_mac"),
    ("Hosts", "/hosts"),
    ("Source group", "/source_group"),
    ("Reserved prefixes", "/reserved"),
    ("Dropped for their source", "/source_discards"),
    ("Filter groups", "/bound"),
    ("Downstream", "/downstream"),
    ("Upstream", "/upstream"),
    ("Auth Requests", "/auth_requests"),
    ("Key Requests", "/key_requests"),
    ("Last refused registration", "/registration_refusal"),
    ("Last Auth Reject", "/auth_reject"),
    ("Last Auth Invalid", "/auth_invalid"),
    ("Last Key Reject", "/key_reject"),
    ("Last refused host", "/host_refusal"),
];
const KEYS: Columns = &[
    ("Domain", "/if_index"),
    ("SAID", "/said"),
    ("Type", "/type"),
    ("Suite", "/suite"),
    ("Modem", "/modem"),
    ("Older", "/teks/0/sequence"),
    ("Seconds left", "/teks/0/seconds_left"),
    ("Newer", "/teks/1/sequence"),
    ("Seconds left", "/teks/1/seconds_left"),
    ("Requests", "/requests"),
    ("Replies", "/replies"),
    ("Rejects", "/rejects"),
    ("Invalids", "/invalids"),
];
const FILTERS: Columns = &[
    ("Group", "/group"),
    ("Index", "/index"),
    ("Source", "/src_addr"),
    ("Mask", "/src_mask"),
    ("Destination", "/dst_addr"),
    ("Mask", "/dst_mask"),
    ("Protocol", "/protocol"),
    ("TOS", "/tos"),
    ("Mask", "/tos_mask"),
    ("From port", "/src_port"),
    ("To port", "/dst_port"),
    ("Flags", "/tcp_flags"),
    ("Of", "/tcp_flags_mask"),
    ("Action", "/action"),
    ("Matches", "/matches"),
];
const CPE: Columns = &[
    ("Domain", "/if_index"),
    ("Modem", "/modem"),
    ("Address", "/address"),
    ("Origin", "/origin"),
    ("Seconds left", "/seconds_left"),
    ("Host", "/host"),
    ("Type", "/host_type"),
];
const CERTS: Columns = &[
    ("Index", "/index"),
    ("Trust", "/trust"),
    ("Same key as", "/twins"),
    ("Source", "/source"),
    ("Expires", "/expires"),
    ("Days left", "/days_left"),
    ("Modems", "/modems"),
    ("Subject", "/subject"),
    ("Fault", "/fault"),
];
const ERRORS: Columns = &[
    ("Domain", "/if_index"),
    ("Direction", "/direction"),
    ("Reason", "/reason"),
    ("Count", "/count"),
    ("Meaning", "/meaning"),
];
const RUNTIME: Columns = &[
    ("Version", "/version"),
    ("Seconds up", "/uptime_seconds"),
    ("Kernel", "/kernel"),
    ("Worker cores", "/worker_cores"),
    ("Key state", "/key_state"),
    ("Faults", "/faults"),
];
const LANES: Columns = &[
    ("Domain", "/if_index"),
    ("Direction", "/direction"),
    ("Core", "/core"),
    ("Mean batch", "/batch"),
    ("receive", "/cycles/receive"),
    ("deframe", "/cycles/deframe"),
    ("lookup", "/cycles/lookup"),
    ("filter", "/cycles/filter"),
    ("cipher", "/cycles/cipher"),
    ("transmit", "/cycles/transmit"),
];
const PORTS: Columns = &[
    ("Port", "/name"),
    ("Link up", "/link_up"),
    ("Times down", "/link_losses"),
    ("Lost by the device", "/losses"),
];
const CHANNELS: Columns = &[
    ("Domain", "/if_index"),
    ("Channel", "/channel"),
    ("Session", "/depi_id"),
    ("Tag", "/tag"),
    ("Mb/s", "/mbps"),
    ("Profile", "/profile"),
    ("Modems", "/modems"),
    ("Frames", "/frames"),
    ("Bytes", "/bytes"),
];
const SESSIONS: Columns = &[
    ("Domain", "/if_index"),
    ("Upstream session", "/uepi_id"),
    ("Packets", "/packets"),
    ("Bytes", "/bytes"),
];
const MULTICAST: Columns = &[
    ("Domain", "/if_index"),
    ("Multicast DSID", "/dsid"),
    ("Groups", "/groups"),
    ("Source", "/source"),
    ("Channels", "/channels"),
    ("SAID", "/said"),
];
const CRLS: Columns = &[
    ("CRL of", "/issuer"),
    ("Entries", "/entries"),
    ("Issued", "/issued"),
    ("Next update", "/next_update"),
    ("Verified", "/verified"),
    ("From", "/url"),
];
const CRL_SOURCES: Columns = &[("CRL server", "/url"), ("Current", "/current"), ("Fault", "/fault")];
const RESPONDER: Columns = &[
    ("OCSP responder", "/responder/url"),
    ("Certificates asked about", "/responder/certificates"),
    ("Questions waiting", "/responder/waiting"),
    ("Last fault", "/responder/fault"),
];
const REFUSED: Columns = &[("Refused modem", "/mac"), ("Reason", "/reason")];
const DOMAINS: Columns = &[
    ("Domain", "/if_index"),
    ("Next hop", "/next_hop"),
    ("Frames down", "/traffic/downstream/frames"),
    ("Drops down", "/traffic/downstream/drops"),
    ("Frames up", "/traffic/upstream/frames"),
    ("Drops up", "/traffic/upstream/drops"),
    ("Auth Requests", "/messages/auth_requests"),
    ("Key Requests", "/messages/key_requests"),
];

fn modems(all: &Value) -> String {
    let count = all["modems"].as_array().map_or(0, Vec::len);
    format!(
        "{}\nTotal {count}: {}\n",
        table(&all["modems"], MODEMS),
        cell(&all["totals"]).unwrap_or_else(|| "none".into())
    )
}

/// Filter groups in the order of TLV 37, by the names of those that are set.
pub(crate) fn bound_groups(groups: &Value) -> Value {
    BINDINGS.into_iter().zip(items(groups).iter().cloned()).filter(|(_, group)| *group != 0).collect()
}

fn modem(modem: &Value) -> String {
    let mut shown = modem.clone();
    shown["bound"] = bound_groups(&modem["filter_groups"]);
    let addresses =
        modem["addresses"].as_array().filter(|all| !all.is_empty()).map(|_| table(&modem["addresses"], CPE));
    cell(&modem["diagnosis"]).unwrap_or_default()
        + "\n\n"
        + &fields(&shown, MODEM)
        + &addresses.map_or_else(String::new, |table| format!("\n{table}"))
}

fn channels(all: &Value) -> String {
    let listed = |(name, columns): (&str, Columns)| {
        let rows = items(&all["domains"]).iter().flat_map(|domain| {
            items(&domain[name]).iter().cloned().map(|mut row| {
                row["if_index"] = domain["if_index"].clone();
                row
            })
        });
        let rows: Value = rows.collect();
        (name != "multicast" || !items(&rows).is_empty()).then(|| table(&rows, columns))
    };
    [("downstream", CHANNELS), ("upstream", SESSIONS), ("multicast", MULTICAST)]
        .into_iter()
        .filter_map(listed)
        .collect::<Vec<_>>()
        .join("\n")
}

fn certs(all: &Value) -> String {
    let others = fields(all, &[("Provisioned", "/provisioned"), ("Hot list", "/hot_list")]);
    let warnings = all["warnings"]
        .as_array()
        .into_iter()
        .flatten()
        .filter_map(cell)
        .map(|warning| format!("warning: {warning}\n"));
    let refused =
        (!items(&all["refused"]).is_empty()).then(|| format!("\n{}", table(&all["refused"], REFUSED)));
    let mut authorities = all["authorities"].clone();
    for ca in authorities.as_array_mut().into_iter().flatten().filter(|ca| ca["key_untrusted"] == true) {
        ca["trust"] = "untrusted key".into();
    }
    let mut revocation = tables(&all["revocation"], &[("lists", CRLS), ("sources", CRL_SOURCES)]);
    revocation.extend(Some(fields(&all["revocation"], RESPONDER)).filter(|responder| !responder.is_empty()));
    let revocation: String = revocation.iter().map(|table| format!("\n{table}")).collect();
    table(&authorities, CERTS)
        + &others
        + &revocation
        + &refused.unwrap_or_default()
        + &warnings.collect::<String>()
}

fn runtime(all: &Value) -> String {
    let lane = |domain: &Value, (direction, lane): (&String, &Value)| {
        let each = |total: &Value, of: &str| total.as_u64()?.checked_div(lane[of].as_u64()?);
        let stages = lane["cycles"].as_object().into_iter().flatten();
        let cycles: Value = stages
            .map(|(stage, total)| (stage, each(total, "received").filter(|&cycles| cycles > 0)))
            .collect();
        json!({ "if_index": domain["if_index"], "direction": direction, "core": lane["core"], "batch": each(&lane["received"], "batches"), "cycles": cycles })
    };
    let lanes = items(&all["domains"]).iter().flat_map(|domain| {
        domain["traffic"].as_object().into_iter().flatten().map(move |way| lane(domain, way))
    });
    let mut tables = vec![
        fields(all, RUNTIME),
        table(&all["domains"], DOMAINS),
        format!("Cycles a packet\n{}", table(&lanes.collect(), LANES)),
    ];
    tables.extend((!items(&all["ports"]).is_empty()).then(|| table(&all["ports"], PORTS)));
    tables.join("\n")
}
