//! The one Secret that the operator reads: its own.

use anyhow::Context as _;
use k8s_openapi::ByteString;
use k8s_openapi::api::core::v1::Secret;
use kube::api::ObjectMeta;
use kube::{Api, Client};
use lakelift_rpc::Authority;

use crate::Settings;
use crate::chore::create_once;

const KEY: &str = "key";

/// It outlasts a restart, so that the operator can still reach the drivers that are running.
pub(crate) async fn authority(client: &Client, settings: &Settings) -> anyhow::Result<Authority> {
    let (secrets, name) =
        (Api::<Secret>::namespaced(client.clone(), &settings.namespace), &settings.key_secret);
    let fresh = Secret {
        metadata: ObjectMeta { name: Some(name.clone()), ..ObjectMeta::default() },
        data: Some([(KEY.into(), ByteString(Authority::random_secret()?.into()))].into()),
        immutable: Some(true),
        ..Secret::default()
    };
    if secrets.get_opt(name).await?.is_none() {
        create_once(secrets.clone(), &fresh).await?;
    }
    let key = secrets
        .get(name)
        .await?
        .data
        .and_then(|mut data| data.remove(KEY))
        .filter(|key| key.0.len() >= 32);
    let key =
        key.with_context(|| format!("Secret `{name}` has no `{KEY}` of 32 bytes. Delete it"))?;
    Ok(Authority::new(&key.0))
}
