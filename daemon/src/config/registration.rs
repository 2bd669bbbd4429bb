//! The `[registration]` table, and with it the policy on early authentication.

use sheath_control::config::Admission;

use super::schema::{Eae, Registration};
use super::source::Source;
use crate::failure::Failure;

/// Each costs a digest for every file that an earlier one does not match.
const MAX_SECRETS: usize = 16;
const SECRET: &str = "registration.shared_secret";

/// The first shared secret, and everything else.
pub(super) fn resolve(
    source: &Source,
    table: &Registration,
    eae: Eae,
) -> Result<(Option<Vec<u8>>, Admission), Failure> {
    let listed = table.shared_secret.as_ref().map_or(&[][..], |secrets| &secrets.0);
    let is_list = listed.len() != 1;
    source.require(
        table.shared_secret.is_none() || (1..=MAX_SECRETS).contains(&listed.len()),
        SECRET,
        "a list needs 1 to 16 secrets",
    )?;
    let key = |place| if is_list { format!("{SECRET}[{place}]") } else { SECRET.into() };
    let secrets = listed.iter().enumerate().map(|(place, secret)| secret.reveal(source, &key(place)));
    let mut secrets = secrets.collect::<Result<Vec<_>, _>>()?.into_iter();
    let tolerance =
        source.optional("registration.timestamp_tolerance", table.timestamp_tolerance, 0..=31_536_000)?;
    let (first, mut admission) = (secrets.next(), Admission::default());
    (admission.further_secrets, admission.eae) = (secrets.collect(), eae.policy());
    admission.timestamp_tolerance =
        tolerance.or(admission.timestamp_tolerance).filter(|&seconds| seconds > 0);
    Ok((first, admission))
}
