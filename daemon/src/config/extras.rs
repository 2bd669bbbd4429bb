//! What the file says of how the daemon names itself, and of where its events go.

use std::net::SocketAddr;

use sheath_control::provisioning::Extras;

use super::schema::File;
use super::source::Source;
use crate::failure::Failure;

const MAX_ALIAS: usize = 64;
const MAX_SYSLOG_SERVERS: usize = 8;

pub(super) fn resolve(source: &Source, file: &File, warnings: &mut Vec<String>) -> Result<Extras, Failure> {
    let mut extras = Extras::default();
    extras.revocation = file.privacy.revocation.resolve(source, warnings)?;
    extras.host_name = nix::unistd::gethostname().unwrap_or_default().to_string_lossy().into_owned();
    extras.object_id = file.snmp.as_ref().map(|table| table.object_id(source)).transpose()?.flatten();
    for (place, domain) in file.domain.iter().enumerate() {
        source.require(
            domain.alias.len() <= MAX_ALIAS,
            &format!("domain[{place}].alias"),
            "it is longer than 64 bytes",
        )?;
        extras
            .aliases
            .extend(u32::try_from(domain.if_index).ok().map(|if_index| (if_index, domain.alias.clone())));
    }
    Ok(extras)
}

pub(super) fn syslog_servers(source: &Source, file: &File) -> Result<Vec<SocketAddr>, Failure> {
    let servers = file.syslog.servers.clone();
    source.require(servers.len() <= MAX_SYSLOG_SERVERS, "syslog.servers", "it may have at most 8 entries")?;
    let is_valid = servers.iter().all(|server| server.port() != 0 && !server.ip().is_unspecified());
    source
        .require(is_valid, "syslog.servers", "each needs an address and a port, as in \"192.0.2.9:514\"")
        .map(|()| servers)
}
