//! Reaches a PostgreSQL server and logs in.

use std::sync::Mutex;

use bytes::BytesMut;
use fallible_iterator::FallibleIterator;
use lakelift_crds::location::{Sensitive, Server, SslMode};
use lakelift_crds::report::{Failure, Reason};
use postgres_protocol::authentication::md5_hash;
use postgres_protocol::authentication::sasl::{
    ChannelBinding, SCRAM_SHA_256, SCRAM_SHA_256_PLUS, ScramSha256,
};
use postgres_protocol::message::backend::Message;
use postgres_protocol::message::frontend;
use tokio::io::{AsyncReadExt, AsyncWriteExt};

use super::wire::{Wire, server_error};
use crate::Result;
use crate::source::pipe::{Pipe, Socket, dial, log_in, login_refused, lost, refused, unreachable};
use crate::source::tls::{self, Tls};
use crate::source::{Endpoint, Pulse};

pub(super) struct Connector {
    server: Server,
    user: String,
    password: Option<Sensitive>,
    tls: Tls,
    /// The processes of sessions that were hung up on, and may not know it.
    pub(super) abandoned: Mutex<Vec<i32>>,
}

/// A socket on which nothing of PostgreSQL's own has been said yet.
struct Channel {
    socket: Box<dyn Socket>,
    encrypted: bool,
    end_point: Option<Vec<u8>>,
}

impl Connector {
    pub(super) fn new(server: &Server, endpoint: &Endpoint) -> Result<Self> {
        let (user, password) = endpoint.login(server)?;
        Ok(Self {
            server: server.clone(),
            user,
            password,
            tls: Tls::new(server, endpoint)?,
            abandoned: Mutex::default(),
        })
    }

    pub(super) async fn connect(&self, pulse: Pulse) -> Result<Wire> {
        let mode = self.server.ssl_mode;
        let attempts = async {
            let first = self.attempt(mode >= SslMode::Prefer, &pulse).await;
            // As libpq does, try the other way if pg_hba.conf or the handshake refuses this one.
            let other_way = |failure: &Failure| {
                matches!(mode, SslMode::Allow | SslMode::Prefer)
                    && ["pg_hba.conf", "TLS failed", "SSL"]
                        .iter()
                        .any(|w| failure.message.contains(w))
            };
            match first {
                Err(failure) if other_way(&failure) => self
                    .attempt(mode == SslMode::Allow, &pulse)
                    .await
                    .map_err(|second| if other_way(&second) { failure } else { second }),
                first => first,
            }
        };
        log_in("postgres", &self.server, attempts).await
    }

    /// Asks the server to cancel what a session is running. This is no session of its own.
    pub(super) async fn cancel(&self, wire: &mut Wire) -> Result<()> {
        let mut request = BytesMut::new();
        frontend::cancel_request(wire.key.0, wire.key.1, &mut request);
        let mut socket = self.channel(wire.encrypted).await?.socket;
        socket.write_all(&request).await.map_err(lost)?;
        socket.flush().await.map_err(lost)?;
        // The server hangs up once it has passed the request on, in whatever manner.
        let _ = socket.read(&mut [0]).await;
        Ok(())
    }

    async fn channel(&self, want_tls: bool) -> Result<Channel> {
        let mut socket = dial(&self.server).await?;
        if want_tls {
            let mut request = BytesMut::new();
            frontend::ssl_request(&mut request);
            socket.write_all(&request).await.map_err(lost)?;
            match socket.read_u8().await.map_err(lost)? {
                b'S' => {
                    let stream = self.tls.handshake(Box::new(socket)).await?;
                    let end_point = tls::end_point(&stream);
                    return Ok(Channel { socket: Box::new(stream), encrypted: true, end_point });
                }
                b'N' if self.server.ssl_mode < SslMode::Require => {}
                b'N' => return Err(refused("the server has no TLS. Turn it on, or lower sslmode")),
                _ => return Err(unreachable("what answered is not PostgreSQL")),
            }
        }
        Ok(Channel { socket: Box::new(socket), encrypted: false, end_point: None })
    }

    async fn attempt(&self, want_tls: bool, pulse: &Pulse) -> Result<Wire> {
        let Channel { socket, encrypted, end_point } = self.channel(want_tls).await?;
        let mut wire = Wire::new(Pipe::new(socket, pulse.clone()), encrypted);
        let parameter = |name| self.server.parameters.get(name).map(String::as_str);
        let startup = [
            ("user", self.user.as_str()),
            ("database", &self.server.database),
            ("application_name", parameter("application_name").unwrap_or("lakelift")),
            ("client_encoding", "UTF8"),
        ];
        let startup = startup.into_iter().chain(parameter("options").map(|text| ("options", text)));
        wire.send(|out| frontend::startup_message(startup, out)).await?;
        let binding = parameter("channel_binding");
        let end_point = end_point.filter(|_| binding != Some("disable"));
        self.authenticate(&mut wire, end_point, binding == Some("require")).await?;
        loop {
            match wire.receive().await? {
                Message::BackendKeyData(body) => wire.key = (body.process_id(), body.secret_key()),
                Message::ErrorResponse(body) => return Err(login_error(server_error(&body))),
                Message::ReadyForQuery(_) => return Ok(wire),
                _ => {}
            }
        }
    }

    async fn authenticate(
        &self,
        wire: &mut Wire,
        end_point: Option<Vec<u8>>,
        must_bind: bool,
    ) -> Result<()> {
        let password = || {
            let password = self.password.as_ref().map(|password| password.expose().as_bytes());
            password.ok_or_else(|| {
                refused("the server wants a password. Put it in the Secret's key `password`")
            })
        };
        let unbound = || refused("channel_binding=require needs TLS and a SCRAM password");
        let (mut scram, mut proved) = (None, false);
        loop {
            match (wire.receive().await?, &mut scram) {
                (Message::ErrorResponse(body), _) => return Err(login_error(server_error(&body))),
                (Message::AuthenticationSasl(body), None) => {
                    let offered = body.mechanisms().any(|name| Ok(name == SCRAM_SHA_256_PLUS));
                    let (mechanism, binding) = match (offered.map_err(lost)?, end_point.clone()) {
                        (true, Some(hash)) => {
                            (SCRAM_SHA_256_PLUS, ChannelBinding::tls_server_end_point(hash))
                        }
                        _ if must_bind => return Err(unbound()),
                        (false, Some(_)) => (SCRAM_SHA_256, ChannelBinding::unrequested()),
                        (_, None) => (SCRAM_SHA_256, ChannelBinding::unsupported()),
                    };
                    let first = scram.insert(ScramSha256::new(password()?, binding)).message();
                    wire.send(|out| frontend::sasl_initial_response(mechanism, first, out)).await?;
                }
                (Message::AuthenticationSaslContinue(body), Some(scram)) => {
                    scram.update(body.data()).map_err(|error| refused(&error.to_string()))?;
                    wire.send(|out| frontend::sasl_response(scram.message(), out)).await?;
                }
                (Message::AuthenticationSaslFinal(body), Some(scram)) => {
                    scram.finish(body.data()).map_err(|error| refused(&error.to_string()))?;
                    proved = true;
                }
                (Message::AuthenticationOk, _) if proved => return Ok(()),
                (_, Some(_)) => {
                    return Err(refused("the server did not prove that it knows the password"));
                }
                _ if must_bind => return Err(unbound()),
                (Message::AuthenticationOk, None) => return Ok(()),
                (Message::AuthenticationCleartextPassword, None) => {
                    let password = password()?;
                    wire.send(|out| frontend::password_message(password, out)).await?;
                }
                (Message::AuthenticationMd5Password(body), None) => {
                    let hash = md5_hash(self.user.as_bytes(), password()?, body.salt());
                    wire.send(|out| frontend::password_message(hash.as_bytes(), out)).await?;
                }
                _ => {
                    return Err(refused(
                        "Lakelift logs in by password or certificate only. Allow one in pg_hba.conf",
                    ));
                }
            }
        }
    }
}

fn login_error(failure: Failure) -> Failure {
    match failure.reason {
        Reason::SourceUnavailable if !failure.message.contains("08P01") => failure,
        _ => login_refused(&failure),
    }
}
