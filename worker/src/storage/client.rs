//! Builds a cloud's client from the environment, the Secret and `storage.options`, in that order.

use std::collections::BTreeMap;
use std::str::FromStr;
use std::sync::Arc;
use std::time::Duration;

use lakelift_crds::did_you_mean;
use lakelift_crds::location::{Cloud, Store};
use lakelift_crds::report::{Failure, Reason};
use lakelift_crds::task;
use object_store::aws::{AmazonS3Builder, AmazonS3ConfigKey, AwsCredentialProvider};
use object_store::azure::{AzureConfigKey, MicrosoftAzureBuilder};
use object_store::gcp::{GoogleCloudStorageBuilder, GoogleConfigKey};
use object_store::multipart::MultipartStore;
use object_store::{BackoffConfig, ClientConfigKey, ClientOptions, ObjectStore, RetryConfig};

use super::unfinished::{Lister, Signer};
use crate::{Context, Result, Secret};

const USUAL_OPTIONS: [&str; 8] = [
    "endpoint",
    "region",
    "virtual_hosted_style_request",
    "server_side_encryption",
    "sse_kms_key_id",
    "account_name",
    "proxy_url",
    "timeout",
];

pub(super) struct Client {
    pub(super) objects: Arc<dyn ObjectStore>,
    pub(super) uploads: Arc<dyn MultipartStore>,
    /// Azure has no unfinished uploads to list: it drops uncommitted blocks after a week.
    pub(super) unfinished: Option<Lister>,
}

impl Client {
    fn new(store: impl ObjectStore + MultipartStore, unfinished: Option<Lister>) -> Self {
        let store = Arc::new(store);
        Self { objects: store.clone(), uploads: store, unfinished }
    }
}

/// Gives the client, and the settings by which another could be made.
pub(super) fn connect(
    cloud: Cloud,
    bucket: &str,
    storage: &task::Storage,
    context: &Context,
) -> Result<(Client, Vec<(String, String)>)> {
    let secret = context.secret(storage.secret.as_deref())?;
    let settings = Settings::gather(cloud, storage, secret)?;
    if let Some(name) = storage.options.keys().find(|name| is_credential(name)) {
        let warning = format!("storage.options.{name} looks secret; move it to storage.secretRef");
        context.meter.warn(warning);
    }
    let (options, retry) = (settings.client_options(), retry());
    let endpoint = settings.endpoint();
    let built = match cloud {
        Cloud::S3 => {
            let builder = AmazonS3Builder::new().with_client_options(options.clone());
            let builder =
                settings.apply(builder, |b, key: AmazonS3ConfigKey, v| b.with_config(key, v))?;
            s3(builder.with_bucket_name(bucket).with_retry(retry), bucket, endpoint, &options)
        }
        Cloud::Gcs => {
            let builder = GoogleCloudStorageBuilder::new().with_client_options(options.clone());
            let builder =
                settings.apply(builder, |b, key: GoogleConfigKey, v| b.with_config(key, v))?;
            builder.with_bucket_name(bucket).with_retry(retry).build().and_then(|store| {
                let url =
                    format!("{}/{bucket}", endpoint.unwrap_or("https://storage.googleapis.com"));
                let lister =
                    Lister::new(url, Signer::Google(store.credentials().clone()), &options)?;
                Ok(Client::new(store, Some(lister)))
            })
        }
        Cloud::Azure => {
            let builder = MicrosoftAzureBuilder::new().with_client_options(options);
            let builder =
                settings.apply(builder, |b, key: AzureConfigKey, v| b.with_config(key, v))?;
            let store = builder.with_container_name(bucket).with_retry(retry).build();
            store.map(|store| Client::new(store, None))
        }
    };
    built.map(|client| (client, settings.resolved())).map_err(|error| {
        let mut cause = error.to_string();
        for (_, value) in secret.iter().flat_map(|secret| secret.iter()).filter(|s| s.1.len() > 8) {
            cause = cause.replace(value, "***");
        }
        invalid(format!("{cause}. Mend storage.options or the keys of storage.secretRef"))
    })
}

/// Who signs the requests to another of AWS's services, in which region, and how they are sent.
pub(crate) fn aws_identity(
    secret: Option<&str>,
    region: Option<&str>,
    context: &Context,
) -> Result<(AwsCredentialProvider, String, ClientOptions)> {
    let store = Store::Bucket { cloud: Cloud::S3, bucket: "none".into(), prefix: String::new() };
    let options = region.map(|region| ("region".into(), region.into())).into_iter().collect();
    let storage = task::Storage::new(store, secret.map(Into::into), options);
    let settings = Settings::gather(Cloud::S3, &storage, context.secret(secret)?)?;
    let builder = AmazonS3Builder::new().with_bucket_name("none").with_retry(retry());
    let builder = settings.apply(builder, |b, key: AmazonS3ConfigKey, v| b.with_config(key, v))?;
    let region = builder.get_config_value(&AmazonS3ConfigKey::Region);
    let store = builder.build().map_err(|_| {
        Reason::InvalidSecret.because("give both AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY")
    })?;
    let region = region.unwrap_or_else(|| "us-east-1".into());
    Ok((store.credentials().clone(), region, settings.client_options()))
}

fn s3(
    builder: AmazonS3Builder,
    bucket: &str,
    endpoint: Option<&str>,
    options: &ClientOptions,
) -> object_store::Result<Client> {
    let region = builder.get_config_value(&AmazonS3ConfigKey::Region);
    let region = region.unwrap_or_else(|| "us-east-1".into());
    let virtual_hosted = builder.get_config_value(&AmazonS3ConfigKey::VirtualHostedStyleRequest);
    let url = match endpoint {
        Some(endpoint) if virtual_hosted.as_deref() == Some("true") => endpoint.to_owned(),
        Some(endpoint) => format!("{endpoint}/{bucket}"),
        None => format!("https://s3.{region}.amazonaws.com/{bucket}"),
    };
    let store = builder.build()?;
    let lister = Lister::new(url, Signer::Aws(store.credentials().clone(), region), options)?;
    Ok(Client::new(store, Some(lister)))
}

/// Rides out half a minute of trouble. After that the step fails, and its next try resumes.
fn retry() -> RetryConfig {
    let backoff = BackoffConfig { max_backoff: Duration::from_secs(5), ..Default::default() };
    RetryConfig { backoff, max_retries: 10, retry_timeout: Duration::from_secs(180) }
}

/// Lower-case names and their values. Later ones win.
struct Settings<'a> {
    all: Vec<(String, String)>,
    /// Unlike stray variables and keys, each of these must be known.
    options: &'a BTreeMap<String, String>,
    cloud: Cloud,
}

impl<'a> Settings<'a> {
    fn gather(cloud: Cloud, storage: &'a task::Storage, secret: Option<&Secret>) -> Result<Self> {
        let (prefix, usual) = match cloud {
            Cloud::S3 => ("AWS_", "AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY"),
            Cloud::Gcs => ("GOOGLE_", "GOOGLE_SERVICE_ACCOUNT_KEY"),
            Cloud::Azure => ("AZURE_", "AZURE_STORAGE_ACCOUNT_NAME and AZURE_STORAGE_ACCOUNT_KEY"),
        };
        let variables = std::env::vars_os()
            .filter_map(|(name, value)| Some((name.into_string().ok()?, value.into_string().ok()?)))
            // A Secret's key must not be mixed with the environment's session token.
            .filter(|(name, _)| secret.is_none() || !is_credential(name));
        let keys = secret.iter().flat_map(|secret| secret.iter());
        let keys: Vec<_> = keys.map(|(key, value)| (key.to_owned(), value.trim().into())).collect();
        if let Some(name) = &storage.secret
            && !keys.iter().any(|(key, _)| key.starts_with(prefix) && is_credential(key))
        {
            return Err(Reason::InvalidSecret.because(format!(
                "Secret `{name}` holds no credentials for its cloud; give it the keys {usual}"
            )));
        }
        let inherited = variables.chain(keys).filter(|(name, _)| name.starts_with(prefix));
        let all = inherited.chain(storage.options.clone());
        let all: Vec<_> = all.map(|(name, value)| (snake_case(&name), value)).collect();
        // These go into a request's header, where the client would panic on a control character.
        let in_header =
            |name: &str| ["key_id", "token", "region"].iter().any(|e| name.ends_with(e));
        if let Some((name, _)) =
            all.iter().find(|(name, value)| in_header(name) && value.contains(char::is_control))
        {
            return Err(invalid(format!("`{name}` holds a line break or control character")));
        }
        let settings = Self { all, options: &storage.options, cloud };
        let is_url = |text| {
            url::Url::parse(text).is_ok_and(|url| url.has_host() && url.password().is_none())
                && text.parse::<http::Uri>().is_ok()
        };
        if !settings.endpoint().is_none_or(is_url) {
            return Err(invalid("the endpoint must look like `https://s3.example.com`".into()));
        }
        Ok(settings)
    }

    fn endpoint(&self) -> Option<&str> {
        let found = self.all.iter().rfind(|(name, _)| is_endpoint(name));
        found.map(|(_, url)| url.trim_end_matches('/'))
    }

    /// Each name with the value that wins among all its spellings, so that their order is no matter.
    fn resolved(&self) -> Vec<(String, String)> {
        let is_same =
            |a: &str, b: &str| unprefixed(a) == unprefixed(b) || is_endpoint(a) && is_endpoint(b);
        let winner = |(name, _): &(String, String)| {
            let (_, value) = self.all.iter().rfind(|(other, _)| is_same(name, other))?;
            Some((name.clone(), value.clone()))
        };
        let mut all: Vec<_> = self.all.iter().filter_map(winner).collect();
        if let Some(endpoint) = self.endpoint() {
            all.retain(|(name, _)| !is_endpoint(name) || unprefixed(name) != name);
            all.push((self.endpoint_key().into(), endpoint.into()));
            all.insert(0, ("allow_http".into(), endpoint.starts_with("http://").to_string()));
        }
        all
    }

    fn endpoint_key(&self) -> &'static str {
        if self.cloud == Cloud::Gcs { "base_url" } else { "endpoint" }
    }

    fn client_options(&self) -> ClientOptions {
        let options = ClientOptions::new()
            .with_allow_http(self.endpoint().is_some_and(|url| url.starts_with("http://")))
            .with_timeout(Duration::from_secs(120));
        self.all.iter().fold(options, |options, (name, value)| {
            match name.strip_prefix("aws_").unwrap_or(name).parse::<ClientConfigKey>() {
                Ok(key) => options.with_config(key, value),
                Err(_) => options,
            }
        })
    }

    fn apply<B, K: FromStr>(&self, builder: B, set: impl Fn(B, K, String) -> B) -> Result<B> {
        let endpoint_key = self.endpoint_key();
        let key = |name: &str| if is_endpoint(name) { endpoint_key } else { name }.parse().ok();
        if let Some(name) = self.options.keys().find(|name| key(&snake_case(name)).is_none()) {
            let hint = did_you_mean(name, USUAL_OPTIONS);
            return Err(invalid(format!("there is no option `{name}`; {hint}")));
        }
        let known = self.all.iter().filter_map(|(name, value)| Some((key(name)?, value.clone())));
        Ok(known.fold(builder, |builder, (key, value)| set(builder, key, value)))
    }
}

fn unprefixed(name: &str) -> &str {
    let prefixes = ["aws_", "azure_storage_", "azure_", "google_"];
    prefixes.iter().find_map(|prefix| name.strip_prefix(prefix)).unwrap_or(name)
}

fn is_endpoint(name: &str) -> bool {
    matches!(unprefixed(name), "endpoint" | "endpoint_url" | "endpoint_url_s3" | "base_url")
}

fn is_credential(name: &str) -> bool {
    let name = snake_case(name);
    let words =
        ["secret", "token", "access_key", "account_key", "master_key", "sas", "credentials"];
    words.iter().any(|word| name.contains(word))
}

/// `AWS_REGION` and `sseKmsKeyId` as the client spells them.
fn snake_case(name: &str) -> String {
    let mut snake = String::new();
    let mut after_lower = false;
    for c in name.chars() {
        if after_lower && c.is_ascii_uppercase() {
            snake.push('_');
        }
        after_lower = c.is_ascii_lowercase();
        snake.push(c.to_ascii_lowercase());
    }
    snake
}

fn invalid(message: String) -> Failure {
    Reason::InvalidSpec.because(format!("spec.storage: {message}"))
}
