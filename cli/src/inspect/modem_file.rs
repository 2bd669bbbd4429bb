//! A modem's binary configuration file. Values that are not Sheath's concern may hold secrets, and are not shown.

use serde_json::{Value, json};
use sheath_daemon::host::time_of_day;
use sheath_wire::mic::{self, Method};
use sheath_wire::registration::Claims;
use sheath_wire::reservation::Reservation;
use sheath_wire::settings::Settings;
use sheath_wire::tlv::{self, CM_MIC, CMTS_MIC, Tlv};

use crate::show::bound_groups;
use crate::table::{Columns, fields, items, table};

const MAX_LEN: usize = 256 << 10;
const NETWORK_ACCESS: u8 = 3;
const NAMES: &[(u8, &str)] = &[
    (1, "downstream frequency"),
    (2, "upstream channel"),
    (NETWORK_ACCESS, "network access"),
    (4, "class of service"),
    (5, "modem capabilities"),
    (CM_MIC, "CM MIC"),
    (CMTS_MIC, "CMTS MIC"),
    (9, "software file name"),
    (10, "SNMP write access"),
    (11, "SNMP object"),
    (14, "host MAC address"),
    (17, "privacy timers"),
    (18, "host limit"),
    (19, "TFTP timestamp"),
    (20, "provisioned modem IPv4 address"),
    (21, "software server"),
    (22, "upstream classifier"),
    (23, "downstream classifier"),
    (24, "upstream service flow"),
    (25, "downstream service flow"),
    (26, "header suppression"),
    (28, "classifier limit"),
    (29, "privacy enable"),
    (35, "subscriber management control"),
    (36, "host IPv4 addresses"),
    (37, "filter groups"),
    (43, "extension or vendor setting"),
    (59, "provisioned modem IPv6 address"),
    (61, "host IPv6 prefixes"),
    (63, "IPv6 address limit"),
    (64, "static multicast session"),
    (67, "host IPv6 addresses"),
];
const TIMERS: [&str; 9] = [
    "auth wait",
    "reauth wait",
    "auth grace",
    "operational wait",
    "rekey wait",
    "TEK grace",
    "auth reject wait",
    "map wait",
    "map retries",
];
const SUMMARY: Columns = &[
    ("CM MIC right", "/cm_mic_ok"),
    ("CMTS MIC right", "/cmts_mic_ok"),
    ("CMTS MIC method", "/mic_method"),
    ("CMTS MIC fault", "/mic_fault"),
    ("Explicit digest right", "/explicit_digest_ok"),
    ("Under no MIC, so ignored", "/ignored"),
    ("Would be refused", "/fault"),
    ("Timestamp", "/timestamp"),
    ("Its age in seconds", "/timestamp_age"),
    ("Modem IPv4 address", "/modem_ipv4"),
    ("Modem IPv6 address", "/modem_ipv6"),
    ("Network access", "/settings/network_access"),
    ("Privacy", "/settings/privacy"),
    ("DOCSIS 1.0 file", "/settings/docsis_1_0"),
    ("Privacy timers", "/timers"),
    ("CPE control", "/settings/cpe_control"),
    ("Host limit", "/settings/max_cpe_mac"),
    ("IPv6 limit", "/settings/max_cpe_ipv6"),
    ("Hosts", "/settings/cpe_macs"),
    ("IPv4 addresses", "/settings/cpe_ipv4"),
    ("IPv6 addresses", "/settings/cpe_ipv6"),
    ("IPv6 prefixes", "/settings/cpe_ipv6_prefixes"),
    ("Source group", "/reserved/group"),
    ("Reserved prefixes", "/reserved/prefixes"),
    ("Filter groups", "/groups"),
];
const TLVS: Columns =
    &[("Offset", "/offset"), ("Type", "/type"), ("Length", "/length"), ("Setting", "/name")];

pub(super) fn examine(bytes: &[u8], secret: Option<&str>) -> Result<Value, String> {
    if bytes.len() > MAX_LEN {
        return Err("it is larger than 256 KiB".into());
    }
    let tlvs = tlv::parse(bytes);
    let cm_mic_ok = tlvs.as_ref().is_ok_and(|tlvs| tlv::cm_mic_ok(bytes, tlvs));
    if !cm_mic_ok && has_long_snmp_object(bytes) {
        return Err("it has a type 64 with a two-byte length, as only a PacketCable MTA's file may".into());
    }
    let tlvs = tlvs.map_err(|cause| format!("it is cut short or altered: {cause}"))?;
    let has = |kind, len| tlvs.iter().any(|tlv| tlv.kind == kind && tlv.value.len() == len);
    if !has(CM_MIC, 16) && !has(NETWORK_ACCESS, 1) {
        return Err("it has neither a CM MIC nor a network access setting".into());
    }
    let describe = |tlv: &Tlv<'_>| json!({ "offset": tlv.offset, "type": tlv.kind, "length": tlv.value.len(), "name": name(tlv.kind) });
    let (settings, claims) = (Settings::from_tlvs(&tlvs), Claims::from_tlvs(&tlvs));
    let reserved = Reservation::from_tlvs(&tlvs);
    let fault = settings
        .as_ref()
        .err()
        .or(claims.as_ref().err())
        .or(reserved.as_ref().err())
        .map(ToString::to_string);
    let claims = claims.unwrap_or_default();
    let mut found = json!({
        "type": "modem-configuration",
        "cm_mic_ok": cm_mic_ok,
        "fault": fault,
        "settings": settings.ok(),
        "reserved": reserved.ok(),
        "timestamp": claims.timestamp,
        "timestamp_age": time_of_day().and_then(|now| claims.age(now)),
        "modem_ipv4": claims.ipv4,
        "modem_ipv6": claims.ipv6,
        "tlvs": tlvs.iter().map(describe).collect::<Value>(),
    });
    add_cmts_mic(&mut found, &tlvs, secret);
    Ok(found)
}

/// Without the right secret, what is covered is as the file declares it.
fn add_cmts_mic(found: &mut Value, tlvs: &[Tlv<'_>], secret: Option<&str>) {
    match mic::declared(tlvs) {
        Ok((method, ignored)) => (found["mic_method"], found["ignored"]) = (json!(method), json!(ignored)),
        Err(cause) => found["mic_fault"] = cause.to_string().into(),
    }
    let Some(secret) = secret else { return };
    let verified = mic::verify(tlvs, &[secret.into()]);
    found["cmts_mic_ok"] = verified.is_ok().into();
    let Ok(verified) = verified else { return };
    found["ignored"] = verified.ignored.into();
    if matches!(verified.method, Method::Explicit(_)) {
        found["explicit_digest_ok"] = (!verified.explicit_digest_wrong).into();
    }
}

/// Whether a type 64 has a two-byte length that agrees with an ASN.1 sequence after it.
fn has_long_snmp_object(bytes: &[u8]) -> bool {
    let len = |high, low| u32::from(u16::from_be_bytes([high, low]));
    bytes.windows(7).any(|window| match *window {
        [64, high, low, 0x30, 0x81, inner, _] => len(high, low) == len(0, inner) + 3,
        [64, high, low, 0x30, 0x82, inner_high, inner_low] => {
            len(high, low) == len(inner_high, inner_low) + 4
        }
        _ => false,
    })
}

fn name(kind: u8) -> Option<&'static str> {
    NAMES.iter().find(|(known, _)| *known == kind).map(|(_, name)| *name)
}

pub(super) fn render(found: &Value) -> String {
    let mut shown = found.clone();
    shown["timers"] = TIMERS.into_iter().zip(items(&found["settings"]["timers"]).iter().cloned()).collect();
    shown["groups"] = bound_groups(&found["settings"]["filter_groups"]);
    let ignored = items(&found["ignored"]).iter().filter_map(|kind| u8::try_from(kind.as_u64()?).ok());
    shown["ignored"] = ignored
        .map(|kind| name(kind).map_or_else(|| format!("TLV {kind}"), |name| format!("TLV {kind} ({name})")))
        .collect();
    if found["cmts_mic_ok"].is_null() {
        shown["cmts_mic_ok"] = "not checked; give --secret".into();
    }
    format!("Modem configuration file\n{}\n{}", fields(&shown, SUMMARY), table(&found["tlvs"], TLVS))
}
