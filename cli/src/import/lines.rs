//! Finds the relevant statements in a saved configuration.

use sheath_dataplane::classifier::RuleIndex;
use sheath_wire::GroupId;

/// Each keyword of a rule, and how many values follow it.
pub(super) const KEYWORDS: [(&str, usize); 17] = [
    ("src-ip", 1),
    ("src-mask", 1),
    ("dest-ip", 1),
    ("dest-mask", 1),
    ("v6-src-address", 1),
    ("v6-src-pfxlen", 1),
    ("v6-dest-address", 1),
    ("v6-dest-pfxlen", 1),
    ("ip-version", 1),
    ("ip-proto", 1),
    ("ip-tos", 2),
    ("src-port", 1),
    ("dest-port", 1),
    ("tcp-flags", 2),
    ("match-action", 1),
    ("status", 1),
    ("log", 0),
];

/// A line of the file, numbered from 1.
#[derive(Clone, Copy, Debug)]
pub(super) struct Line<'a> {
    pub(super) number: usize,
    pub(super) text: &'a str,
}

impl Line<'_> {
    /// The text, cut short after any word that announces a secret.
    pub(super) fn without_secret(&self) -> String {
        let lower = self.text.to_ascii_lowercase();
        let end = ["secret", "password", "key-string"]
            .iter()
            .filter_map(|word| Some(lower.find(word)? + word.len()))
            .min();
        end.filter(|&end| end < lower.len())
            .map_or(self.text.into(), |end| format!("{} ...", &self.text[..end]))
    }
}

/// A `cable` line that has one of these in a word is about privacy or subscriber management.
const SUBJECTS: [&str; 16] = [
    "privacy",
    "bpi",
    "secret",
    "source-verify",
    "leasequery",
    "tftp-enforce",
    "hotlist",
    "security",
    "cpe",
    "max-hosts",
    "access-group",
    "submg",
    "subscriber",
    "trust",
    "clone",
    "-mic",
];

/// A line about privacy, secrets or source verification.
#[derive(Debug, PartialEq, Eq)]
pub(super) struct Security {
    /// Those after `cable`, as they were written.
    pub(super) words: Vec<String>,
    pub(super) negated: bool,
    pub(super) interface: Option<String>,
}

/// `words` are in lower case. `negated` is the `no` form.
#[derive(Debug, PartialEq, Eq)]
pub(super) enum Statement {
    Rule { group: GroupId, index: RuleIndex, words: Vec<String>, negated: bool },
    DeleteGroup(GroupId),
    Default { words: Vec<String>, negated: bool },
    Security(Security),
    Unusable(String),
}

/// What the lines so far have opened.
#[derive(Default)]
enum Block {
    #[default]
    None,
    /// `cable filter group N`, with its number as written.
    Group(String),
    Interface(String),
    /// `cable source-verify group NAME`.
    Sources(String),
    /// Free text, up to this delimiter.
    Banner(String),
}

pub(super) fn statements(text: &str) -> Vec<(Line<'_>, Statement)> {
    let mut block = Block::None;
    let mut last_rule = None;
    let read = |(number, raw): (usize, _)| {
        let statement =
            read_line(raw, &mut block).or_else(|| continuation(raw, last_rule)).inspect(|statement| {
                last_rule = if let Statement::Rule { group, index, .. } = *statement {
                    Some((group, index))
                } else {
                    None
                }
            });
        last_rule = last_rule.filter(|_| statement.is_some() || raw.trim().is_empty());
        let statement = statement?;
        Some((Line { number, text: raw.trim() }, statement))
    };
    let mut found: Vec<_> = (1..).zip(text.lines()).filter_map(read).collect();
    if let (Block::Banner(_), false) = (block, found.is_empty()) {
        let last = Line { number: text.lines().count(), text: "banner" };
        found.push((
            last,
            Statement::Unusable("a banner is never closed, so the lines after it were not read".into()),
        ));
    }
    found
}

/// Whether a word is a keyword, or what is left of one that was cut in two.
fn is_keyword_end(word: &str) -> bool {
    KEYWORDS.iter().any(|(keyword, _)| keyword.ends_with(word))
}

fn read_line(raw: &str, block: &mut Block) -> Option<Statement> {
    if let Block::Banner(delimiter) = block {
        if raw.contains(delimiter.as_str()) {
            *block = Block::None;
        }
        return None;
    }
    let lower = without_prompt(raw.trim()).to_lowercase();
    let all: Vec<&str> = lower.split_whitespace().take_while(|word| !word.starts_with(['!', '#'])).collect();
    let mut words = all.strip_prefix(&["configure"]).unwrap_or(&all);
    // Cisco puts `no` first, and Arris also takes it last.
    let positive = words.strip_prefix(&["no"]).or(words.strip_suffix(&["no"]));
    words = positive.unwrap_or(words);
    let (negated, is_indented) = (positive.is_some(), raw.starts_with(char::is_whitespace));
    let unusable = |why: &str| Some(Statement::Unusable(why.into()));
    match (words, &*block) {
        ([], _) | (["description" | "remark", ..], _) => None,
        (["banner", ..], _) => {
            *block = banner(raw);
            None
        }
        (["index", rest @ ..], Block::Group(group)) => Some(rule(group, rest, negated)),
        (["cable", "filter", "group", group], _) if negated => {
            Some(group_id(group).map_or_else(Statement::Unusable, Statement::DeleteGroup))
        }
        (["cable", "filter", "group", group], _) => {
            *block = Block::Group((*group).into());
            None
        }
        (["cable", "filter", "group", group, "index", rest @ ..], _) => Some(rule(group, rest, negated)),
        (["cable", "submgmt", "default", ..], Block::Interface(_)) if is_indented => {
            unusable("Sheath has no defaults for one interface")
        }
        (["cable", "submgmt", "default", rest @ ..], _) => {
            Some(Statement::Default { words: owned(rest), negated })
        }
        (["show", ..], _) => None,
        _ if words.windows(2).any(|pair| {
            pair[0].ends_with("cable") && (pair[1].starts_with("filter") || pair[1].starts_with("submg"))
        }) =>
        {
            unusable("Sheath has no such setting, or the line is damaged")
        }
        (["prefix", prefix], Block::Sources(group)) => {
            let words = owned(&["source-verify", "group", group, "prefix", prefix]);
            Some(Statement::Security(Security { words, negated, interface: None }))
        }
        _ if is_about_security(words) => Some(Statement::Security(security(raw, negated, block))),
        (["index", ..], Block::None) => unusable("it is in no `cable filter group` block"),
        (["exit" | "end"], _) => {
            *block = Block::None;
            None
        }
        (_, Block::Group(_)) if is_indented || words.contains(&"index") => {
            unusable("it is in a filter group, but is not an `index` line")
        }
        _ if is_indented => None,
        _ => {
            *block =
                if words[0] == "interface" { Block::Interface(words[1..].join(" ")) } else { Block::None };
            None
        }
    }
}

fn is_about_security(words: &[&str]) -> bool {
    let subject = words.iter().skip_while(|word| !word.ends_with("cable")).skip(1);
    let limits_resolution = words.windows(2).any(|pair| matches!(pair, ["arp" | "nd", "filter"]));
    words.first() != Some(&"snmp-server")
        && subject
            .into_iter()
            .any(|word| limits_resolution || SUBJECTS.iter().any(|part| word.contains(part)))
}

/// Reads the line again as it was written, since a secret has capitals and may look like a comment.
fn security(raw: &str, negated: bool, block: &mut Block) -> Security {
    let all: Vec<&str> = without_prompt(raw.trim()).split_whitespace().collect();
    let is = |word: &str, keyword| word.eq_ignore_ascii_case(keyword);
    // Arris names the interface on the same line, and Cisco's interfaces are themselves called `cable`.
    let names_interface = |at: usize| at > 0 && is(all[at - 1], "interface");
    let start = (0..all.len()).find(|&at| is(all[at], "cable") && !names_interface(at));
    let (before, after) = start.map_or((&[][..], &all[..]), |at| (&all[..at], &all[at + 1..]));
    let has_secret = after.first().is_some_and(|first| first.to_ascii_lowercase().contains("secret"));
    let after = if has_secret {
        after
    } else {
        &after[..after.iter().take_while(|word| !word.starts_with(['!', '#'])).count()]
    };
    let words = owned(after.split_last().filter(|(last, _)| is(last, "no")).map_or(after, |(_, rest)| rest));
    let inline = before.iter().position(|word| is(word, "interface")).map(|at| {
        before[at + 1..].iter().filter(|word| !is(word, "no")).copied().collect::<Vec<_>>().join(" ")
    });
    let interface = match &*block {
        Block::Interface(name) if raw.starts_with(char::is_whitespace) || raw.contains("-if)#") => {
            inline.or(Some(name.clone()))
        }
        _ => inline,
    };
    if let [verify, group, name] = &words[..]
        && is(verify, "source-verify")
        && is(group, "group")
        && !negated
    {
        *block = Block::Sources(name.clone());
    }
    Security {
        words,
        negated: negated || before.iter().any(|word| is(word, "no")),
        interface: interface.map(|name| name.to_lowercase()),
    }
}

/// A line that a terminal wrapped off the rule before it. Reading the rule without it would widen the rule.
fn continuation(raw: &str, last_rule: Option<(GroupId, RuleIndex)>) -> Option<Statement> {
    let ((group, index), words) =
        (last_rule?, owned(&raw.to_lowercase().split_whitespace().collect::<Vec<_>>()));
    let first = words.first()?;
    let continues = is_keyword_end(first) || first.starts_with(|c: char| c.is_ascii_digit());
    continues.then_some(Statement::Rule { group, index, words, negated: false })
}

/// Drops a prompt such as `cmts1(config)#` from a line that was copied off a terminal.
fn without_prompt(line: &str) -> &str {
    let prompt =
        line.split_once('#').filter(|(name, _)| !name.is_empty() && !name.contains([' ', '\t', '!']));
    prompt.map_or(line, |(_, command)| command)
}

/// `banner KIND D text D`, where the text may go on for lines. `^C` is how the usual delimiter is shown.
fn banner(line: &str) -> Block {
    let text = line
        .split_whitespace()
        .skip_while(|word| !word.eq_ignore_ascii_case("banner"))
        .skip(2)
        .collect::<String>();
    let delimiter: String = text.chars().take(if text.starts_with("^C") { 2 } else { 1 }).collect();
    let stays_open = !delimiter.is_empty() && !delimiter.contains(char::is_alphanumeric) || delimiter == "^C";
    if stays_open && !text[delimiter.len()..].contains(&delimiter) {
        Block::Banner(delimiter)
    } else {
        Block::None
    }
}

fn rule(group: &str, words: &[&str], negated: bool) -> Statement {
    let (index, words) = words.split_first().unwrap_or((&"", &[]));
    let index = index.parse::<i64>().ok().and_then(|index| index.try_into().ok());
    match (group_id(group), index) {
        (Ok(group), Some(index)) => Statement::Rule { group, index, words: owned(words), negated },
        (Err(why), _) => Statement::Unusable(why),
        (_, None) => Statement::Unusable("the index must be from 1 to 1024".into()),
    }
}

fn group_id(text: &str) -> Result<GroupId, String> {
    let group = text.parse().ok().and_then(GroupId::new).filter(|&group| group != GroupId::NONE);
    group.ok_or_else(|| "the group must be from 1 to 1024".into())
}

fn owned(words: &[&str]) -> Vec<String> {
    words.iter().map(|&word| word.to_owned()).collect()
}
