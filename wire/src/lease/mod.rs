//! What each DHCP and DHCPv6 message means for a lease (RFC 2131, RFC 8415), and lease query.

mod grant;
mod message;
pub mod query;

pub use grant::{FOREVER, Grant};
pub use message::{Kind, Message, is_for_a_client, only_servers_send};
