//! `sheath_snmp`, as released.

use std::convert::TryInto;
use std::error::Error;
use std::fmt::Debug;
use std::net::SocketAddr;

use ipnet::IpNet;
use serde::Serialize;
use serde::de::DeserializeOwned;
use sheath_snmp::standard::{SYSTEM, register};
use sheath_snmp::values::{counter, date, gauge, integer, octets, text, ticks, truth};
use sheath_snmp::{
    Access, Agent, Assignment, Auth, Cell, Clock, Column, Community, Config, ConfigError, Contexts, Counters,
    Credential, Engine, Env, Failure, Mib, Oid as _, Privacy, Registry, Rows, Status, Syntax, Target, User,
    Value, VarBind, View,
};

use crate::{Own, any};

fn standard_items() {
    let _: [u32; 7] = SYSTEM;
    forward!(fn [S: 'static, W: Clone + 'static]
        register(registry: &mut Registry<S, W>, description: String));
}

fn values_items() {
    forward!(fn [] integer(value: impl TryInto<i32>) -> Value);
    forward!(fn [] gauge(value: impl Into<u32>) -> Value);
    let _: fn(u64) -> Value = counter;
    forward!(fn [] octets(bytes: impl AsRef<[u8]>) -> Value);
    let _: fn(&str, usize) -> Value = text;
    let _: fn(bool) -> Value = truth;
    let _: fn(u64) -> Value = ticks;
    let _: fn(Clock, u64) -> Value = date;
}

fn root_items() {
    literal!(Access: writable: bool, view: View, sources: Vec<IpNet>);
    implements!(Access: Send + Sync + Clone + Debug + Default + Eq);
    variants!(Auth: Sha1, Sha224, Sha256, Sha384, Sha512);
    implements!(Auth: Send + Sync + Copy + Debug + Eq + DeserializeOwned);
    literal!(Community: name: Vec<u8>, access: Access);
    implements!(Community: Send + Sync + Clone + Eq);
    variants!(Privacy: Aes128, Aes192, Aes256);
    implements!(Privacy: Send + Sync + Copy + Debug + Eq + DeserializeOwned);
    literal!(User: name: Vec<u8>, access: Access, auth: (Auth, Vec<u8>), privacy: Option<(Privacy, Vec<u8>)>);
    implements!(User: Send + Sync + Clone + Eq);
    literal!(View: include: Vec<Vec<u32>>, exclude: Vec<Vec<u32>>);
    implements!(View: Send + Sync + Clone + Debug + Default + Eq);
    implements!(Agent: Send + Sync);
    let _: fn(Config, Engine) -> Result<Agent, ConfigError> = Agent::new;
    let _: fn(&mut Agent, Config) -> Result<(), ConfigError> = Agent::reconfigure;
    let _: fn(&mut Agent, Clock, &[u32], Vec<VarBind>) = Agent::notify;
    let _: fn(&mut Agent, Clock) -> Option<(SocketAddr, Vec<u8>)> = Agent::poll_transmit;
    let _: fn(&mut Agent, Clock, SocketAddr, &[u8]) = Agent::handle_acknowledgement;
    let _: fn(&mut Agent, Clock, SocketAddr, &[u8], &mut dyn Contexts) -> Option<Vec<u8>> = Agent::handle;
    literal!(Config: communities: Vec<Community>, users: Vec<User>, targets: Vec<Target>);
    implements!(Config: Send + Sync + Clone + Default + Eq);
    variants!(ConfigError: Keys(String), Random);
    implements!(ConfigError: Send + Sync + Clone + Eq + Error);
    literal!(Counters: received: u64, bad_versions: u64, bad_community_names: u64, bad_community_uses: u64,
        parse_errors: u64, silent_drops: u64, unknown_pdu_handlers: u64, unknown_contexts: u64,
        usm: [u64; 6]);
    implements!(Counters: Send + Sync + Copy + Debug + Default);
    literal!(Engine: id: Vec<u8>, boots: u32);
    implements!(Engine: Send + Sync + Clone + Debug + Eq);
    let _: fn() -> Engine = Engine::random;
    variants!(Credential: V1(Vec<u8>), V2c(Vec<u8>), V3(User));
    implements!(Credential: Send + Sync + Clone + Eq);
    literal!(Target: address: SocketAddr, credential: Credential, inform: bool);
    implements!(Target: Send + Sync + Clone + Eq);
    literal!(Failure: 0: Status, 1: usize);
    implements!(Failure: Send + Sync + Copy + Debug + Eq);
    variants!(Status: TooBig, NoSuchName, BadValue, General, NoAccess, WrongType, WrongLength, WrongValue,
        NoCreation, InconsistentValue, ResourceUnavailable, CommitFailed, AuthorizationError, NotWritable,
        InconsistentName);
    implements!(Status: Send + Sync + Copy + Debug + Eq);
    literal!(Assignment<Own>: target: Own, index: Vec<u32>, cell: Cell, row_exists: bool, position: usize);
    variants!(Cell: Number(i64), Bytes(Vec<u8>));
    implements!(Cell: Send + Sync + Clone + Debug + Eq + Serialize + DeserializeOwned);
    let _: fn(&Cell) -> i64 = Cell::number;
    let _: fn(&Cell) -> &[u8] = Cell::bytes;
    forward!(fn [R, W, V: Into<Option<Value>>] Column::new(read: impl Fn(&R) -> V + 'static) -> Column<R, W>);
    forward!(fn [R, W] Column::writable(this: Column<R, W>, syntax: Syntax, target: W) -> Column<R, W>);
    forward!(fn [S: 'static, W: Clone + 'static, R: 'static, const N: usize]
        Registry::table(this: &mut Registry<S, W>, entry: &[u32], rows: Rows<S, R, N>,
        columns: impl IntoIterator<Item = (u32, Column<R, W>)>));
    forward!(fn [S: 'static, W: Clone + 'static]
        Registry::get(this: &Registry<S, W>, state: &S, env: Env<'_>, oid: &[u32]) -> Value);
    forward!(fn [S: 'static, W: Clone + 'static]
        Registry::next(this: &Registry<S, W>, state: &S, env: Env<'_>, oid: &[u32]) -> Option<VarBind>);
    forward!(fn [S: 'static, W: Clone + 'static]
        Registry::assignments(this: &Registry<S, W>, state: &S, env: Env<'_>, bindings: &[VarBind])
        -> Result<Vec<Assignment<W>>, Failure>);
    forward!(fn [S, R, const N: usize]
        Rows::new(bounds: [(u32, u32); N], seek: impl Fn(&S, [u32; N]) -> Option<[u32; N]> + 'static,
        fetch: impl Fn(&S, Env<'_>, [u32; N]) -> Option<R> + 'static) -> Rows<S, R, N>);
    forward!(fn [S, R] Rows::single(index: u32, fetch: impl Fn(&S, Env<'_>) -> R + 'static) -> Rows<S, R, 1>);
    variants!(Syntax: Integer(i32, i32), OneOf(&'static [i32]), Gauge(u32, u32), Octets(usize, usize),
        Sized(&'static [usize]));
    implements!(Syntax: Send + Sync + Copy + Debug);
    let _: Syntax = Syntax::TRUTH;
    let _: Syntax = Syntax::ROW_STATUS;
    let _: fn(Syntax, &Cell) -> Value = Syntax::value;
    literal!(Clock: millis: u64, unix_millis: i64);
    implements!(Clock: Send + Sync + Copy + Debug + Default);
    literal!(Env<'static>: clock: Clock, engine: &'static Engine, counters: &'static Counters);
    implements!(Env<'static>: Send + Sync + Copy + Debug);
    impl Mib for Own {
        fn get(&self, _: Env<'_>, _: &[u32]) -> Value {
            any()
        }
        fn next(&self, _: Env<'_>, _: &[u32]) -> Option<VarBind> {
            any()
        }
        fn set(&mut self, _: Env<'_>, _: &[VarBind]) -> Result<(), Failure> {
            any()
        }
    }
    impl Contexts for Own {
        fn open(&mut self, _: &[u8]) -> Option<Box<dyn Mib + '_>> {
            any()
        }
    }
}
