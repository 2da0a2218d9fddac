//! Connects to the API server.

use std::sync::Arc;

use hyper_util::rt::TokioExecutor;
use kube::client::ConfigExt;
use kube::{Client, Config};
use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::crypto::{WebPkiSupportedAlgorithms, verify_tls12_signature, verify_tls13_signature};
use rustls::pki_types::{CertificateDer, ServerName, UnixTime};
use rustls::{CertificateError, DigitallySignedStruct, Error, SignatureScheme};

/// Fails if the server does not answer, so that a pod that cannot work does not look ready.
pub(crate) async fn connect() -> anyhow::Result<Client> {
    #[allow(deprecated, reason = "the workspace uses one provider")]
    let provider = rustls::crypto::ring::default_provider();
    let algorithms = provider.signature_verification_algorithms;
    // This fails only if one is installed already.
    let _ = provider.install_default();

    let config = Config::infer().await?;
    let client = Client::try_from(config.clone())?;
    match client.apiserver_version().await {
        Ok(_) => Ok(client),
        // Some small clusters serve with the authority's own certificate. Go's clients accept that.
        Err(error) if format!("{error:?}").contains("CaUsedAsEndEntity") => {
            let client = pinned(&config, algorithms)?;
            client.apiserver_version().await?;
            Ok(client)
        }
        Err(error) => Err(error.into()),
    }
}

fn pinned(config: &Config, algorithms: WebPkiSupportedAlgorithms) -> anyhow::Result<Client> {
    let mut tls = config.rustls_client_config()?;
    let certificates = config.root_cert.clone().unwrap_or_default();
    tls.dangerous().set_certificate_verifier(Arc::new(Pinned { certificates, algorithms }));
    let connector = hyper_rustls::HttpsConnectorBuilder::new().with_tls_config(tls).https_only();
    let mut connector = hyper_timeout::TimeoutConnector::new(connector.enable_http1().build());
    connector.set_connect_timeout(config.connect_timeout);
    connector.set_read_timeout(config.read_timeout);
    let service = tower::ServiceBuilder::new()
        .layer(config.base_uri_layer())
        .option_layer(config.auth_layer()?)
        .map_err(tower::BoxError::from)
        .service(
            hyper_util::client::legacy::Client::builder(TokioExecutor::new()).build(connector),
        );
    Ok(Client::new(service, &config.default_namespace))
}

/// Accepts a server only if it holds the key of one of these very certificates.
#[derive(Debug)]
struct Pinned {
    certificates: Vec<Vec<u8>>,
    algorithms: WebPkiSupportedAlgorithms,
}

impl ServerCertVerifier for Pinned {
    fn verify_server_cert(
        &self,
        presented: &CertificateDer<'_>,
        _: &[CertificateDer<'_>],
        _: &ServerName<'_>,
        _: &[u8],
        _: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        let known = self.certificates.iter().any(|pinned| pinned[..] == presented[..]);
        known.then(ServerCertVerified::assertion).ok_or(CertificateError::UnknownIssuer.into())
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        by: &CertificateDer<'_>,
        signed: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        verify_tls12_signature(message, by, signed, &self.algorithms)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        by: &CertificateDer<'_>,
        signed: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        verify_tls13_signature(message, by, signed, &self.algorithms)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.algorithms.supported_schemes()
    }
}
