//! A modem's binary configuration file. Values that are not Sheath's concern may hold secrets, and are not shown.

use serde_json::{Value, json};
use sheath_wire::settings::Settings;
use sheath_wire::tlv::{self, CM_MIC, CMTS_MIC};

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
    (20, "provisioned modem address"),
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
    (61, "host IPv6 prefixes"),
    (63, "IPv6 address limit"),
    (64, "long SNMP object"),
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
    ("Would be refused", "/fault"),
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
    ("Filter groups", "/groups"),
];
const TLVS: Columns =
    &[("Offset", "/offset"), ("Type", "/type"), ("Length", "/length"), ("Setting", "/name")];

pub(super) fn examine(bytes: &[u8], secret: Option<&str>) -> Result<Value, String> {
    if bytes.len() > MAX_LEN {
        return Err("it is larger than 256 KiB".into());
    }
    let tlvs = tlv::parse(bytes).map_err(|cause| format!("it is cut short or altered: {cause}"))?;
    let has = |kind, len| tlvs.iter().any(|tlv| tlv.kind == kind && tlv.value.len() == len);
    if !has(CM_MIC, 16) && !has(NETWORK_ACCESS, 1) {
        return Err("it has neither a CM MIC nor a network access setting".into());
    }
    let describe = |tlv: &tlv::Tlv<'_>| {
        let name = NAMES.iter().find(|(kind, _)| *kind == tlv.kind).map(|(_, name)| name);
        json!({ "offset": tlv.offset, "type": tlv.kind, "length": tlv.value.len(), "name": name })
    };
    let settings = Settings::from_tlvs(&tlvs);
    let mut found = json!({
        "type": "modem-configuration",
        "cm_mic_ok": tlv::cm_mic_ok(bytes, &tlvs),
        "fault": settings.as_ref().err().map(ToString::to_string),
        "settings": settings.ok(),
        "tlvs": tlvs.iter().map(describe).collect::<Value>(),
    });
    if let Some(secret) = secret {
        found["cmts_mic_ok"] = tlv::cmts_mic_ok(&tlvs, secret.as_bytes()).into();
    }
    Ok(found)
}

pub(super) fn render(found: &Value) -> String {
    let mut shown = found.clone();
    shown["timers"] = TIMERS.into_iter().zip(items(&found["settings"]["timers"]).iter().cloned()).collect();
    shown["groups"] = bound_groups(&found["settings"]["filter_groups"]);
    if found["cmts_mic_ok"].is_null() {
        shown["cmts_mic_ok"] = "not checked; give --secret".into();
    }
    format!("Modem configuration file\n{}\n{}", fields(&shown, SUMMARY), table(&found["tlvs"], TLVS))
}
