//! The `[privacy.revocation]` table.

use std::path::PathBuf;
use std::time::Duration;

use serde::Deserialize;
use sheath_control::revocation::{CRL_REFRESH, Policy, check_url};

use super::source::Source;
use crate::failure::Failure;

const MAX_URLS: usize = 32;

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(super) struct Table {
    method: Option<Method>,
    crl_urls: Vec<String>,
    crl_refresh: Option<i64>,
    ocsp_url: Option<String>,
    ocsp_signature_bypass: bool,
    timeout: Option<i64>,
    pub(super) signers: Vec<PathBuf>,
}

#[derive(Clone, Copy, Deserialize)]
#[serde(rename_all = "lowercase")]
enum Method {
    None,
    Crl,
    Ocsp,
    Both,
}

impl Table {
    pub(super) fn resolve(&self, source: &Source, warnings: &mut Vec<String>) -> Result<Policy, Failure> {
        let key = |name: &str| format!("privacy.revocation.{name}");
        source.require(
            self.crl_urls.len() <= MAX_URLS,
            &key("crl_urls"),
            "it may have at most 32 entries",
        )?;
        let lists = self.crl_urls.iter().enumerate().map(|(place, url)| (format!("crl_urls[{place}]"), url));
        for (name, url) in lists.chain(self.ocsp_url.iter().map(|url| ("ocsp_url".into(), url))) {
            check_url(url.as_bytes()).map_err(|cause| source.mistake(&key(&name), cause))?;
        }
        let (mut policy, has_urls) =
            (Policy::default(), (!self.crl_urls.is_empty(), self.ocsp_url.is_some()));
        (policy.uses_crl, policy.uses_ocsp) = self.method.map_or(has_urls, |method| {
            (matches!(method, Method::Crl | Method::Both), matches!(method, Method::Ocsp | Method::Both))
        });
        (policy.crl_urls, policy.ocsp_url) =
            (self.crl_urls.clone(), self.ocsp_url.clone().unwrap_or_default());
        policy.crl_refresh = source
            .optional(&key("crl_refresh"), self.crl_refresh, CRL_REFRESH)?
            .unwrap_or(policy.crl_refresh);
        policy.timeout = source
            .optional(&key("timeout"), self.timeout, 1..=600)?
            .map_or(policy.timeout, Duration::from_secs);
        policy.signature_bypass = self.ocsp_signature_bypass;
        let doubts = [
            (policy.uses_crl && !has_urls.0, "method", "there are no crl_urls, so no list is fetched"),
            (policy.uses_ocsp && !has_urls.1, "method", "there is no ocsp_url, so nothing is asked"),
            (
                policy.signature_bypass,
                "ocsp_signature_bypass",
                "anyone on the path to the responder can revoke every modem",
            ),
        ];
        warnings.extend(
            doubts.into_iter().filter(|doubt| doubt.0).map(|(_, name, doubt)| source.say(&key(name), doubt)),
        );
        Ok(policy)
    }
}
