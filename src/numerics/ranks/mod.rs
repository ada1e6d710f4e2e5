//! What the ranks of one run say to each other. Rank 0, the leader, does the run, and asks the
//! others for whatever needs the rows that they hold.
//!
//! Nothing here knows what carries a [`Frame`]. All ranks are the same program, so none of this is
//! a stored format.

pub mod bulk;
mod frame;
mod message;
mod peers;

pub use frame::{Frame, Kind, Link};
pub use message::{Assembler, Heading, Message, MessageWriter, Reply};
pub use peers::{Lent, Order, Peers};

pub const LEADER: usize = 0;
