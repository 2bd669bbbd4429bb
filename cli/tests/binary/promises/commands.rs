//! What a script may say: commands, flags and configuration keys.

use super::facts::Facts;
use super::*;

/// The entries of a note in the help, such as `[aliases: a, b]`.
fn noted<'a>(line: &'a str, label: &str) -> impl Iterator<Item = &'a str> {
    let note = line.split_once(&format!("[{label}")).and_then(|(_, rest)| rest.split_once(": "));
    note.into_iter().flat_map(|(_, rest)| rest.split([']', '=']).next().unwrap().split(", "))
}

/// Reads the help of a command, and of every command under it.
fn read_help(place: &Place, command: &str, offers: &mut Facts, needs: &mut Facts) {
    let help = place.run(&format!("{command} -h")).ok();
    let (mut section, mut name, mut arguments) = ("", String::new(), 0);
    for line in help.lines().filter(|line| !line.trim().is_empty()) {
        let words: Vec<&str> = line.trim().split("  ").next().unwrap().split([' ', ',']).collect();
        if words[0] == "Usage:" {
            let flags = words.iter().filter(|word| word.starts_with("--"));
            let values = words.iter().filter(|word| word.starts_with('<')).count();
            flags.clone().for_each(|flag| needs.add(command, flag));
            (1..=values.saturating_sub(flags.count())).for_each(|place| needs.add(command, place));
        } else if !line.starts_with(' ') {
            section = line;
        } else if line.starts_with("        ") {
            // A description on a line of its own.
        } else if section == "Arguments:" {
            arguments += 1;
            name = arguments.to_string();
            offers.add(command, &name);
        } else if section == "Commands:" {
            offers.add(command, words[0]);
            noted(line, "alias").for_each(|alias| offers.add(command, alias));
            if words[0] != "help" {
                read_help(place, &format!("{command} {}", words[0]), offers, needs);
            }
        } else {
            let value = if words.iter().any(|word| word.starts_with('<')) { "=" } else { "" };
            for flag in words.iter().filter(|word| word.starts_with('-')) {
                offers.add(command, format!("{flag}{value}"));
                name = (*flag).to_owned();
            }
        }
        noted(line, "possible values").for_each(|value| offers.add(command, format!("{name}={value}")));
        noted(line, "env").for_each(|variable| offers.add(command, format!("{name}=${variable}")));
    }
}

#[test]
fn every_command_and_flag_remains_and_no_more_are_required() {
    let (mut offers, mut needs) = (Facts::default(), Facts::default());
    read_help(&Place::new(), "sheath", &mut offers, &mut needs);
    offers.keep("commands.txt");
    let (commands, needed) = (Facts::listed("commands.txt"), Facts::listed("required.txt"));
    for (command, need) in needs.0.difference(&needed.0) {
        assert!(commands.0.iter().all(|(old, _)| old != command), "`{command}` now requires {need}");
    }
}

#[test]
fn every_configuration_key_and_form_is_accepted() {
    let (place, every_key) = (furnish(Place::new()), read_released("every-key.toml"));
    place.write("secret", "a long secret\n");
    let other_forms = [
        ("", ""),
        ("key_state_dir = \"keys\"", "key_state_dir = false"),
        ("worker_cores = [1]", "worker_cores = \"allowed\""),
        ("kernel = \"auto\"", "kernel = \"portable\""),
        ("{ file = \"secret\" }", "\"a long secret\""),
        ("\"net_ring0\"", "\"env:DEVICES[1]\""),
    ];
    for (from, to) in other_forms {
        assert!(every_key.contains(from), "{from}");
        place.write("sheath.toml", every_key.replace(from, to));
        let mut check = place.command("sheath check --config sheath.toml");
        Ran::of(check.env("DEVICES", "net_ring8,net_ring9").output().unwrap()).ok();
    }
}
