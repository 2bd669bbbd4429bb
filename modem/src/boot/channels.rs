//! The downstream channels and DSIDs that a registration response or a DBC-REQ gives (MULPI C.1.5.3, C.1.5.4).

use sheath_wire::ranging::channel_at;
use sheath_wire::tlv::Tlv;

use super::response::{all, nested};
use crate::Millis;
use crate::bonding::{Receiver, Resequencing};

const RECEIVE_CHANNELS: u8 = 49;
const DSID: u8 = 50;
const DELETE: u8 = 2;

pub(crate) fn learn_channels(receiver: &mut Receiver, tlvs: &[Tlv<'_>]) {
    let of_kind = |kind| tlvs.iter().filter(move |tlv| tlv.kind == kind).map(|tlv| tlv.value);
    receiver.tune(of_kind(RECEIVE_CHANNELS).flat_map(channels).collect());
    of_kind(DSID).for_each(|encoding| _ = learn_dsid(receiver, encoding));
}

/// The primary one first. DOCSIS 3.1 gives their IDs, and 3.0 their frequencies.
fn channels(configuration: &[u8]) -> Vec<u8> {
    if let Some(&[primary, ..]) = nested(configuration, &[7, 1]) {
        return [&[primary], nested(configuration, &[7, 2]).unwrap_or_default()].concat();
    }
    let read = |channel| {
        let id = channel_at(u32::from_be_bytes(nested(channel, &[4])?.try_into().ok()?))?;
        Some((nested(channel, &[5]) != Some(&[1]), id))
    };
    let mut channels: Vec<_> = all(configuration, 5).filter_map(read).collect();
    channels.sort_by_key(|&(is_secondary, _)| is_secondary);
    channels.into_iter().map(|(_, id)| id).collect()
}

fn learn_dsid(receiver: &mut Receiver, encoding: &[u8]) -> Option<()> {
    let &[high, middle, low] = nested(encoding, &[1])? else { return None };
    let dsid = u32::from_be_bytes([0, high, middle, low]);
    if nested(encoding, &[2])? == [DELETE] {
        receiver.forget(dsid);
        return Some(());
    }
    if nested(encoding, &[3, 1]) == Some(&[1]) {
        // It is given in tenths of a millisecond.
        let wait =
            nested(encoding, &[3, 3]).and_then(<[u8]>::first).map(|&wait| Millis::from(wait).div_ceil(10));
        receiver.resequence(dsid, Resequencing { channels: nested(encoding, &[3, 2]).map(Vec::from), wait });
    }
    // With no client and no interface, there is nowhere to forward it.
    nested(encoding, &[4, 1]).or(nested(encoding, &[4, 2])).map(|_| receiver.listen(dsid))
}
