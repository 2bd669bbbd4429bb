//! The commands that change a running daemon.

use std::path::{Path, PathBuf};

use clap::{Args, Subcommand, ValueEnum};
use sheath_control::certs::Trust;
use sheath_control::channels::{Channel, Downstream};
use sheath_control::{AuthReset, NewModem, Placement, Ranging};
use sheath_daemon::Failure;
use sheath_daemon::files;
use sheath_daemon::socket::Request;
use sheath_wire::label::Dsid;
use sheath_wire::reservation::Reservation;
use sheath_wire::settings::Settings;
use sheath_wire::{IdError, MacAddr, Said, Sid, tlv};

use crate::address::Address;

#[derive(Subcommand)]
pub(crate) enum Command {
    /// Add, remove, reset or block a modem.
    Modem(Addressed<ModemCommand>),
    /// Replace an SA's keys, or change who may have a multicast SA's.
    Sa(Addressed<SaCommand>),
    /// Trust or block a CA's or a modem's certificate, or export a modem's.
    Cert(Addressed<CertCommand>),
    /// Add or remove a downstream channel or an upstream session.
    Channel(Addressed<ChannelCommand>),
}

#[derive(Args)]
pub(crate) struct Addressed<C: Subcommand> {
    #[command(flatten)]
    address: Address,
    /// The MAC domain's if_index, if there are several.
    #[arg(long, global = true, value_name = "IF_INDEX")]
    domain: Option<u32>,
    #[command(subcommand)]
    command: C,
}

#[derive(Subcommand)]
pub(crate) enum ModemCommand {
    /// Register a modem, as the MAC software would.
    Add {
        mac: MacAddr,
        /// Its primary SID. Repeat for any others.
        #[arg(long = "sid", value_name = "SID", required = true, value_parser = identifier::<Sid>)]
        sids: Vec<Sid>,
        /// Its binary configuration file. Without one it has privacy on and the defaults.
        #[arg(long, conflicts_with = "ranged")]
        file: Option<PathBuf>,
        /// Its bursts have DOCSIS 3.0 segment headers.
        #[arg(long, conflicts_with = "ranged")]
        segment_headers: bool,
        /// It has not registered yet: pass only its own traffic.
        #[arg(long)]
        ranged: bool,
        /// How it ranged: init, bonded (B-INIT-RNG-REQ), or bonded-eae (the same, with the EAE flag).
        #[arg(long, value_name = "HOW", value_parser = ranging)]
        ranging: Option<Ranging>,
        /// Change the SIDs of the device that has this one, and keep its keys and settings.
        #[arg(long, value_name = "SID", conflicts_with = "ranged", value_parser = identifier::<Sid>)]
        previous_sid: Option<Sid>,
        /// Its primary SAID, if that is not to be its primary SID.
        #[arg(long, value_parser = identifier::<Said>)]
        said: Option<Said>,
        /// The longest frame that it takes, with the CRC: 1522 to 2000.
        #[arg(long, value_name = "BYTES")]
        max_frame: Option<u16>,
        /// Its downstream channels, the primary first.
        #[arg(long, value_name = "IDS", value_delimiter = ',')]
        channels: Vec<u8>,
        /// The DSID of its unicast frames, which several channels need.
        #[arg(long, requires = "channels", value_parser = dsid)]
        dsid: Option<Dsid>,
    },
    /// Free a modem's keys, SIDs and addresses.
    Remove { mac: MacAddr },
    /// Discard part of what a modem has.
    Reset { mac: MacAddr, what: Reset },
    /// Put a MAC address on the hot list, so that its next Auth Request is refused.
    Block { mac: MacAddr },
    /// Take a MAC address off the hot list.
    Unblock { mac: MacAddr },
}

#[derive(Clone, Copy, ValueEnum)]
pub(crate) enum Reset {
    /// Its authorization keys. It is told, and authorizes again.
    Auth,
    /// Its authorization keys, without telling it.
    AuthSilently,
    /// Its authorization keys and its traffic keys.
    Keys,
    /// The hosts and addresses that it has learned.
    Addresses,
}

#[derive(Subcommand)]
pub(crate) enum ChannelCommand {
    /// Add a downstream channel, or replace the one with its ID.
    Set {
        channel: u8,
        /// Its L2TPv3 session.
        #[arg(long, value_name = "ID")]
        depi_id: u32,
        /// Its number within that session.
        #[arg(long, default_value_t = 0)]
        tag: u8,
        /// Its rate, which sets its share of each bonded modem's frames.
        #[arg(long, default_value_t = Channel::usual_rate())]
        mbps: u32,
        /// The OFDM profile of its data.
        #[arg(long, default_value_t = 0)]
        profile: u8,
        /// The DSID of link-local multicast on it, in place of the domain's.
        #[arg(long, value_name = "DSID", value_parser = dsid)]
        multicast_dsid: Option<Dsid>,
    },
    /// Remove a downstream channel. Modems go on with their others.
    Remove { channel: u8 },
    /// Accept data on one more upstream session.
    AddUpstream { uepi_id: u32 },
    /// Stop accepting an upstream session.
    RemoveUpstream { uepi_id: u32 },
}

#[derive(Subcommand)]
pub(crate) enum SaCommand {
    /// Replace both traffic keys.
    Rekey {
        #[arg(value_parser = identifier::<Said>)]
        said: Said,
    },
    /// Let a modem have a multicast SA's keys.
    Allow(Member),
    /// Withdraw that, and replace the keys.
    Withdraw(Member),
}

#[derive(Args)]
pub(crate) struct Member {
    #[arg(value_parser = identifier::<Said>)]
    said: Said,
    mac: MacAddr,
}

#[derive(Subcommand)]
pub(crate) enum CertCommand {
    /// Accept a certificate as it stands, even once it has expired.
    Trust(Holder),
    /// Refuse a certificate. A CA that was reissued with the same key keeps its own trust, unless --key is given.
    #[command(visible_alias = "block")]
    Untrust {
        #[command(flatten)]
        holder: Holder,
        /// Refuse every certificate with this CA's key, as after a leak. `trust` or `chain` on the same index undoes it.
        #[arg(long)]
        key: bool,
    },
    /// Accept a certificate only if it chains to a valid CA.
    Chain(Holder),
    /// Print the certificate that a modem last presented, as PEM.
    Export { mac: MacAddr },
}

#[derive(Args)]
pub(crate) struct Holder {
    /// A CA's index from `sheath show certs`, or a modem's MAC address for the certificate that it last presented.
    #[arg(value_name = "INDEX|MAC", value_parser = Which::parse)]
    which: Which,
}

#[derive(Clone, Copy)]
enum Which {
    Ca(u32),
    Modem(MacAddr),
}

impl Which {
    fn parse(text: &str) -> Result<Self, IdError> {
        text.parse().map(Self::Modem).or_else(|not_a_mac| text.parse().map(Self::Ca).map_err(|_| not_a_mac))
    }
}

impl Holder {
    fn distrust_key(self) -> Result<Request, Failure> {
        match self.which {
            Which::Ca(index) => Ok(Request::DistrustKey { index }),
            Which::Modem(_) => Err(Failure::usage(
                "--key takes a CA's index. To refuse a modem under any certificate, use `sheath modem block`",
            )),
        }
    }

    fn set_trust(self, trust: Trust) -> Request {
        match self.which {
            Which::Ca(index) => Request::SetCaTrust { index, trust },
            Which::Modem(mac) => Request::SetModemTrust {
                mac,
                trusted: (trust != Trust::Chained).then_some(trust == Trust::Trusted),
            },
        }
    }
}

pub(crate) fn run(command: Command) -> Result<(), Failure> {
    let (address, request) = match command {
        Command::Modem(Addressed { address, domain, command }) => (address, modem_request(domain, command)?),
        Command::Sa(Addressed { address, domain, command }) => (
            address,
            match command {
                SaCommand::Rekey { said } => Request::ResetKeys { domain, said },
                SaCommand::Allow(Member { said, mac }) => {
                    Request::SetMulticastMember { domain, said, mac, allowed: true }
                }
                SaCommand::Withdraw(Member { said, mac }) => {
                    Request::SetMulticastMember { domain, said, mac, allowed: false }
                }
            },
        ),
        Command::Channel(Addressed { address, domain, command }) => {
            (address, channel_request(domain, command))
        }
        Command::Cert(Addressed { address, command, .. }) => (
            address,
            match command {
                CertCommand::Trust(holder) => holder.set_trust(Trust::Trusted),
                CertCommand::Untrust { holder, key: false } => holder.set_trust(Trust::Untrusted),
                CertCommand::Untrust { holder, key: true } => holder.distrust_key()?,
                CertCommand::Chain(holder) => holder.set_trust(Trust::Chained),
                CertCommand::Export { mac } => Request::ModemCertificate { mac },
            },
        ),
    };
    files::print(address.call(&request)?["pem"].as_str().unwrap_or_default())
}

fn modem_request(domain: Option<u32>, command: ModemCommand) -> Result<Request, Failure> {
    if domain.is_some() && !matches!(command, ModemCommand::Add { .. }) {
        return Err(Failure::usage(
            "this command acts on the modem in every domain, so it takes no --domain",
        ));
    }
    Ok(match command {
        ModemCommand::Add {
            mac,
            sids,
            file,
            segment_headers,
            ranged,
            ranging,
            previous_sid,
            said,
            max_frame,
            channels,
            dsid,
        } => {
            let (settings, reserved) =
                file.as_deref().map_or_else(|| Ok(Default::default()), read_settings)?;
            if segment_headers && previous_sid.is_some() && file.is_none() {
                return Err(Failure::Usage(
                    "--segment-headers restates the modem's settings, so with --previous-sid it needs --file"
                        .into(),
                ));
            }
            let states_settings = !ranged && (previous_sid.is_none() || file.is_some());
            let settings = states_settings.then_some(Settings { segment_headers, ..settings });
            let mut modem = Placement::from(NewModem { mac, sids, settings });
            (modem.reserved, modem.downstream) =
                (reserved, (!channels.is_empty()).then(|| Downstream::new(channels, dsid)));
            (modem.previous_sid, modem.said, modem.ranging, modem.max_frame) =
                (previous_sid, said, ranging, max_frame);
            Request::AddModem { domain, modem: modem.into() }
        }
        ModemCommand::Remove { mac } => Request::RemoveModem { mac },
        ModemCommand::Reset { mac, what } => match what {
            Reset::Auth => Request::ResetAuthorization { mac, reset: AuthReset::SendAuthInvalid },
            Reset::AuthSilently => Request::ResetAuthorization { mac, reset: AuthReset::InvalidateAuth },
            Reset::Keys => Request::ResetAuthorization { mac, reset: AuthReset::InvalidateTeks },
            Reset::Addresses => Request::ResetAddresses { mac },
        },
        ModemCommand::Block { mac } => Request::SetHotListed { mac, listed: true },
        ModemCommand::Unblock { mac } => Request::SetHotListed { mac, listed: false },
    })
}

fn read_settings(path: &Path) -> Result<(Settings, Reservation), Failure> {
    let refuse = |cause: &dyn std::fmt::Display| Failure::Usage(format!("{}: {cause}", path.display()));
    let bytes = files::read(path).map_err(|cause| refuse(&cause))?;
    let tlvs = tlv::parse(&bytes).ok().filter(|tlvs| tlv::cm_mic_ok(&bytes, tlvs));
    let tlvs =
        tlvs.ok_or_else(|| refuse(&"it is not a binary modem configuration file with a right CM MIC"))?;
    Settings::from_tlvs(&tlvs)
        .and_then(|settings| Ok((settings, Reservation::from_tlvs(&tlvs)?)))
        .map_err(|cause| refuse(&cause))
}

fn channel_request(domain: Option<u32>, command: ChannelCommand) -> Request {
    match command {
        ChannelCommand::Set { channel, depi_id, tag, mbps, profile, multicast_dsid } => {
            let mut channel = Channel::new(channel, depi_id, tag, mbps);
            (channel.profile, channel.multicast_dsid) = (profile, multicast_dsid);
            Request::SetChannel { domain, channel }
        }
        ChannelCommand::Remove { channel } => Request::RemoveChannel { domain, channel },
        ChannelCommand::AddUpstream { uepi_id } => Request::AddSession { domain, uepi_id },
        ChannelCommand::RemoveUpstream { uepi_id } => Request::RemoveSession { domain, uepi_id },
    }
}

fn dsid(text: &str) -> Result<Dsid, String> {
    Dsid::try_from(text.parse::<i64>().map_err(|cause| cause.to_string())?).map_err(|cause| cause.to_string())
}

fn ranging(name: &str) -> Result<Ranging, serde_json::Error> {
    serde_json::from_value(name.into())
}

fn identifier<T: TryFrom<i64, Error = IdError>>(
    text: &str,
) -> Result<T, Box<dyn std::error::Error + Send + Sync>> {
    Ok(text.parse::<i64>()?.try_into()?)
}
