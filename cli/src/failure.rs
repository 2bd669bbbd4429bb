//! Why a command ends badly, which decides its exit status.

use std::fmt::Display;
use std::process::ExitCode;

#[derive(Debug, thiserror::Error)]
pub(crate) enum Failure {
    /// The command line or an input file is wrong.
    #[error("{0}")]
    Usage(String),
    #[error("{0}")]
    Failed(String),
}

impl Failure {
    pub(crate) fn usage(cause: impl Display) -> Self {
        Self::Usage(cause.to_string())
    }

    pub(crate) fn failed(cause: impl Display) -> Self {
        Self::Failed(cause.to_string())
    }

    pub(crate) fn report(&self) -> ExitCode {
        eprintln!("sheath: {}", crate::files::plain(&self.to_string()));
        ExitCode::from(if matches!(self, Self::Usage(_)) { 2 } else { 1 })
    }
}
