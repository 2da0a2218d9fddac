//! `lakelift init`.

mod nests;

use std::fmt::Write;
use std::path::Path;
use std::process::ExitCode;

use lakelift_crds::MigrationSpec;
use lakelift_crds::location::Database;
use lakelift_crds::report::{Failure, Reason};
use lakelift_crds::task::Task;
use lakelift_worker::{Context, Secret, TableSurvey};
use serde_json::json;

use crate::display::{Display, counted};
use crate::failure::Refusal;
use crate::manifest::secrets;
use crate::scope::look;

/// A longer list would be no help, and a pattern stands for it.
const MOST_LISTED: usize = 1000;

#[derive(clap::Args)]
pub(crate) struct Arguments {
    /// The database, as postgres://USER:PASSWORD@HOST/NAME. The login may instead be in
    /// LAKELIFT_SECRET_<NAME>_DB_USERNAME and _PASSWORD
    url: String,

    /// The manifest's storage.url
    #[arg(long, value_name = "URL", default_value = "lake")]
    storage: String,
}

pub(crate) fn init(
    Arguments { url, storage }: &Arguments,
    display: &Display,
) -> Result<ExitCode, Refusal> {
    let database: Database = url.parse().map_err(|fault| Reason::InvalidSpec.because(fault))?;
    let name = resource_name(&database);
    let secret = database.server().map(|_| format!("{name}-db"));
    let found = secret.as_deref().and_then(|name| Some((name, secrets::resolve(name, None).ok()?)));
    let task = task(url, found.as_ref().map(|(name, _)| *name), storage)?;
    let mut context = Context::new(Default::default(), 1, task.resources.memory);
    context.secrets.extend(found.map(|(name, secret)| (name.into(), secret)));
    let tables = look(&task, &context, display, lakelift_worker::survey(&task, &context))?.found;

    let manifest =
        manifest(&name, &without_login(url, &database), secret.as_deref(), storage, &tables);
    display.say(manifest.trim_end());
    display.json(&json!({"name": name, "manifest": manifest, "tables": tables}));
    Ok(ExitCode::SUCCESS)
}

fn task(url: &str, secret: Option<&str>, storage: &str) -> Result<Task, Failure> {
    let spec = json!({
        "connections": [{"name": "db", "url": url, "secretRef": secret.map(|name| json!({"name": name}))}],
        "storage": {"url": storage},
        "steps": [{"name": "raw", "dump": {"connection": "db"}}],
    });
    let invalid = |error: &dyn std::error::Error| Reason::InvalidSpec.because(error.to_string());
    let spec: MigrationSpec = serde_json::from_value(spec).map_err(|error| invalid(&error))?;
    Ok(spec.check().map_err(|problems| invalid(&problems))?.remove(0))
}

/// The database's name, as Kubernetes would have it.
fn resource_name(database: &Database) -> String {
    let name = match database {
        Database::Sqlite(path) => Path::new(path).file_stem().unwrap_or_default().to_string_lossy(),
        other => other.server().map_or("", |server| &server.database).into(),
    };
    let name = plain_name(&name, 50);
    Some(name.trim_matches('-')).filter(|name| !name.is_empty()).unwrap_or("database").into()
}

/// The start of a name, in lower-case letters, digits and `-`.
fn plain_name(name: &str, longest: usize) -> String {
    let plain = |c: char| if c.is_ascii_alphanumeric() { c.to_ascii_lowercase() } else { '-' };
    name.chars().take(longest).map(plain).collect()
}

/// The manifest may be saved anywhere, so a file's path is made absolute.
fn without_login(url: &str, database: &Database) -> String {
    if let Database::Sqlite(path) = database {
        return format!(
            "sqlite:{}",
            std::path::absolute(path).unwrap_or_else(|_| path.into()).display()
        );
    }
    let Ok(mut url) = url::Url::parse(url.trim()) else { return database.to_string() };
    // These fail only for a URL with no host.
    let _ = (url.set_username(""), url.set_password(None));
    let pairs = url.query().unwrap_or_default().split('&');
    let query = pairs
        .filter(|pair| !pair.starts_with("user=") && !pair.starts_with("password="))
        .collect::<Vec<_>>()
        .join("&");
    url.set_query(Some(query.as_str()).filter(|query| !query.is_empty()));
    url.into()
}

fn manifest(
    name: &str,
    url: &str,
    secret: Option<&str>,
    storage: &str,
    tables: &[TableSurvey],
) -> String {
    let (mut header, mut reference) = (String::new(), String::new());
    if let Some(secret) = secret {
        let prefix = format!("LAKELIFT_SECRET_{}", Secret::variable(secret));
        header = format!(
            "# The login goes in the Secret `{secret}`, under the keys `username` and `password`.\n\
             # Outside a cluster, {prefix}_USERNAME and {prefix}_PASSWORD will do.\n"
        );
        reference = format!("      secretRef: {{name: {}}}\n", quoted(secret));
    }
    let mut entries = String::new();
    if tables.len() > MOST_LISTED {
        let _ = writeln!(
            entries,
            "          - {{name: \"*\"}}  # {}",
            counted(tables.len() as u64, "table")
        );
    }
    for table in
        tables.iter().filter(|table| tables.len() <= MOST_LISTED || table.obstacle.is_some())
    {
        let key = if table.primary_key.is_empty() {
            "no key".into()
        } else {
            format!("key {}", table.primary_key.join(", "))
        };
        let (skip, note) = match &table.obstacle {
            Some(obstacle) => (", skip: true", obstacle.clone()),
            None => ("", format!("about {}, {key}", counted(table.rows_estimated, "row"))),
        };
        let _ = writeln!(
            entries,
            "          - {{name: {}{skip}}}  # {}",
            quoted(&table.name),
            note.replace(breaks_yaml, " ")
        );
    }
    let nests = if tables.len() <= MOST_LISTED { nests::proposals(tables) } else { String::new() };
    let (name, url, storage) = (quoted(name), quoted(url), quoted(storage));
    format!(
        "{header}apiVersion: lakelift.dev/v1alpha1
kind: Migration
metadata:
  name: {name}
spec:
  connections:
    - name: {name}
      url: {url}
{reference}      maxSessions: 4
  storage:
    url: {storage}
  steps:
    - name: raw
      dump:
        connection: {name}
        # Without this list, every table is copied, those made later too.
        tables:
{entries}{nests}"
    )
}

fn breaks_yaml(c: char) -> bool {
    c.is_control() || matches!(c, '\u{2028}' | '\u{2029}' | '\u{feff}')
}

/// Text that stays text in YAML, whatever it holds.
fn quoted(text: &str) -> String {
    let escape = |c: char| match c {
        '"' | '\\' => format!("\\{c}"),
        _ if breaks_yaml(c) => format!("\\u{:04x}", u32::from(c)),
        _ => c.into(),
    };
    format!("\"{}\"", text.chars().map(escape).collect::<String>())
}
