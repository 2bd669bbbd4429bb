//! `ipsec_mb`, as released.

use std::fmt::Debug;

use ipsec_mb::{Key, Operation, Peer};
use sheath_wire::TrafficKey;

fn root_items() {
    implements!(Key: Send + Sync);
    literal!(Operation: encrypt: bool, with_crc: bool);
    implements!(Operation: Send + Sync + Copy + Debug + Eq);
    implements!(Peer: Default);
    let _: fn() -> Peer = Peer::avx2;
    let _: fn(&Peer) -> &str = Peer::path;
    let _: fn(&Peer, &TrafficKey) -> Key = Peer::expand;
    forward!(fn ['a] Peer::run(this: &mut Peer, operation: Operation,
        packets: impl Iterator<Item = (&'a Key, &'a mut [u8])>));
}
