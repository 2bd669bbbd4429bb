//! Compiles the C calls into `rte_acl`, whose rules are declared by a macro.

fn main() -> Result<(), Box<dyn std::error::Error>> {
    println!("cargo::rerun-if-changed=src/peer.c");
    let dpdk = pkg_config::Config::new().cargo_metadata(false).probe("libdpdk")?;
    let mut build = cc::Build::new();
    build.file("src/peer.c").includes(&dpdk.include_paths).flag("-march=corei7").opt_level(3);
    build.try_compile("acl_peer")?;
    println!("cargo::rustc-link-lib=rte_acl");
    println!("cargo::rustc-link-lib=rte_eal");
    Ok(())
}
