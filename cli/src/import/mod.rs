//! `sheath import`: Cisco and Arris privacy and subscriber management lines, as Sheath's configuration.

mod defaults;
mod draft;
mod lines;
mod security;

use std::collections::BTreeMap;
use std::path::Path;

use defaults::Defaults;
use draft::Draft;
use lines::{Line, Statement};
use sheath_daemon::Failure;
use sheath_daemon::config::filter::Filter;
use sheath_daemon::files;
use sheath_dataplane::classifier::{Rule, RuleIndex};
use sheath_wire::GroupId;

/// Something that the operator must know about a line.
struct Remark {
    line: usize,
    /// Whether what the line says is missing from the output.
    left_out: bool,
    text: String,
}

#[derive(Default)]
struct Remarks(Vec<Remark>);

impl Remarks {
    fn note(&mut self, line: usize, text: impl Into<String>) {
        self.0.push(Remark { line, left_out: false, text: text.into() });
    }

    fn left_out(&mut self, line: &Line<'_>, why: &str) {
        self.0.push(Remark {
            line: line.number,
            left_out: true,
            text: format!("`{}`: {why}", line.without_secret()),
        });
    }
}

/// Prints the configuration, and fails afterwards if any relevant line is missing from it.
pub(crate) fn run(path: &Path) -> Result<(), Failure> {
    let shown = path.display();
    let bytes = files::read(path).map_err(|cause| Failure::Usage(format!("{shown} {cause}")))?;
    // Banners and descriptions may be in any code page, and do not matter.
    let text = files::decode(&bytes);
    let statements = lines::statements(&text);
    if statements.is_empty() {
        return Err(Failure::Failed(format!(
            "{shown} has no `cable filter group` or `cable submgmt default` line, and none about privacy or source verification"
        )));
    }
    let (configuration, Remarks(mut remarks)) = convert(&statements)?;
    remarks.sort_by_key(|remark| remark.line);
    let mut comments = String::new();
    for Remark { line, left_out, text } in &remarks {
        let text = files::plain(&format!("{}: {text}", if *left_out { "not carried over" } else { "note" }));
        eprintln!("{shown}:{line}: {text}");
        comments += &format!("# Line {line}: {text}\n");
    }
    files::print(&(comments + if remarks.is_empty() { "" } else { "\n" } + &configuration))?;
    match remarks.iter().filter(|remark| remark.left_out).count() {
        0 => Ok(()),
        count => Err(Failure::Failed(format!(
            "lines not carried over: {count}. Mend the output before you use it"
        ))),
    }
}

#[cfg(feature = "fuzzing")]
pub(crate) fn to_toml(text: &str) -> Option<String> {
    let statements = Some(lines::statements(text)).filter(|statements| !statements.is_empty())?;
    Some(convert(&statements).ok()?.0)
}

fn convert(statements: &[(Line<'_>, Statement)]) -> Result<(String, Remarks), Failure> {
    let (mut remarks, mut defaults) = (Remarks::default(), Defaults::default());
    let mut security = security::Settings::default();
    let mut groups = BTreeMap::<GroupId, BTreeMap<RuleIndex, Draft<'_>>>::new();
    for (line, statement) in statements {
        match statement {
            Statement::Rule { group, index, words, negated: true } if words.is_empty() => {
                groups.entry(*group).or_default().remove(index);
            }
            Statement::Rule { group, index, words, negated } => {
                groups.entry(*group).or_default().entry(*index).or_default().take(*line, words, *negated);
            }
            Statement::DeleteGroup(group) => drop(groups.remove(group)),
            Statement::Default { words, negated } => defaults.take(line, words, *negated, &mut remarks),
            Statement::Security(statement) => security.take(line, statement, &mut remarks),
            Statement::Unusable(why) => remarks.left_out(line, why),
        }
    }
    let (tables, verification) = security.to_toml(&mut remarks);
    let mut output = tables + &defaults.to_toml(statements[0].0.number, &mut remarks) + &verification;
    for (group, drafts) in groups {
        for (index, rule) in number(group, &drafts, &mut remarks) {
            let table = toml::to_string(&Filter::from_rule(group, index, &rule)).map_err(Failure::failed)?;
            output += &format!("\n[[submgt.filter]]\n{table}");
        }
    }
    Ok((output, remarks))
}

/// A group's rules with their indices. A rule that became two pushes later ones along, keeping their order.
fn number(
    group: GroupId,
    drafts: &BTreeMap<RuleIndex, Draft<'_>>,
    remarks: &mut Remarks,
) -> Vec<(RuleIndex, Rule)> {
    let mut numbered: Vec<(RuleIndex, Rule)> = Vec::new();
    for (&index, draft) in drafts {
        let name = format!("rule {} of group {group}", index.get());
        let rules = draft.finish(&name, remarks);
        let first = numbered.last().map_or(0, |(last, _)| last.get() + 1).max(index.get());
        let places = (first..).take(rules.len()).map(|place| RuleIndex::try_from(i64::from(place)));
        match places.collect::<Result<Vec<_>, _>>() {
            Err(_) => draft.leave_out(&format!("there is no free index for {name}"), remarks),
            Ok(places) => {
                if first != index.get() && !places.is_empty() {
                    remarks.note(
                        draft.first_line(),
                        format!("{name} has index {first} here, because an earlier rule became two"),
                    );
                }
                numbered.extend(places.into_iter().zip(rules));
            }
        }
    }
    numbered
}
