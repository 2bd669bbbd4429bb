//! Certificates, as BPI+ sees them.

use serde_json::{Value, json};
use sheath_control::certs::Certificate;
use sheath_daemon::host::time_of_day;

use crate::table::{Columns, fields, items};

/// Each is tried as the issuer of every other.
const MAX_CERTIFICATES: usize = 256;
const CERTIFICATE: Columns = &[
    ("Subject", "/subject"),
    ("Issuer", "/issuer"),
    ("Serial number", "/serial"),
    ("Role", "/role"),
    ("MAC address", "/mac"),
    ("Valid from", "/valid_from"),
    ("Expires", "/expires"),
    ("Days left", "/days_left"),
    ("RSA bits", "/rsa_bits"),
    ("Digest", "/digest"),
    ("Self-signed", "/self_signed"),
    ("Signed by number", "/signed_by"),
    ("Unusable", "/fault"),
];

/// One that Sheath cannot use is listed with the reason, unless it is alone.
pub(super) fn examine(objects: &[Vec<u8>]) -> Result<Value, String> {
    if objects.len() > MAX_CERTIFICATES {
        return Err(format!("holds more than {MAX_CERTIFICATES} certificates"));
    }
    let parsed: Vec<_> = objects.iter().map(|der| Certificate::parse(der)).collect();
    if let [Err(cause)] = &parsed[..] {
        return Err(format!("is not a certificate that BPI+ can use: {cause}"));
    }
    let describe = |certificate: &Certificate| {
        let mut facts = json!(certificate.facts(time_of_day()));
        let is_issuer =
            |other: &Result<_, _>| other.as_ref().is_ok_and(|other| certificate.is_issued_by(other));
        facts["signed_by"] = json!(parsed.iter().position(is_issuer).map(|place| place + 1));
        facts
    };
    let all = parsed
        .iter()
        .map(|one| one.as_ref().map_or_else(|cause| json!({ "fault": cause.to_string() }), describe));
    Ok(json!({ "type": "certificates", "certificates": all.collect::<Value>() }))
}

pub(super) fn render(found: &Value) -> String {
    let numbered = (1..).zip(items(&found["certificates"]));
    let blocks = numbered.map(|(number, one)| format!("Certificate {number}\n{}", fields(one, CERTIFICATE)));
    blocks.collect::<Vec<_>>().join("\n")
}
