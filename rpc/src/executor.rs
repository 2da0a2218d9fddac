//! The service through which a driver gives an executor work.

use std::net::SocketAddr;

use futures::stream::BoxStream;
use futures::{Stream, StreamExt, TryStreamExt};
use tokio::net::TcpListener;
use tokio::sync::mpsc::{UnboundedSender, unbounded_channel};
use tonic::service::Routes;
use tonic::{Request, Response, Status};

use crate::proto::Message;
use crate::proto::executor_client::ExecutorClient;
use crate::proto::executor_server::{Executor, ExecutorServer};
use crate::{Error, Identity};

const LARGEST_MESSAGE: usize = 256 << 20;

/// A request, and the way back to its caller. That closes when the caller goes.
pub struct Call {
    pub request: Vec<u8>,
    pub replies: UnboundedSender<Vec<u8>>,
}

/// Passes calls on, and serves `others` on the same port, until the future is dropped.
pub async fn serve(
    listener: TcpListener,
    identity: Identity,
    calls: UnboundedSender<Call>,
    others: Routes,
) -> Result<(), Error> {
    let service = ExecutorServer::new(Service(calls)).max_decoding_message_size(LARGEST_MESSAGE);
    identity.serve(listener, others.add_service(service)).await
}

pub async fn call(
    executor: SocketAddr,
    identity: &Identity,
    request: Vec<u8>,
) -> Result<impl Stream<Item = Result<Vec<u8>, Error>> + use<>, Error> {
    let client = ExecutorClient::new(identity.connect(executor).await?);
    let mut client = client.max_decoding_message_size(LARGEST_MESSAGE);
    let replies = client.perform(Message { json: request }).await?.into_inner();
    Ok(replies.map_ok(|reply| reply.json).err_into())
}

struct Service(UnboundedSender<Call>);

#[tonic::async_trait]
impl Executor for Service {
    type PerformStream = BoxStream<'static, Result<Message, Status>>;

    async fn perform(
        &self,
        request: Request<Message>,
    ) -> Result<Response<Self::PerformStream>, Status> {
        let (replies, mut sent) = unbounded_channel();
        let call = Call { request: request.into_inner().json, replies };
        self.0.send(call).map_err(|_| Status::unavailable("the executor is stopping"))?;
        let sent = futures::stream::poll_fn(move |context| sent.poll_recv(context));
        Ok(Response::new(sent.map(|json| Ok(Message { json })).boxed()))
    }
}
