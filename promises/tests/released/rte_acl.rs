//! `rte_acl`, as released.

use std::ffi::c_int;

use dpdk::Eal;
use rte_acl::{Acl, METHODS, Rule};

fn root_items() {
    let _: [c_int; 5] = METHODS;
    literal!(Rule: source: [u32; 2], destination: [u32; 2], protocol: [u32; 2], ports: [u32; 2]);
    implements!(Rule: Send + Sync);
    let _: fn(Eal, &[Rule]) -> Option<Acl> = Acl::new;
    let _: fn(&mut Acl, c_int) -> bool = Acl::set_method;
    forward!(fn [const LEN: usize, const BURST: usize] Acl::classify(this: &Acl, frames: &[[u8; LEN]; BURST])
        -> [u32; BURST]);
}
