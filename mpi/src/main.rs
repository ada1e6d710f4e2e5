//! Carries a Herdstep rank's messages over MPI. `herdstep` starts this under mpirun, with a socket
//! as its standard input. Being a program of its own, it keeps MPI out of Herdstep's build, and out
//! of a worker, which starts other processes as few networks allow an MPI process to.
//!
//! It first writes its rank. From then on a frame in either direction is the other rank, a length,
//! and that many bytes; the numbers are little-endian u32. A frame to [`NOBODY`] ends it in good
//! order, and one to [`CARRIER`] says that Herdstep now waits for a message. Where Herdstep dies instead, the other ranks get a frame without bytes.

use std::io::{self, Read, Write};
use std::os::fd::AsFd;
use std::os::unix::net::UnixStream;
use std::os::unix::process::parent_id;
use std::process::{ExitCode, exit};
use std::sync::mpsc::{Receiver, RecvTimeoutError, Sender, SyncSender, channel, sync_channel};
use std::time::{Duration, Instant};

use mpi::Threading;
use mpi::topology::SimpleCommunicator;
use mpi::traits::{Communicator, Destination, Equivalence, Source};

const NOBODY: u32 = u32::MAX;
const CARRIER: u32 = u32::MAX - 1;
/// Herdstep cuts a long message into frames of about a megabyte, so after so much more may follow.
const LONG_FRAME: usize = 1 << 19;
/// So many frames may wait to be sent.
const WAITING: usize = 4;
/// MPI waits by spinning, on a core that Herdstep needs. So this asks, and sleeps in between: for
/// this share of the time that Herdstep has waited, and for the longest pause while it works.
const PAUSE_SHARE: u32 = 64;
const LONGEST_PAUSE: Duration = Duration::from_millis(2);
/// For the last word to get through, after Herdstep has died.
const GRACE: Duration = Duration::from_millis(300);

struct Frame {
    rank: u32,
    bytes: Vec<u8>,
}

fn read_frame(socket: &mut UnixStream) -> io::Result<Frame> {
    let mut head = [[0; 4]; 2];
    socket.read_exact(head.as_flattened_mut())?;
    let [rank, length] = head.map(u32::from_le_bytes);
    let mut bytes = vec![0; length as usize];
    socket.read_exact(&mut bytes)?;
    Ok(Frame { rank, bytes })
}

fn read_frames(mut socket: UnixStream, outgoing: &SyncSender<Frame>) {
    while let Ok(frame) = read_frame(&mut socket) {
        if outgoing.send(frame).is_err() {
            return;
        }
    }
}

fn write_frames(mut socket: UnixStream, incoming: Receiver<Frame>) -> io::Result<()> {
    for Frame { rank, bytes } in incoming {
        let head = [rank, bytes.len() as u32].map(u32::to_le_bytes);
        socket.write_all(head.as_flattened())?;
        socket.write_all(&bytes)?;
    }
    Ok(())
}

fn pause(waiting_since: Instant) -> Duration {
    (waiting_since.elapsed() / PAUSE_SHARE).min(LONGEST_PAUSE)
}

struct Carrier {
    world: SimpleCommunicator,
    incoming: Sender<Frame>,
    waiting_since: Option<Instant>,
    herdstep: u32,
    orphaned: Option<Instant>,
}

impl Carrier {
    /// Passes on what has come.
    fn receive(&mut self) {
        while let Some((message, status)) = self.world.any_process().immediate_matched_probe() {
            let mut bytes = vec![0; status.count(u8::equivalent_datatype()) as usize];
            message.matched_receive_into(&mut bytes[..]);
            let rank = status.source_rank() as u32;
            self.waiting_since = (bytes.len() >= LONG_FRAME).then(Instant::now);
            let _ = self.incoming.send(Frame { rank, bytes });
        }

        // A rank that takes nothing must not keep this waiting for ever.
        if parent_id() != self.herdstep
            && self.orphaned.get_or_insert_with(Instant::now).elapsed() > 2 * GRACE
        {
            exit(1);
        }
    }

    /// Goes on receiving meanwhile, or two ranks that send to each other would both wait.
    fn send(&mut self, Frame { rank, bytes }: &Frame) {
        let started = Instant::now();
        mpi::request::scope(|scope| {
            let receiver = self.world.process_at_rank(*rank as i32);
            let mut request = receiver.immediate_send(scope, &bytes[..]);
            while let Err(unfinished) = request.test() {
                request = unfinished;
                self.receive();
                std::thread::sleep(pause(started));
            }
        });
    }

    /// Only the leader talks to all.
    fn tell_of_death(&mut self) -> ! {
        let listeners = match self.world.rank() {
            0 => 1..self.world.size(),
            _ => 0..1,
        };
        for rank in listeners {
            self.send(&Frame {
                rank: rank as u32,
                bytes: Vec::new(),
            });
        }
        std::thread::sleep(GRACE);
        // Without finalising, so that mpirun ends whatever is left.
        exit(1)
    }

    fn carry(&mut self, outgoing: &Receiver<Frame>) {
        loop {
            self.receive();
            match outgoing.recv_timeout(self.waiting_since.map_or(LONGEST_PAUSE, pause)) {
                Ok(Frame { rank: NOBODY, .. }) => return,
                Ok(Frame { rank: CARRIER, .. }) => self.waiting_since = Some(Instant::now()),
                Ok(frame) => self.send(&frame),
                Err(RecvTimeoutError::Timeout) => {}
                Err(RecvTimeoutError::Disconnected) => self.tell_of_death(),
            }
        }
    }
}

fn run() -> io::Result<()> {
    let herdstep = parent_id();
    let mut socket = UnixStream::from(io::stdin().as_fd().try_clone_to_owned()?);
    socket
        .local_addr()
        .map_err(|_| io::Error::other("this is started by herdstep, under mpirun"))?;

    let (universe, _) = mpi::initialize_with_threading(Threading::Funneled)
        .ok_or_else(|| io::Error::other("MPI could not be started"))?;
    let world = universe.world();
    socket.write_all(&world.rank().to_le_bytes())?;

    let (sending, outgoing) = sync_channel(WAITING);
    let (incoming, received) = channel();
    let reader = socket.try_clone()?;
    std::thread::spawn(move || read_frames(reader, &sending));
    std::thread::spawn(move || write_frames(socket, received));

    let mut carrier = Carrier {
        world,
        incoming,
        waiting_since: None,
        herdstep,
        orphaned: None,
    };
    carrier.carry(&outgoing);
    Ok(())
}

fn main() -> ExitCode {
    match run() {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("herdstep-mpi: {error}");
            ExitCode::FAILURE
        }
    }
}
