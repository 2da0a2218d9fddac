//! Checks `catalog`.

use super::connection::secret;
use crate::location::{Cloud, Metastore, Store};
use crate::sql::DatasetName;
use crate::task::{Catalog, Grant, Storage};
use crate::{Problems, did_you_mean, spec};

const PATH: &str = "spec.catalog";
const OPTIONS: [&str; 3] = ["region", "endpoint", "lakeFormationEndpoint"];

pub(super) fn check(
    catalog: &spec::Catalog,
    lake: Option<&Storage>,
    problems: &mut Problems,
) -> Option<Catalog> {
    let field = |name: &str| format!("{PATH}.{name}");
    let metastore: Metastore = problems.note(&field("url"), catalog.url.parse())?;
    let is_glue = matches!(metastore, Metastore::Glue(_));
    for (name, is_given) in [
        ("secretRef", catalog.secret_ref.is_some()),
        ("options", !catalog.options.is_empty()),
        ("grants", !catalog.grants.is_empty()),
    ] {
        if is_given && !is_glue {
            problems.add(field(name), "it applies only with `glue://`");
        }
    }
    if let Some(name) = &catalog.database {
        problems.note(&field("database"), self::name(name));
    } else if !catalog.grants.is_empty() {
        problems.add(field("database"), "grants are on registered datasets; name their database");
    }
    for (name, value) in &catalog.options {
        let is_url = || url::Url::parse(value).is_ok_and(|url| url.has_host());
        let is_word = || value.chars().all(|c| c.is_ascii_alphanumeric() || c == '-');
        let checked = match name.as_str() {
            _ if !OPTIONS.contains(&&**name) => {
                Err(format!("there is no option `{name}`; {}", did_you_mean(name, OPTIONS)))
            }
            "region" if !is_word() => Err("write a region as `eu-west-1`".into()),
            _ if name != "region" && !is_url() => Err("write it as `https://HOST`".into()),
            _ => Ok(()),
        };
        problems.note(&field(&format!("options.{name}")), checked);
    }
    let is_on = |cloud: Cloud| {
        lake.filter(|lake| matches!(lake.store, Store::Bucket { cloud: own, .. } if own == cloud))
    };
    match &catalog.location {
        Some(url) if !url.contains(":/") => {
            problems.add(field("location"), "give a whole URL, as `s3://lake/shop`");
        }
        None if catalog.database.is_some() && is_on(Cloud::Azure).is_some() => {
            let message = "Hadoop knows no `az://`; give the storage's `abfss://` URL here";
            problems.add(field("location"), message);
        }
        _ => {}
    }
    let s3 = is_on(Cloud::S3).filter(|_| is_glue);
    let [region, endpoint, lake_formation_endpoint] =
        OPTIONS.map(|name| catalog.options.get(name).cloned());
    let grant = |(index, own)| grant(own, &field(&format!("grants[{index}]")), problems);
    let grants = catalog.grants.iter().enumerate().map(grant).collect();
    Some(Catalog {
        metastore,
        database: catalog.database.as_deref().map(str::to_lowercase),
        location: catalog.location.as_ref().map(|url| url.trim_end_matches('/').into()),
        secret: secret(&catalog.secret_ref, PATH, problems).or_else(|| s3?.secret.clone()),
        region: region.or_else(|| s3?.options.get("region").cloned()),
        endpoint,
        lake_formation_endpoint,
        grants,
    })
}

fn grant(grant: &spec::Grant, path: &str, problems: &mut Problems) -> Grant {
    if !grant.columns.is_empty() && !grant.exclude_columns.is_empty() {
        problems.add(path, "give one of `columns` and `excludeColumns`");
    }
    if grant.principal.is_empty() {
        problems.add(format!("{path}.principal"), "give the ARN of a role or a user");
    }
    Grant {
        principal: grant.principal.clone(),
        dataset: grant.dataset.as_str().into(),
        columns: grant.columns.clone(),
        exclude_columns: grant.exclude_columns.clone(),
    }
}

/// Whether each grant is on a dataset that one of these steps can publish.
pub(super) fn check_grants(
    catalog: &Option<spec::Catalog>,
    steps: &[spec::Step],
    problems: &mut Problems,
) {
    let publishing = steps.iter().filter(|step| step.load.is_none());
    for (index, grant) in catalog.iter().flat_map(|own| &own.grants).enumerate() {
        let dataset = DatasetName::from(&*grant.dataset);
        if !publishing.clone().any(|step| step.name == dataset.step()) {
            let hint = did_you_mean(dataset.step(), publishing.clone().map(|step| &*step.name));
            let message = format!("no step publishes `{dataset}`; {hint}");
            problems.add(format!("{PATH}.grants[{index}].dataset"), message);
        }
    }
}

/// Of a database or a table.
pub(super) fn name(name: &str) -> Result<String, String> {
    if !name.is_empty() && name.chars().all(|c| c.is_ascii_alphanumeric() || "_-".contains(c)) {
        return Ok(name.to_lowercase());
    }
    Err(format!("`{name}` is no name in a catalog; use letters, digits and `_`"))
}
