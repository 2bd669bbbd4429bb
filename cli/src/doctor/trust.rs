//! Whether a virtual function's physical function lets it send and receive for other addresses.

use std::process::Command;

use serde_json::Value;
use sheath_daemon::nics::Machine;

use super::check::{Check, Status};
use super::machine::Port;

/// `None` unless the port is a virtual function whose physical function is in sight. In a guest it is not.
pub(super) fn examine(machine: &Machine, port: &Port) -> Option<Check> {
    let address = port.device.pci_address()?;
    let parent = format!("sys/bus/pci/devices/{address}/physfn");
    let is_own =
        |name: &String| name.starts_with("virtfn") && machine.link(&format!("{parent}/{name}")) == address;
    let number = machine.names(&parent).into_iter().find(is_own)?["virtfn".len()..].parse().ok()?;
    let interface = machine.names(&format!("{parent}/net")).into_iter().next()?;
    let listing = Command::new("ip").args(["-json", "-details", "link", "show", "dev", &interface]).output();
    let link =
        listing.ok().and_then(|output| serde_json::from_slice(&output.stdout).ok()).unwrap_or_default();
    // These keep a virtual function from promiscuous mode, whatever its trust.
    let is_old = ["ixgbe", "igb"].contains(&machine.link(&format!("{parent}/driver")).as_str());
    Some(judge(&address, (&interface, number), &link, is_old && port.is_promiscuous))
}

fn judge(address: &str, (interface, number): (&str, u64), link: &Value, is_blind: bool) -> Check {
    let mut functions = link[0]["vfinfo_list"].as_array().into_iter().flatten();
    let remedy = format!("ip link set {interface} vf {number} trust on spoofchk off");
    match functions.find(|function| function["vf"] == number) {
        _ if is_blind => Check::bad(
            "Trust",
            Status::Warn,
            format!("{address} is a virtual function that may get no frames for subscribers' addresses"),
            "Use it as a cable port only, or give Sheath the physical function".into(),
        ),
        Some(function) if function["trust"] == true && function["spoofchk"] != true => {
            Check::ok("Trust", format!("{interface} trusts {address}"))
        }
        Some(_) => Check::bad(
            "Trust",
            Status::Fail,
            format!("{interface} holds {address} to its own address"),
            remedy,
        ),
        None => Check::bad(
            "Trust",
            Status::Warn,
            format!("`ip` does not say whether {interface} trusts {address}"),
            remedy,
        ),
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn a_function_must_be_trusted_and_free_to_use_any_source() {
        let functions = [(false, false), (true, true), (true, false)].into_iter().zip(0..);
        let listed: Value = functions
            .map(|((trust, spoofchk), vf)| json!({ "vf": vf, "trust": trust, "spoofchk": spoofchk }))
            .collect();
        let status = |number, is_blind| {
            judge("a", ("eth0", number), &json!([{ "vfinfo_list": listed }]), is_blind).status
        };
        assert_eq!(
            [0, 1, 2, 3].map(|number| status(number, false)),
            [Status::Fail, Status::Fail, Status::Ok, Status::Warn]
        );
        assert_eq!(status(2, true), Status::Warn);
    }
}
