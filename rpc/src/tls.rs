//! Servers and channels that admit only the holders of one Job's credentials.

use std::net::SocketAddr;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;
use std::{fmt, fs, io};

use futures::{Stream, StreamExt};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::server::WebPkiClientVerifier;
use rustls::{RootCertStore, ServerConfig};
use serde::{Deserialize, Serialize};
use tokio::net::{TcpListener, TcpStream};
use tokio_rustls::TlsAcceptor;
use tokio_rustls::server::TlsStream;
use tonic::service::Routes;
use tonic::transport::{Certificate, Channel, ClientTlsConfig, Endpoint, Server};

use crate::Error;

/// Pods are reached by address, so each certificate has this one name.
pub(crate) const NAME: &str = "job.lakelift.invalid";
/// A peer that is silent for both of these together counts as gone.
const PING_EVERY: Duration = Duration::from_secs(2);
const PATIENCE: Duration = Duration::from_secs(10);
const MOST_HANDSHAKES: usize = 256;

/// In PEM.
#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Credentials {
    pub authority: String,
    pub certificate: String,
    pub key: String,
}

impl fmt::Debug for Credentials {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Credentials")
    }
}

/// Where credentials come from.
#[derive(Clone, Debug)]
pub enum Identity {
    Given(Credentials),
    /// Read for each connection, so that a renewed certificate is used.
    Files {
        authority: PathBuf,
        certificate: PathBuf,
        key: PathBuf,
    },
}

impl Identity {
    fn credentials(&self) -> io::Result<Credentials> {
        Ok(match self {
            Self::Given(credentials) => credentials.clone(),
            Self::Files { authority, certificate, key } => Credentials {
                authority: fs::read_to_string(authority)?,
                certificate: fs::read_to_string(certificate)?,
                key: fs::read_to_string(key)?,
            },
        })
    }

    /// A connection of its own, whose calls fail once the peer falls silent.
    pub async fn connect(&self, address: SocketAddr) -> Result<Channel, Error> {
        let Credentials { authority, certificate, key } = self.credentials()?;
        let tls = ClientTlsConfig::new()
            .ca_certificate(Certificate::from_pem(authority))
            .identity(tonic::transport::Identity::from_pem(certificate, key))
            .domain_name(NAME)
            .timeout(PATIENCE);
        let endpoint = Endpoint::from_shared(format!("https://{address}"))?
            .tls_config(tls)?
            .connect_timeout(PATIENCE)
            .http2_keep_alive_interval(PING_EVERY)
            // A call that has had no answer yet counts as idle.
            .keep_alive_while_idle(true)
            .keep_alive_timeout(PATIENCE);
        Ok(endpoint.connect().await?)
    }

    /// Answers on the listener until the future is dropped.
    pub(crate) async fn serve(self, listener: TcpListener, routes: Routes) -> Result<(), Error> {
        let server = Server::builder()
            .http2_keepalive_interval(Some(PING_EVERY))
            .http2_keepalive_timeout(Some(PATIENCE));
        Ok(server.serve_with_incoming(routes.prepare(), self.admitted(listener)).await?)
    }

    fn admitted(
        self,
        listener: TcpListener,
    ) -> impl Stream<Item = io::Result<TlsStream<TcpStream>>> {
        let arrivals =
            futures::stream::poll_fn(move |context| listener.poll_accept(context).map(Some));
        let handshakes = arrivals.map(move |arrival| {
            let acceptor = self.acceptor();
            async move {
                let Ok((socket, _)) = arrival else {
                    // Out of file descriptors, most likely.
                    tokio::time::sleep(PING_EVERY).await;
                    return None;
                };
                socket.set_nodelay(true).ok()?;
                tokio::time::timeout(PATIENCE, acceptor.ok()?.accept(socket)).await.ok()?.ok()
            }
        });
        handshakes
            .buffer_unordered(MOST_HANDSHAKES)
            .filter_map(|admitted| async { admitted.map(Ok) })
    }

    #[allow(deprecated, reason = "the workspace uses one provider")]
    fn acceptor(&self) -> Result<TlsAcceptor, Box<dyn std::error::Error + Send + Sync>> {
        let Credentials { authority, certificate, key } = self.credentials()?;
        let (provider, mut roots) =
            (Arc::new(rustls::crypto::ring::default_provider()), RootCertStore::empty());
        roots.add(CertificateDer::from_pem_slice(authority.as_bytes())?)?;
        let clients = WebPkiClientVerifier::builder_with_provider(roots.into(), provider.clone());
        let mut config = ServerConfig::builder_with_provider(provider)
            .with_protocol_versions(&[&rustls::version::TLS13])?
            .with_client_cert_verifier(clients.build()?)
            .with_single_cert(
                vec![CertificateDer::from_pem_slice(certificate.as_bytes())?],
                PrivateKeyDer::from_pem_slice(key.as_bytes())?,
            )?;
        config.alpn_protocols = vec![b"h2".into()];
        Ok(Arc::new(config).into())
    }
}
