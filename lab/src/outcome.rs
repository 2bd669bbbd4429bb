//! What the simulated side saw.

use std::collections::BTreeMap;

use serde::Serialize;
use sheath_daemon::Failure;
use sheath_modem::traffic::Tally;
use sheath_modem::{ChannelCounters, Modem};

use crate::site::Site;

#[derive(Clone, Debug, Default, Serialize)]
pub struct Outcome {
    pub(crate) modems: usize,
    pub(crate) modems_online: usize,
    pub(crate) seconds_to_online: f64,
    pub(crate) seconds: f64,
    pub(crate) downstream_frames: u64,
    pub(crate) upstream_frames: u64,
    pub(crate) downstream_mbps: f64,
    pub(crate) upstream_mbps: f64,
    /// Frames sent for a filter to drop.
    pub(crate) sent_to_block: u64,
    pub lost: u64,
    pub(crate) mismatches: u64,
    /// Key Replies after each modem's first.
    pub(crate) rekeys: u64,
    /// The fewest of any modem that is online.
    pub(crate) least_rekeys: u64,
    pub(crate) misbehaving: usize,
    /// Those that got traffic keys.
    pub(crate) misbehaving_online: usize,
    pub(crate) interrupted: bool,
    /// Modems that lost power and came back, and the longest that one took by its own clock.
    pub(crate) reboots: u64,
    pub(crate) slowest_reboot_seconds: f64,
    /// Time-outs of modems as they booted.
    pub(crate) boot_retries: u64,
    /// DSx, DCC and DBC transactions that modems carried out.
    pub(crate) transactions: u64,
    /// How many of the modems that are offline last started over for each reason.
    pub(crate) setbacks: BTreeMap<String, usize>,
    /// Modems that are online with several downstream channels, and with several upstream ones.
    pub(crate) bonded_downstream: usize,
    pub(crate) bonded_upstream: usize,
    /// The frames on each downstream channel, over all domains.
    pub(crate) channel_frames: BTreeMap<u8, u64>,
    /// Frames that a modem held until an earlier one had come.
    pub(crate) resequenced: u64,
    /// Frames that a modem discarded for their sequence number.
    pub(crate) out_of_range: u64,
    /// Times that a modem saw its sequence begin again, as after a restart of the CMTS.
    pub(crate) sequence_changes: u64,
    /// Frames that a modem dropped for lack of a known DSID.
    pub(crate) unknown_dsid: u64,
    /// Breaks in the sequence of a downstream session or channel.
    pub(crate) sequence_gaps: u64,
    /// Times that channels were taken out of service, or put back.
    pub(crate) regroupings: u64,
    /// A modem is rebooting, or channels are being changed.
    #[serde(skip)]
    pub(crate) is_changing: bool,
}

impl Outcome {
    pub(crate) fn survey(sites: &[Site], seconds: f64) -> Self {
        let total = |tally: fn(&Site) -> Tally, field: fn(Tally) -> u64| {
            sites.iter().map(tally).map(field).sum::<u64>()
        };
        let both = |field: fn(Tally) -> u64| total(Site::downstream, field) + total(Site::upstream, field);
        let mbps = |tally| {
            if seconds > 0.0 { total(tally, |tally| tally.bytes) as f64 * 8e-6 / seconds } else { 0.0 }
        };
        let online = || sites.iter().flat_map(Site::honest).filter(|modem| modem.is_online());
        let rekeys = || {
            online().filter_map(|modem| {
                let earlier = modem.boot_record().map_or(0, |record| record.earlier_key_replies);
                Some((earlier + modem.tek_counters(modem.said())?.replies).saturating_sub(1))
            })
        };
        let records = || sites.iter().flat_map(Site::honest).filter_map(Modem::boot_record);
        let (reboots, mut setbacks) = (|| sites.iter().map(Site::reboots), BTreeMap::new());
        for setback in
            records().filter(|record| record.boot_time.is_none()).filter_map(|record| record.setback)
        {
            *setbacks.entry(setback.to_string()).or_default() += 1;
        }
        let (channels, mut channel_frames) =
            (Vec::from_iter(sites.iter().map(Site::channel_counters)), BTreeMap::new());
        let on_channels = |field: fn(&ChannelCounters) -> u64| channels.iter().map(field).sum();
        for (&channel, frames) in channels.iter().flat_map(|counters| &counters.frames) {
            *channel_frames.entry(channel).or_default() += frames;
        }
        Self {
            modems: sites.iter().flat_map(Site::honest).count(),
            modems_online: online().count(),
            seconds,
            downstream_frames: total(Site::downstream, |tally| tally.arrived),
            upstream_frames: total(Site::upstream, |tally| tally.arrived),
            downstream_mbps: mbps(Site::downstream),
            upstream_mbps: mbps(Site::upstream),
            sent_to_block: both(|tally| tally.sent_to_block),
            lost: both(|tally| tally.sent - tally.arrived),
            mismatches: both(|tally| tally.mismatches)
                + sites.iter().map(Site::other_mismatches).sum::<u64>(),
            rekeys: rekeys().sum(),
            least_rekeys: rekeys().min().unwrap_or(0),
            misbehaving: sites.iter().flat_map(Site::misbehaving).count(),
            misbehaving_online: sites
                .iter()
                .flat_map(Site::misbehaving)
                .filter(|modem| modem.is_online())
                .count(),
            reboots: reboots().map(|reboots| reboots.count).sum(),
            slowest_reboot_seconds: reboots().map(|reboots| reboots.slowest).max().unwrap_or(0) as f64
                / 1000.0,
            boot_retries: records().map(|record| record.retries).sum(),
            transactions: records().map(|record| record.transactions).sum(),
            setbacks,
            bonded_downstream: online().filter(|modem| modem.channels().len() > 1).count(),
            bonded_upstream: online().filter(|modem| modem.lanes(modem.sid()).len() > 1).count(),
            channel_frames,
            resequenced: on_channels(|it| it.resequencing.held),
            out_of_range: on_channels(|it| it.resequencing.out_of_range),
            sequence_changes: on_channels(|it| it.resequencing.changes),
            unknown_dsid: on_channels(|it| it.unknown_dsid),
            sequence_gaps: on_channels(|it| it.packet_gaps + it.channel_gaps),
            regroupings: sites.iter().map(Site::regroupings).sum(),
            is_changing: reboots().any(|reboots| reboots.is_booting())
                || sites.iter().any(Site::is_regrouping),
            ..Self::default()
        }
    }

    /// Lines for a summary: a label and its text.
    pub fn rows(&self) -> Vec<Vec<String>> {
        let direction = |frames, mbps| format!("{frames} frames, each checked; {mbps:.0} Mb/s");
        let mut rows = vec![
            (
                "Modems online",
                format!("{} of {}, in {:.1} s", self.modems_online, self.modems, self.seconds_to_online),
            ),
            ("Downstream", direction(self.downstream_frames, self.downstream_mbps)),
            ("Upstream", direction(self.upstream_frames, self.upstream_mbps)),
            ("Key renewals", self.rekeys.to_string()),
            ("Sent to be filtered", self.sent_to_block.to_string()),
            ("Lost", self.lost.to_string()),
            ("Mismatches", self.mismatches.to_string()),
        ];
        if self.bonded_downstream + self.bonded_upstream > 0 {
            let Self { bonded_downstream: down, bonded_upstream: up, resequenced, .. } = self;
            let text =
                format!("{down} downstream and {up} upstream; they put {resequenced} frames back in order");
            rows.insert(1, ("Bonded modems", text));
        }
        if self.reboots > 0 {
            let slowest = self.slowest_reboot_seconds * 1000.0;
            rows.insert(1, ("Reboots", format!("{}, each back within {slowest:.0} ms", self.reboots)));
        }
        if self.misbehaving > 0 {
            rows.push((
                "Misbehaving modems",
                format!("{}, of which {} have keys", self.misbehaving, self.misbehaving_online),
            ));
        }
        rows.into_iter().map(|(label, text)| vec![label.to_owned(), text]).collect()
    }

    pub fn verdict(&self) -> Result<(), Failure> {
        match (self.mismatches, self.modems - self.modems_online) {
            (1.., _) => {
                Err(Failure::Failed(format!("{} frames did not arrive as they should", self.mismatches)))
            }
            (_, offline @ 1..) if !self.interrupted => {
                let why: String =
                    self.setbacks.iter().map(|(why, count)| format!("; for {count}, {why}")).collect();
                Err(Failure::Failed(format!("{offline} modems are not online{why}")))
            }
            _ => Ok(()),
        }
    }
}
