//! A guest whose NICs end in tap devices of the test's own namespace, where the simulator runs.

use std::io::{BufRead, BufReader, Write};
use std::os::unix::net::UnixStream;
use std::path::PathBuf;
use std::sync::MutexGuard;
use std::time::Duration;

use sheath_testkit::Value;

use crate::support::*;

/// Each NIC has a root port of its own, so that it has its own IOMMU group and can be unplugged.
pub(crate) const NETWORK: &str = "0000:01:00.0";
pub(crate) const CABLE: &str = "0000:02:00.0";
pub(crate) const THIRD: &str = "0000:03:00.0";
pub(crate) const VIRTIO: &str = "virtio-net-pci,disable-legacy=on,iommu_platform=on,ats=on";
const NICS: [&str; 3] = ["nsi1", "rf1", "mac1"];
const SIM: &str = "sheath sim --config sheath.toml --pki pki --cable net_af_packet0,iface=rf1 \
    --network net_af_packet1,iface=nsi1 --json --rate 100";
/// Emulation is slow, and slower on a busy machine.
const PATIENCE: Duration = Duration::from_secs(120);
const END: &str = "@status ";

pub(crate) fn tools() -> PathBuf {
    std::env::var_os("SHEATH_GUEST").expect("`make test-nics` prepares the guest").into()
}

#[derive(Clone, Copy)]
pub(crate) struct Build<'a> {
    /// QEMU's names for them.
    pub(crate) nics: &'a [&'a str],
    pub(crate) has_iommu: bool,
    /// Otherwise it runs the binary under test, from a shell.
    pub(crate) has_disk: bool,
}

pub(crate) struct Guest {
    _qemu: Process,
    shell: BufReader<UnixStream>,
    monitor: UnixStream,
    pub(crate) place: Place,
    _turn: MutexGuard<'static, ()>,
}

impl Guest {
    pub(crate) fn with(nics: &[&str]) -> Self {
        let mut guest = Self::boot(Build { nics, has_iommu: true, has_disk: false }, exclusive());
        guest.place.run("strip -o stripped sheath").ok();
        guest.run("cp stripped /tools/sheath");
        guest
    }

    /// Its working folder is the place's.
    pub(crate) fn boot(build: Build<'_>, turn: MutexGuard<'static, ()>) -> Self {
        let (mut place, tools) = (Place::new(), tools().display().to_string());
        place.namespace = Namespace::new();
        place.run("sheath pki pki --modems 16 --bits 768").ok();
        // With a thread for each processor, QEMU 10.0 now and then leaves one without its interrupts.
        // The manual's example has workers on cores 2 and 3.
        let cores = if build.has_disk { 4 } else { 2 };
        let mut line = format!(
            "{tools}/qemu -accel tcg,thread=single -cpu max -M q35 -smp {cores} -m 2048 -nodefaults -display none -no-reboot \
             -kernel {tools}/linux -initrd {tools}/initrd -serial file:console.log \
             -chardev socket,id=shell,path=shell.sock,server=on,wait=off -monitor unix:monitor.sock,server=on,wait=off"
        );
        if build.has_iommu {
            line += " -device intel-iommu,intremap=on,device-iotlb=on";
        }
        for (slot, (model, tap)) in build.nics.iter().zip(NICS).enumerate() {
            place.run(&format!("ip tuntap add {tap} mode tap")).ok();
            place.run(&format!("ip link set {tap} up")).ok();
            line += &format!(
                " -device pcie-root-port,id=slot-{tap},chassis={slot} -netdev tap,id={tap},ifname={tap},script=no,downscript=no \
                 -device {}",
                nic(model, tap)
            );
        }
        line += " -device virtio-serial-pci -device virtconsole,chardev=shell";
        line += " -virtfs local,path=.,mount_tag=work,security_model=none";
        line += &match build.has_disk {
            true => format!(" -drive file={tools}/disk,format=raw,if=virtio,snapshot=on"),
            false => " -virtfs local,path=/usr,mount_tag=usr,security_model=none,readonly=on,multidevs=remap"
                .into(),
        };
        let pages = if build.has_disk { 0 } else { 384 };
        let kernel = format!(
            "console=ttyS0 loglevel=5 panic=-1 mitigations=off no_timer_check intel_iommu=on hugepages={pages}"
        );
        let log = std::fs::File::create(place.path("qemu.log")).unwrap();
        let qemu =
            Process(Some(place.command(&line).args(["-append", &kernel]).stderr(log).spawn().unwrap()));
        let [shell, monitor] = ["shell.sock", "monitor.sock"].map(|name| {
            eventually("QEMU has started", || UnixStream::connect(place.path(name)).is_ok());
            UnixStream::connect(place.path(name)).unwrap()
        });
        let mut echo = monitor.try_clone().unwrap();
        std::thread::spawn(move || std::io::copy(&mut echo, &mut std::io::sink()));
        let mut guest = Self { _qemu: qemu, shell: BufReader::new(shell), monitor, place, _turn: turn };
        guest.wait_for_shell();
        guest.run("cd /work");
        guest
    }

    fn wait_for_shell(&mut self) {
        self.shell.get_ref().set_read_timeout(Some(PATIENCE)).unwrap();
        assert!(
            (&mut self.shell).lines().map_while(Result::ok).any(|line| line == "@booted"),
            "the guest did not boot"
        );
    }

    /// Whether a line of shell succeeded, and all that it printed.
    pub(crate) fn attempt(&mut self, line: &str) -> (bool, String) {
        writeln!(self.shell.get_mut(), "{{ {line}\n}} </dev/null; echo \"{END}$?\"").unwrap();
        let mut text = String::new();
        while !text.contains(END) {
            assert!(self.shell.read_line(&mut text).is_ok_and(|len| len > 0), "{line} did not end: {text}");
        }
        let (output, status) = text.split_once(END).unwrap();
        (status.trim() == "0", output.into())
    }

    #[track_caller]
    pub(crate) fn run(&mut self, line: &str) -> String {
        let (succeeded, output) = self.attempt(line);
        assert!(succeeded, "{line}: {output}");
        output
    }

    #[track_caller]
    pub(crate) fn fails(&mut self, line: &str, words: &str) {
        let (succeeded, output) = self.attempt(line);
        assert!(!succeeded && output.contains(words), "{line}: {output}");
    }

    #[track_caller]
    pub(crate) fn until(&mut self, what: &str, mut holds: impl FnMut(&mut Self) -> bool) {
        within(PATIENCE, what, || holds(self));
    }

    /// A command for QEMU itself.
    pub(crate) fn tell(&mut self, command: &str) {
        writeln!(self.monitor, "{command}").unwrap();
    }

    pub(crate) fn unplug_cable_nic(&mut self) {
        self.tell("device_del nic-rf1");
        self.until("the NIC has gone", |guest| {
            !guest.attempt(&format!("test -e /sys/bus/pci/devices/{CABLE}")).0
        });
    }

    pub(crate) fn plug_cable_nic(&mut self, model: &str) {
        // QEMU refuses until the guest has finished ejecting the old one.
        self.until("the NIC is back", |guest| {
            guest.tell(&format!("device_add {}", nic(model, "rf1")));
            guest.attempt(&format!("sleep 1; test -e /sys/bus/pci/devices/{CABLE}/iommu_group")).0
        });
    }

    pub(crate) fn bind(&mut self, address: &str) {
        let device = format!("/sys/bus/pci/devices/{address}");
        self.until("vfio-pci has the NIC", |guest| {
            let rebind = format!(
                "echo vfio-pci > {device}/driver_override; echo {address} > {device}/driver/unbind; \
                 echo {address} > /sys/bus/pci/drivers_probe; readlink {device}/driver"
            );
            guest.attempt(&rebind).1.trim().ends_with("/vfio-pci")
        });
    }

    /// Runs the daemon on `sheath.toml`, and waits until it can pass traffic but for its next hops.
    pub(crate) fn start(&mut self) {
        self.run("rm -f /tmp/said; sheath run --config sheath.toml >/tmp/said 2>daemon.log & daemon=$!");
        self.until("the daemon is ready", |guest| {
            guest.run("kill -0 $daemon");
            guest.attempt("grep -q ^ready /tmp/said").0
        });
    }

    pub(crate) fn kill(&mut self) {
        self.attempt("kill -KILL $daemon; wait $daemon");
    }

    pub(crate) fn show(&mut self, topic: &str) -> Value {
        serde_json::from_str(&self.run(&format!("sheath show {topic} --json"))).unwrap()
    }

    pub(crate) fn until_fault(&mut self, words: &str) {
        self.until(words, |guest| guest.show("runtime")["faults"].to_string().contains(words));
    }

    pub(crate) fn until_links_are_up(&mut self) {
        self.until("the links are up", |guest| !guest.show("runtime")["faults"].to_string().contains("link"));
    }

    pub(crate) fn simulate(&mut self, options: &str) -> Value {
        self.until_links_are_up();
        self.place.run(&format!("{SIM} {options}")).json()
    }

    /// Four modems on the first domain, until they are told to stop.
    pub(crate) fn traffic(&mut self) -> Process {
        let sim = self.place.spawn(&format!("{SIM} --modems 4 --sizes 64,1400 --seconds 3000"), "sim.log");
        self.passes_traffic();
        sim
    }

    /// More frames leave the daemon each way, and no port counts as down.
    pub(crate) fn passes_traffic(&mut self) {
        let frames = |runtime: &Value| {
            let traffic = &runtime["domains"][0]["traffic"];
            ["downstream", "upstream"].map(|way| traffic[way]["frames"].as_u64().unwrap())
        };
        self.until_links_are_up();
        let (before, arrived) = (frames(&self.show("runtime")), self.arrivals());
        self.until("frames pass both ways", |guest| {
            let now = frames(&guest.show("runtime")).into_iter().chain(guest.arrivals());
            now.zip(before.into_iter().chain(arrived)).all(|(now, before)| now > before + 50)
        });
    }

    /// What has come out of the first two NICs.
    fn arrivals(&self) -> [u64; 2] {
        let count = |tap| {
            self.place.run(&format!("ip -json -stats link show {tap}")).json()[0]["stats64"]["rx"]["packets"]
                .as_u64()
        };
        [NICS[0], NICS[1]].map(|tap| count(tap).unwrap())
    }
}

impl Drop for Guest {
    /// Under systemd, the daemon's log is in the guest.
    fn drop(&mut self) {
        let _ = self.shell.get_ref().set_read_timeout(Some(Duration::from_secs(20)));
        if std::thread::panicking()
            && writeln!(self.shell.get_mut(), "journalctl --no-pager --lines 50; echo {END}").is_ok()
        {
            let lines = (&mut self.shell).lines().map_while(Result::ok);
            lines.take_while(|line| !line.contains(END.trim())).for_each(|line| eprintln!("{line}"));
        }
    }
}

fn nic(model: &str, tap: &str) -> String {
    format!("{model},id=nic-{tap},netdev={tap},bus=slot-{tap},romfile=")
}

#[track_caller]
pub(crate) fn assert_whole(summary: &Value) {
    let moved = summary["downstream_frames"].as_u64().min(summary["upstream_frames"].as_u64()) > Some(0);
    assert!(moved && summary["lost"] == 0 && summary["mismatches"] == 0, "{summary}");
}
