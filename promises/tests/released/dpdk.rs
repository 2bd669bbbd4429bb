//! `dpdk`, as released.

use std::fmt::{Debug, Display};
use std::hash::Hash;

use dpdk::{
    Consumer, Device, Eal, Lcore, Losses, Mbuf, Monitor, Pool, Port, Producer, Queues, Receiver, Selector,
    Transmitter, cycles,
};

fn root_items() {
    implements!(Device: Send + Sync + Clone + Debug + Eq + Display);
    let _: fn(&str) -> Device = Device::new;
    let _: fn(&Device) -> &str = Device::name;
    let _: fn(&Device) -> bool = Device::is_pci;
    let _: fn(&Device) -> Option<String> = Device::pci_address;
    implements!(Eal: Send + Sync + Copy + Debug);
    let _: fn(&[String]) -> Result<Eal, dpdk::Error> = Eal::start;
    let _: fn(Eal) -> u64 = Eal::cycles_a_second;
    let _: fn(Eal) -> Option<Lcore> = Eal::register_thread;
    implements!(Lcore: Debug);
    implements!(Mbuf: Debug + Send);
    let _: fn(&Mbuf) -> &[u8] = Mbuf::bytes;
    let _: fn(&mut Mbuf) -> &mut [u8] = Mbuf::bytes_mut;
    let _: fn(&Mbuf) -> bool = Mbuf::is_chained;
    let _: fn(&mut Mbuf, usize) -> Option<&mut [u8]> = Mbuf::prepend;
    let _: fn(&mut Mbuf, usize) -> Option<&mut [u8]> = Mbuf::append;
    let _: fn(&mut Mbuf, usize, usize) = Mbuf::keep;
    let _: fn(&Mbuf) -> *const u8 = Mbuf::descriptor;
    implements!(Pool: Copy + Debug + Send + Sync);
    let _: fn(Pool) -> Option<Mbuf> = Pool::allocate;
    let _: fn(Pool, &[u8]) -> Option<Mbuf> = Pool::copy;
    let _: fn(Pool) -> usize = Pool::in_use;
    implements!(Losses: Send + Sync + Copy + Debug + Default);
    let _: fn(&Losses) -> [(&'static str, u64); 4] = Losses::by_name;
    implements!(Monitor: Send + Sync + Debug);
    let _: fn(&Monitor) -> bool = Monitor::link_is_up;
    let _: fn(&Monitor) -> Losses = Monitor::losses;
    literal!(Port: receiver: Receiver, transmitter: Transmitter);
    implements!(Port: Send + Sync + Debug);
    let _: fn(Eal, &Device, usize) -> Result<Port, dpdk::Error> = Port::open;
    let _: fn(Eal, &str, usize) -> Result<(Port, Port), dpdk::Error> = Port::ring_pair;
    let _: fn(Eal, &str, usize, u16) -> Result<Vec<(Port, Port)>, dpdk::Error> = Port::ring_pairs;
    literal!(Queues: receivers: Vec<Receiver>, transmitters: Vec<Transmitter>);
    implements!(Queues: Send + Sync + Debug + From<Port>);
    let _: fn(Eal, &Device, usize, &[Selector]) -> Result<Queues, dpdk::Error> = Queues::open;
    variants!(Selector: Vlan(u16), Session(u32));
    implements!(Selector: Send + Sync + Copy + Debug + Eq + Hash);
    implements!(Receiver: Send + Sync + Debug);
    let _: fn(&mut Receiver, &mut Vec<Mbuf>) = Receiver::receive;
    let _: fn(&Receiver) -> Monitor = Receiver::monitor;
    let _: fn(&Receiver) -> Option<usize> = Receiver::node;
    implements!(Transmitter: Send + Sync + Debug);
    let _: fn(&Transmitter) -> Pool = Transmitter::pool;
    let _: fn(&mut Transmitter, &mut Vec<Mbuf>) = Transmitter::transmit;
    implements!(Consumer: Debug + Send);
    let _: fn(Eal, Option<usize>) -> Result<Consumer, dpdk::Error> = Consumer::new;
    let _: fn(&Consumer) -> Producer = Consumer::producer;
    let _: fn(&mut Consumer, &mut Vec<Mbuf>) = Consumer::receive;
    implements!(Producer: Copy + Debug + Send);
    let _: fn(Producer, &mut Vec<Mbuf>) = Producer::transmit;
    variants!(dpdk::Error: AlreadyStarted, Nul(String), NoHugePages, Eal(String), NoMemory(String),
        NoInterface(String), NoPermission(String), NoPciDevice(String), UnusablePciDevice(String),
        UnusableVirtualDevice(String), FrameTooLong { device: String, most: usize, wanted: usize },
        Port { device: String, step: &'static str, cause: String });
    implements!(dpdk::Error: Send + Sync + std::error::Error);
    let _: fn() -> u64 = cycles;
}
