//! `sheath-bench`: Sheath and its fastest peer, in turns on one core with the same packets and keys.

mod bonding;
mod ciphers;
mod classify;
mod control;
mod cores;
mod daemon;
mod etcd;
mod failover;
mod latency;
mod measure;
mod peers;
mod pipeline;
mod plot;
mod process;
mod restart;
mod site;
mod stages;
mod storm;
mod tester;
mod throughput;
mod walk;

use std::path::PathBuf;
use std::process::ExitCode;

use clap::Parser;
use serde_json::{Value, json};
use sheath_dataplane::cipher::Kernel;

use crate::measure::{Case, Report, Row};

/// Compares Sheath with the fastest peers. A ratio above 1 means that Sheath is ahead.
#[derive(Parser)]
#[command(version)]
struct Arguments {
    /// Print JSON in place of the table.
    #[arg(long)]
    json: bool,
    /// Run only the rows whose names start with this.
    #[arg(long, value_name = "PREFIX", default_value = "")]
    only: String,
    /// Also draw the ratios, as SVG.
    #[arg(long, value_name = "FILE")]
    plot: Option<PathBuf>,
}

fn main() -> ExitCode {
    // Otherwise OpenSSL may tear itself down at exit, under a cluster's thread.
    openssl::init();
    let arguments = Arguments::parse();
    let (cases, others): (Vec<Case>, Vec<Case>) = ciphers::cases()
        .into_iter()
        .chain(classify::cases())
        .chain(pipeline::cases())
        .chain(bonding::cases())
        .chain(process::cases())
        .chain(control::cases())
        .chain([storm::case()])
        .chain(walk::cases())
        .partition(|case| case.name.starts_with(&arguments.only));
    let reports = [restart::REPORT, failover::REPORT, stages::REPORT, latency::REPORT, throughput::REPORT];
    let is_wanted = |report: &&Report| report.name.starts_with(&arguments.only);
    if cases.is_empty() && !reports.iter().any(|report| is_wanted(&report)) {
        let names: Vec<_> =
            others.iter().map(|case| case.name.as_str()).chain(reports.map(|report| report.name)).collect();
        eprintln!("no row starts with {:?}; the rows are {}", arguments.only, names.join(", "));
        return ExitCode::from(2);
    }
    cores::pin(cores::measured());

    let (cpu, kernel) = (cpu_name(), Kernel::best());
    if !arguments.json {
        println!("{cpu}; kernel {kernel}; intel-ipsec-mb path {}\n", ipsec_mb::Peer::default().path());
        println!(
            "{:<24}{:>9}{:>9}  {:<8}{:>8}  {:<18}against",
            "row", "ours", "peer", "unit", "ratio", "quartiles"
        );
    }
    let rows = cases.into_iter().map(Case::run).inspect(|row| {
        if !arguments.json {
            let Row { name, unit, ours, peer, ratio, ratio_quartiles: [low, high], against } = row;
            let spread = format!("{low:.2} to {high:.2}");
            let digits = if *peer < 0.1 { 4 } else { 2 };
            println!("{name:<24}{ours:>9.2}{peer:>9.digits$}  {unit:<8}{ratio:>8.2}  {spread:<18}{against}");
        }
    });
    let rows: Vec<Row> = rows.collect();
    let mut all = json!({ "cpu": cpu, "kernel": kernel, "rows": rows });
    for report in reports.iter().filter(is_wanted) {
        let lines = (report.measure)();
        if !arguments.json {
            print_report(report, &lines);
        }
        let object = |line: Vec<Value>| report.columns.iter().copied().zip(line).collect::<Value>();
        all[report.key] = lines.into_iter().map(object).collect();
    }
    if arguments.json {
        println!("{all:#}");
    }
    if let Some(path) = arguments.plot
        && let Err(cause) = std::fs::write(&path, plot::svg(&rows))
    {
        eprintln!("cannot write {}: {cause}", path.display());
        return ExitCode::FAILURE;
    }
    ExitCode::SUCCESS
}

fn print_report(report: &Report, lines: &[Vec<Value>]) {
    let text = |cell: &Value| cell.as_str().map_or_else(|| cell.to_string(), String::from);
    let headings = report.columns.iter().map(|&name| name.to_owned()).collect();
    let lines: Vec<Vec<String>> =
        [headings].into_iter().chain(lines.iter().map(|line| line.iter().map(text).collect())).collect();
    let width = |column: usize| lines.iter().map(|line| line[column].len() + 2).max().unwrap_or(0);
    println!("\n{}", report.name);
    for line in &lines {
        println!(
            "{}",
            line.iter()
                .enumerate()
                .map(|(column, cell)| format!("{cell:>0$}", width(column)))
                .collect::<String>()
        );
    }
}

fn cpu_name() -> String {
    let info = std::fs::read_to_string("/proc/cpuinfo").unwrap_or_default();
    let field =
        |name: &str| info.lines().find_map(|line| line.strip_prefix(name)?.trim_start().strip_prefix(": "));
    let [name, family, model] =
        ["model name", "cpu family", "model"].map(|name| field(name).unwrap_or("unknown"));
    format!("{name} (family {family}, model {model})")
}
