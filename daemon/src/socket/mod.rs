//! The control socket: one JSON request a line, one JSON response a line. See `docs/control-socket.md`.

mod client;
mod follow;
mod handler;
mod request;
mod seats;
mod server;
mod tap;

pub use client::Client;
pub(crate) use handler::{carry_out, handle};
pub use request::Request;
pub(crate) use server::Server;
pub use tap::MAX_COUNT;
