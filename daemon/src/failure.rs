//! Why a command ends badly, which decides its exit status.

use std::fmt::Display;

#[derive(Debug, thiserror::Error)]
pub enum Failure {
    /// The command line or an input file is wrong.
    #[error("{0}")]
    Usage(String),
    #[error("{0}")]
    Failed(String),
}

impl Failure {
    pub fn usage(cause: impl Display) -> Self {
        Self::Usage(cause.to_string())
    }

    pub fn failed(cause: impl Display) -> Self {
        Self::Failed(cause.to_string())
    }
}
