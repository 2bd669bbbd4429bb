//! `sheath check`: validates a configuration. It touches no port, unless it is asked to rehearse a start.

use std::path::Path;

use sheath_daemon::Failure;
use sheath_daemon::config::Settings;
use sheath_daemon::files::print;

pub(crate) fn run(path: &Path, rehearses: bool) -> Result<(), Failure> {
    let settings = Settings::load(path)?;
    settings.warnings.iter().for_each(|warning| eprintln!("warning: {warning}"));
    if rehearses {
        sheath_daemon::rehearse(&settings)?;
    }
    let rules: usize = settings.provisions.filters.values().map(|rules| rules.len()).sum();
    let (domains, warnings) = (settings.provisions.config.domains.len(), settings.warnings.len());
    print(&format!(
        "{} is valid (MAC domains: {domains}, filter rules: {rules}, warnings: {warnings})\n",
        path.display()
    ))
}
