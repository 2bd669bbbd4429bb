//! `sheath show`: the daemon's answers as aligned tables.

use clap::{Args, Subcommand};
use serde_json::Value;
use sheath_wire::MacAddr;

use crate::config::BINDINGS;
use crate::failure::Failure;
use crate::files::{plain, print};
use crate::socket::{Address, Request};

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
    /// One modem: its keys, limits, addresses, traffic and last refusals.
    Modem { mac: MacAddr },
    /// Every SA, with the sequence numbers and lifetimes of its keys.
    Keys,
    /// Filter rules and their match counters.
    Filters,
    /// The addresses that each modem holds.
    Cpe,
    /// CAs, their trust, their days left, and the modems under each.
    Certs,
    /// Drops, by reason.
    Errors,
    /// The kernel, the cores and each domain's traffic.
    Runtime,
}

pub(crate) fn run(options: Options) -> Result<(), Failure> {
    let (request, render): (Request, fn(&Value) -> String) = match options.topic {
        Topic::Modems => (Request::Modems, modems),
        Topic::Modem { mac } => (Request::Modem { mac }, modem),
        Topic::Keys => (Request::Keys, |all| table(&all["associations"], KEYS)),
        Topic::Filters => (Request::Filters, |all| table(&all["rules"], FILTERS)),
        Topic::Cpe => (Request::Cpe, |all| table(&all["addresses"], CPE)),
        Topic::Certs => (Request::Certs, certs),
        Topic::Errors => (Request::Errors, |all| table(&all["drops"], ERRORS)),
        Topic::Runtime => {
            (Request::Runtime, |all| fields(all, RUNTIME) + "\n" + &table(&all["domains"], DOMAINS))
        }
    };
    let answer = options.address.call(&request)?;
    print(&if options.json { format!("{answer:#}\n") } else { render(&answer) })
}

/// Headings, each with the JSON pointer of its value.
type Columns = &'static [(&'static str, &'static str)];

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
    ("State", "/state"),
    ("IP address", "/ip"),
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
    ("Filter groups", "/bound"),
    ("Downstream", "/downstream"),
    ("Upstream", "/upstream"),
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
    ("Host", "/host"),
    ("Type", "/host_type"),
];
const CERTS: Columns = &[
    ("Index", "/index"),
    ("Trust", "/trust"),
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
];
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

fn modem(modem: &Value) -> String {
    let groups = BINDINGS
        .iter()
        .zip(modem["filter_groups"].as_array().into_iter().flatten())
        .filter(|(_, group)| **group != 0);
    let mut shown = modem.clone();
    shown["bound"] = groups.map(|(name, group)| (*name, group.clone())).collect();
    let addresses =
        modem["addresses"].as_array().filter(|all| !all.is_empty()).map(|_| table(&modem["addresses"], CPE));
    fields(&shown, MODEM) + &addresses.map_or_else(String::new, |table| format!("\n{table}"))
}

fn certs(all: &Value) -> String {
    let others = fields(all, &[("Provisioned", "/provisioned"), ("Hot list", "/hot_list")]);
    let warnings = all["warnings"]
        .as_array()
        .into_iter()
        .flatten()
        .filter_map(cell)
        .map(|warning| format!("warning: {warning}\n"));
    table(&all["authorities"], CERTS) + &others + &warnings.collect::<String>()
}

/// One line for each value that is there.
fn fields(object: &Value, names: Columns) -> String {
    let rows = names
        .iter()
        .filter_map(|(name, pointer)| Some(vec![name.to_string(), cell(object.pointer(pointer)?)?]));
    align(&rows.collect::<Vec<_>>())
}

/// A column that is empty in every row is left out.
fn table(rows: &Value, columns: Columns) -> String {
    let rows = rows.as_array().map_or(&[][..], Vec::as_slice);
    let value = |row: &Value, pointer| row.pointer(pointer).and_then(cell);
    let used: Vec<_> = columns
        .iter()
        .filter(|(_, pointer)| rows.is_empty() || rows.iter().any(|row| value(row, pointer).is_some()))
        .collect();
    let body = rows.iter().map(|row| {
        used.iter().map(|(_, pointer)| value(row, pointer).unwrap_or_else(|| "-".into())).collect()
    });
    align(
        &std::iter::once(used.iter().map(|(name, _)| name.to_string()).collect())
            .chain(body)
            .collect::<Vec<_>>(),
    )
}

pub(crate) fn align(rows: &[Vec<String>]) -> String {
    let width = |column: usize| rows.iter().map(|row| row[column].chars().count()).max().unwrap_or(0);
    let widths: Vec<usize> = (0..rows.first().map_or(0, Vec::len)).map(width).collect();
    let line = |row: &Vec<String>| {
        let padded: String =
            row.iter().zip(&widths).map(|(text, &width)| format!("{text:width$}  ")).collect();
        padded.trim_end().to_owned() + "\n"
    };
    rows.iter().map(line).collect()
}

fn cell(value: &Value) -> Option<String> {
    let text = match value {
        Value::Null => return None,
        Value::Bool(flag) => if *flag { "yes" } else { "no" }.into(),
        Value::Number(number) => number.to_string(),
        Value::String(text) => plain(text),
        Value::Array(items) => items.iter().filter_map(cell).collect::<Vec<_>>().join("; "),
        Value::Object(fields) => {
            let pairs = fields.iter().filter_map(|(name, value)| {
                Some(format!("{} {}", plain(name).replace('_', " "), cell(value)?))
            });
            pairs.collect::<Vec<_>>().join(", ")
        }
    };
    (!text.is_empty()).then_some(text)
}
