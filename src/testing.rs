//! What the unit tests share.

use std::sync::mpsc::{channel, sync_channel};
use std::thread::spawn;

use crate::mpi::helper;
use crate::numerics::packed::Shelf;
use crate::numerics::ranks::{Frame, Kind, Link, Peers};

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

    let is_for_a_rank = |frame: &Frame| frame.kind != Kind::Waiting;
    let mut to_helpers = Vec::new();
    for rank in 1..ranks {
        let (to_helper, incoming) = channel();
        let (out, answers) = sync_channel(Link::WAITING);
        to_helpers.push(to_helper);
        let to_leader = to_leader.clone();
        // The leader's threads may all be waiting for this rank, so it needs its own.
        let threads = rayon::ThreadPoolBuilder::new().num_threads(1).build();
        let serve = move || helper(Shelf::default()).serve(Link { out, incoming });
        spawn(move || threads.unwrap().install(serve));
        spawn(move || {
            for frame in answers.iter().filter(is_for_a_rank) {
                let _ = to_leader.send(Frame { rank, ..frame });
            }
        });
    }
    spawn(move || {
        for frame in outgoing.iter().filter(is_for_a_rank) {
            to_helpers[frame.rank - 1].send(frame).unwrap();
        }
    });
    Shelf::default().among(Some(Peers::new(ranks, Link { out, incoming })))
}
