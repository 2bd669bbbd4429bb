//! Parsers for values that several commands take.

/// A number of seconds from 0 to a year.
pub(crate) fn parse_seconds(text: &str) -> Result<f64, String> {
    text.parse()
        .ok()
        .filter(|seconds| (0.0..=31_536_000.0).contains(seconds))
        .ok_or_else(|| "it must be from 0 to 31536000".into())
}

/// Seconds as milliseconds, or `None` for 0.
pub(crate) fn interval(seconds: f64) -> Option<u64> {
    (seconds > 0.0).then(|| (seconds * 1000.0).ceil() as u64)
}
