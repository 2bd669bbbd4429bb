//! Where the operator wants revocations to come from.

use std::ops::RangeInclusive;
use std::time::Duration;

/// In minutes, as docsSecCmtsCertRevocationListRefreshInterval allows.
pub const CRL_REFRESH: RangeInclusive<u32> = 1..=524_160;
/// What an SnmpAdminString holds.
const MAX_URL: usize = 255;

/// These are the only addresses that are ever contacted.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Policy {
    pub uses_crl: bool,
    pub uses_ocsp: bool,
    /// The first is the one that the MIB shows. An empty URL is not fetched.
    pub crl_urls: Vec<String>,
    /// The most minutes between two fetches of a list.
    pub crl_refresh: u32,
    pub ocsp_url: String,
    /// Believe OCSP answers whoever signed them.
    pub signature_bypass: bool,
    /// For the whole of one exchange.
    pub timeout: Duration,
}

impl Default for Policy {
    fn default() -> Self {
        Self {
            uses_crl: false,
            uses_ocsp: false,
            crl_urls: Vec::new(),
            crl_refresh: 10_080,
            ocsp_url: String::new(),
            signature_bypass: false,
            timeout: Duration::from_secs(30),
        }
    }
}

impl Policy {
    pub(super) fn lists(&self) -> impl Iterator<Item = &String> {
        self.crl_urls.iter().filter(|url| self.uses_crl && !url.is_empty())
    }

    pub(super) fn responder(&self) -> Option<&str> {
        Some(self.ocsp_url.as_str()).filter(|url| self.uses_ocsp && !url.is_empty())
    }
}

/// Whether a URL can be fetched, logged and shown. The error does not quote it, since it may hold a password.
pub fn check_url(url: &[u8]) -> Result<(), &'static str> {
    let parsed = http::Uri::try_from(url).ok().filter(|_| url.iter().all(u8::is_ascii_graphic));
    let Some((parsed, server)) = parsed.as_ref().and_then(|parsed| Some((parsed, parsed.authority()?)))
    else {
        return Err("it is not a URL such as http://crl.example/docsis.crl");
    };
    match () {
        () if parsed.scheme_str() != Some("http") => Err("it must start with http://"),
        () if server.as_str().contains('@') => Err("it may not hold a user or a password"),
        () if server.host().is_empty() => Err("it names no server"),
        () if server.as_str() != server.host() && server.port_u16().is_none_or(|port| port == 0) => {
            Err("its port is not from 1 to 65535")
        }
        () if url.len() > MAX_URL => Err("it is longer than 255 bytes"),
        () => Ok(()),
    }
}
