//! Generates bindings to the installed DPDK, with C wrappers for its inline functions.

use std::error::Error;
use std::path::PathBuf;

const FUNCTIONS: &str = "madvise|rte_(eal_(init|has_hugepages)|errno_value|strerror|socket_id|get_tsc_hz|thread_(un)?register|dev_probe|flow_(steer|flush)\
    |ring_(create|mp_enqueue_burst|sc_dequeue_burst)\
    |malloc_heap_(create|get_socket|memory_add)|mempool_in_use_count|pktmbuf_(pool_create|alloc|free)\
    |eth_(iterator_(init|next|cleanup)|from_rings|[rt]x_(burst|queue_setup)|(promiscuous|allmulticast)_enable|stats_get|link_is_up\
    |dev_(info_get|configure|adjust_nb_rx_tx_desc|socket_id|start|stop|close)))";

fn main() -> Result<(), Box<dyn Error>> {
    println!("cargo::rerun-if-changed=wrapper.h");
    let dpdk = pkg_config::Config::new().atleast_version("22.11").probe("libdpdk").map_err(|error| {
        format!("DPDK 22.11 is not installed; run deploy/install-deps.sh, or `make demo`. {error}")
    })?;
    // Ring ports are made by a call into their driver, which pkg-config does not list.
    println!("cargo::rustc-link-lib=rte_net_ring");

    let out = PathBuf::from(std::env::var("OUT_DIR")?);
    let here = std::env::current_dir()?;
    bindgen::builder()
        .header(here.join("wrapper.h").to_string_lossy())
        .clang_args(dpdk.include_paths.iter().map(|path| format!("-I{}", path.display())))
        .clang_arg("-march=corei7")
        .allowlist_function(FUNCTIONS)
        .allowlist_var("MADV_HUGEPAGE|RTE_(PKTMBUF_HEADROOM|MAX_ETHPORTS)|RING_F_S[PC]_(EN|DE)Q")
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
