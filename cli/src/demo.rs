//! `lakelift demo`.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use anyhow::{Context, ensure};
use lakelift_crds::report::Reason;

use crate::display::Display;
use crate::failure::Refusal;
use crate::run;

const MANIFEST: &str = include_str!("demo/migration.yaml");
const SHOP: &str = include_str!("demo/shop.sql");
const MANIFEST_NAME: &str = "migration.yaml";

#[derive(clap::Args)]
pub(crate) struct Arguments {
    /// A new or empty folder, or that of an earlier demo
    #[arg(value_name = "DIR", default_value = "lakelift-demo")]
    folder: PathBuf,
}

pub(crate) fn demo(
    Arguments { folder }: &Arguments,
    display: &Display,
) -> Result<ExitCode, Refusal> {
    let manifest = folder.join(MANIFEST_NAME);
    prepare(folder, &manifest).map_err(|error| {
        Reason::InvalidSpec
            .because(format!("cannot make the demo in {}: {error:#}", folder.display()))
    })?;
    display.say(format!(
        "Running {}, which copies the SQLite database beside it, joins and nests.\n",
        manifest.display()
    ));
    let mut arguments = run::Arguments::default();
    arguments.scope.files.paths.push(manifest.clone());
    let code = run::run(&arguments, display)?;
    if code == ExitCode::SUCCESS {
        display.say(format!(
            "\nThe Parquet is in {}. Look at it with:\n  lakelift query {} 'SELECT * FROM orders LIMIT 3'",
            folder.join("lake").display(),
            manifest.display()
        ));
    }
    Ok(code)
}

/// Makes what is missing, and overwrites nothing.
fn prepare(folder: &Path, manifest: &Path) -> anyhow::Result<()> {
    fs::create_dir_all(folder)?;
    if fs::read_dir(folder)?.next().is_none() {
        fs::write(manifest, MANIFEST)?;
    }
    let mark = MANIFEST.lines().next().unwrap_or_default();
    let is_demo = fs::read_to_string(manifest).is_ok_and(|text| text.starts_with(mark));
    ensure!(is_demo, "the folder holds other files. Name a new or empty one");
    let (database, unfinished) = (folder.join("shop.db"), folder.join("shop.db.new"));
    if !database.exists() {
        fs::write(&unfinished, [])?;
        rusqlite::Connection::open(&unfinished)?
            .execute_batch(SHOP)
            .context("cannot fill shop.db")?;
        fs::rename(unfinished, database)?;
    }
    Ok(())
}
