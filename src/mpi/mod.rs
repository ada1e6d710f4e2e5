//! Running as one of several ranks under mpirun. `numerics::ranks` has what they say to each other,
//! and the program `herdstep-mpi`, in the folder `mpi`, carries it.

mod carrier;
mod helping;
mod stream;
mod world;

pub use helping::helper;
pub use stream::{link_over, relay};
pub use world::{World, end_process};
