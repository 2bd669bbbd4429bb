//! Generates bindings to the installed DPDK, with C wrappers for its inline functions.

use std::error::Error;
use std::path::PathBuf;

const OLDEST: &str = "22.11";
const FUNCTIONS: &str = "madvise|rte_(eal_(init|has_hugepages)|errno_value|log_set_level_pattern|strerror|socket_id|get_tsc_hz|thread_(is_intr|(un)?register)|dev_(probe|remove)|flow_(steer|flush)\
    |ring_(create|mp_enqueue_burst|sc_dequeue_burst)\
    |malloc_heap_(create|get_socket|memory_add)|mempool_in_use_count|pktmbuf_(pool_create|alloc|free)\
    |eth_(iterator_(init|next|cleanup)|from_rings|[rt]x_(burst|queue_setup)|(promiscuous|allmulticast)_enable|stats_(get|reset)|link_mbps|find_next_of\
    |dev_(info_get|configure|adjust_nb_rx_tx_desc|socket_id|start|stop|close|reset|set_mtu|callback_register\
    |mac_addr_add|default_mac_addr_set|vlan_filter)))";

fn main() -> Result<(), Box<dyn Error>> {
    println!("cargo::rerun-if-changed=wrapper.h");
    match find_dpdk() {
        Ok(dpdk) => generate(&dpdk)?,
        // Cargo prints this alone, where it would follow a failed script with all of its output.
        Err(sentence) => println!("cargo::error={sentence}"),
    }
    Ok(())
}

fn find_dpdk() -> Result<pkg_config::Library, String> {
    let processor = std::env::var("CARGO_CFG_TARGET_ARCH").unwrap_or_default();
    if processor != "x86_64" {
        return Err(format!("Sheath runs only on x86-64 processors, and this build is for {processor}."));
    }
    let probe = |config: &mut pkg_config::Config| config.probe("libdpdk");
    probe(pkg_config::Config::new().atleast_version(OLDEST)).map_err(|_| match probe(&mut pkg_config::Config::new()) {
        Ok(old) => format!(
            "Sheath needs DPDK {OLDEST} or later, as in Debian 12 or Ubuntu 24.04, but this system has {}.",
            old.version
        ),
        Err(_) => "pkg-config does not find DPDK; run deploy/install-deps.sh, or `make demo`.".into(),
    })
}

fn generate(dpdk: &pkg_config::Library) -> Result<(), Box<dyn Error>> {
    // Ring ports are made by a call into their driver, which pkg-config does not list.
    println!("cargo::rustc-link-lib=rte_net_ring");

    let out = PathBuf::from(std::env::var("OUT_DIR")?);
    let here = std::env::current_dir()?;
    bindgen::builder()
        .header(here.join("wrapper.h").to_string_lossy())
        .clang_args(dpdk.include_paths.iter().map(|path| format!("-I{}", path.display())))
        .clang_arg("-march=corei7")
        .allowlist_function(FUNCTIONS)
        .allowlist_type("rte_mbuf_head")
        .allowlist_var("MADV_HUGEPAGE|ETH_(VLAN_FILTER_OFFLOAD|REPORTS_REMOVAL)|RTE_(LOG_ERR|PKTMBUF_HEADROOM|MAX_ETHPORTS)|RING_F_S[PC]_(EN|DE)Q")
        .opaque_type("rte_(mempool|ring|device|bus|class)")
        .derive_default(true)
        .generate_comments(false)
        .wrap_static_fns(true)
        .wrap_static_fns_path(out.join("inline"))
        .generate()?
        .write_to_file(out.join("bindings.rs"))?;
    cc::Build::new()
        .file(out.join("inline.c"))
        .includes(&dpdk.include_paths)
        .flag("-march=corei7")
        .opt_level(3)
        .warnings(false)
        .try_compile("dpdk_inline")?;
    Ok(())
}
