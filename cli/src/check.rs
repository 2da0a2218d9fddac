//! `lakelift check`.

use std::process::ExitCode;

use serde_json::json;

use crate::display::{Display, counted};
use crate::failure::Refusal;
use crate::manifest::{Files, Manifest};

pub(crate) fn check(files: &Files, display: &Display) -> Result<ExitCode, Refusal> {
    let Manifest { name, tasks, .. } = Manifest::load(files)?;
    let steps: Vec<_> = tasks.iter().map(|task| task.name.as_str()).collect();
    display.say(format!(
        "{name} is valid, with {}: {}",
        counted(steps.len() as u64, "step"),
        steps.join(", ")
    ));
    display.json(&json!({"name": name, "steps": steps}));
    Ok(ExitCode::SUCCESS)
}
