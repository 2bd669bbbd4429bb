//! Imports point one way: within a crate, no module depends on a sibling that depends on it.

use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;

/// A module's path from its crate's root.
type Module = Vec<String>;
type Tokens<'a> = std::slice::Iter<'a, String>;

/// Reads one path, and spreads out its `{}` groups.
fn spread(tokens: &mut Tokens<'_>, mut path: Module, found: &mut Vec<Module>) {
    let next_is = |tokens: &Tokens<'_>, token| tokens.as_slice().first().is_some_and(|next| next == token);
    loop {
        match tokens.next().map(String::as_str) {
            Some("{") => loop {
                if !next_is(tokens, "}") {
                    spread(tokens, path.clone(), found);
                }
                if tokens.find(|token| matches!(token.as_str(), "," | "}")).is_none_or(|token| token == "}") {
                    return;
                }
            },
            name => path.extend(name.map(String::from)),
        }
        if !next_is(tokens, ":") {
            return found.push(path);
        }
        tokens.nth(1);
    }
}

/// Every path that starts with `root`, outside comments and unit tests.
fn paths(source: &str, root: &str) -> Vec<Module> {
    let code =
        source.split("#[cfg(test)]").next().unwrap().lines().map(|line| line.split("//").next().unwrap());
    let spaced = |c: char| if c.is_alphanumeric() || c == '_' { c.to_string() } else { format!(" {c} ") };
    let code: String = code.flat_map(|line| line.chars().chain([' '])).map(spaced).collect();
    let (tokens, mut found): (Vec<String>, _) =
        (code.split_whitespace().map(String::from).collect(), Vec::new());
    for (at, _) in
        tokens.windows(3).enumerate().filter(|(_, near)| near[0] != ":" && near[1..] == [root, ":"])
    {
        spread(&mut tokens[at + 1..].iter(), Vec::new(), &mut found);
    }
    found
}

/// The module that defines what `path` names, through its parent's re-exports.
fn home(files: &BTreeMap<Module, String>, path: &[String]) -> Module {
    let depth = (0..=path.len()).rfind(|&depth| files.contains_key(&path[..depth])).unwrap();
    let (parent, item) = (&path[..depth], path.get(depth));
    let mut children = files.keys().filter(|child| child.len() == depth + 1 && child.starts_with(parent));
    let exports =
        |child: &&Module| paths(&files[parent], &child[depth]).iter().any(|export| export.last() == item);
    children.find(exports).map_or(parent.to_vec(), Clone::clone)
}

/// The modules that lie on a cycle among siblings, or depend on one.
fn tangled(files: &BTreeMap<Module, String>) -> BTreeSet<String> {
    let mut edges = BTreeSet::new();
    for (module, source) in files {
        for path in [paths(source, "crate"), paths(source, "super")].concat() {
            let ups = path.iter().take_while(|name| *name == "super").count();
            let absolute = if ups == 0 {
                path[1..].to_vec()
            } else {
                [&module[..module.len() - ups], &path[ups..]].concat()
            };
            let target = home(files, &absolute);
            let shared = module.iter().zip(&target).take_while(|(one, other)| one == other).count();
            if shared < module.len().min(target.len()) {
                edges.insert((module[..=shared].join("::"), target[..=shared].join("::")));
            }
        }
    }
    loop {
        let importers: BTreeSet<String> = edges.iter().map(|edge| edge.0.clone()).collect();
        if edges.extract_if(.., |edge| !importers.contains(&edge.1)).count() == 0 {
            return importers;
        }
    }
}

fn read(folder: &Path, module: &[String], files: &mut BTreeMap<Module, String>) {
    for path in std::fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path()) {
        let child = [module, &[path.file_stem().unwrap().to_str().unwrap().into()]].concat();
        match path.file_name().unwrap().to_str().unwrap() {
            _ if path.is_dir() => read(&path, &child, files),
            "lib.rs" | "mod.rs" => _ = files.insert(module.into(), std::fs::read_to_string(path).unwrap()),
            name if name.ends_with(".rs") => _ = files.insert(child, std::fs::read_to_string(path).unwrap()),
            _ => {}
        }
    }
}

#[test]
fn no_modules_import_each_other() {
    let crates = "wire cipher ffi/dpdk dataplane snmp control daemon modem lab cli bench fuzz".split(' ');
    let faults = crates.filter_map(|name| {
        let mut files = BTreeMap::new();
        read(&Path::new(env!("CARGO_MANIFEST_DIR")).join("..").join(name).join("src"), &[], &mut files);
        Some((name, tangled(&files))).filter(|(_, modules)| !modules.is_empty())
    });
    assert_eq!(faults.collect::<Vec<_>>(), []);
}

#[test]
fn a_cycle_is_found_through_a_group_and_a_re_export() {
    let with = |last: &str| {
        let files =
            [("", "pub use b::{One, Two};"), ("a", "use crate::{c, Two};"), ("b", last), ("c", "fn c() {}")];
        let module = |name: &str| name.split_whitespace().map(String::from).collect();
        tangled(&files.map(|(name, source)| (module(name), source.into())).into())
    };
    assert_eq!(with("fn b() { super::a::call() }"), ["a", "b"].map(String::from).into());
    assert!(with("fn b() { super::c::call() } // not crate::a").is_empty());
}
