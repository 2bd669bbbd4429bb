//! Certificates, and the BPI+ rules for trusting them. A web PKI validator would refuse many real chains.

mod certificate;
mod resumption;
mod store;
mod validation;

pub(crate) use certificate::rsa_public_key;
pub use certificate::{Certificate, Facts, ParseError, RevocationList};
pub(crate) use resumption::Issuers;
pub use store::{Authority, Source, Trust, TrustError, TrustStore};
pub(crate) use validation::date;
pub use validation::{Accepted, Flaw, Presented, Refusal, Validity};
