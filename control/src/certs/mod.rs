//! Certificates, and the BPI+ rules for trusting them. A web PKI validator would refuse many real chains.

mod certificate;
mod resumption;
mod store;
mod validation;

pub use certificate::{Certificate, Facts, ParseError, RevocationList};
pub(crate) use certificate::{date, rsa_public_key};
pub(crate) use resumption::Issuers;
pub(crate) use store::OperatorsCa;
pub use store::{Authority, Source, Trust, TrustError, TrustStore};
pub use validation::{Accepted, Flaw, Presented, Refusal, Validity};
