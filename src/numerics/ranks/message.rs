//! Values in postcard's wire format, cut into frames so that no side holds a large one twice.

use std::collections::{HashMap, VecDeque};
use std::io::{self, Read, Write};
use std::sync::mpsc::SyncSender;

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use super::bulk::RUN_BYTES;
use super::frame::{Frame, Kind};
use crate::problem::{Code, Problem, Result};

const FRAME_BYTES: usize = 1 << 20;

/// What every question starts with.
#[derive(Serialize, Deserialize)]
pub struct Heading {
    pub name: String,
    pub number: u64,
}

#[derive(Serialize, Deserialize)]
pub enum Reply<T> {
    Part {
        answer: T,
        is_last: bool,
    },
    /// A problem as JSON, since it leaves out fields, which postcard cannot.
    Failed(String),
}

impl<T> Reply<T> {
    pub fn failed(problem: &Problem) -> Self {
        Self::Failed(serde_json::json!(problem).to_string())
    }
}

pub(super) fn cut_off() -> Problem {
    Problem::new(Code::WorkerLost, "the link to the other ranks has closed")
}

pub struct MessageWriter<'a> {
    out: &'a SyncSender<Frame>,
    frame: Frame,
    sent: usize,
}

impl<'a> MessageWriter<'a> {
    pub fn new(out: &'a SyncSender<Frame>, rank: usize, ticket: u64) -> Self {
        Self {
            out,
            frame: Frame::signal(rank, Kind::Bytes, ticket),
            sent: 0,
        }
    }

    fn send_frame(&mut self, kind: Kind) -> io::Result<()> {
        let bytes = std::mem::take(&mut self.frame.bytes);
        self.sent += bytes.len();
        let frame = Frame {
            kind,
            bytes,
            ..self.frame
        };
        self.out
            .send(frame)
            .map_err(|_| io::ErrorKind::BrokenPipe.into())
    }

    /// Returns the message's length.
    pub fn send(mut self, value: &impl Serialize) -> Result<usize> {
        postcard::to_io(value, &mut self).map_err(|_| cut_off())?;
        self.send_frame(Kind::LastBytes).map_err(|_| cut_off())?;
        Ok(self.sent)
    }
}

impl Write for MessageWriter<'_> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.write_all(bytes).map(|()| bytes.len())
    }

    #[inline]
    fn write_all(&mut self, bytes: &[u8]) -> io::Result<()> {
        if self.frame.bytes.len() + bytes.len() > FRAME_BYTES {
            self.send_frame(Kind::Bytes)?;
        }
        self.frame.bytes.extend_from_slice(bytes);
        Ok(())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// A whole message. Each frame's bytes are freed once they are read.
#[derive(Default)]
pub struct Message {
    current: io::Cursor<Vec<u8>>,
    later: VecDeque<Vec<u8>>,
    pub length: usize,
}

impl Read for Message {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        loop {
            let count = self.current.read(buffer)?;
            if count > 0 || buffer.is_empty() {
                return Ok(count);
            }
            let Some(next) = self.later.pop_front() else {
                return Ok(0);
            };
            self.current = io::Cursor::new(next);
        }
    }
}

impl Message {
    /// The next value in it.
    pub fn decode<T: DeserializeOwned>(&mut self) -> Result<T> {
        let mut scratch = vec![0; self.length.min(RUN_BYTES)];
        let (value, _) = postcard::from_io((self, &mut scratch))
            .map_err(|error| Problem::internal(format!("a rank was not understood: {error}")))?;
        Ok(value)
    }
}

/// Collects frames by their tickets.
#[derive(Default)]
pub struct Assembler(HashMap<u64, Message>);

impl Assembler {
    /// Returns the message that this frame completes.
    pub fn add(&mut self, frame: Frame) -> Option<Message> {
        let message = self.0.entry(frame.ticket).or_default();
        message.length += frame.bytes.len();
        message.later.push_back(frame.bytes);
        if frame.kind == Kind::LastBytes {
            return self.0.remove(&frame.ticket);
        }
        None
    }
}
