//! TLS to a database, checking as much as `sslmode` asks and accepting what libpq accepts.

use std::sync::Arc;

use lakelift_crds::location::{Server, SslMode};
use lakelift_crds::report::{Failure, Reason};
use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::client::{verify_server_cert_signed_by_trust_anchor, verify_server_name};
use rustls::crypto::WebPkiSupportedAlgorithms;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer, ServerName, UnixTime};
use rustls::server::ParsedCertificate;
use rustls::{
    CertificateError, ClientConfig, DigitallySignedStruct, Error, RootCertStore, SignatureScheme,
};
use tokio_rustls::TlsConnector;
use tokio_rustls::client::TlsStream;
use x509_cert::Certificate;
use x509_cert::der::Decode;
use x509_cert::der::oid::db::{rfc4519, rfc5280, rfc5912};

use super::Endpoint;
use super::pipe::Socket;
use crate::{Result, internal};

#[allow(deprecated, reason = "object_store is built on ring, and one provider is enough")]
pub(super) fn provider() -> rustls::crypto::CryptoProvider {
    rustls::crypto::ring::default_provider()
}

pub(super) struct Tls {
    connector: TlsConnector,
    name: ServerName<'static>,
}

/// A certificate for one of `also_named` passes, whichever name is asked for.
pub(crate) fn client_config(
    server: &Server,
    endpoint: &Endpoint,
    also_named: Vec<ServerName<'static>>,
) -> Result<ClientConfig> {
    let provider = Arc::new(provider());
    let given = endpoint.pem(server, "ca.crt", "sslrootcert")?;
    let given = given.map(|pem| certificates(&pem, "ca.crt")).transpose()?;
    let trusted = match (server.ssl_mode, given) {
        (SslMode::VerifyFull, None) => Some(rustls_native_certs::load_native_certs().certs),
        // Anyone can get some certificate from a public authority.
        (SslMode::VerifyCa, None) => {
            return Err(invalid("ca.crt", "sslmode=verify-ca needs it"));
        }
        (SslMode::Disable | SslMode::Allow | SslMode::Prefer, _) => None,
        (_, given) => given,
    };
    let mut roots = RootCertStore::empty();
    roots.add_parsable_certificates(trusted.iter().flatten().cloned());
    let verifier = Verifier {
        trusted,
        roots,
        also_named,
        check_name: server.ssl_mode == SslMode::VerifyFull,
        algorithms: provider.signature_verification_algorithms,
    };
    let builder =
        ClientConfig::builder_with_provider(provider).with_safe_default_protocol_versions();
    let builder =
        builder.map_err(internal)?.dangerous().with_custom_certificate_verifier(Arc::new(verifier));
    let chain = endpoint.pem(server, "tls.crt", "sslcert")?;
    Ok(match (chain, endpoint.pem(server, "tls.key", "sslkey")?) {
        (None, None) => builder.with_no_client_auth(),
        (Some(chain), Some(key)) => {
            let key = PrivateKeyDer::from_pem_slice(&key);
            let key = key.map_err(|_| invalid("tls.key", "it is not an unencrypted PEM key"))?;
            let config = builder.with_client_auth_cert(certificates(&chain, "tls.crt")?, key);
            config.map_err(|error| invalid("tls.crt", &error.to_string()))?
        }
        (Some(_), None) => return Err(invalid("tls.key", "tls.crt needs it")),
        (None, Some(_)) => return Err(invalid("tls.crt", "tls.key needs it")),
    })
}

impl Tls {
    pub(super) fn new(server: &Server, endpoint: &Endpoint) -> Result<Self> {
        let config = client_config(server, endpoint, Vec::new())?;
        let name = ServerName::try_from(server.host.clone()).map_err(|_| {
            Reason::InvalidSpec
                .because(format!("`{}` is not a host's name or address", server.host))
        })?;
        Ok(Self { connector: Arc::new(config).into(), name })
    }

    pub(super) async fn handshake(
        &self,
        socket: Box<dyn Socket>,
    ) -> Result<TlsStream<Box<dyn Socket>>> {
        self.connector.connect(self.name.clone(), socket).await.map_err(|error| {
            let cause = error.get_ref().and_then(|cause| cause.downcast_ref::<Error>());
            let mend = match cause {
                Some(Error::InvalidCertificate(CertificateError::UnknownIssuer)) => {
                    "Put the certificate of the server's authority in the Secret's key `ca.crt`"
                }
                Some(Error::InvalidCertificate(
                    CertificateError::NotValidForName
                    | CertificateError::NotValidForNameContext { .. },
                )) => "Connect by a name that the certificate has, or use sslmode=verify-ca",
                Some(_) => {
                    "Check the server's certificate, and the Secret's `ca.crt` and `tls.crt`"
                }
                None => return Reason::SourceUnavailable.because(format!("TLS failed: {error}")),
            };
            Reason::SourceRefused.because(format!("TLS failed: {error}. {mend}"))
        })
    }
}

/// The hash of the server's certificate that binds a login to this channel (RFC 5929).
pub(super) fn end_point(stream: &TlsStream<Box<dyn Socket>>) -> Option<Vec<u8>> {
    let der = stream.get_ref().1.peer_certificates()?.first()?;
    let hash = match Certificate::from_der(der).ok()?.signature_algorithm.oid {
        rfc5912::SHA_1_WITH_RSA_ENCRYPTION
        | rfc5912::SHA_256_WITH_RSA_ENCRYPTION
        | rfc5912::ECDSA_WITH_SHA_256 => &ring::digest::SHA256,
        rfc5912::SHA_384_WITH_RSA_ENCRYPTION | rfc5912::ECDSA_WITH_SHA_384 => &ring::digest::SHA384,
        rfc5912::SHA_512_WITH_RSA_ENCRYPTION | rfc5912::ECDSA_WITH_SHA_512 => &ring::digest::SHA512,
        _ => return None,
    };
    Some(ring::digest::digest(hash, der).as_ref().to_vec())
}

fn certificates(pem: &[u8], key: &str) -> Result<Vec<CertificateDer<'static>>> {
    let parsed: Result<Vec<_>, _> = CertificateDer::pem_slice_iter(pem).collect();
    parsed
        .ok()
        .filter(|all| !all.is_empty())
        .ok_or_else(|| invalid(key, "it holds no PEM certificate"))
}

fn invalid(key: &str, cause: &str) -> Failure {
    Reason::InvalidSecret
        .because(format!("set the key `{key}` of the connection's Secret: {cause}"))
}

#[derive(Debug)]
struct Verifier {
    /// `None` accepts any certificate.
    trusted: Option<Vec<CertificateDer<'static>>>,
    roots: RootCertStore,
    check_name: bool,
    also_named: Vec<ServerName<'static>>,
    algorithms: WebPkiSupportedAlgorithms,
}

impl ServerCertVerifier for Verifier {
    fn verify_server_cert(
        &self,
        der: &CertificateDer<'_>,
        intermediates: &[CertificateDer<'_>],
        name: &ServerName<'_>,
        _ocsp: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        let Some(trusted) = &self.trusted else { return Ok(ServerCertVerified::assertion()) };
        let certificate = parse(der)?.tbs_certificate;
        if trusted.iter().any(|root| root == der) {
            // A self-signed certificate, as PostgreSQL's manual makes one, is its own authority.
            if certificate.validity.not_after.to_unix_duration().as_secs() < now.as_secs() {
                return Err(CertificateError::Expired.into());
            }
        } else {
            let (parsed, all) = (ParsedCertificate::try_from(der)?, self.algorithms.all);
            verify_server_cert_signed_by_trust_anchor(
                &parsed,
                &self.roots,
                intermediates,
                now,
                all,
            )?;
        }
        // The common name counts only in a certificate that lists no other names.
        let mut extensions = certificate.extensions.iter().flatten();
        let lists_names = extensions.any(|e| e.extn_id == rfc5280::ID_CE_SUBJECT_ALT_NAME);
        let check = |name: &ServerName<'_>| {
            let by_common_name = !lists_names
                && certificate.subject.0.iter().flat_map(|names| names.0.iter()).any(|attribute| {
                    attribute.oid == rfc4519::CN
                        && attribute.value.value().eq_ignore_ascii_case(name.to_str().as_bytes())
                });
            if by_common_name {
                Ok(())
            } else {
                verify_server_name(&ParsedCertificate::try_from(der)?, name)
            }
        };
        if self.check_name && !self.also_named.iter().any(|name| check(name).is_ok()) {
            check(name)?;
        }
        Ok(ServerCertVerified::assertion())
    }

    // The library's own checks refuse X.509 version 1, which many database servers still have, so
    // the key is taken out of the certificate here.
    fn verify_tls12_signature(
        &self,
        message: &[u8],
        der: &CertificateDer<'_>,
        signed: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        let key = parse(der)?.tbs_certificate.subject_public_key_info.subject_public_key;
        let schemes = self.algorithms.mapping.iter().filter(|(scheme, _)| *scheme == signed.scheme);
        let mut algorithms = schemes.flat_map(|(_, algorithms)| *algorithms);
        match algorithms
            .any(|a| a.verify_signature(key.raw_bytes(), message, signed.signature()).is_ok())
        {
            true => Ok(HandshakeSignatureValid::assertion()),
            false => Err(CertificateError::BadSignature.into()),
        }
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        der: &CertificateDer<'_>,
        signed: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        let key = parse(der)?.tbs_certificate.subject_public_key_info;
        let key =
            x509_cert::der::Encode::to_der(&key).map_err(|_| CertificateError::BadEncoding)?;
        rustls::crypto::verify_tls13_signature_with_raw_key(
            message,
            &key.into(),
            signed,
            &self.algorithms,
        )
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.algorithms.supported_schemes()
    }
}

fn parse(der: &CertificateDer<'_>) -> Result<Certificate, Error> {
    Certificate::from_der(der).map_err(|_| CertificateError::BadEncoding.into())
}
