//! `sheath_bench`, as released.

use std::fmt::{Debug, Display};

use rand::Rng;
use sheath_bench::{BATCH, MODEMS, Sizes, Workload};
use sheath_wire::{Suite, TrafficKey};

fn root_items() {
    let _: usize = BATCH;
    let _: usize = MODEMS;
    variants!(Sizes: Fixed(usize), Mix);
    implements!(Sizes: Send + Sync + Copy + Debug + Display);
    forward!(fn [] Sizes::pick(this: Sizes, rng: &mut impl Rng) -> usize);
    fields!(Workload: keys: Vec<TrafficKey>, buffers: Vec<u8>);
    implements!(Workload: Send + Sync + Clone);
    let _: fn(Suite, Sizes) -> Workload = Workload::new;
    let _: fn(&mut Workload) -> usize = Workload::advance;
    forward!(fn [] Workload::frames(this: &mut Workload) -> impl Iterator<Item = (usize, &mut [u8])>);
}
