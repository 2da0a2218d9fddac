//! Makes Kubernetes' own types fit in a manifest.

use schemars::generate::SchemaSettings;
use schemars::transform::transform_subschemas;
use schemars::{JsonSchema, Schema};
use serde::de::{DeserializeOwned, Error};
use serde::{Deserialize, Deserializer};
use serde_json::Value;

/// Leaves out the descriptions of inner fields, with which a definition is too large to apply.
pub(super) fn briefly(schema: &mut Schema) {
    let mut undescribed = |inner: &mut Schema| {
        inner.remove("description");
        briefly(inner);
    };
    transform_subschemas(&mut undescribed, schema);
}

/// Refuses an unknown field, which those types would pass over.
pub(super) fn strictly<'de, T, D>(deserializer: D) -> Result<T, D::Error>
where
    T: DeserializeOwned + JsonSchema,
    D: Deserializer<'de>,
{
    let value = Value::deserialize(deserializer)?;
    let settings = SchemaSettings::openapi3().with(|settings| settings.inline_subschemas = true);
    let schema = settings.into_generator().into_root_schema_for::<T>();
    match unknown_field(&value, schema.as_value()) {
        Some(fault) => Err(D::Error::custom(fault)),
        None => T::deserialize(value).map_err(D::Error::custom),
    }
}

/// In serde's own words.
fn unknown_field(value: &Value, schema: &Value) -> Option<String> {
    if let Value::Array(items) = value {
        return items.iter().find_map(|item| unknown_field(item, &schema["items"]));
    }
    let known = schema["properties"].as_object()?;
    value.as_object()?.iter().find_map(|(name, value)| match known.get(name) {
        Some(schema) => unknown_field(value, schema),
        None => {
            let known: Vec<_> = known.keys().map(String::as_str).collect();
            Some(format!("unknown field `{name}`, expected one of `{}`", known.join("`, `")))
        }
    })
}
