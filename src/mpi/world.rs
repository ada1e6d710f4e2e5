//! This process among the ranks: its link to them, their signs of life, and an orderly end.

use std::ops::Range;
use std::os::unix::net::UnixStream;
use std::sync::mpsc::{Receiver, Sender, SyncSender, channel, sync_channel};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::thread::JoinHandle;
use std::time::Duration;

use super::carrier::{self, Carrier};
use crate::numerics::packed::Helper;
use crate::numerics::ranks::{Frame, Kind, LEADER, Link};
use crate::problem::{Code, Problem, Result};

const PULSE: Duration = Duration::from_millis(500);

/// What to do about a lost rank where nothing is left to save.
pub fn end_process(problem: Problem) {
    eprintln!("error: {problem}");
    std::process::exit(1);
}

#[derive(Clone, Copy, PartialEq)]
enum Contact {
    /// Counted, and not timed, so that a run that was suspended as a whole loses nobody.
    Silent {
        pulses: u32,
    },
    HasLeft,
}

struct State {
    /// With each rank.
    contacts: Vec<Contact>,
    listener: Option<Sender<Frame>>,
    /// Called for the first loss.
    on_loss: Option<Box<dyn FnOnce(Problem) + Send>>,
}

struct Shared {
    /// Those that this rank talks to: the leader all others, and each of them the leader.
    partners: Range<usize>,
    out: SyncSender<Frame>,
    state: Mutex<State>,
}

/// Every pulse carries this.
fn version() -> u64 {
    crc32fast::hash(crate::VERSION.as_bytes()).into()
}

impl Shared {
    fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn tell_all(&self, kind: Kind) {
        for rank in self.partners.clone() {
            let _ = self.out.send(Frame::signal(rank, kind, version()));
        }
    }

    fn lose(&self, detail: String) {
        let on_loss = self.state().on_loss.take();
        if let Some(on_loss) = on_loss {
            on_loss(Problem::new(Code::WorkerLost, detail));
        }
    }

    fn have_all_left(&self) -> bool {
        let contacts = &self.state().contacts[self.partners.clone()];
        contacts.iter().all(|contact| *contact == Contact::HasLeft)
    }

    fn hear(&self, frame: Frame) {
        let rank = frame.rank;
        if let Contact::Silent { pulses } = &mut self.state().contacts[rank] {
            *pulses = 0;
        }
        match frame.kind {
            Kind::Lost => self.lose(format!("rank {rank} was lost: its process has died")),
            Kind::Pulse if frame.ticket != version() => {
                self.lose(format!("rank {rank} runs another version of Herdstep"));
            }
            Kind::Pulse => {}
            Kind::Leave => {
                let mut state = self.state();
                state.contacts[rank] = Contact::HasLeft;
                state.listener = None;
            }
            _ => {
                if let Some(listener) = &self.state().listener {
                    let _ = listener.send(frame);
                }
            }
        }
    }

    fn listen(&self, mut socket: UnixStream) {
        while let Ok(frame) = Frame::read_from(&mut socket) {
            self.hear(frame);
        }
        if !self.have_all_left() {
            self.lose("the other ranks were lost: MPI has ended".into());
        }
    }

    fn watch(&self, patience: Duration) {
        loop {
            std::thread::sleep(PULSE);
            for rank in self.partners.clone() {
                let Contact::Silent { pulses } = self.count_silence(rank) else {
                    continue;
                };
                if PULSE * pulses > patience {
                    let seconds = patience.as_secs_f64();
                    self.lose(format!(
                        "rank {rank} was lost: it has been silent for {seconds} s"
                    ));
                }
            }
        }
    }

    fn count_silence(&self, rank: usize) -> Contact {
        let contact = &mut self.state().contacts[rank];
        if let Contact::Silent { pulses } = contact {
            *pulses += 1;
        }
        *contact
    }
}

/// Until so many ranks have been told that this one leaves.
fn speak(outgoing: &Receiver<Frame>, mut socket: UnixStream, mut partners: usize) {
    for frame in outgoing {
        partners -= usize::from(frame.kind == Kind::Leave);
        if frame.write_to(&mut socket).is_err() || partners == 0 {
            return;
        }
    }
}

pub struct World {
    pub ranks: usize,
    shared: Arc<Shared>,
    carrier: Carrier,
    speaker: JoinHandle<()>,
    /// What has come since the start, for a helper: the leader does not wait for it to listen.
    first_frames: Mutex<Receiver<Frame>>,
}

impl World {
    /// `None` where this process is alone. A rank that is silent for longer than `patience` counts
    /// as lost, and the process then ends unless [`Self::on_loss`] says otherwise.
    pub fn join(patience: Duration) -> Result<Option<Self>> {
        let ranks = carrier::ranks();
        if ranks == 1 {
            return Ok(None);
        }
        let carrier = Carrier::start()?;
        // The leader can tell best who is missing, so the others give it time to.
        let (partners, patience) = match carrier.rank {
            LEADER => (1..ranks, patience),
            _ => (LEADER..1, 2 * patience),
        };

        let (out, outgoing) = sync_channel(Link::WAITING);
        let (listener, first_frames) = channel();
        let state = State {
            contacts: vec![Contact::Silent { pulses: 0 }; ranks],
            listener: Some(listener),
            on_loss: Some(Box::new(end_process)),
        };
        let shared = Arc::new(Shared {
            partners: partners.clone(),
            out,
            state: Mutex::new(state),
        });

        let [reader, writer] = [carrier.socket.try_clone()?, carrier.socket.try_clone()?];
        let [listening, watching, pulsing] = [(); 3].map(|()| shared.clone());
        std::thread::spawn(move || listening.listen(reader));
        std::thread::spawn(move || watching.watch(patience));
        std::thread::spawn(move || {
            loop {
                pulsing.tell_all(Kind::Pulse);
                std::thread::sleep(PULSE);
            }
        });
        let speaker = std::thread::spawn(move || speak(&outgoing, writer, partners.len()));

        Ok(Some(Self {
            ranks,
            shared,
            carrier,
            speaker,
            first_frames: Mutex::new(first_frames),
        }))
    }

    pub fn is_leader(&self) -> bool {
        self.carrier.rank == LEADER
    }

    pub fn on_loss(&self, act: impl FnOnce(Problem) + Send + 'static) {
        self.shared.state().on_loss = Some(Box::new(act));
    }

    /// For the leader. An earlier link gets nothing more.
    pub fn link(&self) -> Link {
        let (listener, incoming) = channel();
        self.shared.state().listener = Some(listener);
        Link {
            out: self.shared.out.clone(),
            incoming,
        }
    }

    /// Has the other ranks stop their work, and let go of all that they hold.
    pub fn reset(&self) {
        self.shared.state().listener = None;
        self.shared.tell_all(Kind::Reset);
    }

    /// Does as the leader asks, until it leaves.
    pub fn help(mut self, helper: Helper) -> Result<()> {
        let incoming = std::mem::replace(&mut self.first_frames, Mutex::new(channel().1));
        helper.serve(Link {
            out: self.shared.out.clone(),
            incoming: incoming
                .into_inner()
                .unwrap_or_else(PoisonError::into_inner),
        })?;
        self.leave()
    }

    pub fn leave(mut self) -> Result<()> {
        self.on_loss(end_process);
        self.shared.tell_all(Kind::Leave);
        let _ = self.speaker.join();
        // What a rank is still sending must be taken from it, or it would never finish.
        while !self.shared.have_all_left() {
            std::thread::sleep(Duration::from_millis(2));
        }
        Ok(self.carrier.stop()?)
    }
}
