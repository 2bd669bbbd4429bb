//! Gives downstream frames their MAC headers, and sends them on one channel or on several.

use arrayvec::ArrayVec;
use sheath_wire::label::{self, Dsid};
use sheath_wire::mac::{self, Header, Kind, Privacy};
use sheath_wire::{MacAddr, Sid};

use super::depi::{Class, Depi};
use super::{Buffer, Output};
use crate::counters::Counters;
use crate::group::MAX_DOWNSTREAM;
use crate::tables::{Routing, View};
use crate::{Direction, DropReason};

/// Where a data frame goes. Channel 0 stands for the first.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) enum Route {
    /// It follows from the modem's path.
    #[default]
    Undecided,
    Channel(u8),
    /// A bonded modem's: the channel, the packet sequence number and the sequence change count.
    Sequenced(u8, u16, bool),
    /// Every channel, with no DSID.
    Broadcast,
    /// Every channel, with that channel's DSID if it has one.
    LinkLocal,
    /// By its place in the routing.
    Session(u16),
}

/// One turn's use of the pseudowires.
pub(super) struct Transmitter<'a, 'v, O> {
    pub(super) view: &'a View<'v>,
    pub(super) counters: &'a Counters,
    pub(super) routing: &'a Routing,
    pub(super) depi: &'a mut Depi,
    pub(super) cable: &'a mut O,
}

impl<'v, O: Output> Transmitter<'_, 'v, O> {
    /// `pdu` ends in its CRC, and is encrypted if `privacy` says so. `dsid` is that of a sequenced route.
    #[inline(always)]
    pub(super) fn send_data(
        &mut self,
        modem: Option<Sid>,
        (route, dsid): (Route, Option<Dsid>),
        privacy: Option<Privacy>,
        mut pdu: O::Buffer,
    ) -> Result<(), DropReason> {
        let (counters, len) = (self.counters, pdu.bytes().len());
        let is_wrapped = match (route, dsid) {
            _ if self.view.tap.is_some() => false,
            (Route::Channel(channel), _) => self.depi.wrap(
                counters,
                channel,
                &mut pdu,
                mac::header_len(privacy),
                #[inline(always)]
                |out: &mut [u8]| mac::emit(out, Kind::Packet, privacy, len),
            ),
            (Route::Sequenced(channel, number, change), Some(dsid)) => self.depi.wrap(
                counters,
                channel,
                &mut pdu,
                label::header_len(privacy, true),
                #[inline(always)]
                |out: &mut [u8]| label::emit(out, privacy, dsid, Some((change, number)), len),
            ),
            _ => false,
        };
        if !is_wrapped {
            std::hint::cold_path();
            return self.reborrow().send_in_steps(modem, (route, dsid), privacy, pdu);
        }
        self.cable.send(pdu);
        Ok(())
    }

    /// A copy for a call that is not inlined, so that the original can stay in registers.
    #[inline(always)]
    pub(super) fn reborrow(&mut self) -> Transmitter<'_, 'v, O> {
        Transmitter { depi: self.depi, cable: self.cable, ..*self }
    }

    /// Makes a whole MAC frame first, which can be captured, copied, shared or split.
    #[inline(never)]
    fn send_in_steps(
        &mut self,
        modem: Option<Sid>,
        (route, dsid): (Route, Option<Dsid>),
        privacy: Option<Privacy>,
        mut pdu: O::Buffer,
    ) -> Result<(), DropReason> {
        let channel = match (route, dsid) {
            (Route::Channel(channel), _) => add_header(&mut pdu, Kind::Packet, privacy).map(|()| channel)?,
            (Route::Sequenced(channel, number, change), Some(dsid)) => {
                add_label(&mut pdu, privacy, dsid, Some((change, number))).map(|()| channel)?
            }
            (Route::Undecided | Route::Sequenced(..), _) => return Err(DropReason::NoChannel),
            (Route::Broadcast | Route::LinkLocal | Route::Session(_), _) => {
                return self.send_to_group(route, privacy, pdu);
            }
        };
        self.view.capture(Direction::Downstream, modem, pdu.bytes());
        self.send(channel, Class::Data, pdu)
    }

    #[inline(never)]
    fn send_to_group(
        &mut self,
        route: Route,
        privacy: Option<Privacy>,
        pdu: O::Buffer,
    ) -> Result<(), DropReason> {
        let group = &self.routing.group;
        let session =
            if let Route::Session(place) = route { group.multicast.get(usize::from(place)) } else { None };
        let is_wanted = |id: u8| {
            session.is_none_or(|session| session.channels.is_empty() || session.channels.contains(&id))
        };
        let copies =
            group.downstream.iter().filter(|channel| is_wanted(channel.channel)).map(|channel| match route {
                Route::LinkLocal => (channel.channel, channel.multicast_dsid.or(group.multicast_dsid)),
                _ => (channel.channel, session.map(|session| session.dsid)),
            });
        self.send_copies(copies, Class::Data, pdu, |pdu, dsid| match dsid {
            Some(dsid) => add_label(pdu, privacy, dsid, None),
            None => add_header(pdu, Kind::Packet, privacy),
        })
    }

    /// Sends a whole, clear MAC frame: on the channel that is named, or else wherever its destination may be listening.
    pub(super) fn send_clear(&mut self, named: Option<u8>, frame: O::Buffer) -> Result<(), DropReason> {
        let header = Header::parse(frame.bytes()).ok();
        let destination = header
            .and_then(|header| MacAddr::at(frame.bytes(), header.header_len.into()))
            .unwrap_or_default();
        let class = if header.is_some_and(|header| header.kind == Kind::Packet) {
            Class::Data
        } else {
            Class::Management
        };
        let modem = self
            .view
            .mac_hint(destination)
            .and_then(|sid| self.view.modem(sid))
            .filter(|modem| modem.profile.mac == destination);
        let mut channels = ArrayVec::<u8, MAX_DOWNSTREAM>::new();
        match (named, modem) {
            (Some(named), _) => channels.extend(self.depi.find(named)),
            (None, Some(modem)) => {
                modem.listening().filter_map(|channel| self.depi.find(channel)).for_each(|channel| {
                    channels.extend((!channels.contains(&channel)).then_some(channel));
                })
            }
            (None, None) => channels.extend(
                self.routing.group.downstream.iter().take(MAX_DOWNSTREAM).map(|channel| channel.channel),
            ),
        }
        self.send_copies(channels.into_iter().map(|channel| (channel, ())), class, frame, |_, ()| Ok(()))
    }

    /// The last copy takes the frame's own buffer, and is the one that a capture shows.
    fn send_copies<T>(
        &mut self,
        copies: impl Iterator<Item = (u8, T)>,
        class: Class,
        mut frame: O::Buffer,
        finish: impl Fn(&mut O::Buffer, T) -> Result<(), DropReason>,
    ) -> Result<(), DropReason> {
        let mut copies = copies.peekable();
        while let Some((channel, detail)) = copies.next() {
            if copies.peek().is_none() {
                finish(&mut frame, detail)?;
                self.view.capture(Direction::Downstream, None, frame.bytes());
                return self.send(channel, class, frame);
            }
            let mut copy = self.cable.copy(frame.bytes()).ok_or(DropReason::NoBuffer)?;
            finish(&mut copy, detail)?;
            self.send(channel, class, copy)?;
        }
        Err(DropReason::NoChannel)
    }

    #[inline(always)]
    fn send(&mut self, channel: u8, class: Class, frame: O::Buffer) -> Result<(), DropReason> {
        self.depi.send(self.counters, (channel, class), frame, self.cable)
    }

    #[inline]
    pub(super) fn finish(self) {
        self.depi.flush(self.counters, self.cable);
    }
}

#[inline(always)]
pub(super) fn add_header(
    pdu: &mut impl Buffer,
    kind: Kind,
    privacy: Option<Privacy>,
) -> Result<(), DropReason> {
    let len = pdu.bytes().len();
    mac::emit(pdu.prepend(mac::header_len(privacy)).ok_or(DropReason::NoBuffer)?, kind, privacy, len);
    Ok(())
}

#[inline(always)]
fn add_label(
    pdu: &mut impl Buffer,
    privacy: Option<Privacy>,
    dsid: Dsid,
    sequence: Option<(bool, u16)>,
) -> Result<(), DropReason> {
    let len = pdu.bytes().len();
    let header = pdu.prepend(label::header_len(privacy, sequence.is_some())).ok_or(DropReason::NoBuffer)?;
    label::emit(header, privacy, dsid, sequence, len);
    Ok(())
}
