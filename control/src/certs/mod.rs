//! Certificates, and the BPI+ rules for trusting them. A web PKI validator would refuse many real chains.

mod certificate;
mod crl;
mod resumption;
mod revoked;
mod standing;
mod store;
mod validation;

pub use certificate::{Certificate, Facts, ParseError};
pub(crate) use certificate::{date, rsa_public_key};
pub(crate) use crl::CertId;
pub use crl::RevocationList;
pub(crate) use resumption::Issuers;
pub(crate) use revoked::{MAX_LISTS, MAX_REVOKED_ONLINE, Unwanted};
pub(crate) use standing::Inquiry;
pub(crate) use store::OperatorsCa;
pub use store::{Authority, Source, Trust, TrustError, TrustStore};
pub use validation::{Accepted, Flaw, Presented, Refusal, Validity};
