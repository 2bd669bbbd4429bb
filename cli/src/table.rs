//! JSON as aligned text.

use serde_json::Value;
use sheath_daemon::files::plain;

/// Headings, each with the JSON pointer of its value.
pub(crate) type Columns = &'static [(&'static str, &'static str)];

/// None, unless it is an array.
pub(crate) fn items(value: &Value) -> &[Value] {
    value.as_array().map_or(&[], Vec::as_slice)
}

/// One line for each value that is there.
pub(crate) fn fields(object: &Value, names: Columns) -> String {
    let rows = names
        .iter()
        .filter_map(|(name, pointer)| Some(vec![name.to_string(), cell(object.pointer(pointer)?)?]));
    align(&rows.collect::<Vec<_>>())
}

/// A column that is empty in every row is left out.
pub(crate) fn table(rows: &Value, columns: Columns) -> String {
    let rows = items(rows);
    let value = |row: &Value, pointer| row.pointer(pointer).and_then(cell);
    let used: Vec<_> = columns
        .iter()
        .filter(|(_, pointer)| rows.is_empty() || rows.iter().any(|row| value(row, pointer).is_some()))
        .collect();
    let body = rows.iter().map(|row| {
        used.iter().map(|(_, pointer)| value(row, pointer).unwrap_or_else(|| "-".into())).collect()
    });
    align(
        &std::iter::once(used.iter().map(|(name, _)| name.to_string()).collect())
            .chain(body)
            .collect::<Vec<_>>(),
    )
}

/// The tables of those of `object`'s lists that are not empty.
pub(crate) fn tables(object: &Value, lists: &[(&str, Columns)]) -> Vec<String> {
    let filled = lists.iter().filter(|(name, _)| !items(&object[name]).is_empty());
    filled.map(|(name, columns)| table(&object[name], columns)).collect()
}

pub(crate) fn align(rows: &[Vec<String>]) -> String {
    let width = |column: usize| rows.iter().map(|row| row[column].chars().count()).max().unwrap_or(0);
    let widths: Vec<usize> = (0..rows.first().map_or(0, Vec::len)).map(width).collect();
    let line = |row: &Vec<String>| {
        let padded: String =
            row.iter().zip(&widths).map(|(text, &width)| format!("{text:width$}  ")).collect();
        padded.trim_end().to_owned() + "\n"
    };
    rows.iter().map(line).collect()
}

pub(crate) fn cell(value: &Value) -> Option<String> {
    let text = match value {
        Value::Null => return None,
        Value::Bool(flag) => if *flag { "yes" } else { "no" }.into(),
        Value::Number(number) => number.to_string(),
        Value::String(text) => plain(text),
        Value::Array(items) => items.iter().filter_map(cell).collect::<Vec<_>>().join("; "),
        Value::Object(fields) => {
            let pairs = fields.iter().filter_map(|(name, value)| {
                Some(format!("{} {}", plain(name).replace('_', " "), cell(value)?))
            });
            pairs.collect::<Vec<_>>().join(", ")
        }
    };
    (!text.is_empty()).then_some(text)
}
