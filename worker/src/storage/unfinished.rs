//! Lists unfinished multipart uploads, the one request that object_store does not make for us.

use http::header::{AUTHORIZATION, HeaderValue};
use object_store::aws::{AwsAuthorizer, AwsCredentialProvider};
use object_store::client::{HttpClient, HttpConnector, HttpRequestBody, ReqwestConnector};
use object_store::gcp::GcpCredentialProvider;
use object_store::{ClientOptions, Error};
use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};
use serde::Deserialize;

use super::StoreResult;
use crate::backoff::backoff;

const TRIES: u32 = 3;

type BoxError = Box<dyn std::error::Error + Send + Sync>;

pub(super) enum Signer {
    /// With the region.
    Aws(AwsCredentialProvider, String),
    Google(GcpCredentialProvider),
}

pub(super) struct Lister {
    bucket_url: String,
    signer: Signer,
    http: HttpClient,
}

#[derive(Default, Deserialize)]
#[serde(rename_all = "PascalCase", default)]
struct Page {
    is_truncated: bool,
    next_key_marker: String,
    next_upload_id_marker: String,
    upload: Vec<Entry>,
}

#[derive(Deserialize)]
#[serde(rename_all = "PascalCase")]
struct Entry {
    key: String,
    upload_id: String,
}

impl Lister {
    pub(super) fn new(
        bucket_url: String,
        signer: Signer,
        options: &ClientOptions,
    ) -> StoreResult<Self> {
        Ok(Self { bucket_url, signer, http: ReqwestConnector::default().connect(options)? })
    }

    /// The key and upload id of each unfinished upload whose key starts with `prefix`.
    pub(super) async fn list(&self, prefix: &str) -> StoreResult<Vec<(String, String)>> {
        let encode = |text: &str| utf8_percent_encode(text, NON_ALPHANUMERIC).to_string();
        let (mut found, mut after) = (Vec::new(), String::new());
        loop {
            let url = format!("{}?uploads=&prefix={}{after}", self.bucket_url, encode(prefix));
            let mut page = self.page(&url).await;
            for failures in 1..TRIES {
                if page.is_err() {
                    tokio::time::sleep(backoff(failures)).await;
                    page = self.page(&url).await;
                }
            }
            let page = page.map_err(|source| Error::Generic { store: "bucket", source })?;
            let (key, id) = (encode(&page.next_key_marker), encode(&page.next_upload_id_marker));
            let next = format!("&key-marker={key}&upload-id-marker={id}");
            found.extend(page.upload.into_iter().map(|entry| (entry.key, entry.upload_id)));
            if !page.is_truncated || next == after {
                return Ok(found);
            }
            after = next;
        }
    }

    async fn page(&self, url: &str) -> Result<Page, BoxError> {
        let mut request = http::Request::get(url).body(HttpRequestBody::empty())?;
        match &self.signer {
            Signer::Aws(provider, region) => {
                let credential = provider.get_credential().await?;
                AwsAuthorizer::new(&credential, "s3", region).authorize(&mut request, None);
            }
            Signer::Google(provider) => {
                let bearer = format!("Bearer {}", provider.get_credential().await?.bearer);
                request.headers_mut().insert(AUTHORIZATION, HeaderValue::try_from(bearer)?);
            }
        }
        let response = self.http.execute(request).await?;
        let status = response.status();
        let body = response.into_body().bytes().await?;
        let body = String::from_utf8_lossy(&body);
        if !status.is_success() {
            return Err(format!("{status}: {body}").into());
        }
        Ok(quick_xml::de::from_str(&body)?)
    }
}
