//! YAML documents from a file, however an editor saved it, and faults located in them.

use std::fs::File;
use std::io::Read;
use std::path::{Path, PathBuf};
use std::rc::Rc;

use lakelift_crds::did_you_mean;
use serde::de::DeserializeOwned;
use serde_json::Value;

use super::lines;
use crate::failure::Located;

/// More than the API server stores for one resource.
const LARGEST_FILE: u64 = 3 << 20;

pub(super) struct Document {
    pub(super) path: PathBuf,
    pub(super) value: Value,
    source: Rc<str>,
    /// Its place among the file's documents.
    index: usize,
}

impl Document {
    pub(super) fn read_all(path: &Path) -> Result<Vec<Self>, Located> {
        let fault = |line, message| Located {
            file: path.display().to_string(),
            line,
            path: String::new(),
            message,
        };
        let bytes = read(path).map_err(|error| fault(None, format!("cannot read it: {error}")))?;
        let source: Rc<str> =
            decode(&bytes).map_err(|(line, message)| fault(line, message))?.into();
        let values = lines::parse::<Value>(&source).map_err(|error| {
            let line = error.location().map(|location| location.line());
            fault(line, format!("this is not valid YAML: {error}"))
        })?;
        let document = |(index, mut value)| {
            drop_nulls(&mut value);
            Self { path: path.into(), value, source: source.clone(), index }
        };
        Ok(values.into_iter().enumerate().map(document).collect())
    }

    pub(super) fn text(&self, field: &str) -> &str {
        self.value.get(field).and_then(Value::as_str).unwrap_or_default()
    }

    pub(super) fn parse<T: DeserializeOwned>(&self) -> Result<T, Located> {
        serde_path_to_error::deserialize(&self.value).map_err(|error| {
            let path = error.path().to_string();
            self.fault(path.trim_start_matches('.'), reword(&error.inner().to_string()))
        })
    }

    pub(super) fn fault(&self, path: &str, message: impl Into<String>) -> Located {
        let line = lines::find(&self.source, self.index, path);
        Located {
            file: self.path.display().to_string(),
            line,
            path: path.into(),
            message: message.into(),
        }
    }
}

fn read(path: &Path) -> std::io::Result<Vec<u8>> {
    let file: Box<dyn Read> = match path.to_str() {
        Some("-") => Box::new(std::io::stdin()),
        _ => Box::new(File::open(path)?),
    };
    let mut bytes = Vec::new();
    if file.take(LARGEST_FILE + 1).read_to_end(&mut bytes)? as u64 > LARGEST_FILE {
        return Err(std::io::Error::other("it is over 3 MiB, the limit for a manifest"));
    }
    Ok(bytes)
}

/// UTF-8, or UTF-16 with or without a byte-order mark. Any other encoding would be a guess.
fn decode(bytes: &[u8]) -> Result<String, (Option<u64>, String)> {
    let unmarked = match bytes {
        [0, 1..=255, ..] => encoding_rs::UTF_16BE,
        [1..=255, 0, ..] => encoding_rs::UTF_16LE,
        _ => encoding_rs::UTF_8,
    };
    let (text, encoding, malformed) = unmarked.decode(bytes);
    if malformed {
        let line = text.lines().position(|line| line.contains(char::REPLACEMENT_CHARACTER));
        let message = format!("this is not valid {}; save the file as UTF-8", encoding.name());
        return Err((line.map(|index| index as u64 + 1), message));
    }
    Ok(text.into_owned())
}

/// The API server takes a field with no value as absent.
fn drop_nulls(value: &mut Value) {
    match value {
        Value::Object(fields) => {
            fields.retain(|_, field| !field.is_null());
            fields.values_mut().for_each(drop_nulls);
        }
        Value::Array(items) => items.iter_mut().for_each(drop_nulls),
        _ => {}
    }
}

/// Puts serde's message in a manifest's terms. A misplaced value may be a password, so it is not shown.
fn reword(message: &str) -> String {
    let quoted: Vec<_> = message.split('`').skip(1).step_by(2).collect();
    let hint = |given| did_you_mean(given, quoted.iter().skip(1).copied());
    match (message.split(" `").next().unwrap_or_default(), quoted.first()) {
        ("unknown field", Some(given)) => format!("there is no field `{given}`; {}", hint(given)),
        ("unknown variant", Some(given)) => format!("`{given}` is not allowed; {}", hint(given)),
        ("missing field", Some(field)) => format!("`{field}` is missing"),
        _ => match message.rsplit_once(", expected ").filter(|_| message.starts_with("invalid")) {
            Some((_, "a string")) => {
                "this must be text; if it is a number or a yes or no, put it in quotes".into()
            }
            Some((_, "a sequence")) => {
                "this must be a list, as in `[a, b]` or lines that start with `-`".into()
            }
            Some((_, "a boolean")) => "this must be `true` or `false`, with no quotes".into(),
            Some((_, "i32" | "i64")) => {
                "this must be a whole number, with no quotes or separators, and not huge".into()
            }
            Some((_, "string or map")) => {
                "this must be one of the words that the manual lists".into()
            }
            Some(_) => "this must be a map of fields, as in `{name: value}`".into(),
            None => message.into(),
        },
    }
}
