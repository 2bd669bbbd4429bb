//! The kernel's interface behind a `net_af_packet` device.

use std::io;
use std::os::fd::{AsRawFd, FromRawFd, OwnedFd};
use std::os::unix::net::UnixDatagram;

use crate::Error;

pub(crate) const ETHERNET_HEADER: usize = libc::ETH_HLEN as usize;

#[derive(Clone, Copy)]
pub(crate) struct Interface<'a>(pub(crate) &'a str);

impl Interface<'_> {
    /// It changes if the interface is deleted and made again.
    pub(crate) fn index(self) -> Option<i32> {
        // SAFETY: that call fills this member.
        self.ask(libc::SIOCGIFINDEX, 0).ok().map(|answer| unsafe { answer.ifr_ifru.ifru_ifindex })
    }

    pub(crate) fn is_running(self) -> bool {
        // SAFETY: that call fills this member.
        let flags = self.ask(libc::SIOCGIFFLAGS, 0).map_or(0, |answer| unsafe { answer.ifr_ifru.ifru_flags });
        i32::from(flags) & libc::IFF_RUNNING != 0
    }

    pub(crate) fn check(self, device: &str) -> Result<(), Error> {
        self.index().ok_or_else(|| Error::NoInterface(self.0.to_owned()))?;
        // SAFETY: no pointers are involved.
        match unsafe { libc::socket(libc::AF_PACKET, libc::SOCK_RAW | libc::SOCK_CLOEXEC, 0) } {
            ..0 => Err(Error::NoPermission(device.to_string())),
            socket => {
                // SAFETY: the descriptor is new and ours.
                drop(unsafe { OwnedFd::from_raw_fd(socket) });
                Ok(())
            }
        }
    }

    /// The driver cannot raise an MTU past 1,500, so this does. Returns the longest frame, up to `wanted`.
    pub(crate) fn widen(self, wanted: usize) -> usize {
        let (name, mtu) = (self.0, wanted.saturating_sub(ETHERNET_HEADER));
        // SAFETY: that call fills this member.
        let now =
            self.ask(libc::SIOCGIFMTU, 0).map_or(mtu, |answer| unsafe { answer.ifr_ifru.ifru_mtu } as usize);
        if now >= mtu {
            return wanted;
        }
        match self.ask(libc::SIOCSIFMTU, mtu as i32) {
            Ok(_) => {
                tracing::info!("raised the MTU of {name} to {mtu}");
                wanted
            }
            Err(cause) => {
                tracing::warn!("cannot raise the MTU of {name} to {mtu} ({cause})");
                now + ETHERNET_HEADER
            }
        }
    }

    fn ask(self, call: libc::c_ulong, mtu: i32) -> io::Result<libc::ifreq> {
        if self.0.len() >= libc::IFNAMSIZ || self.0.contains('\0') {
            return Err(io::ErrorKind::InvalidInput.into());
        }
        let socket = UnixDatagram::unbound()?;
        // SAFETY: all zeros is a valid request, the name fits with its terminator, and each call takes an `ifreq`.
        unsafe {
            let mut request: libc::ifreq = std::mem::zeroed();
            request.ifr_name.iter_mut().zip(self.0.bytes()).for_each(|(to, from)| *to = from as _);
            request.ifr_ifru.ifru_mtu = mtu;
            match libc::ioctl(socket.as_raw_fd(), call, &mut request) {
                0 => Ok(request),
                _ => Err(io::Error::last_os_error()),
            }
        }
    }
}

/// Runs `probe` on a thread for which joining a fanout group does nothing.
///
/// The driver names its group by process ID XOR interface index, so two processes can pick one name. Then the later
/// fails to start, or on one interface takes half of the other's packets. A port with one queue needs no group.
pub(crate) fn without_fanout(probe: impl FnOnce() + Send) {
    // Offsets in `seccomp_data`: the call's number, and the low halves of its second and third arguments.
    let tests =
        [(0, libc::SYS_setsockopt as u32), (24, libc::SOL_PACKET as u32), (32, libc::PACKET_FANOUT as u32)];
    let step = |code: u32, jf: u8, k: u32| libc::sock_filter { code: code as u16, jt: 0, jf, k };
    let matching = tests.into_iter().zip([5, 3, 1]).flat_map(|((offset, value), to_the_end)| {
        [
            step(libc::BPF_LD | libc::BPF_ABS, 0, offset),
            step(libc::BPF_JMP | libc::BPF_JEQ, to_the_end, value),
        ]
    });
    // The error number is 0, so the call seems to succeed.
    let verdicts =
        [libc::SECCOMP_RET_ERRNO, libc::SECCOMP_RET_ALLOW].map(|action| step(libc::BPF_RET, 0, action));
    let mut steps: Vec<_> = matching.chain(verdicts).collect();
    std::thread::scope(|scope| {
        scope.spawn(|| {
            let program = libc::sock_fprog { len: steps.len() as u16, filter: steps.as_mut_ptr() };
            // SAFETY: the kernel copies the program. Both settings end with this thread, and without them the probe
            // only runs as it otherwise would.
            unsafe {
                libc::prctl(libc::PR_SET_NO_NEW_PRIVS, 1_u64, 0_u64, 0_u64, 0_u64);
                libc::prctl(libc::PR_SET_SECCOMP, u64::from(libc::SECCOMP_MODE_FILTER), &program);
            }
            probe();
        });
    });
}
