//! Works on several streams at once, each in a task of its own.

use std::collections::VecDeque;

use datafusion::common::runtime::SpawnedTask;
use futures::stream::BoxStream;
use futures::{Stream, StreamExt};
use tokio::sync::{mpsc, watch};

use crate::{Result, internal};

pub(crate) type Items<T> = BoxStream<'static, Result<T>>;

/// Starts a stream now, and lets it run two items ahead. It stops when the result is dropped.
pub(crate) fn ahead<T: Send + 'static>(mut items: Items<T>) -> Items<T> {
    let (sender, mut receiver) = mpsc::channel(1);
    let task = SpawnedTask::spawn(async move {
        while let Some(item) = items.next().await {
            if sender.send(item).await.is_err() {
                break;
            }
        }
    });
    Box::pin(async_stream::try_stream! {
        while let Some(item) = receiver.recv().await {
            yield item?;
        }
        task.join().await.map_err(internal)?;
    })
}

/// The items of all the streams, as they come.
pub(crate) fn mixed<T: Send + 'static>(streams: impl IntoIterator<Item = Items<T>>) -> Items<T> {
    futures::stream::select_all(streams.into_iter().map(ahead)).boxed()
}

/// Tells a stream when all those before it have been used up.
#[derive(Clone)]
pub(crate) struct Turn {
    own: usize,
    first: watch::Receiver<usize>,
}

impl Turn {
    pub(crate) async fn come(&mut self) {
        // With no sender left, the stream is about to be dropped.
        let _ = self.first.wait_for(|first| *first >= self.own).await;
    }
}

/// The items of one stream after another, with `lanes` of the streams under way.
pub(crate) fn in_order<S: Send, T: Send + 'static>(
    sources: Vec<S>,
    lanes: usize,
    start: impl Fn(S, Turn) -> Items<T> + Send,
) -> impl Stream<Item = Result<T>> + Send {
    async_stream::stream! {
        let (first, mut sources) = (watch::Sender::new(0), sources.into_iter().enumerate());
        let mut started = VecDeque::new();
        loop {
            for (own, source) in sources.by_ref().take(lanes - started.len()) {
                started.push_back(ahead(start(source, Turn { own, first: first.subscribe() })));
            }
            let Some(mut items) = started.pop_front() else { break };
            while let Some(item) = items.next().await {
                yield item;
            }
            first.send_modify(|first| *first += 1);
        }
    }
}
