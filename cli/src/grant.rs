//! `sheath grant`: the systemd unit and udev run it, so that the daemon can open its NICs without being root.

use std::path::PathBuf;

use sheath_daemon::config::{Devices, INSTALLED, Settings};
use sheath_daemon::{Failure, nics};

#[derive(clap::Args)]
pub(crate) struct Options {
    #[arg(long, value_name = "FILE", default_value = INSTALLED)]
    config: PathBuf,
    /// Who runs the daemon.
    #[arg(long, default_value = "sheath")]
    user: String,
    /// Also take back the user's other vfio devices.
    #[arg(long)]
    only: bool,
}

pub(crate) fn run(options: &Options) -> Result<(), Failure> {
    let domains = Settings::load(&options.config)?.fixed.devices;
    nics::grant(domains.iter().flat_map(Devices::all), &options.user, options.only)
}
