//! The conformance page names only tests that exist.

use std::path::Path;

const PAGE: &str = include_str!("../../../docs/conformance.md");
/// Where the page says that a file with no folder is.
const DEFAULT_FOLDER: &str = "control/tests/system";

fn has_test(source: &str, name: &str) -> bool {
    let (signature, lines) = (format!("fn {name}("), source.lines().map(str::trim));
    lines.clone().zip(lines.skip(1)).any(|(above, line)| above == "#[test]" && line.starts_with(&signature))
}

#[test]
fn every_test_that_the_page_names_exists() {
    let root = Path::new(env!("CARGO_MANIFEST_DIR")).join("..");
    let code_spans = PAGE.split('`').skip(1).step_by(2);
    let named: Vec<_> = code_spans.filter_map(|span| span.split_once("::")).collect();
    assert!(named.len() > 50 && named.len() == PAGE.matches("::").count(), "{} were found", named.len());
    for (file, name) in named {
        let path = root.join(if file.contains('/') { "" } else { DEFAULT_FOLDER }).join(file);
        let source = std::fs::read_to_string(path).unwrap_or_else(|cause| panic!("{file}: {cause}"));
        assert!(has_test(&source, name), "{file} has no test {name}");
    }
}
