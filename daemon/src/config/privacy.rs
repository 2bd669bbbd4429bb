//! The `[privacy]` table, and the certificate files that it names.

use std::path::PathBuf;

use sheath_control::certs::{Certificate, RevocationList, Source as CaSource, Trust, TrustStore};
use sheath_control::config::{AUTH_LIFETIMES, EaePolicy, PrivacyPolicy, TEK_LIFETIMES};
use sheath_wire::MacAddr;

use super::schema::Privacy;
use super::source::Source;
use crate::failure::Failure;
use crate::files;

pub(super) fn policy(source: &Source, table: &Privacy) -> Result<PrivacyPolicy, Failure> {
    let usual = PrivacyPolicy::default();
    let exclusion = |(place, text): (usize, &String)| {
        let (mac, mask) = text.split_once('/').unwrap_or((text, "ff:ff:ff:ff:ff:ff"));
        let parse = |text: &str| {
            text.parse::<MacAddr>()
                .map_err(|cause| source.mistake(&format!("privacy.eae_exclude[{place}]"), cause))
        };
        Ok::<_, Failure>((parse(mac)?, parse(mask)?))
    };
    let suites = table.suites.clone().unwrap_or(usual.suites);
    source.require(!suites.is_empty(), "privacy.suites", "it needs at least one suite")?;
    Ok(PrivacyPolicy {
        mandatory: table.mandatory.unwrap_or(usual.mandatory),
        suites,
        auth_lifetime: source
            .optional("privacy.auth_lifetime", table.auth_lifetime, AUTH_LIFETIMES)?
            .unwrap_or(usual.auth_lifetime),
        tek_lifetime: source
            .optional("privacy.tek_lifetime", table.tek_lifetime, TEK_LIFETIMES)?
            .unwrap_or(usual.tek_lifetime),
        admission_rate: source
            .optional("privacy.admission_rate", table.admission_rate, 10..=1_000_000)?
            .unwrap_or(usual.admission_rate),
        allow_bpi_1_0: table.allow_bpi_1_0,
        trust_self_signed: table.trust_self_signed,
        check_dates: table.check_dates.unwrap_or(usual.check_dates),
        eae: table.eae.policy() == EaePolicy::Total,
        eae_exclude: table.eae_exclude.iter().enumerate().map(exclusion).collect::<Result<_, _>>()?,
    })
}

pub(super) fn trust(source: &Source, table: &Privacy) -> Result<TrustStore, Failure> {
    let mut store = TrustStore::default();
    // In this order, distrust wins where a certificate is in two lists.
    let lists = [
        ("root_certs", &table.root_certs, Trust::Root),
        ("ca_certs", &table.ca_certs, Trust::Chained),
        ("trusted_certs", &table.trusted_certs, Trust::Trusted),
        ("untrusted_certs", &table.untrusted_certs, Trust::Untrusted),
    ];
    for (name, paths, trust) in lists {
        for_each_object(source, name, paths, "CERTIFICATE", |der| {
            let certificate = Certificate::parse(der)?;
            if certificate.mac().is_some() && matches!(trust, Trust::Trusted | Trust::Untrusted) {
                store.provision_modem(&certificate, trust == Trust::Trusted)?;
            } else {
                store.add_ca(certificate, trust, CaSource::Configuration)?;
            }
            Ok(())
        })?;
    }
    for_each_object(source, "untrusted_keys", &table.untrusted_keys, "CERTIFICATE", |der| {
        let index = store.add_ca(Certificate::parse(der)?, Trust::Untrusted, CaSource::Configuration)?;
        Ok(store.distrust_key(index)?)
    })?;
    for_each_object(source, "revocation.signers", &table.revocation.signers, "CERTIFICATE", |der| {
        store.add_revocation_signer(Certificate::parse(der)?);
        Ok(())
    })?;
    for_each_object(source, "crls", &table.crls, "X509 CRL", |der| {
        Ok(store.add_crl(RevocationList::parse(der)?)?)
    })?;
    table.hot_list.iter().for_each(|&mac| store.set_hot_listed(mac, true));
    Ok(store)
}

fn for_each_object(
    source: &Source,
    name: &str,
    paths: &[PathBuf],
    label: &'static str,
    mut take: impl FnMut(&[u8]) -> Result<(), Box<dyn std::error::Error>>,
) -> Result<(), Failure> {
    for (place, path) in paths.iter().map(|path| source.resolve(path)).enumerate() {
        let (key, shown) = (format!("privacy.{name}[{place}]"), path.display());
        let objects = files::read_der(&path, label)
            .map_err(|cause| source.mistake(&key, format!("{shown} {cause}")))?;
        for (number, der) in (1..).zip(&objects) {
            take(der).map_err(|cause| {
                source.mistake(&key, format!("entry {number} of {shown} is refused: {cause}"))
            })?;
        }
    }
    Ok(())
}
