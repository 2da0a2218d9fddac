//! A JSON Schema of manifests, for editors.

use serde_json::{Value, json};

use crate::definitions;

/// It lets documents of other kinds pass, because a manifest's file may hold Secrets too.
pub fn json_schema() -> Value {
    let of_kind = definitions().map(|definition| {
        let (spec, kind) = (&definition.spec, &definition.spec.names.kind);
        let mut schema = json!(spec.versions[0].schema)["openAPIV3Schema"].take();
        let version = format!("{}/{}", spec.group, spec.versions[0].name);
        standardise(&mut schema);
        let properties = &mut schema["properties"];
        properties["apiVersion"] = json!({"const": version});
        properties["kind"] = json!({"const": kind});
        properties["metadata"] = json!({"type": "object", "required": ["name"]});
        properties["status"] = json!({});
        let is_ours = json!({"kind": {"const": kind}, "apiVersion": {"pattern": "^lakelift"}});
        json!({"if": {"properties": is_ours, "required": ["kind"]}, "then": schema})
    });
    json!({
        "$schema": "http://json-schema.org/draft-07/schema#",
        "title": "Lakelift manifest",
        "allOf": of_kind,
    })
}

/// Says in JSON Schema's own words what Kubernetes says in its extensions, or takes for granted.
fn standardise(schema: &mut Value) {
    let Some(own) = schema.as_object_mut() else { return };
    if own.contains_key("x-kubernetes-int-or-string") {
        own.remove("anyOf");
        own.insert("type".into(), json!(["integer", "string"]));
    }
    if own.remove("nullable").is_some() {
        if let Some(Value::Array(choices)) = own
            .get_mut("enum")
            .filter(|all| all.as_array().is_some_and(|all| !all.contains(&Value::Null)))
        {
            choices.push(Value::Null);
        }
        match own.get_mut("type") {
            Some(Value::Array(kinds)) => kinds.push("null".into()),
            Some(kind) => *kind = json!([kind.take(), "null"]),
            None => {}
        }
    }
    own.retain(|name, _| !name.starts_with("x-kubernetes-") && name != "format");
    for name in ["items", "additionalProperties"] {
        own.get_mut(name).into_iter().for_each(standardise);
    }
    if let Some(Value::Object(properties)) = own.get_mut("properties") {
        properties.values_mut().for_each(standardise);
        own.insert("additionalProperties".into(), false.into());
    }
}
