//! Bonds modems that do not boot, in place of MAC software and a registration response.

use sheath_control::channels::{Downstream, ServiceGroup};
use sheath_control::{Cmts, NewModem, Placement};
use sheath_daemon::Failure;
use sheath_modem::{Bonding, Plant};
use sheath_wire::Sid;
use sheath_wire::label::Dsid;

/// A modem's DSID is this and its primary SID.
const DSIDS: u32 = 0x2_0000;
/// Between a modem's SIDs on one upstream channel and the next.
const SID_STEP: u16 = 900;

/// Gives a registered modem every channel of its domain, and tells both the plant and the CMTS.
///
/// Its SID must be at most 900, since its others follow from that one. It sends segments on all, or else keeps to one.
pub fn bond(
    (cmts, if_index): (&mut Cmts, u32),
    group: &ServiceGroup,
    plant: &mut Plant,
    modem: usize,
) -> Result<(), Failure> {
    let (mac, primary) = (plant.modem(modem).mac(), plant.modem(modem).sid().get());
    let sids: Vec<Sid> =
        (0..group.upstream.len() as u16).filter_map(|place| Sid::new(primary + SID_STEP * place)).collect();
    let mut bonding = Bonding::default();
    bonding.channels = group.downstream.iter().map(|channel| channel.channel).collect();
    bonding.dsid = Some(DSIDS + u32::from(primary));
    bonding.flows = vec![(1..).zip(sids.iter().copied()).collect()];
    plant.bond(modem, &bonding);

    let mut placement = Placement::from(NewModem { mac, sids: sids.clone(), settings: None });
    let mut downstream = Downstream::new(bonding.channels, bonding.dsid.and_then(Dsid::new));
    downstream.dsid_forwarding = Some(false);
    (placement.previous_sid, placement.downstream, placement.flows) =
        (Sid::new(primary), Some(downstream), Some(vec![sids]));
    cmts.place_modem(if_index, placement).map(drop).map_err(Failure::failed)
}
