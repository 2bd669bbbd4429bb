//! Compiles the C calls into intel-ipsec-mb, whose interface is made of macros.

fn main() {
    println!("cargo::rerun-if-changed=src/peer.c");
    cc::Build::new().file("src/peer.c").opt_level(3).compile("peer");
    println!("cargo::rustc-link-lib=IPSec_MB");
}
