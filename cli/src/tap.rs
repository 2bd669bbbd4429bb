//! `sheath trace` and `sheath capture`.

use std::collections::BTreeMap;
use std::fs::OpenOptions;
use std::io::{self, BufWriter, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::PathBuf;
use std::sync::atomic::Ordering;
use std::time::{Duration, Instant};

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use pcap_file::DataLink;
use pcap_file::pcapng::PcapNgWriter;
use pcap_file::pcapng::blocks::enhanced_packet::{EnhancedPacketBlock, EnhancedPacketOption};
use pcap_file::pcapng::blocks::interface_description::{
    InterfaceDescriptionBlock, InterfaceDescriptionOption,
};
use serde_json::Value;
use sheath_daemon::Failure;
use sheath_daemon::files::print;
use sheath_daemon::host;
use sheath_daemon::socket::{Client, MAX_COUNT, Request};
use sheath_wire::MacAddr;

use crate::address::Address;
use crate::table::{align, cell, items};
use crate::values::parse_seconds;

const POLL: Duration = Duration::from_millis(10);
/// pcapng's flags.
const INBOUND: u32 = 1;
const OUTBOUND: u32 = 2;

#[derive(clap::Args)]
struct Scope {
    #[command(flatten)]
    address: Address,
    /// Only this MAC domain.
    #[arg(long, value_name = "IF_INDEX")]
    domain: Option<u32>,
    /// Stop after this long, even if fewer packets have come.
    #[arg(long, default_value_t = 30.0, value_name = "S", value_parser = parse_seconds)]
    seconds: f64,
}

#[derive(clap::Args)]
pub(crate) struct TraceOptions {
    /// A modem, or one host behind it.
    mac: MacAddr,
    /// How many packets, in both directions together.
    #[arg(long, short = 'n', default_value_t = 10, value_name = "N", value_parser = clap::value_parser!(u64).range(1..=MAX_COUNT))]
    count: u64,
    /// Print one line of JSON for each packet.
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    scope: Scope,
}

#[derive(clap::Args)]
pub(crate) struct CaptureOptions {
    /// The pcapng file to write, or - for standard output.
    file: PathBuf,
    /// Only this modem, or this host. By default, everything.
    #[arg(long, value_name = "MAC")]
    modem: Option<MacAddr>,
    /// How many frames, in both directions together.
    #[arg(long, short = 'n', default_value_t = 1000, value_name = "N", value_parser = clap::value_parser!(u64).range(1..=MAX_COUNT))]
    count: u64,
    #[command(flatten)]
    scope: Scope,
}

pub(crate) fn trace(TraceOptions { mac, count, json, scope }: TraceOptions) -> Result<(), Failure> {
    let (mut client, mut number) = (scope.address.connect()?, 0);
    client.call(&Request::Trace { mac, domain: scope.domain, count })?;
    follow(client, scope.seconds, |records| {
        let render = |record| {
            number += 1;
            if json { format!("{record}\n") } else { render(number, record) }
        };
        print(&records.iter().map(render).collect::<String>())
    })
}

pub(crate) fn capture(CaptureOptions { file, modem, count, scope }: CaptureOptions) -> Result<(), Failure> {
    let unwritable =
        |cause: &dyn std::fmt::Display| Failure::Failed(format!("cannot write {}: {cause}", file.display()));
    let mut client = scope.address.connect()?;
    client.call(&Request::Capture { mac: modem, domain: scope.domain, count })?;
    let out: Box<dyn Write> = match file.to_str() {
        Some("-") => Box::new(io::stdout()),
        _ => {
            let opened = OpenOptions::new().write(true).create(true).truncate(true).mode(0o600).open(&file);
            Box::new(opened.map_err(|cause| unwritable(&cause))?)
        }
    };
    let writer = PcapNgWriter::new(BufWriter::new(out)).map_err(|cause| unwritable(&cause))?;
    let mut capture = Capture { writer, interfaces: BTreeMap::new() };
    follow(client, scope.seconds, |records| capture.write(records).map_err(|cause| unwritable(&cause)))
}

/// Hands on the records until there are enough, the time is up, or the user interrupts.
fn follow(
    mut client: Client,
    seconds: f64,
    mut take: impl FnMut(&[Value]) -> Result<(), Failure>,
) -> Result<(), Failure> {
    let (stop, start, mut taken) = (host::stop_signal()?, Instant::now(), 0);
    loop {
        let page = client.call(&Request::Read)?;
        let records = items(&page["records"]);
        take(records)?;
        taken += records.len();
        let ending = match page["state"].as_str() {
            Some("done") => "",
            Some("replaced") => "; another trace or capture took over",
            _ if stop.load(Ordering::Relaxed) => "; interrupted",
            _ if start.elapsed().as_secs_f64() >= seconds => "; the time ran out",
            _ => {
                std::thread::sleep(if records.is_empty() { POLL } else { Duration::ZERO });
                continue;
            }
        };
        eprintln!("{taken} packets, {} missed{ending}", page["missed"]);
        return Ok(());
    }
}

struct Capture {
    writer: PcapNgWriter<BufWriter<Box<dyn Write>>>,
    /// One for each domain, by if_index.
    interfaces: BTreeMap<u64, u32>,
}

impl Capture {
    fn write(&mut self, records: &[Value]) -> Result<(), Box<dyn std::error::Error>> {
        for record in records {
            let (if_index, next) =
                (record["if_index"].as_u64().unwrap_or_default(), self.interfaces.len() as u32);
            let interface_id = *self.interfaces.entry(if_index).or_insert(next);
            if interface_id == next {
                let options = vec![InterfaceDescriptionOption::IfName(format!("domain{if_index}").into())];
                self.writer.write_pcapng_block(InterfaceDescriptionBlock {
                    linktype: DataLink::DOCSIS,
                    snaplen: 0,
                    options,
                })?;
            }
            let data = STANDARD.decode(record["frame"].as_str().unwrap_or_default())?;
            self.writer.write_pcapng_block(EnhancedPacketBlock {
                interface_id,
                timestamp: Duration::from_micros(record["unix_micros"].as_u64().unwrap_or_default()),
                original_len: data.len() as u32,
                data: data.into(),
                options: vec![EnhancedPacketOption::Flags(if record["direction"] == "upstream" {
                    INBOUND
                } else {
                    OUTBOUND
                })],
            })?;
        }
        Ok(self.writer.get_mut().flush()?)
    }
}

/// One line for each stage that the packet reached, in its direction's order.
fn render(number: u64, record: &Value) -> String {
    let text = |pointer: &str| record.pointer(pointer).and_then(cell);
    let end = |which: usize| {
        let port =
            text(&format!("/packet/ports/{which}")).map_or_else(String::new, |port| format!(" port {port}"));
        Some(text(&format!("/packet/addresses/{which}"))? + &port)
    };
    let content = || match record["packet"]["type"].as_str()? {
        "ip" => Some(format!("IP protocol {}, {} > {}", text("/packet/protocol")?, end(0)?, end(1)?)),
        "arp" => Some(format!("ARP, {} > {}", end(0)?, end(1)?)),
        "management" => Some(format!("management message of type {}", text("/packet/message_type")?)),
        _ => Some("not IP".into()),
    };
    let frame = || {
        Some(format!(
            "{} bytes, {} > {}, {}",
            text("/packet/bytes")?,
            text("/packet/macs/0")?,
            text("/packet/macs/1")?,
            content()?
        ))
    };
    let modem = || Some(format!("modem {}, SID {}", text("/modem/mac")?, text("/modem/sid")?));
    let key = || Some(format!("SAID {}, key {}", text("/key/said")?, text("/key/sequence")?));
    let filter = || {
        let rule = text("/filter/rule").map_or("no rule matches".into(), |rule| format!("rule {rule}"));
        Some(format!("group {}, {rule}: {}", text("/filter/group")?, text("/filter/action")?))
    };
    let way = |words: String| {
        let names =
            [("session", "session"), ("channel", "channel"), ("dsid", "DSID"), ("sequence", "sequence")];
        let known = names
            .iter()
            .filter_map(|(field, name)| Some(format!(", {name} {}", text(&format!("/cable/{field}"))?)));
        words + &known.collect::<String>()
    };
    let dropped = text("/drop/reason")
        .zip(text("/drop/meaning"))
        .map(|(reason, meaning)| format!("{reason}. {meaning}"));
    let (passes, is_data) = (dropped.is_none(), record["packet"]["type"] != "management");
    let if_passed = |words: &str| passes.then(|| words.to_owned());
    let filter = filter().or(if_passed("none applies").filter(|_| is_data));
    let mut stages = match record["direction"].as_str() {
        Some("upstream") => vec![
            (
                "receive",
                Some(way(
                    text("/grant").map_or("no unicast grant".into(), |sid| format!("grant to SID {sid}"))
                )),
            ),
            ("lookup", modem()),
            ("decrypt", key().or(frame().map(|_| "it came in the clear".into()))),
            ("frame", frame()),
            ("source", (is_data && (passes || filter.is_some())).then(|| "admitted".into())),
            ("filter", filter),
            (
                "transmit",
                if_passed(if is_data {
                    "to the network"
                } else {
                    "to the control thread or the MAC software"
                }),
            ),
        ],
        _ => vec![
            ("receive", frame()),
            ("lookup", modem().or(if_passed("a group address"))),
            ("filter", filter),
            ("encrypt", key().filter(|_| passes).or(if_passed("it goes in the clear"))),
            ("transmit", if_passed("to the cable").map(way)),
        ],
    };
    stages.push(("drop", dropped));
    let lines: Vec<_> =
        stages.into_iter().filter_map(|(stage, text)| Some(vec![format!("  {stage}"), text?])).collect();
    let micros = record["unix_micros"].as_u64().unwrap_or_default();
    let (second, [direction, domain]) =
        (micros / 1_000_000, ["/direction", "/if_index"].map(|name| text(name).unwrap_or_default()));
    let time = format!(
        "{:02}:{:02}:{:02}.{:06} UTC",
        second / 3600 % 24,
        second / 60 % 60,
        second % 60,
        micros % 1_000_000
    );
    format!("Packet {number}, {time}, {direction}, domain {domain}\n{}\n", align(&lines))
}
