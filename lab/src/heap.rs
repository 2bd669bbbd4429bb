//! One domain's pipelines and control plane joined by heap buffers, with no DPDK and no threads.

use sheath_control::Now;
use sheath_daemon::{Control, Failure};
use sheath_dataplane::pipeline::{Downstream, Upstream};
use sheath_dataplane::tables::Reader;
use sheath_modem::Plant;
use sheath_modem::pki::TestPki;

use crate::channels::{SKEW, topology};
use crate::head_end::HeadEnd;

type Packets = Vec<Vec<u8>>;

pub struct HeapRig {
    pub control: Control,
    pub plant: Plant,
    pub now: Now,
    reader: Reader,
    downstream: Downstream,
    upstream: Upstream<Vec<u8>>,
}

impl HeapRig {
    /// The head end's first domain, with no modems yet.
    pub fn start(head_end: &HeadEnd, pki: &TestPki, now: Now) -> Result<Self, Failure> {
        let ((manager, mut readers), domain) = (head_end.start(pki, 1, now)?, &head_end.domain_configs()[0]);
        Ok(Self {
            control: Control::new(manager),
            plant: Plant::with_topology(topology(domain, &head_end.group(domain), SKEW), Default::default()),
            now,
            reader: readers.remove(0),
            downstream: Downstream::new(domain.link, head_end.kernel).map_err(Failure::usage)?,
            upstream: Upstream::new(domain.link, head_end.kernel).map_err(Failure::usage)?,
        })
    }

    /// Takes packets from the cable port, and returns the frames for the network.
    pub fn run_upstream(&mut self, mut packets: Packets) -> Packets {
        let mut network = Vec::new();
        self.reader.with_view(0, self.now.millis, |view| {
            self.upstream.forward(view, &mut packets, &mut network, None)
        });
        network
    }

    /// The same with a mac port. Returns the frames for the network, and the messages for the MAC software.
    pub fn run_upstream_with_mac_port(&mut self, mut packets: Packets) -> (Packets, Packets) {
        let (mut network, mut messages) = (Vec::new(), Vec::new());
        self.reader.with_view(0, self.now.millis, |view| {
            self.upstream.forward(view, &mut packets, &mut network, Some(&mut messages))
        });
        (network, messages)
    }

    /// Runs the control plane until it is idle.
    pub fn run_control(&mut self) {
        while self.control.manager().cmts.poll(self.now) {}
    }

    /// Takes frames from the network and from MAC software, and returns the packets for the cable.
    pub fn run_downstream(&mut self, mut frames: Packets, mut messages: Packets) -> Packets {
        let mut cable = Vec::new();
        self.reader.with_view(0, self.now.millis, |view| {
            self.downstream.forward(view, &mut frames, &mut cable);
            self.downstream.send_control(view, &mut cable);
            self.downstream.send_management(view, &mut messages, &mut cable);
        });
        cable
    }
}
