//! A copy of the binary with one wrong byte in a kernel's table.

use sheath_dataplane::cipher::Kernel;

use crate::support::*;

#[test]
fn a_wrong_kernel_stops_the_daemon_and_another_is_the_way_out() {
    if Kernel::Avx2.check().is_err() {
        return sheath_testkit::skip("this processor has no AVX2");
    }
    let (_turn, place) = (exclusive(), Place::new());
    // The shuffle with which the AVX2 kernel pads what follows a packet's last whole AES block.
    let table: Vec<u8> = [0x80; 16].into_iter().chain(0..16).collect();
    let mut binary = std::fs::read(SHEATH).unwrap();
    let copies: Vec<usize> = (0..binary.len()).filter(|&at| binary[at..].starts_with(&table)).collect();
    assert!(!copies.is_empty(), "the kernel no longer has this table");
    copies.into_iter().for_each(|at| binary[at + table.len() - 2] ^= 1);
    // A file that this process has just written may still be open in another test's child, and then cannot run.
    place.write("bytes", binary);
    place.run("install bytes damaged").ok();

    let choose = |kernel: &str| {
        let rings = DOMAIN.replace("af_packet0,iface=nsi0", "ring0").replace("af_packet1,iface=rf0", "ring1");
        place.write("sheath.toml", rings.replace("[dpdk]", &format!("[dpdk]\nkernel = \"{kernel}\"")));
    };
    choose("avx2");
    let ran = place.run("timeout 30 ./damaged run --config sheath.toml");
    assert!(ran.out.is_empty() && ran.err.contains("dpdk.kernel"), "{}{}", ran.out, ran.err);
    ran.fails(1, "the avx2 kernel failed its self-test: it encrypts aes128 wrongly");
    choose("portable");
    place.daemon_by("./damaged");
}
