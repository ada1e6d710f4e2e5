//! The unit that travels between ranks.

use std::io::{self, Read, Write};
use std::sync::mpsc::{Receiver, SyncSender};

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Kind {
    /// The rank's process has died.
    Lost,
    /// Some bytes of a message.
    Bytes,
    LastBytes,
    /// The leader is ready for more of an answer.
    NextPart,
    /// It no longer needs the matrix whose number is the ticket.
    Release,
    /// Its job has ended, and it needs nothing of it.
    Reset,
    /// Only to the carrier: this rank has nothing to do until the next message.
    Waiting,
    /// A sign of life.
    Pulse,
    /// The run is over.
    Leave,
}

/// In the order of their bytes.
const KINDS: [Kind; 9] = [
    Kind::Lost,
    Kind::Bytes,
    Kind::LastBytes,
    Kind::NextPart,
    Kind::Release,
    Kind::Reset,
    Kind::Waiting,
    Kind::Pulse,
    Kind::Leave,
];

/// In place of a rank.
const CARRIER: usize = u32::MAX as usize - 1;

/// The kind and the ticket.
const HEAD_BYTES: usize = 9;

pub struct Frame {
    /// The other rank: whom it goes to, or came from.
    pub rank: usize,
    pub kind: Kind,
    /// Ties the frames of a question and of its answer together.
    pub ticket: u64,
    pub bytes: Vec<u8>,
}

/// Frames to and from the other ranks.
pub struct Link {
    pub out: SyncSender<Frame>,
    pub incoming: Receiver<Frame>,
}

impl Link {
    /// So many frames may wait to be sent.
    pub const WAITING: usize = 4;
}

impl Frame {
    pub fn signal(rank: usize, kind: Kind, ticket: u64) -> Self {
        Self {
            rank,
            kind,
            ticket,
            bytes: Vec::new(),
        }
    }

    pub fn waiting() -> Self {
        Self::signal(CARRIER, Kind::Waiting, 0)
    }

    /// On a stream: the rank and the length of the rest, as little-endian u32, then the kind, the
    /// ticket and the bytes. That much is what `herdstep-mpi` reads and writes.
    pub fn write_to(&self, out: &mut impl Write) -> io::Result<()> {
        let mut head = Vec::new();
        head.extend((self.rank as u32).to_le_bytes());
        head.extend(((HEAD_BYTES + self.bytes.len()) as u32).to_le_bytes());
        head.push(self.kind as u8);
        head.extend(self.ticket.to_le_bytes());
        out.write_all(&head)?;
        out.write_all(&self.bytes)
    }

    /// A frame with nothing in it tells of a lost rank.
    pub fn read_from(reader: &mut impl Read) -> io::Result<Self> {
        let rank = u32::from_le_bytes(read_array(reader)?) as usize;
        let length = u32::from_le_bytes(read_array(reader)?) as usize;
        if length < HEAD_BYTES {
            return Ok(Self::signal(rank, Kind::Lost, 0));
        }

        let [kind] = read_array(reader)?;
        let mut frame = Self {
            rank,
            kind: *KINDS
                .get(usize::from(kind))
                .ok_or(io::ErrorKind::InvalidData)?,
            ticket: u64::from_le_bytes(read_array(reader)?),
            bytes: vec![0; length - HEAD_BYTES],
        };
        reader.read_exact(&mut frame.bytes)?;
        Ok(frame)
    }
}

fn read_array<const COUNT: usize>(reader: &mut impl Read) -> io::Result<[u8; COUNT]> {
    let mut bytes = [0; COUNT];
    reader.read_exact(&mut bytes)?;
    Ok(bytes)
}
