//! A few sentences on why a modem is or is not passing traffic.

use sheath_control::status::{ModemStatus, State};
use sheath_wire::bpkm::Fault;

/// The first obstacle on the way from registration to traffic, and what may surprise the operator.
pub(crate) fn diagnose(modem: &ModemStatus, has_next_hop: bool) -> String {
    let mut text = first_obstacle(modem, has_next_hop);
    if let Some(file) = modem.file.as_ref().filter(|file| !file.ignored_tlvs.is_empty()) {
        let why = if file.explicit_digest_wrong {
            "the digest in TLV 43.6.3 is wrong"
        } else {
            "no MIC covers them"
        };
        text += &format!(" TLVs {:?} of its file are ignored, because {why}.", file.ignored_tlvs);
    }
    if let Some((refusal, holder)) = modem.history.host_refusal.zip(modem.refusal_holder) {
        let address = refusal.address.map_or_else(String::new, |address| format!(" at {address}"));
        text += &format!(
            " Host {}{address} was last refused as {}: modem {holder} had it.",
            refusal.host, refusal.reason
        );
    }
    if let Some(sid) = modem.claims.first() {
        text += &format!(" A device on SID {sid} has its address too: the modem as it restarts, or a clone.");
    }
    text
}

fn first_obstacle(modem: &ModemStatus, has_next_hop: bool) -> String {
    let (history, mac) = (&modem.history, modem.mac);
    let why = |fault: &Option<Fault>| {
        fault.as_ref().map_or("no reason is recorded", |fault| &fault.text).to_owned()
    };
    let obstacle = match modem.state {
        State::RejectMic | State::RejectSettings => {
            format!(
                "its registration was refused: {}",
                history.registration_refusal.as_deref().unwrap_or("no reason is recorded")
            )
        }
        State::RejectAuth => format!("its authorization was refused: {}", why(&history.auth_reject)),
        State::RejectKey => format!("its Key Request was refused: {}", why(&history.key_reject)),
        _ if !has_next_hop => {
            "the cable side's next hop does not answer ARP or neighbour discovery, so nothing can be sent downstream".into()
        }
        State::Expired => "its authorization ran out, and it has not asked for another".into(),
        State::Ranged => "it has not registered, so only its own traffic can pass".into(),
        State::Registered { .. } if modem.privacy => "it needs privacy, and has not been authorized".into(),
        State::Authorized { .. } if history.auth_invalid.is_some() => {
            format!("it has no traffic keys, and its last Key Request failed: {}", why(&history.auth_invalid))
        }
        State::Authorized { .. } => "it is authorized, and has not asked for traffic keys".into(),
        _ if !modem.network_access => "its configuration file turns network access off".into(),
        _ if modem.is_shut => "its address limit is 0".into(),
        State::Keyed { .. } | State::Registered { .. } => {
            let how = modem
                .suite
                .filter(|_| modem.privacy)
                .map_or("in the clear".into(), |suite| format!("under {suite}"));
            let drops = [("downstream", modem.downstream), ("upstream", modem.upstream)]
                .into_iter()
                .filter_map(|(way, traffic)| {
                    Some(format!(
                        " Dropped {way}: {}, most recently as {}.",
                        traffic.drops, traffic.last_drop?
                    ))
                });
            let drops: String = drops.collect();
            let advice =
                if drops.is_empty() { String::new() } else { format!(" `sheath trace {mac}` shows why.") };
            return match modem.downstream.frames + modem.upstream.frames {
                0 => format!("It can pass traffic {how}, but none has passed yet.{drops}{advice}"),
                _ => format!("It has passed traffic {how}.{drops}{advice}"),
            };
        }
    };
    format!("It passes no subscriber traffic, because {obstacle}.")
}
