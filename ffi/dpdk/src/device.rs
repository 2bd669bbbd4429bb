//! Device strings, and what each says about its driver.

use std::fmt;
use std::path::Path;

use crate::Error;
use crate::interface::Interface;
use crate::rendezvous::Rendezvous;

/// What the kernel puts before a frame in a slot of a packet socket's ring, rounded up.
const PACKET_SLOT_OVERHEAD: usize = 96;
const PACKET_SLOTS: usize = 2048;
const PCI_DEVICES: &str = "/sys/bus/pci/devices";

/// A PCI address or a virtual device, with any driver arguments after commas.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Device(String);

impl Device {
    pub fn new(text: &str) -> Self {
        Self(text.trim().to_owned())
    }

    /// The part before the arguments.
    pub fn name(&self) -> &str {
        self.0.split(',').next().unwrap_or_default()
    }

    /// Whether the name has the form `0000:3b:00.0` or `3b:00.0`.
    pub fn is_pci(&self) -> bool {
        let name = self.name();
        name.contains(':')
            && name.contains('.')
            && name.chars().all(|c| c.is_ascii_hexdigit() || ":.".contains(c))
    }

    /// In the kernel's spelling.
    pub fn pci_address(&self) -> Option<String> {
        let domain = if self.name().matches(':').count() == 1 { "0000:" } else { "" };
        self.is_pci().then(|| format!("{domain}{}", self.name().to_lowercase()))
    }

    /// As in the name of its library: `memif` for `net_memif0`, and `virtio` for `virtio_user0`.
    pub fn virtual_driver(&self) -> Option<&'static str> {
        let name = self.name();
        let name = name.strip_prefix("net_").or_else(|| name.strip_prefix("eth_")).unwrap_or(name);
        let drivers = ["af_packet", "af_xdp", "memif", "null", "pcap", "ring", "tap", "vhost", "virtio"];
        drivers.into_iter().find(|driver| name.starts_with(driver))
    }

    /// Whether another process maps its buffers, which must then lie in few files.
    pub fn shares_its_buffers(&self) -> bool {
        self.virtual_driver() == Some("virtio") || self.argument("zero-copy") == Some("yes")
    }

    /// Why a memif or vhost-user port cannot meet its peer, with what to do, if that can be seen.
    pub fn socket_obstacle(&self) -> Option<String> {
        let socket = self.rendezvous()?;
        let is_relative =
            self.virtual_driver() == Some("memif") && !socket.is_abstract && !socket.name.starts_with('/');
        is_relative
            .then(|| format!("memif takes only an absolute path, and not {:?}", socket.name))
            .or_else(|| socket.obstacle())
    }

    /// Whether only this process's own instructions ever read or write its buffers.
    pub(crate) fn copies(&self) -> bool {
        self.virtual_driver().is_some_and(|driver| driver != "af_xdp") && !self.shares_its_buffers()
    }

    /// Other virtual drivers also state a limit of 1,518 bytes, but do not enforce it.
    pub(crate) fn has_true_limit(&self) -> bool {
        self.is_pci() || matches!(self.virtual_driver(), Some("virtio" | "tap"))
    }

    /// The socket of a port whose driver connects only once. That of vhost tries again by itself.
    pub(crate) fn calls_once(&self) -> Option<Rendezvous<'_>> {
        self.rendezvous().filter(|socket| !socket.listens && self.virtual_driver() != Some("vhost"))
    }

    /// Whether it is a memif or vhost-user port that listens.
    pub fn waits_for_caller(&self) -> bool {
        self.rendezvous().is_some_and(|socket| socket.listens)
    }

    /// The socket of a port whose probe does not return until a peer has connected.
    pub(crate) fn blocks_for_caller(&self) -> Option<Rendezvous<'_>> {
        self.rendezvous().filter(|socket| socket.listens && self.virtual_driver() == Some("virtio"))
    }

    pub(crate) fn packet_interface(&self) -> Option<Interface<'_>> {
        self.argument("iface").filter(|_| self.virtual_driver() == Some("af_packet")).map(Interface)
    }

    /// Whether it may be given any number of queues. Devices such as memif must agree on that with a peer.
    pub(crate) fn chooses_its_queues(&self) -> bool {
        self.is_pci() || matches!(self.virtual_driver(), Some("tap" | "null"))
    }

    /// What a port on it stands on in the kernel: a PCI device's driver, or an interface's index.
    pub(crate) fn footing(&self) -> Option<String> {
        let driver = |address| {
            let link = Path::new(PCI_DEVICES).join(address).join("driver").read_link().ok()?;
            Some(link.file_name()?.to_string_lossy().into_owned())
        };
        self.pci_address().and_then(driver).or_else(|| Some(self.packet_interface()?.index()?.to_string()))
    }

    /// Checks the host, and clears the way for a probe.
    pub(crate) fn prepare(&self) -> Result<(), Error> {
        if let Some(address) =
            self.pci_address().filter(|address| !Path::new(PCI_DEVICES).join(address).exists())
        {
            return Err(Error::NoPciDevice(address));
        }
        let socket = self.rendezvous().filter(|socket| socket.listens).inspect(Rendezvous::clear_if_dead);
        // That driver would delete whatever is in its way, and still fail.
        if self.virtual_driver() == Some("vhost") && socket.is_some_and(|socket| socket.obstacle().is_some())
        {
            return Err(Error::UnusableVirtualDevice(self.to_string()));
        }
        self.packet_interface().map_or(Ok(()), |interface| interface.check(&self.0))
    }

    /// The string to probe, and the room that the port's buffers need.
    pub(crate) fn sized_for(&self, max_frame: usize) -> Result<(String, usize), Error> {
        match self.packet_interface() {
            Some(_) => self.with_packet_ring(max_frame),
            None => Ok((self.0.clone(), max_frame)),
        }
    }

    /// With each driver's own defaults.
    fn rendezvous(&self) -> Option<Rendezvous<'_>> {
        let is_set = |key| self.argument(key).is_some_and(|value| value != "0");
        let (name, is_abstract, listens) = match self.virtual_driver()? {
            "memif" => (
                self.argument("socket").unwrap_or("/run/memif.sock"),
                self.argument("socket-abstract") != Some("no"),
                self.argument("role").is_some_and(|role| role.contains("server")),
            ),
            "vhost" => (self.argument("iface")?, false, !is_set("client")),
            "virtio" => (
                self.argument("path").filter(|path| !path.starts_with("/dev/vhost"))?,
                false,
                is_set("server"),
            ),
            _ => return None,
        };
        Some(Rendezvous { name, is_abstract, listens })
    }

    fn argument(&self, key: &str) -> Option<&str> {
        self.0.split(',').skip(1).find_map(|pair| pair.strip_prefix(key)?.strip_prefix('='))
    }

    /// The driver's default slots silently cut frames at 1,982 bytes, and its default ring is short.
    fn with_packet_ring(&self, max_frame: usize) -> Result<(String, usize), Error> {
        let needed = max_frame + PACKET_SLOT_OVERHEAD;
        let stated = self.argument("framesz").and_then(|size| size.parse().ok());
        let slot: usize = stated.unwrap_or(needed.next_power_of_two().max(4096));
        if slot < needed {
            let (device, most) =
                (format!("{self}, with that framesz,"), slot.saturating_sub(PACKET_SLOT_OVERHEAD));
            return Err(Error::FrameTooLong { device, most, wanted: max_frame });
        }
        let mut text = self.0.clone();
        for (key, value) in [("framesz", slot), ("blocksz", slot), ("framecnt", PACKET_SLOTS)] {
            if self.argument(key).is_none() {
                text += &format!(",{key}={value}");
            }
        }
        Ok((text, slot))
    }
}

impl fmt::Display for Device {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str(&self.0)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn packet_rings_are_sized_for_the_longest_frame() {
        let sized = Device::new("net_af_packet0,iface=a,framecnt=64").with_packet_ring(2000).unwrap();
        assert_eq!(sized, ("net_af_packet0,iface=a,framecnt=64,framesz=4096,blocksz=4096".into(), 4096));
        let error = Device::new("net_af_packet0,iface=a,framesz=2048").with_packet_ring(2000).unwrap_err();
        assert!(error.to_string().contains("at most 1952 bytes"), "{error}");
    }

    #[test]
    fn only_ports_that_copy_may_use_memory_that_no_device_can_reach() {
        let copying = ["net_memif0", "net_vhost0,iface=a", "eth_af_packet0,iface=a", "net_tap0", "net_pcap1"];
        let others = [
            "3b:00.0",
            "net_virtio_user0",
            "virtio_user1",
            "net_memif0,zero-copy=yes",
            "net_af_xdp0",
            "net_new0",
        ];
        assert!(copying.map(Device::new).iter().all(Device::copies));
        assert!(!others.map(Device::new).iter().any(Device::copies));
    }

    #[test]
    fn absent_devices_are_named() {
        assert!(
            matches!(Device::new("fe:1f.7").prepare(), Err(Error::NoPciDevice(at)) if at == "0000:fe:1f.7")
        );
        assert!(matches!(Device::new("net_af_packet0,iface=absent0").prepare(), Err(Error::NoInterface(_))));
    }
}
