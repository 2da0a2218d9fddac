//! What `helm test` runs: shows that the definitions are there and that an operator answers.

use std::time::Duration;

use anyhow::Context as _;
use kube::api::{DeleteParams, PostParams};
use kube::{Api, Client, ResourceExt};
use lakelift_crds::Migration;
use lakelift_crds::status::Phase;

const PATIENCE: Duration = Duration::from_secs(60);

/// The Migration is suspended, so no pod starts and no store is touched.
pub(crate) async fn run(client: Client, namespace: &str) -> anyhow::Result<()> {
    let migrations = Api::<Migration>::namespaced(client, namespace);
    let migration = serde_json::from_value(serde_json::json!({
        "metadata": {"generateName": "lakelift-test-"},
        "spec": {
            "suspend": true,
            "storage": {"url": "s3://unused"},
            "steps": [{"name": "test", "sql": "SELECT 1"}],
        },
    }))?;
    let created = migrations.create(&PostParams::default(), &migration).await;
    let name = created.context("cannot make a Migration")?.name_any();
    let answered = async {
        let phase = |found: Migration| found.status?.overall.phase;
        while phase(migrations.get(&name).await?) != Some(Phase::Suspended) {
            tokio::time::sleep(Duration::from_millis(250)).await;
        }
        anyhow::Ok(())
    };
    let answered = tokio::time::timeout(PATIENCE, answered).await;
    migrations.delete(&name, &DeleteParams::default()).await?;
    answered
        .with_context(|| format!("no operator answers in namespace {namespace}; see its log"))??;
    tracing::info!(namespace, "the operator is at work");
    Ok(())
}
