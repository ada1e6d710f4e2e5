//! The other ranks, as the leader sees them. Any number of its threads may ask at once.

use std::collections::HashMap;
use std::sync::mpsc::{Receiver, Sender, SyncSender, channel};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError, Weak};
use std::time::Duration;

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use super::frame::{Frame, Kind, Link};
use super::message::{Assembler, Heading, Message, MessageWriter, Reply, cut_off};
use crate::problem::{Problem, Result};

/// What has gone through the leader.
#[derive(Clone, Copy, Default, Serialize, Deserialize)]
pub struct Traffic {
    /// To and from all other ranks.
    pub bytes: u64,
    /// From asking the ranks until the last has answered. The leader works alone for the rest.
    pub shared_seconds: f64,
}

impl Traffic {
    pub fn since(self, earlier: Self) -> Self {
        Self {
            bytes: self.bytes - earlier.bytes,
            shared_seconds: self.shared_seconds - earlier.shared_seconds,
        }
    }
}

struct State {
    /// For tickets and for matrices.
    next_number: u64,
    /// `None` once the link has closed.
    waiting: Option<HashMap<u64, Sender<Message>>>,
    /// The rows that each rank has been dealt.
    loads: Vec<usize>,
    traffic: Traffic,
}

pub struct Peers {
    out: SyncSender<Frame>,
    state: Mutex<State>,
}

impl Peers {
    /// `ranks` counts the leader.
    pub fn new(ranks: usize, Link { out, incoming }: Link) -> Arc<Self> {
        let state = State {
            // A late answer to an earlier job's question must not pass for one to this job's.
            next_number: rand::random::<u64>() / 2,
            waiting: Some(HashMap::new()),
            loads: vec![0; ranks],
            traffic: Traffic::default(),
        };
        let peers = Arc::new(Self {
            out,
            state: Mutex::new(state),
        });
        let weak = Arc::downgrade(&peers);
        std::thread::spawn(move || deliver(&incoming, &weak));
        peers
    }

    fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn ranks(&self) -> usize {
        self.state().loads.len()
    }

    pub fn traffic(&self) -> Traffic {
        self.state().traffic
    }

    pub fn count_time(&self, shared: Duration) {
        self.state().traffic.shared_seconds += shared.as_secs_f64();
    }

    /// The rank with the fewest rows, which now has so many more. The leader has everything else to
    /// hold, so it comes last among equals.
    pub fn deal(&self, rows: usize) -> usize {
        let loads = &mut self.state().loads;
        let emptiest = (0..loads.len()).rev().min_by_key(|&rank| loads[rank]);
        let rank = emptiest.unwrap_or_default();
        loads[rank] += rows;
        rank
    }

    /// The first of so many new numbers.
    fn numbers(&self, count: usize) -> u64 {
        let mut state = self.state();
        state.next_number += count as u64;
        state.next_number - count as u64
    }

    fn ask(
        self: &Arc<Self>,
        rank: usize,
        heading: Heading,
        body: &impl Serialize,
    ) -> Result<Question> {
        let ticket = self.numbers(1);
        let (delivering, replies) = channel();
        self.state()
            .waiting
            .as_mut()
            .ok_or_else(cut_off)?
            .insert(ticket, delivering);
        let question = Question {
            peers: self.clone(),
            rank,
            ticket,
            replies,
        };

        let length = MessageWriter::new(&self.out, rank, ticket).send(&(heading, body))?;
        self.state().traffic.bytes += length as u64;
        Ok(question)
    }

    /// Has a rank make so many matrices, and hold them.
    pub fn order(
        self: &Arc<Self>,
        rank: usize,
        name: &str,
        recipe: &impl Serialize,
        count: usize,
    ) -> Result<Order> {
        let number = self.numbers(count);
        let lent = |number: u64| Lent {
            peers: self.clone(),
            rank,
            number,
        };
        let heading = Heading {
            name: name.into(),
            number,
        };
        Ok(Order {
            question: self.ask(rank, heading, recipe)?,
            made: (number..).take(count).map(lent).collect(),
        })
    }
}

fn deliver(incoming: &Receiver<Frame>, peers: &Weak<Peers>) {
    let mut assembler = Assembler::default();
    for frame in incoming {
        let ticket = frame.ticket;
        let Some(message) = assembler.add(frame) else {
            continue;
        };
        let Some(peers) = peers.upgrade() else { return };

        let mut state = peers.state();
        state.traffic.bytes += message.length as u64;
        if let Some(asker) = state.waiting.as_ref().and_then(|all| all.get(&ticket)) {
            let _ = asker.send(message);
        }
    }
    if let Some(peers) = peers.upgrade() {
        peers.state().waiting = None;
    }
}

/// One that a rank is working on.
pub struct Question {
    pub peers: Arc<Peers>,
    rank: usize,
    ticket: u64,
    replies: Receiver<Message>,
}

impl Question {
    /// Waits for the answer.
    pub fn for_each_part<T: DeserializeOwned>(&self, mut take: impl FnMut(T)) -> Result<()> {
        loop {
            let _ = self.peers.out.send(Frame::waiting());
            match self.replies.recv().map_err(|_| cut_off())?.decode()? {
                Reply::Part {
                    answer,
                    is_last: true,
                } => {
                    take(answer);
                    return Ok(());
                }
                Reply::Part { answer, .. } => {
                    let next = Frame::signal(self.rank, Kind::NextPart, self.ticket);
                    self.peers.out.send(next).map_err(|_| cut_off())?;
                    take(answer);
                }
                Reply::Failed(json) => {
                    let problem: Problem =
                        serde_json::from_str(&json).map_err(Problem::internal)?;
                    return Err(problem.adding(&format!(" (on rank {})", self.rank)));
                }
            }
        }
    }
}

impl Drop for Question {
    fn drop(&mut self) {
        if let Some(waiting) = &mut self.peers.state().waiting {
            waiting.remove(&self.ticket);
        }
    }
}

/// Matrices that a rank is making.
pub struct Order {
    question: Question,
    made: Vec<Lent>,
}

impl Order {
    pub fn wait(self) -> Result<Vec<Lent>> {
        self.question.for_each_part(|()| {})?;
        Ok(self.made)
    }
}

/// A matrix that another rank holds until this is dropped.
pub struct Lent {
    pub peers: Arc<Peers>,
    pub rank: usize,
    pub number: u64,
}

impl Lent {
    pub fn ask(&self, name: &str, body: &impl Serialize) -> Result<Question> {
        let heading = Heading {
            name: name.into(),
            number: self.number,
        };
        self.peers.ask(self.rank, heading, body)
    }
}

impl Drop for Lent {
    fn drop(&mut self) {
        let _ = self
            .peers
            .out
            .send(Frame::signal(self.rank, Kind::Release, self.number));
    }
}
