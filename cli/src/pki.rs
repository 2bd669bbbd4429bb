//! `sheath pki`: writes a test PKI to a folder.

use std::path::PathBuf;

use sheath_daemon::Failure;
use sheath_daemon::files::print;
use sheath_lab::{MAX_MODEMS, pki};

#[derive(clap::Args)]
pub(crate) struct Options {
    /// The folder to write to.
    folder: PathBuf,
    /// How many modem certificates to issue.
    #[arg(long, default_value_t = 300, value_name = "N", value_parser = clap::value_parser!(u32).range(1..=MAX_MODEMS))]
    modems: u32,
    /// The size of the modems' RSA keys. DOCSIS 1.1 to 3.0 use 1024, and 3.1 uses 2048. Several sizes are used in turn.
    #[arg(long, default_value = "1024", value_delimiter = ',', value_parser = clap::value_parser!(u32).range(768..=2048))]
    bits: Vec<u32>,
}

pub(crate) fn run(options: &Options) -> Result<(), Failure> {
    let (count, root) =
        (options.modems, pki::write(&options.folder, options.modems as usize, &options.bits)?);
    print(&format!(
        "Issued {count} modem certificates. In a lab only, add {} to privacy.root_certs.\n",
        root.display()
    ))
}
