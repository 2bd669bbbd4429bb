//! What sets modems of different DOCSIS versions apart.

use sheath_wire::{MacAddr, tlv};

const CAPABILITIES: u8 = 5;
const VENDOR: u8 = 8;
const RECEIVE_PROFILE: u8 = 48;
/// CLAB-6M-004, the standard profile of four channels.
const PROFILE_ID: [u8; 7] = [1, 5, 0, 0x10, 0, 0, 4];

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
#[non_exhaustive]
pub enum Generation {
    /// It registers in one message, before it authenticates. Its primary SAID is its primary SID.
    Docsis11,
    /// It can authenticate early, and uses segments once it has registered if it was built to.
    Docsis30,
    /// It also uses segments from its first grant on, and takes PDUs of 2,000 bytes.
    Docsis31,
}

impl Generation {
    /// The longest PDU that it sends or takes, with the CRC.
    pub fn max_frame(self) -> usize {
        if self == Self::Docsis31 { 2000 } else { 1518 }
    }

    /// DHCP option 60. A colon and its capabilities in hex follow the version.
    pub(crate) fn vendor_class(self, segments: bool) -> Vec<u8> {
        let version = match self {
            Self::Docsis11 => "1.1",
            Self::Docsis30 => "3.0",
            Self::Docsis31 => "3.1",
        };
        let hex: String = self.capabilities(segments).iter().map(|byte| format!("{byte:02X}")).collect();
        format!("docsis{version}:{hex}").into()
    }

    /// What it adds to its file's TLVs when it registers (MULPI 6.4.7).
    pub(crate) fn own_tlvs(self, mac: MacAddr, segments: bool) -> Vec<u8> {
        let mut tlvs = self.capabilities(segments);
        tlv::put(&mut tlvs, VENDOR, &mac.0[..3]);
        if self == Self::Docsis30 {
            tlv::put(&mut tlvs, RECEIVE_PROFILE, &PROFILE_ID);
        }
        tlvs
    }

    /// TLV 5 (MULPI C.1.3.1).
    fn capabilities(self, segments: bool) -> Vec<u8> {
        let (version, channels) = match self {
            Self::Docsis11 => (1, None),
            Self::Docsis30 => (3, Some((if segments { 4 } else { 0 }, 4))),
            Self::Docsis31 => (4, Some((8, 32))),
        };
        // Concatenation, the version, fragmentation, BPI+, downstream SAIDs, upstream flows, and DCC.
        let mut list = vec![1, 1, 1, 2, 1, version, 3, 1, 1, 6, 1, 1, 7, 1, 15, 8, 1, 16, 12, 1, 1];
        if let Some((transmit, receive)) = channels {
            // Then DSIDs in all, for resequencing and for multicast, and promiscuous multicast DSID forwarding.
            list.extend([24, 1, transmit, 29, 1, receive, 30, 1, 32, 31, 1, 16, 32, 1, 16, 33, 1, 2]);
        }
        if self == Self::Docsis31 {
            tlv::put(&mut list, 48, &(self.max_frame() as u16).to_be_bytes());
        }
        [&[CAPABILITIES, list.len() as u8][..], &list].concat()
    }
}
