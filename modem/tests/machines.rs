//! Each row of the three state machines, with a scripted CMTS.

use std::net::IpAddr;
use std::sync::LazyLock;

use openssl::rsa::Padding;
use sheath_modem::pki::{Identity, TestPki, generate_key};
use sheath_modem::{AuthState, Config, MapState, Modem, TekState};
use sheath_wire::bpkm::*;
use sheath_wire::management::{BPKM_REQ, BPKM_RSP, REG_RSP};
use sheath_wire::settings::{Settings, Timer, Timers};
use sheath_wire::{KeySeq, Said, Sid, Suite};

const AUTH_REQUEST: u8 = 4;
const KEY_REQUEST: u8 = 7;
const AUTH_INFO: u8 = 12;
const MAP_REQUEST: u8 = 13;
const PRIMARY: u16 = 1;
const SHARED: u16 = 9000;
const GROUP: IpAddr = IpAddr::V4(std::net::Ipv4Addr::new(239, 0, 0, 1));
const OTHER_GROUP: IpAddr = IpAddr::V4(std::net::Ipv4Addr::new(239, 0, 0, 2));

static IDENTITY: LazyLock<Identity> =
    LazyLock::new(|| TestPki::generate().unwrap().identity(0, generate_key(768).unwrap()).unwrap());

#[derive(Clone, Copy, Debug)]
enum Event {
    Provisioned,
    /// Time runs to the modem's next deadline, which must be this many seconds away.
    After(u64),
    /// With the AK's lifetime and a static SA's suite.
    AuthReply(u32, Option<u16>),
    AuthReject(u8),
    Reauthorize,
    Unsolicited,
    /// An Auth Invalid that answers the primary SA's Key Request.
    AuthInvalid,
    KeyReply(u16),
    ForgedKeyReply,
    KeyReject,
    TekInvalid,
    UnknownKeyOnFrame,
    Join(IpAddr),
    Leave(IpAddr),
    MapReply(IpAddr),
    MapReject,
}
use Event::*;

const AUTHORIZE: Event = AuthReply(604_800, None);

struct Script {
    modem: Modem,
    version: Version,
    now: u64,
    sent: Vec<Message>,
}

fn said(value: u16) -> Said {
    Said::new(value).unwrap()
}

impl Script {
    /// Plays `events`, and returns the codes of what the last one made the modem send.
    fn play(version: Version, events: &[Event]) -> (Self, Vec<u8>) {
        // Every timer differs, so that `After` shows which one ran.
        let timers = [
            (Timer::AuthWait, 11),
            (Timer::ReauthWait, 12),
            (Timer::AuthGrace, 600),
            (Timer::OperationalWait, 3),
            (Timer::RekeyWait, 4),
            (Timer::TekGrace, 3600),
            (Timer::AuthRejectWait, 55),
            (Timer::MapWait, 2),
            (Timer::MapRetries, 2),
        ];
        let timers = timers.into_iter().fold(Timers::default(), |all, (timer, value)| all.with(timer, value));
        let config =
            Config::new(IDENTITY.clone(), Sid::MIN, &Settings { timers, ..Settings::default() }, b"secret");
        let mut script =
            Self { modem: Modem::new(Config { version, ..config }), version, now: 0, sent: Vec::new() };
        let mut before = 0;
        for &event in events {
            before = script.sent.len();
            script.apply(event);
            let messages =
                std::iter::from_fn(|| script.modem.poll_message()).filter(|message| message.0 == BPKM_REQ);
            for (_, bytes) in messages.collect::<Vec<_>>() {
                let (message, signature) = Message::parse(&bytes).unwrap();
                assert_eq!(signature.verifies(script.key().upstream()), message.body.code() == KEY_REQUEST);
                script.sent.push(message);
            }
        }
        let codes = script.sent[before..].iter().map(|message| message.body.code()).collect();
        (script, codes)
    }

    fn key(&self) -> AuthKey {
        AuthKey::generate(self.version, |secret| secret.fill(7))
    }

    fn identifier(&self, is_it: impl Fn(&Body) -> bool) -> u8 {
        self.sent.iter().rfind(|message| is_it(&message.body)).map_or(0, |message| message.identifier)
    }

    fn apply(&mut self, event: Event) {
        let (key, auth_sequence, now) = (self.key(), KeySeq::wrapping(3), self.now);
        let auth = self.identifier(|body| body.code() == AUTH_REQUEST);
        let tek =
            |wanted| self.identifier(|body| matches!(body, Body::KeyRequest { said, .. } if *said == wanted));
        let map = |wanted| {
            self.identifier(|body| matches!(body, Body::MapRequest { group, .. } if *group == wanted))
        };
        let fault = |code| Fault::new(ErrorCode(code), "");
        let descriptor = |value, kind, suite| SaDescriptor { said: said(value), kind, suite };
        let keys = |said| {
            let tek = |sequence, lifetime| TekParameters {
                wrapped: key.wrap(&[1; 8]),
                lifetime,
                sequence: KeySeq::wrapping(sequence),
                iv: vec![2; 8],
            };
            Body::KeyReply(sheath_wire::bpkm::KeyReply {
                auth_sequence,
                said,
                multicast: None,
                teks: vec![tek(4, 21_600), tek(5, 43_200)],
            })
        };
        let (identifier, body, signer) = match event {
            Provisioned => {
                self.modem.restart(now);
                return self.modem.handle_message(now, REG_RSP, &[0, 1, 0]);
            }
            After(seconds) => {
                self.now += seconds * 1000;
                assert_eq!(self.modem.deadline(), Some(self.now));
                return self.modem.handle_timeout(self.now);
            }
            Reauthorize => return self.modem.reauthorize(now),
            Join(group) => return self.modem.join(now, group),
            Leave(group) => return self.modem.leave(now, group),
            UnknownKeyOnFrame => {
                return assert_eq!(
                    self.modem.decrypt(now, said(PRIMARY), KeySeq::wrapping(9), &[0; 64]),
                    None
                );
            }
            AuthReply(lifetime, shared) => {
                let (mut encrypted_key, is_plus) = (vec![0; 96], self.version == Version::BpiPlus);
                IDENTITY
                    .key
                    .public_encrypt(
                        key.secret(),
                        &mut encrypted_key,
                        if is_plus { Padding::PKCS1_OAEP } else { Padding::PKCS1 },
                    )
                    .unwrap();
                let mut associations = vec![descriptor(PRIMARY, SaType::Primary, Suite::Des56.to_wire())];
                associations.extend(shared.map(|suite| descriptor(SHARED, SaType::Static, suite)));
                let sids =
                    if is_plus { Vec::new() } else { associations.drain(..).map(|sa| sa.said).collect() };
                (
                    auth,
                    Body::AuthReply(sheath_wire::bpkm::AuthReply {
                        encrypted_key,
                        lifetime,
                        sequence: auth_sequence,
                        associations,
                        sids,
                    }),
                    None,
                )
            }
            AuthReject(code) => (auth, Body::AuthReject(fault(code)), None),
            Unsolicited => (0, Body::AuthInvalid(fault(3)), None),
            AuthInvalid => (tek(PRIMARY), Body::AuthInvalid(fault(5)), None),
            KeyReply(said) => (tek(said), keys(said), Some(key.downstream())),
            ForgedKeyReply => (tek(PRIMARY), keys(PRIMARY), Some(key.upstream())),
            KeyReject => (
                tek(PRIMARY),
                Body::KeyReject { auth_sequence, said: PRIMARY, fault: fault(2) },
                Some(key.downstream()),
            ),
            TekInvalid => (
                0,
                Body::TekInvalid { auth_sequence, said: PRIMARY, fault: fault(4) },
                Some(key.downstream()),
            ),
            MapReply(group) => (
                map(group),
                Body::MapReply { group, association: descriptor(SHARED, SaType::Dynamic, 0x100) },
                None,
            ),
            MapReject => (map(GROUP), Body::MapReject { group: GROUP, fault: fault(7) }, None),
        };
        self.modem.handle_message(now, BPKM_RSP, &Message { identifier, body }.emit(signer));
    }
}

const AUTH_WAIT: &[Event] = &[Provisioned];
const OP_WAIT: &[Event] = &[Provisioned, AUTHORIZE];
const OPERATIONAL: &[Event] = &[Provisioned, AUTHORIZE, KeyReply(PRIMARY)];
const REAUTH_WAIT: &[Event] = &[Provisioned, AUTHORIZE, KeyReply(PRIMARY), Reauthorize];
const OP_REAUTH_WAIT: &[Event] = &[Provisioned, AUTHORIZE, AuthInvalid];
const REKEY_WAIT: &[Event] = &[Provisioned, AUTHORIZE, KeyReply(PRIMARY), After(39_600)];
const REKEY_REAUTH_WAIT: &[Event] = &[Provisioned, AUTHORIZE, KeyReply(PRIMARY), After(39_600), AuthInvalid];
const MAP_WAIT: &[Event] = &[Provisioned, AUTHORIZE, KeyReply(PRIMARY), Join(GROUP)];
const MAPPED: &[Event] =
    &[Provisioned, AUTHORIZE, KeyReply(PRIMARY), Join(GROUP), MapReply(GROUP), KeyReply(SHARED)];

/// How to reach the state, the events, the states that follow, and what the last event sends.
type Row<S> = (&'static [Event], &'static [Event], S, &'static [u8]);

fn check<S: PartialEq + std::fmt::Debug>(
    versions: &[Version],
    rows: &[Row<S>],
    observe: impl Fn(&Modem) -> S,
) {
    for (&version, (start, events, expected, sends)) in
        versions.iter().flat_map(|version| rows.iter().map(move |row| (version, row)))
    {
        let (script, sent) = Script::play(version, &[*start, *events].concat());
        let sends: Vec<u8> =
            sends.iter().copied().filter(|&code| code != AUTH_INFO || version == Version::BpiPlus).collect();
        assert_eq!(
            (&observe(&script.modem), sent),
            (expected, sends),
            "{version:?}: {start:?} then {events:?}"
        );
    }
}

const BOTH: &[Version] = &[Version::BpiPlus, Version::Bpi];

#[test]
fn authorization_rows() {
    use {AuthState::*, TekState as Tek};
    let observe = |modem: &Modem| (modem.auth_state(), modem.tek_state(said(PRIMARY)));
    let rows: &[Row<_>] = &[
        (&[], &[Provisioned], (AuthWait, Tek::Start), &[AUTH_INFO, AUTH_REQUEST]),
        (AUTH_WAIT, &[After(11), After(11)], (AuthWait, Tek::Start), &[AUTH_INFO, AUTH_REQUEST]),
        (AUTH_WAIT, &[AUTHORIZE], (Authorized, Tek::OpWait), &[KEY_REQUEST]),
        (AUTH_WAIT, &[AuthReject(1)], (AuthRejectWait, Tek::Start), &[]),
        (REAUTH_WAIT, &[AuthReject(2)], (AuthRejectWait, Tek::Start), &[]),
        (AUTH_WAIT, &[AuthReject(9), After(55)], (AuthWait, Tek::Start), &[AUTH_INFO, AUTH_REQUEST]),
        (
            AUTH_WAIT,
            &[AuthReply(1000, None), KeyReply(PRIMARY), After(400)],
            (ReauthWait, Tek::Operational),
            &[AUTH_REQUEST],
        ),
        (OPERATIONAL, &[Reauthorize], (ReauthWait, Tek::Operational), &[AUTH_REQUEST]),
        (OPERATIONAL, &[Unsolicited], (ReauthWait, Tek::Operational), &[AUTH_REQUEST]),
        (OP_WAIT, &[AuthInvalid], (ReauthWait, Tek::OpReauthWait), &[AUTH_REQUEST]),
        (OP_WAIT, &[ForgedKeyReply], (ReauthWait, Tek::OpReauthWait), &[AUTH_REQUEST]),
        (OP_WAIT, &[Reauthorize, AuthInvalid], (ReauthWait, Tek::OpReauthWait), &[]),
        (REAUTH_WAIT, &[After(12), After(12)], (ReauthWait, Tek::Operational), &[AUTH_REQUEST]),
        (REAUTH_WAIT, &[AUTHORIZE], (Authorized, Tek::Operational), &[]),
        // Events with no row.
        (OPERATIONAL, &[AuthReject(6), AUTHORIZE], (Authorized, Tek::Operational), &[]),
        (AUTH_WAIT, &[Unsolicited, Reauthorize], (AuthWait, Tek::Start), &[]),
    ];
    check(BOTH, rows, observe);
    let permanent = |state| {
        [AUTH_WAIT, REAUTH_WAIT]
            .map(|start| -> Row<_> { (start, &[AuthReject(6), Unsolicited], (state, Tek::Start), &[]) })
    };
    check(&[Version::BpiPlus], &permanent(Silent), observe);
    check(&[Version::Bpi], &permanent(AuthRejectWait), observe);
}

#[test]
fn an_auth_reply_starts_and_stops_the_machines_that_it_lists() {
    let rows: &[Row<_>] = &[
        (AUTH_WAIT, &[AuthReply(604_800, Some(0x100))], TekState::OpWait, &[KEY_REQUEST; 2]),
        (AUTH_WAIT, &[AuthReply(604_800, Some(0x900))], TekState::Start, &[KEY_REQUEST]),
        (REAUTH_WAIT, &[AuthReply(604_800, Some(0x100))], TekState::OpWait, &[KEY_REQUEST]),
        (
            REAUTH_WAIT,
            &[AuthReply(604_800, Some(0x100)), KeyReply(SHARED), Reauthorize, AUTHORIZE],
            TekState::Start,
            &[],
        ),
        (MAPPED, &[Reauthorize, AUTHORIZE], TekState::Operational, &[]),
        (MAPPED, &[Reauthorize, AuthReject(1)], TekState::Start, &[]),
    ];
    check(&[Version::BpiPlus], rows, |modem| modem.tek_state(said(SHARED)));
}

#[test]
fn tek_rows() {
    use TekState::*;
    let rows: &[Row<_>] = &[
        (AUTH_WAIT, &[AUTHORIZE], (OpWait, 0), &[KEY_REQUEST]),
        (OP_WAIT, &[After(3), After(3)], (OpWait, 0), &[KEY_REQUEST]),
        (REKEY_WAIT, &[After(4), After(4)], (RekeyWait, 2), &[KEY_REQUEST]),
        (OP_WAIT, &[KeyReply(PRIMARY)], (Operational, 2), &[]),
        (REKEY_WAIT, &[KeyReply(PRIMARY)], (Operational, 2), &[]),
        (OP_WAIT, &[KeyReject], (Start, 0), &[]),
        (REKEY_WAIT, &[KeyReject], (Start, 0), &[]),
        (OP_WAIT, &[AuthInvalid, After(12)], (OpReauthWait, 0), &[AUTH_REQUEST]),
        (REKEY_WAIT, &[AuthInvalid, After(12)], (RekeyReauthWait, 2), &[AUTH_REQUEST]),
        (OP_REAUTH_WAIT, &[AUTHORIZE], (OpWait, 0), &[KEY_REQUEST]),
        (REKEY_REAUTH_WAIT, &[AUTHORIZE], (RekeyWait, 2), &[KEY_REQUEST]),
        (OPERATIONAL, &[After(39_600)], (RekeyWait, 2), &[KEY_REQUEST]),
        (OPERATIONAL, &[TekInvalid], (OpWait, 0), &[KEY_REQUEST]),
        (OPERATIONAL, &[UnknownKeyOnFrame], (OpWait, 0), &[KEY_REQUEST]),
        (REKEY_WAIT, &[TekInvalid], (OpWait, 0), &[KEY_REQUEST]),
        (REKEY_REAUTH_WAIT, &[TekInvalid], (OpReauthWait, 0), &[]),
        (OP_WAIT, &[Reauthorize, AuthReject(1)], (Start, 0), &[]),
        (OP_REAUTH_WAIT, &[AuthReject(1)], (Start, 0), &[]),
        (OPERATIONAL, &[Reauthorize, AuthReject(1)], (Start, 0), &[]),
        (REKEY_WAIT, &[Reauthorize, AuthReject(1)], (Start, 0), &[]),
        (REKEY_REAUTH_WAIT, &[AuthReject(1)], (Start, 0), &[]),
        // Events with no row.
        (OP_WAIT, &[TekInvalid], (OpWait, 0), &[]),
        (OPERATIONAL, &[KeyReject, KeyReply(PRIMARY)], (Operational, 2), &[]),
    ];
    check(BOTH, rows, |modem| (modem.tek_state(said(PRIMARY)), modem.tek_sequences(said(PRIMARY)).len()));
}

#[test]
fn sa_map_rows() {
    use {MapState::*, TekState as Tek};
    let mapped = Mapped(said(SHARED));
    let rows: &[Row<_>] = &[
        (OPERATIONAL, &[Join(GROUP)], (MapWait, Tek::Start), &[MAP_REQUEST]),
        (MAP_WAIT, &[After(2), After(2)], (MapWait, Tek::Start), &[MAP_REQUEST]),
        (MAP_WAIT, &[After(2), After(2), After(2)], (Start, Tek::Start), &[]),
        (
            MAP_WAIT,
            &[After(2), After(2), After(2), Join(GROUP), After(2)],
            (MapWait, Tek::Start),
            &[MAP_REQUEST],
        ),
        (MAP_WAIT, &[MapReject], (Start, Tek::Start), &[]),
        (MAP_WAIT, &[Leave(GROUP), MapReply(GROUP)], (Start, Tek::Start), &[]),
        (MAP_WAIT, &[MapReply(GROUP)], (mapped, Tek::OpWait), &[KEY_REQUEST]),
        (MAPPED, &[Join(OTHER_GROUP), MapReply(OTHER_GROUP)], (mapped, Tek::Operational), &[]),
        (MAPPED, &[Leave(GROUP)], (Start, Tek::Start), &[]),
        (MAPPED, &[Join(OTHER_GROUP), MapReply(OTHER_GROUP), Leave(GROUP)], (Start, Tek::Operational), &[]),
    ];
    let observe = |modem: &Modem| (modem.map_state(GROUP), modem.tek_state(said(SHARED)));
    check(&[Version::BpiPlus], rows, observe);
    check(&[Version::Bpi], &[(OPERATIONAL, &[Join(GROUP)], (Start, Tek::Start), &[])], observe);
}

#[test]
fn a_retransmission_keeps_its_identifier_and_counters_include_forgeries() {
    let events = [
        Provisioned,
        After(11),
        AUTHORIZE,
        After(3),
        ForgedKeyReply,
        AUTHORIZE,
        KeyReply(PRIMARY),
        TekInvalid,
    ];
    let (script, _) = Script::play(Version::BpiPlus, &events);
    let requests = script.sent.iter().filter(|message| message.body.code() != AUTH_INFO);
    assert_eq!(requests.map(|message| message.identifier).collect::<Vec<_>>(), [1, 1, 2, 2, 3, 4, 5]);
    let (auth, tek) = (script.modem.auth_counters(), script.modem.tek_counters(said(PRIMARY)).unwrap());
    assert_eq!([auth.infos, auth.requests, auth.replies], [2, 3, 2]);
    assert_eq!([tek.requests, tek.replies, tek.invalids, tek.auth_pends], [4, 2, 1, 1]);
}
