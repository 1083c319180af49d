//! The wire: the connection to the coordinator, made again whenever it breaks. Every message that leaves
//! is logged here first.

mod connection;
mod enrolment;
mod happy_eyeballs;
mod proxy;
mod route;

pub(crate) use connection::{Link, Unreachable};
pub(crate) use enrolment::{enrol, renew};
pub(crate) use proxy::Proxies;
