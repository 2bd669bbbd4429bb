//! The memory that filter groups take. It is alone in its process, so that the resident size is its own.

use sheath_dataplane::cipher::Kernel;
use sheath_dataplane::classifier::{MaskedByte, Rule, Rules};
use sheath_dataplane::tables::{self, Layout};
use sheath_wire::GroupId;

fn resident_mib() -> usize {
    let status = std::fs::read_to_string("/proc/self/status").unwrap();
    let line = status.lines().find_map(|line| line.strip_prefix("VmHWM:")).unwrap();
    line.trim_end_matches("kB").trim().parse::<usize>().unwrap() / 1024
}

#[test]
fn all_groups_of_128_rules_fit_in_512_mib() {
    // The worst case: both families have over 64 rules, and every byte of both keys is tested.
    let rule = |index: i64| {
        let host = match index {
            1 => Some("192.0.2.1/32"),
            2 => Some("2001:db8::1/128"),
            _ => None,
        };
        let (host, port, byte) = (
            host.map(|host| host.parse::<ipnet::IpNet>().unwrap().into()),
            Some(index as u16),
            MaskedByte { value: 1, mask: 1 },
        );
        Rule {
            source: host,
            destination: host,
            protocol: Some(6),
            tos: byte,
            source_port: port,
            destination_port: port,
            tcp_flags: byte,
            ..Rule::default()
        }
    };
    let rules: Rules = (1..=128).map(|index| (index.try_into().unwrap(), rule(index))).collect();
    let (mut writer, _readers) =
        tables::create(Layout { domains: 0, workers: 8, max_hosts: 1, kernel: Kernel::best() }).unwrap();
    (1..=1024).filter_map(GroupId::new).for_each(|group| writer.set_group(group, &rules));
    println!("{} MiB", resident_mib());
    assert!((100..512).contains(&resident_mib()), "{} MiB", resident_mib());
}
