//! What a binary was seen to offer, in the form of the lists in `released/`: lines of `subject: item item`.

use std::collections::BTreeSet;
use std::fmt::Display;
use std::time::{Duration, Instant};

use sheath_testkit::Value;

use super::*;

#[derive(Default)]
pub(super) struct Facts(pub(super) BTreeSet<(String, String)>);

impl Facts {
    pub(super) fn listed(list: &str) -> Self {
        let mut facts = Self::default();
        for line in entries(&read_released(list)) {
            let (subject, items) = line.split_once(": ").unwrap();
            items.split(' ').for_each(|item| facts.add(subject, item));
        }
        assert!(!facts.0.is_empty(), "{list} is empty");
        facts
    }

    pub(super) fn add(&mut self, subject: &str, item: impl Display) {
        self.0.insert((subject.to_owned(), item.to_string().replace(' ', "_")));
    }

    /// Adds each field's name, and its type unless it is null.
    pub(super) fn add_shape(&mut self, subject: &str, object: &Value) {
        for (name, value) in object.as_object().unwrap() {
            self.add(subject, name);
            self.add_type(subject, name, value);
        }
    }

    fn add_type(&mut self, subject: &str, name: &str, value: &Value) {
        match value {
            Value::Null => {}
            Value::Bool(_) => self.add(subject, format!("{name}=bool")),
            Value::Number(number) if number.is_f64() => self.add(subject, format!("{name}=real")),
            Value::Number(_) => self.add(subject, format!("{name}=integer")),
            Value::String(_) => self.add(subject, format!("{name}=string")),
            Value::Array(items) => {
                self.add(subject, format!("{name}=array"));
                items.iter().for_each(|item| self.add_type(subject, &format!("{name}[]"), item));
            }
            Value::Object(_) => self.add_shape(&format!("{subject}.{name}"), value),
        }
    }

    #[track_caller]
    pub(super) fn keep(&self, list: &str) {
        let (listed, path) = (Self::listed(list), Path::new(env!("CARGO_TARGET_TMPDIR")).join(list));
        let line = |(subject, item): &(String, String)| format!("{subject}: {item}\n");
        std::fs::write(&path, self.0.iter().map(line).collect::<String>()).unwrap();
        let lost: String = listed.0.difference(&self.0).map(line).collect();
        assert!(lost.is_empty(), "lost from {list}:\n{lost}What there is now is in {}", path.display());
    }

    /// For readings that fill in as modems come online: looks again until the list is covered.
    #[track_caller]
    pub(super) fn eventually_keep(list: &str, mut look: impl FnMut(&mut Self)) {
        let (listed, mut facts, start) = (Self::listed(list), Self::default(), Instant::now());
        while !listed.0.is_subset(&facts.0) && start.elapsed() < Duration::from_secs(30) {
            look(&mut facts);
            std::thread::sleep(Duration::from_millis(50));
        }
        facts.keep(list);
    }
}
