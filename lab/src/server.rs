//! DHCP, time of day and TFTP for the modems of one domain, on Ethernet frames.

use std::collections::HashMap;
use std::net::Ipv4Addr;

use sheath_wire::bootp::{self, Message, option};
use sheath_wire::packet::{Content, Datagram, Transport};
use sheath_wire::registration::timestamp;
use sheath_wire::{MacAddr, tftp};

const TIME_PORT: u16 = 37;
const TRANSFER_PORT: u16 = 6969;
const FILE_NAME: &[u8] = b"modem.cfg";
const LEASE_SECONDS: u32 = 86_400;

/// It serves 10.`domain`.0.0/16 from that network's first address, and keeps nothing between two frames.
pub struct Server {
    address: (MacAddr, Ipv4Addr),
    /// Each known modem's lease and file.
    modems: HashMap<MacAddr, (Ipv4Addr, Vec<u8>)>,
}

impl Server {
    pub fn new(domain: u8) -> Self {
        Self {
            address: (MacAddr([2, 0xef, 0, 0, 0, domain]), Ipv4Addr::new(10, domain, 0, 1)),
            modems: HashMap::new(),
        }
    }

    /// Sets a modem's file, and returns the address that it will lease.
    pub fn provision(&mut self, mac: MacAddr, file: Vec<u8>) -> Ipv4Addr {
        let next = Ipv4Addr::from_bits(self.address.1.to_bits() + 1 + self.modems.len() as u32);
        let entry = self.modems.entry(mac).or_insert((next, Vec::new()));
        entry.1 = file;
        entry.0
    }

    /// The answer to a frame from the network port, at a Unix time.
    pub fn answer(&self, frame: &[u8], unix: i64) -> Option<Vec<u8>> {
        let client = MacAddr::at(frame, 6)?;
        let ((lease, file), (mac, address)) = (self.modems.get(&client)?, self.address);
        let (from, to, payload) = match Content::parse(frame).ok()? {
            Content::Arp(arp) if !arp.is_reply && arp.target_ip == address => {
                return Some(arp.reply(mac).to_frame().into());
            }
            Content::Ip(ip) if ip.destination() == address || ip.destination() == Ipv4Addr::BROADCAST => {
                ip.udp()?
            }
            _ => return None,
        };
        let block = |number: u16| {
            let rest = file.get(usize::from(number.checked_sub(1)?) * tftp::BLOCK_LEN..)?;
            Some(tftp::Packet::Data(number, &rest[..rest.len().min(tftp::BLOCK_LEN)]).emit())
        };
        let (port, payload) = match (to, tftp::Packet::parse(payload)) {
            (bootp::SERVER_PORT, _) => (to, self.offer(&Message::parse(payload)?, *lease)?),
            (TIME_PORT, _) => (to, timestamp(unix).to_be_bytes().into()),
            (tftp::PORT, Some(tftp::Packet::Read(FILE_NAME))) => (TRANSFER_PORT, block(1)?),
            (tftp::PORT, _) => {
                (TRANSFER_PORT, tftp::Packet::Error(tftp::FILE_NOT_FOUND, b"no such file").emit())
            }
            (TRANSFER_PORT, Some(tftp::Packet::Ack(number))) => (to, block(number.checked_add(1)?)?),
            _ => return None,
        };
        let (source, destination) = ((mac, address.into()), (client, (*lease).into()));
        Some(
            Datagram { source, destination, tos: 0, transport: Transport::Udp(port, from) }
                .to_frame(&payload),
        )
    }

    fn offer(&self, request: &Message, lease: Ipv4Addr) -> Option<Vec<u8>> {
        let kind = match request.kind {
            bootp::DISCOVER => bootp::OFFER,
            bootp::REQUEST => bootp::ACK,
            _ => return None,
        };
        let (mut reply, own) = (Message::new(kind, request.transaction, request.client), self.address.1);
        (reply.your_ip, reply.next_server, reply.file) = (lease, own, FILE_NAME.into());
        let options = [
            (option::SERVER_ID, own.octets()),
            (option::LEASE_TIME, LEASE_SECONDS.to_be_bytes()),
            (option::SUBNET_MASK, [255, 255, 0, 0]),
            (option::TIME_SERVER, own.octets()),
        ];
        reply.options = options.map(|(code, value)| (code, value.into())).into();
        Some(reply.emit())
    }
}
