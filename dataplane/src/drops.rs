//! Every reason for which the packet path drops something.

use std::fmt;

macro_rules! reasons {
    ($($variant:ident $name:literal $meaning:literal,)*) => {
        /// Why a frame or a packet was dropped.
        #[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
        pub enum DropReason {
            $(#[doc = $meaning] $variant,)*
        }

        impl DropReason {
            pub const ALL: &[Self] = &[$(Self::$variant),*];

            /// The name in counters, logs and the manual.
            pub fn name(self) -> &'static str {
                match self { $(Self::$variant => $name),* }
            }

            pub fn meaning(self) -> &'static str {
                match self { $(Self::$variant => $meaning),* }
            }
        }
    };
}

reasons! {
    TooShort "too-short" "The frame has no whole Ethernet header.",
    TooLong "too-long" "The frame is over 2,000 bytes, or the packet is over the port's MTU.",
    WrongVlan "wrong-vlan" "The port is divided by VLAN, and no domain has the frame's.",
    WorkerBusy "worker-busy" "The packet is for another domain on the port, whose ring is full.",
    NotPseudowire "not-pseudowire" "A packet on the cable port is not L2TPv3, and is not for the MAC software.",
    BadTunnel "bad-tunnel" "An L2TPv3 packet has a damaged or fragmented IP header.",
    WrongSession "wrong-session" "An L2TPv3 packet's addresses or session ID are not this domain's.",
    BadSublayer "bad-sublayer" "The PSP segment table or the UEPI burst header is malformed.",
    LostPacket "lost-packet" "UEPI sequence numbers show that a packet never arrived.",
    StalePacket "stale-packet" "A UEPI packet, fragment or segment arrived twice, or too late.",
    Incomplete "incomplete-frame" "Part of a MAC frame was lost, or the burst ended inside it.",
    BadHcs "bad-hcs" "A MAC header's check sequence is wrong. The rest of the burst goes with it.",
    BadHeader "bad-header" "A MAC header is malformed, of a reserved type, or not valid upstream.",
    BandwidthRequest "bandwidth-request" "A request frame, which is for the scheduler.",
    Suppressed "header-suppression" "The frame uses payload header suppression, which Sheath cannot undo.",
    UnknownSid "unknown-sid" "No modem has the frame's SID.",
    WrongSid "wrong-sid" "The privacy header names another modem than the grant was for.",
    NoKey "no-key" "The modem or multicast group has no live traffic key.",
    UnknownKey "unknown-key" "The frame's key sequence number matches no live key.",
    NotEncrypted "not-encrypted" "A modem that must encrypt sent clear data.",
    BadCrc "bad-crc" "The CRC is wrong, after decryption if the frame was encrypted.",
    BadManagement "bad-management" "A management message is malformed, or a packet from the mac port is not from Sheath's address.",
    OtherManagement "other-management" "A management message is for the MAC software, and there is no mac port.",
    ManagementRate "management-rate" "A modem sent management messages faster than it may.",
    ControlBusy "control-busy" "The control thread's queue is full.",
    UnknownDestination "unknown-destination" "No modem has the destination MAC address. Unicast is never flooded.",
    NoAccess "network-access-off" "The modem is not registered, or its file turns network access off.",
    BadPacket "bad-packet" "An IP or ARP header is too short to judge, or contradicts itself.",
    BadSource "bad-source" "The source MAC or IP address is one that no host may use.",
    MacTaken "mac-taken" "The source MAC address belongs to the CMTS, another modem or its hosts.",
    MacLimit "mac-limit" "The modem already has as many hosts as it may.",
    AddressTaken "address-taken" "The source IP address is held by another modem, or reserved for one.",
    AddressLimit "address-limit" "The modem already has as many IP addresses as it may.",
    NotLearnable "not-learnable" "The source IP address is not provisioned, and learning is off.",
    DhcpServer "dhcp-server" "A subscriber sent what only a DHCP server may, or a lease query.",
    LearningFull "learning-full" "The domain's host table, or the queue of new hosts, is full.",
    HiddenHeader "hidden-header" "A fragment or short packet keeps its TCP or UDP header from the filters.",
    Filtered "filtered" "A filter rule dropped the packet.",
    NoNextHop "no-next-hop" "ARP or neighbour discovery has not found the cable side's next hop.",
    NoBuffer "no-buffer" "The packet buffer pool is empty.",
    TransmitFull "transmit-full" "The port's transmit queue is full, or the port is stopped.",
    NotOwnAddress "not-own-address" "A modem's own packet has another source than its lease, or than its first address.",
    SkippedEae "skipped-eae" "A modem that did not authenticate early says in DHCP that it is DOCSIS 3.0 or later.",
    TooLongForModem "too-long-for-modem" "The frame is longer than the modem said that it can take.",
    BadDigest "bad-digest" "A modem's DSx, DCC or DBC message lacks its digest, or has a wrong one.",
    CannotSign "cannot-sign" "A DSx, DCC or DBC message is for a modem that is unknown, or has privacy on and no authorization key.",
    Unverified "unverified-source" "Source verification is on, and the source IP address is neither provisioned nor leased.",
    RouterOnly "router-only" "A subscriber sent a router advertisement, a redirect or a multicast query.",
    UnknownDhcpServer "unknown-dhcp-server" "A DHCP answer came from an address that is not in `submgt.dhcp_servers`.",
    ResolutionRate "resolution-rate" "ARP requests and neighbour solicitations went downstream faster than they may.",
    NoChannel "no-channel" "The downstream channel that the frame is for does not exist.",
    NoMulticastSession "no-multicast-session" "The domain labels multicast with DSIDs, and no session has this group.",
    OwnSession "own-session" "A packet from the mac port is on one of Sheath's own sessions, or in a tunnel that could hide one.",
    NotActive "not-active" "The node is taking over from another, or was frozen and may have been replaced.",
}

impl fmt::Display for DropReason {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.pad(self.name())
    }
}
