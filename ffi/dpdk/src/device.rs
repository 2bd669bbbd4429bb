//! Device strings, and what the host must provide before DPDK can open one.

use std::os::fd::{AsRawFd, FromRawFd, OwnedFd};
use std::path::Path;
use std::{fmt, io};

use crate::{Error, c_string};

/// What the kernel puts before a frame in a slot of a packet socket's ring, rounded up.
const PACKET_SLOT_OVERHEAD: usize = 96;
const PACKET_SLOTS: usize = 2048;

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

    /// The interface of a `net_af_packet` device.
    pub(crate) fn packet_interface(&self) -> Option<&str> {
        self.argument("iface").filter(|_| self.name().starts_with("net_af_packet"))
    }

    /// Whether it may be given any number of queues. Devices such as memif must agree on that with a peer.
    pub(crate) fn chooses_its_queues(&self) -> bool {
        self.is_pci() || ["net_tap", "net_null"].iter().any(|driver| self.name().starts_with(driver))
    }

    /// Checks the host, and returns the string to probe with the room that the port's buffers need.
    pub(crate) fn prepare(&self, max_frame: usize) -> Result<(String, usize), Error> {
        if let Some(address) =
            self.pci_address().filter(|address| !Path::new("/sys/bus/pci/devices").join(address).exists())
        {
            return Err(Error::NoPciDevice(address));
        }
        match self.packet_interface() {
            Some(interface) => {
                self.prepare_interface(interface, max_frame)?;
                self.with_packet_ring(max_frame)
            }
            _ => Ok((self.0.clone(), max_frame)),
        }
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

    /// The driver cannot raise an interface's MTU past 1,500, so this does.
    fn prepare_interface(&self, interface: &str, max_frame: usize) -> Result<(), Error> {
        let name = c_string(interface)?;
        // SAFETY: the name is terminated.
        if interface.len() >= libc::IFNAMSIZ || unsafe { libc::if_nametoindex(name.as_ptr()) } == 0 {
            return Err(Error::NoInterface(interface.to_owned()));
        }
        // SAFETY: no pointers are involved.
        let socket = unsafe { libc::socket(libc::AF_PACKET, libc::SOCK_RAW | libc::SOCK_CLOEXEC, 0) };
        if socket < 0 {
            return Err(Error::NoPermission(self.to_string()));
        }
        let mtu = max_frame.saturating_sub(libc::ETH_HLEN as usize) as i32;
        // SAFETY: the descriptor is new and ours. All zeros is a valid request, the name fits with its
        // terminator, and both calls use the MTU member of the union.
        let enough = unsafe {
            let socket = OwnedFd::from_raw_fd(socket);
            let mut request: libc::ifreq = std::mem::zeroed();
            request.ifr_name.iter_mut().zip(interface.bytes()).for_each(|(to, from)| *to = from as _);
            libc::ioctl(socket.as_raw_fd(), libc::SIOCGIFMTU, &mut request);
            let enough = request.ifr_ifru.ifru_mtu >= mtu;
            request.ifr_ifru.ifru_mtu = mtu;
            let raised = || libc::ioctl(socket.as_raw_fd(), libc::SIOCSIFMTU, &request) == 0;
            if enough { Ok(false) } else { raised().then_some(true).ok_or_else(io::Error::last_os_error) }
        };
        match enough {
            Ok(false) => {}
            Ok(true) => tracing::info!("raised the MTU of {interface} to {mtu}"),
            Err(cause) => tracing::warn!(
                "cannot raise the MTU of {interface} to {mtu} ({cause}); long frames will be lost"
            ),
        }
        Ok(())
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
    fn absent_devices_are_named() {
        assert!(
            matches!(Device::new("fe:1f.7").prepare(2000), Err(Error::NoPciDevice(at)) if at == "0000:fe:1f.7")
        );
        assert!(matches!(
            Device::new("net_af_packet0,iface=absent0").prepare(2000),
            Err(Error::NoInterface(_))
        ));
    }
}
