//! Modems' configuration files, as a provisioning system writes them.

use sheath_wire::mic::{self, Method};
use sheath_wire::settings::Settings;
use sheath_wire::tlv;

/// One flow each way: a reference, and "provisioned, admitted and active".
const FLOWS: [u8; 18] = [24, 7, 1, 2, 0, 1, 6, 1, 7, 25, 7, 1, 2, 0, 2, 6, 1, 7];
const END: u8 = 255;

/// A whole file with `settings`, a flow each way and the well-formed TLVs `more`. An extended MIC covers them all.
pub fn modem_file(settings: &Settings, more: &[u8], secret: &[u8], method: Method) -> Vec<u8> {
    // Segment headers are a capability of the modem, and no part of a file.
    let mut file =
        [&Settings { segment_headers: false, ..settings.clone() }.to_tlvs(), &FLOWS[..], more].concat();
    let types: Vec<u8> = tlv::parse(&file).iter().flatten().map(|tlv| tlv.kind).collect();
    match method {
        Method::Implicit(algorithm) => mic::sign_extended(&mut file, secret, algorithm, &types, false),
        Method::Explicit(algorithm) => mic::sign_extended(&mut file, secret, algorithm, &types, true),
        _ => tlv::sign(&mut file, secret),
    }
    file.push(END);
    file.resize(file.len().next_multiple_of(4), 0);
    file
}
