//! Signed requests to Glue and to Lake Formation.

use http::header::CONTENT_TYPE;
use lakelift_crds::report::{Failure, Reason};
use lakelift_crds::task::Catalog;
use object_store::aws::{AwsAuthorizer, AwsCredentialProvider};
use object_store::client::{HttpClient, HttpConnector, ReqwestConnector};
use serde_json::Value;

use crate::storage::aws_identity;
use crate::{Context, Result, internal};

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Service {
    Glue,
    LakeFormation,
}

pub(super) struct Api {
    credentials: AwsCredentialProvider,
    region: String,
    /// For each service.
    endpoints: [String; 2],
    account: Option<String>,
    http: HttpClient,
}

const NAMES: [&str; 2] = ["glue", "lakeformation"];

impl Api {
    pub(super) fn new(
        catalog: &Catalog,
        account: &Option<String>,
        context: &Context,
    ) -> Result<Self> {
        let (credentials, region, options) =
            aws_identity(catalog.secret.as_deref(), catalog.region.as_deref(), context)?;
        let domain = if region.starts_with("cn-") { "amazonaws.com.cn" } else { "amazonaws.com" };
        let endpoint = |given: &Option<String>, name: &str| match given {
            Some(url) => url.trim_end_matches('/').into(),
            None => format!("https://{name}.{region}.{domain}"),
        };
        let endpoints = [
            endpoint(&catalog.endpoint, NAMES[0]),
            endpoint(&catalog.lake_formation_endpoint, NAMES[1]),
        ];
        let options =
            options.with_allow_http(endpoints.iter().any(|url| url.starts_with("http://")));
        let http = ReqwestConnector::default().connect(&options).map_err(internal)?;
        Ok(Self { credentials, region, endpoints, account: account.clone(), http })
    }

    pub(super) fn account(&self) -> Option<&str> {
        self.account.as_deref()
    }

    /// An error whose name or message has one of the `expected` words gives None.
    pub(super) async fn call(
        &self,
        service: Service,
        action: &str,
        mut body: Value,
        expected: &[&str],
    ) -> Result<Option<Value>> {
        let (name, endpoint) = (NAMES[service as usize], &self.endpoints[service as usize]);
        if let Some(account) = &self.account {
            body["CatalogId"] = account.as_str().into();
        }
        let request = match service {
            Service::Glue => http::Request::post(format!("{endpoint}/"))
                .header(CONTENT_TYPE, "application/x-amz-json-1.1")
                .header("x-amz-target", format!("AWSGlue.{action}")),
            Service::LakeFormation => http::Request::post(format!("{endpoint}/{action}"))
                .header(CONTENT_TYPE, "application/json"),
        };
        let mut request = request.body(body.to_string().into()).map_err(|error| {
            Reason::InvalidSpec
                .because(format!("catalog.options: `{endpoint}` is no endpoint: {error}"))
        })?;
        let unavailable = |cause: &dyn std::fmt::Display| {
            Reason::CatalogUnavailable.because(format!(
                "cannot reach {endpoint} for {action}: {cause}. Check catalog.options"
            ))
        };
        // The client's own words can echo a token.
        let credential = self.credentials.get_credential().await;
        let credential = credential
            .map_err(|_| unavailable(&"there are no credentials; give catalog.secretRef"))?;
        AwsAuthorizer::new(&credential, name, &self.region).authorize(&mut request, None);
        let response =
            self.http.execute(request).await.map_err(|error| unavailable(&root(&error)))?;
        let (status, in_header) =
            (response.status(), response.headers().get("x-amzn-errortype").cloned());
        let body =
            response.into_body().bytes().await.map_err(|error| unavailable(&root(&error)))?;
        let body: Result<Value, _> =
            serde_json::from_slice(if body.is_empty() { b"{}" } else { &body });
        if status.is_success() {
            return body.map(Some).map_err(|_| unavailable(&"its answer is no JSON"));
        }
        let body = body.unwrap_or_default();
        let code = in_header.as_ref().and_then(|own| own.to_str().ok()).or(body["__type"].as_str());
        let code = code
            .and_then(|own| own.split(':').next()?.rsplit('#').next())
            .unwrap_or(status.as_str());
        let words = body["Message"].as_str().or(body["message"].as_str()).unwrap_or_default();
        if expected.iter().any(|own| code.contains(own) || words.contains(own)) {
            return Ok(None);
        }
        Err(failure(action, code, words, status.is_server_error() || status.as_u16() == 429))
    }
}

pub(super) fn failure(action: &str, code: &str, words: &str, is_passing: bool) -> Failure {
    const PASSING: [&str; 4] =
        ["Throttling", "ConcurrentModification", "OperationTimeout", "InternalService"];
    let (reason, mend) = match is_passing || PASSING.iter().any(|own| code.contains(own)) {
        true => (Reason::CatalogUnavailable, "Try again later"),
        false => (Reason::CatalogRefused, "Check the credentials, their rights, and the region"),
    };
    // After its first line, a complaint about the signature quotes the request and its token.
    let words = words.lines().next().unwrap_or_default().trim_end_matches('.');
    reason.because(format!("{action} failed with {code}: {words}. {mend}"))
}

fn root(error: &dyn std::error::Error) -> String {
    std::iter::successors(Some(error), |own| own.source()).last().unwrap_or(error).to_string()
}
