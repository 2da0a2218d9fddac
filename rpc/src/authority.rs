//! A Job's certificate authority. Its keys are derived from one secret, so the operator stores
//! nothing for a Job and never has to read a Secret back.

use std::time::{Duration, SystemTime};

use rcgen::{
    BasicConstraints, CertificateParams, DnType, ExtendedKeyUsagePurpose, IsCa, Issuer, KeyPair,
    PKCS_ED25519, date_time_ymd,
};
use ring::hmac;
use ring::rand::{SystemRandom, generate};

use crate::tls::NAME;
use crate::{Credentials, Error};

/// A new certificate is issued this often, and each lasts for three such periods.
const PERIOD: Duration = Duration::from_hours(8);
/// What comes before the seed of an Ed25519 key in PKCS #8 (RFC 8410).
const KEY_PREFIX: &[u8] = b"\x30\x2e\x02\x01\x00\x30\x05\x06\x03\x2b\x65\x70\x04\x22\x04\x20";

/// Issues the credentials of any Job.
#[derive(Clone, Debug)]
pub struct Authority(hmac::Key);

impl Authority {
    /// A secret from which to make one.
    pub fn random_secret() -> Result<[u8; 32], Error> {
        let random = generate(&SystemRandom::new()).map_err(|_| rcgen::Error::RingUnspecified)?;
        Ok(random.expose())
    }

    pub fn new(secret: &[u8]) -> Self {
        Self(hmac::Key::new(hmac::HMAC_SHA256, secret))
    }

    /// The same all through a period. From one to the next, only the certificate changes.
    pub fn credentials(&self, job: &str, now: SystemTime) -> Result<Credentials, Error> {
        self.issue(job, now, 3 * PERIOD)
    }

    /// For processes that nothing renews. The keys are new, and are gone when those end.
    pub fn for_one_run(job: &str, now: SystemTime) -> Result<Credentials, Error> {
        Self::new(&Self::random_secret()?).issue(job, now, Duration::from_hours(24 * 365))
    }

    fn issue(&self, job: &str, now: SystemTime, lifetime: Duration) -> Result<Credentials, Error> {
        let mut own = CertificateParams::default();
        own.distinguished_name.push(DnType::CommonName, format!("Lakelift Job {job}"));
        own.is_ca = IsCa::Ca(BasicConstraints::Constrained(0));
        let own_key = self.key("authority", job)?;
        let authority = own.self_signed(&own_key)?.pem();

        let seconds = now.duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default().as_secs();
        let start =
            date_time_ymd(1970, 1, 1) + Duration::from_secs(seconds - seconds % PERIOD.as_secs());
        let mut member = CertificateParams::new([NAME.into()])?;
        member.distinguished_name.push(DnType::CommonName, NAME);
        // A node's clock may be behind.
        (member.not_before, member.not_after) = (start - Duration::from_hours(1), start + lifetime);
        member.extended_key_usages =
            vec![ExtendedKeyUsagePurpose::ServerAuth, ExtendedKeyUsagePurpose::ClientAuth];
        let key = self.key("member", job)?;
        let certificate = member.signed_by(&key, &Issuer::new(own, own_key))?.pem();
        Ok(Credentials { authority, certificate, key: key.serialize_pem() })
    }

    fn key(&self, role: &str, job: &str) -> Result<KeyPair, Error> {
        let seed = hmac::sign(&self.0, format!("{role} {job}").as_bytes());
        let encoded = [KEY_PREFIX, seed.as_ref()].concat();
        Ok(KeyPair::from_pkcs8_der_and_sign_algo(&encoded.into(), &PKCS_ED25519)?)
    }
}
