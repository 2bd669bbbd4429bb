//! Which version of DOCSIS a simulated modem boots as.

use sheath_modem::{Config, Framing, Generation};
use sheath_wire::Suite;

/// The oldest version of DOCSIS that has a modem's key size, ciphers and framing.
pub(crate) fn generation(config: &Config) -> Generation {
    let has_aes = config.suites.iter().any(|suite| !matches!(suite, Suite::Des40 | Suite::Des56));
    match config.identity.key.size() * 8 {
        2048.. => Generation::Docsis31,
        _ if has_aes || config.framing == Framing::Segments => Generation::Docsis30,
        _ => Generation::Docsis11,
    }
}
