//! Criterion benchmarks of the cipher kernels, for day-to-day work.

use criterion::{Criterion, Throughput, criterion_group, criterion_main};
use sheath_bench::{Sizes, Workload};
use sheath_dataplane::cipher::{Engine, Kernel, Schedule};
use sheath_wire::Suite;

fn kernels(criterion: &mut Criterion) {
    for (kernel, suite) in
        Kernel::available().flat_map(|kernel| [(kernel, Suite::Des56), (kernel, Suite::Aes128)])
    {
        let mut engine = Engine::new(kernel).expect("the kernel is available");
        let mut group = criterion.benchmark_group(format!("{kernel}/{suite}"));
        for sizes in [Sizes::Fixed(64), Sizes::Mix, Sizes::Fixed(1518)] {
            let mut load = Workload::new(suite, sizes);
            let keys: Vec<Schedule> = load.keys.iter().map(Schedule::new).collect();
            group.throughput(Throughput::Bytes(load.advance() as u64));
            group.bench_function(format!("encrypt/{sizes}"), |bencher| {
                bencher.iter(|| engine.encrypt(load.frames().map(|(key, frame)| (&keys[key], frame))));
            });
            group.bench_function(format!("decrypt/{sizes}"), |bencher| {
                bencher.iter(|| engine.decrypt(load.frames().map(|(key, frame)| (&keys[key], frame))));
            });
        }
    }
}

criterion_group!(benches, kernels);
criterion_main!(benches);
