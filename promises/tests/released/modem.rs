//! `sheath_modem`, as released.

use std::fmt::Debug;
use std::net::IpAddr;
use std::ops::Range;
use std::str::FromStr;
use std::sync::Arc;

use openssl::error::ErrorStack;
use openssl::pkey::{PKey, Private};
use openssl::rsa::Rsa;
use openssl::x509::X509;
use rand::Rng;
use serde::Serialize;
use serde::de::DeserializeOwned;
use sheath_modem::cipher::PacketCipher;
use sheath_modem::pki::{Blueprint, Identity, Issuer, QuickKeys, TestPki, Usage, generate_key};
use sheath_modem::traffic::{BLOCKED_PORT, BadSizes, Sizes, Stream, Tally};
use sheath_modem::{
    AuthCounters, AuthState, Config, Delivery, Framing, Impairment, MapState, Millis, Misbehaviour, Modem,
    ModemMib, Plant, PlantCounters, TekCounters, TekState, Wiring,
};
use sheath_snmp::Contexts;
use sheath_wire::bpkm::{Fault, Identification, Version};
use sheath_wire::l2tp::Session;
use sheath_wire::settings::{Settings, Timers};
use sheath_wire::{KeySeq, MacAddr, Said, Sid, Suite, TrafficKey};

fn cipher_items() {
    implements!(PacketCipher: Send);
    let _: fn(&TrafficKey) -> PacketCipher = PacketCipher::new;
    let _: fn(&PacketCipher, &mut [u8]) = PacketCipher::encrypt;
    let _: fn(&PacketCipher, &mut [u8]) = PacketCipher::decrypt;
}

fn pki_items() {
    literal!(Blueprint: subject: Vec<(&'static str, String)>, issuer: Option<Vec<(&'static str, String)>>,
        usage: Usage, sha1: bool, valid: Range<i64>);
    implements!(Blueprint: Send + Sync + Clone + Debug);
    let _: fn(&str) -> Blueprint = Blueprint::ca;
    let _: fn(MacAddr) -> Blueprint = Blueprint::modem;
    fields!(Issuer: certificate: X509, key: PKey<Private>);
    implements!(Issuer: Send + Sync + Clone);
    let _: fn(&Blueprint, Rsa<Private>) -> Result<Issuer, sheath_modem::pki::Error> = Issuer::self_signed;
    let _: fn(&Issuer, &Blueprint, Rsa<Private>) -> Result<Issuer, sheath_modem::pki::Error> =
        Issuer::issue_ca;
    let _: fn(&Issuer, MacAddr, &Blueprint, Rsa<Private>) -> Result<Identity, sheath_modem::pki::Error> =
        Issuer::issue_modem;
    let _: fn(&Issuer) -> &[u8] = Issuer::der;
    let _: fn(&Issuer) -> Result<Vec<u8>, sheath_modem::pki::Error> = Issuer::to_pem;
    variants!(Usage: Unstated, Ca, Modem);
    implements!(Usage: Send + Sync + Copy + Debug + Eq);
    variants!(sheath_modem::pki::Error: OpenSsl(ErrorStack), Format, Entry(usize));
    implements!(sheath_modem::pki::Error: Send + Sync + std::error::Error + From<ErrorStack>);
    literal!(Identity: mac: MacAddr, key: Rsa<Private>, certificate: Vec<u8>, ca_certificate: Arc<[u8]>);
    implements!(Identity: Send + Sync + Clone);
    let _: fn(&Identity) -> Identification = Identity::identification;
    let _: fn(&[Identity]) -> Result<Vec<u8>, sheath_modem::pki::Error> = Identity::to_pem;
    let _: fn(&str, &[u8], usize) -> Result<Vec<Identity>, sheath_modem::pki::Error> = Identity::from_pem;
    literal!(TestPki: root: Issuer, manufacturer: Issuer);
    implements!(TestPki: Send + Sync);
    let _: fn() -> Result<TestPki, sheath_modem::pki::Error> = TestPki::generate;
    let _: fn(usize) -> MacAddr = TestPki::mac;
    let _: fn(&TestPki, usize, Rsa<Private>) -> Result<Identity, sheath_modem::pki::Error> =
        TestPki::identity;
    let _: fn(u32) -> Result<Rsa<Private>, sheath_modem::pki::Error> = generate_key;
    implements!(QuickKeys: Send + Sync);
    let _: fn(u32) -> QuickKeys = QuickKeys::new;
    let _: fn(&mut QuickKeys) -> Result<Rsa<Private>, sheath_modem::pki::Error> = QuickKeys::key;
}

fn traffic_items() {
    let _: u16 = BLOCKED_PORT;
    implements!(Sizes: Send + Sync + Clone + Debug + Eq + FromStr<Err = BadSizes>);
    forward!(fn [] Sizes::pick(this: &Sizes, rng: &mut impl Rng) -> usize);
    implements!(BadSizes: Send + Sync + Clone + Eq + std::error::Error);
    literal!(Tally: sent: u64, sent_to_block: u64, arrived: u64, bytes: u64, mismatches: u64);
    implements!(Tally: Send + Sync + Copy + Debug + Default + Eq + Serialize);
    implements!(Stream: Send + Sync);
    let _: fn(bool, usize, usize, Sizes, Option<u32>) -> Stream = Stream::new;
    let _: fn(usize) -> (MacAddr, IpAddr) = Stream::host;
    let _: fn(&Stream) -> Tally = Stream::tally;
    let _: fn(&Stream, usize) -> bool = Stream::has_reached;
    let _: fn(&mut Stream, usize) -> Vec<u8> = Stream::next_frame;
    let _: fn(&mut Stream, &[u8], Option<usize>, bool) = Stream::check;
}

fn root_items() {
    literal!(Config: identity: Identity, sids: Vec<Sid>, version: Version, suites: Vec<Suite>, privacy: bool,
        early_authentication: bool, framing: Framing, timers: Timers, groups: Vec<IpAddr>,
        registration: Vec<u8>, misbehaviour: Option<Misbehaviour>);
    implements!(Config: Send + Sync + Clone);
    let _: fn(Identity, Sid, &Settings, &[u8]) -> Config = Config::new;
    variants!(Misbehaviour: BadCertificate, BadHmac, StaleKey, Clone);
    implements!(Misbehaviour: Send + Sync + Copy + Debug + Eq + DeserializeOwned);
    literal!(Impairment: lost: f64, duplicated: f64, delayed: f64, seed: u64);
    implements!(Impairment: Send + Sync + Copy + Debug + Default + PartialEq);
    literal!(AuthCounters: infos: u64, requests: u64, replies: u64, rejects: u64, invalids: u64,
        reject: Option<Fault>, invalid: Option<Fault>);
    implements!(AuthCounters: Send + Sync + Clone + Debug + Default + Eq);
    variants!(AuthState: Start, AuthWait, Authorized, ReauthWait, AuthRejectWait, Silent);
    implements!(AuthState: Send + Sync + Copy + Debug + Default + Eq);
    variants!(MapState: Start, MapWait, Mapped(Said));
    implements!(MapState: Send + Sync + Copy + Debug + Default + Eq);
    literal!(TekCounters: requests: u64, replies: u64, rejects: u64, invalids: u64, auth_pends: u64,
        reject: Option<Fault>, invalid: Option<Fault>);
    implements!(TekCounters: Send + Sync + Clone + Debug + Default + Eq);
    variants!(TekState: Start, OpWait, OpReauthWait, Operational, RekeyWait, RekeyReauthWait);
    implements!(TekState: Send + Sync + Copy + Debug + Eq);
    implements!(ModemMib: Clone + Default);
    forward!(fn ['a] ModemMib::contexts(this: &'a ModemMib, plants: Vec<&'a mut Plant>, now: Millis)
        -> impl Contexts + 'a);
    implements!(Modem: Send);
    let _: fn(Config) -> Modem = Modem::new;
    let _: fn(&Modem) -> &Config = Modem::config;
    let _: fn(&Modem) -> MacAddr = Modem::mac;
    let _: fn(&Modem) -> Sid = Modem::sid;
    let _: fn(&Modem) -> bool = Modem::is_registered;
    let _: fn(&Modem) -> bool = Modem::is_online;
    let _: fn(&Modem) -> AuthState = Modem::auth_state;
    let _: fn(&Modem) -> &AuthCounters = Modem::auth_counters;
    let _: fn(&Modem, Said) -> TekState = Modem::tek_state;
    let _: fn(&Modem, Said) -> Option<&TekCounters> = Modem::tek_counters;
    let _: fn(&Modem, Said) -> Vec<KeySeq> = Modem::tek_sequences;
    let _: fn(&Modem, IpAddr) -> MapState = Modem::map_state;
    let _: fn(&mut Modem, Millis) = Modem::restart;
    let _: fn(&mut Modem, Millis) = Modem::reauthorize;
    let _: fn(&mut Modem, Millis, IpAddr) = Modem::join;
    let _: fn(&mut Modem, Millis, IpAddr) = Modem::leave;
    let _: fn(&Modem) -> Option<Millis> = Modem::deadline;
    let _: fn(&mut Modem, Millis) = Modem::handle_timeout;
    let _: fn(&mut Modem, Millis, u8, &[u8]) = Modem::handle_message;
    let _: fn(&mut Modem) -> Option<(u8, Vec<u8>)> = Modem::poll_message;
    let _: fn(&mut Modem, Millis, Said, KeySeq, &[u8]) -> Option<Vec<u8>> = Modem::decrypt;
    literal!(Delivery<'static>: modem: usize, frame: &'static [u8], encrypted: bool);
    implements!(Delivery<'static>: Send + Sync + Copy + Debug + Eq);
    implements!(Plant: Send);
    let _: fn(Wiring, Impairment) -> Plant = Plant::new;
    let _: fn(&mut Plant, Config) -> usize = Plant::add;
    forward!(fn [] Plant::modems(this: &Plant) -> impl ExactSizeIterator<Item = &Modem>);
    let _: fn(&Plant, usize) -> &Modem = Plant::modem;
    let _: fn(&Plant) -> PlantCounters = Plant::counters;
    forward!(fn [R] Plant::with_modem(this: &mut Plant, index: usize, now: Millis,
        act: impl FnOnce(&mut Modem) -> R) -> R);
    let _: fn(&mut Plant, usize, Sid, &[Vec<u8>]) -> bool = Plant::send;
    let _: fn(&mut Plant, Sid, &[u8]) = Plant::send_burst;
    let _: fn(&mut Plant) -> Option<Vec<u8>> = Plant::poll_transmit;
    let _: fn(&Plant) -> Option<Millis> = Plant::deadline;
    let _: fn(&mut Plant, Millis) = Plant::handle_timeout;
    forward!(fn [] Plant::handle_packet(this: &mut Plant, now: Millis, packet: &[u8],
        deliver: &mut impl FnMut(Delivery<'_>)));
    literal!(PlantCounters: malformed: u64, undeliverable: u64, impaired: u64);
    implements!(PlantCounters: Send + Sync + Copy + Debug + Default + Eq + Serialize);
    literal!(Wiring: mac: MacAddr, cmts_mac: MacAddr, downstream: Session, upstream: Session, mtu: usize);
    implements!(Wiring: Send + Sync + Copy + Debug);
    variants!(Framing: Frames, Concatenations, Fragments, Segments);
    implements!(Framing: Send + Sync + Copy + Debug + Eq + DeserializeOwned);
    let _ = |value: Millis| -> u64 { value };
}
