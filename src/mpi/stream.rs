//! Frames over a socket. A worker's job runs in a process of its own, and reaches the ranks so.

use std::io;
use std::net::Shutdown;
use std::os::unix::net::UnixStream;
use std::sync::mpsc::{Receiver, channel, sync_channel};

use crate::numerics::ranks::{Frame, Link};

fn write_all(frames: Receiver<Frame>, mut socket: UnixStream) -> io::Result<()> {
    for frame in frames {
        frame.write_to(&mut socket)?;
    }
    socket.shutdown(Shutdown::Both)
}

/// Until the socket closes, or `pass_on` returns false.
fn read_all(mut socket: UnixStream, pass_on: impl Fn(Frame) -> bool) {
    while Frame::read_from(&mut socket).is_ok_and(&pass_on) {}
}

/// The job's end.
pub fn link_over(socket: UnixStream) -> io::Result<Link> {
    let (out, outgoing) = sync_channel(Link::WAITING);
    let (arriving, incoming) = channel();
    let writer = socket.try_clone()?;
    std::thread::spawn(move || write_all(outgoing, writer));
    std::thread::spawn(move || read_all(socket, |frame| arriving.send(frame).is_ok()));
    Ok(Link { out, incoming })
}

/// The worker's end. Blocks until the job's is closed.
pub fn relay(socket: UnixStream, Link { out, incoming }: Link) -> io::Result<()> {
    let writer = socket.try_clone()?;
    std::thread::spawn(move || write_all(incoming, writer));
    read_all(socket, |frame| out.send(frame).is_ok());
    Ok(())
}
