//! What the unit tests share.

use std::sync::mpsc::{channel, sync_channel};
use std::thread::spawn;

use crate::mpi::helper;
use crate::numerics::packed::Shelf;
use crate::numerics::ranks::{Frame, Link, Peers};

use proptest::test_runner::{Config, RngSeed};

/// Property tests are seeded, so that a failure repeats.
pub fn quick(cases: u32) -> Config {
    Config {
        cases,
        rng_seed: RngSeed::Fixed(2026),
        failure_persistence: None,
        max_shrink_iters: 20,
        ..Config::default()
    }
}

/// A shelf among so many ranks, of which all but the leader are threads.
pub fn among_threads(ranks: usize) -> Shelf {
    let (out, outgoing) = sync_channel::<Frame>(Link::WAITING);
    let (to_leader, incoming) = channel();

    let mut to_helpers = Vec::new();
    for rank in 1..ranks {
        let (to_helper, incoming) = channel();
        let (out, answers) = sync_channel(Link::WAITING);
        to_helpers.push(to_helper);
        let to_leader = to_leader.clone();
        spawn(move || helper(Shelf::default()).serve(Link { out, incoming }));
        spawn(move || {
            for frame in answers {
                let _ = to_leader.send(Frame { rank, ..frame });
            }
        });
    }
    spawn(move || {
        for frame in outgoing {
            to_helpers[frame.rank - 1].send(frame).unwrap();
        }
    });
    Shelf::default().among(Some(Peers::new(ranks, Link { out, incoming })))
}
