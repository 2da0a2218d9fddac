//! Parses YAML within limits, and finds the line of a field.

use std::fmt;

use serde::de::{DeserializeOwned, Error, MapAccess, SeqAccess, Visitor};
use serde::{Deserialize, Deserializer};
use serde_saphyr::Spanned;

/// Refuses deep nesting and runaway aliases.
pub(super) fn parse<T: DeserializeOwned>(source: &str) -> Result<Vec<T>, serde_saphyr::Error> {
    let options = serde_saphyr::options! {
        // A snippet could show the password on the next line.
        with_snippet: false,
        budget: serde_saphyr::budget! {
            max_depth: 64,
            max_aliases: 50_000,
            max_nodes: 250_000,
            // One anchor may serve every step or table.
            enforce_alias_anchor_ratio: false,
        },
    };
    serde_saphyr::from_multiple_with_options(source, options)
}

/// The line of a path such as `spec.steps[0].name`, or of as much of it as exists.
pub(super) fn find(source: &str, document: usize, path: &str) -> Option<u64> {
    let documents = parse::<Node>(source).ok()?;
    let (mut node, mut line) = (documents.get(document)?, None);
    for step in path.split(['.', '[']).map(|step| step.trim_end_matches(']')) {
        let Some(child) = node.0.iter().find(|child| child.name == step) else { break };
        (node, line) = (&child.node, Some(child.line));
    }
    line
}

/// A map's fields or a list's items. A scalar has none.
#[derive(Default)]
struct Node(Vec<Child>);

struct Child {
    name: String,
    line: u64,
    node: Node,
}

impl<'de> Deserialize<'de> for Node {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_any(Self::default())
    }
}

macro_rules! ignore_scalars {
    ($($method:ident($($value:ty)?)),*) => {$(
        fn $method<E: Error>(self $(, _: $value)?) -> Result<Self, E> {
            Ok(self)
        }
    )*};
}

impl<'de> Visitor<'de> for Node {
    type Value = Self;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("any YAML")
    }

    fn visit_map<A: MapAccess<'de>>(mut self, mut map: A) -> Result<Self, A::Error> {
        while let Some((key, node)) = map.next_entry::<Spanned<String>, Self>()? {
            self.0.push(Child { line: key.referenced.line(), name: key.value, node });
        }
        Ok(self)
    }

    fn visit_seq<A: SeqAccess<'de>>(mut self, mut list: A) -> Result<Self, A::Error> {
        while let Some(item) = list.next_element::<Spanned<Self>>()? {
            self.0.push(Child {
                name: self.0.len().to_string(),
                line: item.referenced.line(),
                node: item.value,
            });
        }
        Ok(self)
    }

    ignore_scalars!(
        visit_bool(bool),
        visit_i64(i64),
        visit_u64(u64),
        visit_f64(f64),
        visit_str(&str),
        visit_unit(),
        visit_none()
    );
}
