//! Online revocation: CRLs from the operator's URLs, and OCSP (SEC 13.5).
//!
//! No modem ever waits for a server. It is judged by what is known, and loses its keys if later news revokes it.

mod cache;
mod checker;
mod fetch;
mod ocsp;
mod outcome;
mod policy;
mod source;

pub(crate) use cache::Occasion;
pub(crate) use checker::Checker;
pub use fetch::{Fetch, Fetched, Request};
pub use outcome::{ListStatus, Outcome, ResponderStatus, SourceStatus, Status};
pub use policy::{CRL_REFRESH, Policy, check_url};
