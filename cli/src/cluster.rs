//! `sheath cluster`: the nodes of a group, and handing over between them.

use serde_json::Value;
use sheath_daemon::Failure;
use sheath_daemon::files::{plain, print};
use sheath_daemon::socket::Request;

use crate::address::Address;
use crate::table::align;

#[derive(clap::Args)]
pub(crate) struct Options {
    #[command(flatten)]
    address: Address,
    /// Print the daemon's answer as JSON.
    #[arg(long, global = true)]
    json: bool,
    #[command(subcommand)]
    command: Command,
}

#[derive(clap::Subcommand)]
enum Command {
    /// Show each node of the daemon's group.
    Status,
    /// Have the active node hand over to a standby, and wait until that forwards. Any node of the group takes this.
    Switchover {
        /// The standby. By default, this node if it is one, or else any that is free.
        #[arg(long, value_name = "NODE")]
        to: Option<String>,
    },
}

pub(crate) fn run(Options { address, json, command }: Options) -> Result<(), Failure> {
    let (request, describe): (_, fn(&Value) -> String) = match command {
        Command::Status => (Request::Cluster, describe_status),
        Command::Switchover { to } => {
            (Request::Switchover { to }, |answer| format!("{} is active\n", text(&answer["active"])))
        }
    };
    let answer = address.call(&request)?;
    print(&if json { format!("{answer:#}\n") } else { describe(&answer) })
}

fn describe_status(status: &Value) -> String {
    let [group, node, role] = ["group", "node", "role"].map(|field| text(&status[field]));
    let mut lines =
        format!("Group {group}: this node, {node}, is {role} and {}.\n", state(&role, &status["protected"]));
    let list = |field: &str| status[field].as_array().cloned().unwrap_or_default();
    lines.extend(list("faults").iter().map(|fault| format!("Fault: {}\n", text(fault))));
    let row = |node: &Value| {
        let role = text(&node["role"]);
        let state = match &node["busy_with"] {
            Value::Null => state(&role, &node["current"]).into(),
            group => format!("runs group {}", text(group)),
        };
        vec![text(&node["node"]), role, state, text(&node["version"])]
    };
    let mut rows: Vec<_> = list("nodes").iter().map(row).collect();
    if !rows.is_empty() {
        rows.insert(0, ["NODE", "ROLE", "STATE", "VERSION"].map(String::from).into());
        lines += &format!("\n{}", align(&rows));
    }
    lines
}

fn state(role: &str, is_whole: &Value) -> &'static str {
    match (role, is_whole.as_bool()) {
        ("standby", Some(true)) => "current",
        ("standby", _) => "behind",
        (_, Some(true)) => "protected",
        _ => "unprotected",
    }
}

fn text(value: &Value) -> String {
    plain(value.as_str().unwrap_or_default())
}
