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

/// `words` are in lower case. `negated` is the `no` form.
#[derive(Debug, PartialEq, Eq)]
pub(super) enum Statement {
    Rule { group: GroupId, index: RuleIndex, words: Vec<String>, negated: bool },
    DeleteGroup(GroupId),
    Default { words: Vec<String>, negated: bool },
    Unusable(String),
}

/// What the lines so far have opened.
#[derive(Default)]
enum Block {
    #[default]
    None,
    /// `cable filter group N`, with its number as written.
    Group(String),
    Interface,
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
        (["cable", "submgmt", "default", ..], Block::Interface) if is_indented => {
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
            *block = if words[0] == "interface" { Block::Interface } else { Block::None };
            None
        }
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
