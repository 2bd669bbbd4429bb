//! `sheath inspect`: tells what kind of file it is given, and explains it.

mod attributes;
mod capture;
mod certificates;
mod control;
mod dsids;
mod frames;
mod modem_file;
mod pseudowire;

use std::fs::File;
use std::io::{Read, Seek};
use std::path::PathBuf;

use serde_json::Value;
use sheath_daemon::Failure;
use sheath_daemon::files::{self, print};

#[derive(clap::Args)]
pub(crate) struct Options {
    /// A binary modem configuration file, a certificate (DER or PEM), or a capture (pcap or pcapng).
    file: PathBuf,
    /// The provisioning system's shared secret, to check a configuration file's CMTS MIC.
    #[arg(long, value_name = "TEXT", env = "SHEATH_SECRET", hide_env_values = true)]
    secret: Option<String>,
    /// Print JSON in place of text.
    #[arg(long)]
    json: bool,
}

/// What was found, and how to show it.
type Finding = (Value, fn(&Value) -> String);

pub(crate) fn run(options: &Options) -> Result<(), Failure> {
    let file = File::open(&options.file).map_err(|cause| files::Error::Io(cause).into());
    let (found, render) = file
        .and_then(|file| examine(file, options.secret.as_deref()))
        .map_err(|cause| Failure::Usage(format!("{} {cause}", options.file.display())))?;
    print(&if options.json { format!("{found:#}\n") } else { render(&found) })
}

pub(crate) fn examine(
    mut file: impl Read + Seek,
    secret: Option<&str>,
) -> Result<Finding, Box<dyn std::error::Error>> {
    let mut bytes = Vec::new();
    file.by_ref().take(4).read_to_end(&mut bytes).map_err(files::Error::Io)?;
    if let Some(format) = capture::Format::of(&bytes) {
        return Ok((capture::examine(file, format)?, capture::render));
    }
    let bytes = files::read_all(bytes.as_slice().chain(file))?;
    // A certificate's own bytes are never TLVs that end in a MIC.
    let as_modem_file = modem_file::examine(&bytes, secret);
    match (&bytes[..], as_modem_file) {
        // The marker that starts a telephony configuration.
        ([254, 1, 1, ..], _) => Err("is a PacketCable MTA's configuration, not a cable modem's".into()),
        (_, Ok(found)) => Ok((found, modem_file::render)),
        ([], _) => Err("is empty".into()),
        ([0x1f, 0x8b, ..] | [b'P', b'K', 3, 4, ..] | [0x28, 0xb5, 0x2f, 0xfd, ..], _) => {
            Err("is compressed; unpack it first".into())
        }
        (_, Err(not_modem_file)) => match files::der_objects(&bytes, "CERTIFICATE") {
            Ok(all) => Ok((certificates::examine(&all)?, certificates::render)),
            Err(files::Error::NoObject(_)) if files::is_text(&bytes) => {
                Err("is text with no PEM certificate in it. A modem's configuration must be the encoded, binary file".into())
            }
            Err(files::Error::NoObject(_)) => {
                Err(format!("is no capture or certificate, and as a modem configuration file {not_modem_file}").into())
            }
            Err(cause) => Err(cause.into()),
        },
    }
}
