//! What a rank other than the leader does: it holds shards, and runs errands on them.

use std::collections::{HashMap, VecDeque};
use std::sync::Arc;
use std::sync::mpsc::{Receiver, Sender, channel};

use serde::Serialize;

use super::comparison::{Comparison, OwnPairs};
use super::errand::{Errand, Recipe, View};
use super::matrix::{Packed, Piece};
use super::product::Product;
use super::rows::Rows;
use super::shard::Shard;
use super::shelf::{Sent, Shelf};
use crate::numerics::ranks::{
    Assembler, Frame, Heading, Kind, LEADER, Link, Message, MessageWriter, Reply,
};
use crate::problem::{Problem, Result};
use crate::progress::Progress;

/// Matrices, by the numbers that the leader gave them. A shard is a matrix of itself.
#[derive(Default)]
struct Held(HashMap<u64, Packed>);

impl Held {
    fn get(&self, number: u64) -> Result<&Packed> {
        let absent = || Problem::internal("a rank was asked for calls that it does not hold");
        self.0.get(&number).ok_or_else(absent)
    }

    fn view(&self, view: View) -> Result<Packed> {
        let mut pieces = Vec::new();
        for (number, columns) in view.pieces {
            let shard = self.get(number)?.pieces()[0].shard.clone();
            pieces.push(Piece { shard, columns });
        }
        Ok(Packed::new(view.cols, &view.columns, &pieces, view.places))
    }
}

/// Sends one part of an answer, and is told whether it is the last.
type Part = Box<dyn FnOnce(MessageWriter, bool) -> Result<usize>>;

fn part(answer: impl Serialize + 'static) -> Part {
    Box::new(move |writer, is_last| writer.send(&Reply::Part { answer, is_last }))
}

struct Request {
    /// Of the matrix that an errand is about, or of the first that a recipe makes.
    number: u64,
    message: Message,
    progress: Arc<Progress>,
}

type Handler = Box<dyn Fn(&mut Held, Request) -> Result<Vec<Part>> + Send>;

pub struct Helper {
    handlers: HashMap<&'static str, Handler>,
}

/// What the leader wants, once all its frames are there.
enum Wish {
    Request(u64, Message, Arc<Progress>),
    NextPart(u64),
    Release(u64),
    Reset,
}

impl Helper {
    pub fn new(shelf: &Shelf) -> Self {
        let view = |held: &mut Held, mut request: Request| {
            let matrix = held.view(request.message.decode()?)?;
            held.0.insert(request.number, matrix);
            Ok(vec![part(())])
        };
        let handlers = HashMap::from([(View::NAME, Box::new(view) as Handler)]);

        let shelf = shelf.clone();
        Self { handlers }
            .following(move |sent: Sent| sent.onto(&shelf))
            .running::<Product>()
            .running::<Rows>()
            .running::<OwnPairs>()
            .running::<Comparison>()
    }

    pub fn running<E: Errand>(mut self) -> Self {
        let run = |held: &mut Held, mut request: Request| {
            let (errand, input): (E, E::Input) = request.message.decode()?;
            let answers = errand.run(held.get(request.number)?, input, &request.progress)?;
            Ok(answers.into_iter().map(part).collect())
        };
        self.handlers.insert(E::NAME, Box::new(run));
        self
    }

    pub fn following<R: Recipe>(
        mut self,
        make: impl Fn(R) -> Result<Vec<Arc<Shard>>> + Send + 'static,
    ) -> Self {
        let follow = move |held: &mut Held, mut request: Request| {
            for (number, shard) in (request.number..).zip(make(request.message.decode()?)?) {
                held.0
                    .insert(number, Packed::of_shards(shard.cols, vec![shard]));
            }
            Ok(vec![part(())])
        };
        self.handlers.insert(R::NAME, Box::new(follow));
        self
    }

    fn handle(
        &self,
        held: &mut Held,
        mut message: Message,
        progress: Arc<Progress>,
    ) -> Result<Vec<Part>> {
        progress.check()?;
        let Heading { name, number } = message.decode()?;
        let unknown = || Problem::internal(format!("a rank does not know the errand {name}"));
        let handler = self.handlers.get(name.as_str()).ok_or_else(unknown)?;
        handler(
            held,
            Request {
                number,
                message,
                progress,
            },
        )
    }

    /// Until the link closes.
    pub fn serve(self, Link { out, incoming }: Link) -> Result<()> {
        let (wishing, wishes) = channel();
        std::thread::spawn(move || listen(&incoming, &wishing));

        let mut held = Held::default();
        let mut unsent = HashMap::<u64, VecDeque<Part>>::new();
        for wish in wishes {
            let (ticket, mut parts) = match wish {
                Wish::Request(ticket, message, progress) => {
                    let parts = self.handle(&mut held, message, progress);
                    (
                        ticket,
                        parts
                            .unwrap_or_else(|problem| vec![failure(problem)])
                            .into(),
                    )
                }
                Wish::NextPart(ticket) => (ticket, unsent.remove(&ticket).unwrap_or_default()),
                Wish::Release(number) => {
                    held.0.remove(&number);
                    continue;
                }
                Wish::Reset => {
                    held.0.clear();
                    unsent.clear();
                    continue;
                }
            };

            if let Some(send) = parts.pop_front() {
                send(MessageWriter::new(&out, LEADER, ticket), parts.is_empty())?;
            }
            if !parts.is_empty() {
                unsent.insert(ticket, parts);
            }
            let _ = out.send(Frame::waiting());
        }
        Ok(())
    }
}

fn failure(problem: Problem) -> Part {
    Box::new(move |writer, _| writer.send(&Reply::<()>::failed(&problem)))
}

/// On a thread of its own, so that a reset stops the errand that is running.
fn listen(incoming: &Receiver<Frame>, wishing: &Sender<Wish>) {
    let mut assembler = Assembler::default();
    let mut progress = Arc::<Progress>::default();
    for frame in incoming {
        let ticket = frame.ticket;
        let wish = match frame.kind {
            Kind::NextPart => Wish::NextPart(ticket),
            Kind::Release => Wish::Release(ticket),
            Kind::Reset => {
                std::mem::take(&mut progress).cancel();
                assembler = Assembler::default();
                Wish::Reset
            }
            _ => match assembler.add(frame) {
                Some(message) => Wish::Request(ticket, message, progress.clone()),
                None => continue,
            },
        };
        if wishing.send(wish).is_err() {
            return;
        }
    }
    progress.cancel();
}
