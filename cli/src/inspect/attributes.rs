//! The AVPs of an L2TPv3 control message, by name and in words.

use std::net::Ipv4Addr;

use serde_json::{Map, Value, json};
use sheath_wire::l2tp_control::{Attribute, Avp, Channel, Message};

/// From 1 on.
const SUBTYPES: [&str; 16] = [
    "D-MPT",
    "older PSP",
    "multichannel MPEG",
    "DOCSIS frames",
    "unused",
    "SC-QAM upstream data",
    "OFDMA upstream data",
    "SC-QAM bandwidth requests",
    "OFDMA bandwidth requests",
    "OFDMA probes",
    "SC-QAM ranging requests",
    "OFDMA ranging requests",
    "SC-QAM MAPs",
    "OFDMA MAPs",
    "spectrum",
    "PNM",
];
const CHANNEL_TYPES: [&str; 5] = ["OFDM", "PLC", "SC-QAM", "ATDMA", "OFDMA"];
/// Past this, a message's AVPs are not shown.
const MAX_AVPS: usize = 64;
/// The longest value that is read, which has room for 64 channels, and the most bytes of any other that are shown.
const MAX_READ: usize = 258;
const MAX_HEX: usize = 32;

/// One that is unknown, hidden, repeated or of a wrong length is listed under `other`, in hex.
pub(super) fn describe(message: &Message<'_>, is_ipv4: bool) -> Value {
    let (mut named, mut other) = (Map::new(), Vec::new());
    for avp in message.avps().skip(1).take(MAX_AVPS) {
        let is_legible = !avp.is_hidden && avp.value.len() <= MAX_READ;
        match read(&avp, is_ipv4).filter(|(name, _)| is_legible && !named.contains_key(*name)) {
            Some((name, value)) => _ = named.insert(name.into(), value),
            None => {
                let hex = avp.value.iter().take(MAX_HEX).map(|byte| format!("{byte:02x}"));
                let value: String = hex.chain((avp.value.len() > MAX_HEX).then(|| "...".into())).collect();
                let (Attribute(vendor, kind), name) =
                    (avp.attribute, if avp.is_hidden { "hidden" } else { "value" });
                other.push(json!({ "vendor": vendor, "type": kind, name: value }));
            }
        }
    }
    named.extend((!other.is_empty()).then(|| ("other".into(), other.into())));
    named.into()
}

/// What a pseudowire subtype carries.
pub(super) fn carried(subtype: u64) -> Option<&'static str> {
    match subtype {
        17..=22 => Some("out-of-band"),
        _ => SUBTYPES.get(usize::try_from(subtype).ok()?.checked_sub(1)?).copied(),
    }
}

fn read(avp: &Avp<'_>, is_ipv4: bool) -> Option<(&'static str, Value)> {
    let text = |bytes| json!(String::from_utf8_lossy(bytes));
    let flows =
        || Some(avp.flows()?.into_iter().map(|(id, dscp)| json!({ "id": id, "dscp": dscp })).collect());
    let membership =
        || avp.membership(is_ipv4).map(|[source, group]| json!({ "source": source, "group": group }));
    Some(match avp.attribute {
        Attribute::RESULT => {
            let (code, error, message) = avp.result()?;
            ("result", json!({ "code": code, "error": error, "message": text(message) }))
        }
        Attribute::HOST_NAME => ("host_name", text(avp.value)),
        Attribute::VENDOR_NAME => ("vendor_name", text(avp.value)),
        Attribute::RECEIVE_WINDOW => ("receive_window", avp.short()?.into()),
        Attribute::SERIAL_NUMBER => ("serial_number", avp.long()?.into()),
        Attribute::ROUTER_ID => ("router_id", json!(Ipv4Addr::from_bits(avp.long()?))),
        Attribute::CONNECTION_ID => ("connection_id", avp.long()?.into()),
        Attribute::PSEUDOWIRE_TYPES => ("types", avp.shorts()?.into_iter().map(pseudowire_type).collect()),
        Attribute::LOCAL_SESSION => ("local_id", avp.long()?.into()),
        Attribute::REMOTE_SESSION => ("remote_id", avp.long()?.into()),
        Attribute::REMOTE_END if avp.value.len() == 2 => ("tsid", avp.short()?.into()),
        Attribute::REMOTE_END => ("channels", avp.channels()?.into_iter().map(channel).collect()),
        Attribute::PSEUDOWIRE_TYPE => ("type", pseudowire_type(avp.short()?)),
        Attribute::SUBLAYER => ("sublayer", avp.short()?.into()),
        Attribute::SEQUENCING => ("sequencing", avp.short()?.into()),
        Attribute::CIRCUIT_STATUS => ("circuit", if avp.short()? & 1 == 1 { "up" } else { "down" }.into()),
        Attribute::FLOWS_REQUESTED => ("flows_requested", flows()?),
        Attribute::FLOWS_GRANTED => ("flows_granted", flows()?),
        Attribute::UPSTREAM_FLOWS => ("upstream_flows", flows()?),
        Attribute::CORE_MTU => ("core_mtu", avp.short()?.into()),
        Attribute::DEVICE_MTU => ("device_mtu", avp.short()?.into()),
        Attribute::MULTICAST_JOIN => ("join", membership()?),
        Attribute::MULTICAST_LEAVE => ("leave", membership()?),
        Attribute::MULTICAST_CAPABILITY => ("multicast", (avp.short()? & 0x8000 != 0).into()),
        Attribute::SUBTYPES => ("subtypes", avp.shorts()?.into()),
        Attribute::SUBTYPE => ("subtype", avp.short()?.into()),
        Attribute::SUBLAYER_SUBTYPE => ("sublayer_subtype", avp.short()?.into()),
        _ => return None,
    })
}

fn pseudowire_type(number: u16) -> Value {
    match number {
        12 => "MPT".into(),
        13 => "PSP".into(),
        _ => format!("type {number}").into(),
    }
}

fn channel(Channel { port, kind, index, tag, .. }: Channel) -> Value {
    let kind = match kind {
        1..=5 => CHANNEL_TYPES[usize::from(kind - 1)].into(),
        6..=11 => "out-of-band".into(),
        _ => format!("type {kind}"),
    };
    json!({ "port": port, "type": kind, "index": index, "tag": tag })
}
