//! `lakelift completions` and `lakelift schema`.

use std::process::ExitCode;

use clap_complete::Shell;
use serde_json::json;

use crate::display::Display;

pub(crate) fn completions(shell: Shell, command: clap::Command, display: &Display) -> ExitCode {
    // The generator would offer the pods' commands too.
    let shown = command.get_subcommands().filter(|own| !own.is_hide_set()).cloned();
    let version = env!("CARGO_PKG_VERSION");
    let public = clap::Command::new("lakelift").version(version).args(command.get_arguments());
    let mut script = Vec::new();
    clap_complete::generate(shell, &mut public.subcommands(shown), "lakelift", &mut script);
    let script = String::from_utf8_lossy(&script);
    display.say(script.trim_end());
    display.json(&json!({"script": script}));
    ExitCode::SUCCESS
}

pub(crate) fn schema(display: &Display) -> ExitCode {
    let schema = lakelift_crds::json_schema();
    display.say(format!("{schema:#}"));
    display.json(&schema);
    ExitCode::SUCCESS
}
